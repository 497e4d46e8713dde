/* bmsgen runtime: telling a sensor's fault from a cell's behaviour. Yours to use without conditions. */
#ifndef BMSGEN_WATCH_H
#define BMSGEN_WATCH_H

#include "bmsgen_model.h"

#define BMSGEN_CURRENT_CLAMPED 1u
#define BMSGEN_VOLTAGE_IMPLAUSIBLE 2u
#define BMSGEN_OUTSIDE_FIT 4u
#define BMSGEN_VOLTAGE_STUCK 16u
#define BMSGEN_CURRENT_STUCK 32u
#define BMSGEN_TEMPERATURE_IMPLAUSIBLE 64u
#define BMSGEN_VOLTAGE_FAULTS (BMSGEN_VOLTAGE_IMPLAUSIBLE | BMSGEN_VOLTAGE_STUCK)
#define BMSGEN_CURRENT_FAULTS (BMSGEN_CURRENT_CLAMPED | BMSGEN_CURRENT_STUCK)

/* The watch's words. Any values are valid. */
#define BMSGEN_LAST_VOLTAGE 0
#define BMSGEN_LAST_CURRENT 1
#define BMSGEN_LAST_TEMPERATURE 2 /* The last plausible one. */
#define BMSGEN_LAST_INNOVATION 3  /* Of the last voltage that was believed. */
#define BMSGEN_SLACK 4            /* Microvolts by which the gate has widened since. */
#define BMSGEN_REPEATS 5          /* Of one voltage, up to BMSGEN_MIN_REPEATS; one more once it is stuck. */
#define BMSGEN_STRIKES 6          /* Evidence that the voltage moves and the current does not. */

#define BMSGEN_MIN_REPEATS 3
#define BMSGEN_STRIKE 64 /* A strike is forgotten in so many calm steps. Over two make a stuck current. */
#define BMSGEN_ANCHOR_LIMIT (INT64_C(1) << 52)

typedef struct {
    bmsgen_range_t voltage_uV;        /**< What a cell can give; within 0 to 2^29. */
    bmsgen_range_t temperature_ddegC; /**< What a sensor that works can read. */
    int32_t gate_uV;                  /**< A change in the innovation that nothing but a fault explains. */
    int32_t widening_uV;              /**< Of the gate, for each voltage that it refuses. */
    int32_t quiet_uA;                 /**< Under this, the sensor's offset may be all that flows. */
    int32_t motion_uV;                /**< A change that any voltage sensor shows. */
} bmsgen_plausible_t;

/** After a start or a sleep there is nothing to compare a sample with. */
static inline void bmsgen_watch_reset(int32_t watch[], int64_t *anchor)
{
    watch[BMSGEN_LAST_VOLTAGE] = INT32_MIN;
    watch[BMSGEN_LAST_CURRENT] = INT32_MIN;
    watch[BMSGEN_LAST_INNOVATION] = 0;
    watch[BMSGEN_SLACK] = INT32_MAX;
    watch[BMSGEN_REPEATS] = 0;
    watch[BMSGEN_STRIKES] = 0;
    *anchor = 0;
}

/** Leaves the temperature to use in BMSGEN_LAST_TEMPERATURE. */
static inline uint16_t bmsgen_watch_temperature(const bmsgen_plausible_t *plausible, int32_t watch[], int16_t ddegC)
{
    const int is_fault = bmsgen_is_outside(ddegC, plausible->temperature_ddegC);
    if (is_fault == 0) {
        watch[BMSGEN_LAST_TEMPERATURE] = ddegC;
    }
    return (is_fault != 0) ? BMSGEN_TEMPERATURE_IMPLAUSIBLE : 0u;
}

/* The reading repeats while the model moves. `anchor` (microvolts, Q20) is the drop that would have left the
 * model's voltage where it was when the reading last changed. */
static inline int bmsgen_voltage_is_stuck(int32_t watch[], int64_t *anchor, const bmsgen_output_t *predicted,
                                          int32_t voltage_uV, int64_t motion_uV, int flows)
{
    const int64_t drop = ((int64_t)predicted->voltage_uV - predicted->rested_uV) * (INT64_C(1) << 20);
    int32_t repeats = 0;
    if (voltage_uV == watch[BMSGEN_LAST_VOLTAGE]) {
        const int32_t moved = (flows != 0) ? bmsgen_saturate(bmsgen_round_shift(predicted->moved, 30u)) : 0;
        const int64_t rise = bmsgen_multiply(predicted->slope_uV, moved, 10u);
        *anchor = bmsgen_add_within(*anchor, -rise, -BMSGEN_ANCHOR_LIMIT, BMSGEN_ANCHOR_LIMIT);
        repeats = bmsgen_clamp32(watch[BMSGEN_REPEATS], 0, BMSGEN_MIN_REPEATS + 1);
        repeats += (repeats < BMSGEN_MIN_REPEATS) ? 1 : 0;
        if ((repeats == BMSGEN_MIN_REPEATS) && (bmsgen_round_shift(bmsgen_size(drop - *anchor), 20u) > motion_uV)) {
            repeats++;
        }
    } else {
        *anchor = drop;
    }
    watch[BMSGEN_REPEATS] = repeats;
    return (repeats > BMSGEN_MIN_REPEATS) ? 1 : 0;
}

/* The current repeats while the voltage jumps about. */
static inline int bmsgen_current_is_stuck(int32_t watch[], int32_t current_uA, int jumped)
{
    const int32_t change = (jumped != 0) ? BMSGEN_STRIKE : -1;
    watch[BMSGEN_STRIKES] = (current_uA == watch[BMSGEN_LAST_CURRENT])
                                ? (int32_t)bmsgen_add_within(watch[BMSGEN_STRIKES], change, 0, 4 * BMSGEN_STRIKE)
                                : 0;
    return (watch[BMSGEN_STRIKES] > (2 * BMSGEN_STRIKE)) ? 1 : 0;
}

/* The innovation has leapt away from both zero and its last value, by more than a wrong SOC (three standard
 * deviations, from `variance` in Q60) explains. */
static inline int bmsgen_is_leap(const bmsgen_plausible_t *plausible, const int32_t watch[],
                                 const bmsgen_output_t *predicted, int32_t innovation_uV, int64_t variance)
{
    const int32_t last_uV = watch[BMSGEN_LAST_INNOVATION];
    const int32_t nearest_uV = bmsgen_clamp32(innovation_uV, (last_uV < 0) ? last_uV : 0, (last_uV > 0) ? last_uV : 0);
    const int64_t gate_uV = (int64_t)plausible->gate_uV + watch[BMSGEN_SLACK] + predicted->polarisation_uV +
                            (INT64_C(5) * predicted->error_uV);
    const int64_t excess_uV = bmsgen_size((int64_t)innovation_uV - nearest_uV) - gate_uV;
    int is_leap = 0;
    if (excess_uV > 0) {
        const int32_t sigma = (int32_t)bmsgen_sqrt((uint64_t)bmsgen_clamp64(variance, 0, BMSGEN_ONE_Q60));
        is_leap = (excess_uV > (3 * bmsgen_multiply(sigma, predicted->slope_uV, 30u))) ? 1 : 0;
    }
    return is_leap;
}

/** Judge a sample against the model's prediction for it. Any sample; returns the faults. */
static inline uint16_t bmsgen_watch_sample(const bmsgen_plausible_t *plausible, int32_t watch[], int64_t *anchor,
                                           const bmsgen_output_t *predicted, int32_t current_uA, int32_t voltage_uV,
                                           int64_t variance)
{
    const int64_t motion_uV = plausible->motion_uV + (INT64_C(3) * predicted->error_uV);
    const int32_t innovation_uV = bmsgen_saturate((int64_t)voltage_uV - predicted->voltage_uV);
    const int is_outside = bmsgen_is_outside(voltage_uV, plausible->voltage_uV);
    const int was_outside = bmsgen_is_outside(watch[BMSGEN_LAST_VOLTAGE], plausible->voltage_uV);
    const int jumped = (is_outside == 0) && (was_outside == 0) &&
                       (bmsgen_size((int64_t)voltage_uV - watch[BMSGEN_LAST_VOLTAGE]) > motion_uV) &&
                       (bmsgen_size((int64_t)innovation_uV - watch[BMSGEN_LAST_INNOVATION]) > motion_uV);
    uint16_t faults = (bmsgen_current_is_stuck(watch, current_uA, jumped) != 0) ? BMSGEN_CURRENT_STUCK : 0u;
    const int flows = bmsgen_size(current_uA) > plausible->quiet_uA;
    const int is_stuck = bmsgen_voltage_is_stuck(watch, anchor, predicted, voltage_uV, motion_uV, flows);
    if ((is_outside != 0) || (bmsgen_is_leap(plausible, watch, predicted, innovation_uV, variance) != 0)) {
        faults |= BMSGEN_VOLTAGE_IMPLAUSIBLE;
    }
    if (is_stuck != 0) {
        faults |= BMSGEN_VOLTAGE_STUCK;
    }
    /* The gate widens, so that a filter that is itself wrong cannot shut the truth out for ever. */
    if ((faults & BMSGEN_VOLTAGE_FAULTS) != 0u) {
        watch[BMSGEN_SLACK] = (int32_t)bmsgen_add_within(watch[BMSGEN_SLACK], plausible->widening_uV, 0, INT32_MAX);
    } else {
        watch[BMSGEN_SLACK] = 0;
        watch[BMSGEN_LAST_INNOVATION] = innovation_uV;
    }
    watch[BMSGEN_LAST_VOLTAGE] = voltage_uV;
    watch[BMSGEN_LAST_CURRENT] = current_uA;
    return faults;
}

#endif
