/* bmsgen runtime: capacity from part of a constant-current charge. Yours to use without conditions.
 *
 * When a steady charge crosses the trigger voltage, a window of fixed charge opens. The mean voltage in each
 * step of its grid goes straight into theta = h' V, so no sample is kept. The columns of h are orthonormal:
 * they span the same curves as the Gaussian kernels, whose own h would lose most of its bits to cancellation.
 *
 * The state is a 64-bit area, 32-bit words and four bytes. Each is clamped as it is read.
 */
#ifndef BMSGEN_SOH_H
#define BMSGEN_SOH_H

#include "bmsgen_fixed.h"

/* Words. Voltages are in microvolts above the trigger, and ratios in Q26. */
#define BMSGEN_SOH_POSITION 0 /* Q30: how much of the run-up is done, or of the grid's present step. */
#define BMSGEN_SOH_VOLTAGE 1  /* Of the last sample. */
#define BMSGEN_SOH_EXCESS 2   /* The current's relative excess, integrated over grid steps, Q22. */
#define BMSGEN_SOH_PEAK 3
#define BMSGEN_SOH_LAST 4     /* The last accepted SOH. */
#define BMSGEN_SOH_INVERSE 5  /* 1 / the filtered SOH: the estimator then needs no division. */
#define BMSGEN_SOH_THETA 6    /* Microvolts, Q5. */

/* Bytes. */
#define BMSGEN_SOH_PHASE 0
#define BMSGEN_SOH_POINT 1
#define BMSGEN_SOH_RESULTS 2
#define BMSGEN_SOH_VERDICT 3

/* Phases. Any other value waits for the charge to end. */
#define BMSGEN_SOH_WAITING 0u
#define BMSGEN_SOH_MEASURING 1u
#define BMSGEN_SOH_DONE 2u

/* Verdicts. */
#define BMSGEN_SOH_NONE 0u
#define BMSGEN_SOH_ACCEPTED 1u
#define BMSGEN_SOH_INTERRUPTED 2u
#define BMSGEN_SOH_STARTED_TOO_HIGH 3u
#define BMSGEN_SOH_WRONG_CURRENT 4u
#define BMSGEN_SOH_WRONG_TEMPERATURE 5u
#define BMSGEN_SOH_IMPLAUSIBLE 6u

/* Calibrations. */
#define BMSGEN_SOH_UNCALIBRATED 0u
#define BMSGEN_SOH_DIRECT 1u
#define BMSGEN_SOH_RECIPROCAL 2u

#define BMSGEN_ONE_Q26 INT32_C(0x4000000)
#define BMSGEN_SOH_MAX_RISE_UV INT32_C(2000000)
#define BMSGEN_SOH_MAX_PEAK 8
#define BMSGEN_SOH_FILTER_CHARGES 4u
#define BMSGEN_SOH_MIN (BMSGEN_ONE_Q26 / 24)
#define BMSGEN_SOH_MAX (BMSGEN_ONE_Q26 * 2)

typedef struct {
    const BMSGEN_ROM int32_t *h;      /**< A row of `terms` for each point, Q30. */
    const BMSGEN_ROM int32_t *slopes; /**< The same for each inner point's slope per window, Q(slope_shift >= 4). */
    const bmsgen_gain_t *weights; /**< Each term, then the peak, to the score in Q30. Shifts are 4 or more. */
    int64_t offset;               /**< Of the score, Q30, under 2^60. */
    int32_t reference_slope;      /**< The new cell's least slope, in microvolts per window, Q5. */
    bmsgen_range_t plausible;     /**< SOH, within BMSGEN_SOH_MIN and BMSGEN_SOH_MAX. */
    int32_t trigger_uV;
    int32_t current_uA;           /**< The calibration's. */
    int32_t charging_uA;          /**< Anything above this is a charge. */
    bmsgen_range_t steady_uA;
    bmsgen_range_t temperature_ddegC;
    bmsgen_gain_t lead;           /**< Microamperes to the share of the run-up in one period, Q30. */
    bmsgen_gain_t advance;        /**< Microamperes to grid steps in one period, Q30; a few dozen at most. */
    bmsgen_gain_t excess;         /**< Microamperes to a share of current_uA, Q30. */
    int32_t max_excess;           /**< Of BMSGEN_SOH_EXCESS over a whole window. */
    uint32_t nominal_uAh;
    uint8_t points;
    uint8_t inner_points;
    uint8_t terms;
    uint8_t slope_shift;
    uint8_t calibration;
} bmsgen_soh_model_t;

typedef struct {
    int64_t *area; /**< Twice the voltage, integrated over the grid's present step (Q30). */
    int32_t *word;
    uint8_t *byte;
} bmsgen_soh_state_t;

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
BMSGEN_COLD int32_t bmsgen_soh_filtered(const int32_t word[])
{
    return bmsgen_clamp32(bmsgen_soh_invert(word[BMSGEN_SOH_INVERSE]), BMSGEN_SOH_MIN, BMSGEN_SOH_MAX);
}

BMSGEN_COLD int64_t bmsgen_soh_dot(const BMSGEN_ROM int32_t row[], const int32_t word[], uint8_t terms, uint8_t shift)
{
    int64_t sum = 0;
    for (int k = 0; k < (int)terms; k++) {
        sum += bmsgen_multiply(row[k], word[BMSGEN_SOH_THETA + k], shift);
    }
    return sum;
}

/** The fitted terminal voltage at a point of the grid. Any point; past the last, it is the last. */
BMSGEN_COLD int32_t bmsgen_soh_curve_uV(const bmsgen_soh_model_t *model, const int32_t word[], uint8_t point)
{
    const int row = (point < model->points) ? (int)point : ((int)model->points - 1);
    const int64_t rise = bmsgen_soh_dot(&model->h[row * (int)model->terms], word, model->terms, 30u);
    return bmsgen_saturate(model->trigger_uV + bmsgen_round64(rise, 5u));
}

BMSGEN_COLD void bmsgen_soh_clear_window(const bmsgen_soh_model_t *model, const bmsgen_soh_state_t *state)
{
    *state->area = 0;
    state->byte[BMSGEN_SOH_POINT] = 0u;
    state->word[BMSGEN_SOH_POSITION] = 0;
    state->word[BMSGEN_SOH_EXCESS] = 0;
    for (int k = 0; k < (int)model->terms; k++) {
        state->word[BMSGEN_SOH_THETA + k] = 0;
    }
}

/** A stored capacity counts as a full set of results; 0 means that there is none. */
BMSGEN_COLD void bmsgen_soh_init(const bmsgen_soh_model_t *model, const bmsgen_soh_state_t *state,
                                   uint32_t capacity_uAh)
{
    const int64_t ratio = bmsgen_divide((int64_t)capacity_uAh * BMSGEN_ONE_Q26, (int64_t)model->nominal_uAh);
    const int32_t soh = bmsgen_clamp_to32(ratio, BMSGEN_SOH_MIN, BMSGEN_SOH_MAX);
    bmsgen_soh_clear_window(model, state);
    state->word[BMSGEN_SOH_VOLTAGE] = 0;
    state->word[BMSGEN_SOH_PEAK] = 0;
    state->word[BMSGEN_SOH_LAST] = 0;
    state->word[BMSGEN_SOH_INVERSE] = (capacity_uAh == 0u) ? BMSGEN_ONE_Q26 : bmsgen_soh_invert(soh);
    state->byte[BMSGEN_SOH_PHASE] = BMSGEN_SOH_WAITING;
    state->byte[BMSGEN_SOH_RESULTS] = (capacity_uAh == 0u) ? 0u : BMSGEN_SOH_FILTER_CHARGES;
    state->byte[BMSGEN_SOH_VERDICT] = BMSGEN_SOH_NONE;
}

/* The highest dQ/dV is where the fitted curve is flattest. Returns it over the new cell's. */
BMSGEN_COLD int32_t bmsgen_soh_peak(const bmsgen_soh_model_t *model, const int32_t word[])
{
    int64_t flattest = INT32_MAX;
    for (int point = 0; point < (int)model->inner_points; point++) {
        const int64_t slope =
            bmsgen_soh_dot(&model->slopes[point * (int)model->terms], word, model->terms, model->slope_shift);
        flattest = bmsgen_clamp64(slope, 1, flattest);
    }
    const int64_t peak = bmsgen_divide(bmsgen_product(model->reference_slope, BMSGEN_ONE_Q26), flattest);
    return bmsgen_clamp_to32(peak, 0, BMSGEN_SOH_MAX_PEAK * BMSGEN_ONE_Q26);
}

/* The window is complete: find the peak and the SOH, and filter it. */
BMSGEN_COLD uint8_t bmsgen_soh_conclude(const bmsgen_soh_model_t *model, const bmsgen_soh_state_t *state)
{
    int32_t *word = state->word;
    if ((word[BMSGEN_SOH_EXCESS] > model->max_excess) || (word[BMSGEN_SOH_EXCESS] < -model->max_excess)) {
        return BMSGEN_SOH_WRONG_CURRENT;
    }
    word[BMSGEN_SOH_PEAK] = bmsgen_soh_peak(model, word);
    if (model->calibration == BMSGEN_SOH_UNCALIBRATED) {
        return BMSGEN_SOH_ACCEPTED;
    }
    int64_t score = model->offset + bmsgen_apply_gain(&model->weights[model->terms], word[BMSGEN_SOH_PEAK]);
    for (int k = 0; k < (int)model->terms; k++) {
        score += bmsgen_apply_gain(&model->weights[k], word[BMSGEN_SOH_THETA + k]);
    }
    const int32_t score_q26 = bmsgen_saturate(bmsgen_round64(score, 4u));
    const int32_t soh = (model->calibration == BMSGEN_SOH_RECIPROCAL) ? bmsgen_soh_invert(score_q26) : score_q26;
    if (bmsgen_is_outside(soh, &model->plausible)) {
        return BMSGEN_SOH_IMPLAUSIBLE;
    }
    /* The mean of the first few results, then a moving average. */
    const uint8_t before = state->byte[BMSGEN_SOH_RESULTS];
    const uint8_t results = (before < BMSGEN_SOH_FILTER_CHARGES) ? (uint8_t)(before + 1u) : BMSGEN_SOH_FILTER_CHARGES;
    const int32_t filtered = bmsgen_soh_filtered(word);
    word[BMSGEN_SOH_INVERSE] = bmsgen_soh_invert(filtered + (int32_t)bmsgen_divide((int64_t)soh - filtered, results));
    word[BMSGEN_SOH_LAST] = soh;
    state->byte[BMSGEN_SOH_RESULTS] = results;
    return BMSGEN_SOH_ACCEPTED;
}

/* Integrate a straight line in voltage over `steps` of the grid (Q30). At most one iteration for each point. */
BMSGEN_COLD uint8_t bmsgen_soh_advance(const bmsgen_soh_model_t *model, const bmsgen_soh_state_t *state,
                                         int64_t steps, int32_t from_uV, int32_t to_uV, int32_t current_uA)
{
    const int32_t excess = (int32_t)bmsgen_apply_gain(&model->excess, current_uA - model->current_uA);
    int32_t *word = state->word;
    int32_t now_uV = from_uV;
    int64_t left = steps;
    while ((left > 0) && (state->byte[BMSGEN_SOH_POINT] < model->points)) {
        const int32_t position = bmsgen_clamp32(word[BMSGEN_SOH_POSITION], 0, BMSGEN_ONE_Q30 - 1);
        const int32_t part = bmsgen_clamp_to32(left, 0, BMSGEN_ONE_Q30 - position);
        const int32_t next_uV =
            (part == left) ? to_uV : (now_uV + (int32_t)bmsgen_divide(bmsgen_product(to_uV - now_uV, part), left));
        *state->area =
            bmsgen_clamp64(*state->area, -BMSGEN_ONE_Q60, BMSGEN_ONE_Q60) + bmsgen_product(now_uV + next_uV, part);
        word[BMSGEN_SOH_EXCESS] = bmsgen_saturate(word[BMSGEN_SOH_EXCESS] + bmsgen_multiply(excess, part, 38u));
        word[BMSGEN_SOH_POSITION] = position + part;
        left -= part;
        now_uV = next_uV;
        if (word[BMSGEN_SOH_POSITION] == BMSGEN_ONE_Q30) {
            const int32_t mean = bmsgen_saturate(bmsgen_round64(*state->area, 26u)); /* Halved; Q30 to Q5. */
            const BMSGEN_ROM int32_t *row = &model->h[state->byte[BMSGEN_SOH_POINT] * model->terms];
            for (int k = 0; k < (int)model->terms; k++) {
                int32_t *theta = &word[BMSGEN_SOH_THETA + k];
                *theta = bmsgen_saturate(*theta + bmsgen_multiply(row[k], mean, 30u));
            }
            *state->area = 0;
            word[BMSGEN_SOH_POSITION] = 0;
            state->byte[BMSGEN_SOH_POINT]++;
        }
    }
    return (state->byte[BMSGEN_SOH_POINT] < model->points) ? BMSGEN_SOH_NONE : bmsgen_soh_conclude(model, state);
}

/* A charging sample, before the window has closed. */
BMSGEN_COLD uint8_t bmsgen_soh_charge(const bmsgen_soh_model_t *model, const bmsgen_soh_state_t *state,
                                        int32_t current_uA, int32_t rise_uV, int16_t temperature_ddegC)
{
    const bool is_unsteady = bmsgen_is_outside(current_uA, &model->steady_uA);
    const int32_t position = state->word[BMSGEN_SOH_POSITION];
    int32_t last_uV = bmsgen_clamp32(state->word[BMSGEN_SOH_VOLTAGE], -BMSGEN_SOH_MAX_RISE_UV, BMSGEN_SOH_MAX_RISE_UV);
    int64_t steps = bmsgen_apply_gain(&model->advance, bmsgen_clamp32(current_uA, 0, model->steady_uA.high));

    if (state->byte[BMSGEN_SOH_PHASE] == BMSGEN_SOH_WAITING) {
        if (rise_uV < 0) {
            const int64_t run_up = is_unsteady ? 0 : (position + bmsgen_apply_gain(&model->lead, current_uA));
            state->word[BMSGEN_SOH_POSITION] = bmsgen_clamp_to32(run_up, 0, BMSGEN_ONE_Q30);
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
        bmsgen_soh_clear_window(model, state);
        state->byte[BMSGEN_SOH_PHASE] = BMSGEN_SOH_MEASURING;
    }
    if (is_unsteady) {
        return (current_uA < model->current_uA) ? BMSGEN_SOH_INTERRUPTED : BMSGEN_SOH_WRONG_CURRENT;
    }
    if (bmsgen_is_outside(temperature_ddegC, &model->temperature_ddegC)) {
        return BMSGEN_SOH_WRONG_TEMPERATURE;
    }
    return bmsgen_soh_advance(model, state, steps, last_uV, rise_uV, current_uA);
}

/** Take one sample. Any arguments. A charge gets at most one verdict other than BMSGEN_SOH_NONE. */
BMSGEN_NOINLINE uint8_t bmsgen_soh_step(const bmsgen_soh_model_t *model, const bmsgen_soh_state_t *state,
                                      int32_t current_uA, int32_t voltage_uV, int16_t temperature_ddegC)
{
    const int32_t rise_uV = bmsgen_clamp32(voltage_uV, model->trigger_uV - BMSGEN_SOH_MAX_RISE_UV,
                                           model->trigger_uV + BMSGEN_SOH_MAX_RISE_UV) -
                            model->trigger_uV;
    const uint8_t phase = state->byte[BMSGEN_SOH_PHASE];
    uint8_t verdict = BMSGEN_SOH_NONE;
    if (current_uA <= model->charging_uA) {
        const bool was_ready = (phase == BMSGEN_SOH_WAITING) && (state->word[BMSGEN_SOH_POSITION] >= BMSGEN_ONE_Q30);
        verdict = (was_ready || (phase == BMSGEN_SOH_MEASURING)) ? BMSGEN_SOH_INTERRUPTED : BMSGEN_SOH_NONE;
        state->word[BMSGEN_SOH_POSITION] = 0;
        state->byte[BMSGEN_SOH_PHASE] = BMSGEN_SOH_WAITING;
    } else if (phase <= BMSGEN_SOH_MEASURING) {
        verdict = bmsgen_soh_charge(model, state, current_uA, rise_uV, temperature_ddegC);
        if (verdict != BMSGEN_SOH_NONE) {
            state->byte[BMSGEN_SOH_PHASE] = BMSGEN_SOH_DONE;
        }
    } else {
        /* This charge has had its verdict. */
    }
    state->word[BMSGEN_SOH_VOLTAGE] = rise_uV;
    if (verdict != BMSGEN_SOH_NONE) {
        state->byte[BMSGEN_SOH_VERDICT] = verdict;
    }
    return verdict;
}

/** The last verdict other than BMSGEN_SOH_NONE. */
static inline uint8_t bmsgen_soh_verdict(const uint8_t byte[])
{
    return (byte[BMSGEN_SOH_VERDICT] <= BMSGEN_SOH_IMPLAUSIBLE) ? byte[BMSGEN_SOH_VERDICT] : BMSGEN_SOH_NONE;
}

#endif
