"""The command that sets the identification methods side by side."""

import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

import bmsgen
from bmsgen.cli.reading import LogReader, log_options
from bmsgen.cli.shared import (
    FAILED_CHECK,
    PATH,
    json_option,
    list_option,
    number_option,
    optional,
    print_json,
    print_table,
    protect_inputs,
    soc0_list_option,
)
from bmsgen.files import require_folder, write_files

_COLUMNS = {
    "rmse_mV": ("fit, mV", ".2f"),
    "held_out_rmse_mV": ("left out, mV", ".2f"),
    "check_rmse_mV": ("check logs, mV", ".2f"),
    "fit_time_s": ("fit time, s", ".1f"),
    "table_bytes": ("tables, bytes", ","),
}


@click.command()
@click.argument("paths", metavar="LOG...", nargs=-1, required=True, type=PATH)
@click.option(
    "--methods",
    "--method",
    "methods",
    multiple=True,
    metavar="NAME[,NAME...]",
    help="Each may carry options, as in neural-lpv:network=wavelet:circuit=1rc. [default: all]",
)
@number_option("--capacity", "capacity_Ah", "AH", "Charge from empty to full. Inferred if absent.")
@soc0_list_option("Inferred if absent.")
@click.option("--ocv", type=PATH, metavar="CSV", help="A measured curve (soc, ocv_V) to use as it is.")
@click.option("--ocv-temperature", type=float, metavar="C", help="Where a curve with a docv_dT_V_per_K column holds.")
@click.option("--check", multiple=True, type=PATH, metavar="LOG", help="A log to score on and not to fit. Repeatable.")
@list_option("--check-soc0", "check_soc0", "X[,X...]", "SOC at the start of the check logs. Fitted if absent.")
@click.option("--period", "period_s", default=1.0, metavar="S", help="The step of the C whose tables are measured.")
@log_options
@json_option
@click.option("-o", "--output", type=PATH, metavar="DIR", help="A folder to keep each method's model file in.")
def compare(
    paths: tuple[Path, ...],
    methods: tuple[str, ...],
    ocv: Path | None,
    ocv_temperature: float | None,
    check: tuple[Path, ...],
    reader: LogReader,
    as_json: bool,
    output: Path | None,
    **options: Any,
) -> None:
    """Fit the same logs by several methods, and show their errors, times and table sizes.

    The exit status is 1 if a method that you named gave no result.
    """
    from bmsgen.identify.methods import METHODS
    from bmsgen.model.store import model_text

    labels = [label.strip() for text in methods for label in text.split(",")] or list(METHODS)
    files = {label: output / (re.sub(r"[^\w.-]", "_", label) + ".json") for label in labels} if output else {}
    if output:
        require_folder(output, "Give -o a folder for the models.")
    for file in files.values():
        protect_inputs(file, [*paths, *check, ocv])
    logs = reader.logs([*paths, *check])
    curve = bmsgen.read_ocv(ocv, temperature_C=ocv_temperature) if ocv else None
    results = bmsgen.compare(logs[: len(paths)], labels, ocv=curve, check=logs[len(paths) :], **options)
    if files:
        write_files({files[each.method]: model_text(each.cell) for each in results if each.cell})
    if as_json:
        rows = [asdict(replace(each, cell=None)) for each in results]
        print_json({"methods": [{key: value for key, value in row.items() if key != "cell"} for row in rows]})
    else:
        _print_comparison(results)
        if output:
            click.echo(f"Wrote {', '.join(str(files[each.method]) for each in results if each.cell)}")
    if methods and any(each.error for each in results):
        raise SystemExit(FAILED_CHECK)


def _print_comparison(results: "list[bmsgen.Comparison]") -> None:
    checked = any(each.checks for each in results)
    keys = [key for key in _COLUMNS if checked or key != "check_rmse_mV"]
    rows = ([each.method, *(optional(getattr(each, key), _COLUMNS[key][1]) for key in keys)] for each in results)
    print_table(["method", *(_COLUMNS[key][0] for key in keys)], rows)
    for each in (each for each in results if each.error):
        click.echo(f"{each.method} gave no {'C' if each.cell else 'model'}: {each.error}")
    if not checked:
        click.echo("Blocks left out share the fit's load and day. For a harder test, give --check another log.")
