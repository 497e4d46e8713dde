/* Exports the runtime's inline functions. The test reads each one-line definition as its declaration. */
#include "bmsgen_functions.h"
#include "bmsgen_record.h"
#include "bmsgen_table.h"

static const int32_t knots[] = {0, BMSGEN_ONE_Q30};
static const uint8_t zero[] = {0u};
static const int32_t inverse[] = {INT32_MAX};

static int32_t evaluate(const int32_t *points, int32_t soc, bmsgen_rough_t *slope)
{
    const bmsgen_table_t table = {knots, zero, zero, inverse, points, NULL, {0, BMSGEN_ONE_Q30 - 1}, 1u, 30u};
    bmsgen_place_t at;
    bmsgen_table_find(&table, soc, &at);
    if (slope != NULL) {
        *slope = bmsgen_table_slope(&table, &at);
    }
    return bmsgen_table_value(&table, 0u, &at);
}

int32_t round32(int32_t x, uint8_t shift) { return bmsgen_round32(x, shift); }
int64_t round64(int64_t x, uint8_t shift) { return bmsgen_round64(x, shift); }
int64_t multiply(int32_t a, int32_t b, uint8_t shift) { return bmsgen_multiply(a, b, shift); }
int32_t high_word(int32_t a, int32_t b) { return bmsgen_high_word(a, b); }
uint32_t part(uint32_t x, uint32_t share) { return bmsgen_part(x, share); }
int32_t share_of(int32_t x, int32_t share) { return bmsgen_share_of(x, share); }
int64_t divide(int64_t a, int64_t b) { return bmsgen_divide(a, b); }
int32_t saturate(int64_t x) { return bmsgen_saturate(x); }
unsigned headroom(uint32_t x) { return bmsgen_headroom(x); }
int32_t from_ppm(int32_t ppm) { return bmsgen_from_ppm(ppm); }
int32_t to_ppm(int32_t x) { return bmsgen_to_ppm(x); }
bmsgen_rough_t rough(uint32_t x, int exponent) { return bmsgen_rough(x, exponent); }
bmsgen_rough_t rough_sum(bmsgen_rough_t a, bmsgen_rough_t b) { return bmsgen_rough_sum(a, b); }
bmsgen_rough_t rough_reciprocal(bmsgen_rough_t x) { return bmsgen_rough_reciprocal(x); }
bmsgen_rough_t rough_sqrt(uint32_t x, int exponent) { return bmsgen_rough_sqrt(bmsgen_rough(x, exponent)); }
int32_t rough_to(bmsgen_rough_t x, int point) { return bmsgen_rough_to(x, point); }
uint32_t shrink(uint32_t word, uint32_t share) { return bmsgen_rough_shrink(word, bmsgen_rough(word, 0), share); }
bmsgen_scaled_t scaled_from(int64_t x, int point) { return bmsgen_scaled_from(x, point); }
int64_t scaled_to(bmsgen_scaled_t x, int point) { return bmsgen_scaled_to(x, point); }
bmsgen_scaled_t scaled_multiply(bmsgen_scaled_t a, bmsgen_scaled_t b) { return bmsgen_scaled_multiply(a, b); }
bmsgen_scaled_t scaled_add(bmsgen_scaled_t a, bmsgen_scaled_t b) { return bmsgen_scaled_add(a, b); }
bmsgen_scaled_t scaled_reciprocal(bmsgen_scaled_t x) { return bmsgen_scaled_reciprocal(x); }
bmsgen_scaled_t scaled_sqrt(bmsgen_scaled_t x) { return bmsgen_scaled_sqrt(x); }
bmsgen_gain_t hold_share(bmsgen_scaled_t x) { return bmsgen_hold_share(x); }
int32_t arcsinh(bmsgen_scaled_t x) { return bmsgen_asinh(x); }
int32_t one_segment(const int32_t *points, int32_t soc, bmsgen_rough_t *slope) { return evaluate(points, soc, slope); }
uint32_t crc32(const uint8_t *bytes, size_t size) { return bmsgen_crc32(bytes, size); }
