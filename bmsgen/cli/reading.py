"""The options that say how to read a log, which every command that takes one shares."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import wraps
from itertools import cycle
from pathlib import Path
from typing import Any

import click

import bmsgen
from bmsgen.cli.shared import F, given, list_option
from bmsgen.errors import InputError

_MAX_SELECTED = 100_000


@dataclass(frozen=True)
class LogReader:
    temperatures_C: Sequence[float] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    """Keywords of `read_log`, for every file alike."""

    def logs(self, paths: Sequence[Path]) -> "list[bmsgen.Log]":
        from bmsgen.logs.curves.reader import refusing_curves

        logs = []
        for path, at_C in zip(paths, cycle(self.temperatures(len(paths)))):
            with refusing_curves(path):
                logs.append(bmsgen.read_log(path, temperature_C=at_C, **self.options))
        return logs

    def log(self, path: Path) -> "bmsgen.Log":
        return self.logs([path])[0]

    def log_or_cells(self, path: Path, max_cell_V: float) -> "bmsgen.Log | list[bmsgen.Log]":
        """All the cells of a pack, if the user asks for them or does not choose."""
        from bmsgen.logs.columns.series import SeveralCells
        from bmsgen.logs.reader import read

        at_C, options = self.temperatures(1)[0], self.options
        if options.get("cell") != "all":
            with suppress(SeveralCells):
                reading = read(path, options, temperature_C=at_C)  # type: ignore[arg-type]
                voltage_V = reading.log.voltage_V
                if "cell_voltage" not in reading.record.rows.channels or voltage_V is None or voltage_V[0] < max_cell_V:
                    reading.notes.announce(reading.log.name)
                    return reading.log
        return bmsgen.read_cells(path, temperature_C=at_C, **options)

    def charges(self, path: Path) -> "list[bmsgen.Charge]":
        return bmsgen.read_charges(path, **self.options)

    def temperatures(self, count: int) -> Sequence[float | None]:
        if self.temperatures_C and len(self.temperatures_C) not in (1, count):
            raise InputError(
                f"--temperature has {len(self.temperatures_C)} values for {count} log(s). "
                "Give one for all, or one each."
            )
        return self.temperatures_C or [None]


def _pairs(ctx: click.Context, param: click.Parameter, texts: Sequence[str]) -> dict[str, str] | None:
    pairs = {}
    for text in texts:
        key, _, value = text.partition("=")
        if not value or key.strip().lower() in pairs:
            raise click.BadParameter(f"{text!r}: give {param.metavar}, once for each quantity.")
        pairs[key.strip().lower()] = value
    return pairs or None


def _numbers(ctx: click.Context, param: click.Parameter, texts: Sequence[str]) -> list[int] | None:
    numbers: list[int] = []
    for part in (part for text in texts for part in text.split(",")):
        span = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part)
        if not span or not 0 <= int(span[2] or span[1]) - int(span[1]) < _MAX_SELECTED:
            raise click.BadParameter(f"{part!r}: give whole numbers, such as 7 or 2,5-8.")
        numbers += range(int(span[1]), int(span[2] or span[1]) + 1)
    return numbers or None


def _span(ctx: click.Context, param: click.Parameter, text: str | None) -> tuple[float | None, float | None] | None:
    if text is None:
        return None
    try:
        start_s, stop_s = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise click.BadParameter(f"{text!r}: give seconds, such as 600:4200, or 600: for all that follows.") from None
    return start_s, stop_s


def _cell(ctx: click.Context, param: click.Parameter, text: str | None) -> int | str | None:
    return int(text) if text and re.fullmatch(r"[0-9]{1,9}", text) else text and text.lower()


def _repeatable(flag: str, key: str, metavar: str, parse: Callable[..., object], what: str) -> Callable[[F], F]:
    return click.option(flag, key, metavar=metavar, multiple=True, callback=parse, help=what)


_COLUMN_HELP = "The heading or number of time, current, voltage, temperature, charge, step or cycle."
_FILE_OPTIONS: list[Callable[[Any], Any]] = [
    _repeatable("--column", "columns", "QUANTITY=NAME", _pairs, _COLUMN_HELP),
    _repeatable("--unit", "units", "QUANTITY=UNIT", _pairs, "Such as current=mA or time=0.1s."),
    click.option("--sign", type=click.Choice(["charge", "discharge"]), help="What the file counts as positive."),
    click.option("--sheet", metavar="NAME", help="The worksheet, MATLAB struct or archived file to read."),
    click.option("--run", type=int, metavar="N", help="Of several runs in one file. [default: the last]"),
    click.option(
        "--cell", metavar="N|mean", callback=_cell, help="Of cells in series: one, their mean, or for replay all."
    ),
    click.option("--series", "series_cells", type=int, metavar="N", help="The voltage is of N cells: read their mean."),
    _repeatable("--step", "steps", "N[,N-M]", _numbers, "Keep only these steps."),
    _repeatable("--cycle", "cycles", "N[,N-M]", _numbers, "Keep only these cycles."),
    click.option("--time-range", "time_range_s", metavar="FROM:TO", callback=_span, help="Keep only these seconds."),
]


def file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds all the options but --temperature, and hands them to the command as one `reader`."""

    @wraps(command)
    def with_reader(temperatures_C: list[float] | None = None, **options: Any) -> None:
        from bmsgen.logs.columns.options import ReadOptions

        chosen = given({key: options.pop(key) for key in ReadOptions.__annotations__})
        command(reader=LogReader(temperatures_C, chosen), **options)

    for option in reversed(_FILE_OPTIONS):
        option(with_reader)
    return with_reader


def log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options, and hands them to the command as one `reader`."""
    what = "For logs with no temperature column: one for all, or one each."
    return list_option("--temperature", "temperatures_C", "C[,C...]", what)(file_options(command))
