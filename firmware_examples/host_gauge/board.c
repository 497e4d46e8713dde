/* A simulated board: the generated open-loop model plays the cell, behind imperfect sensors. */
#include "board.h"

#define ONE_C_UA ((int32_t)CELL_CAPACITY_UAH)
#define CURRENT_OFFSET_UA (ONE_C_UA / 1000)
#define VOLTAGE_STEP_UV 1000
#define TEMPERATURE_DDEGC 250

static cell_model_t battery;
static uint64_t clock_us;

/* Two minutes of a tool in use: work, a burst, a little regeneration, a pause. */
static int32_t load_uA(uint32_t seconds)
{
    const uint32_t phase = seconds % 120u;
    if (phase < 50u) {
        return -ONE_C_UA / 2;
    }
    if (phase < 65u) {
        return -2 * ONE_C_UA;
    }
    return (phase < 75u) ? (ONE_C_UA / 4) : 0;
}

void board_init(void)
{
    cell_model_init(&battery, INT32_C(900000));
    clock_us = 0u;
}

cell_sample_t board_wait_and_measure(void)
{
    const int32_t current_uA = load_uA((uint32_t)(clock_us / 1000000u));
    const int32_t voltage_uV = cell_model_step(&battery, current_uA, TEMPERATURE_DDEGC);
    const cell_sample_t sample = {
        .current_uA = current_uA + CURRENT_OFFSET_UA,
        .voltage_uV = voltage_uV / VOLTAGE_STEP_UV * VOLTAGE_STEP_UV,
        .temperature_ddegC = TEMPERATURE_DDEGC,
    };
    clock_us += CELL_PERIOD_US;
    return sample;
}

int32_t board_true_soc_ppm(void)
{
    return cell_model_soc_ppm(&battery);
}
