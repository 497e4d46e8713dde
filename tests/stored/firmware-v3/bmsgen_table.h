/* bmsgen runtime: cubic splines, as Bezier control points. Yours to use without conditions.
 *
 * On each segment between two knots, with t from 0 to 1 and control points p:
 *
 *     value = (1 - t)^3 p0 + 3 t (1 - t)^2 p1 + 3 t^2 (1 - t) p2 + t^3 p3
 *
 * bmsgen_table_find works out the segment and these four Bernstein weights once, and they then serve every column of
 * the table. The weights add up to exactly 1, so a value cannot overflow. Nothing divides.
 */
#ifndef BMSGEN_TABLE_H
#define BMSGEN_TABLE_H

#include "bmsgen_float16.h"

/** Columns that share their segments. Outside the first and last knot, each holds its end value. */
typedef struct {
    const BMSGEN_ROM int32_t *knots;         /**< segments + 1 rising positions, Q30, within +-2 and under 2 apart. */
    const BMSGEN_ROM uint8_t *bin_segment;   /**< For each equal bin above the first knot, the segment at its start. */
    const BMSGEN_ROM uint8_t *width_shift;   /**< For each segment, the left shift that makes its width 31 bits. */
    const BMSGEN_ROM int32_t *inverse_width; /**< 2^61 over that shifted width, rounded down. */
    const BMSGEN_ROM int32_t *points; /**< 3 segments + 1 per column, within +-1.25 times 2^30, in steps under 2^30. */
    const BMSGEN_ROM uint16_t *points16; /**< In place of `points` with BMSGEN_POINTS16: each over 2^14. */
    bmsgen_range_t span;                 /**< The first knot, and one below the last. */
    uint8_t segments;
    uint8_t bin_shift; /**< A bin is 2^bin_shift wide. */
} bmsgen_table_t;

/** A position in a table. */
typedef struct {
    int32_t weight[4]; /**< Each point's in Q16 with BMSGEN_WEIGHTS16. Otherwise the sum from it to the last, Q30. */
    uint32_t segment;
} bmsgen_lookup_t;

/** The weights at t (Q29, under 1). They are differences of their running sums, so that they add up exactly. */
BMSGEN_INLINE void bmsgen_bernstein_weights(int32_t t, bmsgen_lookup_t *at)
{
#if BMSGEN_WEIGHTS16 == 1
    /* The running sums are Q32, modulo 2^32, until they are cut to Q16. The + 1 offsets the truncation of t. */
    const uint32_t t16 = (uint32_t)t >> 13;
    const uint32_t square = t16 * t16;
    const uint32_t cube = bmsgen_mul_q16_u32(square, t16);
    const uint32_t past_first = ((3u * ((t16 << 16) - square)) + cube) >> 16;
    const uint32_t past_second = ((3u * square) - (2u * cube)) >> 16;
    const uint32_t past_third = cube >> 16;
    at->weight[0] = 0xffff - (int32_t)past_first;
    at->weight[1] = (int32_t)past_first - (int32_t)past_second;
    at->weight[2] = (int32_t)past_second - (int32_t)past_third;
    at->weight[3] = (int32_t)past_third + 1;
#else
    const int32_t square = bmsgen_mul_q30(2 * t, 2 * t);
    const int32_t cube = bmsgen_mul_q30(square, 2 * t);
    at->weight[0] = BMSGEN_ONE_Q30;
    at->weight[1] = (3 * ((2 * t) - square)) + cube;
    at->weight[2] = square + (2 * (square - cube));
    at->weight[3] = cube;
#endif
}

/** Any position (Q30) as a segment, and the t in it: Q29, under 1. At most one iteration for each knot in a bin. */
BMSGEN_STEP_INLINE int32_t bmsgen_table_locate(const bmsgen_table_t *table, int32_t position, uint32_t *found)
{
    const int32_t inside = bmsgen_clamp_unlikely(position, table->span.low, table->span.high);
    uint32_t segment = table->bin_segment[((uint32_t)inside - (uint32_t)table->span.low) >> table->bin_shift];
    while (BMSGEN_UNLIKELY(inside >= table->knots[segment + 1u])) {
        segment++;
    }
    const uint32_t offset = ((uint32_t)inside - (uint32_t)table->knots[segment]) << table->width_shift[segment];
    *found = segment;
    return bmsgen_mul_high((int32_t)offset, table->inverse_width[segment]);
}

/** Any position (Q30). */
BMSGEN_NOINLINE void bmsgen_table_find(const bmsgen_table_t *table, int32_t position, bmsgen_lookup_t *at)
{
    bmsgen_bernstein_weights(bmsgen_table_locate(table, position, &at->segment), at);
}

/** x t, rounded, for t in Q29, of which BMSGEN_OCV16 uses 16 bits. |x| <= 2^30. */
BMSGEN_INLINE int32_t bmsgen_times_t(int32_t x, int32_t t)
{
    return (BMSGEN_OCV16 == 1) ? bmsgen_mul_q16_round(x, bmsgen_floor32(t, 13u)) : bmsgen_mul_q30(x, 2 * t);
}

/** The value at any position (Q30) of a table's only column, by Horner's rule. Its points rise, by at most a third of
 *  2^30 each. */
BMSGEN_INLINE int32_t bmsgen_rising_value(const bmsgen_table_t *table, int32_t position)
{
    uint32_t segment;
    const int32_t t = bmsgen_table_locate(table, position, &segment);
    const BMSGEN_ROM int32_t *point = &table->points[3u * segment];
    const int32_t first = point[1] - point[0];
    const int32_t second = point[2] - point[1];
    int32_t sum = bmsgen_times_t((point[3] - point[0]) - (3 * second), t);
    sum = bmsgen_times_t(sum + (3 * (second - first)), t);
    sum += 3 * first;
    /* The last term offsets the truncation of t to 16 bits. */
    return point[0] + bmsgen_times_t(sum, t) + ((BMSGEN_OCV16 == 1) ? bmsgen_floor32(sum, 17u) : 0);
}

/** The weighted sum of a segment's four control points. */
BMSGEN_MUL64_INLINE int32_t bmsgen_bezier(const BMSGEN_ROM int32_t point[], const int32_t weight[])
{
#if (BMSGEN_WEIGHTS16 == 1) && (BMSGEN_SPLIT_MULTIPLY == 1)
    /* Neither sum can overflow, as the weights are not negative. One term at a time fits the eight registers. */
    int32_t high = bmsgen_floor32(point[0], 16u) * weight[0];
    uint32_t low = bmsgen_low_half(point[0]) * (uint32_t)weight[0];
    BMSGEN_VALUE_BARRIER(low);
    high += bmsgen_floor32(point[1], 16u) * weight[1];
    low += bmsgen_low_half(point[1]) * (uint32_t)weight[1];
    BMSGEN_VALUE_BARRIER(high);
    BMSGEN_VALUE_BARRIER(low);
    high += bmsgen_floor32(point[2], 16u) * weight[2];
    low += bmsgen_low_half(point[2]) * (uint32_t)weight[2];
    BMSGEN_VALUE_BARRIER(high);
    BMSGEN_VALUE_BARRIER(low);
    high += bmsgen_floor32(point[3], 16u) * weight[3];
    low = (low + (bmsgen_low_half(point[3]) * (uint32_t)weight[3])) >> 16;
    return high + (int32_t)low;
#elif BMSGEN_WEIGHTS16 == 1
    const int64_t sum = bmsgen_product(point[0], weight[0]) + bmsgen_product(point[1], weight[1]) +
                        bmsgen_product(point[2], weight[2]) + bmsgen_product(point[3], weight[3]);
    return (int32_t)bmsgen_floor64(sum, 16u);
#else
    /* Running sums of the weights multiply differences of the points, which saves a product. */
    return point[0] + bmsgen_mul_q30(point[1] - point[0], weight[1]) + bmsgen_mul_q30(point[2] - point[1], weight[2]) +
           bmsgen_mul_q30(point[3] - point[2], weight[3]);
#endif
}

BMSGEN_INLINE uint32_t bmsgen_column_start(const bmsgen_table_t *table, uint8_t column)
{
    return (uint32_t)column * ((3u * table->segments) + 1u);
}

/** A column's value at a position from bmsgen_table_find. */
BMSGEN_INLINE int32_t bmsgen_table_value(const bmsgen_table_t *table, uint8_t column, const bmsgen_lookup_t *at)
{
    return bmsgen_bezier(&table->points[bmsgen_column_start(table, column) + (3u * at->segment)], at->weight);
}

/** bmsgen_bezier for 16-bit points, times 2^14. The sum fits 32 bits, as the weights are Q16, not negative and add
 *  up to 1. */
BMSGEN_MUL64_INLINE int32_t bmsgen_bezier16(const BMSGEN_ROM uint16_t point[], const int32_t weight[])
{
    const uint32_t sum = (point[0] * (uint32_t)weight[0]) + (point[1] * (uint32_t)weight[1]) +
                         (point[2] * (uint32_t)weight[2]) + (point[3] * (uint32_t)weight[3]);
    int32_t value = (int32_t)(uint32_t)(sum >> 2);
    BMSGEN_VALUE_BARRIER(value); /* Or GCC multiplies it as unsigned, and mends the sign afterwards. */
    return value;
}

BMSGEN_INLINE int32_t bmsgen_table_value16(const bmsgen_table_t *table, uint8_t column, const bmsgen_lookup_t *at)
{
    const BMSGEN_ROM uint16_t *segment = &table->points16[3u * at->segment];
    BMSGEN_VALUE_BARRIER(segment); /* One address then serves every column. */
    return bmsgen_bezier16(&segment[bmsgen_column_start(table, column)], at->weight);
}

#endif
