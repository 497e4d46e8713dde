/* bmsgen runtime: the two functions that no table covers. Yours to use without conditions. */
#ifndef BMSGEN_FUNCTIONS_H
#define BMSGEN_FUNCTIONS_H

#include "bmsgen_scaled.h"

#define BMSGEN_LN2_Q30 INT32_C(744261118)

/** 1 - exp(-x), times 2^30: how far a pole goes toward its target in x time constants. Good to 2^-26 of itself. */
static inline bmsgen_gain_t bmsgen_hold_share(bmsgen_scaled_t x)
{
    /* Halve x to a sixteenth or less, where six terms of the series are enough. From 32 on, the result is 1. */
    static const int32_t series[] = {1491308, 8947849, 44739243, 178956971, 536870912, 1073741824}; /* 1/6! to 1/1! */
    const int halvings = (int)bmsgen_clamp32(x.exponent + 35, 0, 10);
    bmsgen_scaled_t share = {x.mantissa, (int16_t)((halvings > 0) ? -35 : x.exponent)};
    const int32_t small = (int32_t)bmsgen_scaled_to(share, 30);
    int32_t ratio = 0;
    for (int k = 0; k < 6; k++) {
        ratio = series[k] - (int32_t)bmsgen_multiply(small, ratio, 30u);
    }
    const bmsgen_scaled_t over_x = {UINT32_C(2) * (uint32_t)ratio, -31};
    share = bmsgen_scaled_multiply(share, over_x);

    /* Twice the time gives share (2 - share), which keeps the relative precision. */
    for (int k = 0; k < halvings; k++) {
        const uint32_t gone = (uint32_t)bmsgen_clamp64(bmsgen_scaled_to(share, 30), 0, BMSGEN_ONE_Q30);
        const bmsgen_scaled_t growth = {(UINT32_C(1) << 31) - gone, -30};
        share = bmsgen_scaled_multiply(share, growth);
    }
    const int shift = (int)bmsgen_clamp32(-31 - share.exponent, 0, 62);
    const bmsgen_gain_t result = {(int32_t)bmsgen_clamp64(bmsgen_scaled_to(share, 30 + shift), 0, BMSGEN_ONE_Q30),
                                  (uint8_t)shift};
    return result;
}

/** ln(x + sqrt(x^2 + 1)) in Q26, to one bit, and saturated at 32. */
static inline int32_t bmsgen_asinh(bmsgen_scaled_t x)
{
    /* ln(1 + t) / t for t from 0 to 1, highest power first: least squares on Chebyshev points, good to 2e-9. */
    static const int32_t series[] = {-2532573,  16703208,   -51697961, 103178787,  -157124423,
                                     208284692, -267205054, 357775866, -536863094, 1073741668};
    const bmsgen_scaled_t square = bmsgen_scaled_add(bmsgen_scaled_multiply(x, x), bmsgen_scaled_one());
    const bmsgen_scaled_t sum = bmsgen_scaled_add(x, bmsgen_scaled_sqrt(square));
    const int32_t t = (int32_t)(sum.mantissa - (uint32_t)BMSGEN_ONE_Q30);
    int32_t logarithm = 0;
    for (int k = 0; k < 10; k++) {
        logarithm = (int32_t)bmsgen_multiply(logarithm + series[k], t, 30u);
    }
    return bmsgen_saturate(bmsgen_round_shift(logarithm + ((int64_t)(sum.exponent + 30) * BMSGEN_LN2_Q30), 4u));
}

#endif
