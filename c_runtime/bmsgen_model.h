/* bmsgen runtime: the equivalent-circuit model, open loop. Yours to use without conditions.
 *
 * The equations of docs/reference/model.md in the manual. Positive current i charges the cell.
 *
 *     dz/dt   = eta i / (3600 Q)                      SOC
 *     dw_j/dt = (lead_j i / (3600 Q) - w_j) / tau_j   surface lags; parameters are read at s = z + sum_j w_j
 *     dv_k/dt = (u_k - v_k) / tau_k                   RC branches
 *     dh/dt   = rate (i - |i| h) / (3600 Q)           hysteresis
 *     v       = OCV + shift + M h + R_0 i + sum_k v_k
 *
 * Each step holds the current (zero-order hold, ZOH), and is exact for any length. The SOC and each slow pole are
 * 64-bit accumulators, so that the smallest current still counts and the slowest pole still settles.
 * bmsgen_circuit.h defines the arguments `current` and `periods`.
 */
#ifndef BMSGEN_MODEL_H
#define BMSGEN_MODEL_H

#include "bmsgen_circuit.h"

/* The count goes on past empty and full, so that an overshoot is not lost on the way back. */
#define BMSGEN_SOC_MIN (-BMSGEN_ONE_Q28)
#define BMSGEN_SOC_MAX (BMSGEN_ONE_Q30 + BMSGEN_ONE_Q28)
#define BMSGEN_MAX_DROPS_UV BMSGEN_ONE_Q28

/** What one step predicts. */
typedef struct {
    int32_t soc_change; /**< The charge counted, as SOC, Q30, within +-1.5. */
    int32_t voltage_uV;
    int32_t drop_uV;         /**< R_0 i + sum_k v_k, for a new cell; within +-2^28. */
    int32_t polarisation_uV; /**< |R_0 i| + sum_k |v_k|, for the aged cell; under 2^30. */
} bmsgen_prediction_t;

/** Any microamperes to a `current`. */
BMSGEN_STEP_INLINE int32_t bmsgen_scale_current(const bmsgen_model_t *model, int32_t current_uA)
{
    return bmsgen_clamp32(current_uA, -model->max_current_uA, model->max_current_uA) * model->current_scale;
}

/** A resistance ratio, Q28, within a factor of 4 of 1. Any value. */
static inline int32_t bmsgen_clamp_resistance(int64_t resistance)
{
    return bmsgen_clamp_to32(resistance, BMSGEN_MIN_RESISTANCE, BMSGEN_MAX_RATIO);
}

/** An inverse capacity, Q29, within a factor of 2 of 1. Any value. */
static inline int32_t bmsgen_clamp_inverse_capacity(int64_t inverse)
{
    return bmsgen_clamp_to32(inverse, BMSGEN_MIN_INVERSE_CAPACITY, BMSGEN_MAX_RATIO);
}

/** Either ratio rounded to 16 bits, so Q14 or Q15, which a small processor multiplies by far faster. */
BMSGEN_INLINE uint32_t bmsgen_ratio16(int32_t ratio)
{
    return (((uint32_t)ratio + 0x2000u) >> 14) & 0xffffu;
}

BMSGEN_COLD int32_t bmsgen_resistance_from_ppm(int32_t ppm)
{
    return bmsgen_clamp_resistance(bmsgen_divide(bmsgen_product(ppm, BMSGEN_NEW_RESISTANCE), BMSGEN_MILLION));
}

static inline int32_t bmsgen_resistance_to_ppm(int32_t resistance)
{
    return (int32_t)bmsgen_multiply(bmsgen_clamp_resistance(resistance), BMSGEN_MILLION, 28u);
}

/** Any values. */
BMSGEN_COLD void bmsgen_set_health(const bmsgen_model_t *model, bmsgen_cell_t *cell, uint32_t capacity_uAh,
                                   int32_t resistance_ppm)
{
    cell->inverse_capacity = bmsgen_clamp_inverse_capacity(bmsgen_divide(
        (int64_t)model->capacity_uAh * BMSGEN_NEW_CAPACITY, (capacity_uAh == 0u) ? 1 : (int64_t)capacity_uAh));
    cell->resistance = bmsgen_resistance_from_ppm(resistance_ppm);
}

/** The aged cell's capacity. It saturates at 4,294 Ah. */
BMSGEN_COLD uint32_t bmsgen_capacity_uAh(const bmsgen_model_t *model, const bmsgen_cell_t *cell)
{
    const int32_t inverse = bmsgen_clamp_inverse_capacity(cell->inverse_capacity);
    return (uint32_t)bmsgen_clamp64(bmsgen_divide((int64_t)model->capacity_uAh * BMSGEN_NEW_CAPACITY, inverse), 0,
                                    (int64_t)UINT32_MAX);
}

/** x += gain (target - x), with x and the target within +-2^29, and a mantissa from 0 to 2^30. `fraction` is the low
 *  word of x, or NULL if it has none. Any shift. Returns the new x. */
BMSGEN_STEP_INLINE int32_t bmsgen_step_pole(int32_t *state, uint32_t *fraction, int32_t target, bmsgen_gain_t gain)
{
    const int32_t before = bmsgen_clamp_bits(*state, 29u);
    const int32_t move = bmsgen_mul_q30(target - before, gain.mantissa);
    if (fraction == NULL) {
        *state = before + (BMSGEN_UNLIKELY(gain.shift > 30u) ? 0 : bmsgen_round32(move, gain.shift));
    } else {
        *state = before + bmsgen_accumulate_shifted(fraction, move, gain.shift);
    }
    return *state;
}

/** A new cell, at rest at `soc` (Q30), midway through its hysteresis. */
static inline void bmsgen_model_reset(bmsgen_cell_t *cell, int32_t soc)
{
    cell->inverse_capacity = BMSGEN_NEW_CAPACITY;
    cell->resistance = BMSGEN_NEW_RESISTANCE;
    for (int k = 0; k < BMSGEN_STATES; k++) {
        cell->state[k] = (k == 0) ? soc : 0;
    }
    for (int k = 0; k < BMSGEN_FRACTIONS; k++) {
        cell->fraction[k] = BMSGEN_HALF_FRACTION;
    }
}

/** Field by field, as assigning the struct would call memcpy. */
BMSGEN_COLD void bmsgen_copy_cell(bmsgen_cell_t *to, const bmsgen_cell_t *from)
{
    for (int k = 0; k < BMSGEN_STATES; k++) {
        to->state[k] = from->state[k];
    }
    for (int k = 0; k < BMSGEN_FRACTIONS; k++) {
        to->fraction[k] = from->fraction[k];
    }
    to->inverse_capacity = from->inverse_capacity;
    to->resistance = from->resistance;
}

/** h += (1 - exp(-x)) (side - h), where x is the rate times the SOC moved, and `side` is +-1 in Q29. */
BMSGEN_NOINLINE void bmsgen_step_hysteresis(bmsgen_cell_t *cell, bmsgen_float31_t x, int32_t side)
{
    (void)bmsgen_step_pole(&cell->state[BMSGEN_STATES - 1], &cell->fraction[BMSGEN_FRACTIONS - 1], side,
                           bmsgen_zoh_gain(x));
}

/** A new cell, at rest after a full charge and a discharge to `soc` (Q30, 0 to 1). */
static inline void bmsgen_model_init(const bmsgen_model_t *model, bmsgen_cell_t *cell, int32_t soc)
{
    bmsgen_model_reset(cell, soc);
    if (BMSGEN_HYSTERESIS == 1) {
        const bmsgen_float31_t soc_change = bmsgen_float31_from((int64_t)(BMSGEN_ONE_Q30 - soc) * BMSGEN_ONE_Q30, 60);
        cell->state[BMSGEN_STATES - 1] = BMSGEN_ONE_Q29;
        bmsgen_step_hysteresis(cell, bmsgen_float31_multiply(model->hysteresis_rate, soc_change), -BMSGEN_ONE_Q29);
    }
}

/** |current| gain periods: the magnitude of a change of SOC, for a gain in Q(frac_bits). */
BMSGEN_NOINLINE bmsgen_float31_t bmsgen_soc_change(int32_t gain, int frac_bits, int32_t current,
                                                   const bmsgen_float31_t *periods)
{
    const bmsgen_float31_t each = bmsgen_float31_from(bmsgen_product(bmsgen_abs(current), gain), frac_bits);
    return ((periods == NULL) || (current == 0)) ? each : bmsgen_float31_multiply(each, *periods);
}

/** eta T / (3600 Q) for the aged cell and a current of this sign, in Q(60 + discharge.shift). The model's Q61 loses
 *  a bit to the inverse capacity, which is Q15. */
BMSGEN_INLINE int32_t bmsgen_count_gain(const bmsgen_model_t *model, const bmsgen_cell_t *cell, int32_t current)
{
    const int32_t mantissa = (current > 0) ? model->charge : model->discharge.mantissa;
    int32_t gain = (int32_t)bmsgen_mul_q16_u32((uint32_t)mantissa, bmsgen_ratio16(cell->inverse_capacity));
    BMSGEN_VALUE_BARRIER(gain); /* Or GCC multiplies it as unsigned, and mends the sign afterwards. */
    return gain;
}

/** Coulomb counting: z += eta i T periods / (3600 Q). Returns that change, Q30, before z is clamped. */
BMSGEN_INLINE int32_t bmsgen_count_charge(const bmsgen_model_t *model, bmsgen_cell_t *cell, int32_t current,
                                          const bmsgen_float31_t *periods)
{
    const uint8_t shift = model->discharge.shift;
    const int32_t gain = bmsgen_count_gain(model, cell, current);
    int64_t change = 0; /* Q62 */
    if (periods == NULL) {
        change = (shift < 2u) ? (4 * bmsgen_multiply_inline(current, gain, shift))
                              : bmsgen_multiply_inline(current, gain, (uint8_t)(shift - 2u));
    } else {
        const int64_t magnitude = bmsgen_float31_to(bmsgen_soc_change(gain, 60 + (int)shift, current, periods), 59);
        change = bmsgen_clamp64((current < 0) ? -magnitude : magnitude, -3 * (BMSGEN_ONE_Q60 / 4),
                                3 * (BMSGEN_ONE_Q60 / 4)) *
                 8;
    }
    const int32_t soc_change = bmsgen_accumulate(&cell->fraction[0], change);
    cell->state[0] = bmsgen_add_clamped(cell->state[0], soc_change, BMSGEN_SOC_MIN, BMSGEN_SOC_MAX);
    return soc_change;
}

/** w_j in Q29 for a surface lag, or v_k in microvolts for an RC branch: the state of model->branch[k]. */
BMSGEN_INLINE int32_t bmsgen_pole_value(const bmsgen_model_t *model, const bmsgen_cell_t *cell, int k)
{
    return bmsgen_round32(bmsgen_clamp_bits(cell->state[BMSGEN_FIRST_LAG + k], 29u), model->branch[k].pole.frac_bits);
}

/** s, Q30, from -0.5 to 1.5. */
BMSGEN_STEP_INLINE int32_t bmsgen_surface_soc(const bmsgen_model_t *model, const bmsgen_cell_t *cell)
{
    int32_t surface = bmsgen_clamp_unlikely(cell->state[0], BMSGEN_SOC_MIN, BMSGEN_SOC_MAX);
    if (BMSGEN_LAGS > 0) {
        int32_t half = bmsgen_floor32(surface, 1u);
        for (int k = 0; k < BMSGEN_LAGS; k++) {
            half += bmsgen_pole_value(model, cell, k);
        }
        surface = 2 * bmsgen_clamp_unlikely(half, -BMSGEN_ONE_Q28, BMSGEN_ONE_Q29 + BMSGEN_ONE_Q28);
    }
    return surface;
}

/** Step model->branch[k]. Returns its new bmsgen_pole_value. */
BMSGEN_STEP_INLINE int32_t bmsgen_step_branch(const bmsgen_model_t *model, const bmsgen_circuit_t *circuit,
                                              bmsgen_cell_t *cell, int k, int32_t current)
{
    const bmsgen_branch_t *branch = &model->branch[k];
    const int32_t target = bmsgen_branch_target(branch, circuit, k, current);
    uint32_t *fraction = (branch->pole.fraction != 0u) ? &cell->fraction[branch->pole.fraction] : NULL;
    const bmsgen_gain_t gain = {(int32_t)bmsgen_min_u32((uint32_t)circuit->gain[k], (uint32_t)BMSGEN_ONE_Q30),
                                circuit->gain_shift[k]};
    return bmsgen_round32(bmsgen_step_pole(&cell->state[BMSGEN_FIRST_LAG + k], fraction, target, gain),
                          branch->pole.frac_bits);
}

/** Step the k-th RC branch and add it to the drops, if the model has so many. */
BMSGEN_INLINE void bmsgen_add_branch(const bmsgen_model_t *model, const bmsgen_circuit_t *circuit, bmsgen_cell_t *cell,
                                     int k, int32_t current, bmsgen_prediction_t *predicted)
{
    if (k < BMSGEN_BRANCHES) {
        const int32_t drop_uV = bmsgen_step_branch(model, circuit, cell, BMSGEN_LAGS + k, current);
        predicted->drop_uV += drop_uV;
        predicted->polarisation_uV += bmsgen_abs(drop_uV);
    }
}

/** The first half of a step: z, w and h. `circuit` holds the lags. Returns the change of z. */
BMSGEN_STEP_INLINE int32_t bmsgen_step_charge(const bmsgen_model_t *model, const bmsgen_circuit_t *circuit,
                                              bmsgen_cell_t *cell, int32_t current, const bmsgen_float31_t *periods)
{
    for (int k = 0; k < BMSGEN_LAGS; k++) {
        (void)bmsgen_step_branch(model, circuit, cell, k, current);
    }
    if ((BMSGEN_HYSTERESIS == 1) && (current != 0)) {
        const bmsgen_float31_t each = bmsgen_float31_times(model->hysteresis_step, bmsgen_abs(current));
        bmsgen_step_hysteresis(cell, (periods == NULL) ? each : bmsgen_float31_multiply(each, *periods),
                               (current < 0) ? -BMSGEN_ONE_Q29 : BMSGEN_ONE_Q29);
    }
    return bmsgen_count_charge(model, cell, current, periods);
}

/** The second half: each v_k, and the voltage. `circuit` holds the levels and the RC branches. */
BMSGEN_STEP_NOINLINE void bmsgen_step_voltage(const bmsgen_model_t *model, const bmsgen_circuit_t *circuit,
                                              bmsgen_cell_t *cell, int32_t current, bmsgen_prediction_t *predicted)
{
    int32_t rested_uV = bmsgen_round32(bmsgen_ocv_at(model, bmsgen_surface_soc(model, cell)), model->ocv_frac_bits) +
                        bmsgen_hysteresis_uV(model, circuit, cell->state[BMSGEN_STATES - 1]);
#if BMSGEN_OCV_SHIFT == 1
    rested_uV += bmsgen_clamp_unlikely(circuit->ocv_shift_uV, -BMSGEN_MAX_LEVEL_UV, BMSGEN_MAX_LEVEL_UV);
#endif

    /* Five drops of about 2^28 at most cannot overflow. The calls are written out, so that each folds its constants. */
    predicted->drop_uV = bmsgen_ohmic_drop_uV(model, circuit, current);
    predicted->polarisation_uV = bmsgen_abs(predicted->drop_uV);
    bmsgen_add_branch(model, circuit, cell, 0, current, predicted);
    bmsgen_add_branch(model, circuit, cell, 1, current, predicted);
    bmsgen_add_branch(model, circuit, cell, 2, current, predicted);
    bmsgen_add_branch(model, circuit, cell, 3, current, predicted);
    if (BMSGEN_UNLIKELY(predicted->polarisation_uV > BMSGEN_MAX_DROPS_UV)) {
        predicted->polarisation_uV = BMSGEN_MAX_DROPS_UV;
        predicted->drop_uV = bmsgen_clamp32(predicted->drop_uV, -BMSGEN_MAX_DROPS_UV, BMSGEN_MAX_DROPS_UV);
    }
    /* Scale for age. The factor of 4 makes the Q14 resistance a Q16 one. */
    const uint32_t resistance = bmsgen_ratio16(cell->resistance);
    predicted->polarisation_uV = (int32_t)bmsgen_mul_q16_u32(4u * (uint32_t)predicted->polarisation_uV, resistance);
    predicted->voltage_uV = bmsgen_add_clamped(
        rested_uV, bmsgen_mul_q16_round(4 * predicted->drop_uV, (int32_t)resistance), 0, model->max_voltage_uV);
    if (BMSGEN_SERIES_RESISTANCE == 1) {
        predicted->voltage_uV =
            bmsgen_clamp32(predicted->voltage_uV + bmsgen_series_drop_uV(model, current), 0, model->max_voltage_uV);
    }
}

/** One step with every parameter looked up for it, after bmsgen_set_temperature. */
BMSGEN_COLD void bmsgen_model_hold(const bmsgen_model_t *model, bmsgen_conditions_t *conditions, bmsgen_cell_t *cell,
                                   int32_t current, const bmsgen_float31_t *periods, bmsgen_prediction_t *predicted)
{
    bmsgen_circuit_t circuit;
    for (int k = 0; k < BMSGEN_LAGS; k++) {
        bmsgen_look_up_pole(model, conditions, k, periods, &circuit);
    }
    predicted->soc_change = bmsgen_step_charge(model, &circuit, cell, current, periods);
    bmsgen_table_find(model->circuit, bmsgen_surface_soc(model, cell), &conditions->soc);
    bmsgen_look_up_levels(model, conditions, &circuit);
    for (int k = BMSGEN_LAGS; k < BMSGEN_POLES; k++) {
        bmsgen_look_up_pole(model, conditions, k, periods, &circuit);
    }
    bmsgen_step_voltage(model, &circuit, cell, current, predicted);
}

/** bmsgen_model_hold for a time in microseconds. */
BMSGEN_COLD void bmsgen_model_hold_for(const bmsgen_model_t *model, bmsgen_conditions_t *conditions,
                                       bmsgen_cell_t *cell, int32_t current, int64_t span_us,
                                       bmsgen_prediction_t *predicted)
{
    if (span_us == (int64_t)model->period_us) {
        bmsgen_model_hold(model, conditions, cell, current, NULL, predicted);
    } else {
        const bmsgen_float31_t periods = bmsgen_float31_ratio(span_us, (int64_t)model->period_us);
        bmsgen_model_hold(model, conditions, cell, current, &periods, predicted);
    }
}

/** One period. Any arguments; returns the voltage at its end. */
static inline int32_t bmsgen_model_step(const bmsgen_model_t *model, bmsgen_cell_t *cell, int32_t current_uA,
                                        int16_t temperature_ddegC)
{
    bmsgen_conditions_t conditions;
    bmsgen_prediction_t predicted;
    bmsgen_set_temperature(model, temperature_ddegC, &conditions);
    bmsgen_model_hold(model, &conditions, cell, bmsgen_scale_current(model, current_uA), NULL, &predicted);
    return predicted.voltage_uV;
}

static inline int32_t bmsgen_model_soc_ppm(const bmsgen_cell_t *cell)
{
    return bmsgen_to_ppm(cell->state[0]);
}

#endif
