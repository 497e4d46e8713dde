/* bmsgen runtime: which slice does which part of a block's work. Yours to use without conditions.
 *
 * No step should take much longer than another. So the update at the end of a block has a slice for each of its
 * stages, and the next steps look the parameters up two at a time. Samples are not added up during the update, because
 * its correction would outdate them. At long periods a block has too few slices for that: one step does every stage,
 * and the next every look-up.
 */
#ifndef BMSGEN_SCHEDULE_H
#define BMSGEN_SCHEDULE_H

#include "bmsgen_remaining.h"
#include "bmsgen_sensorless.h"

/* The stages, in their order. The three of the scan are left out while the estimate explains the voltage. */
#define BMSGEN_SUMMING 0u
#define BMSGEN_WEIGH 1u
#define BMSGEN_PREDICT 2u
#define BMSGEN_SCAN_LOW 3u
#define BMSGEN_SCAN_HIGH 4u
#define BMSGEN_DECIDE 5u
#define BMSGEN_CORRECT 6u
#define BMSGEN_CLOSE 7u

#define BMSGEN_LOOKUPS (1 + BMSGEN_POLES) /* The levels, then each pole. */
#define BMSGEN_NEAR_SOC 48u               /* 0.3 points, Q14. */
#define BMSGEN_NEAR_DDEGC 2u
#define BMSGEN_SETTLED_DOWN 16 /* 2^-11, Q15. Rounding would keep a smaller `unsettled` for ever. */

BMSGEN_INLINE bool bmsgen_ends_slice(const bmsgen_tuning_t *tuning, const bmsgen_estimator_t *estimator)
{
    return (estimator->periods & ((UINT32_C(1) << tuning->slice_shift) - 1u)) == 0u;
}

/** Do the look-ups from `first` to before `end`, at the operating point (0) or the one before it (1). */
BMSGEN_COLD void bmsgen_look_up(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                bmsgen_estimator_t *estimator, int point, int first, int end)
{
    const int32_t soc = estimator->lookup_soc[point] * INT32_C(0x10000);
    bmsgen_conditions_t conditions;
    bmsgen_set_temperature(model, estimator->lookup_ddegC[point], &conditions);
    bmsgen_table_find(model->circuit, soc, &conditions.soc);
    for (int k = first; k < end; k++) {
        if (k == 0) {
            bmsgen_look_up_levels(model, &conditions, &estimator->circuit);
            estimator->error_uV = bmsgen_interpolate(&tuning->grid.error_uV, soc);
        } else {
            bmsgen_look_up_pole(model, &conditions, k - 1, NULL, &estimator->circuit);
        }
    }
}

/** The surface SOC, Q14. */
BMSGEN_COLD int16_t bmsgen_lookup_soc(const bmsgen_model_t *model, const bmsgen_estimator_t *estimator)
{
    return (int16_t)bmsgen_floor32(bmsgen_surface_soc(model, &estimator->model) + 0x8000, 16u);
}

/** Make the present SOC and temperature the operating point. */
static inline void bmsgen_fix_operating_point(const bmsgen_model_t *model, bmsgen_estimator_t *estimator)
{
    estimator->lookup_soc[0] = bmsgen_lookup_soc(model, estimator);
    estimator->lookup_ddegC[0] = estimator->temperature_ddegC;
}

/** Whether the cell is so far from the operating point that its parameters are worth looking up again. */
static inline bool bmsgen_has_moved(const bmsgen_model_t *model, const bmsgen_estimator_t *estimator)
{
    return (bmsgen_abs_diff(bmsgen_lookup_soc(model, estimator), estimator->lookup_soc[0]) > BMSGEN_NEAR_SOC) ||
           (bmsgen_abs_diff(estimator->temperature_ddegC, estimator->lookup_ddegC[0]) > BMSGEN_NEAR_DDEGC);
}

/** Every parameter is from the operating point, and the next step starts to renew them. */
BMSGEN_COLD void bmsgen_outdate_parameters(bmsgen_estimator_t *estimator)
{
    estimator->lookup_soc[1] = estimator->lookup_soc[0];
    estimator->lookup_ddegC[1] = estimator->lookup_ddegC[0];
    estimator->looked_up = 0u;
}

/** After a start or a sleep. The next sample may have another temperature. */
BMSGEN_COLD void bmsgen_look_up_all(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                    bmsgen_estimator_t *estimator)
{
    bmsgen_fix_operating_point(model, estimator);
    bmsgen_look_up(model, tuning, estimator, 0, 0, BMSGEN_LOOKUPS);
    bmsgen_outdate_parameters(estimator);
}

/** Do the next look-ups, if any are due. Returns whether it did. */
BMSGEN_INLINE bool bmsgen_renew_parameters(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                           bmsgen_estimator_t *estimator)
{
    const int done = (int)estimator->looked_up;
    const int lookups = BMSGEN_LOOKUPS;
    if (BMSGEN_UNLIKELY(done < lookups)) {
        const int due = done + (tuning->is_spread ? 2 : lookups);
        const int end = (due < lookups) ? due : lookups;
        if (done == 0) {
            bmsgen_fix_operating_point(model, estimator);
        }
        bmsgen_look_up(model, tuning, estimator, 0, done, end);
        estimator->looked_up = (uint8_t)end;
    }
    return done < lookups;
}

/** After a load: the parameters as bmsgen_renew_parameters had left them. */
static inline void bmsgen_restore_parameters(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                             bmsgen_estimator_t *estimator)
{
    const int lookups = BMSGEN_LOOKUPS;
    bmsgen_look_up(model, tuning, estimator, 1, 0, lookups);
    bmsgen_look_up(model, tuning, estimator, 0, 0, (int)bmsgen_min_u32(estimator->looked_up, (uint32_t)lookups));
}

/** The filter's prediction over so many periods, in which the model counted `soc_change` (any value). */
BMSGEN_COLD void bmsgen_pass_time(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                  bmsgen_estimator_t *estimator, const bmsgen_float31_t *periods, int32_t soc_change,
                                  bool is_sensed)
{
    const int32_t change = bmsgen_clamp_size(soc_change, BMSGEN_ONE_Q30 - 1);
#if BMSGEN_USABLE == 1
    bmsgen_note_usage(model, tuning, estimator, periods, change);
    bmsgen_fade_load(estimator, change);
#else
    (void)model;
#endif
    bmsgen_filter_predict(&tuning->noise, estimator, periods, change, is_sensed);
    if (estimator->unsettled != 0u) {
        const int32_t kept = bmsgen_exp_minus((uint32_t)bmsgen_over_periods(&tuning->errors.settling, periods, 26));
        const int32_t left = bmsgen_mul_q30((int32_t)estimator->unsettled, kept);
        estimator->unsettled = (left > BMSGEN_SETTLED_DOWN) ? (uint16_t)left : 0u;
    }
    estimator->periods = 0u;
    estimator->soc_change = 0;
}

/** The same over the steps since the last prediction, if there were any. */
static inline void bmsgen_pass_steps(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                     bmsgen_estimator_t *estimator)
{
    if (estimator->periods != 0u) {
        const bmsgen_float31_t periods = bmsgen_float31_from((int64_t)estimator->periods, 0);
        bmsgen_pass_time(model, tuning, estimator, &periods, estimator->soc_change, true);
    }
}

static inline void bmsgen_predict_block(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                        bmsgen_estimator_t *estimator)
{
    const int32_t soc_change = bmsgen_clamp_size(estimator->soc_change, BMSGEN_ONE_Q30);
    bmsgen_pass_steps(model, tuning, estimator);
    bmsgen_allow_for_temperature(&tuning->noise, estimator, bmsgen_beyond_K(tuning, estimator));
    bmsgen_allow_for_unseen_loss(&tuning->noise, estimator, soc_change, estimator->model.state[0]);
    bmsgen_add_reversal(estimator, -BMSGEN_REVERSAL_LEAK);
}

BMSGEN_COLD void bmsgen_clear_update(bmsgen_estimator_t *estimator)
{
    estimator->stage = BMSGEN_SUMMING;
    estimator->slope_uV = 0;
    estimator->level_error_uV = 0;
    estimator->block_error_uV = 0;
    bmsgen_clear_scan(estimator->scan_sums);
    bmsgen_clear_sums(estimator);
}

static inline void bmsgen_close_block(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                      bmsgen_estimator_t *estimator)
{
    estimator->model.state[0] = bmsgen_within_unit(estimator->model.state[0]);
    estimator->display = (estimator->is_restarted != 0u) ? estimator->model.state[0] : estimator->display;
    bmsgen_clear_update(estimator);
    if (!tuning->is_spread || bmsgen_has_moved(model, estimator)) {
        bmsgen_outdate_parameters(estimator);
    }
#if BMSGEN_USABLE == 1
    bmsgen_usable_end_block(tuning, estimator, estimator->is_restarted != 0u);
#endif
}

/** Do one stage of the update, and return the next. Any stage. A block loses its samples to a leap or a full charge. */
BMSGEN_COLD uint8_t bmsgen_do_stage(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                    bmsgen_estimator_t *estimator, uint8_t stage)
{
    const bool has_samples = estimator->samples != 0u;
    const bool is_measured = has_samples && (BMSGEN_SENSORLESS == 0);
    uint8_t next = (uint8_t)(stage + 1u);
    if (stage == BMSGEN_WEIGH) {
        if (is_measured) {
            bmsgen_weigh_block(model, tuning, estimator);
        }
        if (has_samples && (BMSGEN_SENSORLESS == 1)) {
            bmsgen_sensorless_block(model, tuning, estimator);
        }
    } else if (stage == BMSGEN_PREDICT) {
        bmsgen_predict_block(model, tuning, estimator);
        next = (is_measured && bmsgen_needs_scan(tuning, estimator)) ? BMSGEN_SCAN_LOW : BMSGEN_CORRECT;
    } else if (is_measured && (stage <= BMSGEN_SCAN_HIGH)) {
        bmsgen_scan_half(model, tuning, estimator, stage == BMSGEN_SCAN_LOW);
    } else if (is_measured && (stage == BMSGEN_DECIDE)) {
        next = bmsgen_restart_if_contradicted(model, tuning, estimator) ? BMSGEN_CLOSE : BMSGEN_CORRECT;
    } else if (is_measured && (stage == BMSGEN_CORRECT)) {
        bmsgen_correct_block(tuning, estimator);
    } else {
        bmsgen_close_block(model, tuning, estimator);
        next = BMSGEN_SUMMING;
    }
    return next;
}

/** Go on with an update, by one stage or to its end. After a restart it goes to its end, so that what is shown jumps in
 *  the step that reports it. */
BMSGEN_COLD void bmsgen_update(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                               bmsgen_estimator_t *estimator, bool is_whole)
{
    bool goes_on = true;
    while (goes_on && (estimator->stage != BMSGEN_SUMMING)) {
        const int32_t before = bmsgen_within_unit(estimator->model.state[0]);
        estimator->stage = bmsgen_do_stage(model, tuning, estimator, estimator->stage);
#if BMSGEN_USABLE == 1
        bmsgen_note_correction(estimator, before);
#else
        (void)before;
#endif
        goes_on = is_whole || (estimator->is_restarted != 0u);
    }
}

/** After a load. If the record had no room for the results of an update's first stages, do the whole update now. */
static inline void bmsgen_restore_update(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                         bmsgen_estimator_t *estimator)
{
    const bool is_weighed = (estimator->stage > BMSGEN_WEIGH) && (estimator->stage < BMSGEN_CLOSE);
    if ((BMSGEN_SENSORLESS == 0) && is_weighed && (estimator->samples != 0u) && (estimator->block_error_uV == 0)) {
        estimator->stage = BMSGEN_WEIGH;
        bmsgen_update(model, tuning, estimator, true);
    }
}

/** A step that `is_busy` with other work leaves the next stage to a later slice. Returns status bits. */
BMSGEN_INLINE uint32_t bmsgen_end_slice(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                        bmsgen_estimator_t *estimator, bool is_busy)
{
    uint32_t status = 0u;
    if (BMSGEN_UNLIKELY(estimator->slices_left <= 1u)) {
        estimator->slices_left = tuning->slices;
        estimator->stage = (estimator->stage == BMSGEN_SUMMING) ? BMSGEN_WEIGH : estimator->stage;
    } else {
        estimator->slices_left--;
    }
    if ((estimator->stage != BMSGEN_SUMMING) && !(is_busy && tuning->is_spread)) {
        bmsgen_update(model, tuning, estimator, !tuning->is_spread);
    }
    if (BMSGEN_UNLIKELY(estimator->is_restarted != 0u)) {
        estimator->is_restarted = 0u;
        status = BMSGEN_RESTARTED;
    }
    return status;
}

#endif
