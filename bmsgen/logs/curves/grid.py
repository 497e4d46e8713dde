"""A small file as rows of text, for tables whose header may take several rows, or none."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from unicodedata import normalize

import fastexcel
import polars as pl

from bmsgen.errors import InputError
from bmsgen.files import decode
from bmsgen.logs.formats.body import split
from bmsgen.logs.formats.headings import Quantity, Query
from bmsgen.logs.formats.opening import decompressed, open_bytes
from bmsgen.logs.formats.table import Book, damaged_as

_NOTHING = Query([Quantity("nothing", ())], [("nothing",)])
"""No header answers it, so no text is parsed as a log's would be."""
_MEASURE = re.compile(r"(?i)['=]?\"?[-+\N{MINUS SIGN}(]?[.,]?\d[\d.,' \u2019]*(e[-+]?\d+)?\)?\s*(m?v|m?ah|%)?\"?")


@dataclass(frozen=True)
class Grid:
    name: str
    """Of a worksheet."""
    rows: Sequence[Sequence[str]]
    row_word: str = "row"


def is_measure(field: str) -> bool:
    """A number that may be a point's capacity or voltage, which "0.5C" is not."""
    return _MEASURE.fullmatch(field) is not None


def grids_of_file(data: bytes, max_bytes: int) -> list[Grid]:
    if len(data := decompressed(data)) > max_bytes:
        raise InputError(f"it unpacks to over {max_bytes:,} bytes, the limit for curves. Give fewer points.")
    book = open_bytes(data, _NOTHING)  # It refuses what is damaged, too large, or of no format that is read.
    if book.format.endswith((" in zip", " in tar")):
        raise InputError("curves are not read from inside an archive. Unpack it.")
    if book.format.startswith("text"):
        lines = re.split(r"\r*\n|\r", decode(data))
        return [Grid("", _split(lines), "line")]
    if book.format != "workbook":
        return grids_of_book(book)
    with damaged_as("workbook"):
        sheets = fastexcel.read_excel(data)
        return [
            Grid(name, _text(sheets.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()))
            for name in sheets.sheet_names
        ]


def grids_of_book(book: Book) -> list[Grid]:
    return [Grid(table.name, [table.headings, *_text(table.load(range(len(table.headings))))]) for table in book.tables]


def _text(frame: pl.DataFrame) -> list[list[str]]:
    return [_cleaned(["" if each is None or each != each else str(each) for each in row]) for row in frame.iter_rows()]


def _split(lines: Sequence[str]) -> list[list[str]]:
    """By the first separator that finds points. A comma comes late, as it may be a decimal mark."""
    has_spaced_commas = any(re.fullmatch(r" *(-?\d+,\d+ +)+-?\d+,\d+ *", line) for line in lines)
    separators = "\t;| ," if has_spaced_commas else "\t;|, "
    options = [[_cleaned(split(line, each)) for line in lines] for each in separators]
    points = [sum(sum(map(is_measure, row)) > 1 for row in rows) for rows in options]
    return next(rows for rows, count in zip(options, points, strict=True) if 2 * count >= max(points))


def _cleaned(fields: Sequence[str]) -> list[str]:
    """Without stray spaces and the usual marks of a missing value."""
    texts = (" ".join(re.sub("[\ufeff\u200b]", "", normalize("NFKC", field)).split()) for field in fields)
    return ["" if re.fullmatch(r"(?i)nan|#?n/?a|null|none|[-\u2013\u2014]+", text) else text for text in texts]
