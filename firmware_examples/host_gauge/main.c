/* A fuel gauge as firmware would write it, with the board replaced by a simulated cell.
 *
 * The gauge wakes up under load with a stale SOC in its memory. The program prints how the estimate
 * closes in on the truth, and exits with 0 if it ends within one point of it.
 */
#include <stdio.h>
#include <stdlib.h>

#include "board.h"
#include "cell.h"

#define STALE_SOC_PPM INT32_C(500000)
#define EMPTY_SOC_PPM INT32_C(100000)
#define ALLOWED_ERROR_PPM INT32_C(10000)
#define REPORT_EVERY_S 900u

/* Down to 3 V, at up to 10C. */
static const cell_bounds_t discharge = {
    .current_uA = -10 * (int32_t)CELL_CAPACITY_UAH, .voltage_uV = INT32_C(3000000), .temperature_ddegC = 250};

static void report(uint32_t seconds, const cell_estimator_t *gauge)
{
    const int64_t power_uW = cell_model_power_limit_uW(cell_estimator_model(gauge), &discharge, 10000u);
    printf("%5lu s   SOC %5.1f %% +- %4.1f   true %5.1f %%   shown %5.1f %%   %4.1f W for 10 s\n", (unsigned long)seconds,
           cell_estimator_soc_ppm(gauge) / 1e4, cell_estimator_sigma_ppm(gauge) / 1e4, board_true_soc_ppm() / 1e4,
           cell_estimator_display_soc_ppm(gauge) / 1e4, (double)-power_uW / 1e6);
}

int main(void)
{
    static cell_estimator_t gauge;
    uint64_t elapsed_us = 0u;
    uint32_t next_report_s = REPORT_EVERY_S;

    board_init();
    cell_estimator_init_from_soc(&gauge, STALE_SOC_PPM, CELL_SIGMA_UNKNOWN_PPM);
    report(0u, &gauge);

    while (board_true_soc_ppm() > EMPTY_SOC_PPM) {
        const cell_sample_t sample = board_wait_and_measure();
        const uint16_t status = cell_estimator_step(&gauge, &sample);
        if ((status & ~CELL_STATUS_OUTSIDE_FIT) != 0u) {
            puts("sensor fault");
            return EXIT_FAILURE;
        }
        elapsed_us += CELL_PERIOD_US;
        if (elapsed_us / 1000000u >= next_report_s) {
            report(next_report_s, &gauge);
            next_report_s += REPORT_EVERY_S;
        }
    }

    report((uint32_t)(elapsed_us / 1000000u), &gauge);
    return labs(cell_estimator_soc_ppm(&gauge) - board_true_soc_ppm()) < ALLOWED_ERROR_PPM ? EXIT_SUCCESS : EXIT_FAILURE;
}
