"""A table's columns of numbers, with the line that each row came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bmsgen.arrays import Floats, Mask
from bmsgen.errors import InputError
from bmsgen.logs.formats.headings import Unit
from bmsgen.logs.notes import quoted

TIMES = ("time", "step_time", "clock")


@dataclass(frozen=True)
class Channel:
    """A column's numbers in the file's own unit, with NaN where a row has none."""

    heading: str
    values: Floats
    unit: Unit | None
    written_as: str = "number"
    """Otherwise "duration", "m:s" or "date", for which the values are already in seconds."""
    first_fault: str = ""
    """A message on the first field that is not a number."""
    position: int = 0
    rank: int = 0
    """Of its heading among the quantity's names."""


@dataclass
class Rows:
    channels: dict[str, list[Channel]]
    texts: dict[str, list[pl.Series]]
    lines: NDArray[Any] | range
    line_word: str
    restarts: list[int] = field(default_factory=list)
    """The rows that follow a second preamble and header."""

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def time_key(self) -> str:
        return next(key for key in TIMES if key in self.channels)

    def first(self, key: str) -> Channel | None:
        return next(iter(self.channels.get(key, ())), None)

    def where(self, row: int) -> str:
        return f"{self.line_word} {self.lines[row]}"

    def take(self, rows: slice | Mask) -> "Rows":
        return Rows(
            {key: [replace(c, values=c.values[rows]) for c in found] for key, found in self.channels.items()},
            {
                key: [c[rows] if isinstance(rows, slice) else c.filter(rows) for c in found]
                for key, found in self.texts.items()
            },
            self.lines[rows] if isinstance(rows, slice) else _as_array(self.lines)[rows],
            self.line_word,
        )


def _as_array(lines: NDArray[Any] | range) -> NDArray[Any]:
    return np.arange(lines.start, lines.stop, lines.step) if isinstance(lines, range) else lines


def joined(parts: Sequence[Rows]) -> Rows:
    """Tables with the same columns, end to end."""
    first = parts[0]
    return Rows(
        {
            key: [
                replace(c, values=np.concatenate([part.channels[key][k].values for part in parts]))
                for k, c in enumerate(found)
            ]
            for key, found in first.channels.items()
        },
        {
            key: [
                pl.concat([part.texts[key][k].cast(fields.dtype, strict=False) for part in parts])
                for k, fields in enumerate(found)
            ]
            for key, found in first.texts.items()
        },
        np.concatenate([_as_array(part.lines) for part in parts]),
        first.line_word,
    )


def agree(first: Channel, second: Channel) -> bool:
    ours, theirs = in_standard_units(first), in_standard_units(second)
    return np.allclose(ours, theirs, rtol=1e-3, atol=1e-3 * np.nanmax(np.abs(ours), initial=0), equal_nan=True)


def require_agreement(channels: Sequence[Channel], ranks: Sequence[int], label: str, remedy: str) -> None:
    """Columns whose headings match a quantity equally well have to hold the same values."""
    first, *rest = (channel for channel, rank in zip(channels, ranks, strict=True) if rank == ranks[0])
    for other in (other for other in rest if not agree(first, other)):
        raise InputError(f"{quoted(first.heading)} and {quoted(other.heading)} could each be {label}. {remedy}")


def in_standard_units(channel: Channel, unit: Unit | None = None) -> Floats:
    """In s, A, V, Ah or degrees Celsius. `unit` overrides the channel's own."""
    unit = unit or (channel.unit if channel.written_as == "number" else None)
    if unit is None or (unit.scale == 1 and not unit.offset):
        return channel.values
    # 3700 / 1000 is the float that "3.7" parses to, which 3700 * 0.001 need not be.
    values = channel.values / round(1 / unit.scale) if unit.scale in (1e-3, 1e-6, 1e-9) else channel.values * unit.scale
    values += unit.offset
    values.setflags(write=False)
    return values
