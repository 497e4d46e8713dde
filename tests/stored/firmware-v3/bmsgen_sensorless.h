/* bmsgen runtime: the SOC without a current sensor. Yours to use without conditions.
 *
 * Each step solves the model for the current that gives the measured voltage, and the estimator counts that. An error
 * of the SOC then removes itself, as fast as the OCV is steep. See docs/methods/no-current-sensor.md in the manual.
 */
#ifndef BMSGEN_SENSORLESS_H
#define BMSGEN_SENSORLESS_H

#include "bmsgen_block.h"

#define BMSGEN_REFINEMENT_FLOOR_UV INT32_C(1000) /* Keeps the rounding of two small voltages out of their ratio. */
#define BMSGEN_PROBE_US INT64_C(256000000)
#define BMSGEN_GUESS_SIGMA INT32_C(0x4000000) /* 1/16, Q30. */
#define BMSGEN_SETTLED 0x200u                 /* 1/64, Q15. */

/** 1C, or the largest current if that is less. */
static inline int32_t bmsgen_probe_uA(const bmsgen_model_t *model)
{
    return (int32_t)bmsgen_min_u32(model->capacity_uAh, (uint32_t)model->max_current_uA);
}

/** The voltage after one period of any current. The estimator is left as it is. */
BMSGEN_NOINLINE int32_t bmsgen_try_current(const bmsgen_model_t *model, const bmsgen_estimator_t *estimator,
                                           int32_t current_uA)
{
    const int32_t current = bmsgen_scale_current(model, current_uA);
    bmsgen_cell_t cell;
    bmsgen_prediction_t predicted;
    bmsgen_copy_cell(&cell, &estimator->model);
    (void)bmsgen_step_charge(model, &estimator->circuit, &cell, current, NULL);
    bmsgen_step_voltage(model, &estimator->circuit, &cell, current, &predicted);
    return predicted.voltage_uV;
}

/** x a / b, from 0 to INT32_MAX. Any values; those below 1 count as 1. */
BMSGEN_NOINLINE int32_t bmsgen_in_proportion(int32_t x, int32_t a, int32_t b)
{
    return bmsgen_saturate(bmsgen_float31_to(bmsgen_float31_ratio(bmsgen_product(x, a), b), 0));
}

/** The current that ends this period at `voltage_uV`, or 0 for a voltage that no cell gives. It may be past the clamp.
 *  The chord from 0 to 1C is exact for a linear circuit, and a second chord follows the kinetics. */
BMSGEN_NOINLINE int32_t bmsgen_infer_current_uA(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                                const bmsgen_estimator_t *estimator, int32_t voltage_uV)
{
    int32_t current_uA = 0;
    if (!bmsgen_is_outside(voltage_uV, &tuning->plausible.voltage_uV)) {
        const int32_t idle_uV = bmsgen_try_current(model, estimator, 0);
        const int32_t sign = (voltage_uV < idle_uV) ? -INT32_C(1) : INT32_C(1);
        const int32_t wanted_uV = sign * (voltage_uV - idle_uV);
        int32_t size_uA = bmsgen_probe_uA(model);
        for (int32_t floor_uV = 0; floor_uV <= BMSGEN_REFINEMENT_FLOOR_UV; floor_uV += BMSGEN_REFINEMENT_FLOOR_UV) {
            const int32_t tried_uA = bmsgen_clamp32(size_uA, 0, model->max_current_uA);
            const int32_t reached_uV = sign * (bmsgen_try_current(model, estimator, sign * tried_uA) - idle_uV);
            size_uA = bmsgen_in_proportion(tried_uA, wanted_uV + floor_uV, reached_uV + floor_uV);
        }
        current_uA = sign * size_uA;
    }
    return current_uA;
}

/** After a start from a voltage, under a load that is not known. */
static inline void bmsgen_sensorless_start(bmsgen_estimator_t *estimator)
{
    bmsgen_reset_variance(estimator, BMSGEN_SOC, bmsgen_mul_q30(BMSGEN_SIGMA_UNKNOWN, BMSGEN_SIGMA_UNKNOWN));
    bmsgen_set_ambiguity(estimator, BMSGEN_SIGMA_UNKNOWN);
}

/** The faults that the voltage alone can show. The model follows every other sample, so none can contradict it. */
static inline uint32_t bmsgen_sensorless_check(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                               bmsgen_estimator_t *estimator, const bmsgen_reading_t *reading)
{
    const bool is_clamped = !bmsgen_is_within(reading->current_uA, -model->max_current_uA, model->max_current_uA);
    const bool is_implausible = bmsgen_is_outside(reading->voltage_uV, &tuning->plausible.voltage_uV);
    estimator->last_voltage_uV = reading->voltage_uV;
    estimator->is_resumed = 0u;
    return (is_implausible ? BMSGEN_VOLTAGE_IMPLAUSIBLE : 0u) | (is_clamped ? BMSGEN_CURRENT_CLAMPED : 0u);
}

/** Hold C/2 from rest. Returns how far the voltage is then under the OCV, from 1 to 2^29, and gives the SOC that this
 *  current would count in the block, Q30. */
BMSGEN_COLD int32_t bmsgen_probe_drop_uV(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                         const bmsgen_estimator_t *estimator, int32_t soc, int32_t *counted)
{
    const uint32_t periods = bmsgen_min_u32(estimator->periods, (uint32_t)tuning->slices << tuning->slice_shift);
    const int32_t current = -(bmsgen_scale_current(model, bmsgen_probe_uA(model)) / 2);
    bmsgen_conditions_t conditions;
    bmsgen_cell_t cell;
    bmsgen_prediction_t predicted;
    bmsgen_model_reset(&cell, soc);
    cell.inverse_capacity = estimator->model.inverse_capacity;
    bmsgen_set_temperature(model, estimator->temperature_ddegC, &conditions);
    bmsgen_model_hold_for(model, &conditions, &cell, current, BMSGEN_PROBE_US, &predicted);
    *counted = bmsgen_float31_to32(
        bmsgen_float31_multiply(bmsgen_float31_from(-(int64_t)predicted.soc_change, 0),
                                bmsgen_float31_ratio((int64_t)periods * (int64_t)model->period_us, BMSGEN_PROBE_US)),
        0);
    const int32_t lag = bmsgen_ocv_at(model, cell.state[0]) - bmsgen_ocv_at(model, bmsgen_surface_soc(model, &cell));
    const int64_t drop_uV =
        bmsgen_series_drop_uV(model, current) +
        bmsgen_multiply(predicted.drop_uV, bmsgen_clamp_resistance(estimator->model.resistance), 28u);
    return bmsgen_clamp_to32(bmsgen_round32(lag, model->ocv_frac_bits) - drop_uV, 1, BMSGEN_ONE_Q29);
}

/** The OCV's secant across three sigmas, on the side where it is flatter: a knee says nothing of the plateau beside
 *  it. Microvolts per unit of SOC, from 0 to 2^30. */
BMSGEN_COLD int32_t bmsgen_flatter_slope_uV(const bmsgen_model_t *model, int32_t soc, int32_t sigma)
{
    const int32_t middle = bmsgen_clamp32(soc, BMSGEN_MIN_SECANT, BMSGEN_ONE_Q30 - BMSGEN_MIN_SECANT);
    const int32_t reach = (3 * sigma) + BMSGEN_MIN_SECANT;
    const int32_t below = bmsgen_clamp32(reach, 0, middle);
    const int32_t above = bmsgen_clamp32(reach, 0, BMSGEN_ONE_Q30 - middle);
    const int32_t ocv = bmsgen_ocv_at(model, middle);
    const int frac_bits = 30 - (int)model->ocv_frac_bits;
    const int32_t down_uV = bmsgen_quotient(ocv - bmsgen_ocv_at(model, middle - below), (uint32_t)below, frac_bits);
    const int32_t up_uV = bmsgen_quotient(bmsgen_ocv_at(model, middle + above) - ocv, (uint32_t)above, frac_bits);
    return bmsgen_within_unit((down_uV < up_uV) ? down_uV : up_uV);
}

/** In the first minutes after a guess, go up to what the highest voltages say: the first may have been under load.
 *  Sets `is_restarted` if that leaves the display far behind. */
BMSGEN_COLD void bmsgen_raise_guess(const bmsgen_model_t *model, bmsgen_estimator_t *estimator, int32_t soc)
{
    const int32_t excess_uV = bmsgen_aged_drop_uV(estimator) + (estimator->polarisation_sum_uV / 2);
    if ((bmsgen_ambiguity(estimator) > BMSGEN_GUESS_SIGMA) && (estimator->unsettled > BMSGEN_SETTLED) &&
        (excess_uV > 0)) {
        bmsgen_conditions_t conditions;
        bmsgen_set_temperature(model, estimator->temperature_ddegC, &conditions);
        const int32_t ocv_uV = bmsgen_ocv_uV(model, &conditions, soc) + excess_uV;
        const int32_t weight = (int32_t)bmsgen_min_u32(estimator->unsettled, BMSGEN_UNSETTLED) * 32768;
        estimator->model.state[0] = soc + bmsgen_mul_q30(bmsgen_soc_at_ocv(model, &conditions, ocv_uV) - soc, weight);
        estimator->is_restarted = ((estimator->model.state[0] - BMSGEN_GUESS_SIGMA) > estimator->display) ? 1u : 0u;
    }
}

/** The end of a block that has at least one sample. The sigma goes toward the voltage's error over the OCV's slope, by
 *  the implicit step sigma' = (sigma drop + counted error) / (drop + counted slope). */
BMSGEN_COLD void bmsgen_sensorless_block(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                         bmsgen_estimator_t *estimator)
{
    const int32_t soc = bmsgen_within_unit(estimator->model.state[0]);
    const int32_t surface_soc = bmsgen_surface_soc(model, &estimator->model);
    const int32_t before = bmsgen_filter_sigma(estimator);
    int32_t counted;
    bmsgen_take_means(estimator);
    /* Only the lasting half of a block's error moves the count. */
    const int32_t error_uV = bmsgen_error_uV(bmsgen_level_variance(model, tuning, estimator, surface_soc)) / 2;
    const int32_t drop_uV = bmsgen_probe_drop_uV(model, tuning, estimator, soc, &counted);
    const int64_t numerator = bmsgen_product(before, drop_uV) + bmsgen_product(counted, error_uV);
    const int64_t denominator =
        bmsgen_product(BMSGEN_ONE_Q30, drop_uV) + bmsgen_product(counted, bmsgen_flatter_slope_uV(model, soc, before));
    const int32_t sigma =
        bmsgen_clamp32(bmsgen_float31_to32(bmsgen_float31_ratio(numerator, denominator), 30), 0, BMSGEN_SIGMA_UNKNOWN);
    bmsgen_filter_restart(estimator, bmsgen_mul_q30(sigma, sigma));
    bmsgen_set_ambiguity(estimator, bmsgen_clamp32(sigma, 0, bmsgen_ambiguity(estimator)));
    bmsgen_raise_guess(model, estimator, soc);
}

#endif
