/* bmsgen runtime: what the SOH monitor has learnt, across a loss of power. Yours to use without conditions.
 *
 * After the identity come three words that any model can use, and then four private ones. A charge that is under
 * way is not kept: its window cannot go on across a gap.
 */
#ifndef BMSGEN_SAVED_SOH_H
#define BMSGEN_SAVED_SOH_H

#include "bmsgen_record.h"
#include "bmsgen_soh.h"

#define BMSGEN_SOH_PUBLIC_WORDS 5u
#define BMSGEN_SOH_WORDS 9u

/** `resistance_ppm` is 0 if none is tracked. Returns the number of bytes written, or 0 if they would not fit. */
BMSGEN_COLD size_t bmsgen_soh_save(const bmsgen_soh_model_t *model, const bmsgen_identity_t *identity,
                                   const int32_t word[], const uint8_t byte[], int32_t resistance_ppm, uint8_t bytes[],
                                   size_t size)
{
    size_t written = 0u;
    if (size >= bmsgen_record_bytes(BMSGEN_SOH_WORDS)) {
        const uint32_t results = bmsgen_min_u32(byte[BMSGEN_SOH_RESULTS], BMSGEN_SOH_FILTER_CHARGES);
        bmsgen_cursor_t cursor;
        bmsgen_record_begin(&cursor, bytes, BMSGEN_RECORD_OF_SOH, BMSGEN_SOH_WORDS, identity);
        (void)bmsgen_transfer(&cursor,
                              (results == 0u) ? 0u : bmsgen_soh_scale(bmsgen_soh_filtered(word), model->nominal_uAh));
        (void)bmsgen_transfer(&cursor, results);
        (void)bmsgen_transfer_signed(&cursor, resistance_ppm);
        (void)bmsgen_transfer_signed(&cursor, word[BMSGEN_SOH_INVERSE]);
        (void)bmsgen_transfer_signed(&cursor, word[BMSGEN_SOH_LAST]);
        (void)bmsgen_transfer_signed(&cursor, word[BMSGEN_SOH_PEAK]);
        (void)bmsgen_transfer(&cursor, bmsgen_soh_verdict(byte));
        written = bmsgen_record_end(&cursor);
    }
    return written;
}

/** Any bytes. Returns BMSGEN_LOAD_*. Only if the record is good does it touch the state, and give the resistance that
 *  still applies, or 0. */
BMSGEN_COLD uint8_t bmsgen_soh_load(const bmsgen_soh_model_t *model, const bmsgen_identity_t *identity,
                                    const bmsgen_soh_state_t *state, int32_t *resistance_ppm, const uint8_t bytes[],
                                    size_t size)
{
    bmsgen_cursor_t cursor;
    const uint8_t words = bmsgen_record_open(&cursor, bytes, size, BMSGEN_RECORD_OF_SOH);
    uint8_t outcome = BMSGEN_LOAD_REFUSED;
    if (words >= BMSGEN_SOH_PUBLIC_WORDS) {
        const bool same_tables = bmsgen_transfer(&cursor, 0u) == identity->tables;
        const bool same_model = bmsgen_transfer(&cursor, 0u) == identity->cell_model;
        const uint32_t capacity_uAh = bmsgen_transfer(&cursor, 0u);
        const uint32_t results = bmsgen_min_u32(bmsgen_transfer(&cursor, 0u), BMSGEN_SOH_FILTER_CHARGES);
        const int32_t saved_ppm = bmsgen_transfer_signed(&cursor, 0);
        bmsgen_soh_init(model, state, capacity_uAh);
        state->byte[BMSGEN_SOH_RESULTS] = (capacity_uAh == 0u) ? 0u : (uint8_t)results;
        *resistance_ppm = same_model ? saved_ppm : 0;
        outcome = BMSGEN_LOAD_ADAPTED;
        if (same_tables && same_model && (words == BMSGEN_SOH_WORDS)) {
            state->word[BMSGEN_SOH_INVERSE] = bmsgen_transfer_signed(&cursor, 0);
            state->word[BMSGEN_SOH_LAST] = bmsgen_transfer_signed(&cursor, 0);
            state->word[BMSGEN_SOH_PEAK] = bmsgen_transfer_signed(&cursor, 0);
            state->byte[BMSGEN_SOH_VERDICT] = (uint8_t)bmsgen_transfer(&cursor, 0u);
            outcome = BMSGEN_LOAD_EXACT;
        }
    }
    return outcome;
}

#endif
