/* bmsgen runtime: how the state that is kept between steps is laid out. Yours to use without conditions.
 *
 * The generated header declares the structs under the user's prefix, with a comment on each field. Before it includes
 * the runtime, the generated source names them bmsgen_cell_t (the model), bmsgen_estimator_t and bmsgen_soh_t.
 *
 * Any bytes are a valid state: a field is clamped as it is read, unless every value is safe.
 */
#ifndef BMSGEN_STATE_H
#define BMSGEN_STATE_H

#include "bmsgen_fixed.h"

/* bmsgen_cell_t.state holds the SOC, the surface lags, the RC voltages and, last, the hysteresis. All but the SOC
 * stay within +-2^29. */
#define BMSGEN_FIRST_LAG 1
#define BMSGEN_FIRST_BRANCH (BMSGEN_FIRST_LAG + BMSGEN_LAGS)
#define BMSGEN_STATES (BMSGEN_FIRST_BRANCH + BMSGEN_BRANCHES + BMSGEN_HYSTERESIS)

/* bmsgen_cell_t.fraction holds 32 more bits of the SOC, of each slow pole and, last, of the hysteresis. Each starts at
 * a half, so that its state is the 64-bit value rounded to nearest. */
#define BMSGEN_HALF_FRACTION 0x80000000u

/* A new cell's ratios of 1: the inverse capacity is Q15, and the resistance Q14. */
#define BMSGEN_NEW_CAPACITY 0x8000u
#define BMSGEN_NEW_RESISTANCE 0x4000u

#endif
