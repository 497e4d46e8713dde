#include "bms.h"

#define ONE_C_UA ((int32_t)CELL_NOMINAL_UAH)
#define HORIZON_MS 10000u
#define LOWEST_UV INT32_C(3000000)
#define HIGHEST_UV INT32_C(4200000)
#define NO_FAULT (CELL_STATUS_OUTSIDE_FIT | CELL_STATUS_SOH_UPDATED | CELL_STATUS_RESTARTED)

void bms_power_up(bms_t *bms, const bms_memory_t *memory, const cell_reading_t readings[BMS_CELLS])
{
    for (uint16_t k = 0u; k < BMS_CELLS; k++) {
        const cell_sample_t sample = {
            .current_uA = 0, .voltage_uV = readings[k].voltage_uV, .temperature_ddegC = readings[k].temperature_ddegC};
        cell_estimator_init_from_voltage(&bms->cells[k], &sample);
        if (cell_soh_load(&bms->soh[k], memory->soh[k], sizeof memory->soh[k]) == CELL_LOAD_REFUSED) {
            cell_soh_init(&bms->soh[k]);
        }
    }
}

uint16_t bms_step(bms_t *bms, bms_memory_t *memory, int32_t current_uA, const cell_reading_t readings[BMS_CELLS])
{
    uint16_t status[BMS_CELLS];
    uint16_t faults = 0u;
    (void)cell_pack_step_with_soh(bms->cells, bms->soh, BMS_CELLS, current_uA, readings, status);
    for (uint16_t k = 0u; k < BMS_CELLS; k++) {
        if ((status[k] & CELL_STATUS_SOH_UPDATED) != 0u) {
            (void)cell_soh_save(&bms->soh[k], memory->soh[k], sizeof memory->soh[k]);
        }
        if ((status[k] & ~NO_FAULT) != 0u) {
            faults |= (uint16_t)(1u << k);
        }
    }
    return faults;
}

uint16_t bms_balancers(const bms_t *bms)
{
    uint32_t bleed_uAh[BMS_CELLS];
    uint16_t balancers = 0u;
    cell_pack_bleed_uAh(bms->cells, BMS_CELLS, bleed_uAh);
    for (uint16_t k = 0u; k < BMS_CELLS; k++) {
        /* Bleeding cannot be undone, so leave alone what the estimate is unsure of. */
        const uint64_t sigma_ppm = (uint32_t)cell_estimator_sigma_ppm(&bms->cells[k]);
        if (bleed_uAh[k] > ((sigma_ppm * cell_soh_capacity_uAh(&bms->soh[k])) / 1000000u)) {
            balancers |= (uint16_t)(1u << k);
        }
    }
    return balancers;
}

bms_report_t bms_report(const bms_t *bms)
{
    bms_report_t report;
    cell_pack_charge(bms->cells, BMS_CELLS, &report.charge);
    cell_pack_limit(bms->cells, BMS_CELLS, -6 * ONE_C_UA, LOWEST_UV, HORIZON_MS, &report.discharging);
    cell_pack_limit(bms->cells, BMS_CELLS, 4 * ONE_C_UA, HIGHEST_UV, HORIZON_MS, &report.charging);
    return report;
}
