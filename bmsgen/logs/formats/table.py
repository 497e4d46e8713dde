"""A table of cells, and finding its header among the rows above it."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice

import polars as pl

from bmsgen.errors import InputError
from bmsgen.logs.formats.headings import Query
from bmsgen.logs.formats.limits import HEADER_SEARCH_ROWS, MAX_COLUMNS, MAX_ROWS, require_at_most

LINE = "line"
"""In a table's cells, an optional column of the rows' numbers in the file."""
RAGGED = "ragged"
"""An optional column that is true where a row has too few or too many fields."""

_ROWS_TO_DATA = 12


@dataclass(frozen=True, kw_only=True)
class Table:
    headings: Sequence[str]
    load: Callable[[Sequence[int]], pl.DataFrame]
    """The cells at these positions, in columns named by position. Only these are ever parsed."""
    name: str = ""
    units: Sequence[str] = ()
    first_line: int = 1
    line_word: str = "row"
    doubts: Sequence[str] = ()


@dataclass(frozen=True)
class Book:
    format: str
    tables: Sequence[Table]
    in_sequence: bool = False
    """Its tables are usually the parts of one test."""


@dataclass(frozen=True)
class Header:
    row: int
    """Counted from 0, as `first_data` is."""
    headings: Sequence[str]
    units: Sequence[str]
    first_data: int
    score: tuple[int, ...]

    @property
    def is_perfect(self) -> bool:
        return self.score[:3] == (0, 0, 1)


def looks_numeric(cell: str) -> bool:
    return re.match(r"\s*[-+\N{MINUS SIGN}]?[.,]?\d", cell) is not None


def is_data(row: Sequence[str]) -> bool:
    filled = [cell for cell in row if cell.strip()]
    return len(filled) > 1 and 2 * sum(map(looks_numeric, filled)) >= len(filled)


def find_header(rows: Iterable[Sequence[str]], query: Query) -> Header:
    """The row that names the most of what is wanted, and has data under it. Failing that, the likeliest."""
    best = Header(-1, [], [], 0, (-len(query.quantities) - len(query.named) - 1,))
    seen_data = False
    rows = iter(rows)
    following = list(islice(rows, _ROWS_TO_DATA))
    for number in range(HEADER_SEARCH_ROWS):
        if not following:
            break
        row, *following = *following, *islice(rows, 1)
        filled = sum(1 for cell in row if cell.strip())
        if not filled or (seen_data and is_data(row)):
            continue
        if len(row) > MAX_COLUMNS:
            continue
        has_data = any(is_data(each) and 2 * len(each) > filled for each in following)
        if is_data(row) and (numbered := query.score([""] * len(row))) >= query.score(row):
            seen_data = True
            found = Header(number - 1, [""] * len(row), [], number, (*numbered, True, 0))
        else:
            below = next((k for k, each in enumerate(following) if "".join(each).strip()), 0)
            units = following[below] if following and _is_units(following[below], row, query) else []
            first_data = number + 1 + (below + 1 if units else 0)
            found = Header(number, row, units, first_data, (*query.score(row, units), has_data, filled))
        if found.score > best.score:
            best = found
        if best.is_perfect and best.score[3] > 1:
            break
    return best


def _is_units(row: Sequence[str], headings: Sequence[str], query: Query) -> bool:
    if any(looks_numeric(cell) and cell.strip() != "1" for cell in row):
        return False
    return any(quantity.unit(cell) for cell in row[: len(headings)] for quantity in query.quantities) or all(
        re.fullmatch(r"\s*([\[(].*[\])]|-|units?)?\s*", cell, re.IGNORECASE) for cell in row
    )


def of_columns(columns: Mapping[str, Callable[[], pl.Series]], name: str = "") -> Table:
    """A table whose columns are already apart."""
    makers = list(columns.values())
    require_at_most(len(makers), MAX_COLUMNS, "columns")

    def load(positions: Sequence[int]) -> pl.DataFrame:
        cells = [makers[k]().alias(str(k)) for k in positions]
        if len(lengths := {len(column) for column in cells}) > 1:
            raise InputError(f"its columns have {min(lengths)} to {max(lengths)} values. Give one for each time.")
        require_at_most(max(lengths, default=0), MAX_ROWS, "rows")
        as_text = (pl.Categorical, pl.Enum, pl.Null)
        return pl.DataFrame([column.cast(pl.String) if column.dtype in as_text else column for column in cells])

    return Table(name=name, headings=list(columns), load=load)


@contextmanager
def damaged_as(kind: str) -> Iterator[None]:
    """Around a library's parser, which may fail on a damaged file in any way, a panic in Rust among them."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:
        cause = "".join(filter(str.isprintable, str(error).partition("\n")[0]))[:100] or type(error).__name__
        raise InputError(f"this {kind} is damaged or cut short ({cause}). Copy or export it again.") from None
