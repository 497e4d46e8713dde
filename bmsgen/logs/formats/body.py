"""The lines under a text file's header, as fields. Each line gives one row, so that a message can name it."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress, pairwise
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bmsgen.arrays import Ints, Mask
from bmsgen.errors import InputError
from bmsgen.files import Content
from bmsgen.logs.formats.limits import MAX_COLUMNS, MAX_ROWS, require_at_most
from bmsgen.logs.formats.numbers import uses_decimal_comma
from bmsgen.logs.formats.table import RAGGED, damaged_as

_CHUNK_BYTES = 1 << 18  # Small enough for the CPU cache.
_TAIL_BYTES = 1 << 16
_BATCH_BYTES = 8 << 20
_SPARE_FIELDS = 8 << 20
_MAX_THREADS = 8
_TAIL_ROWS = 20
_NEWLINE = ord("\n")
_NO_SEPARATOR = "\x1f"
_TOTALS = re.compile(rb'(?i)(\n"?(totals?|sum|summe|average|mean)"?:? ?[,;\t|].*){1,4}\Z')
_LONE_RETURN = re.compile(rb"\r[^\r\n]")
_PLAIN_NUMBER = re.compile(r" *[+-]?[0-9]+([.,][0-9]*)?([eE][+-]?[0-9]+)?")


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return re.split(r"\s+(?![\s(\[])", " ".join(line.split()).removeprefix("# "), maxsplit=MAX_COLUMNS)
    if '"' in line and line.count('"') % 2 == 0:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            pass
    return line.split(separator, MAX_COLUMNS)


def with_line_feeds(data: bytes) -> bytes:
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


T = TypeVar("T")


def _in_parallel(work: Callable[..., T], jobs: Sequence[Sequence[int]]) -> list[T]:
    if len(jobs) < 2:
        return [work(*job) for job in jobs]
    with ThreadPoolExecutor(min(pl.thread_pool_size(), _MAX_THREADS)) as pool:
        return list(pool.map(lambda job: work(*job), jobs))


class _Parsed(NamedTuple):
    fields: pl.DataFrame
    has_holes: list[bool]
    """For each batch, whether it has an empty field."""
    unread: set[int]
    """The numeric columns with a field that is neither empty nor a number."""


@dataclass
class Body:
    """The data lines, which follow `skipped` lines. `width` is their usual number of fields.

    `sample` holds the first rows of that width. Lines are parsed in batches of bytes, several at a time.
    """

    data: Content
    separator: str
    skipped: int
    headings: Sequence[str]
    width: int
    sample: Sequence[Sequence[str]]

    def __post_init__(self) -> None:
        self._measure(self.data)
        if any(_LONE_RETURN.search(self.data, *span) for span in compress(pairwise(self.edges), ~self.is_regular)):
            self._measure(with_line_feeds(self.data[:]))

    def load(self, positions: Sequence[int], *, as_text: bool = False) -> pl.DataFrame:
        """Columns that start with plain numbers are parsed as such, and again as text if any field is not one."""
        if not self.rows:
            return pl.DataFrame(schema={str(k): pl.String for k in positions})
        if self.rows * len(positions) > len(self.data) + _SPARE_FIELDS:  # Each field takes memory, written or not.
            raise InputError(f"nearly all of its {self.rows:,} lines are empty or short. Remove those.")
        heads = {k: [row[k] for row in self.sample if k < len(row)] for k in positions}
        numeric = [k for k, fields in heads.items() if fields and all(map(_PLAIN_NUMBER.fullmatch, fields))]
        comma = uses_decimal_comma([pl.Series(heads[k]) for k in numeric])
        if as_text or comma is None or (comma and self.data.find(b".", self.start) >= 0):
            numeric = []
        fields, has_holes, unread = self._parse(positions, numeric, comma=bool(comma))
        ragged = self._ragged(positions, has_holes)
        if unread:
            fields = fields.with_columns(self._parse(sorted(unread)).fields)
        # Beside a decimal comma, a point may mark thousands, and only the text shows where there was one.
        if numeric and not comma and uses_decimal_comma(fields.get_columns()) is not False:
            fields = self._parse(positions).fields
        return fields if ragged is None else fields.with_columns(pl.Series(RAGGED, ragged))

    def _measure(self, data: Content) -> None:
        """Find where the data starts and stops, less blank lines and totals, and cut it into batches at `edges`."""
        self.data, self.start = data, 0
        for _ in range(self.skipped):
            self.start = data.find(b"\n", self.start) + 1 or len(data)
        for _ in range(_TAIL_ROWS):
            if data[self.start : self.start + 2].startswith((b"\n", b"\r\n")):
                self.start, self.skipped = data.find(b"\n", self.start) + 1, self.skipped + 1
        tail = data[max(len(data) - _TAIL_BYTES, self.start) :]
        text = tail.rstrip(b"\0\x1a\r\n \t" + self.separator.encode())
        filled = len(data) - len(tail) + len(_TOTALS.sub(b"", text))
        self.stop = data.find(b"\n", filled) if filled > self.start else self.start
        self.ends_mid_line = self.stop < 0
        self.stop = len(data) if self.ends_mid_line else self.stop
        self.edges = [self.start]
        while self.edges[-1] < self.stop:
            line_end = data.find(b"\n", min(self.edges[-1] + _BATCH_BYTES, self.stop), self.stop)
            self.edges.append(line_end + 1 or self.stop + 1)
        counts = np.array(_in_parallel(self._count, list(pairwise(self.edges))), int).reshape(-1, 3)
        self.first_rows = np.cumsum([0, *counts[:, 0]]).tolist()
        self.rows = self.first_rows[-1]
        require_at_most(self.rows, MAX_ROWS, "rows")
        self.is_regular = counts[:, 1] == counts[:, 0] * (self.width - 1)  # Batches with no field missing or extra.
        self.has_quotes = counts[:, 2].any()

    def _count(self, start: int, stop: int) -> tuple[int, int, bool]:
        """A batch's lines and separators, and whether it has a quotation mark."""
        lines, separators, has_quotes = 1, 0, False
        for offset, chunk in self._chunks(start, stop - 1):
            lines += int(np.count_nonzero(chunk == _NEWLINE))
            separators += int(np.count_nonzero(chunk == ord(self.separator)))
            has_quotes |= self.data.find(b'"', offset, offset + len(chunk)) >= 0
        return lines, separators, has_quotes

    def _chunks(self, start: int, stop: int) -> Iterator[tuple[int, NDArray[np.uint8]]]:
        for offset in range(start, stop, _CHUNK_BYTES):
            yield offset, np.frombuffer(self.data, np.uint8, min(_CHUNK_BYTES, stop - offset), offset)

    def _parse(self, positions: Sequence[int], numeric: Sequence[int] = (), *, comma: bool = False) -> _Parsed:
        """The columns at these positions, as floats if `numeric`. Batches keep the memory to that of the result."""
        arrays = {k: np.empty(self.rows) for k in numeric}

        def read(text: bytes, columns: Sequence[int], floats: Sequence[int]) -> pl.DataFrame:
            return pl.read_csv(
                text if text.endswith(b"\n") else text + b"\n",
                has_header=False,
                separator=self.separator,
                quote_char='"' if self.has_quotes else None,
                schema={str(k): pl.Float64 if k in floats else pl.String for k in range(max(positions) + 1)},
                columns=list(columns),
                decimal_comma=comma,
                encoding="utf8-lossy",
                ignore_errors=True,
                truncate_ragged_lines=True,
                missing_columns="insert",
                extra_columns="ignore",
                raise_if_empty=False,
            )

        def parse(start: int, stop: int, first: int, last: int) -> _Parsed:
            fields = read(text := self.data[start:stop], positions, numeric)
            if fields.height != last - first:
                raise pl.exceptions.ShapeError("its lines and rows differ in number")
            for k, array in arrays.items():
                np.concatenate([chunk.to_numpy() for chunk in fields[str(k)].get_chunks()], out=array[first:last])
            holed = [k for k in numeric if fields[str(k)].null_count()]
            words = read(text, holed, ()) if holed else fields
            unread = {k for k in holed if words[str(k)].null_count() < fields[str(k)].null_count()}
            return _Parsed(fields.drop(map(str, numeric)), [any(fields.null_count().row(0))], unread)

        def parse_all() -> list[_Parsed]:
            spans = zip(pairwise(self.edges), pairwise(self.first_rows), strict=True)
            return _in_parallel(parse, [(*span, *rows) for span, rows in spans])

        batches = None
        if self.has_quotes:
            with suppress(pl.exceptions.PolarsError), warnings.catch_warnings(record=True) as complaints:
                warnings.simplefilter("always")
                parsed = None if self._has_padded_quotes() else parse_all()
                batches = None if complaints else parsed
            if batches is None:
                self._unquote()
                if not self.rows:
                    return _Parsed(self.load(positions), [], set())
                return self._parse(positions, numeric, comma=comma)
        with damaged_as("text"):
            batches = batches or parse_all()
        texts = pl.concat([batch.fields for batch in batches]).get_columns()
        fields = pl.DataFrame([*texts, *(pl.Series(str(k), array) for k, array in arrays.items())])
        return _Parsed(fields, [each.has_holes[0] for each in batches], {k for each in batches for k in each.unread})

    def _has_padded_quotes(self) -> bool:
        return f'{self.separator} "'.encode() in self.data[self.start : self.start + _TAIL_BYTES]

    def _unquote(self) -> None:
        """Remove quoting that polars cannot parse: a stray mark, or a note whose later lines become empty rows."""
        plain, pending = io.StringIO(), list[str]()
        opening = re.compile(rf'(^|{re.escape(self.separator)}) *"[^"]*$')
        for raw in io.BytesIO(self.data[self.start : self.stop]):
            pending.append(raw.decode(errors="replace").rstrip("\r\n"))
            line = " ".join(pending)
            if line.count('"') % 2 and opening.search(line) and len(pending) < _TAIL_ROWS:
                continue
            for each in pending if line.count('"') % 2 else [line, *[""] * (len(pending) - 1)]:
                plain.write(_NO_SEPARATOR.join(split(each, self.separator)).replace('"', "") + "\n")
            pending = []
        plain.writelines(each.replace(self.separator, _NO_SEPARATOR).replace('"', "") + "\n" for each in pending)
        self.separator = _NO_SEPARATOR
        self._measure(b"\n" * self.skipped + plain.getvalue().encode()[: -1 if self.ends_mid_line else None])

    def _ragged(self, positions: Sequence[int], has_holes: Sequence[bool]) -> Mask | None:
        """The rows that have lost or gained a field, and so have values under the wrong headings. None if none has."""
        is_cut = self.ends_mid_line and self.width - 1 in positions and self._last_number_is_cut()
        suspects = np.flatnonzero(~self.is_regular | np.array(has_holes, bool))
        if not self.rows or not (suspects.size or is_cut):
            return None
        widths, ragged = np.full(self.rows, self.width, np.int32), np.zeros(self.rows, bool)
        allowed = max(self.width, len(self.headings))
        for batch in suspects:
            rows = slice(*self.first_rows[batch : batch + 2])
            edges, widths[rows] = self._lines(self.edges[batch], self.edges[batch + 1] - 1)
            for k in np.flatnonzero(widths[rows] > allowed):
                line = self.data[edges[k] + 1 : edges[k + 1]].decode(errors="replace")
                ragged[rows.start + k] = bool("".join(split(line, self.separator)[allowed:]).strip())
        # Only a row shorter than both neighbours is damaged: some writers omit empty last fields for whole stretches.
        short = np.flatnonzero(widths < min(self.width, len("\n".join(self.headings).rstrip().split("\n"))))
        before, after = (
            np.where(short == end, self.width, widths.take(short + way, mode="clip"))
            for end, way in ((0, -1), (self.rows - 1, 1))
        )
        ragged[short] = widths[short] < np.minimum(before, after)
        ragged[-1] |= is_cut
        return ragged if ragged.any() else None

    def _lines(self, start: int, stop: int) -> tuple[Ints, Ints]:
        """The offsets of the line feeds around each line, and its number of fields."""
        ends, counts, passed = [], [], 0
        for offset, chunk in self._chunks(start, stop):
            line_ends, separators = np.flatnonzero(chunk == _NEWLINE), np.flatnonzero(chunk == ord(self.separator))
            ends.append(offset + line_ends)
            counts.append(passed + np.searchsorted(separators, line_ends))
            passed += len(separators)
        return np.concatenate([[start - 1], *ends, [stop]]), np.diff(np.concatenate([[0], *counts, [passed]])) + 1

    def _last_number_is_cut(self) -> bool:
        """Whether the file ends inside a number: its last one lacks decimals that all those above it have."""
        lines = self.data[max(self.stop - _TAIL_BYTES, self.start) : self.stop].decode(errors="replace").split("\n")
        *above, last = (line.rpartition(self.separator)[2].strip() for line in lines[-_TAIL_ROWS:])
        decimals = {len(match[1]) if (match := re.search(r"[.,](\d+)$", field)) else 0 for field in above}
        if len(above) < 3 or 0 in decimals or not (parts := re.fullmatch(r"[+-]?\d*([.,](\d*))?", last)):
            return False
        if len(decimals) == 1:
            return len(parts[2] or "") < min(decimals)
        return not parts[2] and above[-1].startswith(last)
