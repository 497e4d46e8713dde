/* bmsgen runtime: the SOC estimator and the SOH monitor as one. Yours to use without conditions.
 *
 * The monitor gives the estimator each new capacity once, and the estimator goes on learning from there. There is one
 * resistance, the estimator's, which load steps refine here. The monitor's copy of it outlasts a new start.
 */
#ifndef BMSGEN_AGEING_H
#define BMSGEN_AGEING_H

#include "bmsgen_estimator.h"
#include "bmsgen_soh.h"

#define BMSGEN_MIN_CAPACITY_CHANGE 8u    /* Of the inverse capacity, Q15; less is no new result. */
#define BMSGEN_MIN_JUMP_UV INT32_C(5000) /* Smaller jumps are mostly the current sensor's noise. */

/** The estimator's last sample, from before its step. */
typedef struct {
    int32_t voltage_uV;
    int32_t innovation_uV;
} bmsgen_last_sample_t;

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

/** Normalised least mean squares on a load step, which a block's mean hides from the filter. With j the step that the
 *  model predicted, m how much further the voltage went and e the model's error, the resistance grows by a fraction
 *  m j' / (j^2 + (4 e)^2) / 256 of itself, at most 1/1024, where j' is j less a dead band. */
static inline void bmsgen_track_resistance(const bmsgen_tuning_t *tuning, bmsgen_estimator_t *estimator,
                                           const bmsgen_last_sample_t *last, uint16_t status)
{
    if (((status | BMSGEN_OUTSIDE_FIT) == BMSGEN_OUTSIDE_FIT) && (estimator->last_innovation_uV != BMSGEN_NO_SAMPLE) &&
        (last->innovation_uV != BMSGEN_NO_SAMPLE) &&
        !bmsgen_is_outside(last->voltage_uV, &tuning->plausible.voltage_uV)) {
        const int32_t missed_uV =
            estimator->last_innovation_uV - bmsgen_clamp_size(last->innovation_uV, BMSGEN_ONE_Q29);
        const int32_t jump_uV = (estimator->last_voltage_uV - last->voltage_uV) - missed_uV;
        const int32_t clear_uV = bmsgen_abs(jump_uV) - BMSGEN_MIN_JUMP_UV;
        if (clear_uV > 0) {
            const int64_t weight =
                bmsgen_square(jump_uV) + bmsgen_square(4 * bmsgen_clamp_size(estimator->error_uV, BMSGEN_MAX_ERROR_UV));
            const bmsgen_float31_t size = bmsgen_float31_ratio(bmsgen_product(bmsgen_abs(missed_uV), clear_uV), weight);
            const int32_t change = bmsgen_clamp32(bmsgen_float31_to32(size, 30 - 8), 0, BMSGEN_ONE_Q30 / 1024);
            const int32_t resistance = estimator->model.resistance;
            estimator->model.resistance = bmsgen_clamp_resistance(
                (int64_t)resistance +
                bmsgen_mul_q30(resistance, ((missed_uV < 0) == (jump_uV < 0)) ? change : -change));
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
