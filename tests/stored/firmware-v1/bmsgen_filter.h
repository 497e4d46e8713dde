/* bmsgen runtime: a Kalman filter on the SOC and the current sensor's offset. Yours to use without conditions.
 *
 * The covariance is kept in factors: the offset's variance, the SOC error that each unit of offset has caused,
 * and the variance that the SOC would have if the offset were known. Each is only added to, or multiplied by a
 * ratio of positive numbers, so no rounding can make the covariance indefinite.
 */
#ifndef BMSGEN_FILTER_H
#define BMSGEN_FILTER_H

#include "bmsgen_model.h"

/* The filter's words, clamped as they are read. The offset's unit is its standard deviation at the start. */
#define BMSGEN_VARIANCE 0        /* Of the SOC, given the offset; Q60. */
#define BMSGEN_SENSITIVITY 1     /* The SOC that is counted too much, per unit of offset; Q60. */
#define BMSGEN_OFFSET_VARIANCE 2 /* Q60, at most 1. */
#define BMSGEN_OFFSET 3          /* Q56, within +-8. */
#define BMSGEN_BIAS 4            /* The SOC error that a lasting voltage error of the expected size has caused; Q60. */
#define BMSGEN_VARIANCE_MAX (BMSGEN_ONE_Q60 / 4)
#define BMSGEN_HALF_Q60 (BMSGEN_ONE_Q60 / 2)

typedef struct {
    int32_t drift;               /**< The count's random walk per period, Q30, under 2^28. */
    bmsgen_gain_t drift_by_load; /**< Current to more of the same, under 2^28. */
    int32_t blind_drift;         /**< More again while the current is not known, under 2^28. */
    bmsgen_gain_t offset_unit;   /**< The offset, Q26, to current. */
    int64_t offset_drift;        /**< The SOC that one unit of offset moves in a period, Q60, under 1. */
    int64_t offset_wander;       /**< What a period adds to the offset's variance, Q60, under 1. */
    int32_t resistance_error;    /**< Relative, Q30, at most 1. */
    bmsgen_range_t correlation;  /**< How many samples make one independent reading: at first, and usually. */
    int32_t min_variance_share;  /**< The share of the variance that one update must leave, Q30. */
} bmsgen_noise_t;

/** A standard deviation of `sigma` (Q30), and an offset that is not known. */
static inline void bmsgen_filter_init(int64_t filter[], int32_t sigma)
{
    filter[BMSGEN_VARIANCE] = bmsgen_clamp64((int64_t)sigma * sigma, 1, BMSGEN_VARIANCE_MAX);
    filter[BMSGEN_SENSITIVITY] = 0;
    filter[BMSGEN_OFFSET_VARIANCE] = BMSGEN_ONE_Q60;
    filter[BMSGEN_OFFSET] = 0;
    filter[BMSGEN_BIAS] = 0;
}

/** The offset, as a current; under 2^60. */
static inline int64_t bmsgen_filter_offset(const bmsgen_noise_t *noise, const int64_t filter[])
{
    const int64_t offset = bmsgen_clamp64(filter[BMSGEN_OFFSET], -BMSGEN_HALF_Q60, BMSGEN_HALF_Q60);
    return bmsgen_apply(noise->offset_unit, (int32_t)bmsgen_round_shift(offset, 30u));
}

/* A word in Q60, times a ratio. */
static inline int64_t bmsgen_shrink(bmsgen_scaled_t word, bmsgen_scaled_t ratio)
{
    return bmsgen_scaled_to(bmsgen_scaled_multiply(word, ratio), 60);
}

/** Let time pass. `drift` (Q30) is within +-1, and the other two (Q60) are from 0 to 1. */
static inline void bmsgen_filter_widen(int64_t filter[], int64_t drift, int64_t offset_drift, int64_t offset_wander)
{
    const int64_t old_variance = bmsgen_clamp64(filter[BMSGEN_OFFSET_VARIANCE], 1, BMSGEN_ONE_Q60);
    const int64_t new_variance = bmsgen_add_within(old_variance, offset_wander, 1, BMSGEN_ONE_Q60);
    const bmsgen_scaled_t kept = bmsgen_scaled_ratio(old_variance, new_variance);
    const bmsgen_scaled_t sensitivity =
        bmsgen_scaled_from(bmsgen_add_within(filter[BMSGEN_SENSITIVITY], offset_drift, 0, BMSGEN_HALF_Q60), 60);

    /* As the offset wanders, it explains less of the error that it has already caused. */
    const bmsgen_scaled_t explained = bmsgen_scaled_multiply(bmsgen_scaled_multiply(sensitivity, sensitivity), kept);
    const int64_t released = bmsgen_shrink(bmsgen_scaled_from(new_variance - old_variance, 60), explained);
    filter[BMSGEN_VARIANCE] =
        bmsgen_add_within(filter[BMSGEN_VARIANCE], (drift * drift) + released, 1, BMSGEN_VARIANCE_MAX);
    filter[BMSGEN_SENSITIVITY] = bmsgen_shrink(sensitivity, kept);
    filter[BMSGEN_OFFSET_VARIANCE] = new_variance;
}

/* The OCV's slope across half a standard deviation, on the side that the innovation points to. On a plateau the
 * tangent would say that the voltage means nothing, and on a step between two, that it means too much. */
static inline bmsgen_scaled_t bmsgen_filter_slope(const bmsgen_model_t *model, const int64_t filter[],
                                                  const bmsgen_output_t *predicted, int32_t innovation_uV)
{
    const int64_t variance = bmsgen_clamp64(filter[BMSGEN_VARIANCE], 1, BMSGEN_VARIANCE_MAX);
    bmsgen_scaled_t slope = bmsgen_scaled_from(predicted->slope_uV, 0);
    if (variance > (BMSGEN_ONE_Q60 >> 14)) {
        const int64_t width = (int64_t)(bmsgen_sqrt((uint64_t)variance) / 2u);
        const int64_t error_uV = bmsgen_clamp32(predicted->error_uV, 1, INT32_MAX);
        const int64_t above =
            bmsgen_divide(width * (error_uV + bmsgen_clamp64(innovation_uV, -error_uV, error_uV)), 2 * error_uV);
        const int32_t soc = predicted->surface;
        const int32_t low = (int32_t)bmsgen_clamp64((soc + above) - width, (soc < 0) ? soc : 0, soc);
        const int32_t high = (int32_t)bmsgen_clamp64(soc + above, soc, (soc > BMSGEN_ONE_Q30) ? soc : BMSGEN_ONE_Q30);
        if ((high - low) > (BMSGEN_ONE_Q30 >> 9)) {
            const int64_t rise = bmsgen_table_value(&model->ocv, 0u, bmsgen_table_find(&model->ocv, high)) -
                                 bmsgen_table_value(&model->ocv, 0u, bmsgen_table_find(&model->ocv, low));
            slope = bmsgen_scaled_ratio(rise * (BMSGEN_ONE_Q30 >> model->ocv_point), high - low);
        }
    }
    return slope;
}

/** The variance of a voltage, in square microvolts. `resistance_error` is Q30, at most 1. */
static inline bmsgen_scaled_t bmsgen_filter_noise(const bmsgen_output_t *predicted, int32_t resistance_error,
                                                  int32_t correlation)
{
    const int64_t load_uV = bmsgen_multiply(predicted->polarisation_uV, resistance_error, 30u);
    const int64_t squares = ((int64_t)predicted->error_uV * predicted->error_uV) + (load_uV * load_uV); /* < 2^63 */
    return bmsgen_scaled_multiply(bmsgen_scaled_from(squares, 0), bmsgen_scaled_from(correlation, 0));
}

/** Take in a voltage whose variance is `reading`. Returns the correction to the SOC, Q60, within +-1. */
static inline int64_t bmsgen_filter_correct(const bmsgen_model_t *model, const bmsgen_noise_t *noise, int64_t filter[],
                                            const bmsgen_output_t *predicted, bmsgen_scaled_t reading,
                                            int32_t innovation_uV)
{
    const bmsgen_scaled_t variance = bmsgen_scaled_from(filter[BMSGEN_VARIANCE], 60);
    const bmsgen_scaled_t sensitivity = bmsgen_scaled_from(filter[BMSGEN_SENSITIVITY], 60);
    const bmsgen_scaled_t offset_variance = bmsgen_scaled_from(filter[BMSGEN_OFFSET_VARIANCE], 60);
    const bmsgen_scaled_t slope = bmsgen_filter_slope(model, filter, predicted, innovation_uV);

    /* The innovation's variance: with the SOC's share, and then with the offset's too. */
    const bmsgen_scaled_t soc_cross = bmsgen_scaled_multiply(variance, slope);
    const bmsgen_scaled_t with_soc = bmsgen_scaled_add(bmsgen_scaled_multiply(soc_cross, slope), reading);
    const bmsgen_scaled_t offset_slope = bmsgen_scaled_multiply(sensitivity, slope);
    const bmsgen_scaled_t offset_cross = bmsgen_scaled_multiply(offset_variance, offset_slope);
    const bmsgen_scaled_t inverse =
        bmsgen_scaled_reciprocal(bmsgen_scaled_add(bmsgen_scaled_multiply(offset_cross, offset_slope), with_soc));
    const bmsgen_scaled_t offset_gain = bmsgen_scaled_multiply(offset_cross, inverse);
    const bmsgen_scaled_t gain =
        bmsgen_scaled_add(bmsgen_scaled_multiply(soc_cross, inverse), bmsgen_scaled_multiply(offset_gain, sensitivity));

    /* Far from the truth the slope is wrong too, so confidence may only grow as fast as the estimate can move. */
    const bmsgen_scaled_t kept = bmsgen_scaled_multiply(reading, bmsgen_scaled_reciprocal(with_soc));
    const bmsgen_scaled_t share = (bmsgen_scaled_to(kept, 30) > noise->min_variance_share)
                                      ? kept
                                      : bmsgen_scaled_from(noise->min_variance_share, 30);
    filter[BMSGEN_VARIANCE] = bmsgen_shrink(variance, share);
    filter[BMSGEN_SENSITIVITY] = bmsgen_shrink(sensitivity, kept);
    filter[BMSGEN_OFFSET_VARIANCE] = bmsgen_shrink(offset_variance, bmsgen_scaled_multiply(with_soc, inverse));
    filter[BMSGEN_BIAS] =
        bmsgen_shrink(bmsgen_scaled_from(filter[BMSGEN_BIAS], 60), bmsgen_scaled_multiply(reading, inverse)) +
        bmsgen_shrink(bmsgen_scaled_from(predicted->error_uV, 0), gain);
    filter[BMSGEN_BIAS] = bmsgen_clamp64(filter[BMSGEN_BIAS], 0, BMSGEN_HALF_Q60);

    /* A voltage above the prediction means that too little was counted, so that too much offset was taken off. */
    const int32_t sign = bmsgen_sign(innovation_uV);
    const bmsgen_scaled_t size = bmsgen_scaled_from(bmsgen_size(innovation_uV), 0);
    const int64_t offset_change = -sign * bmsgen_scaled_to(bmsgen_scaled_multiply(offset_gain, size), 56);
    filter[BMSGEN_OFFSET] = bmsgen_add_within(filter[BMSGEN_OFFSET], offset_change, -BMSGEN_HALF_Q60, BMSGEN_HALF_Q60);
    return sign * bmsgen_shrink(size, gain);
}

/** The standard deviation of the SOC, Q30, at most a half: the filter's own, and the bias that it cannot see. */
static inline int32_t bmsgen_filter_sigma(const int64_t filter[])
{
    const bmsgen_scaled_t sensitivity = bmsgen_scaled_from(filter[BMSGEN_SENSITIVITY], 60);
    const int64_t by_offset = bmsgen_shrink(bmsgen_scaled_from(filter[BMSGEN_OFFSET_VARIANCE], 60),
                                            bmsgen_scaled_multiply(sensitivity, sensitivity));
    const int64_t bias = bmsgen_round_shift(bmsgen_clamp64(filter[BMSGEN_BIAS], 0, BMSGEN_HALF_Q60), 30u);
    const int64_t total = bmsgen_add_within(filter[BMSGEN_VARIANCE], by_offset + (bias * bias), 1, BMSGEN_VARIANCE_MAX);
    return (int32_t)bmsgen_sqrt((uint64_t)total);
}

#endif
