/* bmsgen runtime: cells in series. Yours to use without conditions.
 *
 * Each cell has an estimator of its own. With its capacity Q and its SOC z, it can give Q z before it is empty, and
 * take Q (1 - z) before it is full. See docs/guide/packs.md in the manual.
 */
#ifndef BMSGEN_PACK_H
#define BMSGEN_PACK_H

#include "bmsgen_estimator.h"
#include "bmsgen_limits.h"

typedef struct {
    uint32_t to_empty_uAh; /**< The smallest Q z of any cell. */
    uint32_t to_full_uAh;  /**< The smallest Q (1 - z). */
    uint16_t emptiest;
    uint16_t fullest;
} bmsgen_pack_ends_t;

typedef struct {
    int64_t power_uW;
    int32_t current_uA;
    uint16_t cell;
} bmsgen_pack_limit_t;

/** What flows into a cell while its balancer draws `bleed_uA`. Any values. */
BMSGEN_INLINE int32_t bmsgen_cell_current_uA(int32_t pack_uA, int32_t bleed_uA)
{
    return (bleed_uA == 0) ? pack_uA : bmsgen_saturate((int64_t)pack_uA - bleed_uA);
}

/** Before a step: shorten any block that is about to begin, so that each cell's ends one slice after its neighbour's.
 *  The filters' updates then fall on different samples. */
BMSGEN_COLD void bmsgen_pack_stagger(const bmsgen_tuning_t *tuning, bmsgen_estimator_t cells[], uint16_t count)
{
    uint8_t slices_left = (count == 0u) ? 0u : cells[0].slices_left;
    for (uint16_t k = 1u; k < count; k++) {
        slices_left = (slices_left >= tuning->slices) ? 1u : (uint8_t)(slices_left + 1u);
        if (bmsgen_ends_slice(tuning, &cells[k]) && (cells[k].slices_left == tuning->slices)) {
            cells[k].slices_left = slices_left;
        }
    }
}

/** After a step: one sensor has one offset. The cells share the model's errors, so their corrections are averaged, not
 *  added. */
BMSGEN_COLD void bmsgen_pack_share_offset(bmsgen_estimator_t cells[], uint16_t count)
{
    int64_t sum = 0;
    for (uint16_t k = 0u; k < count; k++) {
        sum += cells[k].offset;
    }
    if (count > 1u) {
        const int32_t mean = (int32_t)bmsgen_divide(sum, (int64_t)count);
        for (uint16_t k = 0u; k < count; k++) {
            cells[k].offset = mean;
        }
    }
}

/** Returns Q z, and gives Q (1 - z). */
BMSGEN_COLD uint32_t bmsgen_split_capacity(const bmsgen_model_t *model, const bmsgen_cell_t *cell,
                                           uint32_t *to_full_uAh)
{
    const uint32_t capacity_uAh = bmsgen_capacity_uAh(model, cell);
    const uint32_t to_empty_uAh =
        (uint32_t)bmsgen_round64((int64_t)capacity_uAh * bmsgen_within_unit(cell->state[0]), 30u);
    *to_full_uAh = capacity_uAh - to_empty_uAh;
    return to_empty_uAh;
}

/** Returns the pack's SOC, to_empty / (to_empty + to_full). With no cells it is 0. */
BMSGEN_COLD int32_t bmsgen_pack_soc_ppm(const bmsgen_model_t *model, const bmsgen_estimator_t cells[], uint16_t count,
                                        bmsgen_pack_ends_t *ends)
{
    ends->to_empty_uAh = 0u;
    ends->to_full_uAh = 0u;
    ends->emptiest = 0u;
    ends->fullest = 0u;
    for (uint16_t k = 0u; k < count; k++) {
        uint32_t to_full_uAh;
        const uint32_t to_empty_uAh = bmsgen_split_capacity(model, &cells[k].model, &to_full_uAh);
        if ((k == 0u) || (to_empty_uAh < ends->to_empty_uAh)) {
            ends->to_empty_uAh = to_empty_uAh;
            ends->emptiest = k;
        }
        if ((k == 0u) || (to_full_uAh < ends->to_full_uAh)) {
            ends->to_full_uAh = to_full_uAh;
            ends->fullest = k;
        }
    }
    const int64_t span_uAh = (int64_t)ends->to_empty_uAh + (int64_t)ends->to_full_uAh;
    return (span_uAh == 0) ? 0 : (int32_t)bmsgen_divide((int64_t)ends->to_empty_uAh * BMSGEN_MILLION, span_uAh);
}

/** The least bleeding that lets the pack use the whole of its smallest cell.
 *
 * That cell, of capacity Q, has to end both the charge and the discharge. Bleeding only lowers a charge, so the
 * pack's charge stays at most the emptiest cell's, D, and every cell must be able to take Q - D. Between the two
 * loops, `bleed_uAh` holds what each can take now. */
BMSGEN_COLD void bmsgen_pack_bleed_uAh(const bmsgen_model_t *model, const bmsgen_estimator_t cells[], uint16_t count,
                                       uint32_t bleed_uAh[])
{
    uint32_t min_capacity_uAh = UINT32_MAX;
    uint32_t min_to_empty_uAh = UINT32_MAX;
    for (uint16_t k = 0u; k < count; k++) {
        const uint32_t to_empty_uAh = bmsgen_split_capacity(model, &cells[k].model, &bleed_uAh[k]);
        min_capacity_uAh = bmsgen_min_u32(to_empty_uAh + bleed_uAh[k], min_capacity_uAh);
        min_to_empty_uAh = bmsgen_min_u32(to_empty_uAh, min_to_empty_uAh);
    }
    const uint32_t needed_uAh = min_capacity_uAh - min_to_empty_uAh;
    for (uint16_t k = 0u; k < count; k++) {
        bleed_uAh[k] = needed_uAh - bmsgen_min_u32(bleed_uAh[k], needed_uAh);
    }
}

/** The current that every cell can hold, and that current times the sum of each cell's lowest voltage under it.
 *
 * Each cell starts from the limit of those before it, so most need one run of the horizon and not a search. */
BMSGEN_COLD void bmsgen_pack_limit(const bmsgen_model_t *model, const bmsgen_estimator_t cells[], uint16_t count,
                                   int32_t current_uA, int32_t voltage_uV, uint32_t horizon_ms,
                                   bmsgen_pack_limit_t *limit)
{
    bmsgen_query_t query;
    int64_t sum_uV = 0; /* Under 2^45. */
    limit->current_uA = (count == 0u) ? 0 : bmsgen_clamp32(current_uA, -model->max_current_uA, model->max_current_uA);
    limit->cell = count;
    for (uint16_t k = 0u; (k < count) && (limit->current_uA != 0); k++) {
        bmsgen_query_init(model, &query, &cells[k].model, cells[k].temperature_ddegC, limit->current_uA, voltage_uV,
                          horizon_ms);
        const int32_t held_uA = bmsgen_current_limit_uA(model, &query);
        limit->cell = (held_uA != limit->current_uA) ? k : limit->cell;
        limit->current_uA = held_uA;
    }
    for (uint16_t k = 0u; (k < count) && (limit->current_uA != 0); k++) {
        bmsgen_query_init(model, &query, &cells[k].model, cells[k].temperature_ddegC, limit->current_uA, voltage_uV,
                          horizon_ms);
        (void)bmsgen_is_sustainable(model, &query, query.current, false);
        sum_uV += query.lowest_uV;
    }
    /* Split the voltage into whole volts and a remainder, so that no product overflows. Both are rounded down. */
    const int64_t magnitude_uA = bmsgen_abs(limit->current_uA);
    const int64_t volts = bmsgen_divide(sum_uV - (BMSGEN_MILLION / 2), BMSGEN_MILLION);
    const int64_t remainder = magnitude_uA * (sum_uV - (volts * BMSGEN_MILLION));
    const int64_t power_uW = (magnitude_uA * volts) + bmsgen_divide(remainder - (BMSGEN_MILLION / 2), BMSGEN_MILLION);
    limit->power_uW = (current_uA > 0) ? power_uW : -power_uW;
}

#if BMSGEN_USABLE == 1
typedef struct {
    int64_t remaining_uWh;
    uint32_t remaining_uAh;
    uint32_t full_uAh;
    uint32_t time_to_empty_s;
    uint32_t time_to_full_s;
} bmsgen_pack_remaining_t;

/** The first cell to be empty or full ends it for all, and each adds its own voltage to the energy. */
BMSGEN_COLD void bmsgen_pack_remaining(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                       const bmsgen_estimator_t cells[], uint16_t count, bmsgen_pack_remaining_t *pack)
{
    uint32_t room_uAh = (count == 0u) ? 0u : UINT32_MAX;
    pack->remaining_uAh = room_uAh;
    pack->remaining_uWh = 0;
    pack->time_to_empty_s = BMSGEN_NOT_APPLICABLE;
    pack->time_to_full_s = BMSGEN_NOT_APPLICABLE;
    for (uint16_t k = 0u; k < count; k++) {
        const uint32_t left_uAh = bmsgen_estimator_remaining_uAh(model, &cells[k]);
        pack->remaining_uAh = bmsgen_min_u32(pack->remaining_uAh, left_uAh);
        room_uAh = bmsgen_min_u32(room_uAh, bmsgen_estimator_full_uAh(model, &cells[k]) - left_uAh);
        pack->time_to_empty_s =
            bmsgen_min_u32(pack->time_to_empty_s, bmsgen_estimator_time_to_empty_s(model, tuning, &cells[k]));
        pack->time_to_full_s =
            bmsgen_min_u32(pack->time_to_full_s, bmsgen_estimator_time_to_full_s(model, tuning, &cells[k]));
    }
    pack->full_uAh = pack->remaining_uAh + room_uAh;
    for (uint16_t k = 0u; k < count; k++) {
        pack->remaining_uWh += bmsgen_yield_uWh(model, tuning, &cells[k], pack->remaining_uAh);
    }
}
#endif

#endif
