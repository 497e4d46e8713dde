"""What the on-board monitor should conclude from a stream of samples, in plain floats."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bmsgen.arrays import Floats, Ints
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
        curve_V, peak_ratio = model.fitted_V(grid_V), model.peak_ratio(grid_V)
        if model.calibration is None:
            events.append(Event(sample, verdict, curve_V + trigger_V, float(peak_ratio)))
            continue
        soh = float(model.calibration.soh(curve_V, peak_ratio))
        if not model.calibration.plausible_soh[0] <= soh <= model.calibration.plausible_soh[1]:
            events.append(Event(sample, Verdict.IMPLAUSIBLE, curve_V + trigger_V, float(peak_ratio)))
            continue
        results = min(results + 1, FILTER_CHARGES)
        filtered += (soh - filtered) / results
        events.append(Event(sample, verdict, curve_V + trigger_V, float(peak_ratio), soh, filtered))
    return events


def outcome(events: Iterable[Event], log: Log, model: SohModel) -> Event:
    """One verdict for a charge that may have paused: a result if there is one, else the first refusal."""
    events = list(events)
    if events:
        return next((event for event in events if event.verdict == Verdict.ACCEPTED), events[0])
    was_steady = np.abs(log.current_A / model.conditions.current_A - 1).min() <= model.conditions.sample_tolerance
    return Event(len(log), Verdict.INTERRUPTED if was_steady else Verdict.WRONG_CURRENT)
