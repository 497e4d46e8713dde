"""The voltages that candidate windows measure in a charge."""

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.gauge.interface import Verdict
from bmsgen.gauge.soh import stretches
from bmsgen.logs.log import Log
from bmsgen.model.soh import Conditions


def measure_windows(log: Log, conditions: Conditions, trigger_V: Floats, width_Ah: Floats, points: int) -> Floats:
    """The grid voltages of one charge for each window, or a row of NaN where it is not usable."""
    grid_V = np.full((len(trigger_V), points), np.nan)
    for stretch in stretches(log, conditions):
        verdict, start_Ah, _ = stretch.locate(trigger_V, width_Ah)
        if (new := (verdict == Verdict.ACCEPTED) & np.isnan(grid_V[:, 0])).any():
            grid_V[new] = stretch.grid_V(trigger_V[new], width_Ah[new], start_Ah[new], points)
    return grid_V
