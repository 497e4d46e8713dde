"""Capacity from part of a constant-current charge: docs/methods/soh.md.

`Monitor` takes a sample at a time, as the C does. `watch` runs it over a log of any spacing.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.interface import Verdict
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.model.soh import SohModel, WindowModel

FILTER_CHARGES = 4
"""The filtered capacity is the mean of this many results at first, then a moving average of that weight."""
CHARGING_SHARE = 0.2
"""A current above this share of the calibration's counts as a charge."""
RISING_SHARE = 0.02
"""A current that gains more than this share of the calibration's in a period is still starting."""
MAX_RISE_V = 2.0
"""Voltages are clamped to this far from the first trigger."""
MAX_DROP_V = 1.0
SOH_RANGE = (1 / 24, 2.0)
UNKNOWN_AGE = 2**32 - 1
_SIGMA_PER_EXCESS = 0.02  # Beside twice the sigma: the step misses the slow polarisation, which goes with the current.
_MAX_DISCOUNT = 4  # The least certain result still has a quarter of the usual weight.


class Phase(IntEnum):
    STARTING = 0
    WAITING = 1
    MEASURING = 2
    DONE = 3


@dataclass(slots=True)
class MonitorState:
    """The fields of `state.soh_fields`, which describes them."""

    theta_V: list[float]
    soh: float = 1.0
    results: int = 0
    last_soh: float = 0.0
    last_sigma: float = 0.0
    peak_ratio: float = 0.0
    age: int = UNKNOWN_AGE
    verdict: int = Verdict.NONE
    phase: int = Phase.WAITING
    window: int = 0
    point: int = 0
    position: float = 0.0
    area_V: float = 0.0
    excess: float = 0.0
    pending_soh: float = 0.0
    calibration: int = 0
    last_rise_V: float = 0.0
    rest_A: float = 0.0
    held_A: float = (2**31 - 1) / 1e6
    drop_V: float = 0.0
    resistance: float = 1.0


def orthonormal_basis(model: WindowModel) -> tuple[Floats, Floats]:
    """Q and R of Phi = Q R. Then theta = Q' V holds the same fit as h' V, with no large terms that cancel."""
    orthonormal, triangle = np.linalg.qr(model.basis.values(model.window.grid_Ah))
    signs = np.sign(np.diag(triangle))
    return orthonormal * signs, triangle * signs[:, None]


def orthonormal_bases(model: SohModel) -> list[Floats]:
    """Each window's Q, with columns of zeros so that all have as many terms."""
    bases = [orthonormal_basis(each)[0] for each in model.windows]
    terms = max(basis.shape[1] for basis in bases)
    return [np.pad(basis, ((0, 0), (0, terms - basis.shape[1]))) for basis in bases]


def step_drop_V(calibration_A: float, step_A: float, step_V: float) -> float:
    """The resistive drop at the calibration's current, from the step that starts a charge. 0 if that is too small."""
    return clamp(step_V * calibration_A / step_A, 0, MAX_DROP_V) if step_A > CHARGING_SHARE * calibration_A else 0.0


def _in_q16(sigma: float) -> float:
    """As the C holds it: a small sigma has few bits, and the filter's weight is a ratio of two."""
    return round(sigma * 2**16) / 2**16


class Monitor:
    """The `cell_soh_*` functions."""

    def __init__(self, model: SohModel, period_s: float) -> None:
        self._model, self._period_s, self._bases = model, period_s, orthonormal_bases(model)
        self._triggers_V = [each.window.trigger_V - model.window.trigger_V for each in model.windows]
        self._run_up_Ah = max(model.leads_Ah)
        self._leads = [lead_Ah / self._run_up_Ah for lead_Ah in model.leads_Ah]
        self._steps_per_Ah = [each.window.points / each.window.width_Ah for each in model.windows]
        self._ends = [(k, points) for k, each in enumerate(model.windows) for points in each.calibrations]
        self._calibrations = [calibration for each in model.windows for calibration in each.calibrations.values()]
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
    def last_sigma_Ah(self) -> float:
        return self.state.last_sigma * self._model.nominal_Ah

    @property
    def soh_age_s(self) -> int:
        age_s = (self.state.age * round(1e6 * self._period_s) + 500_000) // 1_000_000
        return UNKNOWN_AGE if self.state.age == UNKNOWN_AGE else min(age_s, UNKNOWN_AGE)

    @property
    def peak_ratio(self) -> float:
        return self.state.peak_ratio

    @property
    def last_verdict(self) -> int:
        return self.state.verdict

    def curve_V(self, point: int) -> float:
        """The last window's fitted voltage."""
        basis, window = self._bases[self.state.window], self._model.windows[self.state.window].window
        return float(window.trigger_V + basis[min(point, len(basis) - 1)] @ self.state.theta_V)

    def restore(self, capacity_Ah: float, resistance_ratio: float = 0.0) -> None:
        """A stored capacity counts as a full set of results, and 0 as none. The resistance is a `TrackingMonitor`'s."""
        self.state = MonitorState([0.0] * self._bases[0].shape[1])
        if capacity_Ah:
            self.state.soh, self.state.results = clamp(capacity_Ah / self._model.nominal_Ah, *SOH_RANGE), FILTER_CHARGES

    def step(self, current_A: float, voltage_V: float, temperature_C: float, step_s: float | None = None) -> Verdict:
        """`step_s` takes the place of the period, for a log that is not evenly spaced."""
        state, conditions, verdict = self.state, self._model.conditions, Verdict.NONE
        rise_V = clamp(voltage_V - self._model.window.trigger_V, -MAX_RISE_V, MAX_RISE_V)
        is_rising = current_A > state.held_A + RISING_SHARE * conditions.current_A
        state.age = min(state.age + 1, UNKNOWN_AGE)
        if current_A <= CHARGING_SHARE * conditions.current_A:
            verdict = self._rest(current_A, rise_V, is_rising)
        elif state.phase != Phase.DONE:
            charge_Ah = current_A * (self._period_s if step_s is None else step_s) / 3600
            if state.phase == Phase.STARTING and is_rising:
                state.drop_V = step_drop_V(conditions.current_A, current_A - state.rest_A, rise_V - state.last_rise_V)
                state.held_A, state.position = current_A, min(charge_Ah / self._run_up_Ah, 1.0)
            elif verdict := self._charge(current_A, charge_Ah, rise_V, temperature_C):
                state.phase = Phase.DONE
        state.verdict = verdict or state.verdict
        return verdict

    def state_from(self, values: Mapping[str, Any]) -> MonitorState:
        """From `read_state` of the C's monitor."""
        renamed = {"theta": "theta_V", "area": "area_V"}
        fields = {renamed.get(name, name.replace("_uV", "_V").replace("_uA", "_A")): x for name, x in values.items()}
        return MonitorState(soh=clamp(1 / (fields.pop("inverse_soh") or 1), *SOH_RANGE), **fields)

    def _rest(self, current_A: float, rise_V: float, is_rising: bool) -> Verdict:
        state, verdict = self.state, Verdict.NONE
        if state.phase == Phase.MEASURING:
            verdict = self._conclude(Verdict.INTERRUPTED)
        elif state.phase == Phase.WAITING and state.position >= self._leads[0]:
            verdict = Verdict.INTERRUPTED
        # A charger that came on late in the period has moved the voltage fully, but the mean current only a little.
        if not is_rising:
            state.rest_A, state.last_rise_V = current_A, rise_V
        state.held_A, state.position, state.drop_V = current_A, 0.0, 0.0
        state.phase = Phase.STARTING if self._model.conditions.current_range else Phase.WAITING
        return verdict

    def _charge(self, current_A: float, charge_Ah: float, rise_V: float, temperature_C: float) -> Verdict:
        state, conditions = self.state, self._model.conditions
        low, high = conditions.current_range if conditions.current_range and state.drop_V else (1, 1)
        steady_A = clamp(state.held_A, low * conditions.current_A, high * conditions.current_A)
        margin_A = conditions.sample_tolerance * steady_A
        is_steady = abs(current_A - steady_A) <= margin_A
        excess = clamp(current_A, steady_A - margin_A, steady_A + margin_A) / conditions.current_A - 1
        from_V, to_V = state.last_rise_V, clamp(rise_V - excess * state.drop_V, -MAX_RISE_V, MAX_RISE_V)
        state.last_rise_V = to_V
        if state.phase != Phase.MEASURING:
            window = self._crossed(from_V, to_V) if is_steady and state.phase == Phase.WAITING else None
            if window is None:
                state.phase, state.held_A = Phase.WAITING, state.held_A if is_steady else current_A
                state.position = min(state.position + charge_Ah / self._run_up_Ah, 1.0) if is_steady else 0.0
                if to_V < self._triggers_V[-1]:
                    return Verdict.NONE
                return Verdict.STARTED_TOO_HIGH if is_steady else Verdict.WRONG_CURRENT
            # The window opens between the two samples.
            charge_Ah, from_V = (
                charge_Ah * (to_V - self._triggers_V[window]) / (to_V - from_V),
                self._triggers_V[window],
            )
            state.phase, state.window, state.point, state.theta_V = (
                Phase.MEASURING,
                window,
                0,
                [0.0] * len(state.theta_V),
            )
            state.position = state.area_V = state.excess = state.pending_soh = 0.0
        if not is_steady:
            return self._conclude(Verdict.INTERRUPTED if current_A < steady_A else Verdict.WRONG_CURRENT)
        if not conditions.temperature_C[0] <= temperature_C <= conditions.temperature_C[1]:
            return self._conclude(Verdict.WRONG_TEMPERATURE)
        trigger_V = self._triggers_V[state.window]
        return self._integrate(
            charge_Ah * self._steps_per_Ah[state.window], from_V - trigger_V, to_V - trigger_V, excess
        )

    def _crossed(self, from_V: float, to_V: float) -> int | None:
        """The lowest window that has had its run-up, and whose trigger lies between two samples."""
        for window, trigger_V in enumerate(self._triggers_V):
            if from_V < trigger_V <= to_V and self.state.position >= self._leads[window]:
                return window
        return None

    def _integrate(self, steps: float, from_V: float, to_V: float, excess: float) -> Verdict:
        """A straight line in voltage across so many steps of the grid. Each whole step's mean goes into theta."""
        state, basis = self.state, self._bases[self.state.window]
        while steps > 0 and state.point < len(basis):
            ends_step = steps >= 1 - state.position
            part = 1 - state.position if ends_step else steps
            next_V = from_V + (to_V - from_V) * part / steps
            state.area_V += part * (from_V + next_V) / 2
            state.excess += part * excess
            state.position, steps, from_V = state.position + part, steps - part, next_V
            if ends_step:
                state.theta_V = (state.theta_V + basis[state.point] * state.area_V).tolist()
                state.point, state.position, state.area_V = state.point + 1, 0.0, 0.0
                self._read()
        if state.point < len(basis):
            return Verdict.NONE
        if self._is_off_current():
            return Verdict.WRONG_CURRENT
        if not self._calibrations:
            state.age = 0
            return Verdict.ACCEPTED
        return self._conclude(Verdict.IMPLAUSIBLE)

    def _is_off_current(self) -> bool:
        state = self.state
        return not state.drop_V and abs(state.excess) > self._model.conditions.mean_tolerance * state.point

    def _read(self) -> None:
        """After each step of the grid: the peak if the first window is complete, and the SOH if it is calibrated."""
        state, model = self.state, self._model
        curve_V = self._bases[state.window] @ state.theta_V
        if (state.window, state.point) == (0, model.window.points) and not self._is_off_current():
            state.peak_ratio = float(model.peak_ratio(curve_V))
        if (state.window, state.point) in self._ends:
            state.calibration = self._ends.index((state.window, state.point))
            soh = float(self._calibrations[state.calibration].soh(curve_V, state.peak_ratio))
            state.pending_soh = 0.0 if math.isnan(soh) or self._is_off_current() else soh

    def _conclude(self, refusal: Verdict) -> Verdict:
        """The window has ended: take its result, if it has come far enough to have one."""
        state, model = self.state, self._model
        if not (state.pending_soh and model.calibration):
            return refusal
        sigma = _in_q16(model.sigma(self._calibrations[state.calibration]))
        if state.drop_V:
            sigma += _in_q16(min(abs(state.excess) / state.point, 1) * (2 * sigma + _SIGMA_PER_EXCESS))
        state.last_soh, state.last_sigma, state.age = state.pending_soh, sigma, 0
        discount = clamp(sigma / _in_q16(model.sigma(model.calibration)), 1, _MAX_DISCOUNT) if state.results else 1
        state.results = min(state.results + 1, FILTER_CHARGES)
        state.soh += (state.last_soh - state.soh) / (state.results * discount)
        return Verdict.ACCEPTED


@dataclass(frozen=True, eq=False, kw_only=True)
class Event:
    """A verdict on one charge. A complete window has a curve, and the first a peak. An accepted one may have an SOH."""

    sample: int
    verdict: Verdict
    window_Ah: float | None = None
    """How much of its window an accepted charge covered."""
    curve_V: Floats | None = None
    """The fitted voltage on the grid, as at the calibration's current."""
    peak_ratio: float | None = None
    soh: float | None = None
    sigma: float | None = None
    filtered_soh: float | None = None


def event_of(model: SohModel, sample: int, verdict: Verdict, monitor: Any, window: int, point: int) -> Event:
    """From anything with a `Monitor`'s outputs, just after a verdict, and where in which window it then stood."""
    if verdict not in (Verdict.ACCEPTED, Verdict.IMPLAUSIBLE):
        return Event(sample=sample, verdict=verdict)
    points, has_soh = model.window.points, verdict == Verdict.ACCEPTED and model.calibration
    return Event(
        sample=sample,
        verdict=verdict,
        window_Ah=model.windows[window].window.width_Ah * (point / points),
        curve_V=np.array([monitor.curve_V(k) for k in range(points)]) if point == points else None,
        peak_ratio=monitor.peak_ratio if (window, point) == (0, points) else None,
        soh=monitor.last_capacity_Ah / model.nominal_Ah if has_soh else None,
        sigma=monitor.last_sigma_Ah / model.nominal_Ah if has_soh and monitor.last_sigma_Ah else None,
        filtered_soh=monitor.capacity_Ah / model.nominal_Ah if has_soh else None,
    )


def watch(model: SohModel, log: Log) -> list[Event]:
    """The verdicts on a log. A sample at rest after its last ends any charge."""
    monitor, events, usual_C = Monitor(model, 1.0), [], np.mean(model.conditions.temperature_C)
    temperature_C = np.full(len(log), usual_C) if log.temperature_C is None else log.temperature_C
    columns = (log.current_A, measured_voltage(log), temperature_C, log.step_s)
    for row, sample in enumerate(zip(*(np.append(column, 0).tolist() for column in columns), strict=True)):
        if verdict := monitor.step(*sample):
            events.append(event_of(model, row, verdict, monitor, monitor.state.window, monitor.state.point))
    return events


def outcome(events: Iterable[Event], log: Log, model: SohModel) -> Event:
    """One verdict for a charge that may have paused: a result if there is one, else the first refusal."""
    events = list(events)
    if events:
        return next((event for event in events if event.verdict == Verdict.ACCEPTED), events[0])
    was_steady = np.abs(log.current_A / model.conditions.current_A - 1).min() <= model.conditions.sample_tolerance
    return Event(sample=len(log), verdict=Verdict.INTERRUPTED if was_steady else Verdict.WRONG_CURRENT)
