/* bmsgen runtime: capacity from part of a constant-current charge. Yours to use without conditions.
 *
 * When a steady charge crosses the trigger voltage, a window of fixed charge opens. The mean voltage in each
 * step of its grid goes straight into theta = h' V, so no sample is kept. The columns of h are orthonormal:
 * they span the same curves as the Gaussian kernels, whose own h would lose most of its bits to cancellation.
 *
 * docs/methods/soh.md in the manual derives this. Voltages are measured from the trigger, and ratios are Q26. The
 * "run-up" is the steady charge that must come before the trigger, for the polarisation to build up.
 */
#ifndef BMSGEN_SOH_H
#define BMSGEN_SOH_H

#include "bmsgen_state.h"

/* bmsgen_soh_t.phase: before the trigger, in the window, and after the verdict. Any other value counts as DONE. */
#define BMSGEN_SOH_WAITING 0u
#define BMSGEN_SOH_MEASURING 1u
#define BMSGEN_SOH_DONE 2u

/* What the calibration's score is: unused, the SOH, or 1 / SOH. */
#define BMSGEN_SOH_UNCALIBRATED 0u
#define BMSGEN_SOH_DIRECT 1u
#define BMSGEN_SOH_RECIPROCAL 2u

#define BMSGEN_ONE_Q26 INT32_C(0x4000000)
#define BMSGEN_SOH_MAX_RISE_UV INT32_C(2000000)
#define BMSGEN_SOH_MAX_PEAK 8
#define BMSGEN_SOH_FILTER_CHARGES 4u
#define BMSGEN_SOH_MIN (BMSGEN_ONE_Q26 / 24)
#define BMSGEN_SOH_MAX (BMSGEN_ONE_Q26 * 2)

/** The constants of an SOH model. score = offset + weights . (theta, peak ratio). */
typedef struct {
    const BMSGEN_ROM int32_t *h;      /**< A row of `terms` for each point, Q30. */
    const BMSGEN_ROM int32_t *slopes; /**< A row for each inner point's dV per window, Q(slope_shift >= 4). */
    const bmsgen_gain_t *weights;     /**< For each term, then the peak; to Q30. Shifts are 4 or more. */
    int64_t offset;                   /**< Of the score, Q30, under 2^60. */
    int32_t reference_slope;          /**< The new cell's lowest slope, in microvolts per window, Q5. */
    bmsgen_range_t plausible;         /**< SOH, within BMSGEN_SOH_MIN and BMSGEN_SOH_MAX. */
    int32_t trigger_uV;
    int32_t current_uA;       /**< The calibration's. */
    int32_t charging_uA;      /**< Anything above this is a charge. */
    bmsgen_range_t steady_uA; /**< Every sample of the run-up and the window must be within this. */
    bmsgen_range_t temperature_ddegC;
    bmsgen_gain_t lead;    /**< Microamperes to the part of the run-up in one period, Q30. */
    bmsgen_gain_t advance; /**< Microamperes to grid steps in one period, Q30; a few dozen at most. */
    bmsgen_gain_t excess;  /**< Microamperes to a fraction of current_uA, Q30. */
    int32_t max_excess;    /**< Of bmsgen_soh_t.excess over a whole window. */
    uint32_t nominal_uAh;
    uint8_t points;       /**< Steps of the grid. */
    uint8_t inner_points; /**< Those in which the peak is sought. */
    uint8_t terms;        /**< Elements of theta. */
    uint8_t slope_shift;
    uint8_t calibration;
} bmsgen_soh_model_t;

/** 1 / x, both Q26. Any x; it is first clamped to where the result fits. */
BMSGEN_COLD int32_t bmsgen_soh_invert(int32_t x)
{
    return (int32_t)bmsgen_divide((int64_t)BMSGEN_ONE_Q26 * BMSGEN_ONE_Q26,
                                  bmsgen_clamp32(x, BMSGEN_SOH_MIN, INT32_MAX));
}

/** `scale` times a ratio, which is first clamped to 0..BMSGEN_SOH_MAX_PEAK. The result saturates. */
BMSGEN_COLD uint32_t bmsgen_soh_scale(int32_t ratio, uint32_t scale)
{
    const int64_t product = (int64_t)bmsgen_clamp32(ratio, 0, BMSGEN_SOH_MAX_PEAK * BMSGEN_ONE_Q26) * (int64_t)scale;
    return (uint32_t)bmsgen_clamp64(bmsgen_round64(product, 26u), 0, (int64_t)UINT32_MAX);
}

/** The filtered SOH, Q26. */
BMSGEN_COLD int32_t bmsgen_soh_filtered(const bmsgen_soh_t *soh)
{
    return bmsgen_clamp32(bmsgen_soh_invert(soh->inverse_soh), BMSGEN_SOH_MIN, BMSGEN_SOH_MAX);
}

/** row . theta / 2^shift. */
BMSGEN_COLD int64_t bmsgen_soh_dot(const BMSGEN_ROM int32_t row[], const bmsgen_soh_t *soh, uint8_t terms,
                                   uint8_t shift)
{
    int64_t sum = 0;
    for (int k = 0; k < (int)terms; k++) {
        sum += bmsgen_multiply(row[k], soh->theta[k], shift);
    }
    return sum;
}

/** The fitted terminal voltage at a point of the grid. Any point; past the last, it is the last. */
BMSGEN_COLD int32_t bmsgen_soh_curve_uV(const bmsgen_soh_model_t *model, const bmsgen_soh_t *soh, uint8_t point)
{
    const int row = (point < model->points) ? (int)point : ((int)model->points - 1);
    const int64_t rise = bmsgen_soh_dot(&model->h[row * (int)model->terms], soh, model->terms, 30u);
    return bmsgen_saturate(model->trigger_uV + bmsgen_round64(rise, 5u));
}

BMSGEN_COLD void bmsgen_soh_clear_window(const bmsgen_soh_model_t *model, bmsgen_soh_t *soh)
{
    soh->area = 0;
    soh->point = 0u;
    soh->position = 0;
    soh->excess = 0;
    for (int k = 0; k < (int)model->terms; k++) {
        soh->theta[k] = 0;
    }
}

/** Start afresh. A stored capacity counts as a full set of results; 0 means that there is none. */
BMSGEN_COLD void bmsgen_soh_init(const bmsgen_soh_model_t *model, bmsgen_soh_t *soh, uint32_t capacity_uAh)
{
    const int64_t ratio = bmsgen_divide((int64_t)capacity_uAh * BMSGEN_ONE_Q26, (int64_t)model->nominal_uAh);
    const int32_t stored = bmsgen_clamp_to32(ratio, BMSGEN_SOH_MIN, BMSGEN_SOH_MAX);
    bmsgen_soh_clear_window(model, soh);
    soh->last_rise_uV = 0;
    soh->peak_ratio = 0;
    soh->last_soh = 0;
    soh->inverse_soh = (capacity_uAh == 0u) ? BMSGEN_ONE_Q26 : bmsgen_soh_invert(stored);
    soh->phase = BMSGEN_SOH_WAITING;
    soh->results = (capacity_uAh == 0u) ? 0u : BMSGEN_SOH_FILTER_CHARGES;
    soh->verdict = BMSGEN_SOH_NONE;
}

/* The highest dQ/dV is where the fitted curve is flattest. Returns it over the new cell's. */
BMSGEN_COLD int32_t bmsgen_soh_peak(const bmsgen_soh_model_t *model, const bmsgen_soh_t *soh)
{
    int64_t flattest = INT32_MAX;
    for (int point = 0; point < (int)model->inner_points; point++) {
        const int64_t slope =
            bmsgen_soh_dot(&model->slopes[point * (int)model->terms], soh, model->terms, model->slope_shift);
        flattest = bmsgen_clamp64(slope, 1, flattest);
    }
    const int64_t peak = bmsgen_divide(bmsgen_product(model->reference_slope, BMSGEN_ONE_Q26), flattest);
    return bmsgen_clamp_to32(peak, 0, BMSGEN_SOH_MAX_PEAK * BMSGEN_ONE_Q26);
}

/* The window is complete: find the peak and the SOH, and filter it. */
BMSGEN_COLD uint8_t bmsgen_soh_conclude(const bmsgen_soh_model_t *model, bmsgen_soh_t *soh)
{
    if ((soh->excess > model->max_excess) || (soh->excess < -model->max_excess)) {
        return BMSGEN_SOH_WRONG_CURRENT;
    }
    soh->peak_ratio = bmsgen_soh_peak(model, soh);
    if (model->calibration == BMSGEN_SOH_UNCALIBRATED) {
        return BMSGEN_SOH_ACCEPTED;
    }
    int64_t score = model->offset + bmsgen_apply_gain(&model->weights[model->terms], soh->peak_ratio);
    for (int k = 0; k < (int)model->terms; k++) {
        score += bmsgen_apply_gain(&model->weights[k], soh->theta[k]);
    }
    const int32_t score_q26 = bmsgen_saturate(bmsgen_round64(score, 4u));
    const int32_t result = (model->calibration == BMSGEN_SOH_RECIPROCAL) ? bmsgen_soh_invert(score_q26) : score_q26;
    if (bmsgen_is_outside(result, &model->plausible)) {
        return BMSGEN_SOH_IMPLAUSIBLE;
    }
    /* The mean of the first few results, then a moving average. */
    const uint8_t before = soh->results;
    const uint8_t results = (before < BMSGEN_SOH_FILTER_CHARGES) ? (uint8_t)(before + 1u) : BMSGEN_SOH_FILTER_CHARGES;
    const int32_t filtered = bmsgen_soh_filtered(soh);
    soh->inverse_soh = bmsgen_soh_invert(filtered + (int32_t)bmsgen_divide((int64_t)result - filtered, results));
    soh->last_soh = result;
    soh->results = results;
    return BMSGEN_SOH_ACCEPTED;
}

/* Integrate a straight line in voltage over `steps` of the grid (Q30). At most one iteration for each point. */
BMSGEN_COLD uint8_t bmsgen_soh_advance(const bmsgen_soh_model_t *model, bmsgen_soh_t *soh, int64_t steps,
                                       int32_t from_uV, int32_t to_uV, int32_t current_uA)
{
    const int32_t excess = (int32_t)bmsgen_apply_gain(&model->excess, current_uA - model->current_uA);
    int32_t now_uV = from_uV;
    int64_t left = steps;
    while ((left > 0) && (soh->point < model->points)) {
        const int32_t position = bmsgen_clamp32(soh->position, 0, BMSGEN_ONE_Q30 - 1);
        const int32_t part = bmsgen_clamp_to32(left, 0, BMSGEN_ONE_Q30 - position);
        const int32_t next_uV =
            (part == left) ? to_uV : (now_uV + (int32_t)bmsgen_divide(bmsgen_product(to_uV - now_uV, part), left));
        soh->area = bmsgen_clamp64(soh->area, -BMSGEN_ONE_Q60, BMSGEN_ONE_Q60) + bmsgen_product(now_uV + next_uV, part);
        soh->excess = bmsgen_saturate(soh->excess + bmsgen_multiply(excess, part, 38u));
        soh->position = position + part;
        left -= part;
        now_uV = next_uV;
        if (soh->position == BMSGEN_ONE_Q30) {
            const int32_t mean =
                bmsgen_saturate(bmsgen_round64(soh->area, 26u)); /* Halves the doubled area, and takes Q30 to Q5. */
            /* This grid step's term of theta = h' V. */
            const BMSGEN_ROM int32_t *row = &model->h[soh->point * model->terms];
            for (int k = 0; k < (int)model->terms; k++) {
                int32_t *theta = &soh->theta[k];
                *theta = bmsgen_saturate(*theta + bmsgen_multiply(row[k], mean, 30u));
            }
            soh->area = 0;
            soh->position = 0;
            soh->point++;
        }
    }
    return (soh->point < model->points) ? BMSGEN_SOH_NONE : bmsgen_soh_conclude(model, soh);
}

/* A charging sample, before the window has closed. */
BMSGEN_COLD uint8_t bmsgen_soh_charge(const bmsgen_soh_model_t *model, bmsgen_soh_t *soh, int32_t current_uA,
                                      int32_t rise_uV, int16_t temperature_ddegC)
{
    const bool is_unsteady = bmsgen_is_outside(current_uA, &model->steady_uA);
    const int32_t position = soh->position;
    int32_t last_uV = bmsgen_clamp32(soh->last_rise_uV, -BMSGEN_SOH_MAX_RISE_UV, BMSGEN_SOH_MAX_RISE_UV);
    int64_t steps = bmsgen_apply_gain(&model->advance, bmsgen_clamp32(current_uA, 0, model->steady_uA.high));

    if (soh->phase == BMSGEN_SOH_WAITING) {
        if (rise_uV < 0) {
            const int64_t run_up = is_unsteady ? 0 : (position + bmsgen_apply_gain(&model->lead, current_uA));
            soh->position = bmsgen_clamp_to32(run_up, 0, BMSGEN_ONE_Q30);
            return BMSGEN_SOH_NONE;
        }
        if (is_unsteady) {
            return BMSGEN_SOH_WRONG_CURRENT;
        }
        if ((position < BMSGEN_ONE_Q30) || (last_uV >= 0)) {
            return BMSGEN_SOH_STARTED_TOO_HIGH;
        }
        /* The window opens between the two samples. */
        steps = bmsgen_divide(steps * rise_uV, (int64_t)rise_uV - last_uV);
        last_uV = 0;
        bmsgen_soh_clear_window(model, soh);
        soh->phase = BMSGEN_SOH_MEASURING;
    }
    if (is_unsteady) {
        return (current_uA < model->current_uA) ? BMSGEN_SOH_INTERRUPTED : BMSGEN_SOH_WRONG_CURRENT;
    }
    if (bmsgen_is_outside(temperature_ddegC, &model->temperature_ddegC)) {
        return BMSGEN_SOH_WRONG_TEMPERATURE;
    }
    return bmsgen_soh_advance(model, soh, steps, last_uV, rise_uV, current_uA);
}

/** Take one sample. Any arguments. A charge gets at most one verdict other than BMSGEN_SOH_NONE. */
BMSGEN_NOINLINE uint8_t bmsgen_soh_step(const bmsgen_soh_model_t *model, bmsgen_soh_t *soh, int32_t current_uA,
                                        int32_t voltage_uV, int16_t temperature_ddegC)
{
    const int32_t rise_uV = bmsgen_clamp32(voltage_uV, model->trigger_uV - BMSGEN_SOH_MAX_RISE_UV,
                                           model->trigger_uV + BMSGEN_SOH_MAX_RISE_UV) -
                            model->trigger_uV;
    const uint8_t phase = soh->phase;
    uint8_t verdict = BMSGEN_SOH_NONE;
    if (current_uA <= model->charging_uA) {
        const bool was_ready = (phase == BMSGEN_SOH_WAITING) && (soh->position >= BMSGEN_ONE_Q30);
        verdict = (was_ready || (phase == BMSGEN_SOH_MEASURING)) ? BMSGEN_SOH_INTERRUPTED : BMSGEN_SOH_NONE;
        soh->position = 0;
        soh->phase = BMSGEN_SOH_WAITING;
    } else if (phase <= BMSGEN_SOH_MEASURING) {
        verdict = bmsgen_soh_charge(model, soh, current_uA, rise_uV, temperature_ddegC);
        if (verdict != BMSGEN_SOH_NONE) {
            soh->phase = BMSGEN_SOH_DONE;
        }
    } else {
        /* This charge has had its verdict. */
    }
    soh->last_rise_uV = rise_uV;
    if (verdict != BMSGEN_SOH_NONE) {
        soh->verdict = verdict;
    }
    return verdict;
}

static inline uint32_t bmsgen_soh_capacity_uAh(const bmsgen_soh_model_t *model, const bmsgen_soh_t *soh)
{
    return bmsgen_soh_scale(bmsgen_soh_filtered(soh), model->nominal_uAh);
}

static inline int32_t bmsgen_soh_ppm(const bmsgen_soh_t *soh)
{
    return (int32_t)bmsgen_soh_scale(bmsgen_soh_filtered(soh), (uint32_t)BMSGEN_MILLION);
}

static inline uint32_t bmsgen_soh_last_capacity_uAh(const bmsgen_soh_model_t *model, const bmsgen_soh_t *soh)
{
    return bmsgen_soh_scale(soh->last_soh, model->nominal_uAh);
}

static inline int32_t bmsgen_soh_peak_ppm(const bmsgen_soh_t *soh)
{
    return (int32_t)bmsgen_soh_scale(soh->peak_ratio, (uint32_t)BMSGEN_MILLION);
}

/** The last verdict other than BMSGEN_SOH_NONE. */
static inline uint8_t bmsgen_soh_last_verdict(const bmsgen_soh_t *soh)
{
    return (soh->verdict <= BMSGEN_SOH_IMPLAUSIBLE) ? soh->verdict : BMSGEN_SOH_NONE;
}

#endif
