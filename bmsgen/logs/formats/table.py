"""A table of unparsed fields, and finding its header among the rows above it."""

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
"""An optional column in what `Table.load` returns: each row's number in the file."""
RAGGED = "ragged"
"""An optional column that is true where a row has too few or too many fields."""

_ROWS_TO_DATA = 12


@dataclass(frozen=True, kw_only=True)
class Table:
    headings: Sequence[str]
    load: Callable[[Sequence[int]], pl.DataFrame]
    """Reads the columns at these positions, and names each by its position. No other column is ever parsed."""
    name: str = ""
    units: Sequence[str] = ()
    first_line: int = 1
    line_word: str = "row"
    doubts: Sequence[str] = ()


@dataclass(frozen=True)
class Book:
    """The tables of one file: its sheets, its structs, or just one."""

    format: str
    tables: Sequence[Table]
    in_sequence: bool = False
    """In this format, the tables are usually consecutive parts of one test."""


@dataclass(frozen=True)
class Header:
    row: int
    """Counted from 0, as `first_data` is."""
    headings: Sequence[str]
    units: Sequence[str]
    first_data: int
    score: tuple[int, ...]
    """`Query.score`, then whether data follows, then the number of headings. Higher is better."""

    @property
    def is_perfect(self) -> bool:
        return self.score[:3] == (0, 0, 1)


def looks_numeric(field: str) -> bool:
    return re.match(r"\s*[-+\N{MINUS SIGN}]?[.,]?\d", field) is not None


def is_data(row: Sequence[str]) -> bool:
    filled = [field for field in row if field.strip()]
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
        filled = sum(1 for field in row if field.strip())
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
    if any(looks_numeric(field) and field.strip() != "1" for field in row):
        return False
    return any(quantity.unit(field) for field in row[: len(headings)] for quantity in query.quantities) or all(
        re.fullmatch(r"\s*([\[(].*[\])]|-|units?)?\s*", field, re.IGNORECASE) for field in row
    )


def of_columns(columns: Mapping[str, Callable[[], pl.Series]], name: str = "") -> Table:
    """A table from a function for each heading, which makes that column when it is needed."""
    makers = list(columns.values())
    require_at_most(len(makers), MAX_COLUMNS, "columns")

    def load(positions: Sequence[int]) -> pl.DataFrame:
        fields = [makers[k]().alias(str(k)) for k in positions]
        if len(lengths := {len(column) for column in fields}) > 1:
            raise InputError(f"its columns have {min(lengths)} to {max(lengths)} values. Give one for each time.")
        require_at_most(max(lengths, default=0), MAX_ROWS, "rows")
        as_text = (pl.Categorical, pl.Enum, pl.Null)
        return pl.DataFrame([column.cast(pl.String) if column.dtype in as_text else column for column in fields])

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
