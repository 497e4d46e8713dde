"""What the on-board monitor should conclude from a stream of samples, in plain floats."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.logs.log import Log
from bmsgen.model.soh import SohModel
from bmsgen.soh.windowing import Verdict, stretches

FILTER_CHARGES = 4
"""The filtered capacity is the mean of this many results at first, then a moving average of that weight."""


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
