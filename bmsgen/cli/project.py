"""The commands of a project file."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from bmsgen.cli.shared import (
    FAILED_CHECK,
    PATH,
    json_option,
    list_option,
    print_json,
    print_table,
    soc0_list_option,
    write_outputs,
)
from bmsgen.errors import InputError, require_positive

if TYPE_CHECKING:
    from bmsgen.report.review import Review, Situations


@click.command()
@click.argument("paths", metavar="[LOG...]", nargs=-1, type=PATH)
@click.option("--capacity", type=float, metavar="AH", help="Charge from empty to full.")
@click.option("--nominal", type=float, metavar="AH", help="Of datasheet curves: what 1C and 100 % stand for.")
@soc0_list_option("Inferred if absent.")
@click.option(
    "--check-log", "check_paths", multiple=True, type=PATH, metavar="LOG", help="One that the fit never sees."
)
@list_option("--check-soc0", "check_soc0", "X[,X...]", "As --soc0, for the check logs.")
@click.option("--cmake", is_flag=True, help="Write bmsgen.cmake too; alone, if the project file is there already.")
@click.option("-o", "--output", type=PATH, default="bmsgen.toml", metavar="FILE", help="The project file to write.")
def init(
    paths: tuple[Path, ...],
    capacity: float | None,
    nominal: float | None,
    soc0: list[float] | None,
    check_paths: tuple[Path, ...],
    check_soc0: list[float] | None,
    cmake: bool,
    output: Path,
) -> None:
    """Write a commented project file for `bmsgen build`. A LOG may be a file of datasheet curves."""
    from bmsgen.emit.resources import render
    from bmsgen.logs.log import start_socs
    from bmsgen.project.file import FILE_NAME
    from bmsgen.project.starter import CMAKE_NAME, project_text

    output = output / FILE_NAME if output.is_dir() else output
    if capacity is not None:
        require_positive(capacity, "the capacity in Ah (--capacity)")
    if nominal is not None:
        require_positive(nominal, "the nominal capacity in Ah (--nominal)")
    for path in (path for path in (*paths, *check_paths) if not path.is_file()):
        raise InputError(f"{path}: no such file. Check the path.")
    logs = list(zip(paths, start_socs(soc0, len(paths)), strict=True))
    check_logs = list(zip(check_paths, start_socs(check_soc0, len(check_paths), "--check-soc0"), strict=True))
    files: dict[Path, str | bytes] = {output.with_name(CMAKE_NAME): render(CMAKE_NAME)} if cmake else {}
    if logs or check_logs or capacity or nominal or not (cmake and output.exists()):
        files = {output: project_text(output.parent, logs, check_logs, capacity, nominal), **files}
    for path in (path for path in files if path.exists()):
        raise InputError(f"{path}: this is there already, and is not replaced. Edit it, or move it away first.")
    write_outputs(files)
    if output in files:
        click.echo(f"{'Look it over' if logs else 'Name your logs in it'}, then run `bmsgen build`.")


@click.command()
@click.argument("path", metavar="[PROJECT]", default="bmsgen.toml", type=PATH)
@click.option("--check", is_flag=True, help="Write nothing, and exit with status 1 if the output is stale.")
@click.option("--refit", is_flag=True, help="Fit again, even if the inputs are the same.")
@click.option("--report/--no-report", default=True, help="Write report.html.")
@click.option("--describe", is_flag=True, help="Only print, as JSON, what a build system has to know.")
@click.option("-o", "--output", type=PATH, metavar="DIR", help="The folder to write, in place of the project's own.")
@json_option
def build(
    path: Path, check: bool, refit: bool, report: bool, describe: bool, output: Path | None, as_json: bool
) -> None:
    """Fit, validate, generate, verify and report, as bmsgen.toml says.

    It fits only if the inputs of the fit have changed.
    """
    from bmsgen.project.file import describe_build, open_project

    if check + refit + describe > 1:
        raise InputError("--check, --refit and --describe are different jobs. Give one of them.")
    project = open_project(path)
    if describe:
        print_json(describe_build(project))
        return
    from bmsgen.project import build as building
    from bmsgen.project.folder import REPORT, write_changed

    folder = output or project.output
    if check:
        stale = building.find_stale(project, folder)
        passed = not stale
        if as_json:
            print_json({"passed": passed, "stale": stale})
        else:
            advice = f"STALE: run `bmsgen build`, and commit {folder}"
            click.echo("\n".join([*stale, advice]) if stale else f"{folder} is up to date")
    else:
        result = building.build(project, folder, refit=refit, report=report)
        written, passed = write_changed(folder, result.files), result.review.passed
        if as_json:
            print_json(_document(result.review) | {"written": written})
        else:
            print_review(result.review)
            names = ", ".join(dict.fromkeys(name.partition("/")[0] for name in written))
            click.echo(f"Wrote {names} in {folder}" if written else f"Nothing changed in {folder}")
            verdict = "PASSED" if passed else "FAILED"
            click.echo(f"{verdict}: the report is {folder / REPORT}" if report else verdict)
    if not passed:
        raise SystemExit(FAILED_CHECK)


def _document(review: Review) -> dict[str, object]:
    keys = ("what", "subject", "result", "limit", "passed")
    return {
        "passed": review.passed,
        "checks": [{key: getattr(each, key) for key in keys} for each in review.criteria],
        "situations": review.situations and review.situations.model_dump(),
        "discharges": [{"log": each.log, **each.figures} for each in review.discharges],
    }


def print_review(review: Review) -> None:
    verdicts = {True: "ok", False: "FAILED", None: "-"}
    print_table(
        ["check", "result", "limit", ""],
        ([f"{each.what}: {each.subject}", each.result, each.limit, verdicts[each.passed]] for each in review.criteria),
    )
    print_footprints(review)
    if review.situations:
        click.echo(f"\nSOC in points, against the charge that the {review.situations.logs} logs counted:")
        print_situations(review.situations)
        print_discharges(review)
        click.echo()
    elif review.firmware.cell:
        click.echo("The field situations were not run, as there is no log. Add a [[check_logs]] table.")


def print_situations(situations: Situations) -> None:
    rows = [
        [
            name,
            *(f"{value:.2f}" for value in (each.error_pct, each.worst_error_pct, each.sigma_pct)),
            f"{each.overconfident_pct:.1f} %",
            f"not recovered in {each.not_recovered} of {each.runs}"
            if each.not_recovered
            else f"{each.recovery_s:,.0f} s",
        ]
        for name, each in situations.figures.items()
    ]
    recovery = f"recovery to {situations.recovery_band_pct:g} points"
    print_table(["situation", "RMS error", "worst run", "sigma", "overconfident", recovery], rows)
    for note in situations.notes:
        click.echo(note)


def print_discharges(review: Review) -> None:
    if review.discharges:
        click.echo(f"\nUsable SOC in points, against the charge that was left before {review.empty_voltage_V:g} V:")
        rows = ([each.log, *(f"{value:.2f}" for value in each.figures.values())] for each in review.discharges)
        print_table(["log", "left", "stranded", "RMS error", "jump"], rows)
    elif review.empty_voltage_V:
        click.echo(f"The usable SOC was not checked: no log has a deep discharge to {review.empty_voltage_V:g} V.")


def print_footprints(review: Review) -> None:
    for name, result in review.targets.items():
        figures = {
            "B of flash": result.flash_bytes,
            "B of state": result.state_bytes,
            "B of stack": result.stack_bytes,
            "instructions a step": result.instructions_per_step,
        }
        click.echo(f"{name}: " + ", ".join(f"{value:,.0f} {what}" for what, value in figures.items() if value))


COMMANDS = (init, build)
