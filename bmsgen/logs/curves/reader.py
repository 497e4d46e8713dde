"""From a datasheet's discharge curves to the logs of the tests behind them."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path, PurePath
from typing import Any, cast

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.constants import ROOM_C
from bmsgen.errors import InputError, collected_warnings, naming, require_celsius, require_positive, warn
from bmsgen.files import read_bytes
from bmsgen.logs.curves.grid import grids_of_book, grids_of_file
from bmsgen.logs.curves.labels import FRACTION, NAMEABLE, PERCENT, Conditions, conditions_in, is_of_charging
from bmsgen.logs.curves.layout import Trace, find_traces
from bmsgen.logs.formats.frames import open_object
from bmsgen.logs.formats.headings import NoSuchColumn, Unit
from bmsgen.logs.formats.vocabulary import CHARGE_UNITS
from bmsgen.logs.log import Curve, Log, measured_voltage
from bmsgen.logs.notes import Notes, quoted
from bmsgen.logs.reader import read_log

_MAX_BYTES = 2 << 20
_MIN_POINTS = 5
_SAMPLES = 1000
_C_RATES = (0.002, 100.0)
_MISTAKEN_V = 0.06  # Of the voltage: a point this far outside the span of its neighbours is a slip of the mouse.
_OUT_OF_ORDER_V = 0.03
_AH, _MAH = CHARGE_UNITS["ah"], CHARGE_UNITS["mah"]


@dataclass(frozen=True)
class Source:
    """A file or a table in memory, and how to read it."""

    table: Any
    temperature_C: float | None = None
    c_rate: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    """Keywords of `read_log`."""

    @property
    def is_file(self) -> bool:
        return isinstance(self.table, str | os.PathLike)

    @property
    def name(self) -> str:
        return os.fspath(self.table) if self.is_file else "curves"


def read_curves(
    *sources: Any,
    nominal_Ah: float | None = None,
    c_rate: float | None = None,
    temperature_C: float | None = None,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
    sheet: str | None = None,
) -> list[Log]:
    """Read discharge curves, voltage against capacity, as a log of each for `fit`.

    Each source is a path, a data frame or a mapping of arrays: one long table, or columns for each curve.

    nominal_Ah: what 1C and 100 % stand for. By default it is the charge of the longest curve.
    c_rate, temperature_C: for curves whose labels do not give them.
    columns, units: for any of charge, voltage, current and temperature, as for `read_log`.
    """
    if not sources:
        raise InputError("there is no file of curves to read. Give at least one.")
    options = {"columns": columns, "units": units, "sheet": sheet}
    found = [Source(each, temperature_C, c_rate, options) for each in sources]
    traces = list(map(_read_traces, found))
    return [curve for curves in _as_curves(found, traces, nominal_Ah, nominal_Ah) for curve in curves]


def read_logs_or_curves(
    sources: Sequence[Source], nominal_Ah: float | None = None, capacity_Ah: float | None = None
) -> list[list[Log]]:
    """For each file, its log or else its curves. The capacity stands in for a nominal one that is not given."""
    logs, traces = dict[int, list[Log]](), dict[int, list[Trace]]()
    for k, source in enumerate(sources):
        path, not_a_log = Path(source.table), None
        with collected_warnings() as messages:
            try:
                logs[k] = [read_log(source.table, temperature_C=source.temperature_C, **source.options)]
            except InputError as error:
                not_a_log = error
        # A few temperatures under a bare T may pass for the times of a very short log.
        if (not_a_log or len(logs[k][0]) < 4 * _MIN_POINTS) and _is_small(path):
            try:
                traces[k] = _read_traces(source)
                continue
            except NoSuchColumn as not_curves:
                if isinstance(not_a_log, NoSuchColumn) and "no time_s column" in str(not_a_log):
                    reason = str(not_curves).removeprefix(f"{source.name}: ")
                    not_a_log = NoSuchColumn(f"{not_a_log} Nor is it datasheet curves: {reason}")
        if not_a_log:
            raise not_a_log
        for message in messages:
            warn(message)
    if traces:
        curves = _as_curves([sources[k] for k in traces], list(traces.values()), nominal_Ah, nominal_Ah or capacity_Ah)
        logs |= zip(traces, curves, strict=True)
    for source in (each for each in sources if each.c_rate is not None and not traces):
        raise InputError(f"{source.name}: this is a log, and --c-rate is for datasheet curves. Leave it out.")
    return [logs[k] for k in range(len(sources))]


@contextmanager
def refusing_curves(path: Path) -> Iterator[None]:
    """Around the reading of a log, so that a file of curves is not told to find its time column."""
    try:
        yield
    except NoSuchColumn as not_a_log:
        try:
            with collected_warnings():
                count = len(_read_traces(Source(path, c_rate=1))) if _is_small(path) else 0
        except InputError:
            count = 0
        if not count:
            raise not_a_log from None
        raise InputError(
            f"{path}: this holds {count} datasheet curve(s), and no log. Give it to `bmsgen fit`, which lists them, "
            "or to `validate` or `init`."
        ) from None


def _is_small(path: Path) -> bool:
    with suppress(OSError):
        return path.is_file() and path.stat().st_size <= _MAX_BYTES
    return False


def _read_traces(source: Source) -> list[Trace]:
    """Each with its load and its temperature, and its points in order from full."""
    given = {key: value for key, value in source.options.items() if value is not None}
    named, units, sheet = given.pop("columns", {}), given.pop("units", {}), given.pop("sheet", None)
    traces, notes, failure = list[Trace](), Notes(), None
    data = read_bytes(Path(source.table), _MAX_BYTES) if source.is_file else None
    with naming(source.name), np.errstate(all="ignore"):
        if given or (named.keys() | units.keys()) - NAMEABLE.keys():
            raise NoSuchColumn(f"columns and units of curves are for {', '.join(NAMEABLE)}. Leave out the others.")
        try:
            grids = grids_of_book(open_object(source.table)) if data is None else grids_of_file(data, _MAX_BYTES)
        except InputError as error:
            raise NoSuchColumn(str(error)) from None
        for grid in (grid for grid in grids if sheet in (None, grid.name)):
            try:
                found = find_traces(grid, named, units, notes)
            except NoSuchColumn as error:
                failure = failure or error
                continue
            names = [grid.name, PurePath(source.name).stem]
            traces += [replace(each, titles=[*each.titles, *names]) for each in found]
        if not traces:
            raise failure or NoSuchColumn(f"it has no sheet {quoted(sheet)} with curves. Check --sheet.")
        traces = [_in_order(each, notes) for each in _discharges(_with_conditions(traces, source, notes), notes)]
    Notes(list(dict.fromkeys(notes.repairs)), list(dict.fromkeys(notes.doubts))).announce(source.name)
    return traces


def _with_conditions(traces: Sequence[Trace], source: Source, notes: Notes) -> list[Trace]:
    """What a curve's own label leaves open comes from the options, or else from a title, the sheet or the file."""
    if source.c_rate is not None:
        require_positive(source.c_rate, "the rate (--c-rate)")
    # Beside 0C or -20C, 25C is a temperature too.
    in_degrees = any(not each.conditions.has_load and each.conditions.temperature_C is not None for each in traces)
    found = []
    for trace in traces:
        own = trace.conditions
        is_bare = own.c_rate and own.c_rate >= 10 and own == Conditions(own.c_rate)
        if is_bare and (in_degrees or source.c_rate):
            own = Conditions(temperature_C=own.c_rate)
        own = own.over(Conditions(source.c_rate, None, source.temperature_C))
        for title in (each for each in trace.titles if "discharg" in each.lower() or not is_of_charging(each)):
            stated = conditions_in(title, bare_is_temperature=own.has_load and len(traces) > 1)
            stated = stated if (stated.temperature_C or 0) >= 10 else conditions_in(title)
            if own != (own := own.over(stated)) and len(traces) > 1:
                notes.doubts.append(f"took what the curves' labels leave open from {quoted(title)}.")
        found.append(replace(trace, conditions=own))
    if not any(each.conditions.has_load for each in found) and not any(each.unit or each.label for each in found):
        raise NoSuchColumn("nothing names its columns or its rate. Head them as in c_rate, capacity_Ah, voltage_V.")
    return found


def _discharges(traces: Sequence[Trace], notes: Notes) -> Iterator[Trace]:
    """Each with its charge counted from full."""
    sized = []
    for trace in traces:
        if len(set(trace.charge)) < _MIN_POINTS:
            raise InputError(
                f"{_called(trace)}, from {trace.places[0]}, has {len(set(trace.charge))} point(s). Give each curve at "
                f"least {_MIN_POINTS}, and better 20, with one rate and temperature for all of them."
            )
        sized.append(replace(trace, charge=-trace.charge) if np.median(trace.charge) < 0 else trace)
    rises = [np.cov(each.charge, each.voltage_V.argsort().argsort())[0, 1] > 0 for each in sized]
    is_named = any(is_of_charging(each.label) for each in sized)
    is_soc = all(rises) and not is_named and all(each.unit in (PERCENT, FRACTION) for each in sized)
    longest, kept = max(each.charge.max() for each in sized), 0
    for trace, rising in zip(sized, rises, strict=True):
        if rising and (is_of_charging(trace.label) or not (trace.counts_down or is_soc)):
            notes.repairs.append(f"left out {_called(trace)}, which is of a charge.")
            continue
        if rising:
            if not trace.counts_down:
                notes.doubts.append("the voltage rises with the percentage, so that was read as the SOC.")
            full = {PERCENT: 100.0, FRACTION: 1.0}.get(trace.unit or _AH, longest)
            trace = replace(trace, charge=max(full, longest) - trace.charge)
        if not trace.conditions.has_load:
            raise InputError(
                f"{_called(trace)} has no rate. Label it as in '0.5C 25 °C' or '500 mA', add a c_rate or current_A "
                "column, or give --c-rate."
            )
        if trace.conditions.temperature_C is None:
            notes.doubts.append(f"assumed {ROOM_C:g} C for curves with no temperature. Give --temperature if not.")
        conditions = trace.conditions.over(Conditions(temperature_C=ROOM_C))
        require_celsius(cast(float, conditions.temperature_C), f"the temperature of {_called(trace)}")
        kept += 1
        yield replace(trace, conditions=conditions)
    if not kept:
        raise InputError(
            "the voltage rises with the capacity, as in a charge. Give discharge curves, or head the column "
            "'remaining capacity' if that is what it holds."
        )


def _in_order(trace: Trace, notes: Notes) -> Trace:
    """Where a curve is steep its points scatter sideways, so there the voltage decides their order."""
    typical_V, longest = float(np.median(trace.voltage_V)), trace.charge.max()
    for k in np.flatnonzero(np.abs(trace.voltage_V / max(typical_V, 1e-9) - 0.9) > 0.7).tolist():
        raise InputError(
            f"{trace.places[k]} has {trace.voltage_V[k]:g} V, on a curve of about {typical_V:.3g} V. Correct it."
        )
    last, before = np.sort(trace.charge)[[-1, -2]]
    if last > 3 * before or trace.charge.min() < -0.05 * longest:
        k = int(np.argmax(trace.charge) if last > 3 * before else np.argmin(trace.charge))
        raise InputError(f"{trace.places[k]} has a capacity of {trace.charge[k]:g}, far from the others. Correct it.")
    order = np.lexsort((trace.charge, trace.charge / longest - 0.1 * trace.voltage_V / typical_V))
    voltage_V = trace.voltage_V[order]
    outside_V = voltage_V[1:-1] - np.median([voltage_V[:-2], voltage_V[1:-1], voltage_V[2:]], axis=0)
    if np.abs(outside_V).max() > _MISTAKEN_V * typical_V:
        # A slip puts its neighbours outside their own spans too, but it alone lies far from the line through them.
        k = 1 + int(np.argmax(np.abs(outside_V * np.diff(voltage_V, 2))))
        notes.repairs.append(f"left out {trace.places[order[k]]}, whose point lies off {_called(trace)}.")
        order = np.delete(order, k)
        rest = replace(trace, charge=trace.charge[order], voltage_V=trace.voltage_V[order])
        if len(order) < _MIN_POINTS or sum("lies off" in note for note in notes.repairs) > _MIN_POINTS:
            raise InputError(f"the points of {_called(trace)} lie on no one curve. Give each curve its own label.")
        return _in_order(replace(rest, places=[trace.places[k] for k in order.tolist()]), notes)
    charge = np.maximum.accumulate(trace.charge[order].clip(0)) + 1e-6 * longest * np.arange(len(order))
    return replace(trace, charge=charge, voltage_V=voltage_V)


def _as_curves(
    sources: Sequence[Source], traces: Sequence[Sequence[Trace]], nominal_Ah: float | None, one_c_Ah: float | None
) -> list[list[Log]]:
    """The files are of one cell, so 1C is the same in all."""
    if one_c_Ah is not None:
        require_positive(one_c_Ah, f"the capacity in Ah ({'--capacity' if nominal_Ah is None else '--nominal'})")
    everyone, names = [each for own in traces for each in own], ", ".join(source.name for source in sources)
    stated = [each.conditions for each in everyone]
    if nominal_Ah is None and (
        both := [each.current_A / each.c_rate for each in stated if each.current_A and each.c_rate]
    ):
        one_c_Ah = float(np.median(both))
    with naming(names):
        if bare := [each.charge[-1] for each in everyone if not each.unit]:
            unit = _likely_unit(max(bare), one_c_Ah)
            other = "mAh" if unit == _AH else "Ah"
            warn(
                f"{names}: read the capacity in {unit.name}, as it runs to {max(bare):.4g}. "
                f"Give --unit charge={other} if not."
            )
            traces = [[replace(each, unit=each.unit or unit) for each in own] for own in traces]
            everyone = [each for own in traces for each in own]
        if one_c_Ah is None:
            if any(each.unit in (PERCENT, FRACTION) for each in everyone):
                raise InputError("the capacity is relative, and nothing says to what. Give --nominal in Ah.")
            one_c_Ah = max(_charge_Ah(each, 0)[-1] for each in everyone)
            if not all(each.current_A for each in stated):
                warn(f"{names}: assumed that 1C is {one_c_Ah:.4g} A, from the longest curve. Give --nominal if not.")
    curves = [
        [_curve(each, source.name, one_c_Ah) for each in own] for source, own in zip(sources, traces, strict=True)
    ]
    _require_order([curve for own in curves for curve in own])
    return curves


def _likely_unit(longest: float, one_c_Ah: float | None) -> Unit:
    if one_c_Ah:
        ratios = {_AH: longest / one_c_Ah, _MAH: longest / 1e3 / one_c_Ah, PERCENT: longest / 100, FRACTION: longest}
        for unit in (unit for unit, ratio in ratios.items() if 0.75 < ratio < 1.25):
            return unit
    elif not 80 < longest < 400:
        return _AH if longest < 400 else _MAH
    raise InputError(
        f"the capacity runs to {longest:.4g}, in no stated unit. Put Ah, mAh or % in its heading, "
        "or give --unit charge=mAh."
    )


def _charge_Ah(trace: Trace, one_c_Ah: float) -> Floats:
    assert trace.unit
    return trace.charge * trace.unit.scale * (one_c_Ah / 100 if trace.unit in (PERCENT, FRACTION) else 1)


def _curve(trace: Trace, source: str, one_c_Ah: float) -> Log:
    """Sampled finely between the points, as a cycler would have logged it."""
    from scipy.interpolate import PchipInterpolator

    conditions, points_Ah = trace.conditions, _charge_Ah(trace, one_c_Ah)
    current_A = conditions.current_A or (conditions.c_rate or 0) * one_c_Ah
    if not _C_RATES[0] <= current_A / one_c_Ah <= _C_RATES[1]:
        raise InputError(
            f"{source}: {_called(trace)} would be of {current_A:.4g} A from a cell of {one_c_Ah:.4g} Ah. "
            "Check the units of the current and the capacity."
        )
    charge_Ah = np.union1d(points_Ah, np.linspace(points_Ah[0], points_Ah[-1], _SAMPLES))
    return Curve(
        3600 * charge_Ah / current_A,
        np.full(len(charge_Ah), -current_A),
        PchipInterpolator(points_Ah, trace.voltage_V)(charge_Ah),
        np.full(len(charge_Ah), conditions.temperature_C),
        name=f"{source} ({_described(conditions)})",
        below_full_Ah=float(points_Ah[0]),
    )


def _require_order(curves: Sequence[Log]) -> None:
    """A heavier load gives a lower voltage. If not, the labels are mixed up, or are temperatures."""

    def middle_V(curve: Log, reach_Ah: float) -> float:
        return float(np.interp(np.linspace(0.2, 0.7) * reach_Ah, -curve.charge_Ah, measured_voltage(curve)).mean())

    for slow, fast in combinations(sorted(curves, key=lambda curve: -curve.current_A[0]), 2):
        assert slow.temperature_C is not None
        assert fast.temperature_C is not None
        reach_Ah = -max(slow.charge_Ah[-1], fast.charge_Ah[-1])
        is_heavier = fast.current_A[0] < slow.current_A[0] and fast.temperature_C[0] <= slow.temperature_C[0]
        if is_heavier and middle_V(fast, reach_Ah) > middle_V(slow, reach_Ah) + _OUT_OF_ORDER_V:
            raise InputError(
                f"{fast.name}: this lies above {slow.name}, under a heavier load. Check the labels, and write a "
                "temperature as in '25 °C'."
            )


def _described(conditions: Conditions) -> str:
    parts = [
        f"{conditions.c_rate:.3g}C" if conditions.c_rate else conditions.current_A and f"{conditions.current_A:.4g} A",
        conditions.temperature_C is not None and f"{conditions.temperature_C:z.3g} degC",
    ]
    return " at ".join(part for part in parts if isinstance(part, str))


def _called(trace: Trace) -> str:
    name = quoted(trace.label) if trace.label else _described(trace.conditions)
    return f"the curve {name}" if name else "the curve"
