"""Arguments and output that several commands have in common."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from bmsgen.errors import InputError
from bmsgen.files import write_files

F = TypeVar("F", bound=Callable[..., Any])

FAILED_CHECK = 1
# The readers check paths themselves, with messages that say what to do.
PATH = click.Path(path_type=Path, readable=False)

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def output_option(metavar: str, what: str) -> Callable[[F], F]:
    return click.option("-o", "--output", type=PATH, required=True, metavar=metavar, help=what)


def number_option(flag: str, key: str, metavar: str, what: str) -> Callable[[F], F]:
    """A float that is None if absent. `given` drops it then, so that the Python API alone holds the defaults."""
    return click.option(flag, key, type=float, metavar=metavar, help=what)


def given(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def list_option(flag: str, key: str, metavar: str, what: str) -> Callable[[F], F]:
    def parse(ctx: click.Context, param: click.Parameter, text: str | None) -> list[float] | None:
        try:
            return None if text is None else [float(part) for part in text.split(",")]
        except ValueError:
            raise click.BadParameter(f"{text!r}: give a number, or several with commas between. {what}") from None

    return click.option(flag, key, metavar=metavar, callback=parse, help=what)


def soc0_list_option(if_absent: str) -> Callable[[F], F]:
    return list_option(
        "--soc0", "soc0", "X[,X...]", f"SOC at the start, 0 to 1: one for all logs, or one each. {if_absent}"
    )


def protect_inputs(output: Path, inputs: Iterable[Path | None], option: str = "-o") -> None:
    if output.exists() and any(path and path.exists() and output.samefile(path) for path in inputs):
        raise InputError(f"{output}: this is also an input, and would be lost. Give {option} another path.")


def write_outputs(outputs: Mapping[Path, str | bytes]) -> None:
    write_files(outputs)
    click.echo(f"Wrote {', '.join(map(str, outputs))}")


def print_json(document: Any) -> None:
    click.echo(json.dumps(document, indent=2))


def optional(value: float | None, spec: str, absent: str = "-") -> str:
    return absent if value is None else format(value, spec)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is set left, and the rest right."""
    lines = [headings, *rows]
    widths = [max(len(line[k]) for line in lines) for k in range(len(headings))]
    for first, *rest in lines:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        click.echo("  ".join([first.ljust(widths[0]), *cells]).rstrip())
