"""The commands that make and score a float model."""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import cycle
from pathlib import Path
from typing import Any

import click

import bmsgen
from bmsgen.cli import summaries
from bmsgen.cli.reading import LogReader, log_options
from bmsgen.cli.shared import (
    FAILED_CHECK,
    PATH,
    given,
    json_option,
    number_option,
    output_option,
    print_json,
    protect_inputs,
    soc0_list_option,
)
from bmsgen.errors import require_positive

nominal_option = number_option(
    "--nominal", "nominal_Ah", "AH", "Of datasheet curves: what 1C and 100 % stand for. [default: the capacity]"
)
c_rate_option = number_option("--c-rate", "c_rate", "X", "Of datasheet curves whose labels give no rate.")


def _read(
    reader: LogReader,
    paths: Sequence[Path],
    soc0: list[float] | None,
    c_rate: float | None,
    nominal_Ah: float | None,
    capacity_Ah: float | None,
) -> "tuple[list[bmsgen.Log], list[float | None]]":
    """Each file's log or curves, and for each of those its file's start SOC."""
    from bmsgen.logs.curves.reader import Source, read_logs_or_curves
    from bmsgen.logs.log import start_socs

    temperatures_C = cycle(reader.temperatures(len(paths)))
    sources = [Source(path, at_C, c_rate, reader.options) for path, at_C in zip(paths, temperatures_C, strict=False)]
    by_file = read_logs_or_curves(sources, nominal_Ah, capacity_Ah)
    starts = [start for logs, start in zip(by_file, start_socs(soc0, len(paths)), strict=True) for _ in logs]
    return [log for logs in by_file for log in logs], starts


@click.command()
@click.argument("paths", metavar="LOG...", nargs=-1, required=True, type=PATH)
@number_option("--capacity", "capacity_Ah", "AH", "Charge from empty to full. Inferred if absent.")
@soc0_list_option("Inferred if absent.")
@nominal_option
@c_rate_option
@click.option(
    "--method",
    default="auto",
    metavar="NAME",
    help="The identification method: auto, ct-lpv, ct-laguerre, thermal-lpv, grey-box, neural-lpv or "
    "constant-current, which auto turns to for steady tests.",
)
@click.option(
    "--rung", metavar="NAME", help="Of thermal-lpv: lti, temperature, global, asinh1 or asinh2. [default: the best]"
)
@click.option("--alphas", metavar="X,X", help="Of thermal-lpv's two asinh inputs, in 1/A. [default: by search]")
@click.option("--paper", is_flag=True, default=None, help="Default to the settings of the method's own paper.")
@click.option(
    "--refine/--no-refine",
    default=None,
    help="Of the ct methods: refine the paper's estimate, and keep the better. [default: refine]",
)
@click.option("--segments", type=int, metavar="N", help="Of the ct methods' splines, evenly spaced. [default: graded]")
@click.option("--lambdas", metavar="X,X...", help="The ct methods' weights in their papers' units: four, or two.")
@number_option("--cutoff", "cutoff_per_s", "RAD/S", "Of the ct methods' filters. [default: by search]")
@number_option("--l1-weight", "l1_weight", "X", "Of the ct methods: higher keeps fewer knots. [default: by search]")
@number_option("--rank-weight", "rank_weight", "X", "Of ct-laguerre's nuclear norm. [default: by search]")
@click.option(
    "--circuit",
    metavar="NAME",
    help="Of grey-box: 1rc, 2rc or pngv [default: the best]. Of neural-lpv: 1rc, 2rc or 3rc [default: 3rc].",
)
@click.option(
    "--ocv-form",
    metavar="NAME",
    help="Of those two: table or polynomial, from --ocv, or a fitted spline. [default: table with --ocv, else spline]",
)
@click.option("--ocv-degree", type=int, metavar="N", help="Of that polynomial. [default: 9]")
@number_option(
    "--efficiency", "efficiency", "X", "Of those two: the coulombic efficiency. [default: grey-box fits it, else 1]"
)
@click.option(
    "--network",
    metavar="NAME",
    help="Of neural-lpv: mlp-relu, mlp-tanh, rbf-gaussian, rbf-inverse-quadratic, rbf-inverse-multiquadric, "
    "rbf-tanh, rbf-thin-plate or wavelet. [default: mlp-tanh]",
)
@click.option("--neurons", type=int, metavar="N", help="In that network's hidden layer. [default: 16]")
@click.option("--hold-nominal", is_flag=True, default=None, help="Of neural-lpv: train the network alone.")
@click.option(
    "--temperature-input/--no-temperature-input",
    default=None,
    help="Of neural-lpv: a second input. [default: if the logs span 5 K]",
)
@click.option("--seed", type=int, metavar="N", help="Of neural-lpv's first weights. [default: 0]")
@click.option("--ocv", type=PATH, metavar="CSV", help="A measured curve (soc, ocv_V) to use as it is.")
@click.option("--ocv-temperature", type=float, metavar="C", help="Where a curve with a docv_dT_V_per_K column holds.")
@log_options
@output_option("cell.json", "The model file to write.")
def fit(
    paths: tuple[Path, ...],
    soc0: list[float] | None,
    nominal_Ah: float | None,
    c_rate: float | None,
    ocv: Path | None,
    ocv_temperature: float | None,
    reader: LogReader,
    output: Path,
    **options: Any,
) -> None:
    """Identify a cell model from dynamic logs, constant-current tests or datasheet curves."""
    protect_inputs(output, [*paths, ocv])
    logs, starts = _read(reader, paths, soc0, c_rate, nominal_Ah, options["capacity_Ah"])
    curve = bmsgen.read_ocv(ocv, temperature_C=ocv_temperature) if ocv else None
    cell = bmsgen.fit(logs, soc0=starts, ocv=curve, **given(options))
    bmsgen.save_model(cell, output)
    summaries.print_curves(cell, logs)
    summaries.print_model(cell)
    click.echo(f"Wrote {output}")


@click.command()
@click.argument("model", metavar="cell.json", type=PATH)
@click.argument("path", metavar="LOG", type=PATH)
@click.option("--soc0", type=float, metavar="X", help="SOC at the start, 0 to 1. Fitted to the voltage if absent.")
@log_options
@output_option("out.csv", "The CSV file to write, a row for each sample.")
def simulate(model: Path, path: Path, soc0: float | None, reader: LogReader, output: Path) -> None:
    """Run a model open loop on a log's current."""
    from bmsgen.logs.writer import write_csv

    protect_inputs(output, [model, path])
    cell, log = bmsgen.load_model(model), reader.log(path)
    run = bmsgen.simulate(cell, log, soc0=soc0)
    columns = {"time_s": run.time_s, "soc": run.soc, "voltage_model_V": run.voltage_V}
    write_csv(output, {**columns, "current_A": log.current_A, "voltage_V": log.voltage_V})
    click.echo(f"Wrote {output}: {len(log):,} rows, SOC {run.soc[0]:.4f} to {run.soc[-1]:.4f}")


@click.command()
@click.argument("model", metavar="cell.json", type=PATH)
@click.argument("paths", metavar="LOG...", nargs=-1, required=True, type=PATH)
@soc0_list_option("Fitted to each log's voltage if absent.")
@click.option("--above-soc", type=float, metavar="X", help="Score only the samples above this SOC.")
@click.option("--max-rmse-mv", type=float, metavar="MV", help="Exit with status 1 if a log's RMSE is higher.")
@nominal_option
@c_rate_option
@log_options
@json_option
def validate(
    model: Path,
    paths: tuple[Path, ...],
    soc0: list[float] | None,
    above_soc: float | None,
    max_rmse_mv: float | None,
    nominal_Ah: float | None,
    c_rate: float | None,
    reader: LogReader,
    as_json: bool,
) -> None:
    """Score a model on logs or datasheet curves that its fit never saw."""
    if max_rmse_mv is not None:
        require_positive(max_rmse_mv, "--max-rmse-mv")
    cell = bmsgen.load_model(model)
    results = [
        bmsgen.validate(cell, log, soc0=start, above_soc=above_soc)
        for log, start in zip(*_read(reader, paths, soc0, c_rate, nominal_Ah, cell.capacity_Ah), strict=True)
    ]
    passed = max_rmse_mv is None or all(result.rmse_mV <= max_rmse_mv for result in results)
    if as_json:
        mean_mV = sum(result.rmse_mV for result in results) / len(results)
        print_json({"passed": passed, "mean_rmse_mV": mean_mV, "logs": [asdict(result) for result in results]})
    else:
        summaries.print_validations(results)
        if not passed:
            click.echo(f"FAILED: the RMSE is over {max_rmse_mv:g} mV.")
    if not passed:
        raise SystemExit(FAILED_CHECK)
