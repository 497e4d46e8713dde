/* bmsgen runtime: a model's constants, and their values at an SOC and a temperature. Yours to use without conditions.
 *
 * The symbols are those of docs/reference/model.md in the manual. An argument named `current` is the clamped current
 * in microamperes times bmsgen_model_t.current_scale, so that it uses all 31 bits. An argument named `periods` is the
 * length of a step in periods, or NULL for exactly one.
 */
#ifndef BMSGEN_CIRCUIT_H
#define BMSGEN_CIRCUIT_H

#include "bmsgen_functions.h"
#include "bmsgen_table.h"

/** A circuit parameter, such as R0. Applied to an input, such as the current, it gives f(SOC) g(temperature) input /
 *  2^shift. */
typedef struct {
    int32_t constant;       /**< f, where it does not depend on SOC. */
    uint8_t by_soc;         /**< f's column of the circuit table, or 0 for `constant`. */
    uint8_t by_temperature; /**< 1 + g's column of the temperature table, or 0 for none. */
    uint8_t shift;
} bmsgen_term_t;

/** A first-order lag, x += gain (target - x). If tau depends on temperature, the gain is computed at each step. */
typedef struct {
    bmsgen_term_t tau;   /**< In periods. */
    bmsgen_gain_t gain;  /**< The ZOH gain of a period, 1 - exp(-1 / tau), times 2^30. */
    uint8_t gain_column; /**< The column that replaces gain.mantissa if tau depends on SOC, or 0. */
    uint8_t frac_bits;   /**< Of x: below a microvolt (at least 1), or for a surface lag below Q29. */
    uint8_t fraction;    /**< Its index in bmsgen_cell_t.fraction, or 0 for a fast pole that needs none. */
    int32_t limit;       /**< Of its target, at most 2^29; 0 if no current can take the target past that. */
} bmsgen_pole_t;

typedef struct {
    bmsgen_term_t alpha; /**< alpha: takes the current to the argument of asinh. */
    bmsgen_term_t gain;  /**< S: takes asinh's result, Q26, to the format of the pole's state. */
} bmsgen_asinh_input_t;

/** An RC branch or a surface lag. */
typedef struct {
    bmsgen_term_t r; /**< R_k, or a lag's lead: takes the current to the pole's target. */
    bmsgen_pole_t pole;
    uint8_t inputs;
    bmsgen_asinh_input_t input[(BMSGEN_ASINH_INPUTS > 0) ? BMSGEN_ASINH_INPUTS : 1];
} bmsgen_branch_t;

/** The constants of a cell model. "A to B" says what a gain or a term converts. */
typedef struct {
    const bmsgen_table_t *ocv; /**< One rising column of microvolts in Q(ocv_frac_bits), at most 2^29. */
    const bmsgen_table_t *circuit;
    const bmsgen_table_t *temperature; /**< Factors within +-1, Q30, by tenths of a degree times 2^20. */
    uint8_t ocv_frac_bits;
    uint8_t error_frac_bits; /**< Of the expected error's column, with BMSGEN_POINTS16. */
    uint32_t period_us;
    uint32_t capacity_uAh;
    int32_t max_current_uA;
    int32_t current_scale;            /**< The power of two that brings max_current_uA to 31 bits. */
    int32_t max_voltage_uV;           /**< Under 2^29. */
    bmsgen_gain_t discharge;          /**< Current to SOC per period, Q61, at most a quarter. */
    int32_t charge;                   /**< The mantissa of the same, times the coulombic efficiency. */
    bmsgen_term_t ocv_shift;          /**< An input of 1 to microvolts, under 2^27. */
    bmsgen_term_t hysteresis;         /**< M: the state h, Q29, to microvolts, under 2^27. */
    bmsgen_float31_t hysteresis_rate; /**< Per unit of SOC. */
    bmsgen_term_t r0;                 /**< Current to microvolts. */
    int32_t r0_limit_uV;              /**< At most 2^28; 0 if no current can take the drop past that. */
    bmsgen_branch_t branch[BMSGEN_LAGS + BMSGEN_BRANCHES]; /**< The lags come first. */
} bmsgen_model_t;

/** The operating point at which parameters are read. The temperature is set once in a call, and the SOC at each
 *  step. */
typedef struct {
    bmsgen_lookup_t at;                 /**< The surface SOC's position in the circuit table. */
    int32_t factor[1 + BMSGEN_FACTORS]; /**< Each g(temperature), Q30, by bmsgen_term_t.by_temperature. */
} bmsgen_conditions_t;

/** Look up every temperature factor. Any temperature. It overwrites `conditions->at`. */
BMSGEN_STEP_INLINE void bmsgen_set_temperature(const bmsgen_model_t *model, int16_t ddegC,
                                               bmsgen_conditions_t *conditions)
{
#if BMSGEN_FACTORS > 0
    bmsgen_table_find(model->temperature, bmsgen_clamp32(ddegC, -2000, 2000) * INT32_C(0x100000), &conditions->at);
    conditions->factor[0] = BMSGEN_ONE_Q30;
    for (int k = 0; k < BMSGEN_FACTORS; k++) {
        conditions->factor[1 + k] = bmsgen_table_value(model->temperature, (uint8_t)k, &conditions->at);
    }
#else
    (void)model;
    (void)ddegC;
    (void)conditions;
#endif
}

BMSGEN_INLINE int32_t bmsgen_circuit_value(const bmsgen_model_t *model, uint8_t column, const bmsgen_lookup_t *at)
{
    return (BMSGEN_POINTS16 == 1) ? bmsgen_table_value16(model->circuit, column, at)
                                  : bmsgen_table_value(model->circuit, column, at);
}

/** The expected error of the model's voltage in microvolts, under 2^27: the circuit table's first column. */
BMSGEN_INLINE int32_t bmsgen_error_uV(const bmsgen_model_t *model, const bmsgen_lookup_t *at)
{
    return bmsgen_floor32(bmsgen_circuit_value(model, 0u, at), (BMSGEN_POINTS16 == 1) ? model->error_frac_bits : 0u);
}

BMSGEN_STEP_INLINE int32_t bmsgen_term_by_soc(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                              const bmsgen_term_t *term)
{
    return (term->by_soc != 0u) ? bmsgen_circuit_value(model, term->by_soc, &conditions->at) : term->constant;
}

/** f g input / 2^shift, rounded. Any input; the result is under 2^62. */
BMSGEN_STEP_INLINE int64_t bmsgen_term_apply(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                             const bmsgen_term_t *term, int32_t input)
{
    int32_t value = bmsgen_term_by_soc(model, conditions, term);
#if BMSGEN_FACTORS > 0
    value = (int32_t)bmsgen_multiply_inline(value, conditions->factor[term->by_temperature], 30u);
#endif
    return bmsgen_multiply_inline(value, input, term->shift);
}

/** bmsgen_term_apply for a current. With 16-bit weights the product's low word is below the table's own error, so it
 *  is not computed; the error bound counts that. */
BMSGEN_INLINE int64_t bmsgen_term_by_current(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                             const bmsgen_term_t *term, int32_t current)
{
    int64_t result = 0;
    if ((BMSGEN_WEIGHTS16 == 1) && (term->shift <= 32u)) {
        const uint64_t unit = UINT64_C(1) << (32u - term->shift);
        result = bmsgen_mul_high(bmsgen_term_by_soc(model, conditions, term), current) * (int64_t)unit;
    } else {
        result = bmsgen_term_apply(model, conditions, term, current);
    }
    return result;
}

/** f g / 2^shift of a positive term, as a float31, which keeps its precision where it is small. */
BMSGEN_STEP_INLINE bmsgen_float31_t bmsgen_term_float31(const bmsgen_model_t *model,
                                                        const bmsgen_conditions_t *conditions,
                                                        const bmsgen_term_t *term)
{
    const int32_t factor = (BMSGEN_FACTORS > 0) ? conditions->factor[term->by_temperature] : BMSGEN_ONE_Q30;
    return bmsgen_float31_from(bmsgen_product(bmsgen_term_by_soc(model, conditions, term), factor),
                               30 + (int)term->shift);
}

/** The ZOH gain 1 - exp(-periods / tau), computed from tau. */
BMSGEN_NOINLINE bmsgen_gain_t bmsgen_gain_from_tau(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                                   const bmsgen_term_t *tau, const bmsgen_float31_t *periods)
{
    const bmsgen_float31_t rate = bmsgen_float31_reciprocal(bmsgen_term_float31(model, conditions, tau));
    return (periods == NULL) ? bmsgen_zoh_gain(rate) : bmsgen_zoh_gain(bmsgen_float31_multiply(rate, *periods));
}

/** A pole's ZOH gain: from a constant or a table for one period, and otherwise from tau. */
BMSGEN_INLINE bmsgen_gain_t bmsgen_pole_gain(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                             const bmsgen_pole_t *pole, const bmsgen_float31_t *periods)
{
    bmsgen_gain_t gain = {pole->gain.mantissa, pole->gain.shift};
    if (((BMSGEN_FACTORS > 0) && (pole->tau.by_temperature != 0u)) || (periods != NULL)) {
        gain = bmsgen_gain_from_tau(model, conditions, &pole->tau, periods);
    } else if (pole->gain_column != 0u) {
        gain.mantissa = bmsgen_circuit_value(model, pole->gain_column, &conditions->at);
    } else {
        /* A constant. */
    }
    return gain;
}

/** x, clamped to +-limit. The generator gives a limit of 0 where it has shown that x always fits. */
BMSGEN_STEP_INLINE int32_t bmsgen_clamp_if_needed(int64_t x, int32_t limit)
{
    return (limit == 0) ? (int32_t)x : (int32_t)bmsgen_clamp64(x, -(int64_t)limit, limit);
}

/** R_0 i. */
BMSGEN_STEP_INLINE int32_t bmsgen_ohmic_drop_uV(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                                int32_t current)
{
    return bmsgen_clamp_if_needed(bmsgen_term_by_current(model, conditions, &model->r0, current), model->r0_limit_uV);
}

/** u_k = R_k i + sum_n S_kn asinh(alpha_kn i), or a lag's lead_j i / (3600 Q), in the format of the pole's state;
 *  within +-2^29. */
BMSGEN_INLINE int32_t bmsgen_branch_target(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                           const bmsgen_branch_t *branch, int32_t current)
{
    int64_t target = bmsgen_term_by_current(model, conditions, &branch->r, current);
    for (int k = 0; (k < BMSGEN_ASINH_INPUTS) && (k < (int)branch->inputs) && (current != 0); k++) {
        const bmsgen_float31_t alpha = bmsgen_term_float31(model, conditions, &branch->input[k].alpha);
        const int32_t magnitude =
            bmsgen_asinh(bmsgen_float31_multiply(alpha, bmsgen_float31_from(bmsgen_abs(current), 0)));
        target += bmsgen_term_apply(model, conditions, &branch->input[k].gain, (current < 0) ? -magnitude : magnitude);
    }
    return bmsgen_clamp_if_needed(target, branch->pole.limit);
}

BMSGEN_INLINE int32_t bmsgen_ocv_shift_uV(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions)
{
    return (BMSGEN_OCV_SHIFT == 1) ? (int32_t)bmsgen_term_apply(model, conditions, &model->ocv_shift, 1) : 0;
}

/** The OCV table alone, in Q(ocv_frac_bits). Any soc (Q30). It overwrites `at`. */
BMSGEN_NOINLINE int32_t bmsgen_ocv_at(const bmsgen_model_t *model, int32_t soc, bmsgen_lookup_t *at)
{
    bmsgen_table_find(model->ocv, soc, at);
    return bmsgen_table_value(model->ocv, 0u, at);
}

/** OCV + shift: midway between the rested voltages after a charge and after a discharge. Any soc (Q30). */
static inline int32_t bmsgen_ocv_uV(const bmsgen_model_t *model, bmsgen_conditions_t *conditions, int32_t soc)
{
    const int32_t ocv_uV = bmsgen_round32(bmsgen_ocv_at(model, soc, &conditions->at), model->ocv_frac_bits);
    if (BMSGEN_OCV_SHIFT == 1) {
        bmsgen_table_find(model->circuit, soc, &conditions->at);
    }
    return ocv_uV + bmsgen_ocv_shift_uV(model, conditions);
}

/** The SOC from 0 to 1 (Q30) at which the OCV reaches a voltage, by 30 bisections. */
BMSGEN_COLD int32_t bmsgen_soc_at_ocv(const bmsgen_model_t *model, bmsgen_conditions_t *conditions, int32_t ocv_uV)
{
    int32_t soc = 0;
    for (int32_t bit = BMSGEN_ONE_Q29; bit > 0; bit = bmsgen_floor32(bit, 1u)) {
        if (bmsgen_ocv_uV(model, conditions, soc + bit) <= ocv_uV) {
            soc += bit;
        }
    }
    return soc;
}

#endif
