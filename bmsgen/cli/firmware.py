"""The commands that generate C and run it."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import bmsgen
from bmsgen.cli import summaries
from bmsgen.cli.shared import FAILED_CHECK, PATH, F, json_option, output_option, print_json, protect_inputs
from bmsgen.errors import naming


def _number(flag: str, key: str, metavar: str, what: str) -> Callable[[F], F]:
    """An option that is passed on only when given, so that the Python API alone holds the defaults."""
    return click.option(flag, key, type=float, metavar=metavar, help=what)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


@click.command()
@click.argument("model", metavar="MODEL.json", type=PATH)
@click.option("--name", default="cell", help="The prefix of the C symbols and file names.")
@_number("--period", "period_s", "S", "Seconds between steps. [default: 1]")
@_number("--max-current", "max_current_A", "A", "The C clamps to this. [default: 3 times the fitted peak, or 5C]")
@_number("--error-budget-mv", "error_budget_mV", "MV", "How far the C may be from the model. [default: 0.1]")
@_number("--voltage-error-mv", "voltage_error_mV", "MV", "The voltage sensor's error, 1 sigma. [default: 1]")
@_number(
    "--current-offset-ma",
    "current_offset_mA",
    "MA",
    "The current sensor's offset, 1 sigma. [default: C/1000]",
)
@_number("--current-gain-error-pct", "current_gain_error_pct", "PCT", "Its gain error, 1 sigma. [default: 0.5]")
@_number(
    "--resistance-error-pct",
    "resistance_error_pct",
    "PCT",
    "The cells' spread in resistance. [default: from the fit]",
)
@output_option("DIR", "The folder to write.")
def generate(model: Path, name: str, output: Path, **options: float | None) -> None:
    """Write fixed-point C for a model."""
    cell = bmsgen.load_model(model)
    with naming(model):
        firmware = bmsgen.generate(cell, name=name, **_given(options))
    firmware.write(output)
    summaries.print_firmware(firmware)
    click.echo(f"Wrote {output}: compile {name}.c and include {name}.h")


@click.command()
@click.argument("directory", metavar="DIR", type=PATH)
@click.argument("paths", metavar="[LOG...]", nargs=-1, type=PATH)
@_number("--voltage-tolerance-mv", "voltage_tolerance_mV", "MV", "[default: the error budget]")
@_number("--soc-tolerance-pct", "soc_tolerance_pct", "PCT", "In points of SOC. [default: 0.1]")
@json_option
def verify(directory: Path, paths: tuple[Path, ...], as_json: bool, **options: float | None) -> None:
    """Compare the compiled C with Python at every step."""
    firmware = bmsgen.load_firmware(directory)
    result = bmsgen.verify(firmware, [bmsgen.read_log(path) for path in paths], **_given(options))
    if as_json:
        print_json(asdict(result))
    else:
        summaries.print_verification(result)
    if not result.passed:
        raise SystemExit(FAILED_CHECK)


@click.command()
@click.argument("directory", metavar="DIR", type=PATH)
@click.argument("path", metavar="LOG", type=PATH)
@_number("--soc0", "soc0", "X", "A first guess, 0 to 1. [default: from the first voltage]")
@_number("--soc0-sigma", "soc0_sigma", "X", "The standard deviation of that guess. [default: 0.3]")
@output_option("out.csv", "The CSV file to write, a row for each step.")
def replay(directory: Path, path: Path, output: Path, **options: float | None) -> None:
    """Run the compiled SOC estimator on a log."""
    from bmsgen.logs.writer import write_csv

    firmware = bmsgen.load_firmware(directory)
    protect_inputs(output, [path, *(directory / name for name in firmware.files)])
    run = bmsgen.replay(firmware, bmsgen.read_log(path), **_given(options))
    write_csv(output, vars(run))
    click.echo(
        f"Wrote {output}: {len(run.soc):,} rows, SOC {run.soc[0]:.4f} to {run.soc[-1]:.4f} +- {run.soc_sigma[-1]:.4f}"
    )


COMMANDS = (generate, verify, replay)
