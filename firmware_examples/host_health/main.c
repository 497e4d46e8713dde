/* A gauge that learns its cell's capacity and resistance, over a simulated life.
 *
 * The generated open-loop model plays a cell that fades to 80 % and gains 40 % resistance. The device is
 * switched off after every cycle, so all that it knows has to pass through its non-volatile memory.
 */
#include <stdio.h>
#include <stdlib.h>

#include "cell.h"

#define CYCLES 100
#define TEMPERATURE_DDEGC 250
#define ONE_C_UA ((int32_t)CELL_NOMINAL_UAH)

/* Zeros mean that nothing has been learnt yet. */
static struct {
    uint32_t capacity_uAh;
    int32_t resistance_ppm;
} eeprom;

static cell_estimator_t gauge;
static cell_soh_t health;
static cell_model_t battery;

static cell_sample_t measure(int32_t current_uA)
{
    const cell_sample_t sample = {
        .current_uA = current_uA,
        .voltage_uV = cell_model_step(&battery, current_uA, TEMPERATURE_DDEGC) / 1000 * 1000, /* A 1 mV converter. */
        .temperature_ddegC = TEMPERATURE_DDEGC,
    };
    return sample;
}

static void power_up(void)
{
    const cell_sample_t sample = measure(0);
    cell_estimator_init_from_voltage(&gauge, &sample);
    cell_soh_restore(&health, eeprom.capacity_uAh, eeprom.resistance_ppm);
}

static void tick(int32_t current_uA)
{
    const cell_sample_t sample = measure(current_uA);
    if ((cell_estimator_step_with_soh(&gauge, &health, &sample) & CELL_STATUS_SOH_UPDATED) != 0u) {
        eeprom.capacity_uAh = cell_soh_capacity_uAh(&health);
        eeprom.resistance_ppm = cell_soh_resistance_ppm(&health);
    }
}

static void rest(void)
{
    for (uint32_t step = 0u; step < 900000000u / CELL_PERIOD_US; step++) {
        tick(0);
    }
}

static void use_and_charge(int32_t unplug_at_ppm)
{
    for (uint32_t step = 0u; cell_model_soc_ppm(&battery) > 150000; step++) {
        tick((step % 20u < 8u) ? (-2 * ONE_C_UA) : (-ONE_C_UA / 10));
    }
    rest();
    while (cell_model_soc_ppm(&battery) < unplug_at_ppm) {
        tick(CELL_SOH_CURRENT_UA);
    }
    rest();
}

static const char *describe(uint8_t verdict)
{
    static const char *const names[] = {"none",          "accepted",          "interrupted", "started too high",
                                        "wrong current", "wrong temperature", "implausible"};
    return (verdict < sizeof names / sizeof names[0]) ? names[verdict] : "refused";
}

int main(void)
{
    int32_t true_soh_ppm = 0;
    cell_model_init(&battery, 900000);
    for (int32_t cycle = 0; cycle <= CYCLES; cycle++) {
        const int32_t true_resistance_ppm = 1000000 + 400000 / CYCLES * cycle;
        true_soh_ppm = 1000000 - 200000 / CYCLES * cycle;
        cell_model_set_health(&battery, (uint32_t)((int64_t)ONE_C_UA * true_soh_ppm / 1000000), true_resistance_ppm);
        power_up();
        use_and_charge((cycle % 7 == 2) ? 550000 : 950000);
        if (cycle % 10 == 0) {
            printf("cycle %3d   SOH %5.1f %% (true %5.1f)   resistance %5.1f %% (true %5.1f)   last charge %s\n",
                   (int)cycle, cell_soh_ppm(&health) / 1e4, true_soh_ppm / 1e4, cell_soh_resistance_ppm(&health) / 1e4,
                   true_resistance_ppm / 1e4, describe(cell_soh_last_verdict(&health)));
        }
    }
    return labs(cell_soh_ppm(&health) - true_soh_ppm) < 20000 ? EXIT_SUCCESS : EXIT_FAILURE;
}
