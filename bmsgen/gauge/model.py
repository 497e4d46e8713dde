"""The model's equations one step at a time, for loops in which the next current depends on the last voltage."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from scipy.optimize import brentq

from bmsgen.gauge.circuit import Circuit, Levels, Pole, clamp, scalar
from bmsgen.gauge.settings import COUNT_RANGE
from bmsgen.gauge.tuning import Gauge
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

    @property
    def surface_soc(self) -> float:
        return clamp(self.soc + sum(self.lags), -0.5, 1.5)

    def copy(self) -> "State":
        return replace(self, lags=[*self.lags], branches_V=[*self.branches_V])


@dataclass(slots=True)
class Prediction:
    soc_change: float
    voltage_V: float
    drop_V: float
    """Of a new cell."""
    polarisation_V: float
    """The magnitudes of the aged cell's drops, added."""


class Stepper:
    """The equations of docs/reference/model.md, for a step of any length on a state that the caller keeps."""

    def __init__(self, cell: CellModel, series_resistance_ohm: float = 0.0) -> None:
        """Its voltages are those beyond the series resistance, and its drops the cell's own."""
        self.series_resistance_ohm = series_resistance_ohm
        self._cell, self._max_drop_V, self.max_voltage_V = cell, max_drop_V(cell), max_voltage_V(cell)
        self._ocv, self.circuit = scalar(cell.ocv_V), Circuit(cell)

    def at_rest(self, soc: float, hysteresis: float = 0.0) -> State:
        return State(soc, [0.0] * len(self._cell.surface_lags), [0.0] * len(self._cell.branches), hysteresis)

    def soc_at(self, ocv_V: float, at_C: float) -> float:
        """From 0 to 1: where the OCV reaches that voltage."""

        def excess_V(soc: float) -> float:
            return self.ocv_V(soc, at_C) - ocv_V

        return float(brentq(excess_V, 0, 1) if excess_V(0) < 0 < excess_V(1) else excess_V(1) <= 0)

    def ocv_V(self, soc: float, at_C: float) -> float:
        return self._ocv(soc) + self.circuit.levels(soc, at_C)[1]

    def ohmic_drop_V(self, soc: float, at_C: float, current_A: float) -> float:
        return clamp(self.circuit.levels(soc, at_C)[0] * current_A, -self._max_drop_V, self._max_drop_V)

    def advance(self, state: State, current_A: float, step_s: float, at_C: float) -> Prediction:
        """With the parameters of the surface SOC at the end of the step."""
        soc_change = self._step_charge(state, current_A, step_s, self.circuit.lags(at_C))
        levels, branches = self.circuit.levels(surface := state.surface_soc, at_C), self.circuit.branches(surface, at_C)
        return self._step_voltage(state, current_A, step_s, levels, branches, soc_change)

    def advance_with(
        self, state: State, current_A: float, step_s: float, levels: Levels, poles: list[Pole]
    ) -> Prediction:
        """With parameters that were looked up before."""
        soc_change = self._step_charge(state, current_A, step_s, poles[: len(state.lags)])
        return self._step_voltage(state, current_A, step_s, levels, poles[len(state.lags) :], soc_change)

    def _step_charge(self, state: State, current_A: float, step_s: float, lags: list[Pole]) -> float:
        cell = self._cell
        rate_per_s = current_A / (3600 * cell.capacity_Ah)
        soc_change = rate_per_s * step_s * (cell.coulombic_efficiency if current_A > 0 else 1) / state.capacity
        state.soc = clamp(state.soc + soc_change, *COUNT_RANGE)
        for j, (lead_s, tau_s, _) in enumerate(lags):
            target = clamp(lead_s * rate_per_s, -MAX_LEAD, MAX_LEAD)
            state.lags[j] -= math.expm1(-step_s / tau_s) * (target - state.lags[j])
        if cell.hysteresis:
            gain = -math.expm1(-cell.hysteresis.rate * abs(rate_per_s) * step_s)
            state.hysteresis += gain * (math.copysign(1, current_A) - state.hysteresis)
        return soc_change

    def _step_voltage(
        self, state: State, current_A: float, step_s: float, levels: Levels, branches: list[Pole], soc_change: float
    ) -> Prediction:
        (r0_ohm, shift_V, hysteresis_V), limit_V = levels, self._max_drop_V
        drop_V = clamp(r0_ohm * current_A, -limit_V, limit_V)
        polarisation_V = abs(drop_V)
        for k, (r_ohm, tau_s, inputs) in enumerate(branches):
            target_V = r_ohm * current_A
            for gain_V, alpha_per_A in inputs:
                target_V += gain_V * math.asinh(alpha_per_A * current_A)
            state.branches_V[k] -= math.expm1(-step_s / tau_s) * (
                clamp(target_V, -limit_V, limit_V) - state.branches_V[k]
            )
            drop_V += state.branches_V[k]
            polarisation_V += abs(state.branches_V[k])
        rested_V = self._ocv(state.surface_soc) + shift_V + hysteresis_V * state.hysteresis
        voltage_V = clamp(rested_V + state.resistance * drop_V, 0, self.max_voltage_V)
        if self.series_resistance_ohm:
            voltage_V = clamp(voltage_V + self.series_resistance_ohm * current_A, 0, self.max_voltage_V)
        return Prediction(soc_change, voltage_V, drop_V, state.resistance * polarisation_V)


class Model:
    """The open-loop model, as the `cell_model_*` functions give it."""

    def __init__(self, gauge: Gauge) -> None:
        self.cell, self.period_s = gauge.cell, gauge.options.period_s
        self.stepper = Stepper(gauge.cell, gauge.options.series_resistance_ohm)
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
