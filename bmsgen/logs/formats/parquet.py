"""Parquet files. A column's size is checked in the headers of its pages, before polars unpacks it."""

import io
from functools import partial
from typing import Any

import polars as pl

from bmsgen.files import MAX_NESTING
from bmsgen.logs.formats.limits import MAX_COLUMNS, MAX_ROWS, Allowance, require_at_most
from bmsgen.logs.formats.table import Book, damaged_as, of_columns

_KIND = "Parquet file"
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _, _STRUCT = range(1, 13)
# The numbers of fields, in Apache's parquet.thrift.
_SCHEMA, _ROWS, _ROW_GROUPS, _COLUMNS, _CHUNK = 2, 3, 4, 1, 3
_PATH, _CHUNK_BYTES, _DATA_OFFSET, _DICTIONARY_OFFSET = 3, 7, 9, 11
_UNPACKED_BYTES, _PACKED_BYTES, _PAGE_KINDS, _VALUES = 2, 3, (5, 7, 8), 1
_TEXT_SAMPLE = 16


def open_parquet(data: bytes, allowance: Allowance) -> Book:
    def column(name: str) -> pl.Series:
        with damaged_as(_KIND):
            if schema[name].is_nested():
                allowance.take(8 * rows)
                return pl.Series(dtype=pl.Float64).extend_constant(None, rows)
            is_number = schema[name].is_numeric() or schema[name].is_temporal()
            allowance.take(max(_unpacked_bytes(data, footer, name, 8 if is_number else 16), 8 * rows))
            query = frame.select(pl.nth(schema.names().index(name)))
            if not is_number:  # Rows can share one long text, which any later step would copy for each.
                allowance.require(rows * _text_bytes(query.head(_TEXT_SAMPLE).collect().to_series()) // _TEXT_SAMPLE)
            values = query.collect().to_series()
            allowance.take(0 if is_number else _text_bytes(values))
            return values

    with damaged_as(_KIND):
        footer = _Thrift(data, len(data) - 8 - int.from_bytes(data[-8:-4], "little")).struct()
        require_at_most(len(footer[_SCHEMA]) - 1, MAX_COLUMNS, "columns")
        frame = pl.scan_parquet(io.BytesIO(data))
        schema = frame.collect_schema()
        rows = max(footer[_ROWS], sum(abs(group[_ROWS]) for group in footer[_ROW_GROUPS]))
        require_at_most(rows, MAX_ROWS, "rows")
    return Book("Parquet", [of_columns({name: partial(column, name) for name in schema})])


def _text_bytes(values: pl.Series) -> int:
    return int(values.cast(pl.String).cast(pl.Binary).bin.size().cast(pl.Int64).sum())


def _unpacked_bytes(data: bytes, footer: dict[int, Any], name: str, value_bytes: int) -> int:
    total = 0
    for chunk in (each[_CHUNK] for group in footer[_ROW_GROUPS] for each in group[_COLUMNS]):
        if chunk[_PATH][0] != name.encode():
            continue
        pages = _Thrift(data, chunk.get(_DICTIONARY_OFFSET) or chunk[_DATA_OFFSET])
        stop = pages.offset + chunk[_CHUNK_BYTES]
        while pages.offset < stop:
            page = pages.struct()
            values = sum(abs(page[kind][_VALUES]) for kind in _PAGE_KINDS if kind in page)
            total += max(abs(page[_UNPACKED_BYTES]), value_bytes * values, 1 << 10)
            pages.offset += abs(page[_PACKED_BYTES])
    return total


class _Thrift:
    """Thrift's compact protocol, in which the footer and the pages' headers are written."""

    def __init__(self, data: bytes, offset: int) -> None:
        if offset < 0:
            raise ValueError("an offset lies outside it")
        self.data, self.offset = data, offset

    def struct(self, depth: int = 0) -> dict[int, Any]:
        """Its fields by number."""
        fields, number = {}, 0
        while tag := self._byte():
            number = number + (tag >> 4) if tag >> 4 else self._value(_I16, depth)
            fields[number] = tag & 15 == _TRUE if tag & 15 in (_TRUE, _FALSE) else self._value(tag & 15, depth)
        return fields

    def _byte(self) -> int:
        self.offset += 1
        return self.data[self.offset - 1]

    def _varint(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            value |= ((byte := self._byte()) & 127) << shift
            if byte < 128:
                return value
        raise ValueError("a number does not end")

    def _value(self, kind: int, depth: int) -> Any:
        require_at_most(depth, MAX_NESTING, "levels of nesting")
        if kind in (_I16, _I32, _I64):
            return ((zigzag := self._varint()) >> 1) ^ -(zigzag & 1)
        if kind in (_TRUE, _FALSE, _BYTE):
            return self._byte()
        if kind in (_DOUBLE, _BINARY):
            size = 8 if kind == _DOUBLE else self._varint()
            self.offset += size
            if self.offset > len(self.data):
                raise ValueError("its index ends early")
            return self.data[self.offset - size : self.offset]
        if kind in (_LIST, _SET):
            tag = self._byte()
            return [self._value(tag & 15, depth + 1) for _ in range(tag >> 4 if tag < 240 else self._varint())]
        if kind == _STRUCT:
            return self.struct(depth + 1)
        raise ValueError("its index has a part of no known type")
