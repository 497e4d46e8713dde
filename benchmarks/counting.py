"""What open BMS firmware does for SOC: count charge, and look the OCV up at the start and at rest."""

import numpy as np

import bmsgen
from bmsgen.arrays import Floats

_REST_C_RATE = 0.02  # Above the offsets tried, so that they do not hide a rest.
_REST_S = 600.0


def count_charge(cell: bmsgen.CellModel, log: bmsgen.Log) -> Floats:
    """It gets the fitted model's capacity and OCV, and no wrong first guess: the first voltage replaces that."""
    assert log.voltage_V is not None
    grid = np.linspace(0, 1, 1001)
    looked_up = np.interp(log.voltage_V, cell.ocv_V(grid), grid)
    loaded = np.abs(log.current_A) > _REST_C_RATE * cell.capacity_Ah
    rested = log.time_s - np.maximum.accumulate(np.where(loaded, log.time_s, log.time_s[0])) >= _REST_S
    last = np.maximum.accumulate(np.where(rested, np.arange(len(log)), 0))
    return np.asarray(np.clip(looked_up[last] + (log.charge_Ah - log.charge_Ah[last]) / cell.capacity_Ah, 0, 1))
