/* Exports the runtime's inline functions. The test reads each one-line definition as its declaration. */
#include "bmsgen_functions.h"
#include "bmsgen_table.h"

static int32_t evaluate(const int32_t *points, int32_t soc)
{
    const int32_t knots[] = {0, BMSGEN_ONE_Q30};
    const int32_t inverse_width[] = {BMSGEN_ONE_Q30};
    const uint8_t inverse_shift[] = {30u};
    const bmsgen_table_t table = {knots, inverse_width, inverse_shift, points, 1u};
    return bmsgen_table_value(&table, 0u, bmsgen_table_find(&table, soc));
}

int64_t round_shift(int64_t x, uint8_t shift) { return bmsgen_round_shift(x, shift); }
int64_t multiply(int32_t a, int32_t b, uint8_t shift) { return bmsgen_multiply(a, b, shift); }
int64_t divide(int64_t a, int64_t b) { return bmsgen_divide(a, b); }
int32_t saturate(int64_t x) { return bmsgen_saturate(x); }
int32_t interpolate(int32_t a, int32_t b, int32_t t) { return bmsgen_interpolate(a, b, t); }
uint32_t square_root(uint64_t x) { return bmsgen_sqrt(x); }
bmsgen_scaled_t scaled_from(int64_t x, int point) { return bmsgen_scaled_from(x, point); }
int64_t scaled_to(bmsgen_scaled_t x, int point) { return bmsgen_scaled_to(x, point); }
bmsgen_scaled_t scaled_multiply(bmsgen_scaled_t a, bmsgen_scaled_t b) { return bmsgen_scaled_multiply(a, b); }
bmsgen_scaled_t scaled_add(bmsgen_scaled_t a, bmsgen_scaled_t b) { return bmsgen_scaled_add(a, b); }
bmsgen_scaled_t scaled_reciprocal(bmsgen_scaled_t x) { return bmsgen_scaled_reciprocal(x); }
bmsgen_scaled_t scaled_sqrt(bmsgen_scaled_t x) { return bmsgen_scaled_sqrt(x); }
bmsgen_gain_t hold_share(bmsgen_scaled_t x) { return bmsgen_hold_share(x); }
int32_t arcsinh(bmsgen_scaled_t x) { return bmsgen_asinh(x); }
int32_t one_segment(const int32_t *points, int32_t soc) { return evaluate(points, soc); }
