/* bmsgen runtime: the SOC estimator. Yours to use without conditions.
 *
 * The model predicts, the watch judges the sample, and the filter corrects. The lags, the RC branches and the
 * hysteresis forget their errors by themselves, so they run open loop.
 */
#ifndef BMSGEN_ESTIMATOR_H
#define BMSGEN_ESTIMATOR_H

#include "bmsgen_filter.h"
#include "bmsgen_watch.h"

/* The wide words that follow the filter's own. They too are clamped as they are read. */
#define BMSGEN_DISPLAY 5 /* The SOC to show, Q60. */
#define BMSGEN_ANCHOR 6  /* The watch's. */
#define BMSGEN_DOUBT 7   /* The standard deviation of the hysteresis state, Q59; only in a model that has one. */

/* The word that follows the watch's own: how many samples now make one independent reading. */
#define BMSGEN_CORRELATION 7

#define BMSGEN_UNIFORM_SIGMA INT64_C(332819770519635776) /* 1 / sqrt(3), Q59: of a hysteresis that could be anywhere. */
#define BMSGEN_ERROR_PER_DDEGC (BMSGEN_ONE_Q30 / 320) /* Resistances change by some 3 % per kelvin. */

typedef struct {
    bmsgen_noise_t noise;
    bmsgen_plausible_t plausible;
    bmsgen_range_t soc;        /**< Where the estimate may go, Q30. */
    bmsgen_range_t fitted_soc; /**< Q30. */
    bmsgen_range_t fitted_current_uA;
    bmsgen_range_t fitted_temperature_ddegC;
    int32_t usual_temperature_ddegC;
    int32_t start_error_uV;    /**< How far from its OCV a cell of unknown history may be. */
    int32_t unknown_sigma;     /**< Of an SOC that is only a guess, Q30. */
    int64_t display_creep;     /**< How far the display may move in a period without any charge, Q60, under 1. */
    bmsgen_scaled_t leak;      /**< The SOC that a period of sleep may lose unseen. */
} bmsgen_tuning_t;

typedef struct {
    int64_t *state; /**< The model's. */
    int32_t *health;
    int64_t *filter;
    int32_t *watch;
} bmsgen_estimator_t;

/** Start at rest at `soc` (Q60) with a standard deviation of `sigma` (Q30). */
static inline void bmsgen_estimator_init(const bmsgen_tuning_t *tuning, const bmsgen_estimator_t *estimator,
                                         int64_t soc, int32_t sigma)
{
    bmsgen_model_reset(estimator->state, estimator->health, soc);
    bmsgen_filter_init(estimator->filter, sigma);
    bmsgen_watch_reset(estimator->watch, &estimator->filter[BMSGEN_ANCHOR]);
    estimator->watch[BMSGEN_LAST_TEMPERATURE] = tuning->usual_temperature_ddegC;
    estimator->watch[BMSGEN_CORRELATION] = tuning->noise.correlation.low;
    estimator->filter[BMSGEN_DISPLAY] = soc;
    if (BMSGEN_HYSTERESIS != 0) {
        estimator->filter[BMSGEN_DOUBT] = BMSGEN_UNIFORM_SIGMA;
    }
}

/** Start from one sample. The uncertainty is the span of SOC that an unknown history leaves open. */
static inline void bmsgen_estimator_init_from_voltage(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                                      const bmsgen_estimator_t *estimator, int32_t current_uA,
                                                      int32_t voltage_uV, int16_t temperature_ddegC)
{
    bmsgen_estimator_init(tuning, estimator, BMSGEN_HALF_Q60, tuning->unknown_sigma);
    (void)bmsgen_watch_temperature(&tuning->plausible, estimator->watch, temperature_ddegC);
    if (bmsgen_is_outside(voltage_uV, tuning->plausible.voltage_uV) == 0) {
        bmsgen_conditions_t conditions;
        bmsgen_new_conditions(model, estimator->watch[BMSGEN_LAST_TEMPERATURE], &conditions);
        /* The drop is taken at half charge, as the SOC is not known yet; all of it counts as doubt. */
        const bmsgen_place_t at = bmsgen_table_find(&model->circuit, BMSGEN_ONE_Q30 / 2);
        const int32_t current = bmsgen_scale_current(model, current_uA);
        const int64_t drop_uV =
            bmsgen_limit_drop(model, bmsgen_term_apply(model, &conditions, &model->r0, at, current));
        const int64_t doubt_uV = tuning->start_error_uV + bmsgen_size(drop_uV);
        const int64_t ocv_uV = voltage_uV - drop_uV;
        const int32_t soc = bmsgen_soc_at_ocv(model, &conditions, ocv_uV);
        const int32_t above = bmsgen_soc_at_ocv(model, &conditions, ocv_uV + doubt_uV) - soc;
        const int32_t below = soc - bmsgen_soc_at_ocv(model, &conditions, ocv_uV - doubt_uV);
        /* The floor covers a voltage past either end of the curve. */
        const int32_t sigma = bmsgen_clamp32((above > below) ? above : below, BMSGEN_ONE_Q30 / 64, BMSGEN_ONE_Q30);
        bmsgen_filter_init(estimator->filter, sigma);
        estimator->state[0] = (int64_t)soc * BMSGEN_ONE_Q30;
        estimator->filter[BMSGEN_DISPLAY] = estimator->state[0];
    }
}

/* Advance the model. What is still unknown of the hysteresis counts as an error of the voltage. */
static inline void bmsgen_estimator_predict(const bmsgen_model_t *model, const bmsgen_estimator_t *estimator,
                                            int32_t current, bmsgen_scaled_t periods, bmsgen_output_t *predicted)
{
    bmsgen_conditions_t conditions;
    bmsgen_conditions_at(model, estimator->health, estimator->watch[BMSGEN_LAST_TEMPERATURE], &conditions);
    bmsgen_model_advance(model, &conditions, estimator->state, current, periods, predicted);
    if (BMSGEN_HYSTERESIS != 0) {
        const int32_t doubt = bmsgen_follow(&estimator->filter[BMSGEN_DOUBT], 0, predicted->forgotten);
        const int64_t doubt_uV = bmsgen_term_apply(model, &conditions, &model->hysteresis, predicted->at, doubt);
        predicted->error_uV = bmsgen_saturate(predicted->error_uV + bmsgen_size(doubt_uV));
    }
}

/* The display goes toward the estimate by at most `creep` and twice the charge, and never against the current. */
static inline void bmsgen_move_display(const bmsgen_estimator_t *estimator, int32_t current_uA, int64_t moved,
                                       int64_t creep)
{
    const int64_t shown = bmsgen_clamp64(estimator->filter[BMSGEN_DISPLAY], 0, BMSGEN_ONE_Q60);
    const int64_t gap = bmsgen_clamp64(estimator->state[0], 0, BMSGEN_ONE_Q60) - shown;
    const int64_t reach = creep + (2 * bmsgen_size(moved));
    estimator->filter[BMSGEN_DISPLAY] =
        shown + bmsgen_clamp64(gap, (current_uA > 0) ? 0 : -reach, (current_uA < 0) ? 0 : reach);
}

/* The first voltage of a cell at rest is a whole reading. Each repeat of it adds less, and a sleep undoes that. */
static inline void bmsgen_change_correlation(const bmsgen_noise_t *noise, int32_t watch[], int64_t change)
{
    watch[BMSGEN_CORRELATION] =
        (int32_t)bmsgen_add_within(watch[BMSGEN_CORRELATION], change, noise->correlation.low, noise->correlation.high);
}

/** Advance one period. Any arguments; returns BMSGEN_* status bits. */
static inline uint16_t bmsgen_estimator_step(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                             const bmsgen_estimator_t *estimator, int32_t current_uA,
                                             int32_t voltage_uV, int16_t temperature_ddegC,
                                             bmsgen_output_t *predicted)
{
    const bmsgen_noise_t *noise = &tuning->noise;
    int64_t *filter = estimator->filter;
    uint16_t status = bmsgen_watch_temperature(&tuning->plausible, estimator->watch, temperature_ddegC);
    const int32_t limit = bmsgen_scale_current(model, INT32_MAX);
    const int64_t unbiased = bmsgen_scale_current(model, current_uA) - bmsgen_filter_offset(noise, filter);
    const int32_t current = (int32_t)bmsgen_clamp64(unbiased, -limit, limit);
    bmsgen_estimator_predict(model, estimator, current, bmsgen_scaled_one(), predicted);

    status |= bmsgen_watch_sample(&tuning->plausible, estimator->watch, &filter[BMSGEN_ANCHOR], predicted, current_uA,
                                  voltage_uV, filter[BMSGEN_VARIANCE]);
    if (bmsgen_size(current_uA) > model->max_current_uA) {
        status |= BMSGEN_CURRENT_CLAMPED;
    }
    const int64_t drift = noise->drift + bmsgen_apply(noise->drift_by_load, (int32_t)bmsgen_size(current)) +
                          (((status & BMSGEN_CURRENT_FAULTS) != 0u) ? noise->blind_drift : 0);
    bmsgen_filter_widen(filter, drift, noise->offset_drift, noise->offset_wander);

    if (bmsgen_size(current_uA) > tuning->plausible.quiet_uA) {
        estimator->watch[BMSGEN_CORRELATION] = noise->correlation.high;
    }
    const int32_t used_ddegC = estimator->watch[BMSGEN_LAST_TEMPERATURE];
    const bmsgen_range_t fitted = tuning->fitted_temperature_ddegC;
    const int64_t beyond_ddegC = bmsgen_size((int64_t)used_ddegC - bmsgen_clamp32(used_ddegC, fitted.low, fitted.high));
    if ((status & (BMSGEN_VOLTAGE_FAULTS | BMSGEN_CURRENT_FAULTS)) == 0u) {
        const int64_t error =
            bmsgen_clamp64(noise->resistance_error + (beyond_ddegC * BMSGEN_ERROR_PER_DDEGC), 0, BMSGEN_ONE_Q30);
        const bmsgen_scaled_t reading =
            bmsgen_filter_noise(predicted, (int32_t)error, estimator->watch[BMSGEN_CORRELATION]);
        estimator->state[0] += bmsgen_filter_correct(model, noise, filter, predicted, reading,
                                                     voltage_uV - predicted->voltage_uV);
        bmsgen_change_correlation(noise, estimator->watch, 1);
    }
    estimator->state[0] = bmsgen_clamp64(estimator->state[0], (int64_t)tuning->soc.low * BMSGEN_ONE_Q30,
                                         (int64_t)tuning->soc.high * BMSGEN_ONE_Q30);
    bmsgen_move_display(estimator, current_uA, predicted->moved, tuning->display_creep);

    if ((beyond_ddegC != 0) || (bmsgen_is_outside(bmsgen_narrow_soc(estimator->state[0]), tuning->fitted_soc) != 0) ||
        (bmsgen_is_outside(current_uA, tuning->fitted_current_uA) != 0)) {
        status |= BMSGEN_OUTSIDE_FIT;
    }
    return status;
}

/** Let any time pass under a current that is assumed, not measured, so that the sensor's offset plays no part. */
static inline void bmsgen_estimator_sleep(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                          const bmsgen_estimator_t *estimator, uint64_t duration_ms, int32_t current_uA,
                                          int16_t temperature_ddegC)
{
    if (duration_ms != 0u) {
        const uint64_t longest_ms = UINT64_C(1) << 52;
        const int64_t duration_us = INT64_C(1000) * (int64_t)((duration_ms < longest_ms) ? duration_ms : longest_ms);
        const bmsgen_scaled_t periods = bmsgen_periods(model, duration_us);
        bmsgen_output_t predicted;
        (void)bmsgen_watch_temperature(&tuning->plausible, estimator->watch, temperature_ddegC);
        bmsgen_estimator_predict(model, estimator, bmsgen_scale_current(model, current_uA), periods, &predicted);
        bmsgen_watch_reset(estimator->watch, &estimator->filter[BMSGEN_ANCHOR]);
        bmsgen_change_correlation(&tuning->noise, estimator->watch, -bmsgen_scaled_to(periods, 0));

        /* The assumed current may be a quarter off, and the cell discharges itself. */
        const int64_t doubt = (bmsgen_size(predicted.moved) / 4) + bmsgen_shrink(tuning->leak, periods);
        const int64_t wander = bmsgen_shrink(bmsgen_scaled_from(tuning->noise.offset_wander, 60), periods);
        bmsgen_filter_widen(estimator->filter, bmsgen_round_shift(bmsgen_clamp64(doubt, 0, BMSGEN_ONE_Q60), 30u), 0,
                            wander);
        bmsgen_move_display(estimator, current_uA, predicted.moved,
                            bmsgen_shrink(bmsgen_scaled_from(tuning->display_creep, 60), periods));
    }
}

static inline int32_t bmsgen_estimator_offset_uA(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                                 const int64_t filter[])
{
    return bmsgen_saturate(bmsgen_divide(bmsgen_filter_offset(&tuning->noise, filter), model->current_scale));
}

#endif
