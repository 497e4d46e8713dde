/* bmsgen runtime: a model's constants, and their values at an SOC and a temperature. Yours to use without conditions.
 *
 * "Current" is the clamped current in microamperes, times bmsgen_model_t.current_scale.
 */
#ifndef BMSGEN_CIRCUIT_H
#define BMSGEN_CIRCUIT_H

#include "bmsgen_functions.h"
#include "bmsgen_table.h"

/* The generated source says what its model has, so that the compiler drops the code for the rest. */
#ifndef BMSGEN_FACTORS
#define BMSGEN_FACTORS 31     /* Columns in the temperature table. */
#define BMSGEN_LAGS 2
#define BMSGEN_BRANCHES 4
#define BMSGEN_ASINH_INPUTS 2 /* The most in one branch. */
#define BMSGEN_HYSTERESIS 1
#define BMSGEN_OCV_SHIFT 1
#endif

/* The two words of health, which scale the model for an aged cell. They are clamped as they are read. */
#define BMSGEN_INVERSE_CAPACITY 0 /* The model's capacity over the cell's, Q30, from a half to 2. */
#define BMSGEN_RESISTANCE 1       /* The cell's resistances over the model's, Q28, from a quarter to 4. */
#define BMSGEN_ONE_Q28 (INT32_C(1) << 28)

/* The circuit table's first column: the expected error of a voltage. */
#define BMSGEN_COLUMN_ERROR 0u

/** A function of SOC times one of temperature. Its value times its input, over 2^shift, is its result. */
typedef struct {
    int32_t level;          /**< Stands in for the column of a term that does not depend on SOC. */
    uint8_t by_soc;         /**< A column of the circuit table, or 0 for none. */
    uint8_t by_temperature; /**< 1 + a column of the temperature table, or 0 for none. */
    uint8_t shift;
} bmsgen_term_t;

/** A first-order lag. If tau depends on temperature, its share is worked out as it is needed. */
typedef struct {
    bmsgen_term_t tau;    /**< In periods. */
    bmsgen_gain_t share;  /**< 1 - exp(-1 / tau), times 2^30. */
    uint8_t share_column; /**< Replaces share.mantissa where tau depends on SOC; 0 where it does not. */
} bmsgen_pole_t;

typedef struct {
    bmsgen_term_t lead; /**< Current to the settled lead in SOC, Q29. */
    bmsgen_pole_t pole;
} bmsgen_lag_t;

typedef struct {
    bmsgen_term_t alpha; /**< Current to the argument of asinh. */
    bmsgen_term_t gain;  /**< Its result, Q26, to microvolts. */
} bmsgen_asinh_input_t;

typedef struct {
    bmsgen_term_t r; /**< Current to microvolts. */
    bmsgen_pole_t pole;
    uint8_t inputs;
    bmsgen_asinh_input_t input[(BMSGEN_ASINH_INPUTS > 0) ? BMSGEN_ASINH_INPUTS : 1];
} bmsgen_branch_t;

typedef struct {
    bmsgen_table_t ocv;              /**< One rising column of microvolts in Q(ocv_point), at most 2^29. */
    uint8_t ocv_point;
    bmsgen_table_t circuit;
    bmsgen_table_t temperature;      /**< Factors within +-1, Q30, by tenths of a degree times 2^20. */
    uint32_t period_us;
    uint32_t capacity_uAh;
    int32_t max_current_uA;
    int32_t current_scale;           /**< The power of two that brings max_current_uA to 31 bits. */
    int32_t max_drop_uV;             /**< Under 2^29. */
    int32_t max_voltage_uV;          /**< Under 2^29. */
    bmsgen_gain_t charge;            /**< Current to SOC per period, Q60, at most a quarter. */
    bmsgen_gain_t discharge;
    bmsgen_term_t ocv_shift;         /**< 1 to microvolts, under 2^28. */
    bmsgen_term_t hysteresis;        /**< Its state, Q29, to microvolts, under 2^28. */
    bmsgen_scaled_t hysteresis_rate; /**< Per unit of SOC. */
    bmsgen_term_t r0;                /**< Current to microvolts. */
    bmsgen_lag_t lag[(BMSGEN_LAGS > 0) ? BMSGEN_LAGS : 1];
    bmsgen_branch_t branch[BMSGEN_BRANCHES];
} bmsgen_model_t;

/** What holds throughout one call. */
typedef struct {
    int32_t inverse_capacity;
    int32_t resistance;
    int32_t factor[1 + BMSGEN_FACTORS]; /**< By bmsgen_term_t.by_temperature. */
} bmsgen_conditions_t;

static inline int32_t bmsgen_clamp_resistance(int32_t scale)
{
    return bmsgen_clamp32(scale, BMSGEN_ONE_Q28 / 4, BMSGEN_ONE_Q28 * 4);
}

static inline int32_t bmsgen_resistance_from_ppm(int32_t ppm)
{
    return bmsgen_clamp_resistance(bmsgen_saturate(bmsgen_divide((int64_t)ppm * BMSGEN_ONE_Q28, INT32_C(1000000))));
}

static inline int32_t bmsgen_resistance_to_ppm(int32_t scale)
{
    return (int32_t)bmsgen_multiply(bmsgen_clamp_resistance(scale), INT32_C(1000000), 28u);
}

static inline void bmsgen_set_health(const bmsgen_model_t *model, int32_t health[2], uint32_t capacity_uAh,
                                     int32_t resistance_ppm)
{
    const int64_t divisor = (capacity_uAh == 0u) ? 1 : (int64_t)capacity_uAh;
    health[BMSGEN_INVERSE_CAPACITY] =
        bmsgen_saturate(bmsgen_divide((int64_t)model->capacity_uAh * BMSGEN_ONE_Q30, divisor));
    health[BMSGEN_RESISTANCE] = bmsgen_resistance_from_ppm(resistance_ppm);
}

/** Any health and any temperature. */
static inline void bmsgen_conditions_at(const bmsgen_model_t *model, const int32_t health[2], int32_t temperature_ddegC,
                                        bmsgen_conditions_t *conditions)
{
    conditions->inverse_capacity = bmsgen_clamp32(health[BMSGEN_INVERSE_CAPACITY], BMSGEN_ONE_Q30 / 2, INT32_MAX);
    conditions->resistance = bmsgen_clamp_resistance(health[BMSGEN_RESISTANCE]);
    conditions->factor[0] = BMSGEN_ONE_Q30;
    if (BMSGEN_FACTORS > 0) {
        const int32_t position = bmsgen_clamp32(temperature_ddegC, -2000, 2000) * (INT32_C(1) << 20);
        const bmsgen_place_t at = bmsgen_table_find(&model->temperature, position);
        for (int k = 0; k < BMSGEN_FACTORS; k++) {
            conditions->factor[1 + k] = bmsgen_table_value(&model->temperature, (uint8_t)k, at);
        }
    }
}

static inline int32_t bmsgen_term_by_soc(const bmsgen_model_t *model, const bmsgen_term_t *term, bmsgen_place_t at)
{
    return (term->by_soc != 0u) ? bmsgen_table_value(&model->circuit, term->by_soc, at) : term->level;
}

/** A term's result for any input; under 2^62. */
static inline int64_t bmsgen_term_apply(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                        const bmsgen_term_t *term, bmsgen_place_t at, int32_t input)
{
    int32_t value = bmsgen_term_by_soc(model, term, at);
    if (BMSGEN_FACTORS > 0) {
        value = (int32_t)bmsgen_multiply(value, conditions->factor[term->by_temperature], 30u);
    }
    return bmsgen_multiply(value, input, term->shift);
}

/** A positive term's result for an input of 1, without losing bits where it is small. */
static inline bmsgen_scaled_t bmsgen_term_scaled(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                                 const bmsgen_term_t *term, bmsgen_place_t at)
{
    const int64_t product = (int64_t)bmsgen_term_by_soc(model, term, at) * conditions->factor[term->by_temperature];
    return bmsgen_scaled_from(product, 30 + term->shift);
}

/** The share of the way to its target that a pole goes in so many periods. */
static inline bmsgen_gain_t bmsgen_pole_share(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                              const bmsgen_pole_t *pole, bmsgen_place_t at, bmsgen_scaled_t periods)
{
    bmsgen_gain_t share = pole->share;
    if ((pole->tau.by_temperature != 0u) || (bmsgen_scaled_is_one(periods) == 0)) {
        const bmsgen_scaled_t tau = bmsgen_term_scaled(model, conditions, &pole->tau, at);
        share = bmsgen_hold_share(bmsgen_scaled_multiply(periods, bmsgen_scaled_reciprocal(tau)));
    } else if (pole->share_column != 0u) {
        share.mantissa = bmsgen_table_value(&model->circuit, pole->share_column, at);
    } else {
        /* A constant. */
    }
    return share;
}

static inline int32_t bmsgen_limit_drop(const bmsgen_model_t *model, int64_t drop_uV)
{
    return (int32_t)bmsgen_clamp64(drop_uV, -model->max_drop_uV, model->max_drop_uV);
}

/** Where a branch's voltage is heading. */
static inline int32_t bmsgen_settled_drop_uV(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                             const bmsgen_branch_t *branch, bmsgen_place_t at, int32_t current)
{
    int64_t drop_uV = bmsgen_term_apply(model, conditions, &branch->r, at, current);
    for (int k = 0; (k < BMSGEN_ASINH_INPUTS) && (k < branch->inputs); k++) {
        const bmsgen_scaled_t alpha = bmsgen_term_scaled(model, conditions, &branch->input[k].alpha, at);
        const int32_t size = bmsgen_asinh(bmsgen_scaled_multiply(alpha, bmsgen_scaled_from(bmsgen_size(current), 0)));
        drop_uV += bmsgen_term_apply(model, conditions, &branch->input[k].gain, at, bmsgen_sign(current) * size);
    }
    return bmsgen_limit_drop(model, drop_uV);
}

static inline int32_t bmsgen_ocv_shift_uV(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                          bmsgen_place_t at)
{
    return (BMSGEN_OCV_SHIFT != 0) ? (int32_t)bmsgen_term_apply(model, conditions, &model->ocv_shift, at, 1) : 0;
}

/** Midway between the voltages after a charge and after a discharge. Any soc (Q30). */
static inline int32_t bmsgen_ocv_uV(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions, int32_t soc)
{
    int32_t slope_uV;
    return bmsgen_table_value_and_slope(&model->ocv, model->ocv_point, bmsgen_table_find(&model->ocv, soc), &slope_uV) +
           bmsgen_ocv_shift_uV(model, conditions, bmsgen_table_find(&model->circuit, soc));
}

/** The SOC from 0 to 1 (Q30) at which the OCV reaches a voltage, by 30 bisections. */
static inline int32_t bmsgen_soc_at_ocv(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                        int64_t ocv_uV)
{
    int32_t soc = 0;
    for (int32_t bit = BMSGEN_ONE_Q30 / 2; bit > 0; bit /= 2) {
        if (bmsgen_ocv_uV(model, conditions, soc + bit) <= ocv_uV) {
            soc += bit;
        }
    }
    return soc;
}

#endif
