/* bmsgen runtime: fixed-point primitives. Yours to use without conditions.
 *
 * Qn means an integer that holds its value times 2^n. There is one rounding rule: to nearest, ties upward.
 */
#ifndef BMSGEN_FIXED_H
#define BMSGEN_FIXED_H

#include <stdint.h>

/** Changes whenever tables for one runtime would mean something else to another. */
#define BMSGEN_RUNTIME_VERSION 1

#define BMSGEN_ONE_Q30 (INT32_C(1) << 30)
#define BMSGEN_ONE_Q60 (INT64_C(1) << 60)

/** The constant `mantissa` / 2^`shift`, with `shift` from 0 to 62. */
typedef struct {
    int32_t mantissa;
    uint8_t shift;
} bmsgen_gain_t;

typedef struct {
    int32_t low;
    int32_t high;
} bmsgen_range_t;

static inline int bmsgen_is_outside(int32_t x, bmsgen_range_t range)
{
    return ((x < range.low) || (x > range.high)) ? 1 : 0;
}

/** Any x; low <= high. */
static inline int32_t bmsgen_clamp32(int32_t x, int32_t low, int32_t high)
{
    return (x < low) ? low : ((x > high) ? high : x);
}

/** Any x; low <= high. */
static inline int64_t bmsgen_clamp64(int64_t x, int64_t low, int64_t high)
{
    return (x < low) ? low : ((x > high) ? high : x);
}

/** x + change, with both x and the sum clamped. Any x; the other three within +-2^62 when added. */
static inline int64_t bmsgen_add_within(int64_t x, int64_t change, int64_t low, int64_t high)
{
    return bmsgen_clamp64(bmsgen_clamp64(x, low, high) + change, low, high);
}

/** -1, 0 or 1. */
static inline int32_t bmsgen_sign(int64_t x)
{
    return (x > 0) ? 1 : ((x < 0) ? -1 : 0);
}

/** |x|, for x > INT64_MIN. */
static inline int64_t bmsgen_size(int64_t x)
{
    return (x < 0) ? -x : x;
}

/** The nearest value within +-INT32_MAX, so the result can always be negated. Any x. */
static inline int32_t bmsgen_saturate(int64_t x)
{
    return (int32_t)bmsgen_clamp64(x, -INT32_MAX, INT32_MAX);
}

/** x / 2^shift, rounded. |x| <= 2^62; shift <= 62. */
static inline int64_t bmsgen_round_shift(int64_t x, uint8_t shift)
{
    const int64_t biased = x + ((INT64_C(1) << shift) >> 1);
    /* C99 leaves the right shift of a negative value to the compiler. This form is one arithmetic shift. */
    return (biased < 0) ? ~(~biased >> shift) : (biased >> shift);
}

/** a b / 2^shift, rounded. Any a and b; shift <= 62. */
static inline int64_t bmsgen_multiply(int32_t a, int32_t b, uint8_t shift)
{
    return bmsgen_round_shift((int64_t)a * b, shift);
}

/** a / b, rounded. |a| <= 2^62; 0 < b <= 2^62. */
static inline int64_t bmsgen_divide(int64_t a, int64_t b)
{
    const int64_t biased = a + (b / 2);
    return (biased < 0) ? ~(~biased / b) : (biased / b);
}

/** x times a constant, rounded. Any x. */
static inline int64_t bmsgen_apply(bmsgen_gain_t gain, int32_t x)
{
    return bmsgen_multiply(x, gain.mantissa, gain.shift);
}

/** The point a share t (Q30, 0 to 1) of the way from a to b; never outside them. b - a must fit 32 bits. */
static inline int32_t bmsgen_interpolate(int32_t a, int32_t b, int32_t t)
{
    return a + (int32_t)bmsgen_multiply(b - a, t, 30u);
}

/** The square root, rounded down. Any x; 32 iterations. */
static inline uint32_t bmsgen_sqrt(uint64_t x)
{
    uint64_t rest = x;
    uint64_t root = 0u;
    for (uint64_t bit = UINT64_C(1) << 62; bit != 0u; bit >>= 2) {
        if (rest >= (root + bit)) {
            rest -= root + bit;
            root += 2u * bit;
        }
        root >>= 1;
    }
    return (uint32_t)root;
}

#endif
