/* bmsgen runtime: the SOC estimator and the SOH monitor as one. Yours to use without conditions.
 *
 * Each of the monitor's results, and each load step, is a measurement for the estimator's filter. There is one
 * resistance, the estimator's. The monitor's copy of it, and the monitor's capacity, outlast a new start.
 */
#ifndef BMSGEN_AGEING_H
#define BMSGEN_AGEING_H

#include "bmsgen_estimator.h"
#include "bmsgen_soh.h"

#define BMSGEN_MIN_CAPACITY_CHANGE 8u         /* Of the inverse capacity, Q15; less is no other value. */
#define BMSGEN_RESULT_SIGMA INT32_C(21474836) /* 0.02, Q30: for a model that has no record of its error. */
#define BMSGEN_STEP_SIGMA INT32_C(214748365)  /* 0.2, Q30: a load step shows only the fast part of the resistance. */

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

/** The model's inverse capacity, from 1 / SOH in Q26. Any value. */
BMSGEN_COLD int32_t bmsgen_inverse_capacity(const bmsgen_gain_t *nominal_to_model, int32_t inverse_soh)
{
    return bmsgen_clamp_inverse_capacity(8 *
                                         (int64_t)bmsgen_saturate(bmsgen_apply_gain(nominal_to_model, inverse_soh)));
}

/** Before the estimator's step. It takes a capacity that it has not seen, as after its own start or the monitor's. */
static inline void bmsgen_apply_health(const bmsgen_tuning_t *tuning, bmsgen_estimator_t *estimator,
                                       const bmsgen_soh_t *soh, const bmsgen_gain_t *nominal_to_model)
{
    estimator->model.resistance = bmsgen_clamp_resistance(soh->resistance);
    if (soh->results != 0u) {
        const int32_t inverse = bmsgen_inverse_capacity(nominal_to_model, soh->inverse_soh);
        const uint32_t inverse_q15 = bmsgen_ratio16(inverse);
        if (bmsgen_abs_diff((int32_t)inverse_q15, (int32_t)estimator->monitor_capacity) > BMSGEN_MIN_CAPACITY_CHANGE) {
            estimator->model.inverse_capacity = inverse;
            estimator->monitor_capacity = (uint16_t)inverse_q15;
            bmsgen_know_capacity(&tuning->noise, estimator);
        }
    }
}

/** After the estimator's step: a load step, which a block's mean hides. With j the step that the model predicted and m
 *  how much further the voltage went, the resistance r is r m / j too low. A step that any sensor shows is too large
 *  to be the current's noise. */
static inline void bmsgen_measure_resistance(const bmsgen_tuning_t *tuning, bmsgen_estimator_t *estimator,
                                             const bmsgen_last_sample_t *last, uint16_t status)
{
    if (((status | BMSGEN_OUTSIDE_FIT) == BMSGEN_OUTSIDE_FIT) && (estimator->last_innovation_uV != BMSGEN_NO_SAMPLE) &&
        (last->innovation_uV != BMSGEN_NO_SAMPLE) &&
        !bmsgen_is_outside(last->voltage_uV, &tuning->plausible.voltage_uV)) {
        const int32_t missed_uV =
            estimator->last_innovation_uV - bmsgen_clamp_size(last->innovation_uV, BMSGEN_ONE_Q29);
        const int32_t jump_uV = (estimator->last_voltage_uV - last->voltage_uV) - missed_uV;
        const int32_t size_uV = bmsgen_abs(jump_uV);
        if (size_uV > tuning->plausible.motion_uV) {
            const int32_t excess = bmsgen_quotient((jump_uV < 0) ? -missed_uV : missed_uV, (uint32_t)size_uV, 30);
            const int32_t residual = bmsgen_within_one(bmsgen_multiply(estimator->model.resistance, excess, 28u));
            /* A contact or the cold changes the fast resistance too, so it says nothing of the other states. */
            bmsgen_reset_variance(estimator, BMSGEN_RESISTANCE,
                                  *bmsgen_covariance(estimator, BMSGEN_RESISTANCE, BMSGEN_RESISTANCE));
            bmsgen_filter_measure(&tuning->noise, estimator, BMSGEN_RESISTANCE, residual,
                                  BMSGEN_STEP_SIGMA + bmsgen_floor32(bmsgen_abs(residual), 1u));
        }
    }
}

/** After the monitor's step: take in any result and keep the resistance. Returns the status bit for the verdict. */
static inline uint16_t bmsgen_measure_capacity(const bmsgen_tuning_t *tuning, bmsgen_estimator_t *estimator,
                                               bmsgen_soh_t *soh, const bmsgen_gain_t *nominal_to_model,
                                               uint8_t verdict)
{
    const bool is_accepted = verdict == BMSGEN_SOH_ACCEPTED;
    if (is_accepted && (soh->results != 0u) && (soh->last_soh > 0)) {
        const int32_t measured = bmsgen_inverse_capacity(nominal_to_model, bmsgen_soh_invert(soh->last_soh));
        const int32_t inverse = bmsgen_clamp_inverse_capacity(estimator->model.inverse_capacity);
        const int32_t sigma = (soh->last_sigma == 0u)
                                  ? BMSGEN_RESULT_SIGMA
                                  : bmsgen_quotient((int32_t)soh->last_sigma * 1024, (uint32_t)soh->last_soh, 30);
        bmsgen_allow_for_unseen_loss(&tuning->noise, estimator, 0, 0); /* The result is of the whole capacity. */
        bmsgen_filter_measure(&tuning->noise, estimator, BMSGEN_CAPACITY,
                              bmsgen_quotient(measured - inverse, (uint32_t)inverse, 30), sigma);
        estimator->monitor_capacity =
            (uint16_t)bmsgen_ratio16(bmsgen_inverse_capacity(nominal_to_model, soh->inverse_soh));
        estimator->last_innovation_uV = BMSGEN_NO_SAMPLE; /* The SOC has moved, so the next may leap. */
    }
    soh->resistance = estimator->model.resistance;
    return (uint16_t)(is_accepted ? BMSGEN_SOH_UPDATED : 0u);
}

#endif
