/* bmsgen runtime: positive integers that carry their own scale. Yours to use without conditions.
 *
 * The terms of a Kalman gain span some 25 decades between start-up and steady state, so no one binary point
 * suits them. There is no zero, no sign and no subtraction: every result is positive, to 30 bits.
 */
#ifndef BMSGEN_SCALED_H
#define BMSGEN_SCALED_H

#include "bmsgen_fixed.h"

/** mantissa 2^exponent, with 2^30 <= mantissa <= 2^31. Exponents stay within a few hundred. */
typedef struct {
    uint32_t mantissa;
    int16_t exponent;
} bmsgen_scaled_t;

static inline bmsgen_scaled_t bmsgen_scaled_one(void)
{
    const bmsgen_scaled_t one = {(uint32_t)BMSGEN_ONE_Q30, -30};
    return one;
}

static inline int bmsgen_scaled_is_one(bmsgen_scaled_t x)
{
    return ((x.mantissa == (uint32_t)BMSGEN_ONE_Q30) && (x.exponent == -30)) ? 1 : 0;
}

/* Round `wide` 2^exponent to a mantissa by dropping 1 to 33 bits. wide < 2^63. */
static inline bmsgen_scaled_t bmsgen_scaled_round(uint64_t wide, int exponent, int dropped)
{
    bmsgen_scaled_t result;
    result.mantissa = (uint32_t)(((wide >> (dropped - 1)) + 1u) >> 1);
    result.exponent = (int16_t)(exponent + dropped);
    return result;
}

/** The value of x, read as Q`point`. Any x; values below 1 count as 1. */
static inline bmsgen_scaled_t bmsgen_scaled_from(int64_t x, int point)
{
    uint64_t wide = (x < 1) ? 1u : (uint64_t)x;
    int exponent = -point;
    for (int bits = 32; bits > 0; bits /= 2) {
        if ((wide >> (63 - bits)) == 0u) {
            wide <<= bits;
            exponent -= bits;
        }
    }
    return bmsgen_scaled_round(wide, exponent, 32);
}

/** x as Q`point`, rounded, and at most 2^60. */
static inline int64_t bmsgen_scaled_to(bmsgen_scaled_t x, int point)
{
    const int left = x.exponent + point;
    int64_t result = 0;
    if (left >= 30) {
        result = BMSGEN_ONE_Q60;
    } else if (left >= 0) {
        result = (int64_t)x.mantissa << left;
    } else if (left >= -32) {
        result = bmsgen_round_shift((int64_t)x.mantissa, (uint8_t)(-left));
    } else {
        /* Less than a half. */
    }
    return result;
}

static inline bmsgen_scaled_t bmsgen_scaled_multiply(bmsgen_scaled_t a, bmsgen_scaled_t b)
{
    const uint64_t product = (uint64_t)a.mantissa * b.mantissa; /* 2^60 to 2^62 */
    return bmsgen_scaled_round(product, a.exponent + b.exponent, ((product >> 61) == 0u) ? 30 : 31);
}

static inline bmsgen_scaled_t bmsgen_scaled_add(bmsgen_scaled_t a, bmsgen_scaled_t b)
{
    const bmsgen_scaled_t large = (a.exponent > b.exponent) ? a : b;
    const bmsgen_scaled_t small = (a.exponent > b.exponent) ? b : a;
    const int gap = large.exponent - small.exponent;
    const uint64_t addend = (gap < 62) ? (((uint64_t)small.mantissa << 30) >> gap) : 0u;
    const uint64_t sum = ((uint64_t)large.mantissa << 30) + addend; /* 2^60 to 2^62 */
    return bmsgen_scaled_round(sum, large.exponent - 30, ((sum >> 61) == 0u) ? 30 : 31);
}

static inline bmsgen_scaled_t bmsgen_scaled_reciprocal(bmsgen_scaled_t x)
{
    return bmsgen_scaled_round((UINT64_C(1) << 62) / x.mantissa, -62 - x.exponent, 1);
}

/** a / b. Any a and b; values below 1 count as 1. */
static inline bmsgen_scaled_t bmsgen_scaled_ratio(int64_t a, int64_t b)
{
    return bmsgen_scaled_multiply(bmsgen_scaled_from(a, 0), bmsgen_scaled_reciprocal(bmsgen_scaled_from(b, 0)));
}

/** Rounded down. */
static inline bmsgen_scaled_t bmsgen_scaled_sqrt(bmsgen_scaled_t x)
{
    const int widening = ((x.exponent % 2) == 0) ? 30 : 31;
    const bmsgen_scaled_t root =
        {bmsgen_sqrt((uint64_t)x.mantissa << widening), (int16_t)((x.exponent - widening) / 2)};
    return root;
}

#endif
