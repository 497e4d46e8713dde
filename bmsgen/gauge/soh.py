"""Capacity from part of a constant-current charge: docs/methods/soh.md.

`Monitor` takes a sample at a time, as the C does. `watch` reaches the same verdicts on a whole log at once, at any
spacing, from `Stretch`es that the design of a model also tries its candidate windows on.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmsgen.arrays import Floats, Ints
from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.interface import Verdict
from bmsgen.logs.charges import runs_of
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.model.soh import Conditions, SohModel

FILTER_CHARGES = 4
"""The filtered capacity is the mean of this many results at first, then a moving average of that weight."""
CHARGING_SHARE = 0.2
"""A current above this share of the calibration's counts as a charge."""
MAX_RISE_V = 2.0
"""Voltages are clamped to this far from the trigger."""
SOH_RANGE = (1 / 24, 2.0)


class Phase(IntEnum):
    WAITING = 0
    MEASURING = 1
    DONE = 2


@dataclass(slots=True)
class MonitorState:
    """The fields of `state.soh_fields`, which describes them."""

    theta_V: list[float]
    soh: float = 1.0
    results: int = 0
    last_soh: float = 0.0
    peak_ratio: float = 0.0
    verdict: int = Verdict.NONE
    phase: int = Phase.WAITING
    point: int = 0
    position: float = 0.0
    area_V: float = 0.0
    excess: float = 0.0
    last_rise_V: float = 0.0
    resistance: float = 1.0


def orthonormal_basis(model: SohModel) -> tuple[Floats, Floats]:
    """Q and R of Phi = Q R. Then theta = Q' V holds the same fit as h' V, with no large terms that cancel."""
    orthonormal, triangle = np.linalg.qr(model.basis.values(model.window.grid_Ah))
    signs = np.sign(np.diag(triangle))
    return orthonormal * signs, triangle * signs[:, None]


class Monitor:
    """The `cell_soh_*` functions."""

    def __init__(self, model: SohModel, period_s: float) -> None:
        self._model, self._period_h, self._basis = model, period_s / 3600, orthonormal_basis(model)[0]
        self.restore(0.0)

    @property
    def soh(self) -> float:
        return self.state.soh

    @property
    def capacity_Ah(self) -> float:
        return self.state.soh * self._model.nominal_Ah

    @property
    def last_capacity_Ah(self) -> float:
        return self.state.last_soh * self._model.nominal_Ah

    @property
    def peak_ratio(self) -> float:
        return self.state.peak_ratio

    @property
    def last_verdict(self) -> int:
        return self.state.verdict

    def curve_V(self, point: int) -> float:
        """The last window's fitted voltage."""
        return float(self._model.window.trigger_V + self._basis[min(point, len(self._basis) - 1)] @ self.state.theta_V)

    def restore(self, capacity_Ah: float, resistance_ratio: float = 0.0) -> None:
        """A stored capacity counts as a full set of results, and 0 as none. The resistance is a `TrackingMonitor`'s."""
        self.state = MonitorState([0.0] * self._basis.shape[1])
        if capacity_Ah:
            self.state.soh, self.state.results = clamp(capacity_Ah / self._model.nominal_Ah, *SOH_RANGE), FILTER_CHARGES

    def step(self, current_A: float, voltage_V: float, temperature_C: float) -> Verdict:
        state, verdict = self.state, Verdict.NONE
        rise_V = clamp(voltage_V - self._model.window.trigger_V, -MAX_RISE_V, MAX_RISE_V)
        if current_A <= CHARGING_SHARE * self._model.conditions.current_A:
            if state.phase == Phase.MEASURING or (state.phase == Phase.WAITING and state.position >= 1):
                verdict = Verdict.INTERRUPTED
            state.phase, state.position = Phase.WAITING, 0.0
        elif state.phase != Phase.DONE and (verdict := self._charge(current_A, rise_V, temperature_C)):
            state.phase = Phase.DONE
        state.last_rise_V, state.verdict = rise_V, verdict or state.verdict
        return verdict

    def state_from(self, values: Mapping[str, Any]) -> MonitorState:
        """From `read_state` of the C's monitor."""
        same = "results last_soh peak_ratio verdict phase point position excess resistance".split()
        volts = {f"{name[:-2]}V": value for name, value in values.items() if name.endswith("_uV")}
        soh = clamp(1 / (values["inverse_soh"] or 1), *SOH_RANGE)
        rest = {name: values[name] for name in same if name in values} | volts
        return MonitorState(values["theta"], soh, area_V=values["area"], **rest)

    def _charge(self, current_A: float, rise_V: float, temperature_C: float) -> Verdict:
        state, conditions, window = self.state, self._model.conditions, self._model.window
        excess, charge_Ah, from_V = current_A / conditions.current_A - 1, current_A * self._period_h, state.last_rise_V
        is_steady = abs(excess) <= conditions.sample_tolerance
        if state.phase == Phase.WAITING:
            if rise_V < 0:
                state.position = min(state.position + charge_Ah / conditions.lead_Ah, 1.0) if is_steady else 0.0
                return Verdict.NONE
            if not is_steady:
                return Verdict.WRONG_CURRENT
            if state.position < 1 or from_V >= 0:
                return Verdict.STARTED_TOO_HIGH
            # The window opens between the two samples.
            charge_Ah, from_V = charge_Ah * rise_V / (rise_V - from_V), 0.0
            state.phase, state.point, state.theta_V = Phase.MEASURING, 0, [0.0] * len(state.theta_V)
            state.position = state.area_V = state.excess = 0.0
        if not is_steady:
            return Verdict.INTERRUPTED if excess < 0 else Verdict.WRONG_CURRENT
        if not conditions.temperature_C[0] <= temperature_C <= conditions.temperature_C[1]:
            return Verdict.WRONG_TEMPERATURE
        self._integrate(charge_Ah * window.points / window.width_Ah, from_V, rise_V, excess)
        return self._conclude() if state.point >= window.points else Verdict.NONE

    def _integrate(self, steps: float, from_V: float, to_V: float, excess: float) -> None:
        """A straight line in voltage across so many steps of the grid. Each whole step's mean goes into theta."""
        state = self.state
        while steps > 0 and state.point < len(self._basis):
            ends_step = steps >= 1 - state.position
            part = 1 - state.position if ends_step else steps
            next_V = from_V + (to_V - from_V) * part / steps
            state.area_V += part * (from_V + next_V) / 2
            state.excess += part * excess
            state.position, steps, from_V = state.position + part, steps - part, next_V
            if ends_step:
                state.theta_V = (state.theta_V + self._basis[state.point] * state.area_V).tolist()
                state.point, state.position, state.area_V = state.point + 1, 0.0, 0.0

    def _conclude(self) -> Verdict:
        state, model = self.state, self._model
        if abs(state.excess) > model.conditions.mean_tolerance * model.window.points:
            return Verdict.WRONG_CURRENT
        verdict, _, state.peak_ratio, soh = _judge_window(model, self._basis @ state.theta_V)
        if soh is not None:
            state.last_soh, state.results = soh, min(state.results + 1, FILTER_CHARGES)
            state.soh += (soh - state.soh) / state.results
        return verdict


def _judge_window(model: SohModel, grid_V: Floats) -> tuple[Verdict, Floats, float, float | None]:
    """A complete window's verdict, fitted curve and peak ratio, and its SOH if it gives one."""
    curve_V, peak_ratio = model.fitted_V(grid_V), model.peak_ratio(grid_V)
    if (calibration := model.calibration) is None:
        return Verdict.ACCEPTED, curve_V, float(peak_ratio), None
    soh = float(calibration.soh(curve_V, peak_ratio))
    if calibration.plausible_soh[0] <= soh <= calibration.plausible_soh[1]:
        return Verdict.ACCEPTED, curve_V, float(peak_ratio), soh
    return Verdict.IMPLAUSIBLE, curve_V, float(peak_ratio), None


class Stretch:
    """An unbroken run of charging samples, which gets at most one verdict."""

    def __init__(self, log: Log, rows: slice, conditions: Conditions, step_s: Floats) -> None:
        self.rows, self._conditions = rows, conditions
        self._voltage_V, current_A = measured_voltage(log)[rows], log.current_A[rows]
        step_Ah = current_A * step_s[rows] / 3600
        self.charge_Ah = np.cumsum(step_Ah)
        self._highest_V = np.maximum.accumulate(self._voltage_V)

        excess = current_A / conditions.current_A - 1
        self._excess_Ah = np.cumsum(excess * step_Ah)
        self._unsteady = np.abs(excess) > conditions.sample_tolerance
        # The steady charge up to each sample: since the last sample at another current.
        self.steady_Ah = self.charge_Ah - np.maximum.accumulate(np.where(self._unsteady, self.charge_Ah, 0))
        fault = np.zeros(len(current_A), dtype=np.int64)
        if log.temperature_C is not None:
            low_C, high_C = conditions.temperature_C
            fault[(log.temperature_C[rows] < low_C) | (log.temperature_C[rows] > high_C)] = Verdict.WRONG_TEMPERATURE
        fault[self._unsteady] = np.where(excess > 0, Verdict.WRONG_CURRENT, Verdict.INTERRUPTED)[self._unsteady]
        self._fault = np.append(fault, Verdict.INTERRUPTED)

    def locate(self, trigger_V: Floats, width_Ah: Floats) -> tuple[Ints, Floats, Ints]:
        """For each window: the verdict, the charge at which it opens, and the sample at which that is known."""
        count, charge_Ah, voltage_V = len(self.charge_Ah), self.charge_Ah, self._voltage_V
        crossed = np.searchsorted(self._highest_V, trigger_V)
        at, before = np.minimum(crossed, count - 1), np.clip(crossed - 1, 0, count - 1)
        share = np.clip((trigger_V - voltage_V[before]) / np.maximum(voltage_V[at] - voltage_V[before], 1e-12), 0, 1)
        start_Ah = charge_Ah[before] + share * (charge_Ah[at] - charge_Ah[before])

        complete = np.searchsorted(charge_Ah, start_Ah + width_Ah)
        faults = np.flatnonzero(self._fault)
        first_fault = faults[np.searchsorted(faults, crossed)]
        opening_Ah, closing_Ah = np.interp([start_Ah, start_Ah + width_Ah], charge_Ah, self._excess_Ah)
        mean_excess = (closing_Ah - opening_Ah) / width_Ah
        is_led = (crossed > 0) & (self.steady_Ah[before] >= self._conditions.lead_Ah)
        cases: list[tuple[NDArray[np.bool_], Ints | int, Ints]] = [
            (crossed == count, np.where(is_led, Verdict.INTERRUPTED, Verdict.NONE), crossed),
            (self._unsteady[at], Verdict.WRONG_CURRENT, crossed),
            (~is_led, Verdict.STARTED_TOO_HIGH, crossed),
            (first_fault <= complete, self._fault[first_fault], first_fault),
            (np.abs(mean_excess) > self._conditions.mean_tolerance, Verdict.WRONG_CURRENT, complete),
        ]
        applies, verdicts, samples = zip(*cases, strict=True)
        return np.select(applies, verdicts, Verdict.ACCEPTED), start_Ah, np.select(applies, samples, complete)

    def grid_V(self, trigger_V: Floats, width_Ah: Floats, start_Ah: Floats, points: int) -> Floats:
        """For each window, the mean voltage above the trigger in each step of charge.

        A mean, unlike a sample, averages the noise away and does not depend on the sample rate.
        """
        centre_V = trigger_V.mean()
        charge_Ah, voltage_V = self.charge_Ah, np.clip(self._voltage_V - centre_V, -MAX_RISE_V, MAX_RISE_V)
        step_Ah = np.diff(charge_Ah)
        area = np.append(0, np.cumsum(step_Ah * (voltage_V[1:] + voltage_V[:-1]) / 2))
        edges_Ah = start_Ah[:, None] + width_Ah[:, None] * np.linspace(0, 1, points + 1)
        k = np.clip(np.searchsorted(charge_Ah, edges_Ah) - 1, 0, len(step_Ah) - 1)
        past_Ah = edges_Ah - charge_Ah[k]
        slope = np.diff(voltage_V)[k] / np.maximum(step_Ah[k], 1e-300)
        at_edges = area[k] + past_Ah * (voltage_V[k] + slope * past_Ah / 2)
        return np.asarray(np.diff(at_edges) * points / width_Ah[:, None] + (centre_V - trigger_V)[:, None])


def stretches(log: Log, conditions: Conditions) -> list[Stretch]:
    step_s = log.step_s
    charging = log.current_A > CHARGING_SHARE * conditions.current_A
    return [Stretch(log, rows, conditions, step_s) for rows in runs_of(charging)]


@dataclass(frozen=True, eq=False)
class Event:
    """A verdict on one charge. A completed window has a curve and a peak; an accepted one may have an SOH."""

    sample: int
    verdict: Verdict
    curve_V: Floats | None = None
    """The fitted terminal voltage on the grid."""
    peak_ratio: float | None = None
    soh: float | None = None
    filtered_soh: float | None = None


def watch(model: SohModel, log: Log) -> list[Event]:
    trigger_V, width_Ah = np.array([model.window.trigger_V]), np.array([model.window.width_Ah])
    events, results, filtered = [], 0, 0.0
    for stretch in stretches(log, model.conditions):
        verdicts, start_Ah, samples = stretch.locate(trigger_V, width_Ah)
        verdict, sample = Verdict(verdicts[0]), stretch.rows.start + int(samples[0])
        if verdict != Verdict.ACCEPTED:
            events += [Event(sample, verdict)] * (verdict != Verdict.NONE)
            continue
        grid_V = stretch.grid_V(trigger_V, width_Ah, start_Ah, model.window.points)[0]
        verdict, curve_V, peak_ratio, soh = _judge_window(model, grid_V)
        if soh is not None:
            results = min(results + 1, FILTER_CHARGES)
            filtered += (soh - filtered) / results
        events.append(Event(sample, verdict, curve_V + trigger_V, peak_ratio, soh, None if soh is None else filtered))
    return events


def outcome(events: Iterable[Event], log: Log, model: SohModel) -> Event:
    """One verdict for a charge that may have paused: a result if there is one, else the first refusal."""
    events = list(events)
    if events:
        return next((event for event in events if event.verdict == Verdict.ACCEPTED), events[0])
    was_steady = np.abs(log.current_A / model.conditions.current_A - 1).min() <= model.conditions.sample_tolerance
    return Event(len(log), Verdict.INTERRUPTED if was_steady else Verdict.WRONG_CURRENT)
