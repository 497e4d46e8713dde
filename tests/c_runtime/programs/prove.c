/* Each primitive on every argument within its stated range, for Frama-C's value analysis. */
#include "bmsgen_functions.h"

#include "__fc_builtin.h"

#define ANY32 Frama_C_int_interval(INT32_MIN, INT32_MAX)
#define ANY64 Frama_C_long_long_interval(INT64_MIN, INT64_MAX)
#define UNSIGNED32 Frama_C_unsigned_int_interval(0u, UINT32_MAX)
#define UP_TO(most) Frama_C_int_interval(0, most)
#define WITHIN32(most) Frama_C_int_interval(-(most), most)
#define WITHIN64(most) Frama_C_long_long_interval(-(most), most)
#define EXPONENT WITHIN32(500)

static bmsgen_float16_t factor(void)
{
    const bmsgen_float16_t x = {Frama_C_unsigned_int_interval(0x8000u, 0xffffu), EXPONENT};
    return x;
}

static bmsgen_float16_t product(void)
{
    const bmsgen_float16_t x = {UNSIGNED32, EXPONENT};
    return x;
}

static bmsgen_float31_t float31(void)
{
    const bmsgen_float31_t x = {Frama_C_int_interval(BMSGEN_ONE_Q30, INT32_MAX), EXPONENT};
    return x;
}

static void prove_fixed(void)
{
    uint32_t fraction = UNSIGNED32;
    bmsgen_is_within(ANY32, ANY32, ANY32);
    bmsgen_saturate(ANY64);
    bmsgen_clamp_size(ANY32, UP_TO(INT32_MAX));
    bmsgen_abs_diff(ANY32, ANY32);
    bmsgen_abs(WITHIN32(INT32_MAX));
    bmsgen_floor32(ANY32, UP_TO(31));
    bmsgen_floor64(ANY64, UP_TO(63));
    bmsgen_round32(WITHIN32(BMSGEN_ONE_Q30), UP_TO(30));
    bmsgen_round64(WITHIN64(4 * BMSGEN_ONE_Q60), UP_TO(62));
    bmsgen_mul_high(ANY32, ANY32);
    bmsgen_multiply(ANY32, ANY32, UP_TO(62));
    bmsgen_mul_q30(WITHIN32(BMSGEN_ONE_Q30), WITHIN32(BMSGEN_ONE_Q30));
    bmsgen_mul_q16_u32(UNSIGNED32, UP_TO(0xffff));
    bmsgen_mul_q16_round(ANY32, UP_TO(0xffff));
    bmsgen_leading_zeros(UNSIGNED32);
    bmsgen_accumulate(&fraction, WITHIN64(6 * BMSGEN_ONE_Q60));
    bmsgen_add_clamped(ANY32, ANY32, -BMSGEN_ONE_Q28, BMSGEN_ONE_Q30 + BMSGEN_ONE_Q28);
    bmsgen_accumulate_shifted(&fraction, WITHIN32(BMSGEN_ONE_Q30), UP_TO(255));
    bmsgen_clamp_bits(ANY32, UP_TO(30));
    bmsgen_from_ppm(ANY32);
    bmsgen_to_ppm(ANY32);
    bmsgen_divide(WITHIN64(4 * BMSGEN_ONE_Q60), Frama_C_long_long_interval(1, 4 * BMSGEN_ONE_Q60));
}

static void prove_float16(void)
{
    bmsgen_float16_from(UNSIGNED32, EXPONENT);
    bmsgen_float16_reciprocal(factor());
    bmsgen_float16_to(product(), EXPONENT);
    bmsgen_quotient(WITHIN32(INT32_MAX), UNSIGNED32, UP_TO(30));
    bmsgen_share(UNSIGNED32, UNSIGNED32);
}

static void prove_float31(void)
{
    bmsgen_float31_from(ANY64, EXPONENT);
    bmsgen_float31_to(float31(), EXPONENT);
    bmsgen_float31_multiply(float31(), float31());
    bmsgen_root(ANY64);
}

int main(void)
{
    prove_fixed();
    prove_float16();
    prove_float31();
    return 0;
}
