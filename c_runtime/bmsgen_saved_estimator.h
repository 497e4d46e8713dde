/* bmsgen runtime: the estimator across a loss of power. Yours to use without conditions.
 *
 * After the identity come six words in physical units, which any model can use, and then the private state.
 */
#ifndef BMSGEN_SAVED_ESTIMATOR_H
#define BMSGEN_SAVED_ESTIMATOR_H

#include "bmsgen_estimator.h"
#include "bmsgen_record.h"

#define BMSGEN_ESTIMATOR_PUBLIC_WORDS 8u
static const uint8_t bmsgen_estimator_words = 20 + BMSGEN_STATES + BMSGEN_FRACTIONS + (2 * BMSGEN_HYSTERESIS);
#define BMSGEN_ADAPTED_SIGMA_PPM INT32_C(20000) /* Two models of one cell seldom agree on its SOC more closely. */

/* Every field, from `from` to the record or from the record to `to`. Writing copies `from` to `to` as it goes. */
BMSGEN_COLD void bmsgen_transfer_estimator(bmsgen_cursor_t *cursor, const bmsgen_estimator_t *from,
                                           bmsgen_estimator_t *to)
{
    for (int k = 0; k < BMSGEN_STATES; k++) {
        to->model.state[k] = bmsgen_transfer_signed(cursor, from->model.state[k]);
    }
    for (int k = 0; k < BMSGEN_FRACTIONS; k++) {
        to->model.fraction[k] = bmsgen_transfer(cursor, from->model.fraction[k]);
    }
    const uint32_t health =
        bmsgen_transfer(cursor, ((uint32_t)from->model.resistance << 16) | from->model.inverse_capacity);
    to->model.inverse_capacity = (uint16_t)health;
    to->model.resistance = (uint16_t)(health >> 16);
    to->variance = bmsgen_transfer(cursor, from->variance);
    to->covariance = bmsgen_transfer(cursor, from->covariance);
    to->offset_variance = bmsgen_transfer(cursor, from->offset_variance);
    to->offset = bmsgen_transfer_signed(cursor, from->offset);
    to->bias = bmsgen_transfer(cursor, from->bias);
    to->correlation = bmsgen_transfer(cursor, from->correlation);
    to->display = bmsgen_transfer_signed(cursor, from->display);
    to->last_voltage_uV = bmsgen_transfer_signed(cursor, from->last_voltage_uV);
    to->last_innovation_uV = bmsgen_transfer_signed(cursor, from->last_innovation_uV);
#if BMSGEN_HYSTERESIS == 1
    to->hysteresis_sigma = bmsgen_transfer_signed(cursor, from->hysteresis_sigma);
    to->hysteresis_sigma_fraction = bmsgen_transfer(cursor, from->hysteresis_sigma_fraction);
#endif
    const uint32_t halves = bmsgen_transfer(cursor, ((uint32_t)from->last_current << 16) | from->variance_exponent);
    to->variance_exponent = (uint16_t)halves;
    to->last_current = (uint16_t)(halves >> 16);
    const uint32_t warmth = (uint32_t)from->temperature_ddegC + 0x8000u;
    const uint32_t watch = bmsgen_transfer(cursor, (warmth << 16) | ((uint32_t)from->fault_count << 8) | from->repeats);
    const uint32_t raised = watch >> 16;
    to->temperature_ddegC = (int16_t)((int32_t)raised - INT32_C(0x8000));
    to->fault_count = (uint8_t)(watch >> 8);
    to->repeats = (uint8_t)watch;
}

/** Returns the number of bytes written, or 0 if they would not fit. */
BMSGEN_COLD size_t bmsgen_estimator_save(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                         const bmsgen_identity_t *identity, const bmsgen_estimator_t *estimator,
                                         uint8_t bytes[], size_t size)
{
    size_t written = 0u;
    if (size >= bmsgen_record_bytes(bmsgen_estimator_words)) {
        const bmsgen_cell_t *cell = &estimator->model;
        bmsgen_estimator_t unused;
        bmsgen_cursor_t cursor;
        bmsgen_record_begin(&cursor, bytes, BMSGEN_RECORD_OF_ESTIMATOR, bmsgen_estimator_words, identity);
        (void)bmsgen_transfer_signed(&cursor, bmsgen_to_ppm(cell->state[0]));
        (void)bmsgen_transfer_signed(&cursor, bmsgen_to_ppm(bmsgen_filter_sigma(&tuning->noise, estimator)));
        (void)bmsgen_transfer_signed(&cursor, bmsgen_to_ppm(estimator->display));
        (void)bmsgen_transfer_signed(&cursor, bmsgen_estimator_offset_uA(model, tuning, estimator));
        (void)bmsgen_transfer(&cursor,
                              (cell->inverse_capacity == BMSGEN_NEW_CAPACITY) ? 0u : bmsgen_capacity_uAh(model, cell));
        (void)bmsgen_transfer_signed(&cursor, bmsgen_mul_q16_round(4 * BMSGEN_MILLION, (int32_t)cell->resistance));
        bmsgen_transfer_estimator(&cursor, estimator, &unused);
        written = bmsgen_record_end(&cursor);
    }
    return written;
}

/** Any bytes. Returns BMSGEN_LOAD_*, and touches the estimator only if the record is good. */
BMSGEN_COLD uint8_t bmsgen_estimator_load(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                          const bmsgen_identity_t *identity, bmsgen_estimator_t *estimator,
                                          const uint8_t bytes[], size_t size)
{
    bmsgen_cursor_t cursor;
    const uint8_t words = bmsgen_record_open(&cursor, bytes, size, BMSGEN_RECORD_OF_ESTIMATOR);
    uint8_t outcome = BMSGEN_LOAD_REFUSED;
    if (words >= BMSGEN_ESTIMATOR_PUBLIC_WORDS) {
        const bool same_tables = bmsgen_transfer(&cursor, 0u) == identity->tables;
        const bool same_model = bmsgen_transfer(&cursor, 0u) == identity->cell_model;
        const int32_t soc = bmsgen_from_ppm(bmsgen_transfer_signed(&cursor, 0));
        const int32_t sigma_ppm =
            bmsgen_clamp32(bmsgen_transfer_signed(&cursor, 0), BMSGEN_ADAPTED_SIGMA_PPM, INT32_MAX);
        bmsgen_estimator_init(tuning, estimator, soc, bmsgen_from_ppm(sigma_ppm));
        estimator->display = bmsgen_from_ppm(bmsgen_transfer_signed(&cursor, 0));
        const int32_t offset = bmsgen_scale_current(model, bmsgen_transfer_signed(&cursor, 0));
        const uint32_t unit = UINT32_C(1) << tuning->noise.offset_frac_bits;
        estimator->offset =
            bmsgen_clamp_to32(bmsgen_product(offset, (int32_t)unit), -tuning->noise.max_offset, tuning->noise.max_offset);
        const uint32_t capacity_uAh = bmsgen_transfer(&cursor, 0u);
        const int32_t resistance_ppm = bmsgen_transfer_signed(&cursor, 0);
        /* A resistance is a ratio to its own model's, and says nothing about another's. */
        bmsgen_set_health(model, &estimator->model, (capacity_uAh == 0u) ? model->capacity_uAh : capacity_uAh,
                          same_model ? resistance_ppm : BMSGEN_MILLION);
        outcome = BMSGEN_LOAD_ADAPTED;
        if (same_tables && same_model && (words == bmsgen_estimator_words)) {
            bmsgen_transfer_estimator(&cursor, estimator, estimator);
            outcome = BMSGEN_LOAD_EXACT;
        }
    }
    return outcome;
}

#endif
