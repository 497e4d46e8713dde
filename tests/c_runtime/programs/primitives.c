/* Exports the runtime's inline functions. The test reads each one-line definition as its declaration. */
#include "bmsgen_functions.h"
#include "bmsgen_record.h"
#include "bmsgen_scan.h"
#include "bmsgen_table.h"

static const int32_t knots[] = {0, BMSGEN_ONE_Q30};
static const uint8_t zero[] = {0u};
static const int32_t inverse[] = {INT32_MAX};

static int32_t evaluate(const int32_t *points, int32_t soc, bool is_rising)
{
    const bmsgen_table_t table = {knots, zero, zero, inverse, points, NULL, {0, BMSGEN_ONE_Q30 - 1}, 1u, 30u};
    bmsgen_lookup_t at;
    bmsgen_table_find(&table, soc, &at);
    return is_rising ? bmsgen_rising_value(&table, soc) : bmsgen_table_value(&table, 0u, &at);
}

int32_t round32(int32_t x, uint8_t shift) { return bmsgen_round32(x, shift); }
int64_t round64(int64_t x, uint8_t shift) { return bmsgen_round64(x, shift); }
int64_t multiply(int32_t a, int32_t b, uint8_t shift) { return bmsgen_multiply(a, b, shift); }
int32_t mul_high(int32_t a, int32_t b) { return bmsgen_mul_high(a, b); }
uint32_t mul_q16_u32(uint32_t x, uint32_t factor) { return bmsgen_mul_q16_u32(x, factor); }
int32_t mul_q16_round(int32_t x, int32_t factor) { return bmsgen_mul_q16_round(x, factor); }
int32_t mul_q30(int32_t x, int32_t factor) { return bmsgen_mul_q30(x, factor); }
int32_t clamp_size(int32_t x, int32_t limit) { return bmsgen_clamp_size(x, limit); }
int32_t clamp_bits(int32_t x, uint8_t bits) { return bmsgen_clamp_bits(x, bits); }
int32_t mul_clamped(int32_t a, int32_t b, uint8_t n, int32_t most) { return bmsgen_mul_clamped(a, b, n, most); }
int32_t accumulate_shifted(uint32_t *low, int32_t x, uint8_t n) { return bmsgen_accumulate_shifted(low, x, n); }
uint32_t sqrt_q30(uint32_t x) { return bmsgen_sqrt_q30(x); }
int64_t divide(int64_t a, int64_t b) { return bmsgen_divide(a, b); }
int32_t saturate(int64_t x) { return bmsgen_saturate(x); }
unsigned leading_zeros(uint32_t x) { return bmsgen_leading_zeros(x); }
int32_t from_ppm(int32_t ppm) { return bmsgen_from_ppm(ppm); }
int32_t to_ppm(int32_t x) { return bmsgen_to_ppm(x); }
bmsgen_float16_t float16_from(uint32_t x, int exponent) { return bmsgen_float16_from(x, exponent); }
bmsgen_float16_t float16_reciprocal(bmsgen_float16_t x) { return bmsgen_float16_reciprocal(x); }
int32_t float16_to(bmsgen_float16_t x, int frac_bits) { return bmsgen_float16_to(x, frac_bits); }
int32_t quotient(int32_t a, uint32_t b, int frac_bits) { return bmsgen_quotient(a, b, frac_bits); }
int32_t share(uint32_t a, uint32_t b) { return bmsgen_share(a, b); }
bmsgen_float31_t float31_from(int64_t x, int frac_bits) { return bmsgen_float31_from(x, frac_bits); }
int64_t float31_to(bmsgen_float31_t x, int frac_bits) { return bmsgen_float31_to(x, frac_bits); }
bmsgen_float31_t float31_multiply(bmsgen_float31_t a, bmsgen_float31_t b) { return bmsgen_float31_multiply(a, b); }
int32_t float31_scale(int32_t x, bmsgen_float31_t by, int left) { return bmsgen_float31_scale(x, &by, left); }
bmsgen_float31_t float31_reciprocal(bmsgen_float31_t x) { return bmsgen_float31_reciprocal(x); }
bmsgen_float31_t float31_sqrt(bmsgen_float31_t x) { return bmsgen_float31_sqrt(x); }
bmsgen_gain_t zoh_gain(bmsgen_float31_t x) { return bmsgen_zoh_gain(x); }
int32_t arcsinh(bmsgen_float31_t x) { return bmsgen_asinh(x); }
int32_t exp_minus(uint32_t x) { return bmsgen_exp_minus(x); }
int32_t root(int64_t x) { return bmsgen_root(x); }
uint32_t likelihood(uint32_t miss, uint32_t a, uint32_t b) { return bmsgen_likelihood(miss, a, b); }
int32_t one_segment(const int32_t *points, int32_t soc) { return evaluate(points, soc, false); }
int32_t rising_segment(const int32_t *points, int32_t soc) { return evaluate(points, soc, true); }
uint32_t crc32(const uint8_t *bytes, size_t size) { return bmsgen_crc32(bytes, size); }
