"""Which slice does which part of a block's work, so that no step takes much longer than another."""

from enum import IntEnum

from bmsgen.gauge.tuning import Tuning

LOOKUPS_IN_A_STEP = 2
"""After an update that is spread out: the levels are the first look-up, and then each pole is one."""
NEAR_SOC, NEAR_DDEGC = 48 / 2**14, 2
"""While the cell is this near the operating point, an update that is spread out is followed by no look-up."""


class Stage(IntEnum):
    """Of the update at the end of a block. Those of the scan are left out while the estimate explains the voltage."""

    SUMMING = 0
    """No update is under way. During one, samples are not added up, because its correction would outdate them."""
    WEIGH = 1
    PREDICT = 2
    SCAN_LOW = 3
    SCAN_HIGH = 4
    DECIDE = 5
    CORRECT = 6
    CLOSE = 7


def ends_slice(tuning: Tuning, periods: int) -> bool:
    return not periods % (1 << tuning.slice_shift)
