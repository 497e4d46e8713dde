/* bmsgen runtime: software floats with a 16-bit mantissa. Yours to use without conditions.
 *
 * For the quotients that need only 13 bits. With 16-bit mantissas a product is one instruction on any 32-bit
 * processor. They have no sign, and are not IEEE half floats. Mantissas are truncated; a result is rounded once, as it
 * returns to fixed point.
 */
#ifndef BMSGEN_FLOAT16_H
#define BMSGEN_FLOAT16_H

#include "bmsgen_fixed.h"

/** mantissa 2^exponent, in one of two forms. A "factor" is normalised: its mantissa is from 2^15 to under 2^16, or
 *  0. A "product" is not yet normalised, and its mantissa has up to 32 bits. */
typedef struct {
    uint32_t mantissa;
    int exponent;
} bmsgen_float16_t;

/** x 2^exponent, normalised to a factor. Any x. */
BMSGEN_INLINE bmsgen_float16_t bmsgen_float16_from(uint32_t x, int exponent)
{
    const unsigned zeros = bmsgen_leading_zeros(x);
    const bmsgen_float16_t factor = {(x << zeros) >> 16, (exponent + 16) - (int)zeros};
    return factor;
}

/** The reciprocal of a factor that is not 0, to 2^-13: a linear first guess, then two Newton steps. It is never too
 *  high, so the mantissa stays under 2^16. */
BMSGEN_INLINE bmsgen_float16_t bmsgen_float16_reciprocal(bmsgen_float16_t x)
{
    uint32_t y = UINT32_C(92521) - ((x.mantissa * 241u) >> 8);
    y = (y * (~(x.mantissa * y) >> 16)) >> 15;
    y = (y * (~(x.mantissa * y) >> 16)) >> 15;
    const bmsgen_float16_t inverse = {y, -31 - x.exponent};
    return inverse;
}

/** mantissa 2^left, rounded, and saturated at 2^30. Any arguments. */
BMSGEN_NOINLINE int32_t bmsgen_float16_shift(uint32_t mantissa, int left)
{
    const int right = -1 - left;
    uint32_t result = mantissa;
    if (right >= 0) {
        result = (right > 31) ? 0u : (mantissa >> (unsigned)right);
        result -= result >> 1;
    } else if ((left > 30) || ((mantissa >> (30u - (unsigned)left)) != 0u)) {
        result = (mantissa == 0u) ? 0u : UINT32_MAX;
    } else {
        result <<= (unsigned)left;
    }
    return (int32_t)bmsgen_min_u32(result, (uint32_t)BMSGEN_ONE_Q30);
}

/** x in Q(frac_bits), rounded, and saturated at 2^30. */
BMSGEN_INLINE int32_t bmsgen_float16_to(bmsgen_float16_t x, int frac_bits)
{
    const int right = -1 - (x.exponent + frac_bits);
    int32_t result = 0;
    if ((BMSGEN_SPLIT_MULTIPLY == 1) || BMSGEN_UNLIKELY((right < 1) || (right > 31))) {
        result = bmsgen_float16_shift(x.mantissa, x.exponent + frac_bits);
    } else {
        const uint32_t rounded = ((x.mantissa >> (unsigned)right) + 1u) >> 1;
        result = (int32_t)rounded;
    }
    return result;
}

/** a / b in Q30, to 2^-12 of itself, for 0 <= a <= b and b > 0: in half the time of bmsgen_quotient. */
BMSGEN_NOINLINE int32_t bmsgen_share(uint32_t a, uint32_t b)
{
    const unsigned zeros = bmsgen_leading_zeros(b);
    const bmsgen_float16_t divisor = {(b << zeros) >> 16, 0};
    const uint32_t share = bmsgen_mul_q16_u32(a << zeros, bmsgen_float16_reciprocal(divisor).mantissa) >> 1;
    return (int32_t)bmsgen_min_u32(share, (uint32_t)BMSGEN_ONE_Q30);
}

/** a / b in Q(frac_bits), to 2^-12 of itself, and saturated at +-2^30. a > INT32_MIN; b > 0. */
BMSGEN_NOINLINE int32_t bmsgen_quotient(int32_t a, uint32_t b, int frac_bits)
{
    const bmsgen_float16_t dividend = bmsgen_float16_from((uint32_t)bmsgen_abs(a), 0);
    const bmsgen_float16_t inverse = bmsgen_float16_reciprocal(bmsgen_float16_from(b, 0));
    const bmsgen_float16_t product = {dividend.mantissa * inverse.mantissa, dividend.exponent + inverse.exponent};
    const int32_t magnitude = bmsgen_float16_to(product, frac_bits);
    return (a < 0) ? -magnitude : magnitude;
}

#endif
