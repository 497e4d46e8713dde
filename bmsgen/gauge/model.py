"""The model's equations one step at a time, for loops in which the next current depends on the last voltage."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from bmsgen.gauge.circuit import clamp, parameter, scalar
from bmsgen.gauge.settings import COUNT_RANGE, Gauge
from bmsgen.model.cell import MAX_LEAD, CellModel, max_drop_V, max_voltage_V
from bmsgen.simulation.open_loop import start_hysteresis

CAPACITY_RANGE = (0.5, 2.0)
RESISTANCE_RANGE = (0.25, 4.0)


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
    """The equations of docs/reference/model.md, for a step of any length on a state that the caller keeps."""

    def __init__(self, cell: CellModel) -> None:
        self._cell, self._max_drop_V, self.max_voltage_V = cell, max_drop_V(cell), max_voltage_V(cell)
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
        voltage_V = clamp(rested_V + state.resistance * drop_V, 0, self.max_voltage_V)
        return Prediction(
            moved, surface, voltage_V, rested_V, drop_V, state.resistance * sizes_V, magnitude_V, forgotten
        )


class Model:
    """The open-loop model, as the `cell_model_*` functions give it."""

    def __init__(self, gauge: Gauge) -> None:
        self.cell, self.stepper, self.period_s = gauge.cell, Stepper(gauge.cell), gauge.options.period_s
        self._max_current_A = gauge.options.max_current_A
        self.start(0.5)

    @property
    def soc(self) -> float:
        return clamp(self.state.soc, 0, 1)

    def start(self, soc: float) -> None:
        """At rest, after a full charge and a discharge to this SOC."""
        soc = clamp(soc, 0, 1)
        self.state = self.stepper.at_rest(soc, start_hysteresis(self.cell, soc))

    def set_health(self, capacity_Ah: float, resistance_ratio: float) -> None:
        set_health(self.state, self.cell, capacity_Ah, resistance_ratio)

    def step(self, current_A: float, temperature_C: float) -> float:
        """Returns the voltage at the end of the period."""
        return self.stepper.advance(self.state, self.clamped(current_A), self.period_s, temperature_C).voltage_V

    def ocv_V(self, soc: float, temperature_C: float) -> float:
        return self.stepper.ocv_V(clamp(soc, 0, 1), temperature_C)

    def clamped(self, current_A: float) -> float:
        return clamp(current_A, -self._max_current_A, self._max_current_A)

    def state_from(self, values: Mapping[str, Any]) -> State:
        return state_from(values, self.cell)


def set_health(state: State, cell: CellModel, capacity_Ah: float, resistance_ratio: float) -> None:
    state.capacity = clamp(capacity_Ah / cell.capacity_Ah, *CAPACITY_RANGE)
    state.resistance = clamp(resistance_ratio, *RESISTANCE_RANGE)


def state_from(values: Mapping[str, Any], cell: CellModel) -> State:
    """From `read_state` of the C's model."""
    soc, *poles = values["state"]
    hysteresis, lags = poles.pop() if cell.hysteresis else 0.0, len(cell.surface_lags)
    capacity = 1 / (values["inverse_capacity"] or math.inf)
    return State(soc, poles[:lags], poles[lags:], hysteresis, capacity, values["resistance"])
