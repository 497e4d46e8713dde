/* bmsgen runtime: the SOC estimator. Yours to use without conditions.
 *
 * An extended Kalman filter on the SOC. The lags and RC branches forget their errors by themselves, so they
 * run open loop. The variance is only ever added to, or multiplied by a ratio of positive numbers, and is
 * floored at its last bit: no rounding can make it zero or negative.
 */
#ifndef BMSGEN_ESTIMATOR_H
#define BMSGEN_ESTIMATOR_H

#include "bmsgen_model.h"
#include "bmsgen_scaled.h"

/* The filter's two words, both Q60 and clamped as they are read. */
#define BMSGEN_VARIANCE 0 /* Of the SOC. */
#define BMSGEN_BIAS 1     /* The SOC error that a lasting voltage error of the expected size has caused. */
#define BMSGEN_VARIANCE_MAX (BMSGEN_ONE_Q60 / 4)
#define BMSGEN_BIAS_MAX (BMSGEN_ONE_Q60 / 2)

#define BMSGEN_CURRENT_CLAMPED 1u
#define BMSGEN_VOLTAGE_CLAMPED 2u
#define BMSGEN_OUTSIDE_FIT 4u

typedef struct {
    int32_t max_voltage_uV;
    bmsgen_range_t soc;           /**< Where the estimate may go, Q30. */
    bmsgen_range_t fitted_soc;    /**< Q30. */
    bmsgen_range_t fitted_current_uA;
    bmsgen_range_t fitted_temperature_ddegC;
    int32_t drift;                /**< The count's random walk per period, Q30, under 2^28. */
    bmsgen_gain_t drift_by_load;  /**< Current to more of the same, under 2^28. */
    int32_t resistance_error;     /**< Relative, Q30, at most 1. */
    bmsgen_scaled_t correlation;  /**< How many samples it takes to make one independent reading. */
    int32_t min_variance_share;   /**< The share of the variance that one update must leave, Q30. */
    int32_t start_error_uV;       /**< How far from its OCV a cell of unknown history may be. */
} bmsgen_tuning_t;

typedef struct {
    int64_t *state;  /**< The model's. */
    int32_t *health;
    int64_t *filter;
} bmsgen_estimator_t;

/** Start at rest at `soc` (Q60) with a standard deviation of `sigma` (Q30). */
static inline void bmsgen_estimator_init(const bmsgen_model_t *model, const bmsgen_estimator_t *estimator, int64_t soc,
                                         int32_t sigma)
{
    bmsgen_model_init(model, estimator->state, estimator->health, soc);
    estimator->filter[BMSGEN_VARIANCE] = bmsgen_clamp64((int64_t)sigma * sigma, 1, BMSGEN_VARIANCE_MAX);
    estimator->filter[BMSGEN_BIAS] = 0;
}

/** Start from one voltage. The uncertainty is the span of SOC that an unknown history leaves open. */
static inline void bmsgen_estimator_init_from_voltage(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                                      const bmsgen_estimator_t *estimator, int32_t current_uA,
                                                      int32_t voltage_uV)
{
    const int32_t current = bmsgen_scale_current(model, current_uA);
    const int64_t measured_uV = bmsgen_clamp32(voltage_uV, 0, tuning->max_voltage_uV);
    /* The drop is taken at half charge, as the SOC is not known yet; all of it counts as doubt. */
    const bmsgen_place_t at = bmsgen_table_find(&model->circuit, BMSGEN_ONE_Q30 / 2);
    const int64_t drop_uV = bmsgen_drop_uV(model, BMSGEN_COLUMN_R0, model->r0_shift, at, current);
    const int64_t doubt_uV = tuning->start_error_uV + ((drop_uV < 0) ? -drop_uV : drop_uV);
    const int64_t ocv_uV = measured_uV - drop_uV;
    const int32_t soc = bmsgen_soc_at_ocv(model, ocv_uV);
    const int32_t above = bmsgen_soc_at_ocv(model, ocv_uV + doubt_uV) - soc;
    const int32_t below = soc - bmsgen_soc_at_ocv(model, ocv_uV - doubt_uV);
    /* The floor covers a voltage past either end of the curve. */
    const int32_t sigma = bmsgen_clamp32((above > below) ? above : below, BMSGEN_ONE_Q30 / 64, BMSGEN_ONE_Q30);
    bmsgen_estimator_init(model, estimator, (int64_t)soc * BMSGEN_ONE_Q30, sigma);
}

/* The variance of a voltage reading, in square microvolts. */
static inline bmsgen_scaled_t bmsgen_noise(const bmsgen_tuning_t *tuning, const bmsgen_output_t *predicted)
{
    const int64_t load_uV = bmsgen_multiply(predicted->polarisation_uV, tuning->resistance_error, 30u);
    const int64_t sum = ((int64_t)predicted->error_uV * predicted->error_uV) + (load_uV * load_uV); /* < 2^63 */
    return bmsgen_scaled_multiply(bmsgen_scaled_from(sum, 0), tuning->correlation);
}

/* The measurement update. Returns the correction to the SOC, Q60, within +-1. */
static inline int64_t bmsgen_correct(const bmsgen_tuning_t *tuning, int64_t filter[2],
                                     const bmsgen_output_t *predicted, int64_t innovation_uV)
{
    const bmsgen_scaled_t variance = bmsgen_scaled_from(filter[BMSGEN_VARIANCE], 60);
    const bmsgen_scaled_t slope = bmsgen_scaled_from(predicted->slope_uV, 0);
    const bmsgen_scaled_t noise = bmsgen_noise(tuning, predicted);
    const bmsgen_scaled_t cross = bmsgen_scaled_multiply(variance, slope);
    const bmsgen_scaled_t inverse =
        bmsgen_scaled_reciprocal(bmsgen_scaled_add(bmsgen_scaled_multiply(cross, slope), noise));
    const bmsgen_scaled_t gain = bmsgen_scaled_multiply(cross, inverse); /* SOC per microvolt */
    const bmsgen_scaled_t kept = bmsgen_scaled_multiply(noise, inverse); /* 1 - gain slope, without subtracting */

    /* Far from the truth the slope is wrong too, so confidence may only grow as fast as the estimate can move. */
    const bmsgen_scaled_t share = (bmsgen_scaled_to(kept, 30) > tuning->min_variance_share)
                                      ? kept
                                      : bmsgen_scaled_from(tuning->min_variance_share, 30);
    const int64_t narrowed = bmsgen_scaled_to(bmsgen_scaled_multiply(variance, share), 60);
    filter[BMSGEN_VARIANCE] = bmsgen_clamp64(narrowed, 1, BMSGEN_VARIANCE_MAX);

    const bmsgen_scaled_t old_bias = bmsgen_scaled_multiply(bmsgen_scaled_from(filter[BMSGEN_BIAS], 60), kept);
    const bmsgen_scaled_t new_bias = bmsgen_scaled_multiply(bmsgen_scaled_from(predicted->error_uV, 0), gain);
    const int64_t bias = bmsgen_scaled_to(bmsgen_scaled_add(old_bias, new_bias), 60);
    filter[BMSGEN_BIAS] = bmsgen_clamp64(bias, 0, BMSGEN_BIAS_MAX);

    const int64_t sign = (innovation_uV > 0) ? 1 : ((innovation_uV < 0) ? -1 : 0);
    return sign * bmsgen_scaled_to(bmsgen_scaled_multiply(gain, bmsgen_scaled_from(sign * innovation_uV, 0)), 60);
}

/** Advance one period. Any arguments; returns BMSGEN_* status bits. */
static inline uint16_t bmsgen_estimator_step(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                             const bmsgen_estimator_t *estimator, int32_t current_uA,
                                             int32_t voltage_uV, int16_t temperature_ddegC,
                                             bmsgen_output_t *predicted)
{
    int64_t *state = estimator->state;
    int64_t *filter = estimator->filter;
    const int32_t current = bmsgen_scale_current(model, current_uA);
    const int32_t measured_uV = bmsgen_clamp32(voltage_uV, 0, tuning->max_voltage_uV);
    *predicted = bmsgen_model_step(model, state, estimator->health, current);

    const int64_t drift = tuning->drift + bmsgen_apply(tuning->drift_by_load, (current < 0) ? -current : current);
    filter[BMSGEN_VARIANCE] = bmsgen_clamp64(filter[BMSGEN_VARIANCE], 1, BMSGEN_VARIANCE_MAX) + (drift * drift);

    const int64_t correction = bmsgen_correct(tuning, filter, predicted, (int64_t)measured_uV - predicted->voltage_uV);
    state[0] = bmsgen_clamp64(state[0] + correction, (int64_t)tuning->soc.low * BMSGEN_ONE_Q30,
                              (int64_t)tuning->soc.high * BMSGEN_ONE_Q30);

    const int outside = bmsgen_is_outside(bmsgen_narrow_soc(state[0]), tuning->fitted_soc) +
                        bmsgen_is_outside(current_uA, tuning->fitted_current_uA) +
                        bmsgen_is_outside(temperature_ddegC, tuning->fitted_temperature_ddegC);
    const bmsgen_range_t allowed_uA = {-model->max_current_uA, model->max_current_uA};
    return (uint16_t)(((bmsgen_is_outside(current_uA, allowed_uA) != 0) ? BMSGEN_CURRENT_CLAMPED : 0u) |
                      ((measured_uV != voltage_uV) ? BMSGEN_VOLTAGE_CLAMPED : 0u) |
                      ((outside != 0) ? BMSGEN_OUTSIDE_FIT : 0u));
}

/** The standard deviation of the SOC, Q30, at most a half: the filter's own, and the bias that it cannot see. */
static inline int32_t bmsgen_estimator_sigma(const int64_t filter[2])
{
    const int64_t bias = bmsgen_round_shift(bmsgen_clamp64(filter[BMSGEN_BIAS], 0, BMSGEN_BIAS_MAX), 30u);
    const int64_t total = bmsgen_clamp64(filter[BMSGEN_VARIANCE], 1, BMSGEN_VARIANCE_MAX) + (bias * bias);
    return (int32_t)bmsgen_sqrt((uint64_t)bmsgen_clamp64(total, 1, BMSGEN_VARIANCE_MAX));
}

#endif
