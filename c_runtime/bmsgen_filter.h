/* bmsgen runtime: a Kalman filter on the SOC and the current sensor's offset. Yours to use without conditions.
 *
 * The three terms of the covariance are unsigned. Time only adds to them, and a voltage only takes a share of them
 * away, so no rounding can give a gain the wrong sign or shut the voltage out. The changes are worked out in 16 bits
 * and kept in 32 or more.
 */
#ifndef BMSGEN_FILTER_H
#define BMSGEN_FILTER_H

#include "bmsgen_model.h"

#define BMSGEN_MAX_MANTISSA UINT32_C(0x7fffffff)
#define BMSGEN_MAX_COVARIANCE UINT32_C(0x3fffffff)
#define BMSGEN_MAX_BIAS UINT32_C(0x20000000) /* A half, Q30. */
#define BMSGEN_SECANT_EXPONENT (-29)         /* From a variance of 2^-14 up, the tangent is not used. */
#define BMSGEN_MIN_SECANT INT32_C(0x200000)  /* 2^-9, Q30. */

typedef struct {
    uint8_t variance_frac_bits;          /**< From 33 to 60: what a period adds to the variance is under 2^30. */
    uint32_t walk[3];                /**< What the count's errors add, as a polynomial in the current over 2^31. */
    bmsgen_gain_t covariance_to_variance; /**< The cross term to what half a period adds; Q16 before its shift of 0 to 31. */
    int32_t blind_drift;             /**< A further random walk while the current is not known, Q30. */
    uint32_t offset_wander;          /**< What a period adds to the offset's variance, Q30, under 1. */
    uint8_t covariance_shift;             /**< Takes that variance to what a period adds to the cross term; at least 1. */
    uint8_t offset_frac_bits;
    int32_t max_offset;              /**< At most 2^29, and a quarter of the largest current. */
    bmsgen_float16_t covariance_to_offset;  /**< The cross term to the covariance, in SOC times the offset's word. */
    bmsgen_float16_t covariance_squared;    /**< The square of the cross term's last bit, as the offset's variance has it. */
    uint32_t resistance_error;       /**< Relative, Q16, under 1. */
    uint32_t first_correlation;      /**< How many samples make one independent reading, at first. */
    uint32_t correlation;            /**< The same, usually. */
    bmsgen_float16_t correlation_float16;
    uint32_t max_reduction;              /**< Of the SOC's variance, the most that one voltage may remove; Q30. */
    uint8_t correction_frac_bits;        /**< One voltage moves the SOC by at most 2^-this; so many more bits count. */
} bmsgen_noise_t;

/* With so many doublings, a full word is a quarter: the largest variance. */
BMSGEN_INLINE unsigned bmsgen_max_variance_exponent(const bmsgen_noise_t *noise)
{
    return noise->variance_frac_bits - 33u;
}

BMSGEN_INLINE unsigned bmsgen_variance_exponent(const bmsgen_noise_t *noise, const bmsgen_estimator_t *estimator)
{
    return (unsigned)bmsgen_min_u32(estimator->variance_exponent, bmsgen_max_variance_exponent(noise));
}

/** The SOC's variance, Q60, under a half. */
static inline uint64_t bmsgen_wide_variance(const bmsgen_noise_t *noise, const bmsgen_estimator_t *estimator)
{
    return (uint64_t)estimator->variance << ((60u - noise->variance_frac_bits) + bmsgen_variance_exponent(noise, estimator));
}

/** Add an error of standard deviation `sigma` (Q30, not negative) to the SOC. At most 30 iterations. */
BMSGEN_COLD void bmsgen_add_variance(const bmsgen_noise_t *noise, bmsgen_estimator_t *estimator, int32_t sigma)
{
    const uint64_t sum = bmsgen_wide_variance(noise, estimator) + (uint64_t)bmsgen_product(sigma, sigma);
    uint64_t mantissa = sum >> (60u - noise->variance_frac_bits);
    unsigned exponent = 0u;
    while (mantissa > BMSGEN_MAX_MANTISSA) {
        mantissa = (exponent >= bmsgen_max_variance_exponent(noise)) ? BMSGEN_MAX_MANTISSA : (mantissa >> 1);
        exponent++;
    }
    estimator->variance = (uint32_t)mantissa;
    estimator->variance_exponent = (uint16_t)bmsgen_min_u32(exponent, bmsgen_max_variance_exponent(noise));
}

/** `wander` is Q30, at most 1. */
BMSGEN_INLINE void bmsgen_wander(bmsgen_estimator_t *estimator, uint32_t wander)
{
    estimator->offset_variance = bmsgen_min_u32(estimator->offset_variance + wander, (uint32_t)BMSGEN_ONE_Q30);
}

/** A standard deviation of `sigma` (Q30, not negative), and an offset that is not known. */
static inline void bmsgen_filter_init(const bmsgen_noise_t *noise, bmsgen_estimator_t *estimator, int32_t sigma)
{
    estimator->variance = 0u;
    estimator->variance_exponent = 0u;
    estimator->covariance = 0u;
    estimator->offset_variance = (uint32_t)BMSGEN_ONE_Q30;
    estimator->offset = 0;
    estimator->bias = 0u;
    bmsgen_add_variance(noise, estimator, sigma);
}

/** The offset, as a current. */
BMSGEN_INLINE int32_t bmsgen_filter_offset(const bmsgen_noise_t *noise, const bmsgen_estimator_t *estimator)
{
    return bmsgen_round32(bmsgen_clamp_unlikely(estimator->offset, -noise->max_offset, noise->max_offset),
                          noise->offset_frac_bits);
}

/** Let a period pass under a current. Leaves every term of the covariance within its range. */
BMSGEN_INLINE void bmsgen_filter_predict(const bmsgen_noise_t *noise, bmsgen_estimator_t *estimator, int32_t current)
{
    const uint32_t half = UINT32_C(1) << (noise->covariance_shift - 1u);
    const uint32_t before = estimator->covariance;
    estimator->covariance =
        bmsgen_min_u32(before + ((estimator->offset_variance + half) >> noise->covariance_shift), BMSGEN_MAX_COVARIANCE);
    bmsgen_wander(estimator, noise->offset_wander);

    const uint32_t load = (uint32_t)bmsgen_abs(current) >> 15;
    const uint32_t by_offset = bmsgen_mul_q16_u32(before + estimator->covariance, (uint32_t)noise->covariance_to_variance.mantissa);
    const uint32_t growth = noise->walk[0] + bmsgen_mul_q16_u32(noise->walk[1] + bmsgen_mul_q16_u32(noise->walk[2], load), load) +
                            (by_offset >> noise->covariance_to_variance.shift);

    /* A step at most doubles or halves the word, so one shift keeps it full. */
    unsigned exponent = bmsgen_variance_exponent(noise, estimator);
    uint32_t mantissa = estimator->variance + ((((2u * growth) >> exponent) + 1u) >> 1);
    if (BMSGEN_UNLIKELY(mantissa > BMSGEN_MAX_MANTISSA)) {
        mantissa = (exponent >= bmsgen_max_variance_exponent(noise)) ? BMSGEN_MAX_MANTISSA : (mantissa >> 1);
        exponent += (exponent < bmsgen_max_variance_exponent(noise)) ? 1u : 0u;
    } else if (BMSGEN_UNLIKELY(((mantissa >> 30) == 0u) && (exponent > 0u))) {
        mantissa <<= 1;
        exponent--;
    } else {
        /* It fits. */
    }
    estimator->variance = mantissa;
    estimator->variance_exponent = (uint16_t)exponent;
}

/** The SOC's variance as a factor, after bmsgen_filter_predict. */
BMSGEN_INLINE bmsgen_float16_t bmsgen_variance(const bmsgen_noise_t *noise, const bmsgen_estimator_t *estimator)
{
    return bmsgen_float16_from(estimator->variance, (int)estimator->variance_exponent - (int)noise->variance_frac_bits);
}

/* The span of SOC (Q30) for a secant: half a standard deviation, on the side that the innovation points to. */
BMSGEN_INLINE bmsgen_range_t bmsgen_secant_span(bmsgen_float16_t variance, int32_t soc, int32_t error_uV,
                                                int32_t innovation_uV)
{
    const int32_t width = bmsgen_float16_to(bmsgen_float16_sqrt(variance), 29);
    const uint32_t lean_uV = (uint32_t)error_uV + (uint32_t)bmsgen_clamp32(innovation_uV, -error_uV, error_uV);
    const bmsgen_float16_t error = bmsgen_float16_from((uint32_t)error_uV, 1);
    const int left = 16 - error.exponent;
    const uint32_t lean = (lean_uV << (unsigned)left) >> 16; /* Over twice the error. */
    const uint32_t inverse = bmsgen_float16_reciprocal(error).mantissa;
    uint32_t reduction = (lean * inverse) >> 15;
    reduction += ((((lean << 16) - (reduction * error.mantissa)) >> 8) * inverse) >> 23; /* The knee shows the last bits. */
    const int32_t high = soc + bmsgen_mul_q16_round(width, (int32_t)reduction);
    const bmsgen_range_t span = {bmsgen_clamp32(high - width, (soc < 0) ? soc : 0, soc),
                                 bmsgen_clamp32(high, soc, (soc > BMSGEN_ONE_Q30) ? soc : BMSGEN_ONE_Q30)};
    return span;
}

/* Replace the slope by a secant. On a plateau the tangent would say that the voltage means nothing, and on a step
 * between two, that it means too much. `at` is room to work in. */
BMSGEN_INLINE void bmsgen_use_secant(const bmsgen_model_t *model, bmsgen_float16_t variance, int32_t innovation_uV,
                                     bmsgen_prediction_t *predicted, bmsgen_lookup_t *at)
{
    const bmsgen_range_t span = bmsgen_secant_span(variance, predicted->surface_soc, predicted->error_uV, innovation_uV);
    const int32_t width = span.high - span.low;
    if (width > BMSGEN_MIN_SECANT) {
        const int32_t rise = bmsgen_ocv_at(model, span.high, at) - bmsgen_ocv_at(model, span.low, at);
        const bmsgen_float16_t slope =
            bmsgen_float16_product(bmsgen_float16_from((rise > 0) ? (uint32_t)rise : 1u, -(int)model->ocv_frac_bits),
                                 bmsgen_float16_reciprocal(bmsgen_float16_from((uint32_t)width, -30)));
        predicted->slope_uV = bmsgen_float16_from(slope.mantissa, slope.exponent);
    }
}

/** Take in a voltage, after bmsgen_filter_predict. `resistance_error` is Q16, under 1. Returns the correction to the
 *  SOC in Q(30 + correction_frac_bits), within +-2^30. */
BMSGEN_INLINE int32_t bmsgen_filter_correct(const bmsgen_noise_t *noise, bmsgen_estimator_t *estimator,
                                            const bmsgen_prediction_t *predicted, uint32_t resistance_error,
                                            int32_t innovation_uV)
{
    /* The variance of the reading: the two errors share one exponent, so that their squares add. */
    const uint32_t load_uV = bmsgen_mul_q16_u32((uint32_t)predicted->polarisation_uV, resistance_error);
    const unsigned zeros = bmsgen_leading_zeros((uint32_t)predicted->error_uV | load_uV);
    const bmsgen_float16_t error = {((uint32_t)predicted->error_uV << zeros) >> 16, 16 - (int)zeros};
    const uint32_t load = (load_uV << zeros) >> 16;
    const bmsgen_float16_t squares = {((error.mantissa * error.mantissa) >> 1) + ((load * load) >> 1),
                                    (2 * error.exponent) + 1};
    bmsgen_float16_t correlation = {noise->correlation_float16.mantissa, noise->correlation_float16.exponent};
    if (BMSGEN_UNLIKELY(estimator->correlation < noise->correlation)) {
        correlation = bmsgen_float16_from((estimator->correlation > 0u) ? estimator->correlation : 1u, 0);
        estimator->correlation++;
    }

    /* Every gain is a term of the covariance times `weight`: the slope over the innovation's variance. */
    const bmsgen_float16_t slope = {predicted->slope_uV.mantissa, predicted->slope_uV.exponent};
    const bmsgen_float16_t mantissa = bmsgen_float16_from(estimator->variance, 0);
    const bmsgen_float16_t variance = {mantissa.mantissa,
                                     mantissa.exponent + ((int)estimator->variance_exponent - (int)noise->variance_frac_bits)};
    const bmsgen_float16_t total = bmsgen_float16_sum(bmsgen_float16_times(bmsgen_float16_product(variance, slope), slope),
                                                  bmsgen_float16_times(squares, correlation));
    const bmsgen_float16_t weight = bmsgen_float16_product(slope, bmsgen_float16_reciprocal(total));
    const bmsgen_float16_t gain = bmsgen_float16_times(weight, variance);
    const uint32_t reduction =
        bmsgen_min_u32((uint32_t)bmsgen_float16_to(bmsgen_float16_times(gain, slope), 30), BMSGEN_MAX_COVARIANCE);

    /* Far from the truth the slope is wrong too, so confidence may only grow as fast as the estimate can move. */
    estimator->variance = bmsgen_float16_reduce(estimator->variance, mantissa, 4u * bmsgen_min_u32(reduction, noise->max_reduction));
    const uint32_t bias = estimator->bias - bmsgen_mul_q16_u32(reduction, (estimator->bias >> 14) & 0xffffu);
    estimator->bias =
        bmsgen_min_u32(bias + (uint32_t)bmsgen_float16_to(bmsgen_float16_times(gain, error), 30), BMSGEN_MAX_BIAS);

    const bmsgen_float16_t covariance = bmsgen_float16_from(estimator->covariance, 0);
    estimator->covariance = bmsgen_float16_reduce(estimator->covariance, covariance, 4u * reduction);
    const bmsgen_float16_t offset_gain = bmsgen_float16_times(weight, covariance);
    const uint32_t explained = (uint32_t)bmsgen_float16_to(
        bmsgen_float16_times(bmsgen_float16_times(bmsgen_float16_times(offset_gain, covariance), slope), noise->covariance_squared),
        30);
    estimator->offset_variance -= bmsgen_min_u32(explained, estimator->offset_variance);

    /* A voltage above the prediction means that too little was counted, so that too much offset was taken off. */
    const bmsgen_float16_t magnitude = bmsgen_float16_from((uint32_t)bmsgen_abs(innovation_uV), 0);
    int32_t offset_change =
        bmsgen_float16_to(bmsgen_float16_times(bmsgen_float16_times(offset_gain, magnitude), noise->covariance_to_offset), 0);
    int32_t change = bmsgen_float16_to(bmsgen_float16_times(gain, magnitude), 30 + (int)noise->correction_frac_bits);
    if (innovation_uV < 0) {
        change = -change;
    } else {
        offset_change = -offset_change;
    }
    estimator->offset += offset_change; /* It was limited in this step, and will be again in the next. */
    return change;
}

/** The standard deviation of the SOC, Q30, at most a half: the filter's own, and the bias that it cannot see. */
BMSGEN_COLD int32_t bmsgen_filter_sigma(const bmsgen_noise_t *noise, const bmsgen_estimator_t *estimator)
{
    const int32_t bias = (int32_t)bmsgen_min_u32(estimator->bias, BMSGEN_MAX_BIAS);
    const bmsgen_float31_t total =
        bmsgen_float31_from((int64_t)bmsgen_wide_variance(noise, estimator) + bmsgen_product(bias, bias), 60);
    return bmsgen_clamp32(bmsgen_float31_to32(bmsgen_float31_sqrt(total), 30), 0, BMSGEN_ONE_Q29);
}

#endif
