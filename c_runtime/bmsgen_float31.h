/* bmsgen runtime: software floats with a 31-bit mantissa. Yours to use without conditions.
 *
 * For spans of time, time constants and the arguments of functions. There is no zero, no sign and no subtraction:
 * every result is positive, and within one unit in the last place (ulp) unless it says otherwise.
 */
#ifndef BMSGEN_FLOAT31_H
#define BMSGEN_FLOAT31_H

#include "bmsgen_float16.h"

/** mantissa 2^exponent, with 2^30 <= mantissa < 2^31. Exponents stay within a few hundred. */
typedef struct {
    int32_t mantissa;
    int exponent;
} bmsgen_float31_t;

/** From x in Q(frac_bits). Any x; an integer below 1 counts as 1. */
BMSGEN_NOINLINE bmsgen_float31_t bmsgen_float31_from(int64_t x, int frac_bits)
{
    const uint64_t wide = (x < 1) ? 1u : (uint64_t)x;
    const bool is_long = (wide >> 32) != 0u;
    const uint32_t high = is_long ? (uint32_t)(wide >> 32) : (uint32_t)wide;
    const uint32_t low = is_long ? (uint32_t)wide : 0u;
    const unsigned zeros = bmsgen_leading_zeros(high);
    const uint32_t top = (high << zeros) | ((low >> 1) >> (31u - zeros));
    const bmsgen_float31_t result = {(int32_t)bmsgen_min_u32((top >> 1) + (top & 1u), (uint32_t)INT32_MAX),
                                     (is_long ? 33 : 1) - (int)zeros - frac_bits};
    return result;
}

/** x in Q(frac_bits), rounded, and saturated at 2^60. */
BMSGEN_NOINLINE int64_t bmsgen_float31_to(bmsgen_float31_t x, int frac_bits)
{
    const int left = x.exponent + frac_bits;
    uint64_t result = 0u;
    if (left >= 30) {
        result = (uint64_t)BMSGEN_ONE_Q60;
    } else if (left >= 0) {
        result = (uint64_t)x.mantissa << (unsigned)left;
    } else if (left >= -32) {
        const int right = -1 - left;
        const uint32_t rounded = (((uint32_t)x.mantissa >> (unsigned)right) + 1u) >> 1;
        result = rounded;
    } else {
        /* It rounds to 0. */
    }
    return (int64_t)result;
}

/** x in Q(frac_bits), rounded, and saturated at 2^30. */
static inline int32_t bmsgen_float31_to32(bmsgen_float31_t x, int frac_bits)
{
    const bmsgen_float16_t same = {(uint32_t)x.mantissa, x.exponent};
    return bmsgen_float16_to(same, frac_bits);
}

BMSGEN_NOINLINE bmsgen_float31_t bmsgen_float31_multiply(bmsgen_float31_t a, bmsgen_float31_t b)
{
    return bmsgen_float31_from(bmsgen_product(a.mantissa, b.mantissa), -a.exponent - b.exponent);
}

BMSGEN_NOINLINE bmsgen_float31_t bmsgen_float31_add(bmsgen_float31_t a, bmsgen_float31_t b)
{
    const int frac_bits = 30 - ((a.exponent > b.exponent) ? a.exponent : b.exponent) - 1;
    return bmsgen_float31_from(bmsgen_float31_to(a, frac_bits) + bmsgen_float31_to(b, frac_bits), frac_bits);
}

/** 1 / x. From a 16-bit guess y with x y = 1 - e, it is y (1 + e + e^2). */
BMSGEN_NOINLINE bmsgen_float31_t bmsgen_float31_reciprocal(bmsgen_float31_t x)
{
    const bmsgen_float16_t top = {(uint32_t)x.mantissa >> 15, 0};
    const int32_t y = (int32_t)bmsgen_float16_reciprocal(top).mantissa; /* About 2^46 / mantissa. */
    const int32_t e = (int32_t)bmsgen_floor64((BMSGEN_ONE_Q32 * 16384) - bmsgen_product(x.mantissa, y), 6u); /* Q40 */
    const int32_t short_e = bmsgen_floor32(e, 13u);
    const int32_t series = e + bmsgen_floor32(short_e * short_e, 14u);
    return bmsgen_float31_from(((int64_t)y * (BMSGEN_ONE_Q32 * 256)) + bmsgen_product(y, series), 86 + x.exponent);
}

/** a / b, within 3 ulp. Any a and b; values below 1 count as 1. */
BMSGEN_COLD bmsgen_float31_t bmsgen_float31_ratio(int64_t a, int64_t b)
{
    return bmsgen_float31_multiply(bmsgen_float31_from(a, 0), bmsgen_float31_reciprocal(bmsgen_float31_from(b, 0)));
}

/** The square root, with a relative error under 2^-27: one Heron step from the 16-bit root. */
BMSGEN_NOINLINE bmsgen_float31_t bmsgen_float31_sqrt(bmsgen_float31_t x)
{
    const bmsgen_float16_t estimate = bmsgen_float16_sqrt(bmsgen_float16_from((uint32_t)x.mantissa, x.exponent));
    const bmsgen_float31_t guess = {(int32_t)estimate.mantissa * 32768, estimate.exponent - 15};
    bmsgen_float31_t root = bmsgen_float31_add(guess, bmsgen_float31_multiply(x, bmsgen_float31_reciprocal(guess)));
    root.exponent--;
    return root;
}

#endif
