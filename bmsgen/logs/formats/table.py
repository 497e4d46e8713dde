"""A table of unparsed fields, and finding its header among the rows above it."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice

import polars as pl

from bmsgen.errors import InputError
from bmsgen.logs.formats.headings import Column, NoSuchColumn, Query
from bmsgen.logs.formats.limits import HEADER_SEARCH_ROWS, MAX_COLUMNS, MAX_ROWS, require_at_most

LINE = "line"
"""An optional column in what `Table.load` returns: each row's number in the file."""
RAGGED = "ragged"
"""An optional column that is true where a row has too few or too many fields."""

_TABLE_ROWS = 10  # Settings come in shorter blocks than this.
_LONG_TABLE_ROWS = 100
_MAX_BLANK_ROWS = 12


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
    past_limit: str = ""
    """A sentence on the limit that ended the search for a header, if one did."""
    start_s: float | None = None
    """When its test began, in seconds since 1970, if the file says so beside the table."""
    cell: str = ""
    """The cell's name, likewise."""

    def require(self, query: Query) -> dict[str, list[Column]]:
        try:
            return query.require(self.headings, self.units)
        except NoSuchColumn as error:
            raise NoSuchColumn(f"{self.past_limit} So there is {error}") if self.past_limit else error from None


@dataclass(frozen=True)
class Book:
    """The tables of one file: its sheets, its structs, or just one."""

    format: str
    tables: Sequence[Table]
    has_default: bool = True
    """Whether the first table is the one that a user would mean, as in a workbook."""


@dataclass(frozen=True)
class Header:
    row: int
    """Counted from 0, as `first_data` is."""
    headings: Sequence[str]
    units: Sequence[str]
    first_data: int
    match: tuple[int, int]
    """`Query.score`."""
    positions: Sequence[int] = ()
    """Of the columns that were recognised."""
    rows: int = 0
    """Of data under it, as far as they were counted."""
    doubts: Sequence[str] = ()
    past_limit: str = ""

    @property
    def is_complete(self) -> bool:
        return self.match[0] == 0 and self.rows > 0

    @property
    def score(self) -> tuple[int, ...]:
        """Higher is better."""
        filled = sum(1 for heading in self.headings if heading.strip())
        return self.is_complete, not self.is_complete and self.rows >= _TABLE_ROWS, *self.match, self.rows > 0, filled

    @property
    def is_perfect(self) -> bool:
        return self.is_complete and self.match == (0, 0) and len(self.headings) > 1


def looks_numeric(field: str) -> bool:
    return re.match(r"\s*[-+\N{MINUS SIGN}]?[.,]?\d", field) is not None


def is_data(row: Sequence[str]) -> bool:
    filled = [field for field in row if field.strip()]
    return len(filled) > 1 and 2 * sum(map(looks_numeric, filled)) >= len(filled)


def find_header(rows: Iterable[Sequence[str]], query: Query) -> Header:
    """The row that names the most of what is wanted, and has the data under it. Failing that, the likeliest."""
    headers: dict[tuple[str, ...], Header] = {}  # By their headings, as a header may be repeated.
    counts: Counter[tuple[str, ...]] = Counter()
    above: tuple[str, ...] = ()
    past_limit, rows = "", iter(rows)
    following = list(islice(rows, _MAX_BLANK_ROWS))
    for number in range(HEADER_SEARCH_ROWS + _TABLE_ROWS):
        if not following or (counts[above] >= _LONG_TABLE_ROWS and headers[above].match[0] == 0):
            break
        row, *following = *following, *islice(rows, 1)
        filled, header = sum(1 for field in row if field.strip()), headers.get(above)
        if len(row) > MAX_COLUMNS:
            past_limit = f"it has more than {MAX_COLUMNS:,} columns, which is the limit."
        elif not filled or (header and header.match[0] == 0 and number < header.first_data):
            continue
        elif header and _is_under(row, header) and not _names_more(row, header, query):
            counts[above] += 1
        elif number < HEADER_SEARCH_ROWS:
            found = _as_header(number, row, following, query)
            # A short remark amid the data does not end the table.
            if not header or found.score > header.score or not header.positions or 2 * filled > header.score[-1]:
                above = tuple(found.headings)
                counts[above] += found.row < number
                headers.setdefault(above, found)
    best = _best_header([replace(header, rows=counts[key]) for key, header in headers.items()], query)
    if following and not (best.rows >= _LONG_TABLE_ROWS and best.score[-1] > 1):
        past_limit = past_limit or f"the search for a header is limited to the first {HEADER_SEARCH_ROWS:,} rows."
    return replace(best, past_limit=past_limit)


def _is_under(row: Sequence[str], header: Header) -> bool:
    if header.match[0] == 0 and header.score[-1]:
        numeric = sum(looks_numeric(row[k]) for k in header.positions if k < len(row))
        return numeric > (0 if len(row) == len(header.headings) or is_data(row) else 1)
    return is_data(row) and 2 * len(row) > header.score[-1]


def _names_more(row: Sequence[str], header: Header, query: Query) -> bool:
    """A header can look like data, if most of its headings are numbers."""
    words = [field for field in row if field.strip() and not looks_numeric(field)]
    return header.match[0] < 0 and len(words) > 1 and query.score(row) > header.match


def _as_header(number: int, row: Sequence[str], following: Sequence[Sequence[str]], query: Query) -> Header:
    """A row of data stands under a header of empty headings, whose columns the user can name by number."""
    if is_data(row) and query.score([""] * len(row)) >= query.score(row):
        return Header(number - 1, [""] * len(row), [], number, query.score([""] * len(row)))
    below = next((k for k, each in enumerate(following) if "".join(each).strip()), 0)
    units = following[below] if following and _is_units(following[below], row, query) else []
    positions = [columns[0].position for columns in query.find(row, units).values()]
    return Header(number, row, units, number + 1 + (below + 1 if units else 0), query.score(row, units), positions)


def _best_header(headers: Sequence[Header], query: Query) -> Header:
    """Of equals, the first. But a short table above a long one of another shape is a list of settings or of steps."""
    nothing = Header(-1, [], [], 0, (-len(query.quantities) - len(query.named) - 1, 0))
    best = max(headers, key=lambda each: each.score[: 4 if each.is_complete else None], default=nothing)
    for later in headers:
        is_longer = later.row > best.row and later.is_complete and later.rows > max(3 * best.rows, _TABLE_ROWS)
        if is_longer and (best.rows <= 2 or (later.match >= best.match and later.score[-1] != best.score[-1])):
            doubt = f"the short table in row {best.row + 1} was taken for settings. Remove the other if it is the log."
            best = replace(later, doubts=[doubt] * (best.rows > 2))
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
