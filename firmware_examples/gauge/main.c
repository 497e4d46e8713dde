/* A fuel gauge on bare metal. It steps on a timer's tick, shows a percentage and a time, sleeps while the product is
 * idle, and keeps its state in flash across a power cut. */
#include <stdbool.h>

#include "board.h"
#include "cell.h"
#include "front_end.h"
#include "journal.h"

#ifndef CELL_CHARGE_VOLTAGE_UV
#error "Generate the cell with --empty-voltage, --charge-voltage and --termination-current."
#endif

#define ONE_C_UA ((int32_t)CELL_CAPACITY_UAH)
#define STANDBY_UA (-ONE_C_UA / 2000) /* What the sleeping product draws: too little for the sensor to measure. */
#define IDLE_UA (ONE_C_UA / 100)
#define PERIODS_IN(seconds) ((((seconds) * UINT32_C(1000000)) + CELL_PERIOD_US - 1u) / CELL_PERIOD_US)
#define IDLE_PERIODS PERIODS_IN(120u)
#define NAP_US (PERIODS_IN(10u) * CELL_PERIOD_US)
#define REPORT_PERIODS PERIODS_IN(600u)
#define SAVE_EVERY_PPM INT32_C(10000)

static cell_estimator_t gauge;
static int32_t saved_soc_ppm;

static bool is_within(int32_t value, int32_t size)
{
    return (value > -size) && (value < size);
}

static void print_percent(const char *label, int32_t ppm)
{
    board_print(label);
    board_print_number(((uint32_t)ppm + 50u) / 100u, 2u);
}

static void report(const char *event, const cell_sample_t *sample)
{
    const cell_bounds_t discharge = {
        .current_uA = -CELL_MAX_CURRENT_UA, .voltage_uV = CELL_EMPTY_VOLTAGE_UV, .temperature_ddegC = sample->temperature_ddegC};
    board_print(event);
    board_print_number(front_end_clock_s(), 0u);
    print_percent(" s   SOC ", cell_estimator_soc_ppm(&gauge));
    print_percent(" +- ", cell_estimator_sigma_ppm(&gauge));
    print_percent("   true ", front_end_true_soc_ppm());
    board_print("   ");
    board_print_number((uint32_t)(-cell_model_current_limit_uA(cell_estimator_model(&gauge), &discharge, 10000u) / 100000), 1u);
    board_print(" A for 10 s\n");
}

static void print_minutes(uint32_t time_s, const char *label)
{
    if (time_s != CELL_NOT_APPLICABLE) {
        board_print("   ");
        board_print_number((time_s + 30u) / 60u, 0u);
        board_print(label);
    }
}

/* The screen is a line on the UART, drawn again whenever its percentage changes. */
static void show(void)
{
    static uint32_t shown_percent = UINT32_MAX;
    const uint32_t usable_ppm = (uint32_t)cell_estimator_usable_soc_ppm(&gauge);
    /* On the way up it rounds down: 100 % then waits for the charger, and a little regeneration makes no flicker. */
    const bool is_rising = (usable_ppm / 10000u) >= shown_percent;
    const uint32_t percent = (usable_ppm + (is_rising ? 0u : 5000u)) / 10000u;
    if (percent != shown_percent) {
        shown_percent = percent;
        board_print("screen        ");
        board_print_number(front_end_clock_s(), 0u);
        board_print(" s   ");
        board_print_number(percent, 0u);
        board_print(" %");
        /* The mean load tells a charge from a moment of regeneration. */
        if (cell_estimator_time_to_empty_s(&gauge) == CELL_NOT_APPLICABLE) {
            print_minutes(cell_estimator_time_to_full_s(&gauge), " min to full");
        } else {
            print_minutes(cell_estimator_time_to_empty_s(&gauge), " min to empty");
        }
        print_percent("   true SOC ", front_end_true_soc_ppm());
        board_print("\n");
    }
}

static void save(void)
{
    journal_save(&gauge, front_end_clock_s());
    saved_soc_ppm = cell_estimator_soc_ppm(&gauge);
}

static void power_up(void)
{
    const cell_sample_t sample = front_end_measure();
    uint32_t saved_at_s = 0u;
    /* A clock that has gone back was reset, and the time without power is then unknown. */
    if ((journal_load(&gauge, &saved_at_s) == CELL_LOAD_REFUSED) || (front_end_clock_s() < saved_at_s)) {
        cell_estimator_init_from_voltage(&gauge, &sample);
        report("from voltage  ", &sample);
    } else {
        cell_estimator_sleep(&gauge, UINT64_C(1000) * (front_end_clock_s() - saved_at_s), 0, sample.temperature_ddegC);
        report("from flash    ", &sample);
    }
    save();
}

/* The estimator takes no steps here: one call stands for all the naps but the last, in which the load came back. */
static void sleep_until_used(cell_sample_t sample)
{
    uint64_t idle_us = 0u;
    save();
    report("asleep        ", &sample);
    for (;;) {
        board_wait_us(NAP_US);
        sample = front_end_measure();
        if (!is_within(sample.current_uA, IDLE_UA)) {
            break;
        }
        idle_us += NAP_US;
    }
    cell_estimator_sleep(&gauge, idle_us / 1000u, STANDBY_UA, sample.temperature_ddegC);
    cell_estimator_sleep(&gauge, NAP_US / 1000u, sample.current_uA, sample.temperature_ddegC);
    report("awake         ", &sample);
}

int main(void)
{
    uint32_t idle_periods = 0u;
    board_init();
    front_end_init();
    power_up();
    for (uint32_t period = 1u;; period++) {
        board_wait_us(CELL_PERIOD_US);
        const cell_sample_t sample = front_end_measure();
        const uint16_t status = cell_estimator_step(&gauge, &sample);
        if ((status & ~(CELL_STATUS_OUTSIDE_FIT | CELL_STATUS_RESTARTED)) != 0u) {
            report("sensor fault  ", &sample);
        } else if ((status & CELL_STATUS_RESTARTED) != 0u) {
            report("found anew    ", &sample);
        } else if ((period % REPORT_PERIODS) == 0u) {
            report("in use        ", &sample);
        }
        show();
        if (!is_within(cell_estimator_soc_ppm(&gauge) - saved_soc_ppm, SAVE_EVERY_PPM)) {
            save();
        }
        idle_periods = is_within(sample.current_uA, IDLE_UA) ? (idle_periods + 1u) : 0u;
        if (idle_periods >= IDLE_PERIODS) {
            sleep_until_used(sample);
            idle_periods = 0u;
        }
    }
}
