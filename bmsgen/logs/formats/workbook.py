"""Excel workbooks."""

import logging
import re
import zipfile
from collections.abc import Sequence
from functools import partial

import fastexcel
import polars as pl

from bmsgen.logs.formats.headings import Query
from bmsgen.logs.formats.limits import HEADER_SEARCH_ROWS, MAX_COLUMNS, MAX_SHEET_CELLS, require_at_most
from bmsgen.logs.formats.nesting import ROWS_ABOVE, find_nesting
from bmsgen.logs.formats.table import Book, Header, Table, damaged_as, find_header

_KIND = "workbook"
_CHUNK_BYTES = 1 << 20
_NEAR_ROWS = 100
_OVERLAP_BYTES = 64


def open_workbook(data: bytes, query: Query, sheet: str | None) -> Book:
    logging.getLogger("fastexcel").setLevel(logging.ERROR)  # It remarks on every empty column.
    with damaged_as(_KIND):
        book = fastexcel.read_excel(data)
        names = [name for name in book.sheet_names if name == sheet] or book.sheet_names
        return Book("workbook", [_table(book, name, query) for name in names])


def require_compact_sheets(archive: zipfile.ZipFile) -> None:
    """A sheet is unpacked to a full rectangle, so one far-off cell can ask for any amount of memory."""
    for name in (name for name in archive.namelist() if re.search(r"worksheets/[^/]+\.xml$", name)):
        columns, rows, last = 26, 1, b""
        with archive.open(name) as part:
            while chunk := part.read(_CHUNK_BYTES):
                text, last = last + chunk, chunk[-_OVERLAP_BYTES:]
                for letters in set(re.findall(rb' r="([A-Z]{2,7})\d', text)):
                    columns = max(columns, sum((code - 64) * 26**k for k, code in enumerate(reversed(letters))))
                if numbers := re.findall(rb' r="[A-Z]*(\d{1,12})"', text[-_CHUNK_BYTES // 16 :]):
                    rows = max(rows, *map(int, numbers))
                # Rows rise through a sound sheet, so only one with more digits can lie beyond a chunk's last.
                rows = max([rows, *map(int, re.findall(rb' r="[A-Z]*(\d{%d,20})"' % (len(str(rows)) + 1), text))])
                require_at_most(columns * rows, MAX_SHEET_CELLS, "cells in the used range of a sheet")


def _table(book: fastexcel.ExcelReader, name: str, query: Query) -> Table:
    for count in (_NEAR_ROWS, HEADER_SEARCH_ROWS):
        sheet = book.load_sheet(name, header_row=None, skip_rows=0, n_rows=count, dtypes="string")
        require_at_most(sheet.width, MAX_COLUMNS, "columns")
        # Positions count from column A, and the data starts at the first column in use.
        margin = ("",) * (sheet.selected_columns[0].absolute_index if sheet.width else 0)
        fields = sheet.to_polars().fill_null("")
        header = find_header((margin + row for row in fields.iter_rows()), query)
        if header.score[0] == 0 or sheet.height < count:
            break
    above = fields.head(max(header.row, 0)).tail(ROWS_ABOVE)
    nesting = find_nesting([margin + row for row in above.iter_rows()], header.headings)
    load, first_line = partial(_load, book, name, header), header.first_data + 1
    return Table(
        name=name,
        headings=nesting.headings if nesting else header.headings,
        units=header.units,
        load=partial(nesting.records, load, first_line) if nesting else load,
        first_line=first_line,
    )


def _load(book: fastexcel.ExcelReader, name: str, header: Header, positions: Sequence[int]) -> pl.DataFrame:
    with damaged_as(_KIND):
        sheet = book.load_sheet(
            name,
            header_row=None,
            skip_rows=header.first_data,
            use_columns=sorted(positions),
            schema_sample_rows=None,
        )
        fields = sheet.to_polars().with_columns(pl.col(pl.Null).cast(pl.String))
        return fields.rename(dict(zip(fields.columns, map(str, sorted(positions)), strict=True)))
