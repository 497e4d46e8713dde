/* bmsgen runtime: the SOC estimator and the SOH monitor as one. Yours to use without conditions.
 *
 * Resistance is read from load steps: the measured voltage should jump by the scale times the model's jump.
 * An error in SOC changes too slowly to show in a jump, so the two estimates do not chase each other.
 */
#ifndef BMSGEN_AGEING_H
#define BMSGEN_AGEING_H

#include "bmsgen_estimator.h"
#include "bmsgen_soh.h"

/* The tracker's words. */
#define BMSGEN_TRACKED_SCALE 0 /* Q28 */
#define BMSGEN_TRACKED_MEASURED 1 /* The last sample's voltage over the OCV, in microvolts. */
#define BMSGEN_TRACKED_MODELLED 2 /* The same from the new cell's model. */

#define BMSGEN_SOH_UPDATED 8u

/* Smaller jumps are mostly the current sensor's noise, which would drag the scale down during a long rest. */
#define BMSGEN_MIN_JUMP_UV INT32_C(5000)
#define BMSGEN_MAX_JUMP_UV (INT32_C(1) << 27)

static inline void bmsgen_tracker_init(int32_t tracker[3], int32_t resistance_ppm)
{
    tracker[BMSGEN_TRACKED_SCALE] =
        bmsgen_resistance_from_ppm((resistance_ppm == 0) ? INT32_C(1000000) : resistance_ppm);
    tracker[BMSGEN_TRACKED_MEASURED] = 0;
    tracker[BMSGEN_TRACKED_MODELLED] = 0;
}

static inline int32_t bmsgen_jump(int32_t *last_uV, int64_t now_uV)
{
    const int64_t jump_uV = now_uV - *last_uV;
    *last_uV = bmsgen_saturate(now_uV);
    return (int32_t)bmsgen_clamp64(jump_uV, -BMSGEN_MAX_JUMP_UV, BMSGEN_MAX_JUMP_UV);
}

/* Normalised least mean squares. A clear jump moves the scale 1/256 of the way, and never by over 1/1024. */
static inline void bmsgen_track_resistance(int32_t tracker[3], const bmsgen_output_t *predicted, int32_t measured_uV,
                                           uint16_t status)
{
    const int32_t scale = bmsgen_clamp_resistance(tracker[BMSGEN_TRACKED_SCALE]);
    const int32_t seen_uV = bmsgen_jump(&tracker[BMSGEN_TRACKED_MEASURED], (int64_t)measured_uV - predicted->rested_uV);
    const int32_t jump_uV = bmsgen_jump(&tracker[BMSGEN_TRACKED_MODELLED], predicted->drop_uV);
    const int32_t clear_uV = jump_uV - bmsgen_clamp32(jump_uV, -BMSGEN_MIN_JUMP_UV, BMSGEN_MIN_JUMP_UV);
    if ((clear_uV != 0) && ((status & (BMSGEN_VOLTAGE_FAULTS | BMSGEN_CURRENT_FAULTS)) == 0u)) {
        const int64_t doubt_uV = INT64_C(10) * bmsgen_clamp32(predicted->error_uV, 0, BMSGEN_MAX_JUMP_UV);
        const int64_t evidence = (seen_uV - bmsgen_multiply(jump_uV, scale, 28u)) * clear_uV; /* Under 2^57. */
        const int64_t weight = ((int64_t)jump_uV * jump_uV) + (doubt_uV * doubt_uV);          /* Under 2^61. */
        const bmsgen_scaled_t miss = bmsgen_scaled_ratio(bmsgen_size(evidence), weight);
        const int64_t change =
            bmsgen_sign(evidence) * bmsgen_clamp64(bmsgen_scaled_to(miss, 28 - 8), 0, INT32_C(1) << (28 - 10));
        tracker[BMSGEN_TRACKED_SCALE] = bmsgen_clamp_resistance(scale + (int32_t)change);
    }
}

/** Hand what the monitor has learnt to the model. `nominal_to_model` takes 1 / SOH in Q26 to the model's Q30. */
static inline void bmsgen_apply_health(int32_t health[2], const bmsgen_soh_state_t *soh, const int32_t tracker[3],
                                       bmsgen_gain_t nominal_to_model)
{
    health[BMSGEN_RESISTANCE] = tracker[BMSGEN_TRACKED_SCALE];
    if (soh->byte[BMSGEN_SOH_RESULTS] != 0u) {
        health[BMSGEN_INVERSE_CAPACITY] =
            bmsgen_saturate(bmsgen_apply(nominal_to_model, soh->word[BMSGEN_SOH_INVERSE]));
    }
}

/** The estimator's status, with the monitor's verdict added. */
static inline uint16_t bmsgen_status_with(uint16_t status, uint8_t verdict)
{
    return (uint16_t)(status | ((verdict == BMSGEN_SOH_ACCEPTED) ? BMSGEN_SOH_UPDATED : 0u));
}

#endif
