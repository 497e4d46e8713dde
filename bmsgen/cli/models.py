"""The commands that make and score a float model."""

from dataclasses import asdict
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


@click.command()
@click.argument("paths", metavar="LOG...", nargs=-1, required=True, type=PATH)
@number_option("--capacity", "capacity_Ah", "AH", "Charge from empty to full. Inferred if absent.")
@soc0_list_option("Inferred if absent.")
@click.option(
    "--method",
    default="auto",
    metavar="NAME",
    help="The identification method: auto, ct-lpv, ct-laguerre, thermal-lpv, grey-box or neural-lpv.",
)
@click.option(
    "--rung", metavar="NAME", help="Of thermal-lpv: lti, temperature, global, asinh1 or asinh2. [default: the best]"
)
@click.option("--no-refine", is_flag=True, help="Of the ct methods: keep the paper's estimate.")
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
    ocv: Path | None,
    ocv_temperature: float | None,
    reader: LogReader,
    no_refine: bool,
    output: Path,
    **options: Any,
) -> None:
    """Identify a cell model from dynamic logs."""
    protect_inputs(output, [*paths, ocv])
    logs = reader.logs(paths)
    if no_refine:
        options["refine"] = False
    curve = bmsgen.read_ocv(ocv, temperature_C=ocv_temperature) if ocv else None
    cell = bmsgen.fit(logs, ocv=curve, **given(options))
    bmsgen.save_model(cell, output)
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
@log_options
@json_option
def validate(
    model: Path,
    paths: tuple[Path, ...],
    soc0: list[float] | None,
    above_soc: float | None,
    max_rmse_mv: float | None,
    reader: LogReader,
    as_json: bool,
) -> None:
    """Score a model on logs that its fit never saw."""
    from bmsgen.logs.log import start_socs

    if max_rmse_mv is not None:
        require_positive(max_rmse_mv, "--max-rmse-mv")
    cell = bmsgen.load_model(model)
    results = [
        bmsgen.validate(cell, log, soc0=start, above_soc=above_soc)
        for log, start in zip(reader.logs(paths), start_socs(soc0, len(paths)), strict=True)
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
