"""Constant-current charges, prepared or found in a cycling log, and the capacities that go with them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bmsgen.errors import InputError
from bmsgen.files import PathLike, read_bytes
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.logs.reader import LOG_COLUMNS, checked
from bmsgen.logs.table import Column, read_columns

Capacities = dict[tuple[str, int], float]
"""Measured capacity in Ah, by cell name and cycle."""

_CYCLE_NAMES = ("cycle", "cycleindex", "cyclenumber")
_CHARGE_COLUMNS = (*LOG_COLUMNS, Column("cycle", _CYCLE_NAMES, {"": 1}, required=False))
_CAPACITY_COLUMNS = (
    Column("cell", ("cell",), {"": 1}, text=True),
    Column("cycle", _CYCLE_NAMES, {"": 1}),
    Column("capacity_Ah", ("capacity",), {"": 1, "ah": 1, "mah": 1e-3}),
)
_IDLE_SHARE = 0.02  # Of the peak current.
_STEADY_SHARE = 0.05
_MIN_STEADY_S = 120.0


@dataclass(frozen=True)
class Charge:
    """One charge of one cell, with any pauses in it and any constant-voltage tail."""

    cell: str
    cycle: int
    log: Log

    def __post_init__(self) -> None:
        measured_voltage(self.log)


def read_charges(path: PathLike) -> list[Charge]:
    """Read prepared charges (a cycle column, and time may restart) or a whole cycling log.

    The file's stem names the cell. Without a cycle column, the charges are numbered from 1.
    """
    cell, charges = Path(path).stem, list[Charge]()
    for cycle, log in read_pieces(path):
        found = _charging_stretches(log)
        if not found and cycle is not None and log.current_A.min() >= 0 < log.current_A.max():
            found = [log]  # Prepared as a charge, so it gets a verdict even if it is too short to be one.
        first = len(charges) + 1
        charges += [Charge(cell, first + k if cycle is None else cycle, part) for k, part in enumerate(found)]
    if not charges:
        raise InputError(
            f"{path}: there is no constant-current charge of {_MIN_STEADY_S:g} s or more. "
            "Give a log with such charges, in which positive current charges the cell."
        )
    return charges


def find_charges(log: Log, *, cell: str = "cell") -> list[Charge]:
    """The constant-current charges in a cycling log, numbered from 1."""
    return [Charge(cell, number, part) for number, part in enumerate(_charging_stretches(log), 1)]


def read_pieces(path: PathLike) -> list[tuple[int | None, Log]]:
    """The file, cut wherever the cycle changes or the time restarts."""
    columns = read_columns(read_bytes(Path(path)), _CHARGE_COLUMNS, str(path))
    cycles, time_s = columns.pop("cycle", None), columns["time_s"]
    cuts = np.diff(time_s) < 0
    if cycles is not None:
        _require_whole(cycles, path)
        cuts |= np.diff(cycles) != 0
    # The sign and the units are judged on the whole file, as one charge alone says little.
    joined_s = np.cumsum(np.append(0, np.where(cuts, 1, np.diff(time_s))))
    whole = checked(Log(**{**columns, "time_s": joined_s}, name=str(path)))
    measured_voltage(whole)
    columns["current_A"] = whole.current_A
    return [
        (
            None if cycles is None else int(cycles[start]),
            Log(**{key: values[start:stop] for key, values in columns.items()}, name=str(path)),
        )
        for start, stop in pairwise([0, *(np.flatnonzero(cuts) + 1), len(time_s)])
        if time_s[stop - 1] > time_s[start]
    ]


def read_capacities(path: PathLike) -> Capacities:
    """Read a CSV file with the columns cell, cycle and capacity_Ah."""
    columns = read_columns(read_bytes(Path(path)), _CAPACITY_COLUMNS, str(path))
    _require_whole(columns["cycle"], path)
    capacities: Capacities = {}
    for cell, cycle, capacity_Ah in zip(*(columns[column.key].tolist() for column in _CAPACITY_COLUMNS), strict=True):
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
    columns = (log.time_s, log.current_A, log.voltage_V, log.temperature_C)
    time_s, current_A, *rest = (None if values is None else values[rows] for values in columns)
    assert time_s is not None
    assert current_A is not None
    return Log(time_s, current_A, *rest, name=log.name)


def _charging_stretches(log: Log) -> list[Log]:
    """Between discharges, from the first charging sample to the last, where the current is steady for long."""
    idle_A = _IDLE_SHARE * np.abs(log.current_A).max()
    stretches = []
    for between in runs_of(log.current_A > -idle_A):
        charging = between.start + np.flatnonzero(log.current_A[between] > idle_A)
        if charging.size and log.time_s[charging[-1]] - log.time_s[charging[0]] >= _MIN_STEADY_S:
            stretches.append(cut(log, slice(charging[0], charging[-1] + 1)))
    return [stretch for stretch in stretches if _steady_s(stretch) >= _MIN_STEADY_S]


def _steady_s(log: Log) -> float:
    steady = np.abs(log.current_A / steady_current_A([log]) - 1) < _STEADY_SHARE
    return float(log.step_s[steady].sum())


def _require_whole(cycles: NDArray[np.float64], path: PathLike) -> None:
    if (broken := cycles[(cycles != np.round(cycles)) | (np.abs(cycles) > 1e15)]).size:
        raise InputError(f"{path}: there is a cycle {broken[0]:g}. Number the cycles with whole numbers.")
