/* bmsgen runtime: what a cell can still take and give. Yours to use without conditions.
 *
 * Each answer comes from running a copy of the model ahead, at a constant temperature. The voltage is checked
 * at every step, as a cell that is recovering from one load can be at its worst early in the next.
 */
#ifndef BMSGEN_LIMITS_H
#define BMSGEN_LIMITS_H

#include "bmsgen_model.h"

#define BMSGEN_HORIZON_STEPS 64 /* A horizon of more periods than this is crossed in longer steps. */
#define BMSGEN_BISECTIONS 30
#define BMSGEN_SECANTS 12
#define BMSGEN_ENERGY_STEPS 128 /* From full to empty. */

typedef struct {
    const int64_t *state;
    bmsgen_conditions_t conditions;
    int64_t horizon_us;
    int32_t sign;       /**< Of the current. */
    int32_t current;    /**< The largest size allowed. */
    int32_t voltage_uV; /**< Not to be crossed. */
} bmsgen_query_t;

/** Any arguments. */
static inline void bmsgen_query_init(const bmsgen_model_t *model, bmsgen_query_t *query, const int64_t state[],
                                     const int32_t health[2], int16_t temperature_ddegC, int32_t current_uA,
                                     int32_t voltage_uV, uint32_t horizon_ms)
{
    const int64_t horizon_us = INT64_C(1000) * (int64_t)horizon_ms;
    query->state = state;
    bmsgen_conditions_at(model, health, temperature_ddegC, &query->conditions);
    query->horizon_us = (horizon_us > 0) ? horizon_us : 1;
    query->sign = (current_uA > 0) ? 1 : -1;
    query->current = (int32_t)bmsgen_size(bmsgen_scale_current(model, current_uA));
    query->voltage_uV = voltage_uV;
}

static inline void bmsgen_copy_state(int64_t to[], const int64_t from[])
{
    for (int k = 0; k < BMSGEN_STATES; k++) {
        to[k] = from[k];
    }
}

/* One step from `from` into `to`, which may be the same, with a current of this size. Returns the voltage. */
static inline int32_t bmsgen_try_step(const bmsgen_model_t *model, const bmsgen_query_t *query, const int64_t from[],
                                      int64_t to[], int32_t size, bmsgen_scaled_t periods)
{
    bmsgen_output_t output;
    bmsgen_copy_state(to, from);
    bmsgen_model_advance(model, &query->conditions, to, query->sign * size, periods, &output);
    return output.voltage_uV;
}

/* One step at a power (current times microvolts, under 2^61), or up to 0.1 % more, by secants from the current
 * in `size`. Returns the voltage, or -1 if no current that is allowed gives that power. */
static inline int32_t bmsgen_step_at_power(const bmsgen_model_t *model, const bmsgen_query_t *query, int64_t state[],
                                           int64_t power, int32_t *size, bmsgen_scaled_t periods)
{
    int64_t next[BMSGEN_STATES];
    int64_t last_power = 0;
    int32_t last_size = 0;
    int32_t result_uV = -1;
    for (int k = 0; (k < BMSGEN_SECANTS) && (result_uV < 0) && (*size != last_size); k++) {
        const int32_t voltage_uV = bmsgen_try_step(model, query, state, next, *size, periods);
        const int64_t reached = (int64_t)*size * voltage_uV;
        if ((reached >= power) && (reached <= (power + (power / 1024)))) {
            bmsgen_copy_state(state, next);
            result_uV = voltage_uV;
        } else {
            /* The slope is not positive past the most that the cell can give: the size stays, which ends the search. */
            const int64_t slope_uV = (reached - last_power) / ((int64_t)*size - last_size);
            last_power = reached;
            last_size = *size;
            if (slope_uV > 0) {
                const int64_t change = (power + (power / 2048) - reached) / slope_uV;
                *size = (int32_t)bmsgen_clamp64(*size + change, 1, query->current);
            }
        }
    }
    return result_uV;
}

/* Whether a current, or a power, keeps within the bounds. At most 100 steps, the first ones of a period each. */
static inline int bmsgen_can_hold(const bmsgen_model_t *model, const bmsgen_query_t *query, int64_t load, int is_power)
{
    int64_t state[BMSGEN_STATES];
    const int64_t period_us = (int64_t)model->period_us;
    const int64_t longest_us = bmsgen_clamp64(query->horizon_us / BMSGEN_HORIZON_STEPS, period_us, INT64_MAX);
    int32_t size = (int32_t)bmsgen_clamp64((is_power != 0) ? (load / model->max_voltage_uV) : load, 1, query->current);
    int64_t elapsed_us = 0;
    int holds = 1;
    bmsgen_copy_state(state, query->state);
    while ((holds != 0) && (elapsed_us < query->horizon_us)) {
        const int64_t step_us =
            bmsgen_clamp64(bmsgen_clamp64(elapsed_us, period_us, longest_us), 1, query->horizon_us - elapsed_us);
        const bmsgen_scaled_t periods = bmsgen_periods(model, step_us);
        const int32_t voltage_uV = (is_power != 0) ? bmsgen_step_at_power(model, query, state, load, &size, periods)
                                                   : bmsgen_try_step(model, query, state, state, size, periods);
        holds = ((voltage_uV >= 0) && ((query->sign * ((int64_t)voltage_uV - query->voltage_uV)) <= 0)) ? 1 : 0;
        elapsed_us += step_us;
    }
    return holds;
}

/* The largest load up to `high` that can be held, to 0.2 %. Where the steps are longer than a period, 0.8 % less
 * covers what they miss. */
static inline int64_t bmsgen_largest_load(const bmsgen_model_t *model, const bmsgen_query_t *query, int64_t high,
                                          int is_power)
{
    int64_t held = 0;
    if ((high > 0) && (bmsgen_can_hold(model, query, high, is_power) != 0)) {
        held = high;
    }
    int64_t refused = high;
    for (int k = 0; (k < BMSGEN_BISECTIONS) && ((refused - held) > (1 + (held / 512))); k++) {
        const int64_t middle = held + ((refused - held) / 2);
        if (bmsgen_can_hold(model, query, middle, is_power) != 0) {
            held = middle;
        } else {
            refused = middle;
        }
    }
    const int is_coarse = query->horizon_us > (BMSGEN_HORIZON_STEPS * (int64_t)model->period_us);
    return ((is_coarse != 0) && (held != high)) ? (held - (held / 128)) : held;
}

/** In microamperes, rounded toward zero. */
static inline int32_t bmsgen_current_limit_uA(const bmsgen_model_t *model, const bmsgen_query_t *query)
{
    return query->sign * (int32_t)(bmsgen_largest_load(model, query, query->current, 0) / model->current_scale);
}

/** In microwatts, rounded toward zero. */
static inline int64_t bmsgen_power_limit_uW(const bmsgen_model_t *model, const bmsgen_query_t *query)
{
    const int64_t power = bmsgen_largest_load(model, query, (int64_t)query->current * model->max_voltage_uV, 1);
    return query->sign * (power / (INT64_C(1000000) * model->current_scale));
}

/** The energy that a steady current moves before the voltage crosses its bound, or the SOC reaches 0 or 1. */
static inline int64_t bmsgen_energy_uWh(const bmsgen_model_t *model, const bmsgen_query_t *query)
{
    int64_t state[BMSGEN_STATES];
    int64_t next[BMSGEN_STATES];
    const int32_t size = bmsgen_clamp32(query->current, 1, INT32_MAX);
    const bmsgen_gain_t gain = (query->sign > 0) ? model->charge : model->discharge;
    const bmsgen_scaled_t per_period =
        bmsgen_scaled_multiply(bmsgen_scaled_from((int64_t)size * gain.mantissa, 60 + gain.shift),
                               bmsgen_scaled_from(query->conditions.inverse_capacity, 30));
    const bmsgen_scaled_t periods_per_soc = bmsgen_scaled_reciprocal(per_period);
    int32_t stride = BMSGEN_ONE_Q30 / BMSGEN_ENERGY_STEPS;
    int32_t last_uV = -1;
    int64_t area = 0; /* SOC, Q30, times twice the microvolts: under 2^61. */
    bmsgen_copy_state(state, query->state);
    /* A step that crosses the bound is halved, down to 2^-17 of the capacity. */
    for (int k = 0; (k < (2 * BMSGEN_ENERGY_STEPS)) && (stride >= (BMSGEN_ONE_Q30 >> 17)); k++) {
        const int32_t soc = bmsgen_narrow_soc(state[0]);
        const int32_t moved = bmsgen_clamp32((query->sign > 0) ? (BMSGEN_ONE_Q30 - soc) : soc, 0, stride);
        const bmsgen_scaled_t periods = bmsgen_scaled_multiply(bmsgen_scaled_from(moved, 30), periods_per_soc);
        const int32_t voltage_uV = bmsgen_try_step(model, query, state, next, size, periods);
        if ((moved > 0) && ((query->sign * ((int64_t)voltage_uV - query->voltage_uV)) <= 0)) {
            area += (int64_t)moved * (voltage_uV + ((last_uV < 0) ? voltage_uV : last_uV));
            last_uV = voltage_uV;
            bmsgen_copy_state(state, next);
        } else {
            stride /= 2;
        }
    }
    /* The charge of each unit of SOC: more when charging, by the efficiency, and less in an aged cell. */
    const bmsgen_scaled_t uAh_per_period =
        bmsgen_scaled_ratio((int64_t)size * model->period_us, INT64_C(3600000000) * model->current_scale);
    const bmsgen_scaled_t uAh = bmsgen_scaled_multiply(uAh_per_period, periods_per_soc);
    return bmsgen_scaled_to(bmsgen_scaled_multiply(bmsgen_scaled_ratio(area, INT64_C(2000000)), uAh), -30);
}

#endif
