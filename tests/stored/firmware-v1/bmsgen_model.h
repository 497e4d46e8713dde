/* bmsgen runtime: the equivalent-circuit model, open loop. Yours to use without conditions.
 *
 * Positive current charges the cell. The state is an array of 64-bit words. Each has 30 bits below its working
 * precision, so that the smallest current still counts and the slowest pole still settles. Each is clamped as
 * it is read, so any bytes are a valid state.
 */
#ifndef BMSGEN_MODEL_H
#define BMSGEN_MODEL_H

#include "bmsgen_circuit.h"

/* The state's words, after the SOC. */
#define BMSGEN_FIRST_LAG 1
#define BMSGEN_FIRST_BRANCH (BMSGEN_FIRST_LAG + BMSGEN_LAGS)
#define BMSGEN_STATES (BMSGEN_FIRST_BRANCH + BMSGEN_BRANCHES + BMSGEN_HYSTERESIS) /* Hysteresis comes last. */

/* The count goes on past empty and full, so that an overshoot is not lost on the way back. */
#define BMSGEN_SOC_MIN (-(BMSGEN_ONE_Q60 / 4))
#define BMSGEN_SOC_MAX (BMSGEN_ONE_Q60 + (BMSGEN_ONE_Q60 / 4))
#define BMSGEN_POLE_LIMIT (INT64_C(1) << 59)
#define BMSGEN_ONE_Q29 (INT32_C(1) << 29)

/** What one step predicts. */
typedef struct {
    int64_t moved;            /**< The charge counted, as SOC, Q60, within +-2. */
    int32_t voltage_uV;
    int32_t rested_uV;        /**< The OCV and the hysteresis. */
    int32_t drop_uV;          /**< The voltage over that, before it is scaled for age. */
    int32_t slope_uV;         /**< Of the OCV, per unit of SOC. */
    int32_t polarisation_uV;  /**< The sizes of all resistive drops, added. */
    int32_t error_uV;         /**< The expected error of a voltage at this SOC. */
    int32_t surface;          /**< Its SOC, Q30. */
    bmsgen_place_t at;        /**< The same, in the circuit table. */
    bmsgen_gain_t forgotten;  /**< The share of its last value that the hysteresis lost. */
} bmsgen_output_t;

/** Parts per million to Q60, clamped to 0..1. */
static inline int64_t bmsgen_from_ppm(int32_t ppm)
{
    return (int64_t)bmsgen_clamp32(ppm, 0, INT32_C(1000000)) * INT64_C(1152921504607); /* 2^60 / 10^6 */
}

static inline int64_t bmsgen_clamp_soc(int64_t soc)
{
    return bmsgen_clamp64(soc, BMSGEN_SOC_MIN, BMSGEN_SOC_MAX);
}

/** Q60 to Q30, clamped to the range of the count. */
static inline int32_t bmsgen_narrow_soc(int64_t soc)
{
    return (int32_t)bmsgen_round_shift(bmsgen_clamp_soc(soc), 30u);
}

/** Q30 to parts per million, clamped to 0..1. */
static inline int32_t bmsgen_to_ppm(int32_t soc)
{
    return (int32_t)bmsgen_multiply(bmsgen_clamp32(soc, 0, BMSGEN_ONE_Q30), INT32_C(1000000), 30u);
}

static inline int32_t bmsgen_scale_current(const bmsgen_model_t *model, int32_t current_uA)
{
    return bmsgen_clamp32(current_uA, -model->max_current_uA, model->max_current_uA) * model->current_scale;
}

/** A length of time, in periods. */
static inline bmsgen_scaled_t bmsgen_periods(const bmsgen_model_t *model, int64_t span_us)
{
    return (span_us == (int64_t)model->period_us) ? bmsgen_scaled_one()
                                                  : bmsgen_scaled_ratio(span_us, model->period_us);
}

/** One zero-order-hold step of a first-order pole toward `target`, within +-2^29. Returns the narrow value. */
static inline int32_t bmsgen_follow(int64_t *state, int32_t target, bmsgen_gain_t share)
{
    const int64_t before = bmsgen_clamp64(*state, -BMSGEN_POLE_LIMIT, BMSGEN_POLE_LIMIT);
    const int32_t gap = target - (int32_t)bmsgen_round_shift(before, 30u);
    *state = bmsgen_clamp64(before + bmsgen_apply(share, gap), -BMSGEN_POLE_LIMIT, BMSGEN_POLE_LIMIT);
    return (int32_t)bmsgen_round_shift(*state, 30u);
}

/** A new cell, at rest at `soc` (Q60), midway through its hysteresis. */
static inline void bmsgen_model_reset(int64_t state[], int32_t health[2], int64_t soc)
{
    health[BMSGEN_INVERSE_CAPACITY] = BMSGEN_ONE_Q30;
    health[BMSGEN_RESISTANCE] = BMSGEN_ONE_Q28;
    state[0] = soc;
    for (int k = 1; k < BMSGEN_STATES; k++) {
        state[k] = 0;
    }
}

/* Move the hysteresis as a change of SOC (Q60) does. Returns the share that it went. */
static inline bmsgen_gain_t bmsgen_step_hysteresis(const bmsgen_model_t *model, int64_t state[], int64_t moved)
{
    const bmsgen_gain_t share =
        bmsgen_hold_share(bmsgen_scaled_multiply(model->hysteresis_rate, bmsgen_scaled_from(bmsgen_size(moved), 60)));
    (void)bmsgen_follow(&state[BMSGEN_STATES - 1], bmsgen_sign(moved) * BMSGEN_ONE_Q29, share);
    return share;
}

/** A new cell, at rest after a full charge and a discharge to `soc` (Q60, 0 to 1). */
static inline void bmsgen_model_init(const bmsgen_model_t *model, int64_t state[], int32_t health[2], int64_t soc)
{
    bmsgen_model_reset(state, health, soc);
    if (BMSGEN_HYSTERESIS != 0) {
        state[BMSGEN_STATES - 1] = BMSGEN_POLE_LIMIT;
        (void)bmsgen_step_hysteresis(model, state, bmsgen_clamp64(soc - BMSGEN_ONE_Q60, -BMSGEN_ONE_Q60, 0));
    }
}

/* The SOC (Q60, within +-2) that a current moves in so many periods, at a gain of at most a half per period. */
static inline int64_t bmsgen_count(bmsgen_gain_t gain, int32_t current, bmsgen_scaled_t periods)
{
    int64_t moved = bmsgen_apply(gain, current);
    if (bmsgen_scaled_is_one(periods) == 0) {
        const bmsgen_scaled_t each = bmsgen_scaled_from(bmsgen_size(current) * gain.mantissa, gain.shift);
        moved = 2 * bmsgen_sign(current) * bmsgen_scaled_to(bmsgen_scaled_multiply(each, periods), -1);
    }
    return moved;
}

/* Step the lags. Returns the surface SOC, Q30. */
static inline int32_t bmsgen_step_surface(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                          int64_t state[], int32_t current, bmsgen_scaled_t periods)
{
    const bmsgen_place_t anywhere = {0u, 0}; /* A lag does not depend on SOC. */
    int64_t surface = bmsgen_narrow_soc(state[0]);
    for (int k = 0; k < BMSGEN_LAGS; k++) {
        const bmsgen_lag_t *lag = &model->lag[k];
        const int64_t lead = bmsgen_term_apply(model, conditions, &lag->lead, anywhere, current);
        const int32_t target = (int32_t)bmsgen_clamp64(lead, -BMSGEN_ONE_Q29, BMSGEN_ONE_Q29);
        const bmsgen_gain_t share = bmsgen_pole_share(model, conditions, &lag->pole, anywhere, periods);
        surface += INT64_C(2) * bmsgen_follow(&state[BMSGEN_FIRST_LAG + k], target, share);
    }
    return bmsgen_saturate(surface);
}

/** Hold a current from bmsgen_scale_current for any number of periods. */
static inline void bmsgen_model_advance(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                        int64_t state[], int32_t current, bmsgen_scaled_t periods,
                                        bmsgen_output_t *output)
{
    bmsgen_gain_t gain = (current > 0) ? model->charge : model->discharge;
    gain.mantissa = (int32_t)bmsgen_multiply(gain.mantissa, conditions->inverse_capacity, 30u);
    output->moved = bmsgen_count(gain, current, periods);
    state[0] = bmsgen_clamp_soc(bmsgen_clamp_soc(state[0]) + output->moved);

    const int32_t surface = bmsgen_step_surface(model, conditions, state, current, periods);
    const bmsgen_place_t at = bmsgen_table_find(&model->circuit, surface);
    int64_t drops_uV = bmsgen_limit_drop(model, bmsgen_term_apply(model, conditions, &model->r0, at, current));
    int64_t sizes_uV = bmsgen_size(drops_uV);
    for (int k = 0; k < BMSGEN_BRANCHES; k++) {
        const bmsgen_branch_t *branch = &model->branch[k];
        const int32_t target_uV = bmsgen_settled_drop_uV(model, conditions, branch, at, current);
        const bmsgen_gain_t share = bmsgen_pole_share(model, conditions, &branch->pole, at, periods);
        const int32_t branch_uV = bmsgen_follow(&state[BMSGEN_FIRST_BRANCH + k], target_uV, share);
        drops_uV += branch_uV;
        sizes_uV += bmsgen_size(branch_uV);
    }

    const bmsgen_place_t on_ocv = bmsgen_table_find(&model->ocv, surface);
    output->rested_uV = bmsgen_table_value_and_slope(&model->ocv, model->ocv_point, on_ocv, &output->slope_uV) +
                        bmsgen_ocv_shift_uV(model, conditions, at);
    if (BMSGEN_HYSTERESIS != 0) {
        output->forgotten = bmsgen_step_hysteresis(model, state, bmsgen_count(model->discharge, current, periods));
        const int32_t side = (int32_t)bmsgen_round_shift(state[BMSGEN_STATES - 1], 30u);
        output->rested_uV += (int32_t)bmsgen_term_apply(model, conditions, &model->hysteresis, at, side);
    }
    output->surface = surface;
    output->at = at;
    output->drop_uV = bmsgen_saturate(drops_uV);
    const int64_t voltage_uV = output->rested_uV + bmsgen_multiply(output->drop_uV, conditions->resistance, 28u);
    output->voltage_uV = (int32_t)bmsgen_clamp64(voltage_uV, 0, model->max_voltage_uV);
    output->polarisation_uV = bmsgen_saturate(bmsgen_multiply(bmsgen_saturate(sizes_uV), conditions->resistance, 28u));
    output->error_uV = bmsgen_table_value(&model->circuit, BMSGEN_COLUMN_ERROR, at);
}

/** One period. Any arguments; returns the voltage at its end. */
static inline int32_t bmsgen_model_step(const bmsgen_model_t *model, int64_t state[], const int32_t health[2],
                                        int32_t current_uA, int16_t temperature_ddegC)
{
    bmsgen_conditions_t conditions;
    bmsgen_output_t output;
    bmsgen_conditions_at(model, health, temperature_ddegC, &conditions);
    bmsgen_model_advance(model, &conditions, state, bmsgen_scale_current(model, current_uA), bmsgen_scaled_one(),
                         &output);
    return output.voltage_uV;
}

/** The conditions of a new cell. */
static inline void bmsgen_new_conditions(const bmsgen_model_t *model, int32_t temperature_ddegC,
                                         bmsgen_conditions_t *conditions)
{
    static const int32_t health[2] = {BMSGEN_ONE_Q30, BMSGEN_ONE_Q28};
    bmsgen_conditions_at(model, health, temperature_ddegC, conditions);
}

#endif
