"""The estimator of docs/methods/estimator.md, in plain floats."""

import math

from scipy.optimize import brentq

from bmsgen.gauge.circuit import clamp, scalar
from bmsgen.gauge.filter import Filter
from bmsgen.gauge.model import Prediction, Stepper
from bmsgen.gauge.plausibility import Plausibility, within
from bmsgen.gauge.settings import SIGMA_UNKNOWN, Gauge
from bmsgen.model.cell import usual_temperature_C
from bmsgen.simulation.coverage import accepted_ranges

_MIN_START_SIGMA = 1 / 64
_ERROR_PER_K = 1 / 32
_MIN_SECANT = 2**-9


class Estimator:
    def __init__(self, gauge: Gauge) -> None:
        cell, self._options, self._tuning = gauge.cell, gauge.options, gauge.tuning
        self._model, self._slope, self._error = Stepper(cell), scalar(cell.ocv_V, 1), scalar(gauge.tuning.error_V)
        self._gauge, self._ocv = gauge, scalar(cell.ocv_V)
        self._fitted_C = tuple(round(end, 1) for end in accepted_ranges(cell)["temperature"])
        self._at_C = round(usual_temperature_C(cell), 1)
        self.start(0.5, SIGMA_UNKNOWN)

    def start(self, soc: float, sigma: float) -> None:
        self.state, self.display, self._filter = self._model.at_rest(soc), soc, Filter(self._gauge, sigma)
        self._hysteresis_sigma, self._plausibility = 1 / math.sqrt(3), Plausibility(self._tuning)
        self._correlation = self._tuning.correlation_steps[0]

    def start_from_voltage(self, current_A: float, voltage_V: float, at_C: float) -> None:
        def soc_at(ocv_V: float) -> float:
            def excess_V(soc: float) -> float:
                return self._model.ocv_V(soc, self._at_C) - ocv_V

            return float(brentq(excess_V, 0, 1) if excess_V(0) < 0 < excess_V(1) else excess_V(1) <= 0)

        self._read_temperature(at_C)
        if within(voltage_V, self._tuning.plausible_V):
            drop_V = self._model.ohmic_drop_V(0.5, self._at_C, self._clamped(current_A))
            doubt_V = self._tuning.start_error_V + abs(drop_V)
            below, soc, above = (soc_at(voltage_V - drop_V + offset_V) for offset_V in (-doubt_V, 0, doubt_V))
            self.start(soc, max(above - soc, soc - below, _MIN_START_SIGMA))

    @property
    def sigma(self) -> float:
        return self._filter.sigma

    @property
    def offset_A(self) -> float:
        return self._filter.offset_A

    def step(self, sensed_A: float, voltage_V: float, at_C: float) -> tuple[Prediction, float, bool]:
        """Returns the prediction, its expected error, and whether the sample was believed."""
        tuning = self._tuning
        self._read_temperature(at_C)
        current_A = self._clamped(self._clamped(sensed_A) - self.offset_A)
        self._filter.predict()
        self._filter.widen(tuning.drift + tuning.drift_per_A * abs(current_A), 1)
        predicted, error_V = self._predict(current_A, self._options.period_s)
        slope_V = self._slope(predicted.surface_soc)
        bad_voltage, blind = self._plausibility.judge(predicted, slope_V, error_V, self._filter.P, sensed_A, voltage_V)
        blind = blind or abs(sensed_A) > self._options.max_current_A
        self._filter.widen(blind * tuning.blind_drift, 0)
        if abs(sensed_A) > tuning.quiet_A:
            self._correlation = tuning.correlation_steps[1]
        if believed := not (bad_voltage or blind):
            innovation_V = voltage_V - predicted.voltage_V
            if tuning.secant:
                slope_V = self._secant_V(predicted.surface_soc, innovation_V / error_V)
            self._correct(predicted, slope_V, error_V, innovation_V)
            self._correlation = min(self._correlation + 1, tuning.correlation_steps[1])
        self.state.soc = clamp(self.state.soc, *tuning.soc_range)
        self._move_display(sensed_A, predicted.moved, 1)
        return predicted, error_V, believed

    def sleep(self, duration_s: float, current_A: float, at_C: float) -> None:
        periods = duration_s / self._options.period_s
        self._read_temperature(at_C)
        predicted, _ = self._predict(self._clamped(current_A), duration_s)
        self._plausibility = Plausibility(self._tuning)
        if self._tuning.sleep_keeps_soc_range:
            self.state.soc = clamp(self.state.soc, *self._tuning.soc_range)
        self._correlation = max(self._correlation - math.floor(periods + 0.5), self._tuning.correlation_steps[0])
        self._filter.widen(abs(predicted.moved) / 4 + self._tuning.leak * periods, periods)
        self._move_display(current_A, predicted.moved, periods)

    def _clamped(self, current_A: float) -> float:
        return clamp(current_A, -self._options.max_current_A, self._options.max_current_A)

    def _read_temperature(self, at_C: float) -> None:
        if within(at_C, self._tuning.plausible_C):
            self._at_C = at_C

    def _predict(self, current_A: float, step_s: float) -> tuple[Prediction, float]:
        predicted = self._model.advance(self.state, current_A, step_s, self._at_C)
        self._hysteresis_sigma *= 1 - predicted.forgotten
        return predicted, self._error(predicted.surface_soc) + self._hysteresis_sigma * predicted.hysteresis_V

    def _secant_V(self, soc: float, side: float) -> float:
        width = math.sqrt(self._filter.P) / 2
        above = width * (1 + clamp(side, -1, 1)) / 2
        low, high = max(soc + above - width, min(soc, 0)), min(soc + above, max(soc, 1))
        if width <= 2 * _MIN_SECANT or high - low <= _MIN_SECANT:
            return self._slope(soc)
        return (self._ocv(high) - self._ocv(low)) / (high - low)

    def _correct(self, predicted: Prediction, h: float, error_V: float, innovation_V: float) -> None:
        tuning = self._tuning
        beyond_K = abs(self._at_C - clamp(self._at_C, *self._fitted_C))
        load_V = min(tuning.resistance_error + _ERROR_PER_K * beyond_K, 1) * predicted.polarisation_V
        r = (error_V**2 + load_V**2) * self._correlation
        self.state.soc += self._filter.correct(h, r, error_V, innovation_V)

    def _move_display(self, current_A: float, moved: float, periods: float) -> None:
        reach = 2 * abs(moved) + self._tuning.display_creep * periods
        gap = clamp(self.state.soc, 0, 1) - self.display
        self.display += clamp(gap, 0 if current_A > 0 else -reach, 0 if current_A < 0 else reach)
