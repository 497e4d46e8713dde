/* bmsgen runtime: cubic splines, as Bezier control points. Yours to use without conditions. */
#ifndef BMSGEN_TABLE_H
#define BMSGEN_TABLE_H

#include "bmsgen_fixed.h"

/** Columns that share their segments. Outside the first and last knot, each holds its end value. */
typedef struct {
    const int32_t *knots;         /**< segments + 1 rising positions, Q30, within +-1.5 and under 2 apart. */
    const int32_t *inverse_width; /**< For each segment, 1 / its width, in Q(inverse_shift). */
    const uint8_t *inverse_shift;
    const int32_t *points;        /**< 3 segments + 1 for each column. Any two differ by less than 2^31. */
    uint8_t segments;
} bmsgen_table_t;

typedef struct {
    uint8_t segment;
    int32_t t; /**< How far through the segment, Q30. */
} bmsgen_place_t;

/** Any soc (Q30); at most 8 iterations. */
static inline bmsgen_place_t bmsgen_table_find(const bmsgen_table_t *table, int32_t soc)
{
    const int32_t inside = bmsgen_clamp32(soc, table->knots[0], table->knots[table->segments]);
    uint8_t low = 0u;
    uint8_t high = table->segments;
    while ((high - low) > 1) {
        const uint8_t middle = (uint8_t)((low + high) / 2);
        if (inside < table->knots[middle]) {
            high = middle;
        } else {
            low = middle;
        }
    }
    const int64_t t = bmsgen_multiply(inside - table->knots[low], table->inverse_width[low], table->inverse_shift[low]);
    const bmsgen_place_t place = {low, (int32_t)bmsgen_clamp64(t, 0, BMSGEN_ONE_Q30)};
    return place;
}

/* De Casteljau's construction, stopped at two points: the ends of the tangent at t. */
static inline void bmsgen_table_tangent(const bmsgen_table_t *table, uint8_t column, bmsgen_place_t at, int32_t end[2])
{
    const int32_t *p = &table->points[(column * ((3 * table->segments) + 1)) + (3 * at.segment)];
    const int32_t middle = bmsgen_interpolate(p[1], p[2], at.t);
    end[0] = bmsgen_interpolate(bmsgen_interpolate(p[0], p[1], at.t), middle, at.t);
    end[1] = bmsgen_interpolate(middle, bmsgen_interpolate(p[2], p[3], at.t), at.t);
}

/** The column's value, to 1.5 of its last bit. It never leaves the range of the control points. */
static inline int32_t bmsgen_table_value(const bmsgen_table_t *table, uint8_t column, bmsgen_place_t at)
{
    int32_t end[2];
    bmsgen_table_tangent(table, column, at, end);
    return bmsgen_interpolate(end[0], end[1], at.t);
}

/** The first column's value, and in `slope` its change per unit of SOC, saturated; both over 2^point.
 *  The points differ by less than 2^29. */
static inline int32_t bmsgen_table_value_and_slope(const bmsgen_table_t *table, uint8_t point, bmsgen_place_t at,
                                                   int32_t *slope)
{
    int32_t end[2];
    bmsgen_table_tangent(table, 0u, at, end);
    const uint8_t shift = (uint8_t)(table->inverse_shift[at.segment] + point);
    *slope = bmsgen_saturate(bmsgen_multiply(3 * (end[1] - end[0]), table->inverse_width[at.segment], shift));
    return (int32_t)bmsgen_round_shift(bmsgen_interpolate(end[0], end[1], at.t), point);
}

#endif
