/* A day in the life of a tool. The generated open-loop model plays the cell, behind imperfect sensors, and moves on
 * by the time that the board's timer has counted. This file also plays the charger and the weather, cuts the power,
 * and ends the emulation. */
#include "board.h"
#include "front_end.h"

#define ONE_C_UA ((int32_t)CELL_CAPACITY_UAH)
#define CURRENT_OFFSET_UA (ONE_C_UA / 1000)
#define STANDBY_UA (-ONE_C_UA / 2000)
#define VOLTAGE_STEP_UV 1000
#define WARM_DDEGC 250
#define COLD_DDEGC (-100)
#define COLD_RESISTANCE_PPM INT32_C(2000000) /* The built-in cell was fitted at 25 C alone: the gauge is not told. */
#define CHARGE_UA (ONE_C_UA / 2)
#define CHARGER_GAIN_UV 250000 /* A voltage that is this far off would change the current by 1C in one period. */
#define IS_RUNNING 0x52554e21u

#define PUT_DOWN_S 1800u
#define PICKED_UP_S 30600u
#define POWER_CUT_S 32500u
#define POWER_BACK_S 36000u
#define UNTIL_PLUGGED_IN_S 60u
#define COOLING_S 3600u

/* The first stage goes by the clock. The cell's voltage and the charger's current end the others. */
enum { IN_USE, SHUT_DOWN, CHARGING, COOLING, IN_THE_COLD, FINISHED };

extern struct {
    uint32_t mark;
    uint64_t clock_us;
    cell_model_t battery;
    int32_t voltage_uV;
    int32_t charger_uA;
    uint32_t stage;
    uint32_t stage_began_s;
} simulated_world;

static uint32_t caught_up_us;

/* In use, two minutes of work, a burst, a little regeneration and a pause. */
static int32_t load_uA(uint32_t seconds)
{
    const uint32_t phase = seconds % 120u;
    if ((seconds >= POWER_CUT_S) && (seconds < POWER_BACK_S)) {
        return 0;
    }
    if (((seconds >= PUT_DOWN_S) && (seconds < PICKED_UP_S)) || (phase >= 75u)) {
        return STANDBY_UA;
    }
    return (phase < 50u) ? (-ONE_C_UA / 2) : (phase < 65u) ? (-2 * ONE_C_UA) : (ONE_C_UA / 4);
}

/* Constant current, until an integrating regulator takes it down to hold the voltage. */
static int32_t regulate_charger_uA(void)
{
    const int64_t headroom_uV = CELL_CHARGE_VOLTAGE_UV - simulated_world.voltage_uV;
    const int64_t wanted_uA = simulated_world.charger_uA + ((headroom_uV * ONE_C_UA) / CHARGER_GAIN_UV);
    simulated_world.charger_uA = (wanted_uA < CHARGE_UA) ? (int32_t)wanted_uA : CHARGE_UA;
    return simulated_world.charger_uA;
}

static int16_t temperature_ddegC(void)
{
    return (simulated_world.stage == IN_THE_COLD) ? COLD_DDEGC : WARM_DDEGC;
}

static void announce(const char *event)
{
    board_print(event);
    board_print_number(front_end_clock_s(), 0u);
    board_print(" s   true SOC ");
    board_print_number(((uint32_t)front_end_true_soc_ppm() + 50u) / 100u, 2u);
    board_print("\n");
}

static void begin_next_stage(const char *event)
{
    announce(event);
    simulated_world.stage++;
    simulated_world.stage_began_s = front_end_clock_s();
}

static void end_the_stage_if_due(void)
{
    const uint32_t stage = simulated_world.stage;
    const uint32_t lasted_s = front_end_clock_s() - simulated_world.stage_began_s;
    if (((stage == IN_USE) || (stage == IN_THE_COLD)) && (simulated_world.voltage_uV <= CELL_EMPTY_VOLTAGE_UV)) {
        begin_next_stage("-- cut-off    ");
    } else if ((stage == SHUT_DOWN) && (lasted_s >= UNTIL_PLUGGED_IN_S)) {
        simulated_world.charger_uA = CHARGE_UA;
        begin_next_stage("-- plugged in ");
    } else if ((stage == CHARGING) && (simulated_world.charger_uA <= CELL_TERMINATION_CURRENT_UA)) {
        begin_next_stage("-- charged    ");
    } else if ((stage == COOLING) && (lasted_s >= COOLING_S)) {
        cell_model_set_health(&simulated_world.battery, CELL_CAPACITY_UAH, COLD_RESISTANCE_PPM);
        begin_next_stage("-- cold       ");
    }
}

static int32_t pass_a_period(void)
{
    int32_t current_uA = STANDBY_UA;
    end_the_stage_if_due();
    if ((simulated_world.stage == IN_USE) || (simulated_world.stage == IN_THE_COLD)) {
        current_uA = load_uA(front_end_clock_s());
    } else if (simulated_world.stage == CHARGING) {
        current_uA = regulate_charger_uA();
    }
    simulated_world.voltage_uV = cell_model_step(&simulated_world.battery, current_uA, temperature_ddegC());
    simulated_world.clock_us += CELL_PERIOD_US;
    return current_uA;
}

static void cut_the_power(void)
{
    board_print("-- power cut --\n");
    while (front_end_clock_s() < POWER_BACK_S) {
        (void)pass_a_period();
    }
    *(volatile uint32_t *)0xe000ed0cu = 0x05fa0004u; /* A system reset. */
    for (;;) {
    }
}

static void end_the_emulation(void)
{
    register uint32_t call __asm__("r0") = 0x18u; /* Semihosting: exit, as the application has finished. */
    register uint32_t reason __asm__("r1") = 0x20026u;
    __asm__ volatile("bkpt 0xab" : : "r"(call), "r"(reason) : "memory");
}

void front_end_init(void)
{
    if (simulated_world.mark != IS_RUNNING) {
        simulated_world.mark = IS_RUNNING;
        simulated_world.clock_us = 0u;
        simulated_world.stage = IN_USE;
        cell_model_init(&simulated_world.battery, INT32_C(900000));
        simulated_world.voltage_uV = cell_ocv_uV(INT32_C(900000), WARM_DDEGC);
    }
}

cell_sample_t front_end_measure(void)
{
    int64_t sum_uA = 0;
    int32_t periods = 0;
    for (; (board_now_us() - caught_up_us) >= CELL_PERIOD_US; caught_up_us += CELL_PERIOD_US) {
        sum_uA += pass_a_period();
        periods++;
    }
    if ((front_end_clock_s() >= POWER_CUT_S) && (front_end_clock_s() < POWER_BACK_S)) {
        cut_the_power();
    }
    if (simulated_world.stage == FINISHED) {
        end_the_emulation();
    }
    const cell_sample_t sample = {
        .current_uA = ((periods > 0) ? (int32_t)(sum_uA / periods) : 0) + CURRENT_OFFSET_UA,
        .voltage_uV = (simulated_world.voltage_uV + (VOLTAGE_STEP_UV / 2)) / VOLTAGE_STEP_UV * VOLTAGE_STEP_UV,
        .temperature_ddegC = temperature_ddegC(),
    };
    return sample;
}

uint32_t front_end_clock_s(void)
{
    return (uint32_t)(simulated_world.clock_us / 1000000u);
}

int32_t front_end_true_soc_ppm(void)
{
    return cell_model_soc_ppm(&simulated_world.battery);
}
