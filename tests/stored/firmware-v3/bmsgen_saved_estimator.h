/* bmsgen runtime: the estimator across a loss of power. Yours to use without conditions.
 *
 * After the two digests come nine public words: the SOC, its sigma and the display SOC in ppm, the current offset in
 * microamperes, the capacity in microampere-hours (0 while none is set or learnt) and the resistance ratio in ppm,
 * and from version 2 on the sigma of each of those two, and from version 3 on the cycle count, Q16.
 */
#ifndef BMSGEN_SAVED_ESTIMATOR_H
#define BMSGEN_SAVED_ESTIMATOR_H

#include "bmsgen_estimator.h"
#include "bmsgen_record.h"

#define BMSGEN_ESTIMATOR_PUBLIC_WORDS 11u
#define BMSGEN_ESTIMATOR_PUBLIC_WORDS_V2 10u
#define BMSGEN_ESTIMATOR_PUBLIC_WORDS_V1 8u
#define BMSGEN_ADAPTED_SIGMA_PPM INT32_C(20000) /* Two models of one cell seldom agree on its SOC more closely. */
#define BMSGEN_LEARNT_CAPACITY_CHANGE 0x800000u /* 2^-6, Q29. */

/** Returns the number of bytes written, or 0 if they would not fit. */
BMSGEN_COLD size_t bmsgen_estimator_save(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                         const bmsgen_record_layout_t *layout, const bmsgen_estimator_t *estimator,
                                         uint8_t bytes[], size_t size)
{
    size_t written = 0u;
    if (size >= bmsgen_record_bytes(layout->words)) {
        const bmsgen_cell_t *cell = &estimator->model;
        const bool has_capacity =
            (estimator->covariance[bmsgen_triangle(BMSGEN_CAPACITY, BMSGEN_CAPACITY)] <
             (tuning->noise.capacity_variance / 2)) ||
            (bmsgen_abs_diff(cell->inverse_capacity, BMSGEN_NEW_CAPACITY) > BMSGEN_LEARNT_CAPACITY_CHANGE);
        bmsgen_cursor_t cursor;
        bmsgen_record_begin(&cursor, bytes, BMSGEN_RECORD_OF_ESTIMATOR, layout);
        (void)bmsgen_transfer_signed(&cursor, bmsgen_estimator_soc_ppm(estimator));
        (void)bmsgen_transfer_signed(&cursor, bmsgen_estimator_sigma_ppm(estimator));
        (void)bmsgen_transfer_signed(&cursor, bmsgen_estimator_display_soc_ppm(estimator));
        (void)bmsgen_transfer_signed(&cursor, bmsgen_estimator_offset_uA(model, tuning, estimator));
        (void)bmsgen_transfer(&cursor, has_capacity ? bmsgen_capacity_uAh(model, cell) : 0u);
        (void)bmsgen_transfer_signed(&cursor, bmsgen_estimator_resistance_ppm(estimator));
        (void)bmsgen_transfer(&cursor, bmsgen_estimator_capacity_sigma_uAh(model, estimator));
        (void)bmsgen_transfer_signed(&cursor, bmsgen_estimator_resistance_sigma_ppm(estimator));
#if BMSGEN_USABLE == 1
        (void)bmsgen_transfer(&cursor, estimator->cycles);
#else
        (void)bmsgen_transfer(&cursor, 0u);
#endif
        written = bmsgen_record_end(&cursor, layout, (const uint8_t *)estimator);
    }
    return written;
}

/** `sigma` is Q30, at most 1. With 0 the state stays as uncertain as at a start. */
BMSGEN_COLD void bmsgen_restore_sigma(bmsgen_estimator_t *estimator, int state, int32_t sigma)
{
    if (sigma > 0) {
        bmsgen_reset_variance(estimator, state, bmsgen_mul_q30(sigma, sigma));
    }
}

/** Any bytes. Returns BMSGEN_LOAD_*, and touches the estimator only if the record is good. It starts from the public
 *  words, and then, if this firmware wrote the record, overwrites the saved fields from the private ones. */
BMSGEN_COLD uint8_t bmsgen_estimator_load(const bmsgen_model_t *model, const bmsgen_tuning_t *tuning,
                                          const bmsgen_record_layout_t *layout, bmsgen_estimator_t *estimator,
                                          const uint8_t bytes[], size_t size)
{
    bmsgen_cursor_t cursor;
    const uint8_t words = bmsgen_record_open(&cursor, bytes, size, BMSGEN_RECORD_OF_ESTIMATOR);
    uint8_t outcome = BMSGEN_LOAD_REFUSED;
    const bool has_sigmas = (words != 0u) && (bytes[2] > 1u);
    const bool has_cycles = (words != 0u) && (bytes[2] > 2u);
    const uint8_t earlier_words = has_sigmas ? BMSGEN_ESTIMATOR_PUBLIC_WORDS_V2 : BMSGEN_ESTIMATOR_PUBLIC_WORDS_V1;
    if (words >= (has_cycles ? BMSGEN_ESTIMATOR_PUBLIC_WORDS : earlier_words)) {
        const bool same_tables = bmsgen_transfer(&cursor, 0u) == layout->tables;
        const bool same_model = bmsgen_transfer(&cursor, 0u) == layout->cell_model;
        const int32_t soc = bmsgen_from_ppm(bmsgen_transfer_signed(&cursor, 0));
        const int32_t sigma_ppm =
            bmsgen_clamp32(bmsgen_transfer_signed(&cursor, 0), BMSGEN_ADAPTED_SIGMA_PPM, INT32_MAX);
        bmsgen_estimator_init(model, tuning, estimator, soc, bmsgen_from_ppm(sigma_ppm),
                              tuning->usual_temperature_ddegC);
        estimator->display = bmsgen_from_ppm(bmsgen_transfer_signed(&cursor, 0));
        estimator->offset = bmsgen_scale_current(model, bmsgen_transfer_signed(&cursor, 0));
        estimator->offset = bmsgen_filter_offset(&tuning->noise, estimator);
        const uint32_t capacity_uAh = bmsgen_transfer(&cursor, 0u);
        const int32_t resistance_ppm = bmsgen_transfer_signed(&cursor, 0);
        /* A resistance is a ratio to its own model's, and says nothing about another's. */
        bmsgen_set_health(model, &estimator->model, (capacity_uAh == 0u) ? model->capacity_uAh : capacity_uAh,
                          same_model ? resistance_ppm : BMSGEN_MILLION);
        if (has_sigmas) {
            const int64_t capacity_sigma = (int64_t)bmsgen_transfer(&cursor, 0u) * BMSGEN_ONE_Q30;
            const int32_t resistance_sigma = bmsgen_from_ppm(bmsgen_transfer_signed(&cursor, 0));
            if (capacity_uAh != 0u) {
                bmsgen_restore_sigma(estimator, BMSGEN_CAPACITY,
                                     bmsgen_within_one(bmsgen_divide(capacity_sigma, (int64_t)capacity_uAh)));
            }
            bmsgen_restore_sigma(estimator, BMSGEN_RESISTANCE, same_model ? resistance_sigma : 0);
        }
        if (has_cycles) {
#if BMSGEN_USABLE == 1
            estimator->cycles = bmsgen_transfer(&cursor, 0u);
#else
            (void)bmsgen_transfer(&cursor, 0u);
#endif
        }
        outcome = BMSGEN_LOAD_ADAPTED;
        if (has_cycles && same_tables && same_model && (words == layout->words)) {
            bmsgen_record_read_fields(&cursor, layout, (uint8_t *)estimator);
            bmsgen_restore_parameters(model, tuning, estimator);
            bmsgen_restore_update(model, tuning, estimator);
            estimator->is_resumed = 1u;
            outcome = BMSGEN_LOAD_EXACT;
        }
    }
    return outcome;
}

#endif
