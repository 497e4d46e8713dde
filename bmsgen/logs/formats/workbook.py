"""Excel workbooks."""

import logging
from collections.abc import Sequence
from functools import partial

import fastexcel
import polars as pl

from bmsgen.logs.formats.headings import Query
from bmsgen.logs.formats.limits import HEADER_SEARCH_ROWS, MAX_COLUMNS, require_at_most
from bmsgen.logs.formats.nesting import ROWS_ABOVE, find_nesting
from bmsgen.logs.formats.table import Book, Header, Table, damaged_as, find_header

_KIND = "workbook"
_NEAR_ROWS = 100


def open_workbook(data: bytes, query: Query, sheet: str | None) -> Book:
    logging.getLogger("fastexcel").setLevel(logging.ERROR)  # It remarks on every empty column.
    with damaged_as(_KIND):
        book = fastexcel.read_excel(data)
        names = [name for name in book.sheet_names if name == sheet] or book.sheet_names
        return Book("workbook", [_table(book, name, query) for name in names])


def _table(book: fastexcel.ExcelReader, name: str, query: Query) -> Table:
    for count in (_NEAR_ROWS, HEADER_SEARCH_ROWS):
        sheet = book.load_sheet(name, header_row=None, skip_rows=0, n_rows=count, dtypes="string")
        require_at_most(sheet.width, MAX_COLUMNS, "columns")
        # Positions count from column A, and the data starts at the first column in use.
        margin = ("",) * (sheet.selected_columns[0].absolute_index if sheet.width else 0)
        fields = sheet.to_polars().fill_null("")
        header = find_header((margin + row for row in fields.iter_rows()), query)
        if header.is_complete or sheet.height < count:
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
        doubts=header.doubts,
        past_limit=header.past_limit,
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
