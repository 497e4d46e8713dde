"""Constant-current charges, prepared or found in a cycling log, and the capacities that go with them."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from bmsgen.errors import InputError
from bmsgen.files import PathLike
from bmsgen.logs.columns.options import ReadOptions
from bmsgen.logs.formats.headings import Quantity, Query
from bmsgen.logs.formats.vocabulary import CHARGE_UNITS, CYCLE
from bmsgen.logs.log import Log, columns_by_name, measured_voltage

Capacities = dict[tuple[str, int], float]
"""Measured capacity in Ah, by cell name and cycle."""

_CAPACITY_TABLE = Query(
    [
        Quantity("cell", ("(cell|battery)(name|id)?", "name"), text=True),
        CYCLE,
        Quantity("capacity", ("capacity|cap", "(measured|discharge)(capacity|cap)"), CHARGE_UNITS, label="capacity_Ah"),
    ],
    [("cell",), ("cycle",), ("capacity",)],
)
_IDLE_FRACTION = 0.02  # Of the peak current.
_STEADY_FRACTION = 0.05
_MIN_STEADY_S = 120.0
_MAX_STEP_S = 60.0  # From the sample before a charge to its first, for the two to give a resistance.
# A charge is full, and a discharge empty, this close to the ends of the log's voltage range, as a share of it.
_FULL_MARGIN, _EMPTY_MARGIN = 0.03, 0.15


@dataclass(frozen=True)
class Charge:
    """One charge of one cell, with the sample before it, any pauses in it and any constant-voltage tail."""

    cell: str
    cycle: int
    log: Log
    capacity_Ah: float | None = None
    """What the discharge after it gave, if that went from full to empty."""

    def __post_init__(self) -> None:
        measured_voltage(self.log)


def read_charges(path: PathLike, **options: Unpack[ReadOptions]) -> list[Charge]:
    """Read prepared charges (a cycle column, and time may restart) or a whole cycling log.

    The file's stem names the cell. Without a cycle column, the charges are numbered from 1. The options are
    those of `read_log`.
    """
    charges = _charges(unicodedata.normalize("NFC", Path(path).stem), read_pieces(path, **options))
    if not charges:
        raise InputError(
            f"{path}: there is no constant-current charge of {_MIN_STEADY_S:g} s or more. "
            "Give a log with such charges, in which positive current charges the cell."
        )
    return charges


def find_charges(log: Log, *, cell: str = "cell") -> list[Charge]:
    """The constant-current charges in a cycling log, numbered from 1."""
    return _charges(cell, [(None, log)])


def counted_capacities(charges: Sequence[Charge]) -> Capacities:
    return {(charge.cell, charge.cycle): charge.capacity_Ah for charge in charges if charge.capacity_Ah}


def read_pieces(path: PathLike, **options: Unpack[ReadOptions]) -> list[tuple[int | None, Log]]:
    """The file, cut wherever the cycle changes or the time restarts."""
    from bmsgen.logs.reader import read

    # The sign and the units are judged on the whole file, as one charge alone says little.
    reading = read(path, options, in_pieces=True)
    whole, samples = reading.log, reading.samples
    reading.notes.announce(whole.name)
    measured_voltage(whole)
    written_s = samples.column(reading.measured.time_s)
    cuts = np.diff(written_s) < 0
    cycles = None
    if channel := reading.record.rows.first("cycle"):
        cycles = samples.column(channel.values)
        if (known := np.flatnonzero(~np.isnan(cycles))).size < len(cycles):
            where = reading.record.rows.where(samples.rows_of(int(np.argmax(np.isnan(cycles)))))
            raise InputError(f"{path}: {where} has no cycle number ({len(cycles) - known.size:,} in all). Correct it.")
        _require_whole(cycles, path)
        cuts |= np.diff(cycles) != 0
    pieces = []
    for start, stop in pairwise([0, *(np.flatnonzero(cuts) + 1), len(whole)]):
        if written_s[stop - 1] > written_s[start]:
            # Each piece keeps the file's own times, unless a repair has changed their spacing.
            columns: dict[str, Any] = {name: values[start:stop] for name, values in columns_by_name(whole).items()}
            if np.allclose(np.diff(written_s[start:stop]), np.diff(columns["time_s"]), rtol=0, atol=1e-5):
                columns["time_s"] = written_s[start:stop]
            pieces.append((None if cycles is None else int(cycles[start]), Log(**columns, name=whole.name)))
    return pieces


def read_capacities(path: PathLike) -> Capacities:
    """Read a table with the columns cell, cycle and capacity_Ah."""
    from bmsgen.logs.columns.short_table import read_table

    columns = read_table(path, _CAPACITY_TABLE)
    _require_whole(columns["cycle"], path)
    capacities: Capacities = {}
    for cell, cycle, capacity_Ah in zip(*(columns[key].tolist() for key in ("cell", "cycle", "capacity")), strict=True):
        if capacity_Ah <= 0:
            raise InputError(f"{path}: cycle {cycle:g} of {cell!r} has {capacity_Ah:g} Ah. Give positive capacities.")
        if capacities.setdefault((cell, int(cycle)), capacity_Ah) != capacity_Ah:
            raise InputError(f"{path}: cycle {cycle:g} of {cell!r} has two capacities. Keep one.")
    return capacities


def steady_current_A(logs: Sequence[Log]) -> float:
    """The charging current at which half of all the charge has gone in: the constant one, if there is one."""
    current_A = np.concatenate([log.current_A for log in logs])
    charge = np.maximum(current_A, 0) * np.concatenate([log.step_s for log in logs])
    order = np.argsort(current_A)
    return float(current_A[order][np.searchsorted(np.cumsum(charge[order]), charge.sum() / 2)])


def runs_of(mask: NDArray[np.bool_]) -> Iterator[slice]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return (slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True))


def cut(log: Log, rows: slice) -> Log:
    columns: dict[str, Any] = {name: values[rows] for name, values in columns_by_name(log).items()}
    return Log(**columns, name=log.name)


def _charges(cell: str, pieces: Sequence[tuple[int | None, Log]]) -> list[Charge]:
    charges, spans, first_row = list[Charge](), list[slice](), 0
    for cycle, log in pieces:
        found = _charging_rows(log)
        if not found and cycle is not None and log.current_A.min() >= 0 < log.current_A.max():
            found = [
                slice(0, len(log))
            ]  # Prepared as a charge, so it gets a verdict even if it is too short to be one.
        for rows in found:
            charges.append(Charge(cell, len(charges) + 1 if cycle is None else cycle, cut(log, rows)))
            spans.append(slice(first_row + rows.start, first_row + rows.stop))
        first_row += len(log)
    if not charges:
        return []
    capacities_Ah = _discharged_Ah([log for _, log in pieces], spans)
    return [replace(charge, capacity_Ah=each_Ah) for charge, each_Ah in zip(charges, capacities_Ah, strict=True)]


def _discharged_Ah(logs: Sequence[Log], charges: Sequence[slice]) -> Iterator[float | None]:
    """For each charge, as rows of the logs end to end: the most taken out before the next, if from full to empty."""
    step_Ah = np.concatenate([log.current_A * log.step_s / 3600 for log in logs])
    voltage_V = np.concatenate([measured_voltage(log) for log in logs])
    top_V, bottom_V = max(voltage_V[rows].max() for rows in charges), voltage_V.min()
    for rows, stop in zip(charges, [*(rows.start + 1 for rows in charges[1:]), len(step_Ah)], strict=True):
        after = slice(rows.stop, stop)
        is_full = voltage_V[rows].max() >= top_V - _FULL_MARGIN * (top_V - bottom_V)
        is_empty = voltage_V[after][step_Ah[after] < 0].min(initial=np.inf) <= bottom_V + _EMPTY_MARGIN * (
            top_V - bottom_V
        )
        yield (round(-float(np.cumsum(step_Ah[after]).min(initial=0)), 6) or None) if is_full and is_empty else None


def _charging_rows(log: Log) -> list[slice]:
    """Between discharges, up to the last charging sample, where the current is steady for long."""
    idle_A, step_s = _IDLE_FRACTION * np.abs(log.current_A).max(), log.step_s
    found = []
    for between in runs_of(log.current_A > -idle_A):
        charging = between.start + np.flatnonzero(log.current_A[between] > idle_A)
        if charging.size and log.time_s[charging[-1]] - log.time_s[charging[0]] >= _MIN_STEADY_S:
            first, stop = int(charging[0]), int(charging[-1]) + 1
            if _steady_s(cut(log, slice(first, stop))) >= _MIN_STEADY_S:
                found.append(slice(first - int(0 < step_s[first] <= _MAX_STEP_S), stop))
    return found


def _steady_s(log: Log) -> float:
    steady = np.abs(log.current_A / steady_current_A([log]) - 1) < _STEADY_FRACTION
    return float(log.step_s[steady].sum())


def _require_whole(cycles: NDArray[np.float64], path: PathLike) -> None:
    if (broken := cycles[(cycles != np.round(cycles)) | (np.abs(cycles) > 1e15)]).size:
        raise InputError(f"{path}: there is a cycle {broken[0]:g}. Number the cycles with whole numbers.")
