"""The estimator of docs/methods/estimator.md, in plain floats."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from scipy.optimize import brentq

from bmsgen.gauge.circuit import clamp, scalar
from bmsgen.gauge.filter import Filter, FilterState
from bmsgen.gauge.interface import Status
from bmsgen.gauge.model import Prediction, State, Stepper, set_health, state_from
from bmsgen.gauge.plausibility import CURRENT_FAULTS, FAULTS, NO_SAMPLE, History, check_sample, within
from bmsgen.gauge.settings import SIGMA_UNKNOWN, Gauge
from bmsgen.model.cell import usual_temperature_C
from bmsgen.simulation.coverage import accepted_ranges

_MIN_START_SIGMA = 1 / 64
_ERROR_PER_K = 1 / 32
_MIN_SECANT = 2**-9


@dataclass(slots=True)
class EstimatorState:
    model: State
    filter: FilterState
    history: History
    display: float
    correlation: int
    hysteresis_sigma: float
    temperature_ddegC: int


class Estimator:
    """The `cell_estimator_*` functions. All that changes is in `state`."""

    predicted: Prediction
    """By the last step or sleep."""
    error_V: float
    """The expected error of that prediction."""

    def __init__(self, gauge: Gauge) -> None:
        self.cell, self._options, self._tuning = cell, _, tuning = gauge.cell, gauge.options, gauge.tuning
        self._model, self._filter = Stepper(cell), Filter(gauge)
        self._ocv, self._slope, self._error = scalar(cell.ocv_V), scalar(cell.ocv_V, 1), scalar(tuning.error_V)
        fitted = accepted_ranges(cell)
        self._fitted_soc = fitted["SOC"]
        self._fitted_A = round(fitted["current"][0], 6), round(fitted["current"][1], 6)
        self._fitted_C = [end if math.isinf(end) else math.floor(10 * end + 0.5) / 10 for end in fitted["temperature"]]
        self.start(0.5, SIGMA_UNKNOWN)

    @property
    def soc(self) -> float:
        return clamp(self.state.model.soc, 0, 1)

    @property
    def soc_sigma(self) -> float:
        return self.state.filter.sigma

    @property
    def display_soc(self) -> float:
        return self.state.display

    @property
    def current_offset_A(self) -> float:
        return self.state.filter.offset_A

    @property
    def temperature_C(self) -> float:
        """The last plausible one."""
        return self.state.temperature_ddegC / 10

    def start(self, soc: float, sigma: float) -> None:
        self.state = EstimatorState(
            model=self._model.at_rest(soc),
            filter=self._filter.start(sigma),
            history=History(),
            display=soc,
            correlation=self._tuning.correlation_steps[0],
            hysteresis_sigma=1 / math.sqrt(3) if self.cell.hysteresis else 0.0,
            temperature_ddegC=math.floor(10 * usual_temperature_C(self.cell) + 0.5),
        )

    def start_from_voltage(self, current_A: float, voltage_V: float, temperature_C: float) -> None:
        def soc_at(ocv_V: float) -> float:
            def excess_V(soc: float) -> float:
                return self._model.ocv_V(soc, self.temperature_C) - ocv_V

            return float(brentq(excess_V, 0, 1) if excess_V(0) < 0 < excess_V(1) else excess_V(1) <= 0)

        self.start(0.5, SIGMA_UNKNOWN)
        self._read_temperature(temperature_C)
        if within(voltage_V, self._tuning.plausible_V):
            drop_V = self._model.ohmic_drop_V(0.5, self.temperature_C, self._clamped(current_A))
            error_V = self._tuning.start_error_V + abs(drop_V)
            below, soc, above = (soc_at(voltage_V - drop_V + offset_V) for offset_V in (-error_V, 0, error_V))
            self.start(soc, max(above - soc, soc - below, _MIN_START_SIGMA))
            self._read_temperature(temperature_C)

    def resume(self, display_soc: float, current_offset_A: float) -> None:
        """After a start, from the public words of a saved record."""
        self.state.display = display_soc
        self.state.filter.offset_A = clamp(current_offset_A, -self._filter.max_offset_A, self._filter.max_offset_A)

    def set_health(self, capacity_Ah: float, resistance_ratio: float) -> None:
        set_health(self.state.model, self.cell, capacity_Ah, resistance_ratio)

    def step(self, sensed_A: float, voltage_V: float, temperature_C: float) -> Status:
        tuning, state = self._tuning, self.state
        is_plausible = self._read_temperature(temperature_C)
        current_A = self._clamped(self._clamped(sensed_A) - state.filter.offset_A)
        self._filter.predict(state.filter)
        self._filter.widen(state.filter, tuning.drift + tuning.drift_per_A * abs(current_A), 1)
        predicted = self._predict(current_A, self._options.period_s)
        slope_V = self._slope(predicted.surface_soc)
        soc_error_V = 3 * math.sqrt(state.filter.P) * slope_V
        status = check_sample(tuning, state.history, predicted, self.error_V, soc_error_V, sensed_A, voltage_V)
        if abs(sensed_A) > self._options.max_current_A:
            status |= Status.CURRENT_CLAMPED
        if abs(sensed_A) > tuning.quiet_A:
            state.correlation = tuning.correlation_steps[1]
        beyond_K = abs(self.temperature_C - clamp(self.temperature_C, *self._fitted_C))
        if not (status and status & FAULTS):
            self._correct(slope_V, voltage_V - predicted.voltage_V, beyond_K)
        elif status & CURRENT_FAULTS:
            self._filter.widen(state.filter, tuning.blind_drift, 0)
        state.model.soc = clamp(state.model.soc, *tuning.soc_range)
        self._move_display(sensed_A, predicted.moved, 1)
        if beyond_K or not (within(sensed_A, self._fitted_A) and within(state.model.soc, self._fitted_soc)):
            status |= Status.OUTSIDE_FIT
        return status if is_plausible else status | Status.TEMPERATURE_IMPLAUSIBLE

    def sleep(self, duration_s: float, current_A: float, temperature_C: float) -> None:
        if not duration_s:
            return
        tuning, state, periods = self._tuning, self.state, duration_s / self._options.period_s
        self._read_temperature(temperature_C)
        predicted = self._predict(self._clamped(current_A), duration_s)
        state.history = History()
        if tuning.sleep_keeps_soc_range:
            state.model.soc = clamp(state.model.soc, *tuning.soc_range)
        state.correlation = max(state.correlation - math.floor(periods + 0.5), tuning.correlation_steps[0])
        self._filter.widen(state.filter, abs(predicted.moved) / 4 + tuning.leak * periods, periods)
        self._move_display(current_A, predicted.moved, periods)

    def state_from(self, values: Mapping[str, Any]) -> EstimatorState:
        """From `read_state` of the C's estimator."""
        P = math.ldexp(values["variance"], min(values["variance_exponent"], 60))
        voltage_uV, innovation_V = round(1e6 * values["last_voltage_uV"]), values["last_innovation_uV"]
        known_V = None if round(1e6 * innovation_V) == NO_SAMPLE else innovation_V
        # The C limits its offset as it reads it.
        offset_A = clamp(values["offset"], -self._filter.max_offset_A, self._filter.max_offset_A)
        return EstimatorState(
            model=state_from(values["model"], self.cell),
            filter=FilterState(P, values["covariance"], values["offset_variance"], offset_A, values["bias"]),
            history=History(voltage_uV, values["last_current"], known_V, values["repeats"], values["fault_count"]),
            display=values["display"],
            correlation=values["correlation"],
            hysteresis_sigma=values.get("hysteresis_sigma", 0.0),
            temperature_ddegC=round(10 * values["temperature_ddegC"]),
        )

    def _clamped(self, current_A: float) -> float:
        return clamp(current_A, -self._options.max_current_A, self._options.max_current_A)

    def _read_temperature(self, temperature_C: float) -> bool:
        if is_plausible := within(temperature_C, self._tuning.plausible_C):
            self.state.temperature_ddegC = round(10 * temperature_C)
        return is_plausible

    def _predict(self, current_A: float, step_s: float) -> Prediction:
        state = self.state
        self.predicted = predicted = self._model.advance(state.model, current_A, step_s, self.temperature_C)
        state.hysteresis_sigma *= 1 - predicted.forgotten
        self.error_V = self._error(predicted.surface_soc) + state.hysteresis_sigma * predicted.hysteresis_V
        return predicted

    def _secant_V(self, soc: float, side: float) -> float:
        width = math.sqrt(self.state.filter.P) / 2
        above = width * (1 + clamp(side, -1, 1)) / 2
        low, high = max(soc + above - width, min(soc, 0)), min(soc + above, max(soc, 1))
        if width <= 2 * _MIN_SECANT or high - low <= _MIN_SECANT:
            return self._slope(soc)
        return (self._ocv(high) - self._ocv(low)) / (high - low)

    def _correct(self, slope_V: float, innovation_V: float, beyond_K: float) -> None:
        tuning, state, error_V = self._tuning, self.state, self.error_V
        if tuning.secant:
            slope_V = self._secant_V(self.predicted.surface_soc, innovation_V / error_V)
        load_V = min(tuning.resistance_error + _ERROR_PER_K * beyond_K, 1) * self.predicted.polarisation_V
        r = (error_V**2 + load_V**2) * state.correlation
        state.model.soc += self._filter.correct(state.filter, slope_V, r, error_V, innovation_V)
        state.correlation = min(state.correlation + 1, tuning.correlation_steps[1])

    def _move_display(self, current_A: float, soc_change: float, periods: float) -> None:
        reach = 2 * abs(soc_change) + self._tuning.display_creep * periods
        gap = self.soc - self.state.display
        self.state.display += clamp(gap, 0 if current_A > 0 else -reach, 0 if current_A < 0 else reach)
