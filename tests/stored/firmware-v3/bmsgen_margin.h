/* bmsgen runtime: a margin for the limits, from the estimator's own uncertainty. Yours to use without conditions.
 *
 * See "A margin" in docs/methods/power-limits.md in the manual.
 */
#ifndef BMSGEN_MARGIN_H
#define BMSGEN_MARGIN_H

#include "bmsgen_block.h"

#define BMSGEN_MAX_MARGIN_PPM INT32_C(8000000)

/** The standard deviation of the resistance, over itself, Q24: the filter's, and the model's on another load. */
static inline int32_t bmsgen_resistance_sigma(const bmsgen_tuning_t *tuning, const bmsgen_estimator_t *estimator)
{
    const int32_t variance =
        bmsgen_clamp32(estimator->covariance[bmsgen_triangle(BMSGEN_RESISTANCE, BMSGEN_RESISTANCE)], 0, BMSGEN_ONE_Q30);
    return bmsgen_root(bmsgen_product(variance, INT32_C(0x40000)) + bmsgen_square(tuning->errors.resistance));
}

/** Fill `worse` with the estimator's cell, its SOC and resistance each so many sigmas worse for a charge or a
 *  discharge. Returns `voltage_uV`, tightened by as many sigmas of the model's error at rest. Any values. */
BMSGEN_COLD int32_t bmsgen_apply_margin(const bmsgen_tuning_t *tuning, const bmsgen_estimator_t *estimator,
                                        int32_t sigmas_ppm, bool is_charge, int32_t voltage_uV, bmsgen_cell_t *worse)
{
    const int32_t clamped_ppm = bmsgen_clamp32(sigmas_ppm, 0, BMSGEN_MAX_MARGIN_PPM);
    const int32_t sigmas = (int32_t)bmsgen_multiply(clamped_ppm, INT32_C(1125899907), 26u); /* 2^50 / 10^6, so Q24. */
    const int32_t toward = is_charge ? sigmas : -sigmas;
    const int32_t soc = bmsgen_clamp32(estimator->model.state[0], BMSGEN_SOC_MIN, BMSGEN_SOC_MAX);
    const int32_t resistance = bmsgen_clamp_resistance(estimator->model.resistance);
    const int32_t rise = bmsgen_scale(bmsgen_resistance_sigma(tuning, estimator), sigmas);
    const int32_t error_uV = bmsgen_root(bmsgen_square(tuning->errors.floor_uV) +
                                         bmsgen_square(bmsgen_interpolate(&tuning->grid.error_uV, soc)));
    bmsgen_copy_cell(worse, &estimator->model);
    worse->state[0] = bmsgen_clamp_to32(soc + bmsgen_multiply(bmsgen_soc_sigma(estimator), toward, 24u), BMSGEN_SOC_MIN,
                                        BMSGEN_SOC_MAX);
    worse->resistance = bmsgen_clamp_resistance(resistance + bmsgen_multiply(resistance, rise, 24u));
    return bmsgen_saturate(voltage_uV - bmsgen_multiply(error_uV, toward, 24u));
}

#endif
