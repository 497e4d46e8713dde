"""The command that shows how a log was read."""

from pathlib import Path

import click

import bmsgen
from bmsgen.cli.shared import PATH, json_option, print_json


@click.command()
@click.argument("path", metavar="LOG", type=PATH)
@json_option
def inspect(path: Path, as_json: bool) -> None:
    """Show how a log is read."""
    log = bmsgen.read_log(path)
    facts: dict[str, float | None] = {"rows": len(log), "duration_s": log.duration_s}
    for name, unit, values in (
        ("voltage", "V", log.voltage_V),
        ("current", "A", log.current_A),
        ("temperature", "C", log.temperature_C),
    ):
        facts[f"{name}_min_{unit}"] = None if values is None else float(values.min())
        facts[f"{name}_max_{unit}"] = None if values is None else float(values.max())
    facts["net_charge_Ah"] = float(log.charge_Ah[-1])
    if as_json:
        print_json(facts)
        return
    for key, value in facts.items():
        click.echo(f"{key:<18} {'not logged' if value is None else format(value, '.8g')}")
