/* bmsgen runtime: the SOC estimator and the SOH monitor as one. Yours to use without conditions.
 *
 * The monitor gives the estimator each new capacity once, and the estimator goes on learning from there. The
 * resistance is the estimator's alone. The monitor keeps a copy, which outlasts a new start of the estimator.
 */
#ifndef BMSGEN_AGEING_H
#define BMSGEN_AGEING_H

#include "bmsgen_estimator.h"
#include "bmsgen_soh.h"

#define BMSGEN_MIN_CAPACITY_CHANGE 8u /* Of the inverse capacity, Q15; less is no new result. */

static inline int32_t bmsgen_soh_resistance_ppm(const bmsgen_soh_t *soh)
{
    return bmsgen_resistance_to_ppm(soh->resistance);
}

/** A resistance of 0 stands for the model's own. */
static inline void bmsgen_restore_resistance(bmsgen_soh_t *soh, int32_t resistance_ppm)
{
    soh->resistance = (resistance_ppm == 0) ? BMSGEN_NEW_RESISTANCE : bmsgen_resistance_from_ppm(resistance_ppm);
}

/** Before the estimator's step. `nominal_to_model` takes 1 / SOH in Q26 to the model's inverse capacity. */
static inline void bmsgen_apply_health(const bmsgen_tuning_t *tuning, bmsgen_estimator_t *estimator,
                                       const bmsgen_soh_t *soh, const bmsgen_gain_t *nominal_to_model)
{
    estimator->model.resistance = bmsgen_clamp_resistance(soh->resistance);
    if (soh->results != 0u) {
        const int64_t inverse_q26 = bmsgen_apply_gain(nominal_to_model, soh->inverse_soh);
        const int32_t inverse = bmsgen_clamp_inverse_capacity(8 * (int64_t)bmsgen_saturate(inverse_q26));
        const uint32_t inverse_q15 = bmsgen_ratio16(inverse);
        if (bmsgen_abs_diff((int32_t)inverse_q15, (int32_t)estimator->monitor_capacity) > BMSGEN_MIN_CAPACITY_CHANGE) {
            estimator->model.inverse_capacity = inverse;
            estimator->monitor_capacity = (uint16_t)inverse_q15;
            bmsgen_reset_variance(estimator, BMSGEN_CAPACITY, tuning->noise.known_capacity_variance);
        }
    }
}

/** After both steps: keep the resistance, and add the monitor's verdict to the estimator's status. */
static inline uint16_t bmsgen_keep_health(const bmsgen_estimator_t *estimator, bmsgen_soh_t *soh, uint16_t status,
                                          uint8_t verdict)
{
    soh->resistance = estimator->model.resistance;
    return (uint16_t)(status | ((verdict == BMSGEN_SOH_ACCEPTED) ? BMSGEN_SOH_UPDATED : 0u));
}

#endif
