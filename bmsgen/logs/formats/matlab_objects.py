"""MATLAB's tables, timetables, dates, durations and categories, which a file keeps in its subsystem.

MathWorks does not publish this layout. The subsystem is a cell array: an index, an empty cell, and then the value of
each property. The index has 32-bit words: two of its own, the offsets of eight regions, and then all names. Its
regions, from the first, list the classes, the properties of objects that save themselves, the objects, and the
properties of all other objects.
"""

from typing import Any

import numpy as np
import polars as pl

from bmsgen.files import MAX_NESTING
from bmsgen.logs.formats.limits import MAX_PARTS, Allowance, require_at_most

_MAGIC = 0xDD000000
_HANDLE_WORDS = 6  # The magic number, three for the shape, the object's number and its class's.
_NAMES_START = 40
_STORED_VALUE = 1


def is_handle(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.shape == (_HANDLE_WORDS,) and bool(value[0] == _MAGIC)


class Objects:
    def __init__(self, subsystem: list[Any], allowance: Allowance) -> None:
        index, self._values, self._allowance = subsystem[0].tobytes(), subsystem[2:], allowance
        words = np.frombuffer(index, "<u4", len(index) // 4)
        self._names = index[_NAMES_START : words[2]].decode("latin-1").split("\0", MAX_PARTS)
        self._classes, saved, self._objects, plain = (words[words[k] // 4 : words[k + 1] // 4] for k in range(2, 6))
        self._properties = _property_lists(saved), _property_lists(plain)

    def value(self, handle: Any, depth: int = 0) -> Any:
        """A dict of columns for a table, a series for a column of its own class, and None for any other object."""
        if not is_handle(handle):
            return handle
        require_at_most(depth, MAX_NESTING, "levels of nesting")
        self._allowance.take(1 << 12)
        class_number, _, _, saved, plain, _ = self._objects[6 * int(handle[4]) :][:6].tolist()
        listed = self._properties[0][saved] if saved else self._properties[1][plain]
        fields = {self._names[name - 1]: self._values[k] for name, kind, k in listed if kind == _STORED_VALUE}
        match self._names[self._classes[4 * class_number + 1] - 1]:
            case "table":
                return self._columns(fields.get("varnames"), fields.get("data"), depth)
            case "timetable":
                table = fields["any"]
                return self._row_times(table, depth) | self._columns(table["varNames"], table["data"], depth)
            case "datetime":
                return self._in_microseconds(fields.get("data")).cast(pl.Datetime("us"))
            case "duration":
                return self._in_microseconds(fields.get("millis")).cast(pl.Duration("us"))
            case "categorical" if fields.get("categoryNames"):
                self._allowance.take(16 * fields["codes"].size)
                return pl.Series([None, *fields["categoryNames"]], dtype=pl.String).gather(fields["codes"].ravel())
        return None

    def _columns(self, names: list[str] | None, columns: list[Any] | None, depth: int) -> dict[str, Any]:
        return {name: self.value(each, depth + 1) for name, each in zip(names or (), columns or (), strict=True)}

    def _row_times(self, table: dict[str, Any], depth: int) -> dict[str, Any]:
        """They are listed, or follow from a sample rate."""
        if not isinstance(times := table["rowTimes"], dict):
            return {"Time": self.value(times, depth + 1)}
        self._allowance.take(8 * (rows := abs(int(table["numRows"]))))
        return {"Time (s)": np.arange(rows) / float(times["sampleRate"])}

    def _in_microseconds(self, milliseconds: Any) -> pl.Series:
        self._allowance.take(8 * np.size(milliseconds))
        return pl.Series(1e3 * np.ravel(milliseconds).astype(float)).round().cast(pl.Int64, strict=False)


def _property_lists(words: Any) -> list[list[list[int]]]:
    """Each list is a count, then that many of name, kind and value, padded to eight bytes."""
    lists, start = list[list[list[int]]](), 0
    while start < len(words):
        require_at_most(len(lists) + (count := int(words[start])), 10 * MAX_PARTS, "objects")
        lists.append(words[start + 1 : start + 1 + 3 * count].reshape(-1, 3).tolist())
        start += 2 + 3 * count - count % 2
    return lists
