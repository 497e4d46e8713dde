/* bmsgen runtime: the exponential, asinh and the square root. Yours to use without conditions. */
#ifndef BMSGEN_FUNCTIONS_H
#define BMSGEN_FUNCTIONS_H

#include "bmsgen_float31.h"

#define BMSGEN_LN2_Q26 INT32_C(46516319)
#define BMSGEN_LN2_REST_Q29 7

/** (1 - exp(-x)) / x = 1 - x / 2 + x^2 / 6 - x^3 / 24 + x^4 / 120, for x up to a sixteenth; both Q30. The last terms
 *  are so small that 16 bits of x do for them. */
static inline int32_t bmsgen_zoh_series(int32_t x)
{
    const uint32_t x_q19 = (uint32_t)x >> 11;
    const uint32_t from_third = UINT32_C(43691) - ((x_q19 * 546u) >> 15); /* Q20 */
    const uint32_t from_second = UINT32_C(178956971) - ((x_q19 * from_third) >> 9);
    return BMSGEN_ONE_Q30 - bmsgen_mul_q30(x, BMSGEN_ONE_Q29 - bmsgen_mul_q30(x, (int32_t)from_second));
}

/** The zero-order-hold (ZOH) gain 1 - exp(-x) of a first-order lag, for a step of x time constants. The result is
 *  that times 2^30, with a relative error under 2^-26, and a mantissa from 2^28 to 2^30. Under 2^-62 it is 0. */
BMSGEN_NOINLINE bmsgen_gain_t bmsgen_zoh_gain(bmsgen_float31_t x)
{
    /* Halve x to under a sixteenth, where it is mantissa / 2^(31 + shift). From 32 on, the result is 1. */
    const int shift = -31 - x.exponent;
    const int32_t half = bmsgen_floor32(x.mantissa, 1u);
    int halvings = 0;
    bmsgen_gain_t gain = {half, 4u};
    if (shift < 4) {
        halvings = (shift < -6) ? 10 : (4 - shift);
    } else if (shift <= 62) {
        gain.shift = (uint8_t)shift;
    } else {
        gain.shift = 62u;
        gain.mantissa = 0;
    }
    if (shift <= 30) {
        gain.mantissa = bmsgen_mul_q30(half, bmsgen_zoh_series(bmsgen_floor32(half, gain.shift)));
    }
    /* Undo each halving: g(2 x) = 2 g(x) - g(x)^2, which keeps the relative precision. */
    for (int k = 0; k < halvings; k++) {
        const int32_t square = bmsgen_mul_q30(gain.mantissa, gain.mantissa);
        if (gain.shift == 0u) {
            gain.mantissa += gain.mantissa - square;
        } else {
            gain.mantissa -= bmsgen_round32(square, (uint8_t)(gain.shift + 1u));
            gain.shift--;
        }
    }
    return gain;
}

/** ln(x) for x from 1 to under 2, both Q29, to 2^-25. With c the inverse of the middle of x's sixteenth, z = c x - 1
 *  is within +-1/32, and ln(x) = -ln(c) + z - z^2 / 2 + z^3 / 3 - z^4 / 4. */
BMSGEN_INLINE int32_t bmsgen_log_q29(uint32_t x)
{
    static const BMSGEN_ROM uint16_t inverse[16] = {63550u, 59919u, 56680u, 53773u, 51150u, 48771u,
                                                    46603u, 44620u, 42799u, 41121u, 39569u, 38130u,
                                                    36792u, 35545u, 34380u, 33288u}; /* c, Q16. */
    static const BMSGEN_ROM int32_t logarithm[16] = {16520920,  48106833,  77941950,  106208167, 133056539, 158625885,
                                                     183037920, 206382531, 228752574, 250225154, 270880166, 290768339,
                                                     309945875, 328457683, 346348638, 363677772}; /* -ln(c) */
    const uint32_t k = (x >> 25) & 15u;
    const int32_t z = (int32_t)bmsgen_mul_q16_u32(x, inverse[k]) - BMSGEN_ONE_Q29;
    const int32_t z_q20 = bmsgen_round32(z, 9u);
    const int32_t square_q40 = z_q20 * z_q20;
    const int32_t last_q20 = bmsgen_floor32(z_q20 * 21845, 16u) - bmsgen_floor32(square_q40, 22u); /* z / 3 - z^2 / 4 */
    return logarithm[k] + z +
           bmsgen_floor32(bmsgen_floor32(bmsgen_floor32(square_q40, 15u) * last_q20, 4u) - square_q40, 12u);
}

/** asinh(x) = ln(x + sqrt(x^2 + 1)) in Q26, within three bits, for x under 2^44. A larger x gives about 31. */
BMSGEN_INLINE int32_t bmsgen_asinh(bmsgen_float31_t x)
{
    /* With x = a 2^n, n >= 0 and a under 2, it is n ln(2) + ln(a + sqrt(a^2 + 4^-n)). */
    const int power = x.exponent + 30;
    int32_t n = 0;
    int32_t a = bmsgen_floor32(x.mantissa, 1u); /* Q29 */
    uint32_t square_q28 = (uint32_t)BMSGEN_ONE_Q28;
    if (power > 0) {
        n = (power < 43) ? power : 43;
        square_q28 = (power < 15) ? (square_q28 >> (2u * (unsigned)power)) : 0u;
    } else {
        a = (power > -30) ? bmsgen_floor32(a, (uint8_t)-power) : 0;
    }
    square_q28 += (uint32_t)bmsgen_mul_q30(a, a);
    uint32_t sum = (uint32_t)a +
                   (((square_q28 >> 30) == 0u) ? (bmsgen_sqrt_q30(square_q28 << 2) >> 1) : bmsgen_sqrt_q30(square_q28));
    while ((sum >> 30) != 0u) {
        sum >>= 1;
        n++;
    }
    return (n * BMSGEN_LN2_Q26) +
           bmsgen_round32((n * BMSGEN_LN2_REST_Q29) +
                              bmsgen_log_q29((sum < UINT32_C(0x20000000)) ? UINT32_C(0x20000000) : sum),
                          3u);
}

/** exp(-x), Q30, for x in Q26. Any x. */
BMSGEN_NOINLINE int32_t bmsgen_exp_minus(uint32_t x)
{
    const bmsgen_gain_t gain = bmsgen_zoh_gain(bmsgen_float31_from((int64_t)x, 26));
    return BMSGEN_ONE_Q30 - bmsgen_round32(gain.mantissa, gain.shift);
}

/** The square root of x, to 2^-26 of itself and rounded, from 1 to 2^30. Any x. */
BMSGEN_NOINLINE int32_t bmsgen_root(int64_t x)
{
    return bmsgen_float31_to32(bmsgen_float31_sqrt(bmsgen_float31_from(x, 0)), 0);
}

#endif
