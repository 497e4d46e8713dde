/* Each primitive on every argument within its stated range, for Frama-C's value analysis. */
#include "bmsgen_scaled.h"

#include "__fc_builtin.h"

#define ANY32 Frama_C_int_interval(INT32_MIN, INT32_MAX)
#define ANY64 Frama_C_long_long_interval(INT64_MIN, INT64_MAX)
#define UNSIGNED32 Frama_C_unsigned_int_interval(0u, UINT32_MAX)
#define UP_TO(most) Frama_C_int_interval(0, most)
#define WITHIN32(most) Frama_C_int_interval(-(most), most)
#define WITHIN64(most) Frama_C_long_long_interval(-(most), most)
#define EXPONENT WITHIN32(500)

static bmsgen_rough_t factor(void)
{
    const bmsgen_rough_t x = {Frama_C_unsigned_int_interval(0x8000u, 0xffffu), EXPONENT};
    return x;
}

static bmsgen_rough_t product(void)
{
    const bmsgen_rough_t x = {UNSIGNED32, EXPONENT};
    return x;
}

static bmsgen_scaled_t scaled(void)
{
    const bmsgen_scaled_t x = {Frama_C_int_interval(BMSGEN_ONE_Q30, INT32_MAX), EXPONENT};
    return x;
}

static void prove_fixed(void)
{
    uint32_t rest = UNSIGNED32;
    bmsgen_is_within(ANY32, ANY32, ANY32);
    bmsgen_saturate(ANY64);
    bmsgen_distance(ANY32, ANY32);
    bmsgen_size(WITHIN32(INT32_MAX));
    bmsgen_floor32(ANY32, UP_TO(31));
    bmsgen_floor64(ANY64, UP_TO(63));
    bmsgen_round32(WITHIN32(BMSGEN_ONE_Q30), UP_TO(30));
    bmsgen_round64(WITHIN64(4 * BMSGEN_ONE_Q60), UP_TO(62));
    bmsgen_high_word(ANY32, ANY32);
    bmsgen_multiply(ANY32, ANY32, UP_TO(62));
    bmsgen_part(UNSIGNED32, UP_TO(0xffff));
    bmsgen_share_of(ANY32, UP_TO(0xffff));
    bmsgen_signed_part(WITHIN32(BMSGEN_ONE_Q30 - 1), UP_TO(0xffff));
    bmsgen_headroom(UNSIGNED32);
    bmsgen_carry(&rest, WITHIN64(6 * BMSGEN_ONE_Q60));
    bmsgen_add_within(ANY32, ANY32, -BMSGEN_ONE_Q28, BMSGEN_ONE_Q30 + BMSGEN_ONE_Q28);
    bmsgen_from_ppm(ANY32);
    bmsgen_to_ppm(ANY32);
    bmsgen_divide(WITHIN64(4 * BMSGEN_ONE_Q60), Frama_C_long_long_interval(1, 4 * BMSGEN_ONE_Q60));
}

static void prove_rough(void)
{
    bmsgen_rough(UNSIGNED32, EXPONENT);
    bmsgen_rough_product(factor(), factor());
    bmsgen_rough_times(product(), factor());
    bmsgen_rough_sum(product(), product());
    bmsgen_rough_reciprocal(factor());
    bmsgen_rough_sqrt(factor());
    bmsgen_rough_to(product(), EXPONENT);
}

static void prove_scaled(void)
{
    bmsgen_scaled_from(ANY64, EXPONENT);
    bmsgen_scaled_to(scaled(), EXPONENT);
    bmsgen_scaled_multiply(scaled(), scaled());
    bmsgen_scaled_add(scaled(), scaled());
}

int main(void)
{
    prove_fixed();
    prove_rough();
    prove_scaled();
    return 0;
}
