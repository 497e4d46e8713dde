#include "journal.h"

#include <stdbool.h>

#include "board.h"

/* A slot's words. The serial number and its complement are written last, so they mark a save that was finished. */
enum { SERIAL, NOT_SERIAL, CLOCK, RECORD };
#define RECORD_WORDS 64u /* Room for the record of any model, so that an update of the firmware finds its slots. */
#define SLOT_WORDS (RECORD + RECORD_WORDS)
#define SLOTS_IN_A_PAGE (BOARD_PAGE_WORDS / SLOT_WORDS)
#define SLOTS (BOARD_FLASH_PAGES * SLOTS_IN_A_PAGE)
#define ERASED UINT32_MAX

static uint32_t start_of(uint32_t slot)
{
    return ((slot / SLOTS_IN_A_PAGE) * BOARD_PAGE_WORDS) + ((slot % SLOTS_IN_A_PAGE) * SLOT_WORDS);
}

static uint32_t word_of(uint32_t slot, uint32_t word)
{
    return board_flash[start_of(slot) + word];
}

/* The slot with the highest serial number under `limit`, and that number; or 0, as they start from 1. */
static uint32_t find_newest(uint32_t limit, uint32_t *slot)
{
    uint32_t newest = 0u;
    for (uint32_t k = 0u; k < SLOTS; k++) {
        const uint32_t serial = word_of(k, SERIAL);
        if ((serial == ~word_of(k, NOT_SERIAL)) && (serial < limit) && (serial > newest)) {
            newest = serial;
            *slot = k;
        }
    }
    return newest;
}

static bool is_erased(uint32_t slot)
{
    uint32_t bits = ERASED;
    for (uint32_t k = 0u; k < SLOT_WORDS; k++) {
        bits &= word_of(slot, k);
    }
    return bits == ERASED;
}

uint8_t journal_load(cell_estimator_t *estimator, uint32_t *clock_s)
{
    uint32_t slot = 0u;
    for (uint32_t serial = find_newest(ERASED, &slot); serial != 0u; serial = find_newest(serial, &slot)) {
        uint32_t record[RECORD_WORDS];
        for (uint32_t k = 0u; k < RECORD_WORDS; k++) {
            record[k] = word_of(slot, RECORD + k);
        }
        const uint8_t outcome = cell_estimator_load(estimator, (const uint8_t *)record, sizeof record);
        if (outcome != CELL_LOAD_REFUSED) {
            *clock_s = word_of(slot, CLOCK);
            return outcome;
        }
    }
    return CELL_LOAD_REFUSED;
}

void journal_save(const cell_estimator_t *estimator, uint32_t clock_s)
{
    uint32_t record[RECORD_WORDS] = {0u};
    uint32_t slot = SLOTS - 1u;
    const uint32_t serial = find_newest(ERASED, &slot) + 1u;
    const size_t size = cell_estimator_save(estimator, (uint8_t *)record, sizeof record);

    /* Pass over any slot that a power cut left half written. A new page holds the oldest saves. */
    do {
        slot = (slot + 1u) % SLOTS;
    } while (((slot % SLOTS_IN_A_PAGE) != 0u) && !is_erased(slot));
    if ((slot % SLOTS_IN_A_PAGE) == 0u) {
        board_flash_erase(slot / SLOTS_IN_A_PAGE);
    }

    const uint32_t start = start_of(slot);
    for (uint32_t k = 0u; (4u * k) < size; k++) {
        board_flash_write(start + RECORD + k, record[k]);
    }
    board_flash_write(start + CLOCK, clock_s);
    board_flash_write(start + SERIAL, serial);
    board_flash_write(start + NOT_SERIAL, ~serial);
}
