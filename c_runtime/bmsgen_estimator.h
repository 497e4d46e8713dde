/* bmsgen runtime: the SOC estimator. Yours to use without conditions.
 *
 * The model predicts, the watch judges the sample, and the filter corrects. The lags, the RC branches and the
 * hysteresis forget their errors by themselves, so they run open loop.
 */
#ifndef BMSGEN_ESTIMATOR_H
#define BMSGEN_ESTIMATOR_H

#include "bmsgen_filter.h"
#include "bmsgen_plausibility.h"

#define BMSGEN_UNIFORM_SIGMA INT32_C(309962566) /* 1 / sqrt(3), Q29: of a hysteresis that could be anywhere. */
#define BMSGEN_ERROR_PER_DDEGC 205u             /* Q16: resistances change by some 3 % per kelvin. */

typedef struct {
    bmsgen_noise_t noise;
    bmsgen_plausible_t plausible;
    bmsgen_range_t soc;        /**< Where the estimate may go, Q30. */
    bmsgen_range_t fitted_soc; /**< Q30. */
    bmsgen_range_t fitted_current_uA;
    bmsgen_range_t fitted_temperature_ddegC;
    int16_t usual_temperature_ddegC;
    int32_t start_error_uV;    /**< How far from its OCV a cell of unknown history may be; under 2^28. */
    int32_t unknown_sigma;     /**< Of an SOC that is only a guess, Q30. */
    uint32_t display_slew;    /**< How far the display may move in a period without any charge, Q30, under 1. */
    bmsgen_float31_t leak;      /**< The SOC that a period of sleep may lose unseen. */
} bmsgen_tuning_t;

/** What a step leaves for the resistance tracker. */
typedef struct {
    int32_t rested_uV;
    int32_t drop_uV;
    int32_t error_uV;
} bmsgen_step_report_t;

/** Start at rest at `soc` with a standard deviation of `sigma`, both Q30 and from 0 to 1. */
BMSGEN_COLD void bmsgen_estimator_init(const bmsgen_tuning_t *tuning, bmsgen_estimator_t *estimator, int32_t soc,
                                       int32_t sigma)
{
    bmsgen_model_reset(&estimator->model, soc);
    bmsgen_filter_init(&tuning->noise, estimator, sigma);
    bmsgen_plausibility_reset(estimator);
    estimator->temperature_ddegC = tuning->usual_temperature_ddegC;
    estimator->correlation = tuning->noise.first_correlation;
    estimator->display = soc;
#if BMSGEN_HYSTERESIS == 1
    estimator->hysteresis_sigma = BMSGEN_UNIFORM_SIGMA;
    estimator->hysteresis_sigma_fraction = BMSGEN_HALF_FRACTION;
#endif
}

/** Start from one sample. The uncertainty is the span of SOC that an unknown history leaves open. */
BMSGEN_COLD void bmsgen_estimator_init_from_voltage(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                                    bmsgen_estimator_t *estimator, int32_t current_uA,
                                                    int32_t voltage_uV, int16_t temperature_ddegC)
{
    int32_t soc = BMSGEN_ONE_Q29;
    int32_t sigma = tuning->unknown_sigma;
    estimator->temperature_ddegC = tuning->usual_temperature_ddegC;
    (void)bmsgen_check_temperature(&tuning->plausible, estimator, temperature_ddegC);
    const int16_t used_ddegC = estimator->temperature_ddegC;
    if (!bmsgen_is_outside(voltage_uV, &tuning->plausible.voltage_uV)) {
        bmsgen_conditions_t conditions;
        bmsgen_set_temperature(model, used_ddegC, &conditions);
        /* The drop is taken at half charge, as the SOC is not known yet; all of it counts as doubt. */
        bmsgen_table_find(model->circuit, soc, &conditions.at);
        const int32_t drop_uV = bmsgen_ohmic_drop_uV(model, &conditions, bmsgen_scale_current(model, current_uA));
        const int32_t sigma_uV = tuning->start_error_uV + bmsgen_abs(drop_uV);
        const int32_t ocv_uV = voltage_uV - drop_uV;
        soc = bmsgen_soc_at_ocv(model, &conditions, ocv_uV);
        const int32_t above = bmsgen_soc_at_ocv(model, &conditions, ocv_uV + sigma_uV) - soc;
        const int32_t below = soc - bmsgen_soc_at_ocv(model, &conditions, ocv_uV - sigma_uV);
        /* The floor covers a voltage past either end of the curve. */
        sigma = bmsgen_clamp32((above > below) ? above : below, BMSGEN_ONE_Q30 / 64, INT32_MAX);
    }
    bmsgen_estimator_init(tuning, estimator, soc, sigma);
    estimator->temperature_ddegC = used_ddegC;
}

/* What is still unknown of the hysteresis counts as an error of the voltage. */
BMSGEN_STEP_INLINE void bmsgen_add_hysteresis_error(const bmsgen_model_t *model, const bmsgen_conditions_t *conditions,
                                         bmsgen_estimator_t *estimator, bmsgen_prediction_t *predicted)
{
#if BMSGEN_HYSTERESIS == 1
    const int32_t sigma = bmsgen_step_pole(&estimator->hysteresis_sigma, &estimator->hysteresis_sigma_fraction, 0, predicted->hysteresis_gain);
    predicted->error_uV += bmsgen_abs((int32_t)bmsgen_term_apply(model, conditions, &model->hysteresis, sigma));
#else
    (void)model;
    (void)conditions;
    (void)estimator;
    (void)predicted;
#endif
}

/* The display goes toward the estimate by at most `reach`, and never against the current. */
BMSGEN_INLINE void bmsgen_move_display(bmsgen_estimator_t *estimator, int32_t current_uA, uint32_t reach)
{
    const int32_t soc = bmsgen_clamp32(estimator->model.state[0], 0, BMSGEN_ONE_Q30 - 1);
    const int32_t shown = bmsgen_clamp_unlikely(estimator->display, 0, BMSGEN_ONE_Q30);
    const int32_t gap = soc - shown;
    int32_t next = shown;
    if (gap < 0) {
        next -= (current_uA > 0) ? 0 : (int32_t)bmsgen_min_u32(0u - (uint32_t)gap, reach);
    } else {
        next += (current_uA < 0) ? 0 : (int32_t)bmsgen_min_u32((uint32_t)gap, reach);
    }
    estimator->display = next;
}

/* Whether x is within two ranges, by one comparison where the compiler knows them. */
BMSGEN_INLINE bool bmsgen_is_within_both(int32_t x, const bmsgen_range_t *range, int32_t low, int32_t high)
{
    const int32_t from = (range->low > low) ? range->low : low;
    const int32_t to = (range->high < high) ? range->high : high;
    return (from <= to) && bmsgen_is_within(x, from, to);
}

/* The sensor's current less its offset, within the model's limit. Adds its status bits. */
BMSGEN_INLINE int32_t bmsgen_read_current(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                          bmsgen_estimator_t *estimator, int32_t current_uA, uint32_t *status)
{
    const int32_t max_uA = model->max_current_uA;
    const int32_t safe_uA = bmsgen_floor32(max_uA, 1u); /* No offset takes this past the limit. */
    const int32_t offset = bmsgen_filter_offset(&tuning->noise, estimator);
    int32_t current = 0;
    estimator->offset = bmsgen_clamp_unlikely(estimator->offset, -tuning->noise.max_offset, tuning->noise.max_offset);
    if (BMSGEN_UNLIKELY(!bmsgen_is_within_both(current_uA, &tuning->fitted_current_uA, -safe_uA, safe_uA))) {
        const int32_t limit = max_uA * model->current_scale;
        current = bmsgen_add_clamped_wide(bmsgen_scale_current(model, current_uA), -offset, -limit, limit);
        *status |= bmsgen_is_within(current_uA, -max_uA, max_uA) ? 0u : BMSGEN_CURRENT_CLAMPED;
        *status |= bmsgen_is_outside(current_uA, &tuning->fitted_current_uA) ? BMSGEN_OUTSIDE_FIT : 0u;
    } else {
        current = (current_uA * model->current_scale) - offset;
    }
    return current;
}

/* Keeps a plausible temperature, and adds the status bits. Returns how unsure the resistances are there, Q16. */
BMSGEN_INLINE uint32_t bmsgen_read_temperature(const bmsgen_tuning_t *tuning, bmsgen_estimator_t *estimator,
                                               int16_t ddegC, uint32_t *status)
{
    const bmsgen_range_t *fitted = &tuning->fitted_temperature_ddegC;
    uint32_t error = tuning->noise.resistance_error;
    if (BMSGEN_UNLIKELY(!bmsgen_is_within_both(ddegC, &tuning->plausible.temperature_ddegC, fitted->low, fitted->high))) {
        *status |= bmsgen_check_temperature(&tuning->plausible, estimator, ddegC);
        const int32_t used = estimator->temperature_ddegC;
        if (bmsgen_is_outside(used, fitted)) {
            const uint32_t beyond = bmsgen_abs_diff(used, (used < fitted->low) ? fitted->low : fitted->high);
            error = bmsgen_min_u32(error + (beyond * BMSGEN_ERROR_PER_DDEGC), 0xffffu);
            *status |= BMSGEN_OUTSIDE_FIT;
        }
    } else {
        estimator->temperature_ddegC = ddegC;
    }
    return error;
}

/** Advance one period. Any arguments; `report` may be NULL. Returns BMSGEN_* status bits. */
BMSGEN_INLINE uint16_t bmsgen_estimator_step(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                             bmsgen_estimator_t *estimator, int32_t current_uA, int32_t voltage_uV,
                                             int16_t temperature_ddegC, bmsgen_step_report_t *report)
{
    const bmsgen_noise_t *noise = &tuning->noise;
    bmsgen_conditions_t conditions;
    bmsgen_prediction_t predicted;
    uint32_t status = 0u;
    const uint32_t resistance_error = bmsgen_read_temperature(tuning, estimator, temperature_ddegC, &status);
    const int32_t current = bmsgen_read_current(model, tuning, estimator, current_uA, &status);
    bmsgen_filter_predict(noise, estimator, current);
    BMSGEN_COMPILER_BARRIER();
    bmsgen_set_temperature(model, estimator->temperature_ddegC, &conditions);
    bmsgen_model_advance(model, &conditions, &estimator->model, current, NULL, &predicted);
    bmsgen_add_hysteresis_error(model, &conditions, estimator, &predicted);
    if (report != NULL) {
        report->rested_uV = predicted.rested_uV;
        report->drop_uV = predicted.drop_uV;
        report->error_uV = predicted.error_uV;
    }
    status |= bmsgen_check_sample(&tuning->plausible, noise, estimator, &predicted, current_uA, voltage_uV);

    /* The first voltage of a cell at rest is a whole reading, and each repeat of it adds less. A load ends that. */
    if (BMSGEN_UNLIKELY(estimator->correlation < noise->correlation) &&
        !bmsgen_is_within(current_uA, -tuning->plausible.quiet_uA, tuning->plausible.quiet_uA)) {
        estimator->correlation = noise->correlation;
    }
    int32_t correction = 0;
    if (BMSGEN_UNLIKELY((status & (BMSGEN_VOLTAGE_FAULTS | BMSGEN_CURRENT_FAULTS)) != 0u)) {
        if ((status & BMSGEN_CURRENT_FAULTS) != 0u) {
            bmsgen_add_variance(noise, estimator, noise->blind_drift);
        }
    } else {
        const int32_t innovation_uV = voltage_uV - predicted.voltage_uV;
        if (BMSGEN_SECANT == 1) {
            const bmsgen_float16_t variance = bmsgen_variance(noise, estimator);
            if (variance.exponent >= BMSGEN_SECANT_EXPONENT) {
                bmsgen_use_secant(model, variance, innovation_uV, &predicted, &conditions.at);
            }
        }
        correction = bmsgen_filter_correct(noise, estimator, &predicted, resistance_error, innovation_uV);
        if (noise->correction_frac_bits > 0u) {
            const uint64_t unit = UINT64_C(1) << (32u - noise->correction_frac_bits);
            correction = bmsgen_accumulate(&estimator->model.fraction[0], (int64_t)correction * (int64_t)unit);
        }
    }

    BMSGEN_COMPILER_BARRIER();
    estimator->model.state[0] =
        bmsgen_add_clamped(estimator->model.state[0], correction, tuning->soc.low, tuning->soc.high);
    status |= bmsgen_is_outside(estimator->model.state[0], &tuning->fitted_soc) ? BMSGEN_OUTSIDE_FIT : 0u;
    bmsgen_move_display(estimator, current_uA, tuning->display_slew + (2u * (uint32_t)bmsgen_abs(predicted.soc_change)));
    return (uint16_t)status;
}

/* A whole number for each period, times so many periods; at most 2^30. */
BMSGEN_COLD uint32_t bmsgen_times_periods(uint32_t each, bmsgen_float31_t periods)
{
    return (uint32_t)bmsgen_float31_to32(bmsgen_float31_multiply(bmsgen_float31_from((int64_t)each, 0), periods), 0);
}

/** Let any time pass under a current that is assumed, not measured, so that the sensor's offset plays no part. */
BMSGEN_COLD void bmsgen_estimator_sleep(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                        bmsgen_estimator_t *estimator, uint64_t duration_ms, int32_t current_uA,
                                        int16_t temperature_ddegC)
{
    if (duration_ms != 0u) {
        const bmsgen_noise_t *noise = &tuning->noise;
        const uint64_t longest_ms = UINT64_C(0x10000000000000);
        const int64_t duration_us = INT64_C(1000) * (int64_t)((duration_ms < longest_ms) ? duration_ms : longest_ms);
        const bmsgen_float31_t periods = bmsgen_float31_ratio(duration_us, (int64_t)model->period_us);
        bmsgen_conditions_t conditions;
        bmsgen_prediction_t predicted;
        (void)bmsgen_check_temperature(&tuning->plausible, estimator, temperature_ddegC);
        bmsgen_set_temperature(model, estimator->temperature_ddegC, &conditions);
        bmsgen_model_hold(model, &conditions, &estimator->model, bmsgen_scale_current(model, current_uA), &periods,
                          &predicted);
        bmsgen_add_hysteresis_error(model, &conditions, estimator, &predicted);
        bmsgen_plausibility_reset(estimator);
        /* Past the ends of the OCV there is no slope to come back by. */
        estimator->model.state[0] = bmsgen_clamp32(estimator->model.state[0], tuning->soc.low, tuning->soc.high);

        /* The voltages before a sleep say ever less about those after it. */
        const uint32_t repeats = bmsgen_min_u32(estimator->correlation, noise->correlation) - noise->first_correlation;
        estimator->correlation = noise->first_correlation + (repeats - bmsgen_min_u32(bmsgen_times_periods(1u, periods), repeats));

        /* The assumed current may be a quarter off, and the cell discharges itself. */
        const int32_t soc_change = bmsgen_abs(predicted.soc_change);
        bmsgen_add_variance(noise, estimator, bmsgen_floor32(soc_change, 2u) +
                                        bmsgen_float31_to32(bmsgen_float31_multiply(tuning->leak, periods), 30));
        bmsgen_wander(estimator, bmsgen_times_periods(noise->offset_wander, periods));
        const uint32_t reach = bmsgen_times_periods(tuning->display_slew, periods) +
                               (2u * bmsgen_min_u32((uint32_t)soc_change, (uint32_t)BMSGEN_ONE_Q29));
        bmsgen_move_display(estimator, current_uA, bmsgen_min_u32(reach, (uint32_t)BMSGEN_ONE_Q30));
    }
}

static inline int32_t bmsgen_estimator_soc_ppm(const bmsgen_estimator_t *estimator)
{
    return bmsgen_model_soc_ppm(&estimator->model);
}

static inline int32_t bmsgen_estimator_sigma_ppm(const bmsgen_tuning_t *tuning, const bmsgen_estimator_t *estimator)
{
    return bmsgen_to_ppm(bmsgen_filter_sigma(&tuning->noise, estimator));
}

static inline int32_t bmsgen_estimator_display_soc_ppm(const bmsgen_estimator_t *estimator)
{
    return bmsgen_to_ppm(estimator->display);
}

static inline int32_t bmsgen_estimator_offset_uA(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                                 const bmsgen_estimator_t *estimator)
{
    const uint8_t scale_bits = (uint8_t)(31u - bmsgen_leading_zeros((uint32_t)model->current_scale));
    return bmsgen_round32(bmsgen_filter_offset(&tuning->noise, estimator), scale_bits);
}

#endif
