/* bmsgen runtime: the usable SOC's constants. Yours to use without conditions.
 *
 * The generator derives them from the model, the cut-off and the charger, as docs/methods/usable-soc.md in the manual
 * describes.
 */
#ifndef BMSGEN_USABLE_TUNING_H
#define BMSGEN_USABLE_TUNING_H

#include "bmsgen_float31.h"

/** A value at each SOC of the grid: its point times 2^shift. */
typedef struct {
    const BMSGEN_ROM uint16_t *points;
    uint8_t shift;
} bmsgen_curve_t;

#if BMSGEN_USABLE == 1
/** The tables have a row for every 12.8 K. */
typedef struct {
    bmsgen_curve_t sag_uV;              /**< Under a pulse of 2C and 30 s, row after row. Its shift is 7 to 11. */
    const BMSGEN_ROM int32_t *full_soc; /**< Where the charger stops, Q30. */
    int16_t first_ddegC;
    uint8_t last_row;
    uint8_t rest_blocks;  /**< After so long at rest the usable SOC may rise. */
    int32_t empty_uV;     /**< The cut-off at a start. */
    int32_t glide;        /**< The fastest change in a period, Q30. */
    int32_t full_sigma;   /**< Q30. */
    int32_t taper_uV;     /**< From here up the charger is taken to hold its voltage; 0 if that is not known. */
    int32_t last_current; /**< At which the charger stops, as a `current`. */
    bmsgen_gain_t taper;  /**< A current over that to the least SOC that it has still to bring, Q30. */
    bmsgen_float31_t period_ms;
} bmsgen_usable_tuning_t;
#endif

#endif
