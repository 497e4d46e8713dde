"""The estimator of docs/estimator.md, in plain floats."""

import math
from enum import IntFlag

from scipy.optimize import brentq

from bmsgen.emit.manifest import Gauge
from bmsgen.hil.stepper import Prediction, Stepper, clamp, scalar
from bmsgen.model.cell import usual_temperature_C
from bmsgen.quantise.tuning import SIGMA_UNKNOWN, Tuning
from bmsgen.simulation.coverage import accepted_ranges

_MAX_SIGMA = 0.5
_MIN_START_SIGMA = 1 / 64
_MAX_OFFSET_SIGMAS = 8
_ERROR_PER_K = 1 / 32
_MIN_SECANT = 2**-9
_MIN_REPEATS = 3
_STRIKE = 64


class Status(IntFlag):
    """The generated header's status bits."""

    CURRENT_CLAMPED = 1
    VOLTAGE_IMPLAUSIBLE = 2
    OUTSIDE_FIT = 4
    SOH_UPDATED = 8
    VOLTAGE_STUCK = 16
    CURRENT_STUCK = 32
    TEMPERATURE_IMPLAUSIBLE = 64


class Estimator:
    """The covariance of SOC and offset is [[p + c² B, -c B], [-c B, B]], with the offset in amperes."""

    def __init__(self, gauge: Gauge) -> None:
        cell, self._options, self._tuning = gauge.cell, gauge.options, gauge.tuning
        self._model, self._slope, self._error = Stepper(cell), scalar(cell.ocv_V, 1), scalar(gauge.tuning.error_V)
        self._ocv = scalar(cell.ocv_V)
        self._soc_per_A = gauge.options.period_s / (3600 * cell.capacity_Ah)
        self._fitted_C = tuple(round(end, 1) for end in accepted_ranges(cell)["temperature"])
        self._at_C = round(usual_temperature_C(cell), 1)
        self.start(0.5, SIGMA_UNKNOWN)

    def start(self, soc: float, sigma: float) -> None:
        self.state, self.display, self.offset_A = self._model.at_rest(soc), soc, 0.0
        self._p, self._c, self._B = min(sigma, _MAX_SIGMA) ** 2, 0.0, self._tuning.offset_A**2
        self._bias, self._doubt, self._watch = 0.0, 1 / math.sqrt(3), _Watch(self._tuning)
        self._correlation = self._tuning.correlation_steps[0]

    def start_from_voltage(self, current_A: float, voltage_V: float, at_C: float) -> None:
        def soc_at(ocv_V: float) -> float:
            def excess_V(soc: float) -> float:
                return self._model.ocv_V(soc, self._at_C) - ocv_V

            return float(brentq(excess_V, 0, 1) if excess_V(0) < 0 < excess_V(1) else excess_V(1) <= 0)

        self._read_temperature(at_C)
        if _within(voltage_V, self._tuning.plausible_V):
            drop_V = self._model.ohmic_drop_V(0.5, self._at_C, self._clamped(current_A))
            doubt_V = self._tuning.start_error_V + abs(drop_V)
            below, soc, above = (soc_at(voltage_V - drop_V + offset_V) for offset_V in (-doubt_V, 0, doubt_V))
            self.start(soc, max(above - soc, soc - below, _MIN_START_SIGMA))

    @property
    def sigma(self) -> float:
        return min(math.sqrt(self._p + self._c**2 * self._B + self._bias**2), _MAX_SIGMA)

    def step(self, sensed_A: float, voltage_V: float, at_C: float) -> tuple[Prediction, float, bool]:
        """Returns the prediction, its expected error, and whether the sample was believed."""
        tuning = self._tuning
        self._read_temperature(at_C)
        current_A = self._clamped(self._clamped(sensed_A) - self.offset_A)
        predicted, error_V = self._predict(current_A, self._options.period_s)
        slope_V = self._slope(predicted.surface_soc)
        bad_voltage, blind = self._watch.judge(predicted, slope_V, error_V, self._p, sensed_A, voltage_V)
        blind = blind or abs(sensed_A) > self._options.max_current_A
        self._c = min(self._c + self._soc_per_A, _MAX_SIGMA / tuning.offset_A)
        self._widen(tuning.drift + tuning.drift_per_A * abs(current_A) + blind * tuning.blind_drift, 1)
        if abs(sensed_A) > tuning.quiet_A:
            self._correlation = tuning.correlation_steps[1]
        if believed := not (bad_voltage or blind):
            innovation_V = voltage_V - predicted.voltage_V
            self._correct(
                predicted, self._secant_V(predicted.surface_soc, innovation_V / error_V), error_V, innovation_V
            )
            self._correlation = min(self._correlation + 1, tuning.correlation_steps[1])
        self.state.soc = clamp(self.state.soc, *tuning.soc_range)
        self._move_display(sensed_A, predicted.moved, 1)
        return predicted, error_V, believed

    def sleep(self, duration_s: float, current_A: float, at_C: float) -> None:
        periods = duration_s / self._options.period_s
        self._read_temperature(at_C)
        predicted, _ = self._predict(self._clamped(current_A), duration_s)
        self._watch = _Watch(self._tuning)
        self._correlation = max(self._correlation - math.floor(periods + 0.5), self._tuning.correlation_steps[0])
        self._widen(abs(predicted.moved) / 4 + self._tuning.leak * periods, periods)
        self._move_display(current_A, predicted.moved, periods)

    def _clamped(self, current_A: float) -> float:
        return clamp(current_A, -self._options.max_current_A, self._options.max_current_A)

    def _read_temperature(self, at_C: float) -> None:
        if _within(at_C, self._tuning.plausible_C):
            self._at_C = at_C

    def _predict(self, current_A: float, step_s: float) -> tuple[Prediction, float]:
        predicted = self._model.advance(self.state, current_A, step_s, self._at_C)
        self._doubt *= 1 - predicted.forgotten
        return predicted, self._error(predicted.surface_soc) + self._doubt * predicted.hysteresis_V

    def _widen(self, drift: float, periods: float) -> None:
        start_B = self._tuning.offset_A**2
        B = min(self._B + start_B * self._tuning.offset_wander * periods, start_B)
        self._p = min(self._p + drift**2 + self._c**2 * self._B * (1 - self._B / B), _MAX_SIGMA**2)
        self._c, self._B = self._c * self._B / B, B

    def _secant_V(self, soc: float, side: float) -> float:
        width = math.sqrt(self._p) / 2
        above = width * (1 + clamp(side, -1, 1)) / 2
        low, high = max(soc + above - width, min(soc, 0)), min(soc + above, max(soc, 1))
        if width <= 2 * _MIN_SECANT or high - low <= _MIN_SECANT:
            return self._slope(soc)
        return (self._ocv(high) - self._ocv(low)) / (high - low)

    def _correct(self, predicted: Prediction, h: float, error_V: float, innovation_V: float) -> None:
        tuning, p, c, B = self._tuning, self._p, self._c, self._B
        beyond_K = abs(self._at_C - clamp(self._at_C, *self._fitted_C))
        load_V = min(tuning.resistance_error + _ERROR_PER_K * beyond_K, 1) * predicted.polarisation_V
        r = (error_V**2 + load_V**2) * self._correlation
        with_soc = p * h**2 + r
        total = with_soc + B * (c * h) ** 2
        gain, limit_A = (p + c**2 * B) * h / total, _MAX_OFFSET_SIGMAS * tuning.offset_A
        self.state.soc += clamp(gain * innovation_V, -1, 1)
        self.offset_A = clamp(self.offset_A - c * B * h / total * innovation_V, -limit_A, limit_A)
        self._p = p * max(r / with_soc, tuning.min_variance_share)
        self._c, self._B = c * r / with_soc, B * with_soc / total
        self._bias = min(self._bias * r / total + gain * error_V, _MAX_SIGMA)

    def _move_display(self, current_A: float, moved: float, periods: float) -> None:
        reach = 2 * abs(moved) + self._tuning.display_creep * periods
        gap = clamp(self.state.soc, 0, 1) - self.display
        self.display += clamp(gap, 0 if current_A > 0 else -reach, 0 if current_A < 0 else reach)


class _Watch:
    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuning
        self._current_A = self._voltage_V = math.nan
        self._innovation_V, self._slack_V, self._anchor_V = 0.0, math.inf, 0.0
        self._repeats, self._stuck, self._strikes = 0, False, 0

    def judge(
        self, predicted: Prediction, slope_V: float, error_V: float, variance: float, current_A: float, voltage_V: float
    ) -> tuple[bool, bool]:
        """Whether the voltage is at fault, and whether the current is."""
        tuning, last_V = self._tuning, self._innovation_V
        innovation_V, motion_V = voltage_V - predicted.voltage_V, tuning.motion_V + 3 * error_V
        inside = _within(voltage_V, tuning.plausible_V)
        if current_A == self._current_A:
            jump_V = min(abs(voltage_V - self._voltage_V), abs(innovation_V - last_V))
            jumped = inside and _within(self._voltage_V, tuning.plausible_V) and jump_V > motion_V
            self._strikes = min(self._strikes + _STRIKE, 4 * _STRIKE) if jumped else max(self._strikes - 1, 0)
        else:
            self._strikes = 0
        drop_V = predicted.voltage_V - predicted.rested_V
        if voltage_V == self._voltage_V:
            self._anchor_V -= slope_V * predicted.moved * (abs(current_A) > tuning.quiet_A)
            self._repeats += 1
            self._stuck |= self._repeats >= _MIN_REPEATS and abs(drop_V - self._anchor_V) > motion_V
        else:
            self._anchor_V, self._repeats, self._stuck = drop_V, 0, False
        gate_V = (
            tuning.gate_V + self._slack_V + predicted.polarisation_V + 5 * error_V + 3 * math.sqrt(variance) * slope_V
        )
        faulty = self._stuck or not (inside and min(last_V, 0) - gate_V <= innovation_V <= max(last_V, 0) + gate_V)
        self._slack_V, self._innovation_V = (self._slack_V + tuning.widening_V, last_V) if faulty else (0, innovation_V)
        self._current_A, self._voltage_V = current_A, voltage_V
        return faulty, self._strikes > 2 * _STRIKE


def _within(value: float, span: tuple[float, float]) -> bool:
    return span[0] <= value <= span[1]
