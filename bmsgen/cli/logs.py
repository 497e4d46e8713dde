"""The command that shows how a log was read."""

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bmsgen.cli.reading import LogReader, log_options
from bmsgen.cli.shared import PATH, json_option, optional, print_json, print_table

if TYPE_CHECKING:
    from bmsgen.logs.log import Log
    from bmsgen.logs.reader import Reading

_SEGMENTS_SHOWN = 24


@click.command()
@click.argument("path", metavar="LOG", type=PATH)
@log_options
@json_option
def inspect(path: Path, reader: LogReader, as_json: bool) -> None:
    """Show how a log is read.

    That is its format, columns, units and sign, each repair, and its segments. The number of rows, the duration and the
    ranges are the file's, before any repair or selection.
    """
    from bmsgen.logs.curves.reader import refusing_curves
    from bmsgen.logs.reader import read

    with refusing_curves(path):
        reading = read(path, reader.options, temperature_C=reader.temperatures(1)[0])  # type: ignore[arg-type]
    facts = facts_of(reading)
    if as_json:
        reading.notes.announce(str(path))
        print_json(facts)
    else:
        _print(facts)


def facts_of(reading: "Reading") -> dict[str, Any]:
    return _ranges(reading) | _interpretation(reading) | _segments_and_soc(reading.log)


def _ranges(reading: "Reading") -> dict[str, Any]:
    import numpy as np

    measured = reading.measured
    facts: dict[str, Any] = {"rows": len(reading.record.rows), "duration_s": reading.whole_duration_s}
    for name, unit, values in (
        ("voltage", "V", measured.voltage_V),
        ("current", "A", measured.current_A),
        ("temperature", "C", measured.temperature_C),
    ):
        known = None if values is None else values[np.isfinite(values)]
        facts[f"{name}_min_{unit}"] = None if known is None else float(known.min())
        facts[f"{name}_max_{unit}"] = None if known is None else float(known.max())
    return facts | {"net_charge_Ah": float(reading.log.charge_Ah[-1]), "samples": len(reading.log)}


def _interpretation(reading: "Reading") -> dict[str, Any]:
    import numpy as np

    from bmsgen.logs.repair.selection import spans_of

    record = reading.record
    numbered = {key: record.rows.first(key) for key in ("step", "cycle")}
    return {
        "format": record.format,
        "cycler": record.vendor.name if record.vendor else None,
        "sheets": record.parts,
        "columns": {key: asdict(source) for key, source in reading.measured.sources.items()},
        "sign": reading.measured.sign,
        **{
            f"{key}s": each and spans_of(np.unique(each.values[~np.isnan(each.values)]))
            for key, each in numbered.items()
        },
        **asdict(reading.notes),
    }


def _segments_and_soc(log: "Log") -> dict[str, Any]:
    from bmsgen.identify.anchors import capacity_between, find_anchors
    from bmsgen.identify.common.initial_guess import step_resistance_ohm
    from bmsgen.identify.drift import without_drift
    from bmsgen.logs.segments import find_segments, full_charges

    segments, charge_Ah = find_segments(log), log.charge_Ah
    anchors = []
    if log.voltage_V is not None and charge_Ah.any():
        used = without_drift(log)[0]
        charge_Ah = used.charge_Ah if len(used) == len(log) else charge_Ah
        anchors = find_anchors(used, None, step_resistance_ohm([used]))
    _, capacity_Ah, reason = capacity_between(anchors) or (None, None, None)
    soc = anchors[0].soc + (charge_Ah - anchors[0].charge_Ah) / capacity_Ah if capacity_Ah else None
    return {
        "full_charges_s": log.time_s[full_charges(log, segments)].tolist(),
        "capacity_Ah": capacity_Ah,
        "soc0": None if soc is None else float(soc[0]),
        "capacity_basis": reason,
        "segments": [
            {
                "kind": segment.kind,
                "start_s": segment.start_s,
                "duration_s": segment.duration_s,
                "charge_Ah": segment.charge_Ah,
                "end_voltage_V": None if log.voltage_V is None else float(log.voltage_V[segment.stop - 1]),
                "end_soc": None if soc is None else float(soc[segment.stop - 1]),
            }
            for segment in segments
        ],
    }


def _print(facts: dict[str, Any]) -> None:
    def line(label: str, text: object) -> None:
        click.echo(f"{label:<18} {''.join(mark if mark.isprintable() else '?' for mark in str(text))}")

    line("format", ", ".join(filter(None, [facts["cycler"], facts["format"], *facts["sheets"]])))
    for key, source in facts["columns"].items():
        unit = f" in {source['unit']} ({source['basis']})" if source["unit"] else f": {facts[f'{key}s']}"
        line(f"{key} column", f"{source['heading']!r}{unit}")
    line("sign", facts["sign"])
    click.echo()
    for key in list(facts)[: list(facts).index("format")]:
        line(key, optional(facts[key], ".8g", "not logged"))
    if facts["capacity_Ah"]:
        line("capacity_Ah", f"{facts['capacity_Ah']:.4g}, as {facts['capacity_basis']}")
        line("soc0", f"{facts['soc0']:.4f}")
    click.echo()
    layouts = {"start_s": ".1f", "duration_s": ".1f", "charge_Ah": ".4g", "end_voltage_V": ".4f", "end_soc": ".3f"}
    segments = facts["segments"]
    keys = [key for key in layouts if segments[0][key] is not None]
    ends_s = {round(time_s, 3) for time_s in facts["full_charges_s"]}
    print_table(
        ["segment", *keys],
        (
            [
                "charge to full" if round(each["start_s"] + each["duration_s"], 3) in ends_s else each["kind"],
                *(optional(each[key], layouts[key], "") for key in keys),
            ]
            for each in segments[:_SEGMENTS_SHOWN]
        ),
    )
    if rest := Counter(each["kind"] for each in segments[_SEGMENTS_SHOWN:]):
        click.echo(f"and {', '.join(f'{count:,} {kind}' for kind, count in rest.items())}; --json lists them all")
    click.echo()
    for kind in ("repair", "doubt", "remark"):
        for sentence in facts[f"{kind}s"] or ["none"] * (kind == "repair"):
            line(kind, sentence)
