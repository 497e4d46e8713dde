/* bmsgen runtime: what is kept between steps. Yours to use without conditions.
 *
 * The generated header declares these two structs under the user's prefix, and the generated source gives them the
 * names below. Any bytes are a valid state: a field is limited as it is read, unless every value is safe.
 */
#ifndef BMSGEN_STATE_H
#define BMSGEN_STATE_H

#include "bmsgen_fixed.h"

/* The model's words, after the SOC. */
#define BMSGEN_FIRST_LAG 1
#define BMSGEN_FIRST_BRANCH (BMSGEN_FIRST_LAG + BMSGEN_LAGS)
#define BMSGEN_STATES (BMSGEN_FIRST_BRANCH + BMSGEN_BRANCHES + BMSGEN_HYSTERESIS) /* Hysteresis comes last. */

/* A rest starts at a half, so that its word is the whole sum rounded to nearest. */
#define BMSGEN_HALF_FRACTION 0x80000000u
#define BMSGEN_NEW_CAPACITY 0x8000u
#define BMSGEN_NEW_RESISTANCE 0x4000u

#ifndef BMSGEN_STATE_DECLARED
typedef struct {
    int32_t state[BMSGEN_STATES];  /**< The SOC, Q30, then the poles, each within +-2^29. */
    uint32_t fraction[BMSGEN_FRACTIONS];  /**< 32 more bits of the SOC, of each slow pole and, last, of the hysteresis. */
    uint16_t inverse_capacity;    /**< The model's capacity over the cell's, Q15. */
    uint16_t resistance;          /**< The cell's resistances over the model's, Q14. */
} bmsgen_cell_t;

typedef struct {
    bmsgen_cell_t model;
    uint32_t variance;            /**< Of the SOC, in Q(variance_frac_bits - doublings). */
    uint32_t covariance;               /**< Minus the covariance of SOC and offset, in periods' worth of the offset. */
    uint32_t offset_variance;     /**< Over its value at the start, Q30. */
    int32_t offset;               /**< The current sensor's, as a current in Q(offset_frac_bits). */
    uint32_t bias;                /**< The SOC error that a lasting voltage error of the expected size causes, Q30. */
    uint32_t correlation;         /**< How many samples now make one independent reading. */
    int32_t display;              /**< The SOC to show, Q30. */
    int32_t last_voltage_uV;
    int32_t last_innovation_uV;   /**< What the next one is judged against. */
    int32_t hysteresis_sigma;                /**< The standard deviation of the hysteresis, Q29; only in a model that has one. */
    uint32_t hysteresis_sigma_fraction;
    uint16_t variance_exponent;
    uint16_t last_current;        /**< A hash: only whether it repeats matters. */
    int16_t temperature_ddegC;    /**< The last plausible one. */
    uint8_t repeats;              /**< Of one voltage, up to BMSGEN_MIN_REPEATS; one more once it is stuck. */
    uint8_t fault_count;              /**< Evidence that the voltage moves and the current does not. */
} bmsgen_estimator_t;
#endif

#endif
