"""The model's equations one step at a time, for loops in which the next current depends on the last voltage."""

import math
from dataclasses import dataclass, replace

from bmsgen.gauge.circuit import clamp, parameter, scalar
from bmsgen.gauge.settings import COUNT_RANGE
from bmsgen.model.cell import MAX_LEAD, CellModel, max_drop_V, max_voltage_V


@dataclass(slots=True)
class State:
    soc: float
    lags: list[float]
    branches_V: list[float]
    hysteresis: float
    capacity: float = 1.0
    """This and the resistance are an aged cell's, over the model's."""
    resistance: float = 1.0

    def copy(self) -> "State":
        return replace(self, lags=[*self.lags], branches_V=[*self.branches_V])


@dataclass(slots=True)
class Prediction:
    moved: float
    surface_soc: float
    voltage_V: float
    rested_V: float
    drop_V: float
    """Before it is scaled for age."""
    polarisation_V: float
    hysteresis_V: float
    """Its magnitude."""
    forgotten: float
    """The share of its last value that the hysteresis lost."""


class Stepper:
    def __init__(self, cell: CellModel) -> None:
        self._cell, self._max_drop_V, self._max_voltage_V = cell, max_drop_V(cell), max_voltage_V(cell)
        self._ocv, self._r0 = scalar(cell.ocv_V), parameter(cell.r0_ohm)
        self._shift = cell.ocv_shift_V and parameter(cell.ocv_shift_V)
        self._magnitude = cell.hysteresis and parameter(cell.hysteresis.magnitude_V)
        self._lags = [(parameter(lag.lead_s), parameter(lag.tau_s)) for lag in cell.surface_lags]
        self._branches = [
            (
                parameter(branch.r_ohm),
                parameter(branch.tau_s),
                [(parameter(each.gain_V), parameter(each.alpha_per_A)) for each in branch.asinh_inputs],
            )
            for branch in cell.branches
        ]

    def at_rest(self, soc: float, hysteresis: float = 0.0) -> State:
        return State(soc, [0.0] * len(self._lags), [0.0] * len(self._branches), hysteresis)

    def ocv_V(self, soc: float, at_C: float) -> float:
        return self._ocv(soc) + (self._shift(soc, at_C) if self._shift else 0.0)

    def ohmic_drop_V(self, soc: float, at_C: float, current_A: float) -> float:
        return clamp(self._r0(soc, at_C) * current_A, -self._max_drop_V, self._max_drop_V)

    def advance(self, state: State, current_A: float, step_s: float, at_C: float) -> Prediction:
        cell = self._cell
        rate_per_s = current_A / (3600 * cell.capacity_Ah)
        moved = rate_per_s * step_s * (cell.coulombic_efficiency if current_A > 0 else 1) / state.capacity
        surface = state.soc = clamp(state.soc + moved, *COUNT_RANGE)
        for j, (lead, tau) in enumerate(self._lags):
            target = clamp(lead(0, at_C) * rate_per_s, -MAX_LEAD, MAX_LEAD)
            state.lags[j] -= math.expm1(-step_s / tau(0, at_C)) * (target - state.lags[j])
            surface += state.lags[j]
        drop_V = self.ohmic_drop_V(surface, at_C, current_A)
        sizes_V = abs(drop_V)
        for k, (r, tau, inputs) in enumerate(self._branches):
            target = r(surface, at_C) * current_A
            for gain, alpha in inputs:
                target += gain(surface, at_C) * math.asinh(alpha(0, at_C) * current_A)
            target = clamp(target, -self._max_drop_V, self._max_drop_V)
            state.branches_V[k] -= math.expm1(-step_s / tau(surface, at_C)) * (target - state.branches_V[k])
            drop_V += state.branches_V[k]
            sizes_V += abs(state.branches_V[k])
        magnitude_V = forgotten = 0.0
        if cell.hysteresis and self._magnitude:
            magnitude_V = self._magnitude(surface, at_C)
            forgotten = -math.expm1(-cell.hysteresis.rate * abs(rate_per_s) * step_s)
            state.hysteresis += forgotten * (math.copysign(1, current_A) - state.hysteresis)
        rested_V = self.ocv_V(surface, at_C) + magnitude_V * state.hysteresis
        voltage_V = clamp(rested_V + state.resistance * drop_V, 0, self._max_voltage_V)
        return Prediction(
            moved, surface, voltage_V, rested_V, drop_V, state.resistance * sizes_V, magnitude_V, forgotten
        )
