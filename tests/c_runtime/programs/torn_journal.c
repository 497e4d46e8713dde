/* The gauge example's journal on a flash that loses power part way through each write and each erase in turn.
 * After every cut, a load must give the last finished save or the one that was under way. Prints the number of cuts. */
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>

#include "board.h"
#include "journal.h"

#define CHECK(claim) ((claim) ? (void)0 : (printf("line %d: %s\n", __LINE__, #claim), exit(1)))
#define OPERATIONS ((int)CELL_ESTIMATOR_SAVED_BYTES / 4 + 4) /* Of a save, about. */

volatile uint32_t board_flash[BOARD_FLASH_PAGES * BOARD_PAGE_WORDS];
static jmp_buf power_cut;
static int operations_left;
static uint32_t erases[BOARD_FLASH_PAGES];

static uint32_t noise(void)
{
    return ((uint32_t)rand() << 16) ^ (uint32_t)rand();
}

void board_flash_erase(uint32_t page)
{
    const int is_cut = operations_left-- == 0;
    erases[page]++;
    for (uint32_t k = 0; k < BOARD_PAGE_WORDS; k++) {
        board_flash[page * BOARD_PAGE_WORDS + k] |= is_cut ? ((rand() % 2) ? 0 : noise()) : UINT32_MAX;
    }
    if (is_cut) {
        longjmp(power_cut, 1);
    }
}

void board_flash_write(uint32_t index, uint32_t word)
{
    const int is_cut = operations_left-- == 0;
    CHECK(board_flash[index] == UINT32_MAX);
    board_flash[index] = is_cut ? (word | noise()) : word;
    if (is_cut) {
        longjmp(power_cut, 1);
    }
}

/* Save n holds an SOC of n ppm and a clock of n. Returns whether it finished. */
static int save(uint32_t n, int operations)
{
    cell_estimator_t estimator;
    cell_estimator_init_from_soc(&estimator, (int32_t)n, 1000);
    operations_left = operations;
    if (setjmp(power_cut) != 0) {
        return 0;
    }
    journal_save(&estimator, n);
    return 1;
}

static uint32_t load(void)
{
    cell_estimator_t estimator;
    uint32_t n = 0;
    const uint8_t outcome = journal_load(&estimator, &n);
    CHECK((outcome == CELL_LOAD_REFUSED) || ((uint32_t)cell_estimator_soc_ppm(&estimator) == n));
    return n;
}

int main(void)
{
    uint32_t last = 0, cuts = 0;
    CHECK(load() == 0);
    for (uint32_t n = 1; n <= 5000; n++) {
        const int is_finished = save(n, rand() % (2 * OPERATIONS));
        const uint32_t loaded = load();
        CHECK((loaded == n) || (!is_finished && (loaded == last)));
        cuts += !is_finished;
        last = loaded;
    }
    for (uint32_t page = 0; page < BOARD_FLASH_PAGES; page++) {
        CHECK((4 * erases[page] > 3 * erases[0]) && (3 * erases[page] < 4 * erases[0]));
    }

    /* Without cuts, a page is erased once for the three saves that it holds. */
    const uint32_t before = erases[0];
    for (uint32_t n = 0; n < 10 * 3 * BOARD_FLASH_PAGES; n++) {
        CHECK(save(5001 + n, -1));
    }
    CHECK(erases[0] - before == 10);

    /* A bit that decays in the newest save leaves the one before it. Its clock follows its serial number and
     * that number's complement, and its record follows the clock. */
    CHECK(save(6000, -1) && save(6001, -1));
    for (uint32_t k = 2; k + 5 < BOARD_FLASH_PAGES * BOARD_PAGE_WORDS; k++) {
        board_flash[k + 5] ^= (board_flash[k] == 6001) && (board_flash[k - 2] == ~board_flash[k - 1]);
    }
    CHECK(load() == 6000);
    printf("%lu\n", (unsigned long)cuts);
    return 0;
}
