"""MATLAB files: each struct of equally long vectors is a table, and so are the file's own variables."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl

from bmsgen.errors import InputError
from bmsgen.files import MAX_NESTING
from bmsgen.logs.formats.limits import MAX_PARTS, Allowance, require_at_most
from bmsgen.logs.formats.matlab_files import ARRAY_BYTES, SUBSYSTEM, read_variables
from bmsgen.logs.formats.matlab_objects import Objects, is_handle
from bmsgen.logs.formats.table import Book, Table, damaged_as, of_columns

_DATE_FIELD = r"(?i)(start_?)?(date|time|date_?time|time_?stamp)(_?start)?|start"
_CELL_FIELD = r"(?i)(cell|battery|channel)_?(id|no|number|name)?|barcode|serial(_?(no|number))?"
_DAY_1970 = 719529  # As MATLAB numbers the days.


def open_matlab(data: bytes, allowance: Allowance) -> Book:
    tables: list[Table] = []
    with damaged_as("MATLAB file"):
        variables = read_variables(data, allowance)
        for table in _Walk(variables.pop(SUBSYSTEM, None), allowance).tables(variables, "", 0):
            tables.append(table)
            require_at_most(len(tables), MAX_PARTS, "structs")
    if not tables:
        raise InputError("it holds no vectors. Save the time, the current and the voltage as a table or a struct.")
    return Book("MATLAB", tables, has_default=False)


class _Walk:
    def __init__(self, subsystem: Any, allowance: Allowance) -> None:
        self._subsystem, self._allowance = subsystem, allowance

    @cached_property
    def _objects(self) -> Objects:
        return Objects(self._subsystem, self._allowance)

    def _resolved(self, value: Any) -> Any:
        return self._objects.value(value) if is_handle(value) else value

    def tables(self, value: Any, name: str, depth: int) -> Iterator[Table]:
        require_at_most(depth, MAX_NESTING, "levels of nesting")
        self._allowance.take(ARRAY_BYTES)  # Objects can refer to one value many times.
        value = self._resolved(value)
        if isinstance(value, Mapping):
            yield from self._of_struct({key: self._resolved(each) for key, each in value.items()}, name, depth)
        elif isinstance(value, list) and len(value) > 1 and all(_is_row(each, value[0]) for each in value):
            columns = {key: [each[key] for each in value] for key in value[0]}
            yield from self._of_struct(columns, name, depth)
        elif isinstance(value, list):
            for number, each in enumerate(value, 1):
                yield from self.tables(each, f"{name}({number})" if len(value) > 1 else name, depth + 1)
        elif isinstance(value, np.ndarray) and value.ndim == 2 and value.size:
            vectors = value.T if len(value) > value.shape[1] else value
            yield of_columns({str(k): partial(self._series, each) for k, each in enumerate(vectors[:5000], 1)}, name)

    def _of_struct(self, fields: dict[str, Any], name: str, depth: int) -> Iterator[Table]:
        """A date or a cell's name that stands beside the vectors, or above them, describes their table."""
        dates_s = {key: _date_s(each) for key, each in fields.items() if re.fullmatch(_DATE_FIELD, key)}
        start_s = next(filter(None, dates_s.values()), None)
        cell = " ".join(
            str(each) for key, each in fields.items() if re.fullmatch(_CELL_FIELD, key) and _is_scalar(each)
        )
        vectors = {key: each for key, each in fields.items() if _is_vector(each) and not dates_s.get(key)}
        others = {key: each for key, each in fields.items() if key not in vectors}
        found = []
        if vectors:
            length = max(Counter(map(len, vectors.values())).items(), key=lambda pair: pair[::-1])[0]
            makers = {key: partial(self._series, each) for key, each in vectors.items() if len(each) == length}
            found.append(of_columns(makers, name))
        # Cell arrays side by side, with a vector for each test, are an array of structs. Version 7.3 stores one so.
        cells = {key: each for key, each in fields.items() if isinstance(each, list) and each}
        if len(cells) > 1 and len(set(map(len, cells.values()))) == 1 and not cells.keys() <= vectors.keys():
            structs = [dict(zip(cells, each, strict=True)) for each in zip(*cells.values(), strict=True)]
            found += self.tables(structs, name, depth + 1)
            others = {key: each for key, each in others.items() if key not in cells}
        for key, each in others.items():
            found += self.tables(each, f"{name}.{key}" if name else key, depth + 1)
            require_at_most(len(found), MAX_PARTS, "structs")
        for table in found:
            yield replace(table, start_s=table.start_s or start_s, cell=table.cell or cell)

    def _series(self, values: Any) -> pl.Series:
        if isinstance(values, pl.Series):
            return values
        if isinstance(values, np.ndarray):
            self._allowance.take(max(8 - values.itemsize, 0) * values.size)
            return pl.Series(values.astype(np.float64))
        if isinstance(values[0], str):
            return pl.Series([each if isinstance(each, str) else None for each in values], dtype=pl.String)
        return pl.Series([float(each) if _is_number(each) else None for each in values], dtype=pl.Float64)


def _is_number(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 0


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str) or _is_number(value)


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, np.ndarray) and not value.size)


def _is_row(value: Any, first: Any) -> bool:
    """Whether it is a struct that holds one sample, with the same fields as the first."""
    if not (isinstance(value, Mapping) and value.keys() == first.keys()):
        return False
    return all(_is_scalar(each) or _is_blank(each) for each in value.values())


def _is_vector(value: Any) -> bool:
    if isinstance(value, list):
        return len(value) > 1 and all(_is_scalar(each) or _is_blank(each) for each in value)
    return isinstance(value, pl.Series | np.ndarray) and len(value.shape) == 1 and len(value) > 1


def _date_s(value: Any) -> float | None:
    """Seconds since 1970, if this is one date: a datetime, or what datevec, datenum or datestr gives."""
    with suppress(ValueError, OverflowError):
        if isinstance(value, pl.Series) and value.dtype == pl.Datetime and len(value) == 1 > value.null_count():
            return float(value.dt.epoch("us")[0]) / 1e6
        if isinstance(value, str):
            date = datetime.fromisoformat(value) if value[:4].isdigit() else datetime.strptime(value, "%d-%b-%Y %X")
            return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
        if _is_number(value) and 726834 < value < 767011:
            return (float(value) - _DAY_1970) * 86400
        if isinstance(value, np.ndarray) and value.shape == (6,) and 1990 < value[0] < 2100 and 0 <= value[5] <= 60:
            year, month, day, hour, minute = map(int, value[:5])
            return datetime(year, month, day, hour, minute, tzinfo=UTC).timestamp() + float(value[5])
    return None
