/* bmsgen runtime: telling a sensor's fault from a cell's behaviour. Yours to use without conditions. */
#ifndef BMSGEN_PLAUSIBILITY_H
#define BMSGEN_PLAUSIBILITY_H

#include "bmsgen_filter.h"

#define BMSGEN_VOLTAGE_FAULTS (BMSGEN_VOLTAGE_IMPLAUSIBLE | BMSGEN_VOLTAGE_STUCK)
#define BMSGEN_CURRENT_FAULTS (BMSGEN_CURRENT_CLAMPED | BMSGEN_CURRENT_STUCK)

#define BMSGEN_NO_SAMPLE INT32_MIN
#define BMSGEN_MIN_REPEATS 3u
#define BMSGEN_FAULT_STEP 64u /* A strike is forgotten in so many calm steps. Over two make a stuck current. */

typedef struct {
    bmsgen_range_t voltage_uV;        /**< What a cell can give; within 0 to 2^29. */
    bmsgen_range_t temperature_ddegC; /**< What a sensor that works can read. */
    uint32_t motion_uV;               /**< A change that any voltage sensor shows. */
    uint32_t gate_uV;                 /**< A change in the innovation that only a fault explains; over motion_uV. */
    int32_t gate_growth_uV;                 /**< How far the gate follows each voltage that it refuses. */
    int32_t quiet_uA;                 /**< Under this, the sensor's offset may be all that flows. */
} bmsgen_plausible_t;

/** After a start or a sleep there is nothing to compare a sample with. */
static inline void bmsgen_plausibility_reset(bmsgen_estimator_t *estimator)
{
    estimator->last_voltage_uV = BMSGEN_NO_SAMPLE;
    estimator->last_innovation_uV = BMSGEN_NO_SAMPLE;
    estimator->last_current = 0u;
    estimator->repeats = 0u;
    estimator->fault_count = 0u;
}

/** Leaves the temperature to use in the estimator. Returns the fault, if there is one. */
BMSGEN_INLINE uint32_t bmsgen_check_temperature(const bmsgen_plausible_t *plausible, bmsgen_estimator_t *estimator,
                                                int16_t ddegC)
{
    const bool is_fault = bmsgen_is_outside(ddegC, &plausible->temperature_ddegC);
    if (!is_fault) {
        estimator->temperature_ddegC = ddegC;
    }
    return is_fault ? BMSGEN_TEMPERATURE_IMPLAUSIBLE : 0u;
}

/* The current repeats while the voltage jumps about. */
BMSGEN_INLINE uint32_t bmsgen_check_current(bmsgen_estimator_t *estimator, int32_t current_uA, bool jumped)
{
    const uint16_t hash = (uint16_t)((uint32_t)current_uA + ((uint32_t)current_uA >> 16));
    uint32_t fault_count = 0u;
    uint32_t fault = 0u;
    if (BMSGEN_UNLIKELY(hash == estimator->last_current)) {
        fault_count = estimator->fault_count;
        fault_count = jumped ? bmsgen_min_u32(fault_count + BMSGEN_FAULT_STEP, 255u) : (fault_count - bmsgen_min_u32(fault_count, 1u));
        if (fault_count > (2u * BMSGEN_FAULT_STEP)) {
            fault = BMSGEN_CURRENT_STUCK;
        }
    }
    estimator->last_current = hash;
    estimator->fault_count = (uint8_t)fault_count;
    return fault;
}

/* How far an innovation is from both zero and its last value, past what a wrong SOC explains: three standard
 * deviations times the slope. */
BMSGEN_COLD uint32_t bmsgen_excess_uV(const bmsgen_noise_t *noise, const bmsgen_estimator_t *estimator,
                                      uint32_t slope_mantissa, int slope_exponent, int32_t innovation_uV)
{
    const bmsgen_float16_t sigma = bmsgen_float16_sqrt(bmsgen_variance(noise, estimator));
    const bmsgen_float16_t slack = {(3u * sigma.mantissa) * (slope_mantissa >> 2), sigma.exponent};
    const uint32_t slack_uV = (uint32_t)bmsgen_float16_to(slack, slope_exponent + 2);
    const int32_t last_uV = estimator->last_innovation_uV;
    const int32_t nearest_uV = bmsgen_clamp32(innovation_uV, (last_uV < 0) ? last_uV : 0, (last_uV > 0) ? last_uV : 0);
    const uint32_t far_uV = bmsgen_abs_diff(innovation_uV, nearest_uV);
    return far_uV - bmsgen_min_u32(slack_uV, far_uV);
}

/* Whether a and b are at most `limit` apart, which is under 2^30. */
BMSGEN_INLINE bool bmsgen_is_near(int32_t a, int32_t b, uint32_t limit)
{
    return (((uint32_t)a - (uint32_t)b) + limit) <= (2u * limit);
}

/* After a voltage that repeats or is refused. Under load, a repeated one is compared with the first: the model moves
 * it. Otherwise the gate creeps toward it, so that a filter that is itself wrong cannot shut the truth out. */
BMSGEN_COLD uint32_t bmsgen_grow_gate(const bmsgen_plausible_t *plausible, bmsgen_estimator_t *estimator, uint32_t found,
                                  int32_t current_uA, int32_t innovation_uV)
{
    const bool is_quiet = bmsgen_is_within(current_uA, -plausible->quiet_uA, plausible->quiet_uA);
    uint32_t faults = found;
    faults |= (estimator->repeats > BMSGEN_MIN_REPEATS) ? BMSGEN_VOLTAGE_STUCK : 0u;
    if ((faults == 0u) && !is_quiet) {
        /* It is held. */
    } else if (!bmsgen_is_near(innovation_uV, estimator->last_innovation_uV, (uint32_t)plausible->gate_growth_uV)) {
        estimator->last_innovation_uV +=
            (innovation_uV < estimator->last_innovation_uV) ? -plausible->gate_growth_uV : plausible->gate_growth_uV;
    } else {
        estimator->last_innovation_uV = innovation_uV;
        if (is_quiet) {
            estimator->repeats = 0u; /* At rest a reading should repeat, and the gate has caught up with it. */
        }
    }
    return faults;
}

/** Judge a sample against the model's prediction for it. Any sample; returns the faults. */
BMSGEN_INLINE uint32_t bmsgen_check_sample(const bmsgen_plausible_t *plausible, const bmsgen_noise_t *noise,
                                           bmsgen_estimator_t *estimator, const bmsgen_prediction_t *predicted,
                                           int32_t current_uA, int32_t voltage_uV)
{
    uint32_t faults = BMSGEN_VOLTAGE_IMPLAUSIBLE;
    bool jumped = false;
    if (!BMSGEN_UNLIKELY(voltage_uV == estimator->last_voltage_uV)) {
        estimator->repeats = 0u;
    } else if (estimator->repeats < BMSGEN_MIN_REPEATS) {
        estimator->repeats++;
    } else {
        /* Enough to judge by. */
    }
    BMSGEN_COMPILER_BARRIER();
    if (!BMSGEN_UNLIKELY(bmsgen_is_outside(voltage_uV, &plausible->voltage_uV))) {
        const int32_t innovation_uV = voltage_uV - predicted->voltage_uV;
        const uint32_t motion_uV = plausible->motion_uV + (3u * (uint32_t)predicted->error_uV);
        faults = 0u;
        if (!BMSGEN_UNLIKELY(!bmsgen_is_near(innovation_uV, estimator->last_innovation_uV, motion_uV))) {
            /* As usual. */
        } else if (estimator->last_innovation_uV == BMSGEN_NO_SAMPLE) {
            estimator->last_innovation_uV = innovation_uV;
        } else {
            const uint32_t excess_uV = bmsgen_excess_uV(noise, estimator, predicted->slope_uV.mantissa,
                                                        predicted->slope_uV.exponent, innovation_uV);
            if (excess_uV > (plausible->gate_uV + (uint32_t)predicted->polarisation_uV +
                             (5u * (uint32_t)predicted->error_uV))) {
                faults = BMSGEN_VOLTAGE_IMPLAUSIBLE;
            }
            if ((estimator->repeats == BMSGEN_MIN_REPEATS) && (excess_uV > motion_uV)) {
                estimator->repeats++;
            }
            jumped = !bmsgen_is_outside(estimator->last_voltage_uV, &plausible->voltage_uV) &&
                     !bmsgen_is_near(voltage_uV, estimator->last_voltage_uV, motion_uV);
        }
        BMSGEN_COMPILER_BARRIER();
        if (BMSGEN_UNLIKELY((faults | estimator->repeats) != 0u)) {
            faults = bmsgen_grow_gate(plausible, estimator, faults, current_uA, innovation_uV);
        } else {
            estimator->last_innovation_uV = innovation_uV;
        }
    }
    estimator->last_voltage_uV = voltage_uV;
    return faults | bmsgen_check_current(estimator, current_uA, jumped);
}

#endif
