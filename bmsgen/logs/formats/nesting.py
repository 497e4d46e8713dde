"""Neware's and Landt's layered reports, in which records are indented under their step, and steps under their cycle."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import polars as pl

from bmsgen.logs.formats.headings import recognise
from bmsgen.logs.formats.table import LINE, is_data
from bmsgen.logs.formats.vocabulary import CYCLE, STEP

ROWS_ABOVE = 8
"""How far above the records' header to look: enough for the header and first row of the cycles and the steps."""


@dataclass(frozen=True)
class _Level:
    position: int
    headings: Sequence[str]
    first: str | None
    """The number of the first cycle or step, if its row stands above the records' header."""


@dataclass(frozen=True)
class Nesting:
    headings: Sequence[str]
    """The records' headings, with those of the cycle and the step put in the indented columns."""
    depth: int
    levels: Sequence[_Level]

    def holds(self, row: Sequence[str]) -> bool:
        return _indent(row) >= self.depth

    def records(
        self, load: Callable[[Sequence[int]], pl.DataFrame], first_line: int, positions: Sequence[int]
    ) -> pl.DataFrame:
        margin = [str(level.position) for level in self.levels]
        # A cycle's first step may follow on the cycle's own row.
        appended = len(self.levels[0].headings)
        extra = [appended] if len(margin) == 2 and appended < len(self.headings) else []
        fields = load(sorted({*map(int, margin), *extra, *positions}))
        fields = fields.with_columns(pl.col(margin).cast(pl.String).str.strip_chars().replace("", None))
        is_record = fields.select(pl.all_horizontal(pl.col(margin).is_null())).to_series()
        if extra:
            step = pl.when(pl.col(margin[0]).is_null()).then(margin[1]).otherwise(pl.col(str(appended)).cast(pl.String))
            fields = fields.with_columns(step.alias(margin[1]))
        numbers = (
            pl.col(str(level.position)).forward_fill().fill_null(pl.lit(level.first, pl.String))
            for level in self.levels
        )
        return fields.with_columns(numbers).with_row_index(LINE, first_line).filter(is_record)


def find_nesting(above: Sequence[Sequence[str]], headings: Sequence[str]) -> Nesting | None:
    """A layered report has, just above the records' header, less indented headers of cycles or steps."""
    levels, named = [], list(headings)
    for position in range(min(_indent(headings), ROWS_ABOVE)):
        rows = [row for row in above if _indent(row) == position < len(row)]
        for row in rows:
            if not is_data(row) and (recognise(row[position], CYCLE) or recognise(row[position], STEP)):
                levels.append(_Level(position, row, None if rows[-1] is row else rows[-1][position]))
                named[position] = row[position]
                break
    # A remark such as "Cycle, 5" is no header.
    if not levels or any(sum(1 for field in level.headings if field.strip()) < 3 for level in levels):
        return None
    return Nesting(named, _indent(headings), levels)


def _indent(row: Sequence[str]) -> int:
    return next((k for k, field in enumerate(row) if field.strip()), len(row))
