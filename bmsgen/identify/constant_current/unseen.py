"""What the priors' width comes to in volts, under a load that changes."""

from collections.abc import Sequence

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.constants import ROOM_C
from bmsgen.identify.common.problem import UnseenError
from bmsgen.identify.constant_current.circuit import Circuit
from bmsgen.identify.constant_current.points import Points
from bmsgen.logs.log import Log
from bmsgen.model.cell import CellModel, temperature_range
from bmsgen.simulation.open_loop import run_open_loop
from bmsgen.synthetic.drive import dst_c_rate

_STEP_S = 4  # Every step of the profile lasts a multiple of this.
_CYCLE_S = 360
_COLD_LOAD = 0.5
_DIFFERENCE = 0.01  # In standard deviations.
_HEATING_K = 40.0  # For each volt of drop at 1C: about 13 K/W in a cell of 3 Ah.
_FALL_PER_K = 0.04  # Of the resistance.


def unseen_error(circuit: Circuit, theta: Floats, root: Floats, points: Points) -> UnseenError:
    """`root` times its transpose is the covariance of theta."""
    cell, soc_range = circuit.cell(theta), (max(circuit.knots[0], 0), min(circuit.knots[-1], 1))
    moved = [circuit.cell(theta + _DIFFERENCE * each) for each in root.T]
    low_C, high_C = points.temperature_C.min(), points.temperature_C.max()
    usual = _under_stress(cell, moved, soc_range, np.clip(ROOM_C, low_C, high_C), 1.0)
    if not temperature_range(cell):
        return usual
    # A model has one error for all temperatures, so it has to reach toward that of the coldest.
    cold = _under_stress(cell, moved, soc_range, low_C, _COLD_LOAD)
    hidden = _hidden_by_heating(cell, points, circuit.placement(theta)[1])
    return UnseenError(
        soc=usual.soc,
        sigma_V=np.hypot(usual.sigma_V, np.interp(usual.soc, cold.soc, cold.sigma_V)) / np.sqrt(2),
        resistance_error=float(np.hypot(max(usual.resistance_error, cold.resistance_error), hidden)),
    )


def _under_stress(
    cell: CellModel, moved: Sequence[CellModel], soc_range: tuple[float, float], at_C: float, load: float
) -> UnseenError:
    """The voltage's standard deviation through the dynamic stress test, whose peaks are 2C times `load`."""
    (low, high), c_rate = soc_range, load * dst_c_rate(_CYCLE_S)[::_STEP_S]
    cycles = max(int((high - low) / (-c_rate.mean() * _CYCLE_S / 3600)), 1)
    current_A, by_cycle = cell.capacity_Ah * np.tile(c_rate, cycles), (cycles, len(c_rate))
    log = Log(_STEP_S * np.arange(len(current_A)), current_A, None, np.full(len(current_A), at_C))
    run = run_open_loop(cell, log, high)
    changes_V = (np.array([run_open_loop(each, log, high).voltage_V for each in moved]) - run.voltage_V) / _DIFFERENCE
    # Within a cycle the SOC hardly moves, so what swings there is the circuit's drop and its error.
    swings_V, drops_V = changes_V.reshape(-1, *by_cycle).std(axis=2), run.voltage_V.reshape(by_cycle).std(axis=1)
    return UnseenError(
        soc=run.soc.reshape(by_cycle).mean(axis=1)[::-1],
        sigma_V=np.sqrt((changes_V**2).sum(axis=0).reshape(by_cycle).mean(axis=1))[::-1],
        resistance_error=float(np.median(np.linalg.norm(swings_V, axis=0) / drops_V.clip(1e-6))),
    )


def _hidden_by_heating(cell: CellModel, points: Points, soc0: Floats) -> float:
    """The share of the coldest test's resistance that its own heat hides, if its temperature is the chamber's."""
    coldest = points.log_index[np.argmin(points.temperature_C)]
    rows = points.log_index == coldest
    if np.ptp(points.temperature_C[rows]):
        return 0.0
    drop_V = points.voltage_V[rows] - cell.ocv_V(soc0[coldest] + points.charge_Ah[rows] / cell.capacity_Ah)
    return float(_FALL_PER_K * _HEATING_K * np.median(drop_V * points.current_A[rows]) / cell.capacity_Ah)
