/* bmsgen runtime: the usable SOC. Yours to use without conditions.
 *
 * The method is that of docs/methods/usable-soc.md in the manual. With S(z, T) the sag of the model under a pulse,
 *
 *     load      = the peak of (OCV(z) - voltage) / S(z, T), which fades as charge moves
 *     empty_soc = the z at which OCV(z) - load S(z, T) is the cut-off
 *     usable    follows (z - empty_soc) / (full_soc - empty_soc)
 *
 * A load is Q24, and at most 32.
 */
#ifndef BMSGEN_USABLE_H
#define BMSGEN_USABLE_H

#include "bmsgen_block.h"

#if BMSGEN_USABLE == 1

#define BMSGEN_MAX_LOAD BMSGEN_ONE_Q29
#define BMSGEN_MIN_SPAN INT32_C(0x1000000)         /* 2^-6, Q30. */
#define BMSGEN_USABLE_DEAD_BAND INT32_C(0x1000000) /* Likewise. */
#define BMSGEN_FORGETS_THE_PEAK 0x1000000u         /* Likewise. */
#define BMSGEN_REST_MS UINT32_C(600000)
#define BMSGEN_ALMOST_FULL (BMSGEN_ONE_Q30 - INT32_C(0x100000))

/** The tables' rows on each side of a temperature. */
typedef struct {
    uint32_t cold;
    uint32_t warm;
    int32_t share; /**< The warmer one's weight, Q7. */
} bmsgen_rows_t;

BMSGEN_STEP_INLINE void bmsgen_find_rows(const bmsgen_usable_tuning_t *own, int32_t ddegC, bmsgen_rows_t *rows)
{
    const uint32_t position = (uint32_t)bmsgen_clamp32(ddegC - own->first_ddegC, 0, 128 * (int32_t)own->last_row);
    const uint32_t share = position & 127u;
    rows->cold = position >> 7;
    rows->warm = (position + 127u) >> 7;
    rows->share = (int32_t)share;
}

/** The pulse's sag at a point of the grid, Q7 of the table's unit: under 2^23. */
BMSGEN_INLINE int32_t bmsgen_pulse_sag(const bmsgen_usable_tuning_t *own, const bmsgen_rows_t *rows, int32_t k)
{
    const int32_t cold = (int32_t)own->sag_uV.points[(rows->cold * BMSGEN_GRID_POINTS) + (uint32_t)k];
    const int32_t warm = (int32_t)own->sag_uV.points[(rows->warm * BMSGEN_GRID_POINTS) + (uint32_t)k];
    return (128 * cold) + ((warm - cold) * rows->share);
}

/** Where the model expects the charger to stop, Q30. */
BMSGEN_COLD int32_t bmsgen_charged_soc(const bmsgen_usable_tuning_t *own, int32_t ddegC)
{
    bmsgen_rows_t rows;
    bmsgen_find_rows(own, ddegC, &rows);
    const int32_t cold = own->full_soc[rows.cold];
    return cold + (bmsgen_floor32(own->full_soc[rows.warm] - cold, 7u) * rows.share);
}

/** What temperature adds to the OCV. */
static inline int32_t bmsgen_present_shift_uV(const bmsgen_estimator_t *estimator)
{
#if BMSGEN_OCV_SHIFT == 1
    return bmsgen_clamp_size(estimator->circuit.ocv_shift_uV, BMSGEN_MAX_LEVEL_UV);
#else
    (void)estimator;
    return 0;
#endif
}

/** The voltage at a point of the grid under a load, without the shift; within +-2^29. */
BMSGEN_NOINLINE int32_t bmsgen_loaded_uV(const bmsgen_tuning_t *tuning, const bmsgen_rows_t *rows, int32_t load,
                                         int32_t k)
{
    const bmsgen_usable_tuning_t *own = &tuning->usable;
    const uint32_t left = (uint32_t)own->sag_uV.shift - 7u;
    const uint32_t sag = (uint32_t)bmsgen_mul_high(256 * bmsgen_pulse_sag(own, rows, k), load);
    const uint32_t sag_uV = bmsgen_min_u32(sag, (uint32_t)BMSGEN_ONE_Q28 >> left) << left;
    return bmsgen_grid_point(&tuning->grid.ocv_uV, (uint32_t)k) - (int32_t)sag_uV;
}

/** The nearest SOC at which the voltage under the peak load crosses the cut-off. */
BMSGEN_COLD void bmsgen_find_empty(const bmsgen_tuning_t *tuning, bmsgen_estimator_t *estimator)
{
    const int32_t announced =
        bmsgen_mul_clamped(estimator->announced_load, estimator->model.resistance, 28u, BMSGEN_MAX_LOAD);
    const int32_t load = bmsgen_clamp32(announced, bmsgen_clamp32(estimator->load, 0, BMSGEN_MAX_LOAD), INT32_MAX);
    const int32_t empty_uV =
        bmsgen_clamp32(estimator->empty_uV, 0, BMSGEN_ONE_Q29) - bmsgen_present_shift_uV(estimator);
    bmsgen_rows_t rows;
    bmsgen_find_rows(&tuning->usable, estimator->temperature_ddegC, &rows);
    int32_t k = bmsgen_floor32(bmsgen_within_unit(estimator->model.state[0]), 25u);
    int32_t margin_uV = bmsgen_loaded_uV(tuning, &rows, load, k) - empty_uV;
    const bool is_above = margin_uV > 0;
    const int32_t step = is_above ? -INT32_C(1) : INT32_C(1);
    const int32_t end = is_above ? INT32_C(0) : (int32_t)BMSGEN_GRID_STEPS;
    int32_t past = 0;
    while (k != end) {
        const int32_t next_uV = bmsgen_loaded_uV(tuning, &rows, load, k + step) - empty_uV;
        if ((next_uV > 0) != is_above) {
            past =
                bmsgen_floor32(bmsgen_share((uint32_t)bmsgen_abs(margin_uV), bmsgen_abs_diff(margin_uV, next_uV)), 5u);
            break;
        }
        margin_uV = next_uV;
        k += step;
    }
    estimator->empty_soc = (k * INT32_C(0x2000000)) + (step * past);
}

/** A charge as a part of the span from empty to full. All are Q30: from 0 to 1, but for a span that is negative. */
BMSGEN_INLINE int32_t bmsgen_usable_share(int32_t charge, int32_t span)
{
    const int32_t whole = (span > BMSGEN_MIN_SPAN) ? span : BMSGEN_MIN_SPAN;
    return (charge >= whole) ? BMSGEN_ONE_Q30 : bmsgen_share((uint32_t)charge, (uint32_t)whole);
}

/** The peak load fades as charge moves. `soc_change` is Q30, within +-1. */
static inline void bmsgen_fade_load(bmsgen_estimator_t *estimator, int32_t soc_change)
{
    estimator->load = bmsgen_mul_q30(bmsgen_within_unit(estimator->load), BMSGEN_ONE_Q30 - bmsgen_abs(soc_change));
}

/** A sag that was measured from a wrong SOC is no load, so a large correction forgets the peak. */
static inline void bmsgen_note_correction(bmsgen_estimator_t *estimator, int32_t before)
{
    if (bmsgen_abs_diff(bmsgen_within_unit(estimator->model.state[0]), before) > BMSGEN_FORGETS_THE_PEAK) {
        estimator->load = 0;
    }
}

/** Take in the block's lowest voltage. */
BMSGEN_COLD void bmsgen_usable_end_block(const bmsgen_tuning_t *tuning, bmsgen_estimator_t *estimator,
                                         bool is_restarted)
{
    const bmsgen_usable_tuning_t *own = &tuning->usable;
    const int32_t soc = bmsgen_within_unit(estimator->model.state[0]);
    const int32_t k = bmsgen_floor32(bmsgen_clamp32(soc, 0, BMSGEN_ONE_Q30 - 1), 25u);
    bmsgen_rows_t rows;
    bmsgen_find_rows(own, estimator->temperature_ddegC, &rows);
    const int32_t below = 32 * bmsgen_pulse_sag(own, &rows, k);
    const int32_t pulse = below + bmsgen_mul_q30((32 * bmsgen_pulse_sag(own, &rows, k + 1)) - below,
                                                 32 * (soc - (k * INT32_C(0x2000000))));
    const bmsgen_float31_t inverse = bmsgen_float31_reciprocal(bmsgen_float31_from(pulse, 12 - (int)own->sag_uV.shift));
    const int32_t sag_uV = (bmsgen_interpolate(&tuning->grid.ocv_uV, soc) + bmsgen_present_shift_uV(estimator)) -
                           bmsgen_within_unit(estimator->lowest_uV);
    const int32_t load = bmsgen_float31_scale(sag_uV, &inverse, 24);
    estimator->load = bmsgen_clamp32((load > estimator->load) ? load : estimator->load, 0, BMSGEN_MAX_LOAD);
    estimator->lowest_uV = INT32_MAX;
    estimator->rested_blocks = (uint8_t)bmsgen_min_u32((uint32_t)estimator->rested_blocks + 1u, own->rest_blocks);
    bmsgen_find_empty(tuning, estimator);
    if (is_restarted) {
        estimator->usable = bmsgen_usable_share(bmsgen_within_unit(soc - estimator->empty_soc),
                                                bmsgen_within_unit(estimator->full_soc) - estimator->empty_soc);
        estimator->is_full = 0u;
    }
}

/** After the rest of the estimator has started: from a plausible voltage, or from INT32_MAX. */
BMSGEN_COLD void bmsgen_usable_init(const bmsgen_tuning_t *tuning, bmsgen_estimator_t *estimator, int32_t voltage_uV)
{
    estimator->empty_uV = tuning->usable.empty_uV;
    estimator->full_soc = bmsgen_charged_soc(&tuning->usable, estimator->temperature_ddegC);
    estimator->load = 0;
    estimator->announced_load = 0;
    estimator->lowest_uV = voltage_uV;
    estimator->rested_blocks = 0u;
    estimator->taper_slices = 0u;
    bmsgen_usable_end_block(tuning, estimator, true);
    estimator->rested_blocks = 0u;
}

/** Any value. */
static inline void bmsgen_estimator_set_empty_voltage(const bmsgen_tuning_t *tuning, bmsgen_estimator_t *estimator,
                                                      int32_t empty_uV)
{
    estimator->empty_uV = bmsgen_clamp32(empty_uV, 0, BMSGEN_ONE_Q29);
    bmsgen_find_empty(tuning, estimator);
}

/** Any value. */
static inline void bmsgen_estimator_set_peak_current(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                                     bmsgen_estimator_t *estimator, int32_t current_uA)
{
    const int32_t size_uA = -bmsgen_clamp32(current_uA, -model->max_current_uA, 0);
    /* The pulse is of 2C. */
    estimator->announced_load = bmsgen_clamp_to32(
        bmsgen_divide(bmsgen_product(size_uA, INT32_C(0x800000)), (int64_t)model->capacity_uAh), 0, BMSGEN_MAX_LOAD);
    bmsgen_find_empty(tuning, estimator);
}

/** With the charger's settings, the end of a charge is a measurement of the SOC. It overrules an estimate that is
 *  more than three standard deviations from it. */
BMSGEN_COLD void bmsgen_estimator_set_full(const bmsgen_tuning_t *tuning, bmsgen_estimator_t *estimator)
{
    const bmsgen_usable_tuning_t *own = &tuning->usable;
    if ((own->taper_uV != 0) && (estimator->is_full == 0u)) {
        estimator->model.state[0] = bmsgen_within_unit(estimator->model.state[0]);
        const int32_t residual = bmsgen_charged_soc(own, estimator->temperature_ddegC) - estimator->model.state[0];
        const int32_t variance = bmsgen_filter_variance(estimator) + bmsgen_mul_q30(own->full_sigma, own->full_sigma);
        const int64_t excess = bmsgen_mul_q30(residual, residual) - (9 * (int64_t)variance);
        bmsgen_add_variance(estimator, (excess > 0) ? excess : 0);
        bmsgen_filter_measure(&tuning->noise, estimator, BMSGEN_SOC, residual, own->full_sigma);
        estimator->bias = 0;
        estimator->ambiguity = 0u;
        bmsgen_clear_sums(estimator);
    }
    estimator->usable = BMSGEN_ONE_Q30;
    estimator->full_soc = bmsgen_within_unit(estimator->model.state[0]);
    estimator->is_full = 1u;
}

/** Take a plausible sample. Returns whether the charge has ended with it. */
BMSGEN_INLINE bool bmsgen_usable_sample(const bmsgen_tuning_t *tuning, bmsgen_estimator_t *estimator, int32_t current,
                                        int32_t voltage_uV, bool ends_slice)
{
    const bmsgen_usable_tuning_t *own = &tuning->usable;
    bool has_ended = false;
    estimator->lowest_uV = (voltage_uV < estimator->lowest_uV) ? voltage_uV : estimator->lowest_uV;
    if (voltage_uV <= estimator->empty_uV) {
        estimator->empty_soc =
            bmsgen_clamp32(estimator->empty_soc, bmsgen_within_unit(estimator->model.state[0]), BMSGEN_ONE_Q30);
    }
    if (own->taper_uV != 0) {
        const bool is_over = current > own->last_current;
        has_ended = (estimator->taper_slices >= tuning->slices) && !is_over;
        if (is_over && ((current - own->last_current) <= own->last_current) && (voltage_uV >= own->taper_uV)) {
            const uint32_t slices = (uint32_t)estimator->taper_slices + (ends_slice ? 1u : 0u);
            estimator->taper_slices = (uint8_t)bmsgen_min_u32(slices, tuning->slices);
        } else {
            estimator->taper_slices = 0u;
        }
    }
    return has_ended;
}

/** The charge until full, from 0 to 1, for a positive `current`. One that has still to taper bounds it, whatever the
 *  error of the SOC: the slowest taper is taken to last 16 times as long as the fastest. */
static inline int32_t bmsgen_room(const bmsgen_usable_tuning_t *own, int32_t to_full, int32_t current,
                                  int32_t voltage_uV)
{
    int32_t room = (to_full > 0) ? to_full : 0;
    if (own->taper_uV != 0) {
        const int32_t least =
            bmsgen_clamp_to32(bmsgen_apply_gain(&own->taper, current - own->last_current), 0, BMSGEN_ONE_Q30);
        const bool is_bounded =
            (current > own->last_current) && (voltage_uV >= own->taper_uV) && (least < (BMSGEN_ONE_Q30 / 16));
        int32_t most = BMSGEN_ONE_Q30;
        if (is_bounded) {
            most = 16 * least;
        }
        room = bmsgen_clamp32(room, least, most);
    }
    return room;
}

/** What a step or a sleep gives the usable SOC to move by. All but the voltage is Q30, from 0 to 1. */
typedef struct {
    int32_t voltage_uV; /**< 0 if there is none that is plausible. */
    int32_t moved;      /**< The size of the charge that was counted. */
    int32_t slew;       /**< How far it may drift toward its target. */
    int32_t glide;      /**< How far it may move in all. */
} bmsgen_pace_t;

/** Each step uses up its share of what is shown, so that the end of the charge is the end of the scale. */
BMSGEN_NOINLINE void bmsgen_move_usable(const bmsgen_tuning_t *tuning, bmsgen_estimator_t *estimator, int32_t current,
                                        const bmsgen_pace_t *pace)
{
    const bmsgen_usable_tuning_t *own = &tuning->usable;
    const int32_t shown = bmsgen_unit_unlikely(estimator->usable);
    const int32_t soc = bmsgen_unit_unlikely(estimator->model.state[0]);
    const int32_t left = soc - bmsgen_unit_unlikely(estimator->empty_soc);
    const int32_t to_full = bmsgen_unit_unlikely(estimator->full_soc) - soc;
    const bool is_charging = current > tuning->noise.offset_sigma;
    const bool is_discharging = current < -tuning->noise.offset_sigma;
    if (is_charging || is_discharging) {
        estimator->rested_blocks = 0u;
    }
    /* From the end that the cell is going to: the charge until there, and the part of the scale. */
    const int32_t sign = (current > 0) ? INT32_C(1) : -INT32_C(1);
    const int32_t distance =
        (current > 0) ? bmsgen_room(own, to_full, current, pace->voltage_uV) : ((left > 0) ? left : 0);
    const int32_t rest = (current > 0) ? (BMSGEN_ONE_Q30 - shown) : shown;
    const int32_t excess = rest - bmsgen_usable_share(distance, left + to_full);
    const int32_t share = (distance == 0)
                              ? BMSGEN_ONE_Q30
                              : bmsgen_share((uint32_t)pace->moved, (uint32_t)distance + (uint32_t)pace->moved);
    const int32_t half = bmsgen_floor32(rest + bmsgen_floor32(excess, 1u), 1u);
    int32_t change = sign * 2 * bmsgen_clamp32(bmsgen_mul_q30(half, share), 0, BMSGEN_ONE_Q29);
    if (left <= 0) {
        change = is_charging ? 0 : -shown;
    }

    const bool is_apart = !bmsgen_is_within(excess, -BMSGEN_USABLE_DEAD_BAND, BMSGEN_USABLE_DEAD_BAND);
    if (is_apart) {
        const int32_t gap = sign * (excess - bmsgen_clamp_size(excess, BMSGEN_USABLE_DEAD_BAND));
        if ((gap > 0) ? (is_charging || (estimator->rested_blocks >= own->rest_blocks)) : !is_charging) {
            change += bmsgen_clamp_size(gap, pace->slew);
        }
    }
    if (is_discharging || (is_apart && !is_charging)) {
        estimator->is_full = 0u;
    }
    if (estimator->is_full == 0u) {
        const int32_t reach =
            bmsgen_clamp32(2 * bmsgen_clamp32(pace->moved, 0, BMSGEN_ONE_Q29), pace->glide, INT32_MAX);
        const int32_t top =
            bmsgen_clamp32(shown, (own->taper_uV != 0) ? BMSGEN_ALMOST_FULL : BMSGEN_ONE_Q30, INT32_MAX);
        estimator->usable = shown + bmsgen_clamp32(bmsgen_clamp32(change, -reach, reach), -shown, top - shown);
    }
}

static inline int32_t bmsgen_estimator_usable_soc_ppm(const bmsgen_estimator_t *estimator)
{
    return bmsgen_to_ppm(estimator->usable);
}

#endif

#endif
