"""The commands that take a model to other tools, and bring one from them."""

from pathlib import Path

import click

import bmsgen
from bmsgen.cli.shared import PATH, number_option, optional, output_option, print_table, protect_inputs, write_outputs


@click.command()
@click.argument("model", metavar="cell.json", type=PATH)
@click.option(
    "--format",
    "formats",
    required=True,
    multiple=True,
    metavar="NAME[,NAME...]",
    help="pybamm, thevenin, zephyr, linux, foxbms or csv.",
)
@click.option("--name", default="cell", help="Starts each file's name, and labels a devicetree node.")
@number_option("--temperature", "at_C", "C", "Where a single OCV curve holds. [default: 25, or the nearest fitted]")
@output_option("DIR", "The folder to write.")
def export(model: Path, formats: tuple[str, ...], name: str, at_C: float | None, output: Path) -> None:
    """Write a cell model for PyBaMM, thevenin, Zephyr, Linux or foxBMS, or as CSV tables."""
    from bmsgen.export.formats import export_formats, staged_files

    names = list(dict.fromkeys(each.strip().lower() for listed in formats for each in listed.split(",")))
    exports = export_formats(bmsgen.load_model(model), names, name=name, temperature_C=at_C)
    files = {path: text for each in exports for path, text in staged_files(each, output).items()}
    rows = [
        (
            f"{each.format}: {loss.term}, {loss.treatment}",
            f"{loss.rms_mV:.1f}",
            f"{loss.max_mV:.1f}",
            optional(loss.max_soc_error_pct, ".1f", ""),
        )
        for each in exports
        for loss in each.losses
    ]
    if rows:
        click.echo(f"What the format cannot express, and the error on {exports[0].conditions}:")
        print_table(["", "RMS, mV", "max, mV", "SOC, points" * any(row[3] for row in rows)], rows)
    for each in exports:
        if not each.losses:
            click.echo(f"{each.format} expresses every term of this model.")
    write_outputs(files)


@click.command("import")
@click.argument("paths", metavar="TABLE.csv...", nargs=-1, required=True, type=PATH)
@click.option("--capacity", type=float, metavar="AH", help="Charge from empty to full, unless a column gives it.")
@output_option("cell.json", "The model file to write.")
def import_(paths: tuple[Path, ...], capacity: float | None, output: Path) -> None:
    """Make a cell model from another tool's tables: soc, ocv_V, r0_ohm, r1_ohm, tau1_s or c1_F, and so on."""
    from bmsgen.model.cell import temperature_range, usual_temperature_C
    from bmsgen.model.store import model_text
    from bmsgen.simulation.pulse import pulse_resistance_ohm

    protect_inputs(output, paths)
    cell = bmsgen.import_tables(paths, capacity_Ah=capacity)
    span_C = temperature_range(cell)
    click.echo(
        f"{cell.capacity_Ah:.5g} Ah, {cell.ocv_V(0):.3f} to {cell.ocv_V(1):.3f} V at rest, {len(cell.branches)} RC, "
        f"{1e3 * pulse_resistance_ohm(cell, usual_temperature_C(cell)):.4g} mohm after 10 s at half charge"
        + (f", by temperature from {span_C[0]:g} to {span_C[1]:g} C" if span_C else "")
    )
    write_outputs({output: model_text(cell)})


COMMANDS = [export, import_]
