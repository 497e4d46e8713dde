/* For libFuzzer: an input is a program of calls to the whole API. Each result is held to what the header promises.
 * Records and arrays get heap blocks of their exact size, so that ASan sees any access past them. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cell.h"

#define CHECK(claim) ((claim) ? (void)0 : (fprintf(stderr, "broken promise, line %d: %s\n", __LINE__, #claim), abort()))
#define WITHIN(value, low, high) CHECK(is_within(value, low, high))
#define MILLION 1000000
#define MOST_CELLS 3u
#define STEP_BITS                                                                                   \
    (CELL_STATUS_CURRENT_CLAMPED | CELL_STATUS_VOLTAGE_IMPLAUSIBLE | CELL_STATUS_OUTSIDE_FIT |     \
     CELL_STATUS_VOLTAGE_STUCK | CELL_STATUS_CURRENT_STUCK | CELL_STATUS_TEMPERATURE_IMPLAUSIBLE | \
     CELL_STATUS_CURRENT_REVERSED | CELL_STATUS_RESTARTED)
#define UNGUIDED __attribute__((no_sanitize("coverage")))

static const uint8_t *input, *input_end;
static long steps_left; /* Keeps each input quick. */
static cell_estimator_t cells[MOST_CELLS];
static cell_model_t model;
#ifdef CELL_SOH_POINTS
static cell_soh_t monitors[MOST_CELLS];
#endif

UNGUIDED static int is_within(int64_t value, int64_t low, int64_t high)
{
    return (value >= low) && (value <= high);
}

UNGUIDED static uint64_t take(unsigned bytes)
{
    uint64_t bits = 0u;
    for (unsigned k = 0u; (k < bytes) && (input < input_end); k++) {
        bits |= (uint64_t)*input++ << (8u * k);
    }
    return bits;
}

/* Within `spread` of `usual`, an extreme, or anything. */
UNGUIDED static int32_t value(int32_t usual, int32_t spread)
{
    static const int32_t extremes[] = {INT32_MIN, INT32_MIN + 1, -1, 0, 1, INT32_MAX};
    const uint64_t kind = take(1u) % 16u;
    if (kind < 7u) {
        return (int32_t)(usual + (int64_t)spread * (int16_t)take(2u) / 32768);
    }
    return (kind < 13u) ? extremes[kind - 7u] : (int32_t)take(4u);
}

static cell_sample_t any_sample(void)
{
    cell_sample_t sample;
    sample.current_uA = value(0, CELL_MAX_CURRENT_UA);
    sample.voltage_uV = value(cell_ocv_uV(MILLION / 2, 250), cell_ocv_uV(MILLION / 2, 250) / 4);
    sample.temperature_ddegC = (int16_t)(value(250 * 65536, 1000 * 65536) / 65536);
    return sample;
}

/* A stretch of any bytes may become any others: the header allows any contents. */
static void overwrite(void *memory, size_t size)
{
    const size_t start = take(1u) % size;
    const size_t end = start + take(1u) % (size - start + 1u);
    for (size_t k = start; k < end; k++) {
        ((uint8_t *)memory)[k] = (uint8_t)take(1u);
    }
}

static void *on_heap(const void *bytes, size_t size)
{
    return memcpy(malloc(size), bytes, size);
}

static void check_estimator(const cell_estimator_t *estimator)
{
    WITHIN(cell_estimator_soc_ppm(estimator), 0, MILLION);
    WITHIN(cell_estimator_display_soc_ppm(estimator), 0, MILLION);
#ifdef CELL_EMPTY_VOLTAGE_UV
    WITHIN(cell_estimator_usable_soc_ppm(estimator), 0, MILLION);
#endif
    WITHIN(cell_estimator_sigma_ppm(estimator), 0, MILLION / 2);
    WITHIN(cell_estimator_offset_uA(estimator), -8 * OFFSET_SIGMA_UA, 8 * OFFSET_SIGMA_UA);
    WITHIN(cell_estimator_soh_ppm(estimator), MILLION / 2, 2 * MILLION);
    WITHIN(cell_estimator_soh_sigma_ppm(estimator), 0, cell_estimator_soh_ppm(estimator));
    WITHIN(cell_estimator_capacity_sigma_uAh(estimator), 0, cell_estimator_capacity_uAh(estimator));
    WITHIN(cell_estimator_resistance_ppm(estimator), MILLION / 4, 4 * MILLION);
    WITHIN(cell_estimator_resistance_sigma_ppm(estimator), 0, MILLION);
}

/* `current_uA` is the reading less the offset. A step counts at most the largest current, on half the capacity. */
static void check_display(int32_t before_ppm, int32_t after_ppm, int64_t current_uA)
{
    const double counted_ppm = 2.0 * CELL_MAX_CURRENT_UA * (CELL_PERIOD_US / 3600.0) / CELL_CAPACITY_UAH;
    CHECK(abs(after_ppm - before_ppm) <= 2.002 * counted_ppm + CELL_PERIOD_US / 6000.0 + 2);
    WITHIN(after_ppm, (current_uA > OFFSET_SIGMA_UA + 1) ? before_ppm : 0,
           (current_uA < -OFFSET_SIGMA_UA - 1) ? before_ppm : MILLION);
}

static void step_estimator(cell_estimator_t *estimator)
{
    cell_sample_t sample = any_sample();
    const uint32_t ramp_uV = (uint32_t)value(0, 2000);
    for (uint64_t left = take(1u) + 1u; left > 0u; left--, steps_left--) {
        const int32_t shown_ppm = cell_estimator_display_soc_ppm(estimator);
        /* A gauge without a sensor ignores the reading, and does not tell the current that it infers. */
        const int64_t current_uA = HAS_CURRENT_SENSOR * ((int64_t)sample.current_uA - cell_estimator_offset_uA(estimator));
        const unsigned status = cell_estimator_step(estimator, &sample);
        CHECK((status & ~STEP_BITS) == 0u);
        CHECK(!HAS_CURRENT_SENSOR || ((status & CELL_STATUS_CURRENT_CLAMPED) == 0u) ==
                                         is_within(sample.current_uA, -CELL_MAX_CURRENT_UA, CELL_MAX_CURRENT_UA));
        CHECK(((status & CELL_STATUS_TEMPERATURE_IMPLAUSIBLE) == 0u) == is_within(sample.temperature_ddegC, -500, 1250));
        if ((status & CELL_STATUS_RESTARTED) == 0u) {
            check_display(shown_ppm, cell_estimator_display_soc_ppm(estimator), current_uA);
        }
        sample.voltage_uV = (int32_t)((uint32_t)sample.voltage_uV + ramp_uV);
    }
}

static void check_limit(int32_t limit_uA, int64_t limit_uW, int32_t most_uA)
{
    WITHIN(limit_uA, -CELL_MAX_CURRENT_UA, CELL_MAX_CURRENT_UA);
    WITHIN(limit_uA, (most_uA > 0) ? 0 : most_uA, (most_uA > 0) ? most_uA : 0);
    WITHIN(limit_uW, (most_uA >= 0) ? 0 : INT64_MIN, (most_uA > 0) ? INT64_MAX : 0);
}

static void ask_limits(const cell_model_t *asked)
{
    const cell_sample_t sample = any_sample();
    const cell_bounds_t bounds = {sample.current_uA, sample.voltage_uV, sample.temperature_ddegC};
    const uint32_t horizon_ms = (uint32_t)value(CELL_PERIOD_US / 500u, CELL_PERIOD_US / 500u);
    check_limit(cell_model_current_limit_uA(asked, &bounds, horizon_ms),
                cell_model_power_limit_uW(asked, &bounds, horizon_ms), bounds.current_uA);
    CHECK(cell_model_energy_uWh(asked, &bounds) >= 0);
    steps_left -= 1000;
}

static void step_pack(uint16_t count)
{
    cell_reading_t *readings = malloc(count * sizeof *readings);
    uint16_t *status = (take(1u) % 2u == 0u) ? malloc(count * sizeof *status) : NULL;
    const int32_t current_uA = value(0, CELL_MAX_CURRENT_UA);
    unsigned all = 0u, each = 0u;
    for (uint16_t k = 0u; k < count; k++) {
        const cell_sample_t sample = any_sample();
        readings[k] = (cell_reading_t){sample.voltage_uV, sample.current_uA, sample.temperature_ddegC};
    }
#ifdef CELL_SOH_POINTS
    if (take(1u) % 2u == 0u) {
        all = cell_pack_step_with_soh(&cells[MOST_CELLS - count], &monitors[MOST_CELLS - count], count, current_uA,
                                      readings, status);
        CHECK((all & ~(STEP_BITS | CELL_STATUS_SOH_UPDATED)) == 0u);
    } else
#endif
    {
        all = cell_pack_step(&cells[MOST_CELLS - count], count, current_uA, readings, status);
        CHECK((all & ~STEP_BITS) == 0u);
    }
    for (uint16_t k = 0u; (k < count) && (status != NULL); k++) {
        each |= status[k];
    }
    CHECK((status == NULL) || (each == all));
    free(readings);
    free(status);
}

static void ask_pack(uint16_t count)
{
    cell_estimator_t *pack = on_heap(cells, count * sizeof *pack);
    uint32_t *bleed_uAh = malloc(count * sizeof *bleed_uAh);
    const cell_sample_t bounds = any_sample();
    cell_pack_charge_t charge;
    cell_pack_limit_t limit;
    cell_pack_charge(pack, count, &charge);
    WITHIN(charge.soc_ppm, 0, MILLION);
    WITHIN((int64_t)charge.to_empty_uAh + charge.to_full_uAh, 0, 2 * (int64_t)CELL_CAPACITY_UAH);
    CHECK((count == 0u) || ((charge.emptiest < count) && (charge.fullest < count)));

#ifdef CELL_TERMINATION_CURRENT_UA
    if (count > 0u) {
        cell_pack_remaining_t remaining;
        cell_pack_remaining(pack, count, &remaining);
        CHECK(remaining.remaining_uAh <= remaining.full_uAh);
        CHECK(cell_estimator_remaining_uAh(pack) <= cell_estimator_full_uAh(pack));
        CHECK(cell_estimator_remaining_uWh(pack) >= 0);
        CHECK((cell_estimator_time_to_empty_s(pack) == CELL_NOT_APPLICABLE) ||
              (cell_estimator_time_to_full_s(pack) == CELL_NOT_APPLICABLE));
        WITHIN(cell_estimator_millicycles(pack), 0, 65536000);
    }
#endif
    if (count > 0u) {
        cell_bounds_t narrowed = {bounds.current_uA, bounds.voltage_uV, bounds.temperature_ddegC};
        cell_model_t worse;
        cell_estimator_apply_margin(pack, value(MILLION, MILLION), &worse, &narrowed);
        WITHIN(cell_model_soc_ppm(&worse), 0, MILLION);
    }

    cell_pack_bleed_uAh(pack, count, bleed_uAh);
    for (uint16_t k = 0u; k < count; k++) {
        cell_pack_charge_t alone;
        cell_pack_charge(&pack[k], 1u, &alone);
        WITHIN(bleed_uAh[k], 0, (int64_t)alone.to_empty_uAh - charge.to_empty_uAh);
    }

    cell_pack_limit(pack, count, bounds.current_uA, bounds.voltage_uV,
                    (uint32_t)value(CELL_PERIOD_US / 500u, CELL_PERIOD_US / 500u), &limit);
    check_limit(limit.current_uA, limit.power_uW, bounds.current_uA);
    CHECK(limit.cell <= count);
    steps_left -= 500;
    free(pack);
    free(bleed_uAh);
}

/* Set the count, its complement and the CRC to suit, so that damage gets past the checks. Returns the size. */
UNGUIDED static size_t repair(uint8_t record[], uint8_t words)
{
    const size_t end = 6u + 4u * (size_t)words;
    uint32_t crc = UINT32_MAX;
    record[4] = words;
    record[5] = (uint8_t)~words;
    for (size_t bit = 0u; bit < 8u * end; bit++) {
        crc = (crc >> 1) ^ (((crc ^ (record[bit / 8u] >> (bit % 8u))) & 1u) * 0xedb88320u);
    }
    for (size_t k = 0u; k < 4u; k++) {
        record[end + k] = (uint8_t)(~crc >> (8u * k));
    }
    return end + 4u;
}

/* Save and load, with damage in between: 0 none; 1 some bytes; 2 those and the size; and with the CRC repaired,
 * 3 some bytes, 4 those and the number of words, 5 that number alone. */
#define DEFINE_RELOAD(kind, SAVED_BYTES)                                                           \
    static void reload_##kind(cell_##kind##_t *state)                                              \
    {                                                                                              \
        uint8_t record[1030] = {0u};                                                               \
        const size_t room = take(1u);                                                              \
        uint8_t *slot = malloc(room);                                                              \
        CHECK(cell_##kind##_save(state, slot, room) == ((room < SAVED_BYTES) ? 0u : SAVED_BYTES)); \
        free(slot);                                                                                \
        size_t size = cell_##kind##_save(state, record, sizeof record);                            \
        const uint64_t damage = take(1u) % 6u;                                                     \
        if ((damage != 0u) && (damage != 5u)) {                                                    \
            overwrite(record, size);                                                               \
        }                                                                                          \
        if (damage >= 3u) {                                                                        \
            size = repair(record, (damage == 3u) ? (SAVED_BYTES - 10u) / 4u : (uint8_t)take(1u));  \
        }                                                                                          \
        size = (damage == 2u) ? take(2u) % sizeof record : size;                                   \
        uint8_t *bytes = on_heap(record, size);                                                    \
        cell_##kind##_t *before = on_heap(state, sizeof *state);                                   \
        const uint8_t outcome = cell_##kind##_load(state, bytes, size);                            \
        WITHIN(outcome, CELL_LOAD_REFUSED, CELL_LOAD_ADAPTED);                                     \
        CHECK((damage != 0u) || (outcome == CELL_LOAD_EXACT));                                     \
        CHECK((outcome != CELL_LOAD_REFUSED) || (memcmp(before, state, sizeof *state) == 0));      \
        steps_left -= 50;                                                                          \
        free(bytes);                                                                               \
        free(before);                                                                              \
    }

DEFINE_RELOAD(estimator, CELL_ESTIMATOR_SAVED_BYTES)

#ifdef CELL_SOH_POINTS
DEFINE_RELOAD(soh, CELL_SOH_SAVED_BYTES)

/* Near a charge through the window, so that every phase of the monitor is within reach. */
static void charge(cell_estimator_t *estimator, cell_soh_t *soh)
{
    const uint32_t ramp_uV = (uint32_t)value(2000, 2000);
    const int is_alone = take(1u) % 2u == 0u;
    cell_sample_t sample;
    sample.current_uA = value(CELL_SOH_CURRENT_UA, CELL_SOH_CURRENT_UA / 4);
    sample.voltage_uV = value(TRIGGER_UV - 50000, 100000);
    sample.temperature_ddegC = (int16_t)value(250, 100);
    for (uint64_t left = take(1u) + 1u; left > 0u; left--, steps_left--) {
        if (is_alone) {
            WITHIN(cell_soh_step(soh, &sample), CELL_SOH_NONE, CELL_SOH_IMPLAUSIBLE);
        } else {
            CHECK((cell_estimator_step_with_soh(estimator, soh, &sample) & ~(STEP_BITS | CELL_STATUS_SOH_UPDATED)) == 0u);
        }
        sample.voltage_uV = (int32_t)((uint32_t)sample.voltage_uV + ramp_uV);
    }
}

static void call_soh(cell_estimator_t *estimator, cell_soh_t *soh)
{
    const uint64_t call = take(1u) % 4u;
    if (call == 0u) {
        charge(estimator, soh);
    } else if (call == 1u) {
        const uint32_t capacity_uAh = (uint32_t)value(CELL_NOMINAL_UAH, CELL_NOMINAL_UAH);
        cell_soh_restore(soh, capacity_uAh, value(MILLION, MILLION));
    } else if (call == 2u) {
        reload_soh(soh);
    } else {
        overwrite(soh, sizeof *soh);
    }
    WITHIN(cell_soh_last_verdict(soh), CELL_SOH_NONE, CELL_SOH_IMPLAUSIBLE);
    WITHIN(cell_soh_ppm(soh), 1, 2 * MILLION);
    WITHIN(cell_soh_capacity_uAh(soh), 1, 2 * (int64_t)CELL_NOMINAL_UAH);
    WITHIN(cell_soh_last_capacity_uAh(soh), 0, 8 * (int64_t)CELL_NOMINAL_UAH);
    WITHIN(cell_soh_last_sigma_uAh(soh), 0, CELL_NOMINAL_UAH);
    (void)cell_soh_age_s(soh);
    WITHIN(cell_soh_peak_ppm(soh), 0, 8 * MILLION);
    WITHIN(cell_soh_resistance_ppm(soh), MILLION / 4, 4 * MILLION);
    (void)cell_soh_curve_uV(soh, (uint8_t)take(1u));
}
#endif

static void call_model(void)
{
    const uint64_t call = take(1u) % 5u;
    const cell_sample_t sample = any_sample();
    if (call == 0u) {
        WITHIN(cell_model_step(&model, sample.current_uA, sample.temperature_ddegC), 0, INT32_MAX);
    } else if (call == 1u) {
        cell_model_init(&model, value(MILLION / 2, MILLION / 2));
    } else if (call == 2u) {
        cell_model_set_health(&model, (uint32_t)sample.current_uA, sample.voltage_uV);
    } else if (call == 3u) {
        overwrite(&model, sizeof model);
    } else {
        WITHIN(cell_ocv_uV(value(MILLION / 2, MILLION / 2), sample.temperature_ddegC), 1, INT32_MAX);
    }
    WITHIN(cell_model_soc_ppm(&model), 0, MILLION);
}

static void call_any(void)
{
    const uint64_t choice = take(1u);
    const uint16_t count = (uint16_t)((choice / 16u) % (MOST_CELLS + 1u));
    cell_estimator_t *estimator = &cells[count % MOST_CELLS];
    cell_sample_t sample;
    int32_t first;
    switch (choice % 16u) {
    case 0:
        step_estimator(estimator);
        break;
    case 1:
        sample = any_sample();
        cell_estimator_init_from_voltage(estimator, &sample);
        break;
    case 2:
        first = value(MILLION / 2, MILLION / 2);
        cell_estimator_init_from_soc(estimator, first, value(MILLION / 8, MILLION / 8));
        break;
    case 3:
        first = value((int32_t)CELL_CAPACITY_UAH, (int32_t)CELL_CAPACITY_UAH);
        cell_estimator_set_health(estimator, (uint32_t)first, value(MILLION, MILLION));
#ifdef CELL_EMPTY_VOLTAGE_UV
        sample = any_sample();
        cell_estimator_set_empty_voltage(estimator, sample.voltage_uV);
        cell_estimator_set_peak_current(estimator, sample.current_uA);
        if (count == 1u) {
            cell_estimator_set_full(estimator);
        }
#endif
        break;
    case 4:
        sample = any_sample();
        cell_estimator_sleep(estimator, take((unsigned)(take(1u) % 9u)), sample.current_uA, sample.temperature_ddegC);
        break;
    case 5:
        overwrite(estimator, sizeof *estimator);
        break;
    case 6:
    case 7:
        reload_estimator(estimator);
        break;
    case 8:
        ask_limits((count == 0u) ? &model : cell_estimator_model(estimator));
        break;
    case 9:
        step_pack(count);
        break;
    case 10:
        ask_pack(count);
        break;
#ifdef CELL_SOH_POINTS
    case 11:
    case 12:
    case 13:
        call_soh(estimator, &monitors[count % MOST_CELLS]);
        break;
#endif
    default:
        call_model();
        break;
    }
    for (unsigned k = 0u; k < MOST_CELLS; k++) {
        check_estimator(&cells[k]);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    input = data;
    input_end = data + size;
    memset(cells, 0, sizeof cells);
    cell_model_init(&model, MILLION / 2);
    for (unsigned k = 0u; k < MOST_CELLS; k++) {
        cell_estimator_init_from_soc(&cells[k], MILLION / 2, CELL_SIGMA_UNKNOWN_PPM);
#ifdef CELL_SOH_POINTS
        cell_soh_init(&monitors[k]);
#endif
    }
    for (steps_left = 1000; (steps_left > 0) && (input < input_end); steps_left -= 10) {
        call_any();
    }
    return 0;
}
