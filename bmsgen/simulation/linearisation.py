"""The derivative of the simulated voltage with respect to each of a model's parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.logs.log import Log
from bmsgen.model.cell import Branch, CellModel, SurfaceLag
from bmsgen.model.spline import Spline
from bmsgen.simulation.open_loop import (
    Load,
    hysteresis_state,
    run_open_loop,
    settled_drop_V,
    start_hysteresis,
    surface_offset,
    terminal_voltage,
)
from bmsgen.simulation.recursion import NOT_ZERO, Lag, recur

OCV = "OCV"
OCV_SLOPE = "dOCV/dT"
_DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Parameter:
    """One of a model's curves, on one log."""

    name: str
    unit: str
    spline: Spline
    respond: Callable[[Floats], Floats]
    """From changes of the parameter at each sample to those of the voltage, a column for each case.

    The OCV and its slope change by volts, and the others by a share of their value.
    """


class Trajectory:
    """A model's run on a log, about which the voltage is linearised. The slope of the OCV turns about `usual_C`."""

    def __init__(self, cell: CellModel, log: Log, soc0: float, usual_C: float) -> None:
        self._cell, self._soc0, self._usual_C, self._load = cell, soc0, usual_C, Load.of(log, cell)
        run = run_open_loop(cell, log, soc0)
        self._soc, self.voltage_V = run.soc, run.voltage_V
        self.surface_soc = run.soc + surface_offset(cell, self._load)
        self.temperature_C = self._load.temperature_C

    def parameters(self) -> Iterator[Parameter]:
        cell = self._cell
        yield Parameter(OCV, "V", cell.ocv_V, np.asarray)
        if cell.ocv_shift_V:
            yield Parameter(OCV_SLOPE, "V/K", cell.ocv_shift_V, _times(self.temperature_C - self._usual_C))
        yield Parameter("R0", "ohm", cell.r0_ohm, _times(self._along(cell.r0_ohm) * self._load.current_A))
        for k, branch in enumerate(cell.branches, 1):
            yield from self._of_branch(k, branch)
        for j, lag in enumerate(cell.surface_lags, 1):
            yield from self._of_lag(j, lag)
        yield from self._of_hysteresis()

    def _along(self, spline: Spline) -> Floats:
        return spline(self.surface_soc, self.temperature_C)

    def _of_branch(self, k: int, branch: Branch) -> Iterator[Parameter]:
        current_A, target_V = self._load.current_A, self._target_V(branch)
        lagging = _FirstOrderLag(self._load.step_s, self._along(branch.tau_s))
        if any(branch.r_ohm.control_points):
            yield Parameter(f"R{k}", "ohm", branch.r_ohm, lagging.to_target(self._along(branch.r_ohm) * current_A))
        for n, each in enumerate(branch.asinh_inputs, 1):
            gain_V, x = self._along(each.gain_V), self._along(each.alpha_per_A) * current_A
            yield Parameter(f"S{k}{n}", "V", each.gain_V, lagging.to_target(gain_V * np.arcsinh(x)))
            yield Parameter(f"alpha{k}{n}", "1/A", each.alpha_per_A, lagging.to_target(gain_V * x / np.hypot(1, x)))
        yield Parameter(f"tau{k}", "s", branch.tau_s, lagging.to_time_constant(target_V))

    def _target_V(self, branch: Branch) -> Floats:
        return settled_drop_V(branch, self.surface_soc, self.temperature_C, self._load.current_A)

    def _of_lag(self, j: int, lag: SurfaceLag) -> Iterator[Parameter]:
        target = self._along(lag.lead_s) * self._load.current_A / (3600 * self._cell.capacity_Ah)
        lagging = _FirstOrderLag(self._load.step_s, self._along(lag.tau_s))
        yield Parameter(f"lead{j}", "s", lag.lead_s, partial(self._by_surface, lagging.to_target(target)))
        yield Parameter(f"lag tau{j}", "s", lag.tau_s, partial(self._by_surface, lagging.to_time_constant(target)))

    def _by_surface(self, move: Callable[[Floats], Floats], changes: Floats) -> Floats:
        """By finite differences of the simulator, because every curve depends on the surface SOC."""
        perturbed_V = [
            terminal_voltage(self._cell, self._soc + _DIFFERENCE_STEP * moved, self._load, self._soc0)
            for moved in move(changes).T
        ]
        return np.asarray((np.array(perturbed_V) - self.voltage_V).T / _DIFFERENCE_STEP)

    def _of_hysteresis(self) -> Iterator[Parameter]:
        if not (hysteresis := self._cell.hysteresis):
            return
        load, start = self._load, start_hysteresis(self._cell, self._soc0)
        magnitude_V, state = self._along(hysteresis.magnitude_V), hysteresis_state(self._cell, load, start)
        yield Parameter("hysteresis", "V", hysteresis.magnitude_V, _times(magnitude_V * state))
        # The state relaxes over charge moved. The rate also sets where it starts, after a discharge from full.
        moved = hysteresis.rate * np.abs(load.current_A) * load.step_s / (3600 * self._cell.capacity_Ah)
        drive = moved * (np.sign(load.current_A) - state)
        drive[0] = -(start + 1) * hysteresis.rate * max(1 - self._soc0, 0)
        by_rate = recur(np.exp(-moved), drive + NOT_ZERO)
        yield Parameter("hysteresis rate", "", Spline.constant(hysteresis.rate), _times(magnitude_V * by_rate))


class _FirstOrderLag(Lag):
    """Derivatives of x += (1 - exp(-step / tau)) (target - x)."""

    def to_target(self, term: Floats) -> Callable[[Floats], Floats]:
        return partial(self._driven, self.gain * term)

    def to_time_constant(self, target: Floats) -> Callable[[Floats], Floats]:
        return partial(self._driven, self.steps * (self.follow(target) - target))

    def _driven(self, drive: Floats, changes: Floats) -> Floats:
        return self.filter(np.asfortranarray(drive[:, None] * changes))


def _times(factor: Floats) -> Callable[[Floats], Floats]:
    return lambda changes: factor[:, None] * changes
