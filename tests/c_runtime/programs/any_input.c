/* Calls the whole API with ordinary, extreme and random arguments, and with random bytes for state.
 * Prints a checksum of every result, or "range" if one breaks the header's promises. */
#include <stdio.h>

#include "cell.h"

#ifdef __AVR__
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>
static void say(const char *text)
{
    UCSR0B = 1 << TXEN0;
    for (; *text != '\0'; text++) {
        loop_until_bit_is_set(UCSR0A, UDRE0);
        UDR0 = (uint8_t)*text;
    }
}
#define STOP() cli(); sleep_enable(); sleep_cpu()
#else
#define say(text) fputs(text, stdout)
#define STOP()
#endif

#define ALL_STATUS_BITS 511

static uint32_t seed = 1u;
static uint32_t checksum;
static int in_range = 1;

static uint32_t next(void)
{
    seed ^= seed << 13;
    seed ^= seed >> 17;
    seed ^= seed << 5;
    return seed;
}

/* In `style` 0, within `spread` of `usual`; otherwise often an extreme, or any size of either sign. */
static int32_t value(uint32_t style, int32_t usual, int32_t spread)
{
    static const int32_t extremes[] = {INT32_MIN, INT32_MIN + 1, -1, 0, 1, INT32_MAX};
    const uint32_t kind = (style == 0u) ? 0u : (next() % 3u);
    const uint32_t bits = next();
    if (kind == 0u) {
        return usual + (int32_t)(bits % (uint32_t)spread) * ((bits & 256u) != 0u ? 1 : -1);
    }
    if (kind == 1u) {
        return extremes[bits % 6u];
    }
    return (int32_t)(bits >> (1u + next() % 31u)) * ((bits & 1u) != 0u ? 1 : -1);
}

/* Any bytes, the bytes at the ends of each type, or words of any size in place of a few. What is drawn afterwards does
 * not depend on `size`, so padding at the end of a struct, which differs between targets, changes no result. */
static void scramble(void *state, size_t size)
{
    static const uint8_t edges[] = {0x00, 0x7f, 0x80, 0xff};
    const uint32_t kind = next() % 4u;
    const uint32_t resumed = next();
    uint8_t *bytes = state;
    seed = ~resumed | 1u;
    for (size_t start = 0; start < size; start += 4u) {
        const uint32_t word = (kind == 0u) ? next() : (uint32_t)value(1u, 0, INT32_MAX);
        const int is_kept = (kind == 3u) && (next() % 8u != 0u);
        for (size_t k = 0; (k < 4u) && (start + k < size) && !is_kept; k++) {
            bytes[start + k] = (kind == 1u) ? edges[next() % 4u] : (uint8_t)(word >> (8u * k));
        }
    }
    seed = resumed;
}

/* Half of the time the next slice does a stage of the update, so that each meets the damage. */
static void scramble_estimator(cell_estimator_t *estimator)
{
    const size_t rest = offsetof(cell_estimator_t, circuit) + sizeof estimator->circuit;
    scramble(estimator, offsetof(cell_estimator_t, model));
    scramble(&estimator->model, sizeof estimator->model);
    scramble(&estimator->circuit, sizeof estimator->circuit);
    scramble((uint8_t *)estimator + rest, sizeof *estimator - rest);
    if (next() % 2u == 0u) {
        estimator->stage = (uint8_t)(next() % 8u);
        estimator->looked_up = UINT8_MAX;
        estimator->slices_left = 1u;
        estimator->periods |= 0xffffu;
    }
}

static void note(int32_t result, int32_t low, int32_t high)
{
    checksum = checksum * 31u + (uint32_t)result;
    in_range = in_range && result >= low && result <= high;
}

static cell_sample_t sample(uint32_t style)
{
    cell_sample_t result;
    result.current_uA = value(style, 0, CELL_MAX_CURRENT_UA / 4);
    result.voltage_uV = value(style, INT32_C(3600000), INT32_C(200000));
    result.temperature_ddegC = (int16_t)((style == 0u) ? value(0u, 250, 300) : value(style, 0, 1) / INT32_C(65536));
    return result;
}

static void exercise_margin(const cell_estimator_t *estimator, uint32_t style)
{
    const cell_sample_t now = sample(style);
    cell_bounds_t bounds = {now.current_uA, now.voltage_uV, now.temperature_ddegC};
    cell_model_t worse;
    cell_estimator_apply_margin(estimator, value(style, 2000000, 2000000), &worse, &bounds);
    note(cell_model_soc_ppm(&worse), 0, 1000000);
    note(bounds.voltage_uV, INT32_MIN, INT32_MAX);
}

static void exercise_limits(const cell_model_t *model, uint32_t style)
{
    const cell_sample_t now = sample(style);
    const cell_bounds_t bounds = {now.current_uA, now.voltage_uV, now.temperature_ddegC};
    const int32_t sign = (now.current_uA > 0) ? 1 : -1;
    /* The emulator is slow, and a long horizon takes a hundred steps for each try. */
    const uint32_t horizon_ms = (ROUNDS < 100u) ? (next() % (CELL_PERIOD_US / 500u)) : (uint32_t)value(style, 5000, 5000);
    const int32_t current_uA = cell_model_current_limit_uA(model, &bounds, horizon_ms);
    note(current_uA, (sign > 0) ? 0 : now.current_uA, (sign > 0) ? now.current_uA : 0);
    const int64_t power_uW = sign * cell_model_power_limit_uW(model, &bounds, horizon_ms);
    const int64_t energy_uWh = (next() % 8u == 0u) ? cell_model_energy_uWh(model, &bounds) : 0; /* 512 steps. */
    note((int32_t)(power_uW % INT32_MAX), 0, INT32_MAX);
    note((int32_t)(energy_uWh % INT32_MAX), 0, INT32_MAX);
}

#ifdef CELL_NOT_APPLICABLE
static void exercise_remaining(const cell_estimator_t *estimator)
{
    cell_pack_remaining_t pack;
    cell_pack_remaining(estimator, 1u, &pack);
    note(pack.remaining_uAh <= pack.full_uAh, 1, 1);
    note((int32_t)(pack.remaining_uWh % INT32_MAX), 0, INT32_MAX);
    note((int32_t)pack.time_to_empty_s, -1, INT32_MAX);
    note((int32_t)pack.time_to_full_s, -1, INT32_MAX);
    note((int32_t)cell_estimator_millicycles(estimator), 0, INT32_C(65536000));
}
#endif

#ifdef CELL_SOH_POINTS
/* In style 0, a charge through the window, so that every phase of the monitor runs. */
static void exercise_soh(cell_estimator_t *estimator, uint32_t style)
{
    cell_soh_t soh;
    const uint32_t capacity_uAh = (uint32_t)value(style, 0, 1);
    cell_soh_restore(&soh, capacity_uAh, value(style, 0, 1));
    const int32_t rise_uV = value(0u, 2500, 2000);
    for (uint32_t step = 0u; step < 200u; step++) {
        cell_sample_t now = sample(style);
        if (style != 1u) {
            now.current_uA = value(0u, CELL_SOH_CURRENT_UA, CELL_SOH_CURRENT_UA / 50);
            now.temperature_ddegC = 250;
        }
        if (style == 0u || step < 20u) {
            now.voltage_uV = TRIGGER_UV + rise_uV * ((int32_t)step - 20);
        }
        if (style == 2u && step % 8u == 0u) {
            scramble(&soh, sizeof soh);
            soh.phase = (uint8_t)(next() % 4u);
        }
        note(cell_estimator_step_with_soh(estimator, &soh, &now), 0, ALL_STATUS_BITS);
        note(cell_soh_last_verdict(&soh), 0, 6);
        note(cell_soh_ppm(&soh), 1, INT32_C(2000000));
        note(cell_soh_peak_ppm(&soh), 0, INT32_C(8000000));
        note(cell_soh_resistance_ppm(&soh), INT32_C(250000), INT32_C(4000000));
        note((int32_t)((cell_soh_capacity_uAh(&soh) ^ cell_soh_last_capacity_uAh(&soh)) >> 1), 0, INT32_MAX);
        note((int32_t)((cell_soh_last_sigma_uAh(&soh) ^ cell_soh_age_s(&soh)) >> 1), 0, INT32_MAX);
        note(cell_soh_curve_uV(&soh, (uint8_t)next()), -INT32_MAX, INT32_MAX);
    }
}
#endif

int main(void)
{
    cell_estimator_t estimator;
    cell_model_t model;
    char text[32];

    for (uint32_t round = 0u; round < ROUNDS; round++) {
        const uint32_t style = round % 4u;
        cell_sample_t now = sample(style);
        const int32_t soc_ppm = value(style, INT32_C(500000), INT32_C(500000));
        cell_model_init(&model, soc_ppm);
        if ((round & 4u) != 0u) {
            cell_estimator_init_from_voltage(&estimator, &now);
        } else {
            cell_estimator_init_from_soc(&estimator, soc_ppm, value(style, INT32_C(100000), INT32_C(100000)));
        }
        if ((round & 8u) != 0u) {
            const uint32_t capacity_uAh = (uint32_t)value(style, (int32_t)(CELL_CAPACITY_UAH / 2u), 1000);
            cell_estimator_set_health(&estimator, capacity_uAh, value(style, INT32_C(1500000), 1000));
            cell_model_set_health(&model, capacity_uAh, value(style, INT32_C(1500000), 1000));
        }
        if (style == 2u) {
            scramble_estimator(&estimator);
            scramble(&model, sizeof model);
        }
        exercise_limits(cell_estimator_model(&estimator), style);
        exercise_margin(&estimator, style);
#ifdef CELL_NOT_APPLICABLE
        exercise_remaining(&estimator);
#endif
        for (uint32_t step = 0u; step < STEPS; step++) {
            if (style == 2u && step % 4u == 3u) {
                scramble_estimator(&estimator);
            }
            note(cell_estimator_display_soc_ppm(&estimator), 0, INT32_C(1000000));
            note(cell_estimator_offset_uA(&estimator), -INT32_MAX, INT32_MAX);
#ifdef CELL_EMPTY_VOLTAGE_UV
            note(cell_estimator_usable_soc_ppm(&estimator), 0, INT32_C(1000000));
            if (step % 8u == 5u) {
                cell_estimator_set_empty_voltage(&estimator, value(style, INT32_C(3300000), INT32_C(500000)));
                cell_estimator_set_peak_current(&estimator, now.current_uA);
            } else if (step % 16u == 10u) {
                cell_estimator_set_full(&estimator);
            }
#endif
            if (step % 16u == 15u) {
                const uint64_t high = (uint32_t)value(style, 0, 1);
                const uint64_t duration_ms = (high << 32) | (uint32_t)value(style, 5000, 5000);
                cell_estimator_sleep(&estimator, duration_ms, now.current_uA, now.temperature_ddegC);
            }
            note(cell_estimator_soc_ppm(&estimator), 0, INT32_C(1000000));
            note(cell_estimator_sigma_ppm(&estimator), 0, INT32_C(500000));
            note(cell_model_soc_ppm(&model), 0, INT32_C(1000000));
            if (style != 3u) { /* Style 3 holds one sample, to run into the limits. */
                now = sample(style);
            }
            note(cell_estimator_step(&estimator, &now), 0, ALL_STATUS_BITS);
            note(cell_model_step(&model, now.current_uA, now.temperature_ddegC), 0, INT32_MAX);
            note(cell_ocv_uV(now.voltage_uV, now.temperature_ddegC), 1, INT32_MAX);
        }
#ifdef CELL_NOT_APPLICABLE
        exercise_remaining(&estimator);
#endif
#ifdef CELL_SOH_POINTS
        if (ROUNDS >= 100u || round < 4u) { /* The emulator is slow: it gets each style once. */
            exercise_soh(&estimator, style);
        }
#endif
    }
    sprintf(text, "%s %08lx\n", in_range ? "checksum" : "range", (unsigned long)checksum);
    say(text);
    STOP();
    return in_range ? 0 : 1;
}
