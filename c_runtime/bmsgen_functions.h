/* bmsgen runtime: the exponential and asinh. Yours to use without conditions. */
#ifndef BMSGEN_FUNCTIONS_H
#define BMSGEN_FUNCTIONS_H

#include "bmsgen_float31.h"

#define BMSGEN_LN2_Q30 INT32_C(744261118)

/** A polynomial by Horner's rule. t and the coefficients are Q30, highest power first. No partial sum may reach 2. */
BMSGEN_NOINLINE int32_t bmsgen_horner(const BMSGEN_ROM int32_t series[], int terms, int32_t t)
{
    int32_t sum = series[0];
    for (int k = 1; k < terms; k++) {
        sum = series[k] + (int32_t)bmsgen_multiply_inline(sum, t, 30u);
    }
    return sum;
}

/** The zero-order-hold (ZOH) gain 1 - exp(-x) of a first-order lag, for a step of x time constants. The result is
 *  that times 2^30, with a relative error under 2^-26. */
BMSGEN_NOINLINE bmsgen_gain_t bmsgen_zoh_gain(bmsgen_float31_t x)
{
    /* Halve x to a sixteenth or less, where six terms of the series are enough. From 32 on, the result is 1. */
    static const BMSGEN_ROM int32_t series[6] = {1491308,   8947849,   44739243,
                                                 178956971, 536870912, 1073741824}; /* 1/6! to 1/1! */
    const int halvings = (int)bmsgen_clamp32((int32_t)x.exponent + 35, 0, 10);
    bmsgen_float31_t gain = {x.mantissa, (halvings > 0) ? -35 : x.exponent};
    int32_t ratio = bmsgen_horner(series, 6, -bmsgen_float31_to32(gain, 30));
    int frac_bits = 30;
    for (int k = 0; k <= halvings; k++) {
        gain = bmsgen_float31_from(bmsgen_product(gain.mantissa, ratio), frac_bits - gain.exponent);
        /* Undo one halving: g(2 x) = 2 g(x) (1 - g(x) / 2), which keeps the relative precision. */
        ratio = BMSGEN_ONE_Q30 - bmsgen_float31_to32(gain, 29);
        frac_bits = 29;
    }
    const int shift = (int)bmsgen_clamp32(-31 - (int32_t)gain.exponent, 0, 62);
    const bmsgen_gain_t result = {bmsgen_float31_to32(gain, 30 + shift), (uint8_t)shift};
    return result;
}

/** asinh(x) = ln(x + sqrt(x^2 + 1)) in Q26, within one bit, and saturated at 32. */
BMSGEN_NOINLINE int32_t bmsgen_asinh(bmsgen_float31_t x)
{
    /* ln(1 + t) for t from 0 to 1: least squares on Chebyshev points, good to 2e-9. */
    static const BMSGEN_ROM int32_t series[11] = {-2532573,   16703208,  -51697961,  103178787,  -157124423, 208284692,
                                                  -267205054, 357775866, -536863094, 1073741668, 0};
    const bmsgen_float31_t one = {BMSGEN_ONE_Q30, -30};
    const bmsgen_float31_t sum =
        bmsgen_float31_add(x, bmsgen_float31_sqrt(bmsgen_float31_add(bmsgen_float31_multiply(x, x), one)));
    const int32_t logarithm = bmsgen_horner(series, 11, sum.mantissa - BMSGEN_ONE_Q30);
    return bmsgen_saturate(bmsgen_round64(logarithm + bmsgen_product((int32_t)sum.exponent + 30, BMSGEN_LN2_Q30), 4u));
}

/** exp(-x), Q30. */
static inline int32_t bmsgen_exp_minus(bmsgen_float31_t x)
{
    const bmsgen_gain_t gain = bmsgen_zoh_gain(x);
    return BMSGEN_ONE_Q30 - (int32_t)bmsgen_round64(gain.mantissa, gain.shift);
}

/** The square root of x, to 2^-13 of itself, from 1 to 2^30. Any x. */
BMSGEN_NOINLINE int32_t bmsgen_root(int64_t x)
{
    const bmsgen_float31_t wide = bmsgen_float31_from(x, 0);
    return bmsgen_float16_to(bmsgen_float16_sqrt(bmsgen_float16_from((uint32_t)wide.mantissa, wide.exponent)), 0);
}

#endif
