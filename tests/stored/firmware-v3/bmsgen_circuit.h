/* bmsgen runtime: a model's constants, and their values at an SOC and a temperature. Yours to use without conditions.
 *
 * The symbols are those of docs/reference/model.md in the manual. An argument named `current` is the clamped current
 * in microamperes times bmsgen_model_t.current_scale, so that it uses all 31 bits. An argument named `periods` is the
 * length of a step in periods, or NULL for exactly one.
 */
#ifndef BMSGEN_CIRCUIT_H
#define BMSGEN_CIRCUIT_H

#include "bmsgen_functions.h"
#include "bmsgen_state.h"
#include "bmsgen_table.h"

#define BMSGEN_MAX_LEVEL_UV INT32_C(0x8000000) /* Of the OCV's shift and of the hysteresis. */

/** A circuit parameter, such as R0. Applied to an input, such as the current, it gives f(SOC) g(temperature) input /
 *  2^shift. */
typedef struct {
    int32_t constant;       /**< f, where it does not depend on SOC. */
    uint8_t by_soc;         /**< 1 + f's column of the circuit table, or 0 for `constant`. */
    uint8_t by_temperature; /**< 1 + g's column of the temperature table, or 0 for none. */
    uint8_t shift;          /**< From 2 to 62. */
} bmsgen_term_t;

/** A first-order lag, x += gain (target - x). Unless tau is a constant, the gain is computed from it. */
typedef struct {
    bmsgen_term_t tau;  /**< In periods. */
    bmsgen_gain_t gain; /**< The ZOH gain of a period, 1 - exp(-1 / tau), times 2^30; or 0. */
    uint8_t frac_bits;  /**< Of x: below a microvolt (at least 1), or for a surface lag below Q29. */
    uint8_t fraction;   /**< Its index in bmsgen_cell_t.fraction, or 0 for a fast pole that needs none. */
    int32_t limit;      /**< Of its target, at most 2^29. */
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
    uint8_t first_input; /**< Its index in the asinh arrays of bmsgen_circuit_t. */
    bmsgen_asinh_input_t input[(BMSGEN_ASINH_INPUTS > 0) ? BMSGEN_ASINH_INPUTS : 1];
} bmsgen_branch_t;

/** The constants of a cell model. "A to B" says what a gain or a term converts. */
typedef struct {
    const bmsgen_table_t *ocv; /**< One rising column of microvolts in Q(ocv_frac_bits), at most 2^29. */
    const bmsgen_table_t *circuit;
    const bmsgen_table_t *temperature; /**< Factors within +-1, Q30, by tenths of a degree times 2^20. */
    uint8_t ocv_frac_bits;
    uint32_t period_us;
    uint32_t capacity_uAh;
    int32_t max_current_uA;
    int32_t current_scale;                /**< The power of two that brings max_current_uA to 31 bits. */
    int32_t max_voltage_uV;               /**< Under 2^29. */
    bmsgen_gain_t discharge;              /**< Current to SOC per period, Q61, at most a quarter. */
    int32_t charge;                       /**< The mantissa of the same, times the coulombic efficiency. */
    bmsgen_term_t ocv_shift;              /**< An input of 1 to microvolts, under 2^27. */
    bmsgen_term_t hysteresis;             /**< M: the state h, Q29, to microvolts, under 2^27. */
    bmsgen_float31_t hysteresis_rate;     /**< Per unit of SOC. */
    bmsgen_float31_t hysteresis_step;     /**< The same per period, for each count of a `current`. */
    bmsgen_term_t r0;                     /**< Current to microvolts. */
    int32_t r0_limit_uV;                  /**< At most 2^28. */
    bmsgen_branch_t branch[BMSGEN_POLES]; /**< The lags come first. */
#if BMSGEN_SERIES_RESISTANCE == 1
    bmsgen_gain_t series_resistance; /**< Current to microvolts, under 2^28. */
#endif
} bmsgen_model_t;

/** The operating point at which parameters are looked up. */
typedef struct {
    bmsgen_lookup_t soc; /**< The surface SOC's position in the circuit table. */
#if BMSGEN_FACTORS > 0
    bmsgen_lookup_t temperature;
#endif
} bmsgen_conditions_t;

/** Any temperature. */
static inline void bmsgen_set_temperature(const bmsgen_model_t *model, int16_t ddegC, bmsgen_conditions_t *conditions)
{
#if BMSGEN_FACTORS > 0
    bmsgen_table_find(model->temperature, bmsgen_clamp32(ddegC, -2000, 2000) * INT32_C(0x100000),
                      &conditions->temperature);
#else
    (void)model;
    (void)ddegC;
    (void)conditions;
#endif
}

/** f(SOC): column `by_soc` - 1 of the circuit table, or `constant` if `by_soc` is 0. */
BMSGEN_NOINLINE int32_t bmsgen_by_soc(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                      uint8_t by_soc, int32_t constant)
{
    int32_t value = constant;
    if (by_soc != 0u) {
        value = (BMSGEN_POINTS16 == 1) ? bmsgen_table_value16(model->circuit, (uint8_t)(by_soc - 1u), &conditions->soc)
                                       : bmsgen_table_value(model->circuit, (uint8_t)(by_soc - 1u), &conditions->soc);
    }
    return value;
}

/** g(temperature), Q30. */
BMSGEN_INLINE int32_t bmsgen_factor(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                    const bmsgen_term_t *term)
{
    int32_t factor = BMSGEN_ONE_Q30;
#if BMSGEN_FACTORS > 0
    if (term->by_temperature != 0u) {
        factor = bmsgen_table_value(model->temperature, (uint8_t)(term->by_temperature - 1u), &conditions->temperature);
    }
#else
    (void)model;
    (void)conditions;
    (void)term;
#endif
    return factor;
}

/** f g, rounded. */
BMSGEN_NOINLINE int32_t bmsgen_term_value(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                          const bmsgen_term_t *term)
{
    const int32_t value = bmsgen_by_soc(model, conditions, term->by_soc, term->constant);
    return (BMSGEN_FACTORS > 0) ? bmsgen_mul_q30(value, bmsgen_factor(model, conditions, term)) : value;
}

/** f g / 2^shift of a positive term, as a float31, which keeps its precision where it is small. */
BMSGEN_NOINLINE bmsgen_float31_t bmsgen_term_float31(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                                     const bmsgen_term_t *term)
{
    const int32_t value = bmsgen_by_soc(model, conditions, term->by_soc, term->constant);
    return bmsgen_float31_from(bmsgen_product(value, bmsgen_factor(model, conditions, term)), 30 + (int)term->shift);
}

static inline int32_t bmsgen_ocv_shift_uV(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions)
{
    const bmsgen_term_t *term = &model->ocv_shift;
    return (BMSGEN_OCV_SHIFT == 1)
               ? bmsgen_mul_clamped(bmsgen_term_value(model, conditions, term), 1, term->shift, BMSGEN_MAX_LEVEL_UV)
               : 0;
}

/** Look up the levels: R_0, the OCV's shift and the hysteresis magnitude. */
BMSGEN_NOINLINE void bmsgen_look_up_levels(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                           bmsgen_circuit_t *circuit)
{
    circuit->r0 = bmsgen_term_value(model, conditions, &model->r0);
#if BMSGEN_OCV_SHIFT == 1
    circuit->ocv_shift_uV = bmsgen_ocv_shift_uV(model, conditions);
#endif
#if BMSGEN_HYSTERESIS == 1
    circuit->hysteresis = bmsgen_term_value(model, conditions, &model->hysteresis);
#endif
}

/** Look up model->branch[k]. Its ZOH gain, 1 - exp(-periods / tau), is a constant for one period and a
 *  constant tau. A surface lag needs only the temperature of `conditions`. */
BMSGEN_NOINLINE void bmsgen_look_up_pole(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions, int k,
                                         const bmsgen_float31_t *periods, bmsgen_circuit_t *circuit)
{
    const bmsgen_branch_t *branch = &model->branch[k];
    bmsgen_gain_t gain = {branch->pole.gain.mantissa, branch->pole.gain.shift};
    if ((branch->pole.gain.mantissa == 0) || (periods != NULL)) {
        const bmsgen_float31_t rate =
            bmsgen_float31_reciprocal(bmsgen_term_float31(model, conditions, &branch->pole.tau));
        gain = (periods == NULL) ? bmsgen_zoh_gain(rate) : bmsgen_zoh_gain(bmsgen_float31_multiply(rate, *periods));
    }
    circuit->gain[k] = gain.mantissa;
    circuit->gain_shift[k] = gain.shift;
    circuit->r[k] = bmsgen_term_value(model, conditions, &branch->r);
#if BMSGEN_ASINH_INPUTS > 0
    for (int n = 0; n < (int)branch->inputs; n++) {
        const int index = (int)branch->first_input + n;
        const bmsgen_float31_t alpha = bmsgen_term_float31(model, conditions, &branch->input[n].alpha);
        circuit->alpha[index] = alpha.mantissa;
        circuit->alpha_exponent[index] = (int8_t)bmsgen_clamp32(alpha.exponent, INT8_MIN, INT8_MAX);
        circuit->asinh_gain[index] = bmsgen_term_value(model, conditions, &branch->input[n].gain);
    }
#endif
}

/** A term's value times its input, within +-limit. */
BMSGEN_INLINE int32_t bmsgen_apply_term(const bmsgen_term_t *term, int32_t value, int32_t input, int32_t limit)
{
    const int32_t result = (BMSGEN_FOR_SPEED == 1) ? bmsgen_mul_saturated(value, input, term->shift)
                                                   : bmsgen_mul_clamped(value, input, term->shift, BMSGEN_ONE_Q30);
    return (limit == BMSGEN_ONE_Q29) ? bmsgen_clamp_bits(result, 29u) : bmsgen_clamp_unlikely(result, -limit, limit);
}

/** R_0 i. */
BMSGEN_INLINE int32_t bmsgen_ohmic_drop_uV(const bmsgen_model_t *model, const bmsgen_circuit_t *circuit,
                                           int32_t current)
{
    return bmsgen_apply_term(&model->r0, circuit->r0, current, model->r0_limit_uV);
}

/** The drop across protection and wiring, which neither age nor follow the cell's temperature; within +-2^28. */
static inline int32_t bmsgen_series_drop_uV(const bmsgen_model_t *model, int32_t current)
{
#if BMSGEN_SERIES_RESISTANCE == 1
    return (int32_t)bmsgen_apply_gain(&model->series_resistance, current);
#else
    (void)model;
    (void)current;
    return 0;
#endif
}

/** M h, for h in Q29; 0 without hysteresis. */
static inline int32_t bmsgen_hysteresis_uV(const bmsgen_model_t *model, const bmsgen_circuit_t *circuit, int32_t h)
{
#if BMSGEN_HYSTERESIS == 1
    return bmsgen_apply_term(&model->hysteresis, circuit->hysteresis, h, BMSGEN_MAX_LEVEL_UV);
#else
    (void)model;
    (void)circuit;
    (void)h;
    return 0;
#endif
}

/** asinh(alpha i) in Q26, for a `current` that is not 0. Any mantissa and exponent of alpha. */
BMSGEN_NOINLINE int32_t bmsgen_asinh_of(int32_t mantissa, int8_t exponent, int32_t current)
{
    const uint32_t normalised = ((uint32_t)mantissa & 0x3fffffffu) | 0x40000000u;
    const bmsgen_float31_t alpha = {(int32_t)normalised, exponent};
    const int32_t magnitude = bmsgen_asinh(bmsgen_float31_times(alpha, bmsgen_abs(current)));
    return (current < 0) ? -magnitude : magnitude;
}

/** u_k = R_k i + sum_n S_kn asinh(alpha_kn i), or a lag's lead_j i / (3600 Q), in the format of the pole's state;
 *  within +-2^29. */
BMSGEN_INLINE int32_t bmsgen_branch_target(const bmsgen_branch_t *branch, const bmsgen_circuit_t *circuit, int k,
                                           int32_t current)
{
    const int32_t limit = branch->pole.limit;
    int32_t target = ((branch->r.constant == 0) && (branch->r.by_soc == 0u))
                         ? 0
                         : bmsgen_apply_term(&branch->r, circuit->r[k], current, limit);
#if BMSGEN_ASINH_INPUTS > 0
    for (int n = 0; (n < (int)branch->inputs) && (current != 0); n++) {
        const int index = (int)branch->first_input + n;
        const int32_t input = bmsgen_asinh_of(circuit->alpha[index], circuit->alpha_exponent[index], current);
        /* Every part has the current's sign, so they may be clamped one by one. */
        const int32_t part = bmsgen_apply_term(&branch->input[n].gain, circuit->asinh_gain[index], input, limit);
        target = (target == 0) ? part : bmsgen_clamp_size(target + part, limit);
    }
#endif
    return target;
}

/** The OCV table alone, in Q(ocv_frac_bits). Any soc (Q30). */
BMSGEN_NOINLINE int32_t bmsgen_ocv_at(const bmsgen_model_t *model, int32_t soc)
{
    return bmsgen_rising_value(model->ocv, soc);
}

/** OCV + shift: midway between the rested voltages after a charge and after a discharge. Any soc (Q30). */
static inline int32_t bmsgen_ocv_uV(const bmsgen_model_t *model, bmsgen_conditions_t *conditions, int32_t soc)
{
    if (BMSGEN_OCV_SHIFT == 1) {
        bmsgen_table_find(model->circuit, soc, &conditions->soc);
    }
    return bmsgen_round32(bmsgen_ocv_at(model, soc), model->ocv_frac_bits) + bmsgen_ocv_shift_uV(model, conditions);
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
