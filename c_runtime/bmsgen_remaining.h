/* bmsgen runtime: times, charge and energy to go, and the cycle count. Yours to use without conditions.
 *
 * The method is that of docs/methods/usable-soc.md in the manual. A block's end only averages the load. All else is
 * worked out when it is asked for.
 */
#ifndef BMSGEN_REMAINING_H
#define BMSGEN_REMAINING_H

#include "bmsgen_usable.h"

#if BMSGEN_USABLE == 1

#define BMSGEN_NOT_APPLICABLE UINT32_MAX
#define BMSGEN_AWAKE_MS 10000u
#define BMSGEN_STEADY_MS UINT32_C(60000)   /* The least time after which a load has settled. */
#define BMSGEN_WINDOW_MS UINT32_C(1800000) /* About one drive cycle. */
#define BMSGEN_MIDPOINTS 8
#define BMSGEN_TAPER_BISECTIONS 14

static inline void bmsgen_usage_init(bmsgen_estimator_t *estimator)
{
    estimator->recent_current = 0;
    estimator->mean_current = 0;
    estimator->charger_current = 0;
    estimator->window_ms = 0u;
    estimator->steady_ms = 0u;
    estimator->taper_ms = 0u;
    estimator->last_taper_s = 0u;
    estimator->last_charger = 0u;
    estimator->last_taper_ddegC = 0;
    estimator->cycles = 0u;
    estimator->cycles_fraction = 0u;
}

/** Periods in units of so many microseconds, up to INT32_MAX. */
BMSGEN_COLD uint32_t bmsgen_duration(const bmsgen_model_t *model, bmsgen_float31_t periods, int32_t unit_us)
{
    const bmsgen_float31_t each = bmsgen_float31_ratio((int64_t)model->period_us, unit_us);
    return (uint32_t)bmsgen_saturate(bmsgen_float31_to(bmsgen_float31_multiply(periods, each), 0));
}

/** The periods in which a current of this magnitude, in the direction of `sign`, moves the SOC by `span` (Q30). */
BMSGEN_COLD bmsgen_float31_t bmsgen_periods_to_move(const bmsgen_model_t *model, const bmsgen_cell_t *cell,
                                                    int32_t sign, int32_t span, int64_t magnitude)
{
    const bmsgen_float31_t gain =
        bmsgen_float31_from(bmsgen_count_gain(model, cell, sign), 60 + (int)model->discharge.shift);
    const bmsgen_float31_t each = bmsgen_float31_multiply(gain, bmsgen_float31_from(magnitude, 0));
    return bmsgen_float31_multiply(bmsgen_float31_from(span, 30), bmsgen_float31_reciprocal(each));
}

/** The voltage after a charge from empty to `soc` (Q30) at a positive `current`. */
BMSGEN_COLD int32_t bmsgen_charging_uV(const bmsgen_model_t *model, const bmsgen_estimator_t *estimator,
                                       int32_t current, int32_t soc, int16_t ddegC)
{
    const bmsgen_float31_t periods = bmsgen_periods_to_move(model, &estimator->model, 1, soc, current);
    bmsgen_conditions_t conditions;
    bmsgen_prediction_t predicted;
    bmsgen_cell_t cell;
    bmsgen_model_reset(&cell, 0);
    cell.inverse_capacity = estimator->model.inverse_capacity;
    cell.resistance = estimator->model.resistance;
    bmsgen_set_temperature(model, ddegC, &conditions);
    bmsgen_model_hold(model, &conditions, &cell, current, &periods, &predicted);
    return predicted.voltage_uV;
}

/** How far before full (Q30) the `charger` current gives the voltage that the `end` current gives at full. That is the
 *  charger's voltage as the model has it, so that an error in the OCV near full cancels. */
BMSGEN_COLD int32_t bmsgen_taper_span(const bmsgen_model_t *model, const bmsgen_estimator_t *estimator, int32_t charger,
                                      int32_t end, int16_t ddegC)
{
    const int32_t full_soc = bmsgen_clamp32(estimator->full_soc, BMSGEN_MIN_SPAN, BMSGEN_ONE_Q30);
    const int32_t limit_uV = bmsgen_charging_uV(model, estimator, end, full_soc, ddegC);
    int32_t soc = 0;
    int32_t step = full_soc;
    for (int k = 0; k < BMSGEN_TAPER_BISECTIONS; k++) {
        step = bmsgen_floor32(step, 1u);
        soc += (bmsgen_charging_uV(model, estimator, charger, soc + step, ddegC) <= limit_uV) ? step : 0;
    }
    return full_soc - soc;
}

/** From `current` to the `end` of an exponential decay that starts at `charger` and puts in the SOC `taper` (Q30).
 *  charger >= current > end > 0. */
BMSGEN_COLD bmsgen_float31_t bmsgen_tail_periods(const bmsgen_model_t *model, const bmsgen_cell_t *cell, int32_t taper,
                                                 int32_t charger, int32_t current, int32_t end)
{
    /* ln x = asinh((x - 1 / x) / 2) */
    const bmsgen_float31_t x =
        bmsgen_float31_ratio(bmsgen_square(current) - bmsgen_square(end), 2 * bmsgen_product(current, end));
    const int32_t logarithm = bmsgen_asinh_of(x.mantissa, (int8_t)x.exponent, 1);
    return bmsgen_float31_multiply(bmsgen_periods_to_move(model, cell, 1, taper, (int64_t)charger - end),
                                   bmsgen_float31_from(logarithm, 26));
}

/** The length of the last whole taper over the model's, Q28, within a factor of 2 of 1. It is 1 before the first. */
BMSGEN_COLD int32_t bmsgen_taper_ratio(const bmsgen_model_t *model, const bmsgen_estimator_t *estimator, int32_t end)
{
    const int32_t charger =
        bmsgen_clamp32((int32_t)estimator->last_charger * 32768, 0, model->max_current_uA * model->current_scale);
    int32_t ratio = BMSGEN_ONE_Q28;
    if ((estimator->last_taper_s != 0u) && (bmsgen_floor32(charger, 1u) > end)) {
        const int32_t span = bmsgen_taper_span(model, estimator, charger, end, estimator->last_taper_ddegC);
        const bmsgen_float31_t expected =
            bmsgen_tail_periods(model, &estimator->model, span, charger, charger - bmsgen_floor32(charger, 3u), end);
        const int64_t expected_ms = 1 + (int64_t)bmsgen_duration(model, expected, 1000);
        const int64_t taken = bmsgen_product(1000 * (int32_t)estimator->last_taper_s, BMSGEN_ONE_Q28);
        ratio = bmsgen_clamp_to32(bmsgen_divide(taken, expected_ms), BMSGEN_ONE_Q28 / 2, BMSGEN_ONE_Q29);
    }
    return ratio;
}

/** Near the charger's voltage, a lower current is its doing. A whole taper is kept, to correct the model's. */
BMSGEN_COLD void bmsgen_follow_charger(const bmsgen_tuning_t *tuning, bmsgen_estimator_t *estimator,
                                       uint32_t elapsed_ms)
{
    const int32_t end = tuning->usable.last_current;
    const int32_t current = estimator->recent_current;
    const uint32_t taper_ms = bmsgen_min_u32(estimator->taper_ms, (uint32_t)BMSGEN_ONE_Q30);
    const bool is_held = estimator->last_voltage_uV >= tuning->usable.taper_uV;
    int32_t charger = estimator->charger_current;
    if ((estimator->is_full != 0u) && (taper_ms != 0u) && (bmsgen_floor32(charger, 1u) > end)) {
        const int32_t taper_s = bmsgen_mul_q30((int32_t)taper_ms, INT32_C(1073742)); /* A thousandth. */
        estimator->last_taper_s = (uint16_t)bmsgen_min_u32((uint32_t)taper_s, UINT16_MAX);
        estimator->last_charger = (uint16_t)((uint32_t)charger >> 15);
        estimator->last_taper_ddegC = estimator->temperature_ddegC;
    }
    charger = (is_held && (charger > current)) ? charger : current;
    const bool is_tapering = (current > bmsgen_floor32(end, 1u)) &&
                             (current < (charger - bmsgen_floor32(charger, 3u))) && (estimator->is_full == 0u);
    estimator->taper_ms = is_tapering ? bmsgen_min_u32(taper_ms + elapsed_ms, (uint32_t)BMSGEN_ONE_Q30) : 0u;
    estimator->charger_current = charger;
}

/** Whether another current is within an eighth of this one, or within the sensor's offset. Any other. */
BMSGEN_COLD bool bmsgen_currents_agree(const bmsgen_tuning_t *tuning, int32_t current, int32_t other)
{
    return bmsgen_abs_diff(current, other) <=
           (((uint32_t)bmsgen_abs(current) >> 3) + (uint32_t)tuning->noise.offset_sigma);
}

/** Take in a block or a sleep, in which the model counted `soc_change` (Q30, within +-1). A changing load is
 *  averaged for long; one that has settled is taken as it is. */
BMSGEN_COLD void bmsgen_note_usage(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                   bmsgen_estimator_t *estimator, const bmsgen_float31_t *periods, int32_t soc_change)
{
    const int32_t moved = bmsgen_abs(soc_change);
    const int32_t gain = bmsgen_count_gain(model, &estimator->model, soc_change);
    const bmsgen_float31_t inverse = bmsgen_float31_reciprocal(bmsgen_float31_times(*periods, (gain > 0) ? gain : 1));
    const int32_t half = bmsgen_float31_scale(moved, &inverse, 29 + (int)model->discharge.shift);
    const int32_t size = 2 * bmsgen_clamp_size(half, (model->max_current_uA * model->current_scale) / 2);
    const int32_t current = (soc_change < 0) ? -size : size;
    const uint32_t elapsed_ms =
        (uint32_t)bmsgen_clamp32(bmsgen_over_periods(&tuning->usable.period_ms, periods, 0), 1, BMSGEN_ONE_Q30);

    const bool is_same = bmsgen_currents_agree(tuning, current, estimator->recent_current);
    uint32_t window_ms = bmsgen_min_u32(estimator->window_ms, BMSGEN_WINDOW_MS);
    const uint32_t before_ms = bmsgen_min_u32(estimator->steady_ms, BMSGEN_WINDOW_MS);
    estimator->steady_ms = is_same ? bmsgen_min_u32(before_ms + elapsed_ms, BMSGEN_WINDOW_MS) : 0u;
    /* A load that has kept changing may only be pausing, so it has to stay for longer. A charger need not. */
    if ((estimator->steady_ms >= BMSGEN_STEADY_MS) &&
        ((current > tuning->noise.offset_sigma) || (estimator->steady_ms >= (window_ms >> 2)))) {
        const bool is_kept = bmsgen_currents_agree(tuning, current, estimator->mean_current);
        window_ms = is_kept ? bmsgen_min_u32(window_ms, BMSGEN_STEADY_MS) : 0u;
    }
    /* A device that leaves standby for good, and not for one burst, has a new load. */
    const int32_t offset = tuning->noise.offset_sigma;
    if (bmsgen_is_within(estimator->mean_current, -offset, offset) && (size > offset) &&
        (elapsed_ms >= BMSGEN_AWAKE_MS)) {
        window_ms = 0u;
    }
    const int32_t mean = bmsgen_floor32(estimator->mean_current, 2u);
    const int32_t weight = (window_ms == 0u) ? BMSGEN_ONE_Q30 : bmsgen_share(elapsed_ms, window_ms + elapsed_ms);
    estimator->mean_current = 4 * (mean + bmsgen_mul_q30(bmsgen_floor32(current, 2u) - mean, weight));
    estimator->window_ms = bmsgen_min_u32(window_ms + elapsed_ms, BMSGEN_WINDOW_MS);
    estimator->recent_current = current;

    const uint32_t drawn = (uint32_t)estimator->cycles_fraction + ((soc_change < 0) ? (uint32_t)moved : 0u);
    estimator->cycles += bmsgen_min_u32(drawn >> 14, UINT32_MAX - estimator->cycles);
    estimator->cycles_fraction = (uint16_t)(drawn & 0x3fffu);
    if (tuning->usable.taper_uV != 0) {
        bmsgen_follow_charger(tuning, estimator, elapsed_ms);
    }
}

static inline uint32_t bmsgen_estimator_millicycles(const bmsgen_estimator_t *estimator)
{
    return (uint32_t)bmsgen_round64((int64_t)estimator->cycles * 1000, 16u);
}

/** The SOC between empty and full, Q30. */
BMSGEN_COLD int32_t bmsgen_usable_span(const bmsgen_estimator_t *estimator)
{
    return bmsgen_clamp_to32((int64_t)estimator->full_soc - estimator->empty_soc, 0, BMSGEN_ONE_Q30);
}

/** The part of it that is left, Q30. */
BMSGEN_COLD int32_t bmsgen_remaining_soc(const bmsgen_estimator_t *estimator)
{
    return bmsgen_mul_q30(bmsgen_usable_span(estimator), bmsgen_within_unit(estimator->usable));
}

/** The charge in a span of SOC (Q30, 0 to 1). */
BMSGEN_COLD uint32_t bmsgen_charge_uAh(const bmsgen_model_t *model, const bmsgen_cell_t *cell, int32_t span)
{
    return (uint32_t)bmsgen_round64((int64_t)bmsgen_capacity_uAh(model, cell) * span, 30u);
}

static inline uint32_t bmsgen_estimator_full_uAh(const bmsgen_model_t *model, const bmsgen_estimator_t *estimator)
{
    return bmsgen_charge_uAh(model, &estimator->model, bmsgen_usable_span(estimator));
}

static inline uint32_t bmsgen_estimator_remaining_uAh(const bmsgen_model_t *model, const bmsgen_estimator_t *estimator)
{
    return bmsgen_charge_uAh(model, &estimator->model, bmsgen_remaining_soc(estimator));
}

/** What a charge yields at the mean load, or at a light one: the midpoint rule on the model's voltage. Any charge. */
BMSGEN_COLD int64_t bmsgen_yield_uWh(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                     const bmsgen_estimator_t *estimator, uint32_t charge_uAh)
{
    const int32_t load =
        bmsgen_clamp_to32(-(int64_t)estimator->mean_current, bmsgen_scale_current(model, tuning->plausible.quiet_uA),
                          model->max_current_uA * model->current_scale);
    const int32_t lowest_uV = bmsgen_clamp32(estimator->empty_uV, 0, model->max_voltage_uV);
    const bmsgen_float31_t periods_per_uAh =
        bmsgen_float31_ratio(INT64_C(3600000000) * model->current_scale, (int64_t)load * (int64_t)model->period_us);
    /* Half of one of the eight steps. */
    bmsgen_float31_t periods = bmsgen_float31_multiply(bmsgen_float31_from((int64_t)charge_uAh, 4), periods_per_uAh);
    bmsgen_conditions_t conditions;
    bmsgen_cell_t ahead;
    int64_t sum_uV = 0;
    bmsgen_set_temperature(model, estimator->temperature_ddegC, &conditions);
    bmsgen_copy_cell(&ahead, &estimator->model);
    for (int k = 0; k < BMSGEN_MIDPOINTS; k++) {
        bmsgen_prediction_t predicted;
        bmsgen_model_hold(model, &conditions, &ahead, -load, &periods, &predicted);
        sum_uV += bmsgen_clamp32(predicted.voltage_uV, lowest_uV, INT32_MAX);
        periods.exponent += (k == 0) ? 1 : 0;
    }
    return bmsgen_divide((int64_t)charge_uAh * bmsgen_round64(sum_uV, 3u), BMSGEN_MILLION);
}

static inline int64_t bmsgen_estimator_remaining_uWh(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                                     const bmsgen_estimator_t *estimator)
{
    return bmsgen_yield_uWh(model, tuning, estimator, bmsgen_estimator_remaining_uAh(model, estimator));
}

BMSGEN_COLD uint32_t bmsgen_estimator_time_to_empty_s(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                                      const bmsgen_estimator_t *estimator)
{
    const int64_t load = -(int64_t)estimator->mean_current;
    uint32_t time_s = BMSGEN_NOT_APPLICABLE;
    if (load > tuning->noise.offset_sigma) {
        time_s = bmsgen_duration(
            model, bmsgen_periods_to_move(model, &estimator->model, -1, bmsgen_remaining_soc(estimator), load),
            BMSGEN_MILLION);
    }
    return time_s;
}

/** At a constant `current` (positive) up to the taper, and then one that decays exponentially to the charger's end. */
BMSGEN_COLD uint32_t bmsgen_charging_time_s(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                            const bmsgen_estimator_t *estimator, int32_t current)
{
    const bmsgen_cell_t *cell = &estimator->model;
    const int32_t end = tuning->usable.last_current;
    const int32_t charger =
        bmsgen_clamp32(estimator->charger_current, current, model->max_current_uA * model->current_scale);
    const int32_t modelled =
        (charger > end) ? bmsgen_taper_span(model, estimator, charger, end, estimator->temperature_ddegC) : 0;
    const int32_t taper = bmsgen_mul_clamped(modelled, bmsgen_taper_ratio(model, estimator, end), 28u, BMSGEN_ONE_Q30);
    /* A current that has fallen by a quarter is tapering, whatever the SOC says. */
    const int32_t untapered =
        bmsgen_clamp_to32(8 * (bmsgen_divide(bmsgen_product(current, BMSGEN_ONE_Q30), charger) - (3 * BMSGEN_ONE_Q28)),
                          0, BMSGEN_ONE_Q30);
    const int32_t span = bmsgen_clamp_to32(((int64_t)estimator->full_soc - taper) - cell->state[0], 0, BMSGEN_SOC_MAX);
    uint32_t time_s = bmsgen_duration(
        model, bmsgen_periods_to_move(model, cell, 1, bmsgen_mul_q30(span, untapered), current), BMSGEN_MILLION);
    if (current > end) {
        time_s +=
            bmsgen_duration(model, bmsgen_tail_periods(model, cell, taper, charger, current, end), BMSGEN_MILLION);
    }
    return bmsgen_min_u32(time_s, (uint32_t)INT32_MAX);
}

BMSGEN_COLD uint32_t bmsgen_estimator_time_to_full_s(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                                     const bmsgen_estimator_t *estimator)
{
    const int32_t current = bmsgen_clamp32(estimator->recent_current, 0, model->max_current_uA * model->current_scale);
    uint32_t time_s = BMSGEN_NOT_APPLICABLE;
    if (tuning->usable.taper_uV == 0) {
        /* The charger is not known. */
    } else if (estimator->is_full != 0u) {
        time_s = 0u;
    } else if ((current > tuning->noise.offset_sigma) && (estimator->mean_current > tuning->noise.offset_sigma)) {
        time_s = bmsgen_charging_time_s(model, tuning, estimator, current);
    } else {
        /* It is not charging. */
    }
    return time_s;
}

#endif

#endif
