"""Simulated use of a cell, on which a reduced model is refitted to the full one, or judged against it."""

import numpy as np

from bmsgen.arrays import Floats, Mask
from bmsgen.export.losses import CUT_OFF, fitted_temperatures_C
from bmsgen.identify.common.reduction.refit import Reference
from bmsgen.logs.log import Log, temperature_of
from bmsgen.model.cell import CellModel, usual_temperature_C
from bmsgen.simulation.open_loop import run_open_loop, soc_steps
from bmsgen.synthetic.drive import drive_c_rate

_CYCLES = 8  # Twice as many for a model that depends on temperature.
_MAX_PULSES = 250
_PULSE_RANGE_S = (4.0, 300.0)
_SAMPLES_PER_PULSE = 4
_MAX_SOC_PER_PULSE = 0.015
_CHARGE_SAMPLES = 40
_REST_STEPS_S = np.geomspace(2, 1500, 10)
_LEAST_DEPTH = 0.05
_OVERCHARGED = 1.02  # Of the full cell's OCV.
_LEAST_COUNTED = 0.8


class Use:
    """Cycles of pulses, a rest, a charge and a rest, within the SOC, current and temperature of the model's fit.

    Each cycle starts and ends at `soc0`, and has its own steady temperature.
    """

    def __init__(self, cell: CellModel, seed: int) -> None:
        self._cell, self._random = cell, np.random.RandomState(seed)
        low, high = np.clip(cell.coverage.soc if cell.coverage else (0, 1), 0, 1).tolist()
        self.soc0, self._depth = high, max(high - low, _LEAST_DEPTH)
        span_C = fitted_temperatures_C(cell)
        temperatures_C = np.linspace(*span_C, 2 * _CYCLES) if span_C else np.full(_CYCLES, usual_temperature_C(cell))
        self.cycles = [self._bearable_cycle(at_C) for at_C in temperatures_C.tolist()]
        columns = [(np.diff(log.time_s, prepend=0), log.current_A, temperature_of(log)) for log in self.cycles]
        step_s, current_A, at_C = np.hstack(columns)
        whole = Log(np.cumsum(step_s), current_A, None, at_C)
        self.reference = Reference(whole, self.soc0, *self._response(whole))
        """All of them end to end, with the model's voltage."""

    def _response(self, log: Log) -> tuple[Floats, Mask]:
        """The voltage, and where a BMS would allow it."""
        cell = self._cell
        voltage_V = run_open_loop(cell, log, self.soc0).voltage_V
        allowed = (voltage_V > CUT_OFF * cell.ocv_V(0.5)) & (voltage_V < _OVERCHARGED * cell.ocv_V(1))
        return voltage_V, allowed | ~allowed.any()

    def _bearable_cycle(self, at_C: float) -> Log:
        """With less current, if the cell would spend much of it under the cut-off, as it does in the cold."""
        cell = self._cell
        levels_A = cell.capacity_Ah * drive_c_rate(self._random, 30 * _MAX_PULSES)[15::30]
        if cell.coverage and (peak_A := max(map(abs, cell.coverage.current_A))):
            levels_A *= peak_A / np.abs(levels_A).max()
        durations_s = self._random.permutation(np.geomspace(*_PULSE_RANGE_S, _MAX_PULSES))
        for share in 0.6 ** np.arange(6):
            log = self._cycle(share * levels_A, durations_s, at_C)
            if self._response(log)[1].mean() >= _LEAST_COUNTED:
                break
        return log

    def _cycle(self, levels_A: Floats, durations_s: Floats, at_C: float) -> Log:
        cell, capacity_As = self._cell, 3600 * self._cell.capacity_Ah
        durations_s = np.minimum(durations_s, _MAX_SOC_PER_PULSE * capacity_As / np.maximum(np.abs(levels_A), 1e-12))
        # A light load would not reach the depth, so its pulses are longer.
        durations_s *= max(self._depth * capacity_As / -(levels_A @ durations_s), 1)
        ends_s = np.geomspace(np.minimum(1, durations_s / 4), durations_s, _SAMPLES_PER_PULSE, axis=1)
        step_s, current_A = np.diff(ends_s, prepend=0).ravel(), np.repeat(levels_A, _SAMPLES_PER_PULSE)
        drawn = -np.cumsum(soc_steps(cell, current_A, step_s))
        count = np.count_nonzero(np.maximum.accumulate(drawn) <= self._depth)
        charge_A = min(-levels_A.mean(), cell.capacity_Ah / 2)
        charge_s = capacity_As * drawn[count - 1] / (cell.coulombic_efficiency * charge_A)
        rest = _REST_STEPS_S, np.zeros(len(_REST_STEPS_S))
        charge = np.full(_CHARGE_SAMPLES, charge_s / _CHARGE_SAMPLES), np.full(_CHARGE_SAMPLES, charge_A)
        step_s, current_A = np.hstack([([1.0], [0.0]), (step_s[:count], current_A[:count]), rest, charge, rest])
        return Log(np.cumsum(step_s), current_A, None, np.full(len(step_s), at_C))
