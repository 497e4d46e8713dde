"""The command that fits a whole lot."""

from pathlib import Path
from typing import Any

import click

import bmsgen
from bmsgen.cli.reading import LogReader, log_options
from bmsgen.cli.shared import FAILED_CHECK, PATH, number_option, output_option, print_table
from bmsgen.errors import warn
from bmsgen.files import write_files

_MAX_LISTED = 20


@click.command()
@click.argument("paths", metavar="(LOG|FOLDER)...", nargs=-1, required=True, type=PATH)
@click.option("--reference", type=PATH, metavar="cell.json", help="The lot's model. [default: a typical cell's fit]")
@number_option("--capacity", "capacity_Ah", "AH", "Of that typical cell. Inferred if absent.")
@number_option("--soc0", "soc0", "X", "SOC at the start of every log, 0 to 1. Fitted for each if absent.")
@click.option("--method", default="auto", metavar="NAME", help="The identification method, as for fit.")
@click.option("--no-models", is_flag=True, help="Find only each cell's capacity and resistance, which is much faster.")
@click.option("--name", default="lot", help="The prefix of the symbols in lot.h.")
@click.option("--workers", type=int, metavar="N", help="Local processes. [default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="Of a Dask cluster to work on instead.")
@log_options
@output_option("DIR", "The folder to write, or to resume.")
def batch(
    paths: tuple[Path, ...], reference: Path | None, no_models: bool, reader: LogReader, output: Path, **options: Any
) -> None:
    """Fit each cell of a lot: a file is a cell, and so is each file or folder in a FOLDER.

    The exit status is 1 if any cell failed.
    """
    from bmsgen.batch import folder
    from bmsgen.plots.batch import batch_png

    model = bmsgen.load_model(reference) if reference else None
    result = bmsgen.fit_batch(paths, output, reference=model, models=not no_models, read=reader.log, **options)
    write_files({output / folder.PLOT: batch_png(result)})
    if noted := [cell for cell in result.cells if cell.notes]:
        first = f"The first, {noted[0].name}: {noted[0].notes[0]}"
        warn(f"{len(noted)} cell(s) have notes in {output / folder.TABLE}. {first}")
    _print_summary(result)
    click.echo(f"Wrote {output}: {', '.join([folder.TABLE, folder.PLOT, folder.HEADER, folder.REFERENCE])}")
    if any(cell.error for cell in result.cells):
        raise SystemExit(FAILED_CHECK)


def _print_summary(result: "bmsgen.Batch") -> None:
    import numpy as np

    from bmsgen.batch.outputs import reference_resistance_mohm
    from bmsgen.batch.results import column

    cells, reference_mohm = result.cells, reference_resistance_mohm(result)
    failed, outliers = [cell for cell in cells if cell.error], [cell for cell in cells if cell.outlier]
    click.echo(
        f"Fitted {len(cells) - len(failed)} of {len(cells)} cells"
        + f", {result.resumed} of them in an earlier run" * bool(result.resumed)
    )
    origin = result.reference_cell or "as given"
    click.echo(f"Reference: {origin}, {result.reference.capacity_Ah:.5g} Ah, {reference_mohm:.4g} mohm\n")
    spreads = {
        "capacity, Ah": column(cells, "capacity_Ah"),
        "resistance, mohm": reference_mohm * column(cells, "resistance_ratio"),
        "voltage error, mV": column(cells, "rmse_mV"),
    }
    rows = [
        (
            what,
            *(f"{x:#.4g}" for x in np.quantile(values, [0, 0.5, 1])),
            f"{100 * values.std() / (values.mean() or 1):.2f}",
        )
        for what, values in spreads.items()
    ]
    print_table(["", "lowest", "median", "highest", "deviation, %"], rows)
    lines = {
        "Outliers": [
            f"{cell.name}: {', '.join(cell.outlier)} ({cell.capacity_Ah:.4g} Ah, "
            f"{reference_mohm * (cell.resistance_ratio or 0):.4g} mohm, {cell.rmse_mV:.3g} mV)"
            for cell in outliers
        ],
        "FAILED": [f"{cell.name}: {cell.error}" for cell in failed],
    }
    for heading, listed in lines.items():
        if listed:
            more = [f"and {len(listed) - _MAX_LISTED} more"] * (len(listed) > _MAX_LISTED)
            click.echo("\n  ".join([f"\n{heading}:", *listed[:_MAX_LISTED], *more]))
    click.echo()
