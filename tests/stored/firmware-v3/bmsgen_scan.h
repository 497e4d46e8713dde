/* bmsgen runtime: what one voltage says of the SOC. Yours to use without conditions.
 *
 * The scan tries every SOC on a grid, so unlike the filter it cannot miss a distant one. With z_j the grid,
 *
 *     miss_j = voltage - OCV(z_j) - largest drop * resistance(z_j)
 *     w_j    = (s_j^2 / (s_j^2 + miss_j^2))^2 + 2^-14,    s_j^2 = width^2 + (the OCV's step at z_j)^2
 *
 * That is Student's t with three degrees of freedom, plus a floor for a voltage that no SOC explains.
 */
#ifndef BMSGEN_SCAN_H
#define BMSGEN_SCAN_H

#include "bmsgen_tuning.h"

#define BMSGEN_OUTLIER INT32_C(64) /* 2^-14, Q20. */

/** From a prior that is uniform from 0 to 1. */
typedef struct {
    int32_t likelihood; /**< The mean of w_j, Q20. */
    int32_t soc;        /**< Q30. */
    int32_t variance;   /**< Q30. */
} bmsgen_posterior_t;

/** w, Q20, for s^2 = a^2 + b^2. Any values above INT32_MIN, with `a` not 0. */
BMSGEN_NOINLINE int32_t bmsgen_likelihood(int32_t miss, int32_t a, int32_t b)
{
    /* Scaled alike to 15 bits, their three squares fit one word. */
    const unsigned zeros =
        bmsgen_leading_zeros((uint32_t)bmsgen_abs(miss) | (uint32_t)bmsgen_abs(a) | (uint32_t)bmsgen_abs(b));
    const uint32_t miss15 = ((uint32_t)bmsgen_abs(miss) << zeros) >> 17;
    const uint32_t a15 = ((uint32_t)bmsgen_abs(a) << zeros) >> 17;
    const uint32_t b15 = ((uint32_t)bmsgen_abs(b) << zeros) >> 17;
    uint32_t variance = (a15 * a15) + (b15 * b15) + 1u;
    uint32_t total = variance + (miss15 * miss15);
    while (total < 0x80000000u) { /* Up to three times. */
        total <<= 1;
        variance <<= 1;
    }
    const bmsgen_float16_t divisor = {total >> 16, 0};
    const uint32_t ratio =
        (bmsgen_mul_q16_u32(variance, bmsgen_float16_reciprocal(divisor).mantissa) + 0x8000u) >> 16; /* Q15 */
    const uint32_t square = ((ratio * ratio) + 0x200u) >> 10;
    return (int32_t)square + BMSGEN_OUTLIER;
}

/** A table on the grid, linear between its points and constant outside. Any soc (Q30). */
BMSGEN_NOINLINE int32_t bmsgen_interpolate(const BMSGEN_ROM int32_t table[], int32_t soc)
{
    const uint32_t inside = (uint32_t)bmsgen_clamp32(soc, 0, BMSGEN_ONE_Q30 - 1);
    const uint32_t below = inside >> 25;
    const uint32_t fraction = (inside << 7) >> 2;
    return table[below] + bmsgen_mul_q30(table[below + 1u] - table[below], (int32_t)fraction);
}

/** What a drop at this SOC (Q30) would be where the resistance is largest; within +-2^29. */
static inline int32_t bmsgen_largest_drop_uV(const bmsgen_grid_t *grid, int32_t drop_uV, int32_t soc)
{
    return bmsgen_clamp_size(bmsgen_quotient(drop_uV, (uint32_t)bmsgen_interpolate(grid->resistance, soc), 30),
                             BMSGEN_ONE_Q29);
}

/** |voltage_uV| <= 2^30; |largest_drop_uV| <= 2^29; width_uV > 0. */
BMSGEN_COLD void bmsgen_scan(const bmsgen_grid_t *grid, int32_t voltage_uV, int32_t largest_drop_uV, int32_t width_uV,
                             bmsgen_posterior_t *posterior)
{
    int32_t total = 0;  /* Of w_j: under 2^26. */
    int32_t first = 0;  /* Of j w_j: under 2^30. */
    int64_t second = 0; /* Of j^2 w_j. */
    int32_t below_uV = grid->ocv_uV[0];
    for (int32_t j = 0; j <= BMSGEN_GRID_STEPS; j++) {
        const int32_t span_uV = grid->ocv_uV[bmsgen_min_u32((uint32_t)j + 1u, (uint32_t)BMSGEN_GRID_STEPS)] - below_uV;
        const int32_t miss_uV = (voltage_uV - grid->ocv_uV[j]) - bmsgen_mul_q30(largest_drop_uV, grid->resistance[j]);
        const int32_t weight = bmsgen_likelihood(miss_uV, width_uV, bmsgen_floor32(span_uV, 1u));
        const int32_t moment = j * j * weight;
        total += weight;
        first += j * weight;
        second += moment;
        below_uV = grid->ocv_uV[j];
    }
    /* The variance is a small difference of large terms, so this division is exact to 31 bits. */
    const bmsgen_float31_t inverse = bmsgen_float31_reciprocal(bmsgen_float31_from(total, 0));
    const int32_t mean_square = bmsgen_float31_scale((int32_t)bmsgen_round64(second, 3u), &inverse, 23);
    posterior->soc = bmsgen_float31_scale(first, &inverse, 25);
    posterior->variance =
        bmsgen_clamp32(mean_square - bmsgen_mul_q30(posterior->soc, posterior->soc), 0, BMSGEN_ONE_Q28);
    posterior->likelihood = bmsgen_mul_q30(total, BMSGEN_ONE_Q30 / (BMSGEN_GRID_STEPS + 1));
}

#endif
