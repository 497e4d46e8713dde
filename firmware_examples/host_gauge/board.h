/* What the gauge needs from its board. On real hardware, a timer and an analogue front end stand behind this. */
#ifndef BOARD_H
#define BOARD_H

#include "cell.h"

void board_init(void);

/** Wait for the end of the next CELL_PERIOD_US, and measure. Positive current charges the cell. */
cell_sample_t board_wait_and_measure(void);

/** Only a simulated board knows this. */
int32_t board_true_soc_ppm(void);

#endif
