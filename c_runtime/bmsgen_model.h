/* bmsgen runtime: the equivalent-circuit model, open loop. Yours to use without conditions.
 *
 * Positive current charges the cell. The state is an array of 64-bit words: the SOC, then each surface lag,
 * then each RC branch. Each has 30 bits below its working precision, so that the smallest current still
 * counts and the slowest pole still settles. Each is clamped as it is read, so any bytes are a valid state.
 */
#ifndef BMSGEN_MODEL_H
#define BMSGEN_MODEL_H

#include "bmsgen_table.h"

#define BMSGEN_MAX_BRANCHES 3
#define BMSGEN_MAX_LAGS 2

/* The count goes on past empty and full, so that an overshoot is not lost on the way back. */
#define BMSGEN_SOC_MIN (-(BMSGEN_ONE_Q60 / 4))
#define BMSGEN_SOC_MAX (BMSGEN_ONE_Q60 + (BMSGEN_ONE_Q60 / 4))
#define BMSGEN_POLE_LIMIT (INT64_C(1) << 59)

/* The two words of health, which scale the model for an aged cell. They too are clamped as they are read. */
#define BMSGEN_INVERSE_CAPACITY 0 /* The model's capacity over the cell's, Q30, from a half to 2. */
#define BMSGEN_RESISTANCE 1       /* The cell's resistances over the model's, Q28, from a quarter to 4. */
#define BMSGEN_ONE_Q28 (INT32_C(1) << 28)

/* The circuit table's first columns. The branches' follow. */
#define BMSGEN_COLUMN_ERROR 0u
#define BMSGEN_COLUMN_R0 1u

/* "Current" below is the clamped current in microamperes, times bmsgen_model_t.current_scale. */

typedef struct {
    bmsgen_gain_t lead;   /**< Current to the settled lead in SOC, Q26, under 2^29. */
    bmsgen_gain_t share;  /**< 1 - exp(-period / tau), times 2^30. */
} bmsgen_lag_t;

typedef struct {
    uint8_t r_column;     /**< Its value times the current, over 2^r_shift, is in microvolts, under 2^29. */
    uint8_t r_shift;
    uint8_t share_column; /**< Replaces share.mantissa where tau depends on SOC; 0 where it does not. */
    bmsgen_gain_t share;  /**< 1 - exp(-period / tau), times 2^30. */
} bmsgen_branch_t;

typedef struct {
    bmsgen_table_t ocv;       /**< One rising column, in microvolts. */
    bmsgen_table_t circuit;
    uint32_t capacity_uAh;
    int32_t max_current_uA;
    int32_t current_scale;    /**< The power of two that brings max_current_uA to 31 bits. */
    bmsgen_gain_t charge;     /**< Current to SOC per period, Q60, at most a quarter. */
    bmsgen_gain_t discharge;
    uint8_t r0_shift;
    uint8_t lags;
    uint8_t branches;
    bmsgen_lag_t lag[BMSGEN_MAX_LAGS];
    bmsgen_branch_t branch[BMSGEN_MAX_BRANCHES];
} bmsgen_model_t;

/** What one step predicts. */
typedef struct {
    int32_t voltage_uV;
    int32_t ocv_uV;
    int32_t drop_uV;         /**< The voltage over the OCV, before it is scaled for age. */
    int32_t slope_uV;        /**< Of the OCV, per unit of SOC. */
    int32_t polarisation_uV; /**< The sizes of all resistive drops, added. */
    int32_t error_uV;        /**< The expected error of a voltage at this SOC. */
} bmsgen_output_t;

/** Parts per million to Q60, clamped to 0..1. */
static inline int64_t bmsgen_from_ppm(int32_t ppm)
{
    return (int64_t)bmsgen_clamp32(ppm, 0, INT32_C(1000000)) * INT64_C(1152921504607); /* 2^60 / 10^6 */
}

/** Q60 to Q30, clamped to the range of the count. */
static inline int32_t bmsgen_narrow_soc(int64_t soc)
{
    return (int32_t)bmsgen_round_shift(bmsgen_clamp64(soc, BMSGEN_SOC_MIN, BMSGEN_SOC_MAX), 30u);
}

/** Q30 to parts per million, clamped to 0..1. */
static inline int32_t bmsgen_to_ppm(int32_t soc)
{
    return (int32_t)bmsgen_multiply(bmsgen_clamp32(soc, 0, BMSGEN_ONE_Q30), INT32_C(1000000), 30u);
}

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
    health[BMSGEN_INVERSE_CAPACITY] = bmsgen_saturate(bmsgen_divide((int64_t)model->capacity_uAh * BMSGEN_ONE_Q30, divisor));
    health[BMSGEN_RESISTANCE] = bmsgen_resistance_from_ppm(resistance_ppm);
}

static inline int32_t bmsgen_scale_current(const bmsgen_model_t *model, int32_t current_uA)
{
    return bmsgen_clamp32(current_uA, -model->max_current_uA, model->max_current_uA) * model->current_scale;
}

static inline int32_t bmsgen_ocv_uV(const bmsgen_model_t *model, int32_t soc)
{
    return bmsgen_table_value(&model->ocv, 0u, bmsgen_table_find(&model->ocv, soc));
}

/** The SOC from 0 to 1 (Q30) at which the OCV reaches a voltage, by 30 bisections. */
static inline int32_t bmsgen_soc_at_ocv(const bmsgen_model_t *model, int64_t ocv_uV)
{
    int32_t soc = 0;
    for (int32_t bit = BMSGEN_ONE_Q30 / 2; bit > 0; bit /= 2) {
        if (bmsgen_ocv_uV(model, soc + bit) <= ocv_uV) {
            soc += bit;
        }
    }
    return soc;
}

/** The voltage across one of the circuit table's resistances. */
static inline int32_t bmsgen_drop_uV(const bmsgen_model_t *model, uint8_t column, uint8_t shift, bmsgen_place_t at,
                                     int32_t current)
{
    return (int32_t)bmsgen_multiply(bmsgen_table_value(&model->circuit, column, at), current, shift);
}

/** One zero-order-hold step of a first-order pole toward `target`, under 2^29. Returns the narrow value. */
static inline int32_t bmsgen_follow(int64_t *state, int32_t target, bmsgen_gain_t share)
{
    const int64_t before = bmsgen_clamp64(*state, -BMSGEN_POLE_LIMIT, BMSGEN_POLE_LIMIT);
    const int32_t gap = target - (int32_t)bmsgen_round_shift(before, 30u);
    *state = bmsgen_clamp64(before + bmsgen_apply(share, gap), -BMSGEN_POLE_LIMIT, BMSGEN_POLE_LIMIT);
    return (int32_t)bmsgen_round_shift(*state, 30u);
}

/** A new cell, at rest at `soc` (Q60). */
static inline void bmsgen_model_init(const bmsgen_model_t *model, int64_t state[], int32_t health[2], int64_t soc)
{
    health[BMSGEN_INVERSE_CAPACITY] = BMSGEN_ONE_Q30;
    health[BMSGEN_RESISTANCE] = BMSGEN_ONE_Q28;
    state[0] = soc;
    for (int k = 1; k <= (model->lags + model->branches); k++) {
        state[k] = 0;
    }
}

/* Count the charge and step the lags. Returns the surface SOC, Q30. */
static inline int32_t bmsgen_step_soc(const bmsgen_model_t *model, int64_t state[], const int32_t health[2],
                                      int32_t current)
{
    const bmsgen_gain_t *gain = (current > 0) ? &model->charge : &model->discharge;
    const int32_t inverse_capacity = bmsgen_clamp32(health[BMSGEN_INVERSE_CAPACITY], BMSGEN_ONE_Q30 / 2, INT32_MAX);
    const int32_t aged = (int32_t)bmsgen_multiply(gain->mantissa, inverse_capacity, 30u);
    const int64_t moved = bmsgen_multiply(current, aged, gain->shift);
    const int64_t before = bmsgen_clamp64(state[0], BMSGEN_SOC_MIN, BMSGEN_SOC_MAX);
    state[0] = bmsgen_clamp64(before + moved, BMSGEN_SOC_MIN, BMSGEN_SOC_MAX);
    int64_t surface = bmsgen_narrow_soc(state[0]);
    for (int k = 0; k < model->lags; k++) {
        const bmsgen_lag_t *lag = &model->lag[k];
        surface += INT64_C(16) * bmsgen_follow(&state[1 + k], (int32_t)bmsgen_apply(lag->lead, current), lag->share);
    }
    return bmsgen_saturate(surface);
}

/** Advance one period with a current from bmsgen_scale_current. */
static inline bmsgen_output_t bmsgen_model_step(const bmsgen_model_t *model, int64_t state[], const int32_t health[2],
                                                int32_t current)
{
    const int32_t surface = bmsgen_step_soc(model, state, health, current);
    const bmsgen_place_t at = bmsgen_table_find(&model->circuit, surface);
    int64_t drops_uV = bmsgen_drop_uV(model, BMSGEN_COLUMN_R0, model->r0_shift, at, current);
    int64_t sizes_uV = (drops_uV < 0) ? -drops_uV : drops_uV;
    for (int k = 0; k < model->branches; k++) {
        const bmsgen_branch_t *branch = &model->branch[k];
        bmsgen_gain_t share = branch->share;
        if (branch->share_column != 0u) {
            share.mantissa = bmsgen_table_value(&model->circuit, branch->share_column, at);
        }
        const int32_t target_uV = bmsgen_drop_uV(model, branch->r_column, branch->r_shift, at, current);
        const int32_t branch_uV = bmsgen_follow(&state[1 + model->lags + k], target_uV, share);
        drops_uV += branch_uV;
        sizes_uV += (branch_uV < 0) ? -branch_uV : branch_uV;
    }
    bmsgen_output_t output;
    const bmsgen_place_t on_ocv = bmsgen_table_find(&model->ocv, surface);
    const int32_t resistance = bmsgen_clamp_resistance(health[BMSGEN_RESISTANCE]);
    output.ocv_uV = bmsgen_table_value_and_slope(&model->ocv, 0u, on_ocv, &output.slope_uV);
    output.drop_uV = bmsgen_saturate(drops_uV);
    output.voltage_uV = bmsgen_saturate(output.ocv_uV + bmsgen_multiply(output.drop_uV, resistance, 28u));
    output.polarisation_uV = bmsgen_saturate(bmsgen_multiply(bmsgen_saturate(sizes_uV), resistance, 28u));
    output.error_uV = bmsgen_table_value(&model->circuit, BMSGEN_COLUMN_ERROR, at);
    return output;
}

#endif
