"""The estimator of docs/methods/estimator.md, in plain floats."""

import math
from enum import IntFlag

from scipy.optimize import brentq

from bmsgen.emit.manifest import Gauge
from bmsgen.hil.stepper import Prediction, Stepper, clamp, scalar
from bmsgen.model.cell import usual_temperature_C
from bmsgen.quantise.tuning import SIGMA_UNKNOWN, Tuning, correction_bits, max_offset_A, offset_memory_bits
from bmsgen.simulation.coverage import accepted_ranges

_MAX_SIGMA = 0.5
_MIN_START_SIGMA = 1 / 64
_ERROR_PER_K = 1 / 32
_MIN_SECANT = 2**-9
_MIN_REPEATS = 3
_STRIKE = 64
_MAX_STRIKES = 255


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
    """The covariance of SOC and offset is [[P, -X], [-X, B]], with the offset in amperes."""

    def __init__(self, gauge: Gauge) -> None:
        cell, self._options, self._tuning = gauge.cell, gauge.options, gauge.tuning
        self._model, self._slope, self._error = Stepper(cell), scalar(cell.ocv_V, 1), scalar(gauge.tuning.error_V)
        self._ocv = scalar(cell.ocv_V)
        self._soc_per_A = gauge.options.period_s / (3600 * cell.capacity_Ah)
        memory = 2 ** offset_memory_bits(gauge.tuning, self._soc_per_A, gauge.options.period_s)
        self._max_X = memory * self._soc_per_A * gauge.tuning.offset_A**2
        self._max_offset_A = max_offset_A(gauge.tuning, gauge.options)
        self._max_correction = 2.0 ** -correction_bits(gauge.options.period_s)
        self._fitted_C = tuple(round(end, 1) for end in accepted_ranges(cell)["temperature"])
        self._at_C = round(usual_temperature_C(cell), 1)
        self.start(0.5, SIGMA_UNKNOWN)

    def start(self, soc: float, sigma: float) -> None:
        self.state, self.display, self.offset_A = self._model.at_rest(soc), soc, 0.0
        self._P, self._X, self._B = min(sigma, _MAX_SIGMA) ** 2, 0.0, self._tuning.offset_A**2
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
        return min(math.sqrt(self._P + self._bias**2), _MAX_SIGMA)

    def step(self, sensed_A: float, voltage_V: float, at_C: float) -> tuple[Prediction, float, bool]:
        """Returns the prediction, its expected error, and whether the sample was believed."""
        tuning = self._tuning
        self._read_temperature(at_C)
        current_A = self._clamped(self._clamped(sensed_A) - self.offset_A)
        X = min(self._X + self._soc_per_A * self._B, self._max_X)
        self._P, self._X = self._P + self._soc_per_A * (self._X + X), X
        self._widen(tuning.drift + tuning.drift_per_A * abs(current_A), 1)
        predicted, error_V = self._predict(current_A, self._options.period_s)
        slope_V = self._slope(predicted.surface_soc)
        bad_voltage, blind = self._watch.judge(predicted, slope_V, error_V, self._P, sensed_A, voltage_V)
        blind = blind or abs(sensed_A) > self._options.max_current_A
        self._widen(blind * tuning.blind_drift, 0)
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
        self._watch = _Watch(self._tuning)
        if self._tuning.sleep_keeps_soc_range:
            self.state.soc = clamp(self.state.soc, *self._tuning.soc_range)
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
        self._B = min(self._B + start_B * self._tuning.offset_wander * periods, start_B)
        self._P = min(self._P + drift**2, _MAX_SIGMA**2)

    def _secant_V(self, soc: float, side: float) -> float:
        width = math.sqrt(self._P) / 2
        above = width * (1 + clamp(side, -1, 1)) / 2
        low, high = max(soc + above - width, min(soc, 0)), min(soc + above, max(soc, 1))
        if width <= 2 * _MIN_SECANT or high - low <= _MIN_SECANT:
            return self._slope(soc)
        return (self._ocv(high) - self._ocv(low)) / (high - low)

    def _correct(self, predicted: Prediction, h: float, error_V: float, innovation_V: float) -> None:
        tuning, P, X, limit_A = self._tuning, self._P, self._X, self._max_offset_A
        beyond_K = abs(self._at_C - clamp(self._at_C, *self._fitted_C))
        load_V = min(tuning.resistance_error + _ERROR_PER_K * beyond_K, 1) * predicted.polarisation_V
        r = (error_V**2 + load_V**2) * self._correlation
        weight = h / (P * h**2 + r)
        share = P * weight * h
        self.state.soc += clamp(P * weight * innovation_V, -self._max_correction, self._max_correction)
        self.offset_A = clamp(self.offset_A - X * weight * innovation_V, -limit_A, limit_A)
        self._P = P * max(1 - share, tuning.min_variance_share)
        self._X, self._B = X * (1 - share), max(self._B - X**2 * weight * h, 0)
        self._bias = min(self._bias * (1 - share) + P * weight * error_V, _MAX_SIGMA)

    def _move_display(self, current_A: float, moved: float, periods: float) -> None:
        reach = 2 * abs(moved) + self._tuning.display_creep * periods
        gap = clamp(self.state.soc, 0, 1) - self.display
        self.display += clamp(gap, 0 if current_A > 0 else -reach, 0 if current_A < 0 else reach)


class _Watch:
    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuning
        self._current_A = self._voltage_V = self._innovation_V = math.nan
        self._repeats, self._stuck, self._strikes = 0, False, 0

    def judge(
        self, predicted: Prediction, slope_V: float, error_V: float, variance: float, current_A: float, voltage_V: float
    ) -> tuple[bool, bool]:
        """Whether the voltage is at fault, and whether the current is."""
        tuning, innovation_V = self._tuning, voltage_V - predicted.voltage_V
        inside, repeated = _within(voltage_V, tuning.plausible_V), voltage_V == self._voltage_V
        last_V = innovation_V if inside and math.isnan(self._innovation_V) else self._innovation_V
        motion_V = tuning.motion_V + 3 * error_V

        jump_V = min(abs(voltage_V - self._voltage_V), abs(innovation_V - last_V))
        if current_A != self._current_A:
            self._strikes = 0
        elif inside and _within(self._voltage_V, tuning.plausible_V) and jump_V > motion_V:
            self._strikes = min(self._strikes + _STRIKE, _MAX_STRIKES)
        else:
            self._strikes = max(self._strikes - 1, 0)

        faulty = True
        self._repeats, self._stuck = (self._repeats + 1, self._stuck) if inside and repeated else (0, False)
        if inside:
            excess_V = abs(innovation_V - clamp(innovation_V, min(last_V, 0), max(last_V, 0)))
            excess_V -= 3 * math.sqrt(variance) * slope_V
            self._stuck |= self._repeats >= _MIN_REPEATS and excess_V > motion_V
            faulty = self._stuck or excess_V > tuning.gate_V + predicted.polarisation_V + 5 * error_V
            quiet = abs(current_A) <= tuning.quiet_A
            if not (faulty or repeated):
                last_V = innovation_V
            elif faulty or quiet:
                last_V = clamp(innovation_V, last_V - tuning.widening_V, last_V + tuning.widening_V)
                if quiet and last_V == innovation_V:
                    self._repeats, self._stuck = 0, False
        self._current_A, self._voltage_V, self._innovation_V = current_A, voltage_V, last_V
        return faulty, self._strikes > 2 * _STRIKE


def _within(value: float, span: tuple[float, float]) -> bool:
    return span[0] <= value <= span[1]
