/* bmsgen runtime: the SOC estimator and the SOH monitor as one. Yours to use without conditions.
 *
 * Resistance is read from load steps: the measured voltage should jump by the resistance ratio times the model's
 * jump. An error in SOC changes too slowly to show in a jump, so the two estimates do not chase each other.
 */
#ifndef BMSGEN_AGEING_H
#define BMSGEN_AGEING_H

#include "bmsgen_estimator.h"
#include "bmsgen_soh.h"

/* Smaller jumps are mostly the current sensor's noise, which would drag the ratio down during a long rest. */
#define BMSGEN_MIN_JUMP_UV INT32_C(5000)
#define BMSGEN_MAX_JUMP_UV INT32_C(0x8000000)

/** A resistance ratio, Q28, from a quarter to 4. */
BMSGEN_NOINLINE int32_t bmsgen_clamp_resistance(int32_t scale)
{
    return bmsgen_clamp32(scale, BMSGEN_ONE_Q28 / 4, BMSGEN_ONE_Q28 * 4);
}

static inline int32_t bmsgen_soh_resistance_ppm(const bmsgen_soh_t *soh)
{
    return (int32_t)bmsgen_multiply(bmsgen_clamp_resistance(soh->resistance), BMSGEN_MILLION, 28u);
}

/** A resistance of 0 stands for the model's own. */
BMSGEN_COLD void bmsgen_tracker_init(bmsgen_soh_t *soh, int32_t resistance_ppm)
{
    const int64_t scale = bmsgen_divide(bmsgen_product(resistance_ppm, BMSGEN_ONE_Q28), BMSGEN_MILLION);
    soh->resistance = (resistance_ppm == 0) ? BMSGEN_ONE_Q28 : bmsgen_clamp_resistance(bmsgen_saturate(scale));
    soh->measured_drop_uV = 0;
    soh->modelled_drop_uV = 0;
}

/** The change since the last sample, within +-2^27, and store this one. |now_uV| <= 2^30. */
BMSGEN_NOINLINE int32_t bmsgen_jump(int32_t *last_uV, int32_t now_uV)
{
    const int32_t before_uV = bmsgen_clamp32(*last_uV, now_uV - BMSGEN_MAX_JUMP_UV, now_uV + BMSGEN_MAX_JUMP_UV);
    *last_uV = now_uV;
    return now_uV - before_uV;
}

/** Normalised least mean squares. With j the modelled jump, m the measured one and e the expected voltage error,
 *  ratio += (m - ratio j) j' / (j^2 + (10 e)^2) / 256, by at most 1/1024, where j' is j less a dead band of 5 mV. */
BMSGEN_STEP_INLINE void bmsgen_track_resistance(bmsgen_soh_t *soh, const bmsgen_step_report_t *predicted,
                                                int32_t measured_uV, uint16_t status)
{
    const int32_t scale = bmsgen_clamp_resistance(soh->resistance);
    const int32_t above_uV = bmsgen_clamp32(measured_uV, -BMSGEN_ONE_Q29, BMSGEN_ONE_Q29) - predicted->rested_uV;
    const int32_t seen_uV = bmsgen_jump(&soh->measured_drop_uV, above_uV);
    const int32_t jump_uV = bmsgen_jump(&soh->modelled_drop_uV, predicted->drop_uV);
    const int32_t clear_uV = bmsgen_abs(jump_uV) - BMSGEN_MIN_JUMP_UV;
    if ((clear_uV > 0) && ((status & (BMSGEN_VOLTAGE_FAULTS | BMSGEN_CURRENT_FAULTS)) == 0u)) {
        const int32_t sigma_uV = 10 * bmsgen_clamp32(predicted->error_uV, 0, BMSGEN_MAX_JUMP_UV);
        const int32_t miss_uV = seen_uV - (int32_t)bmsgen_multiply(jump_uV, scale, 28u);
        const int64_t weight = bmsgen_product(jump_uV, jump_uV) + bmsgen_product(sigma_uV, sigma_uV); /* Under 2^61. */
        const bmsgen_float31_t miss = bmsgen_float31_ratio(bmsgen_product(bmsgen_abs(miss_uV), clear_uV), weight);
        const int32_t change = bmsgen_clamp32(bmsgen_float31_to32(miss, 28 - 8), 0, BMSGEN_ONE_Q28 / 1024);
        soh->resistance = bmsgen_clamp_resistance(scale + (((miss_uV < 0) == (jump_uV < 0)) ? change : -change));
    }
}

/** Hand what the monitor has learnt to the model. `nominal_to_model` takes 1 / SOH in Q26 to the model's Q15. */
static inline void bmsgen_apply_health(bmsgen_cell_t *cell, const bmsgen_soh_t *soh,
                                       const bmsgen_gain_t *nominal_to_model)
{
    const int32_t resistance = bmsgen_round32(bmsgen_clamp_resistance(soh->resistance), 14u);
    cell->resistance = (uint16_t)bmsgen_min_u32((uint32_t)resistance, 0xffffu);
    if (soh->results != 0u) {
        cell->inverse_capacity =
            (uint16_t)bmsgen_clamp_to32(bmsgen_apply_gain(nominal_to_model, soh->inverse_soh), 0x4000, 0xffff);
    }
}

/** The estimator's status, with the monitor's verdict added. */
static inline uint16_t bmsgen_status_with(uint16_t status, uint8_t verdict)
{
    return (uint16_t)(status | ((verdict == BMSGEN_SOH_ACCEPTED) ? BMSGEN_SOH_UPDATED : 0u));
}

#endif
