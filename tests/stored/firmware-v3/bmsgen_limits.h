/* bmsgen runtime: what a cell can still take and give. Yours to use without conditions.
 *
 * The method is that of docs/methods/power-limits.md in the manual. A load is a magnitude: of a current, scaled as in
 * bmsgen_circuit.h, or of a power, as that current times microvolts.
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
#define BMSGEN_ENERGY_STEPS 512 /* From full to empty. */

/** One question about a cell: the bounds that a load must keep within, and for how long. */
typedef struct {
    const bmsgen_cell_t *cell;
    bmsgen_conditions_t conditions;
    int64_t horizon_us;
    int32_t sign;       /**< 1 for charging, -1 for discharging. */
    int32_t current;    /**< The largest magnitude allowed. */
    int32_t voltage_uV; /**< Not to be crossed. */
    int32_t lowest_uV;  /**< The lowest voltage in the last call of bmsgen_is_sustainable. */
} bmsgen_query_t;

/** Set up a query. Any arguments; a horizon of 0 asks about the first microsecond. */
BMSGEN_COLD void bmsgen_query_init(const bmsgen_model_t *model, bmsgen_query_t *query, const bmsgen_cell_t *cell,
                                   int16_t temperature_ddegC, int32_t current_uA, int32_t voltage_uV,
                                   uint32_t horizon_ms)
{
    query->cell = cell;
    bmsgen_set_temperature(model, temperature_ddegC, &query->conditions);
    query->horizon_us = (horizon_ms > 0u) ? (INT64_C(1000) * (int64_t)horizon_ms) : 1;
    query->sign = (current_uA > 0) ? INT32_C(1) : -INT32_C(1);
    query->current = bmsgen_abs(bmsgen_scale_current(model, current_uA));
    query->voltage_uV = voltage_uV;
    query->lowest_uV = 0;
}

static inline bool bmsgen_is_allowed(const bmsgen_query_t *query, int32_t voltage_uV)
{
    return (query->sign > 0) ? (voltage_uV <= query->voltage_uV) : (voltage_uV >= query->voltage_uV);
}

/** One step with a current of this magnitude. Returns the voltage. */
BMSGEN_COLD int32_t bmsgen_step_at_current(const bmsgen_model_t *model, bmsgen_query_t *query, bmsgen_cell_t *cell,
                                           int32_t magnitude, int64_t step_us)
{
    bmsgen_prediction_t predicted;
    bmsgen_model_hold_for(model, &query->conditions, cell, query->sign * magnitude, step_us, &predicted);
    return predicted.voltage_uV;
}

/** One step at a power (under 2^61), or up to 0.1 % more. The secant method solves i v(i) = power, from and into
 *  `magnitude`. Returns the voltage, or -1 if no current that is allowed gives that power. */
BMSGEN_COLD int32_t bmsgen_step_at_power(const bmsgen_model_t *model, bmsgen_query_t *query, bmsgen_cell_t *cell,
                                         int64_t power, int32_t *magnitude, int64_t step_us)
{
    const int64_t margin = bmsgen_floor64(power, 11u);
    int64_t last_power = 0;
    int32_t last_magnitude = 0;
    int32_t result_uV = -1;
    for (int k = 0; (k < BMSGEN_SECANTS) && (result_uV < 0) && (*magnitude != last_magnitude); k++) {
        bmsgen_cell_t next;
        bmsgen_copy_cell(&next, cell);
        const int32_t voltage_uV = bmsgen_step_at_current(model, query, &next, *magnitude, step_us);
        const int64_t reached = bmsgen_product(*magnitude, voltage_uV);
        if ((reached >= power) && (reached <= (power + (2 * margin)))) {
            bmsgen_copy_cell(cell, &next);
            result_uV = voltage_uV;
        } else {
            /* Past the cell's peak power the slope is not positive. The current then stays, which ends the search. */
            const int64_t gained = reached - last_power;
            const int64_t rise = (*magnitude > last_magnitude) ? gained : -gained;
            const int64_t slope_uV = bmsgen_divide(rise, bmsgen_abs(*magnitude - last_magnitude));
            last_power = reached;
            last_magnitude = *magnitude;
            if (slope_uV > 0) {
                *magnitude = bmsgen_clamp_to32(*magnitude + bmsgen_divide((power + margin) - reached, slope_uV), 1,
                                               query->current);
            }
        }
    }
    return result_uV;
}

/** Whether a load keeps within the bounds for the whole horizon. At most 100 steps: they start at one period, and
 *  double up to 1/64 of the horizon. */
BMSGEN_COLD bool bmsgen_is_sustainable(const bmsgen_model_t *model, bmsgen_query_t *query, int64_t load, bool is_power)
{
    bmsgen_cell_t cell;
    const int64_t period_us = (int64_t)model->period_us;
    const int64_t longest_us = bmsgen_floor64(query->horizon_us, 6u);
    int32_t magnitude =
        bmsgen_clamp_to32(is_power ? bmsgen_divide(load, model->max_voltage_uV) : load, 1, query->current);
    int64_t elapsed_us = 0;
    bool holds = true;
    bmsgen_copy_cell(&cell, query->cell);
    query->lowest_uV = INT32_MAX;
    while (holds && (elapsed_us < query->horizon_us)) {
        const int64_t grown_us = (elapsed_us < longest_us) ? elapsed_us : longest_us;
        const int64_t left_us = query->horizon_us - elapsed_us;
        const int64_t step_us = (left_us < period_us) ? left_us : bmsgen_clamp64(grown_us, period_us, left_us);
        const int32_t voltage_uV = is_power ? bmsgen_step_at_power(model, query, &cell, load, &magnitude, step_us)
                                            : bmsgen_step_at_current(model, query, &cell, magnitude, step_us);
        holds = (voltage_uV >= 0) && bmsgen_is_allowed(query, voltage_uV);
        query->lowest_uV = (voltage_uV < query->lowest_uV) ? voltage_uV : query->lowest_uV;
        elapsed_us += step_us;
    }
    return holds;
}

/** The largest sustainable load up to `high`, by bisection to 0.2 %. Where the steps are longer than a period, it is
 *  cut by 0.8 % to cover what they miss. */
BMSGEN_COLD int64_t bmsgen_largest_load(const bmsgen_model_t *model, bmsgen_query_t *query, int64_t high, bool is_power)
{
    int64_t held = ((high > 0) && bmsgen_is_sustainable(model, query, high, is_power)) ? high : 0;
    int64_t refused = high;
    for (int k = 0; (k < BMSGEN_BISECTIONS) && ((refused - held) > (1 + bmsgen_floor64(held, 9u))); k++) {
        const int64_t middle = bmsgen_floor64(held + refused, 1u);
        if (bmsgen_is_sustainable(model, query, middle, is_power)) {
            held = middle;
        } else {
            refused = middle;
        }
    }
    const bool is_coarse = query->horizon_us > (BMSGEN_HORIZON_STEPS * (int64_t)model->period_us);
    return (is_coarse && (held != high)) ? (held - bmsgen_floor64(held, 7u)) : held;
}

/** A load to microamperes (`unit` is 1) or microwatts (`unit` is a million): rounded toward zero, with the query's
 *  sign. */
BMSGEN_COLD int64_t bmsgen_to_micro_units(const bmsgen_model_t *model, const bmsgen_query_t *query, int64_t magnitude,
                                          int32_t unit)
{
    const int64_t divisor = bmsgen_product(unit, model->current_scale);
    const int64_t result = bmsgen_divide(magnitude - bmsgen_floor64(divisor, 1u), divisor);
    return (query->sign > 0) ? result : -result;
}

static inline int32_t bmsgen_current_limit_uA(const bmsgen_model_t *model, bmsgen_query_t *query)
{
    return (int32_t)bmsgen_to_micro_units(model, query, bmsgen_largest_load(model, query, query->current, false), 1);
}

static inline int64_t bmsgen_power_limit_uW(const bmsgen_model_t *model, bmsgen_query_t *query)
{
    const int64_t power =
        bmsgen_largest_load(model, query, bmsgen_product(query->current, model->max_voltage_uV), true);
    return bmsgen_to_micro_units(model, query, power, BMSGEN_MILLION);
}

/** The energy that a steady current moves before the voltage crosses its bound, or the SOC reaches 0 or 1: the
 *  integral of v over SOC by the trapezoidal rule, times the charge in a unit of SOC. */
BMSGEN_COLD int64_t bmsgen_energy_uWh(const bmsgen_model_t *model, bmsgen_query_t *query)
{
    bmsgen_cell_t cell;
    const int32_t magnitude = bmsgen_clamp32(query->current, 1, INT32_MAX);
    const int32_t gain = bmsgen_count_gain(model, query->cell, query->sign);
    const bmsgen_float31_t periods_per_soc =
        bmsgen_float31_reciprocal(bmsgen_soc_change(gain, 60 + (int)model->discharge.shift, magnitude, NULL));
    int32_t stride = BMSGEN_ONE_Q30 / BMSGEN_ENERGY_STEPS;
    int32_t last_uV = -1;
    int64_t area = 0; /* SOC, Q30, times twice the microvolts: under 2^61. */
    bmsgen_copy_cell(&cell, query->cell);
    /* A step that crosses the bound is halved, down to 2^-17 of the capacity. */
    for (int k = 0; (k < (2 * BMSGEN_ENERGY_STEPS)) && (stride >= 0x2000); k++) {
        bmsgen_cell_t next;
        bmsgen_prediction_t predicted;
        const int32_t soc = bmsgen_clamp32(cell.state[0], BMSGEN_SOC_MIN, BMSGEN_SOC_MAX);
        const int32_t soc_change = bmsgen_clamp32((query->sign > 0) ? (BMSGEN_ONE_Q30 - soc) : soc, 0, stride);
        const bmsgen_float31_t periods = bmsgen_float31_multiply(bmsgen_float31_from(soc_change, 30), periods_per_soc);
        bmsgen_copy_cell(&next, &cell);
        bmsgen_model_hold(model, &query->conditions, &next, query->sign * magnitude, &periods, &predicted);
        if ((soc_change > 0) && bmsgen_is_allowed(query, predicted.voltage_uV)) {
            area += bmsgen_product(soc_change, predicted.voltage_uV + ((last_uV < 0) ? predicted.voltage_uV : last_uV));
            last_uV = predicted.voltage_uV;
            bmsgen_copy_cell(&cell, &next);
        } else {
            stride = bmsgen_floor32(stride, 1u);
        }
    }
    /* The charge of each unit of SOC: more when charging, by the efficiency, and less in an aged cell. */
    const bmsgen_float31_t uAh_per_period = bmsgen_float31_ratio((int64_t)magnitude * (int64_t)model->period_us,
                                                                 INT64_C(3600000000) * model->current_scale);
    const bmsgen_float31_t uAh = bmsgen_float31_multiply(uAh_per_period, periods_per_soc);
    return bmsgen_float31_to(bmsgen_float31_multiply(bmsgen_float31_ratio(area, INT64_C(2000000)), uAh), -30);
}

#endif
