"""FROZEN: the estimator of firmware folders of versions 1 and 2, in plain floats, and how to read their state.

Those folders hold C that no longer changes, so neither does this. docs/methods/estimator.md describes its successor.
"""

import json
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from pydantic import Field, PositiveInt
from scipy.optimize import brentq

from bmsgen.emit.firmware import Firmware, manifest_of
from bmsgen.emit.manifest import FILE_NAME
from bmsgen.errors import InputError
from bmsgen.gauge.circuit import clamp, scalar
from bmsgen.gauge.interface import Output, Tolerance
from bmsgen.gauge.model import State
from bmsgen.gauge.saved_estimator import Saved
from bmsgen.model.cell import MAX_LEAD, CellModel, max_drop_V, max_voltage_V, usual_temperature_C
from bmsgen.model.spline import Spline
from bmsgen.model.store import StoredSpline
from bmsgen.simulation.coverage import accepted_ranges
from bmsgen.stored import Schema

LAST_VERSION = 2
OUTPUTS = (
    Output("soc", "estimator_soc_ppm", "int32_t", 1e-6, Tolerance.SOC, ""),
    Output("soc_sigma", "estimator_sigma_ppm", "int32_t", 1e-6, Tolerance.SOC, ""),
    Output("display_soc", "estimator_display_soc_ppm", "int32_t", 1e-6, Tolerance.SOC, ""),
    Output("current_offset_A", "estimator_offset_uA", "int32_t", 1e-6, Tolerance.CURRENT, ""),
    Output("soc", "model_soc_ppm", "int32_t", 1e-6, Tolerance.SOC, "", replayed=False),
    Output("capacity_Ah", "soh_capacity_uAh", "uint32_t", 1e-6, Tolerance.CAPACITY, ""),
    Output("soh", "soh_ppm", "int32_t", 1e-6, Tolerance.RATIO, "", replayed=False),
    Output("last_verdict", "soh_last_verdict", "uint8_t", 1, Tolerance.EXACT, "", replayed=False),
    Output("last_capacity_Ah", "soh_last_capacity_uAh", "uint32_t", 1e-6, Tolerance.CAPACITY, "", replayed=False),
    Output("peak_ratio", "soh_peak_ppm", "int32_t", 1e-6, Tolerance.RATIO, "", replayed=False),
    Output("resistance_ratio", "soh_resistance_ppm", "int32_t", 1e-6, Tolerance.RATIO, "", needs_cell=True),
)
_CURRENT_CLAMPED, _VOLTAGE_IMPLAUSIBLE, _OUTSIDE_FIT, _SOH_UPDATED = 1, 2, 4, 8
_VOLTAGE_STUCK, _CURRENT_STUCK, _TEMPERATURE_IMPLAUSIBLE = 16, 32, 64
_CURRENT_FAULTS = _CURRENT_CLAMPED | _CURRENT_STUCK
_FAULTS = _CURRENT_FAULTS | _VOLTAGE_IMPLAUSIBLE | _VOLTAGE_STUCK

_MAX_SIGMA = 0.5
_MAX_OFFSET_SIGMAS = 8
_MIN_SECANT = 2**-9
_MIN_REPEATS = 3
_FAULT_STEP = 64
_NO_SAMPLE = -(2**31)


class _Tuning(Schema):
    """The manifest's. Rates are for one period."""

    error_V: StoredSpline
    resistance_error: float
    correlation_steps: tuple[PositiveInt, PositiveInt]
    drift: float
    drift_per_A: float
    min_variance_share: float
    start_error_V: float
    soc_range: tuple[float, float]
    blind_drift: float
    offset_A: float = Field(gt=0)
    offset_wander: float
    display_creep: float
    leak: float
    plausible_V: tuple[float, float]
    plausible_C: tuple[float, float]
    gate_V: float
    widening_V: float
    quiet_A: float
    motion_V: float
    secant: bool = True  # Version 1 always used it.
    sleep_keeps_soc_range: bool = False  # Version 1 left that to the next step.


@dataclass(slots=True)
class _Prediction:
    soc_change: float
    surface_soc: float
    voltage_V: float
    rested_V: float
    drop_V: float
    """Of a new cell."""
    polarisation_V: float
    hysteresis_V: float
    hysteresis_gain: float


class _Model:
    """The circuit, with the parameters of each step's own SOC and temperature."""

    def __init__(self, cell: CellModel) -> None:
        self._cell, self._max_drop_V, self._max_V = cell, max_drop_V(cell), max_voltage_V(cell)
        self._ocv, self._r0, self._shift = scalar(cell.ocv_V), _parameter(cell.r0_ohm), _parameter(cell.ocv_shift_V)
        self._hysteresis = _parameter(cell.hysteresis.magnitude_V if cell.hysteresis else None)
        self._lags = [(_parameter(lag.lead_s), _parameter(lag.tau_s)) for lag in cell.surface_lags]
        self._branches = [(_parameter(branch.r_ohm), _parameter(branch.tau_s)) for branch in cell.branches]
        self._inputs = [
            [(_parameter(each.gain_V), _parameter(each.alpha_per_A)) for each in branch.asinh_inputs]
            for branch in cell.branches
        ]
        self.poles = len(self._lags) + len(self._branches)

    def ocv_V(self, soc: float, at_C: float) -> float:
        return self._ocv(soc) + self._shift(soc, at_C)

    def ohmic_drop_V(self, soc: float, at_C: float, current_A: float) -> float:
        return clamp(self._r0(soc, at_C) * current_A, -self._max_drop_V, self._max_drop_V)

    def advance(self, state: State, current_A: float, step_s: float, at_C: float) -> _Prediction:
        cell, rate_per_s = self._cell, current_A / (3600 * self._cell.capacity_Ah)
        change = rate_per_s * step_s * (cell.coulombic_efficiency if current_A > 0 else 1) / state.capacity
        state.soc = clamp(state.soc + change, -0.25, 1.25)
        for j, (lead, tau) in enumerate(self._lags):
            target = clamp(lead(0, at_C) * rate_per_s, -MAX_LEAD, MAX_LEAD)
            state.lags[j] -= math.expm1(-step_s / tau(0, at_C)) * (target - state.lags[j])
        surface = state.soc + sum(state.lags)
        for k, (r, tau) in enumerate(self._branches):
            target = r(surface, at_C) * current_A
            for gain_V, alpha in self._inputs[k]:
                target += gain_V(surface, at_C) * math.asinh(alpha(0, at_C) * current_A)
            target = clamp(target, -self._max_drop_V, self._max_drop_V)
            state.branches_V[k] -= math.expm1(-step_s / tau(surface, at_C)) * (target - state.branches_V[k])
        gain = -math.expm1(-cell.hysteresis.rate * abs(rate_per_s) * step_s) if cell.hysteresis else 0.0
        state.hysteresis += gain * (math.copysign(1, current_A) - state.hysteresis)
        drops_V = [self.ohmic_drop_V(surface, at_C, current_A), *state.branches_V]
        hysteresis_V, polarisation_V = self._hysteresis(surface, at_C), state.resistance * sum(map(abs, drops_V))
        rested_V = self.ocv_V(surface, at_C) + hysteresis_V * state.hysteresis
        voltage_V = clamp(rested_V + state.resistance * sum(drops_V), 0, self._max_V)
        return _Prediction(change, surface, voltage_V, rested_V, sum(drops_V), polarisation_V, hysteresis_V, gain)


@dataclass(slots=True)
class _History:
    """What the plausibility checks remember. Readings are kept as the C's integers, as they must repeat exactly."""

    voltage_uV: int = _NO_SAMPLE
    current: int = 0
    innovation_V: float | None = None
    repeats: int = 0
    fault_count: int = 0
    gate_growth_V: float = 0.0
    """This and the drop at which the voltage began to repeat are version 1's."""
    first_drop_V: float = 0.0


@dataclass(slots=True)
class _State:
    """The covariance of SOC and offset is [[P, -X], [-X, B]]. Version 1 keeps it as [[P + X² B, -X B], [-X B, B]]."""

    model: State
    P: float
    X: float
    B: float
    offset_A: float
    bias: float
    correlation: int
    display: float
    hysteresis_sigma: float
    temperature_ddegC: int
    history: _History


class Estimator:
    """Version 2."""

    def __init__(self, firmware: Firmware, cell: CellModel) -> None:
        assert firmware.max_current_A
        stored = json.dumps(json.loads(firmware.files[FILE_NAME])["gauge"]["tuning"])
        self._tuning = tuning = _Tuning.model_validate_json(stored)
        self.cell, self._model, self._source = cell, _Model(cell), firmware.files[f"{firmware.name}.c"]
        self._ocv, self._slope, self._error = scalar(cell.ocv_V), scalar(cell.ocv_V, 1), scalar(tuning.error_V.build())
        self._period_s, self._max_A = firmware.period_s, firmware.max_current_A
        self._soc_per_A = self._period_s / (3600 * cell.capacity_Ah)
        periods = min(2 * 86400 / self._period_s, 0.25 / (tuning.offset_A * self._soc_per_A), 2**20)
        self._max_X = 2 ** math.floor(math.log2(periods)) * self._soc_per_A * tuning.offset_A**2
        self.max_offset_A = min(_MAX_OFFSET_SIGMAS * tuning.offset_A, self._max_A / 4)
        self._max_correction = 2.0 ** -max(math.floor(-math.log2(self._period_s)), 0)
        fitted = accepted_ranges(cell)
        self._fitted_soc = fitted["SOC"]
        self._fitted_A = [_nearest(1e6 * end) / 1e6 for end in fitted["current"]]
        self._fitted_ddegC = [_nearest(10 * end) for end in fitted["temperature"]]
        self.start(0.5, 0.3)

    @property
    def soc(self) -> float:
        return clamp(self.state.model.soc, 0, 1)

    @property
    def soc_sigma(self) -> float:
        return min(math.sqrt(self.state.P + self.state.bias**2), _MAX_SIGMA)

    @property
    def display_soc(self) -> float:
        return self.state.display

    @property
    def current_offset_A(self) -> float:
        return self.state.offset_A

    def start(self, soc: float, sigma: float) -> None:
        tuning, at_ddegC = self._tuning, _nearest(10 * usual_temperature_C(self.cell))
        filtered = min(sigma, _MAX_SIGMA) ** 2, 0.0, tuning.offset_A**2, 0.0, 0.0
        hysteresis_sigma = 1 / math.sqrt(3) if self.cell.hysteresis else 0.0
        rest = tuning.correlation_steps[0], soc, hysteresis_sigma, at_ddegC, _History()
        self.state = _State(self._model_state(soc, [0.0] * self._model.poles, 0.0), *filtered, *rest)

    def start_from_voltage(self, current_A: float, voltage_V: float, temperature_C: float) -> None:
        def soc_at(ocv_V: float) -> float:
            def excess_V(soc: float) -> float:
                return self._model.ocv_V(soc, at_C) - ocv_V

            return float(brentq(excess_V, 0, 1) if excess_V(0) < 0 < excess_V(1) else excess_V(1) <= 0)

        self.start(0.5, 0.3)
        self._read_temperature(temperature_C)
        at_C = self.state.temperature_ddegC / 10
        if _within(voltage_V, self._tuning.plausible_V):
            drop_V = self._model.ohmic_drop_V(0.5, at_C, self._clamped(current_A))
            error_V = self._tuning.start_error_V + abs(drop_V)
            below, soc, above = (soc_at(voltage_V - drop_V + offset_V) for offset_V in (-error_V, 0, error_V))
            self.start(soc, max(above - soc, soc - below, 1 / 64))
            self._read_temperature(at_C)

    def set_health(self, capacity_Ah: float, resistance_ratio: float) -> None:
        self.state.model.capacity = clamp(capacity_Ah / self.cell.capacity_Ah, 0.5, 2)
        self.state.model.resistance = clamp(resistance_ratio, 0.25, 4)

    def step(self, sensed_A: float, voltage_V: float, temperature_C: float) -> int:
        tuning, state = self._tuning, self.state
        status = self._read_temperature(temperature_C) | _CURRENT_CLAMPED * (abs(sensed_A) > self._max_A)
        current_A = self._clamped(self._clamped(sensed_A) - state.offset_A)
        self.predicted, self.error_V = predicted, error_V = self._predict(current_A, self._period_s)
        slope_V = self._slope(predicted.surface_soc)
        status = self._screen(status, sensed_A, voltage_V, slope_V, tuning.drift + tuning.drift_per_A * abs(current_A))
        if abs(sensed_A) > tuning.quiet_A:
            state.correlation = tuning.correlation_steps[1]
        beyond_ddegC = abs(state.temperature_ddegC - clamp(state.temperature_ddegC, *self._fitted_ddegC))
        if not status & _FAULTS:
            innovation_V = voltage_V - predicted.voltage_V
            if tuning.secant:
                slope_V = self._secant_V(predicted.surface_soc, innovation_V / error_V)
            load_V = min(tuning.resistance_error + beyond_ddegC / 320, 1) * predicted.polarisation_V
            self._correct(slope_V, (error_V**2 + load_V**2) * state.correlation, innovation_V)
            state.correlation = min(state.correlation + 1, tuning.correlation_steps[1])
        state.model.soc = clamp(state.model.soc, *tuning.soc_range)
        self._move_display(sensed_A, predicted.soc_change, 1)
        fitted = not beyond_ddegC and _within(sensed_A, self._fitted_A) and _within(state.model.soc, self._fitted_soc)
        return status if fitted else status | _OUTSIDE_FIT

    def sleep(self, duration_s: float, current_A: float, temperature_C: float) -> None:
        tuning, state, periods = self._tuning, self.state, duration_s / self._period_s
        self._read_temperature(temperature_C)
        predicted, _ = self._predict(self._clamped(current_A), duration_s)
        state.history = _History()
        if tuning.sleep_keeps_soc_range:
            state.model.soc = clamp(state.model.soc, *tuning.soc_range)
        state.correlation = max(state.correlation - math.floor(periods + 0.5), tuning.correlation_steps[0])
        self._widen(abs(predicted.soc_change) / 4 + tuning.leak * periods, periods)
        self._move_display(current_A, predicted.soc_change, periods)

    def read_model(self, fields: Sequence[Any]) -> State:
        words, _, inverse_capacity, resistance = fields
        bits = re.findall(r"\.pole = \{\{.*?\}, \{.*?\}, \d+u, (\d+)u", self._source)
        poles = [word / 2 ** int(each) for word, each in zip(words[1:], bits, strict=False)]
        health = 2**15 / max(inverse_capacity, 1), resistance / 2**14
        return self._model_state(words[0] / 2**30, poles, words[-1] / 2**29, *health)

    def read(self, fields: Sequence[Any]) -> _State:
        model, P, X, B, bias, correlation, offset, display, voltage_uV, innovation_uV, *rest = fields
        hysteresis_sigma = rest[0] / 2**29 if self.cell.hysteresis else 0.0
        exponent, current, at_ddegC, repeats, fault_count = rest[-5:]
        innovation_V = None if innovation_uV == _NO_SAMPLE else innovation_uV / 1e6
        offset_A = offset / 2 ** self._constant("offset_point") / self._constant("current_scale") / 1e6
        return _State(
            self.read_model(model),
            math.ldexp(P, min(exponent, 60) - self._constant("variance_point")),
            X / 2**30 * self._max_X,
            B / 2**30 * self._tuning.offset_A**2,
            clamp(offset_A, -self.max_offset_A, self.max_offset_A),
            bias / 2**30,
            correlation,
            display / 2**30,
            hysteresis_sigma,
            at_ddegC,
            _History(voltage_uV, current, innovation_V, repeats, fault_count),
        )

    def _constant(self, name: str) -> int:
        """The binary points are in the C alone."""
        if found := re.search(rf"\.{name} = (\d+)", self._source):
            return int(found[1])
        raise InputError(f"its C no longer sets .{name}. Run `bmsgen generate` again.")

    def _model_state(self, soc: float, poles: list[float], hysteresis: float, *health: float) -> State:
        """The lags come first, in Q29, and then the branches in microvolts."""
        lags, branches = len(self.cell.surface_lags), len(self.cell.branches)
        scaled = [each / 2**29 for each in poles[:lags]], [each / 1e6 for each in poles[lags : lags + branches]]
        return State(soc, *scaled, hysteresis if self.cell.hysteresis else 0.0, *health)

    def _clamped(self, current_A: float) -> float:
        return clamp(current_A, -self._max_A, self._max_A)

    def _read_temperature(self, temperature_C: float) -> int:
        if not _within(temperature_C, self._tuning.plausible_C):
            return _TEMPERATURE_IMPLAUSIBLE
        self.state.temperature_ddegC = round(10 * temperature_C)
        return 0

    def _predict(self, current_A: float, step_s: float) -> tuple[_Prediction, float]:
        state = self.state
        predicted = self._model.advance(state.model, current_A, step_s, state.temperature_ddegC / 10)
        state.hysteresis_sigma *= 1 - predicted.hysteresis_gain
        return predicted, self._error(predicted.surface_soc) + state.hysteresis_sigma * predicted.hysteresis_V

    def _screen(self, status: int, sensed_A: float, voltage_V: float, slope_V: float, drift: float) -> int:
        """Let the covariance grow by a period, and add the sample's faults to `status`."""
        tuning, state, history = self._tuning, self.state, self.state.history
        X = min(state.X + self._soc_per_A * state.B, self._max_X)
        state.P, state.X = state.P + self._soc_per_A * (state.X + X), X
        self._widen(drift, 1)

        voltage_uV, innovation_V = round(1e6 * voltage_V), voltage_V - self.predicted.voltage_V
        history.repeats = history.repeats + (history.repeats < _MIN_REPEATS) if voltage_uV == history.voltage_uV else 0
        faults, jumped = _VOLTAGE_IMPLAUSIBLE, False
        if _within(voltage_V, tuning.plausible_V):
            last_V = innovation_V if history.innovation_V is None else history.innovation_V
            jumped = self._jumped(voltage_V, innovation_V - last_V)
            excess_V = self._excess_V(innovation_V, last_V, slope_V)
            history.repeats += history.repeats == _MIN_REPEATS and excess_V > tuning.motion_V + 3 * self.error_V
            faults = _VOLTAGE_IMPLAUSIBLE * (excess_V > self._gate_V()) | _VOLTAGE_STUCK * (
                history.repeats > _MIN_REPEATS
            )
            quiet = abs(sensed_A) <= tuning.quiet_A
            if not (faults or history.repeats):
                last_V = innovation_V
            elif faults or quiet:
                last_V = clamp(innovation_V, last_V - tuning.widening_V, last_V + tuning.widening_V)
                history.repeats *= not (quiet and last_V == innovation_V)
            history.innovation_V = last_V
        current_uA = round(1e6 * sensed_A) % 2**32
        status |= faults | self._check_current((current_uA + (current_uA >> 16)) % 2**16, jumped, 255)
        history.voltage_uV = voltage_uV
        if status & _CURRENT_FAULTS:
            self._widen(tuning.blind_drift, 0)
        return status

    def _jumped(self, voltage_V: float, change_of_innovation_V: float) -> bool:
        last_V = self.state.history.voltage_uV / 1e6
        jump_V = min(abs(voltage_V - last_V), abs(change_of_innovation_V))
        return jump_V > self._tuning.motion_V + 3 * self.error_V and _within(last_V, self._tuning.plausible_V)

    def _excess_V(self, innovation_V: float, last_V: float, slope_V: float) -> float:
        nearest_V = clamp(innovation_V, min(last_V, 0), max(last_V, 0))
        return abs(innovation_V - nearest_V) - 3 * math.sqrt(self.state.P) * slope_V

    def _gate_V(self) -> float:
        return self._tuning.gate_V + self.predicted.polarisation_V + 5 * self.error_V

    def _check_current(self, current: int, jumped: bool, most: int) -> int:
        history = self.state.history
        count = min(history.fault_count + _FAULT_STEP, most) if jumped else max(history.fault_count - 1, 0)
        history.fault_count, history.current = count if current == history.current else 0, current
        return _CURRENT_STUCK * (history.fault_count > 2 * _FAULT_STEP)

    def _widen(self, drift: float, periods: float) -> None:
        state, start_B = self.state, self._tuning.offset_A**2
        state.B = min(state.B + start_B * self._tuning.offset_wander * periods, start_B)
        state.P = min(state.P + drift**2, _MAX_SIGMA**2)

    def _secant_V(self, soc: float, side: float) -> float:
        width = math.sqrt(self.state.P) / 2
        above = width * (1 + clamp(side, -1, 1)) / 2
        low, high = max(soc + above - width, min(soc, 0)), min(soc + above, max(soc, 1))
        if width <= 2 * _MIN_SECANT or high - low <= _MIN_SECANT:
            return self._slope(soc)
        return (self._ocv(high) - self._ocv(low)) / (high - low)

    def _correct(self, h: float, r: float, innovation_V: float) -> None:
        state, P, X, limit_A = self.state, self.state.P, self.state.X, self.max_offset_A
        weight = h / (P * h**2 + r)
        kept = 1 - P * weight * h
        state.model.soc += clamp(P * weight * innovation_V, -self._max_correction, self._max_correction)
        state.offset_A = clamp(state.offset_A - X * weight * innovation_V, -limit_A, limit_A)
        state.P = P * max(kept, self._tuning.min_variance_share)
        state.X, state.B = X * kept, max(state.B - X**2 * weight * h, 0)
        state.bias = min(state.bias * kept + P * weight * self.error_V, _MAX_SIGMA)

    def _move_display(self, current_A: float, soc_change: float, periods: float) -> None:
        reach = 2 * abs(soc_change) + self._tuning.display_creep * periods
        gap = self.soc - self.state.display
        self.state.display += clamp(gap, 0 if current_A > 0 else -reach, 0 if current_A < 0 else reach)


class FirstEstimator(Estimator):
    """Version 1: a factored covariance, and other checks of the voltage."""

    @property
    def soc_sigma(self) -> float:
        state = self.state
        return min(math.sqrt(state.P + state.X**2 * state.B + state.bias**2), _MAX_SIGMA)

    def read_model(self, fields: Sequence[Any]) -> State:
        words, (inverse_capacity, resistance) = fields
        health = 2**30 / max(inverse_capacity, 1), resistance / 2**28
        return self._model_state(words[0] / 2**60, [word / 2**30 for word in words[1:]], words[-1] / 2**59, *health)

    def read(self, fields: Sequence[Any]) -> _State:
        model, words, (voltage_uV, current, at_ddegC, innovation_uV, growth_uV, repeats, count, correlation) = fields
        P, X, B, offset, bias, display, first_drop, hysteresis_sigma = (word / 2**60 for word in words)
        unit_A = self._tuning.offset_A
        history = _History(voltage_uV, current, innovation_uV / 1e6, repeats, count, growth_uV / 1e6)
        history.first_drop_V = first_drop * 2**40 / 1e6
        filtered = P, X / unit_A, B * unit_A**2, 16 * offset * unit_A, bias, correlation, display
        rest = 2 * hysteresis_sigma if self.cell.hysteresis else 0.0, at_ddegC
        return _State(self.read_model(model), *filtered, *rest, _History() if voltage_uV == _NO_SAMPLE else history)

    def _screen(self, status: int, sensed_A: float, voltage_V: float, slope_V: float, drift: float) -> int:
        tuning, state, history, predicted = self._tuning, self.state, self.state.history, self.predicted
        if history.innovation_V is None:
            history.current, history.innovation_V, history.gate_growth_V = _NO_SAMPLE, 0.0, 2**31 / 1e6
        voltage_uV, innovation_V = round(1e6 * voltage_V), voltage_V - predicted.voltage_V
        inside, drop_V = _within(voltage_V, tuning.plausible_V), predicted.voltage_V - predicted.rested_V
        jumped = inside and self._jumped(voltage_V, innovation_V - history.innovation_V)
        status |= self._check_current(round(1e6 * sensed_A), jumped, 4 * _FAULT_STEP)
        if voltage_uV == history.voltage_uV:
            history.first_drop_V -= slope_V * predicted.soc_change * (abs(sensed_A) > tuning.quiet_A)
            history.repeats += history.repeats < _MIN_REPEATS
            moved = abs(drop_V - history.first_drop_V) > tuning.motion_V + 3 * self.error_V
            history.repeats += history.repeats == _MIN_REPEATS and moved
        else:
            history.first_drop_V, history.repeats = drop_V, 0
        leapt = self._excess_V(innovation_V, history.innovation_V, slope_V) > self._gate_V() + history.gate_growth_V
        if faults := _VOLTAGE_IMPLAUSIBLE * (leapt or not inside) | _VOLTAGE_STUCK * (history.repeats > _MIN_REPEATS):
            history.gate_growth_V += tuning.widening_V
        else:
            history.gate_growth_V, history.innovation_V = 0.0, innovation_V
        history.voltage_uV = voltage_uV
        state.X = min(state.X + self._soc_per_A, _MAX_SIGMA / tuning.offset_A)
        self._widen(drift + tuning.blind_drift * bool(status & _CURRENT_FAULTS), 1)
        return status | faults

    def _widen(self, drift: float, periods: float) -> None:
        state, start_B = self.state, self._tuning.offset_A**2
        B = min(state.B + start_B * self._tuning.offset_wander * periods, start_B)
        state.P = min(state.P + drift**2 + state.X**2 * state.B * (1 - state.B / B), _MAX_SIGMA**2)
        state.X, state.B = state.X * state.B / B, B

    def _correct(self, h: float, r: float, innovation_V: float) -> None:
        state, P, X, B = self.state, self.state.P, self.state.X, self.state.B
        with_soc = P * h**2 + r
        total = with_soc + B * (X * h) ** 2
        gain, limit_A = (P + X**2 * B) * h / total, _MAX_OFFSET_SIGMAS * self._tuning.offset_A
        state.model.soc += clamp(gain * innovation_V, -1, 1)
        state.offset_A = clamp(state.offset_A - X * B * h / total * innovation_V, -limit_A, limit_A)
        state.P = P * max(r / with_soc, self._tuning.min_variance_share)
        state.X, state.B = X * r / with_soc, B * with_soc / total
        state.bias = min(state.bias * r / total + gain * self.error_V, _MAX_SIGMA)


@dataclass(slots=True)
class _MonitorState:
    fields: tuple[Any, ...]
    """Of the C's struct, with the tracker's left at zero."""
    resistance_ratio: float = 1.0
    measured_V: float = 0.0
    modelled_V: float = 0.0


class Monitor:
    """The resistance tracker in floats. The charges go through the C's own monitor, which is judged by itself."""

    def __init__(self, host: Any) -> None:
        self._host, self._struct = host, host.new("soh")
        self.restore(0.0, 0.0)

    @property
    def capacity_Ah(self) -> float:
        self._struct[0] = self.state.fields
        return float(self._host.call("soh_capacity_uAh", self._struct) / 1e6)

    @property
    def resistance_ratio(self) -> float:
        return self.state.resistance_ratio

    def restore(self, capacity_Ah: float, resistance_ratio: float) -> None:
        self._host.call("soh_restore", self._struct, round(1e6 * capacity_Ah), 0)
        self.state = _MonitorState(self.read(self._host.fields(self._struct[0])).fields, resistance_ratio or 1.0)

    def read(self, fields: Sequence[Any]) -> _MonitorState:
        area, words, (ratio, measured_uV, modelled_uV), counts = fields
        return _MonitorState((area, words, (0, 0, 0), counts), ratio / 2**28, measured_uV / 1e6, modelled_uV / 1e6)

    def step_with(self, estimator: Estimator, current_A: float, voltage_V: float, temperature_C: float) -> int:
        """The tracker is normalised least mean squares on the jumps of the voltage."""
        state, capacity_Ah, has_result = self.state, self.capacity_Ah, self.state.fields[-1][2]
        if has_result:
            estimator.set_health(capacity_Ah, 1.0)
        estimator.state.model.resistance = state.resistance_ratio
        status = estimator.step(current_A, voltage_V, temperature_C)
        measured_V, modelled_V = voltage_V - estimator.predicted.rested_V, estimator.predicted.drop_V
        seen_V, jump_V = measured_V - state.measured_V, modelled_V - state.modelled_V
        state.measured_V, state.modelled_V = measured_V, modelled_V
        if not status & _FAULTS:
            clear_V = math.copysign(max(abs(jump_V) - 0.005, 0), jump_V)
            miss = (seen_V - state.resistance_ratio * jump_V) * clear_V / (jump_V**2 + (10 * estimator.error_V) ** 2)
            state.resistance_ratio = clamp(state.resistance_ratio + clamp(miss, -0.25, 0.25) / 256, 0.25, 4)
        sample = [(round(1e6 * current_A), round(1e6 * voltage_V), round(10 * temperature_C))]
        accepted = self._host.call("soh_step", self._struct, sample) == 1
        state.fields = self.read(self._host.fields(self._struct[0])).fields
        return status | _SOH_UPDATED if accepted else status


def estimator_of(firmware: Firmware, cell: CellModel) -> Estimator:
    return (FirstEstimator if manifest_of(firmware).version == 1 else Estimator)(firmware, cell)


def save(estimator: Estimator) -> Saved:
    """A record's public words."""
    outputs, model = (
        (estimator.soc, estimator.soc_sigma, estimator.display_soc, estimator.current_offset_A),
        estimator.state.model,
    )
    return Saved(
        *outputs, 0.0 if model.capacity == 1 else model.capacity * estimator.cell.capacity_Ah, model.resistance
    )


def adapt(estimator: Estimator, saved: Saved, same_model: bool) -> None:
    """What an ADAPTED load keeps of a record's public words."""
    estimator.start(saved.soc, max(saved.soc_sigma, 0.02))
    estimator.state.display = saved.display_soc
    estimator.state.offset_A = clamp(saved.current_offset_A, -estimator.max_offset_A, estimator.max_offset_A)
    estimator.set_health(saved.capacity_Ah, saved.resistance_ratio if same_model else 1)


def step_pack(
    cells: Sequence[Estimator],
    current_A: float,
    readings: Sequence[Sequence[float]],
    monitors: Sequence[Monitor] | None,
) -> list[int]:
    """Each cell on its own. A reading is its voltage, its balancer's current and its temperature."""
    samples = [(round(current_A - bleed_A, 6), voltage_V, at_C) for voltage_V, bleed_A, at_C in readings]
    if monitors:
        return [each.step_with(cell, *sample) for each, cell, sample in zip(monitors, cells, samples, strict=True)]
    return [cell.step(*sample) for cell, sample in zip(cells, samples, strict=True)]


def _parameter(spline: Spline | None) -> Callable[[float, float], float]:
    """By SOC and temperature; 0 for a term that the model lacks."""
    if spline is None:
        return lambda _soc, _at_C: 0.0
    by_soc, factor = scalar(spline), cache(scalar(spline.temperature_factor or Spline.constant(1.0)))
    return lambda soc, at_C: by_soc(soc) * factor(at_C)


def _nearest(value: float) -> int:
    return math.floor(clamp(value, -(2**31), 2**31) + 0.5)


def _within(value: float, span: Sequence[float]) -> bool:
    return span[0] <= value <= span[1]
