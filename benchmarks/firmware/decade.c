/* A product's life at 1 Hz: a cell in doubles, behind imperfect sensors, and the generated firmware on every sample.
 *
 *     decade SPANS DAYS FADE GROWTH
 *
 * Each day has a drive and a charge, and each span ends in storage for a twelfth of its days. The estimator is never
 * restarted or put to sleep. Prints a row for each span, in the order of Span in decade.py.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "cell.h"
#include "truth.h"

#define DAY_S 86400L
#define SELF_DISCHARGE_PER_S (0.02 / (30 * DAY_S))
#define GAIN 1.003
#define VOLTAGE_OFFSET_V 0.0005
#define UPSET 0.05   /* Once in a span, the cell loses this much SOC unseen. */
#define SETTLED 0.01 /* It has been found again once the error stays under this. */

typedef struct {
    double squares, worst, least_sigma, worst_soh, worst_resistance, offset_squares;
    long samples, outside, faults, updates, recovery_s, overconfident_s;
} tally_t;

static struct {
    double soc, soh, resistance, drop_V[BRANCHES];
} cell = {0.9, 1.0, 1.0, {0.0}};

static cell_estimator_t estimator;
static cell_soh_t soh;
static tally_t tally;
static double offset_A;
static long now_s, upset_at_s = -DAY_S;

static double uniform(double low, double high)
{
    static uint64_t state = 1u;
    state = state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return low + (high - low) * (double)(state >> 32) / 4294967296.0;
}

static double noise(double sigma)
{
    return sigma * (uniform(-1, 1) + uniform(-1, 1) + uniform(-1, 1));
}

static double column(int k)
{
    const double place = cell.soc * (POINTS - 1);
    const int row = (int)place;
    return truth[row][k] + (place - row) * (truth[row + 1][k] - truth[row][k]);
}

static double step_cell(double current_A)
{
    cell.soc += current_A / (3600 * CAPACITY_AH * cell.soh) - SELF_DISCHARGE_PER_S;
    double drop_V = column(1) * current_A;
    for (int k = 0; k < BRANCHES; k++) {
        cell.drop_V[k] += share[k] * (column(2 + k) * current_A - cell.drop_V[k]);
        drop_V += cell.drop_V[k];
    }
    return column(0) + cell.resistance * drop_V;
}

static void score(void)
{
    const double error = fabs(cell_estimator_soc_ppm(&estimator) / 1e6 - cell.soc);
    const double sigma = cell_estimator_sigma_ppm(&estimator) / 1e6;
    if (now_s < upset_at_s + DAY_S) {
        tally.recovery_s = (error > SETTLED && upset_at_s >= 0) ? (now_s - upset_at_s) : tally.recovery_s;
        tally.overconfident_s += (error > 3 * sigma && upset_at_s >= 0) ? 60 : 0;
    } else {
        tally.samples++;
        tally.squares += error * error;
        tally.worst = fmax(tally.worst, error);
        tally.outside += error > 3 * sigma;
        tally.least_sigma = fmin(tally.least_sigma, sigma);
        tally.worst_soh = fmax(tally.worst_soh, fabs(cell_soh_ppm(&soh) / 1e6 - cell.soh));
        tally.worst_resistance = fmax(tally.worst_resistance, fabs(cell_soh_resistance_ppm(&soh) / 1e6 - cell.resistance));
        tally.offset_squares += pow(cell_estimator_offset_uA(&estimator) / 1e6 - offset_A, 2);
    }
}

static void tick(double current_A)
{
    const double voltage_V = step_cell(current_A) + VOLTAGE_OFFSET_V + noise(0.0005);
    const cell_sample_t sample = {
        .current_uA = (int32_t)(1e6 * (GAIN * current_A + offset_A + noise(0.005))),
        .voltage_uV = 1000 * (int32_t)(1e3 * voltage_V + 0.5),
        .temperature_ddegC = 250,
    };
    if (now_s == 0) {
        cell_estimator_init_from_voltage(&estimator, &sample);
        cell_soh_init(&soh);
    }
    const unsigned status = cell_estimator_step_with_soh(&estimator, &soh, &sample);
    tally.faults += (status & ~(CELL_STATUS_OUTSIDE_FIT | CELL_STATUS_SOH_UPDATED)) != 0u;
    tally.updates += (status & CELL_STATUS_SOH_UPDATED) != 0u;
    if (now_s++ % 60 == 0) {
        score();
    }
}

static void rest_until(long end_s)
{
    while (now_s < end_s) {
        tick(0);
    }
}

/* Half of the days are too shallow to give an SOH. */
static void drive_and_charge(void)
{
    const double low = uniform(0.1, 0.7), high = uniform(0.88, 0.97);
    while (cell.soc > low) {
        const double current_A = (uniform(0, 1) < 0.3) ? 0 : (CAPACITY_AH * uniform(-2, 0.5));
        for (int left = (int)uniform(2, 30); left > 0; left--) {
            tick(current_A);
        }
    }
    rest_until(now_s + (long)uniform(600, 6 * 3600));
    while (cell.soc < high) {
        tick(CELL_SOH_CURRENT_UA / 1e6);
    }
}

int main(int count, char **words)
{
    if (count != 5) {
        return EXIT_FAILURE;
    }
    const long spans = atol(words[1]), days = atol(words[2]);
    for (long span = 0; span < spans; span++) {
        tally = (tally_t){.least_sigma = 1};
        for (long day = 0; day < days; day++) {
            const double age = (double)(span * days + day) / (double)(spans * days);
            cell.soh = 1 - age * atof(words[3]);
            cell.resistance = 1 + age * atof(words[4]);
            offset_A = CAPACITY_AH * (0.002 + 0.002 * sin(6.2832 * (double)now_s / (365 * DAY_S)));
            if (day == days / 2) {
                cell.soc -= UPSET;
                upset_at_s = now_s;
            }
            rest_until(now_s + 3600);
            if (day < days - days / 12) {
                drive_and_charge();
            }
            rest_until((span * days + day + 1) * DAY_S);
        }
        const double samples = (double)tally.samples;
        printf("%ld %g %g %g %g %ld %ld %g %g %g %ld %ld\n", now_s, sqrt(tally.squares / samples), tally.worst,
               (double)tally.outside / samples, tally.least_sigma, tally.recovery_s, tally.overconfident_s,
               tally.worst_soh, tally.worst_resistance, sqrt(tally.offset_squares / samples), tally.updates,
               tally.faults);
    }
    return EXIT_SUCCESS;
}
