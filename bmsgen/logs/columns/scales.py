"""The units of time and current, where a heading has none, from what each pair of them would make of the cell.

A charge counter gives their product. Without one, a cell's resistance times its capacity, and its C-rate, depend on
the unit of time alone, and its resistance and capacity on that of the current.
"""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from bmsgen.arrays import Floats, typical
from bmsgen.logs.columns.counter import Counter
from bmsgen.logs.columns.decision import CLEAR, clear_winner
from bmsgen.logs.columns.units import TIME_CHOICES, Source
from bmsgen.logs.formats.headings import Unit
from bmsgen.logs.formats.vocabulary import CURRENT_UNITS
from bmsgen.logs.notes import Notes, quoted
from bmsgen.logs.scans import CHUNK_ROWS, extremes, typical_step
from bmsgen.logs.sign import median_resistance_ohm, robust_peak_A

_CHOICES = {"time": TIME_CHOICES[:6], "current": [CURRENT_UNITS[name] for name in ("a", "ma", "ua")]}
_UNUSUAL_UNIT = 2.5 * CLEAR
_RARER = {"us": 1.1 * CLEAR, "ns": 2.2 * CLEAR, "uA": 1.1 * CLEAR}
_IMPLAUSIBLE = 5 * CLEAR
_COUNTER_DISAGREES = 8 * CLEAR
_COUNTER_DECADES = 0.1
_OCV_SPAN_V = 1.0
_CELL_V = 3.7
_ROUND_STEPS_S = np.append(
    np.outer([1e-3, 0.01, 0.1, 1, 10], [1, 2, 5]), [0.25, 3, 4, 15, 30, 60, 120, 300, 600, 900, 1800, 3600]
)


@dataclass(frozen=True)
class _Figure:
    """A figure of the cell or the test, its powers of the two units, and its usual range."""

    phrase: str
    value: float
    powers: tuple[int, int]
    usual: tuple[float, float]
    sigma_decades: float

    def scaled(self, time: float, current: float) -> float:
        return float(self.value * time ** self.powers[0] * current ** self.powers[1])

    def cost(self, time: float = 1.0, current: float = 1.0) -> float:
        if not 0 < (value := self.scaled(time, current)) < math.inf:
            return 0.0
        return (math.log10(max(self.usual[0] / value, value / self.usual[1], 1)) / self.sigma_decades) ** 2


def settle_units(
    time_s: Floats,
    current_A: Floats,
    voltage_V: Floats | None,
    counter: Counter | None,
    sources: dict[str, Source],
    notes: Notes,
) -> tuple[Floats, Floats, Counter | None]:
    """The arrays come in the units that `sources` names. A counter that still disagrees is dropped."""
    figures, step_s = _figures(time_s, current_A, voltage_V), typical_step(time_s)
    choices = {key: _choices(key, sources[key]) for key in _CHOICES}
    sample_A = current_A[:: len(current_A) // CHUNK_ROWS + 1]
    is_whole = extremes(current_A).peak > 50 and not np.nan_to_num(sample_A % 1).any()

    def cost(time: Unit, current: Unit) -> float:
        total = sum(figure.cost(time.scale, current.scale) for figure in figures)
        total += (0, _UNUSUAL_UNIT, _UNUSUAL_UNIT + 1.25 * CLEAR)[(time.scale != 1) + (current.scale != 1)]
        total += CLEAR * (time.scale != 1 and sources["time"].basis == "by its size")  # It reads as a Unix time.
        total += _RARER.get(time.name, 0) + _RARER.get(current.name, 0) + CLEAR * (is_whole and current.scale == 1)
        # A logger's period is a round number of seconds.
        total += 0.75 * CLEAR * (not _is_round(step_s * time.scale))
        if counter and not _counts_per_Ah(counter, time.scale * current.scale):
            total += _COUNTER_DISAGREES if counter.has_unit else _COUNTER_DISAGREES / 2
        return total

    def question(tied: list[tuple[Unit, ...]]) -> str:
        keys = [(k, key) for k, key in enumerate(_CHOICES) if len({pair[k] for pair in tied}) > 1]
        answers = dict.fromkeys(" ".join(f"--unit {key}={pair[k].name}" for k, key in keys) for pair in tied[:3])
        return (
            f"there is no unit for {' or '.join(quoted(sources[key].heading) for _, key in keys)}, and in "
            f"{sources['time'].unit} and {sources['current'].unit} {_oddities(figures, 0) or 'the counter disagrees'}. "
            f"Give the right one, such as {' or '.join(answers)}."
        )

    time, current = clear_winner({pair: cost(*pair) for pair in product(*choices.values())}, question)
    counts = _counts_per_Ah(counter, time.scale * current.scale) if counter else 0
    for key, unit in (("time", time), ("current", current)):
        # A counter without a unit may count mAh of a current in mA, which agrees just as well.
        is_counted = bool(counter and counts and (counter.has_unit or key == "time"))
        _report(key, unit, len(choices[key]) > 1, is_counted, figures, sources, notes)
    figures = [replace(figure, value=figure.scaled(time.scale, current.scale)) for figure in figures]
    given = {key for key in _CHOICES if sources[key].basis.startswith("given")}
    if len(given) < 2 and sum(figure.cost() for figure in figures) > _IMPLAUSIBLE:
        scores = {
            "time": sum(f.cost() for f in figures if f.powers[0]),
            "current": sum(f.cost() for f in figures if f.powers[1]),
        }
        if (key := max(scores, key=lambda key: scores[key])) not in given:
            notes.doubts.append(
                f"with {quoted(sources[key].heading)} in {sources[key].unit}, {_oddities(figures, CLEAR / 2)}, which "
                f"is unlike most cells. Give --unit {key} if that is not its unit, after any multiple, as in "
                f"{'0.1s' if key == 'time' else '10mA'}."
            )
    ratio = abs(counter.ratio) / (time.scale * current.scale) if counter else 1
    if counter and counter.has_unit and not 0.5 < ratio < 2:
        notes.doubts.append(
            f"{quoted(counter.heading)} counts {ratio:.3g} times the charge that the current and the time give, "
            "so one of them is not in the unit that it was read in. Give --unit time, current or charge."
        )
    counter = replace(counter, ratio=math.copysign(counts, counter.ratio)) if counter and counts else None
    return _scaled(time_s, time.scale), _scaled(current_A, current.scale), counter


def _choices(key: str, source: Source) -> list[Unit]:
    """Each with its scale relative to the unit that was used so far."""
    used = next((unit for unit in _CHOICES[key] if unit.name == source.unit), None)
    if used is None or not source.basis.startswith(("assumed", "by its size")):
        return [Unit(source.unit)]
    return [Unit(unit.name, unit.scale / used.scale) for unit in _CHOICES[key]]


def _counts_per_Ah(counter: Counter, scale: float) -> int:
    """1, or 1000 for a counter of mAh that does not say so. 0 if it disagrees with the current and the time."""
    allowed = (1,) if counter.has_unit else (1, 1000)
    ratio = abs(counter.ratio) / scale
    return next((each for each in allowed if ratio > 0 and abs(math.log10(ratio / each)) < _COUNTER_DECADES), 0)


def _is_round(step_s: float) -> bool:
    return bool((np.abs(step_s / _ROUND_STEPS_S - 1) < 0.015).any())


def _scaled(values: Floats, scale: float) -> Floats:
    return values if scale == 1 else values * scale if scale > 1 else values / round(1 / scale)


def _report(
    key: str,
    unit: Unit,
    was_open: bool,
    is_counted: bool,
    figures: list[_Figure],
    sources: dict[str, Source],
    notes: Notes,
) -> None:
    source, heading = sources[key], quoted(sources[key].heading)
    if not was_open or (unit.scale == 1 and source.basis.startswith("by its size")):
        return
    if is_counted:
        sources[key] = Source(source.heading, unit.name, "by the charge counter")
        notes.repairs += [f"{heading} was read in {unit.name}, as the charge counter shows."] * (unit.scale != 1)
    elif unit.scale != 1:
        sources[key] = Source(source.heading, unit.name, "by what a cell can be")
        notes.doubts.append(
            f"{heading} has no unit, and was read in {unit.name}, as in {source.unit} "
            f"{_oddities(figures, 0) or 'the counter disagrees'}. Give --unit {key} if it is not."
        )
    elif key == "time":
        notes.doubts.append(
            f"{heading} has no unit, and was read in s. Give --unit time=min, or the like, if it is not."
        )
    elif figures[0].value:
        notes.doubts.append(f"{heading} has no unit, and was read in A. Give --unit current=mA if it is not.")


def _oddities(figures: list[_Figure], least_cost: float) -> str:
    odd = sorted((figure for figure in figures if figure.cost() > least_cost), key=_Figure.cost, reverse=True)
    return " and ".join(figure.phrase.format(float(f"{figure.value:.3g}")) for figure in odd[:2])


def _figures(time_s: Floats, current_A: Floats, voltage_V: Floats | None) -> list[_Figure]:
    stride, peak_A, usual_s = len(time_s) // CHUNK_ROWS | 1, robust_peak_A(current_A), typical_step(time_s)
    span_s = extremes(time_s).high - extremes(time_s).low
    figures = [
        _Figure("the current reaches {:,g} A", peak_A, (0, 1), (1e-6, 600), 0.3),
        _Figure("the test lasts {:,g} years", span_s / 365.25 / 86400, (1, 0), (0, 1), 0.2),
        _Figure("the test lasts {:g} s", span_s, (1, 0), (30 * (len(time_s) > 100), math.inf), 0.7),
        _Figure(
            "rows are {:,g} s apart",
            usual_s,
            (1, 0),
            (0.005, 3600 if voltage_V is None or _is_round(usual_s) else 120),
            0.5,
        ),
    ]
    if voltage_V is None or not peak_A > 0 or not usual_s > 0:
        return figures
    cells = max(typical(voltage_V) / _CELL_V, 1)
    r_ohm = median_resistance_ohm(current_A, voltage_V)
    step_s, sample_A = np.diff(time_s[::stride], prepend=time_s[0]), np.nan_to_num(current_A[::stride])
    step_s = np.nan_to_num(step_s).clip(0, 10 * np.nanquantile(step_s, 0.9))
    charge_Ah, sample_V = np.cumsum(sample_A.clip(-peak_A, peak_A) * step_s) / 3600, voltage_V[::stride]
    # A file of charges alone, or discharges alone, is judged by its longest one.
    cuts = np.flatnonzero(np.diff(sample_V - r_ohm * sample_A) * np.sign(sample_A[1:] + sample_A[:-1]) < -0.3 * cells)
    edges = np.concatenate([[0], cuts + 1, [len(sample_V)]])
    piece = (
        slice(*edges[int(np.argmax(np.diff(edges))) :][:2])
        if sample_A.min() > -0.02 * peak_A or sample_A.max() < 0.02 * peak_A
        else slice(None)
    )
    charge_Ah, sample_A, sample_V = charge_Ah[piece], sample_A[piece], sample_V[piece]
    figures += [
        _Figure("the cell has {:g} Ohm", r_ohm / cells, (0, -1), (3e-4, 1e4), 0.25),
        _Figure("the cell holds {:,g} Ah or more", np.ptp(charge_Ah), (1, 1), (0, 350), 0.4),
    ]
    # The fraction of the capacity that passed, from how far the voltage moved with it, less its ohmic drop.
    ends = [np.argmax(charge_Ah), np.argmin(charge_Ah)]
    swing = abs(np.subtract(*(sample_V - r_ohm * sample_A)[ends])) / cells / _OCV_SPAN_V
    capacity_Ah = np.ptp(charge_Ah) / np.clip(np.nan_to_num(swing), 0.05, 1)
    is_seen = swing > 0.3  # Less may be polarisation, and then the capacity is larger.
    return [
        *figures,
        _Figure("the cell holds only {:g} Ah", capacity_Ah, (1, 1), (1e-3 * is_seen, math.inf), 0.5),
        _Figure("the peak current is {:,g}C", peak_A / capacity_Ah, (-1, 0), (0.02, 50 if is_seen else math.inf), 0.5),
        _Figure("1C drops {:,g} V", r_ohm / cells * capacity_Ah, (1, 0), (0.01 * is_seen, 0.6), 0.5),
    ]
