"""Results as a person reads them in a terminal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from bmsgen.cli.shared import print_table

if TYPE_CHECKING:
    from bmsgen import CellModel, Firmware, Validation, Verification


def print_model(cell: CellModel) -> None:
    assert cell.coverage
    assert cell.provenance
    low, high = cell.coverage.soc
    socs = [low + share * (high - low) for share in (0.05, 0.25, 0.5, 0.75, 0.95)]
    curves = [("OCV, V", cell.ocv_V, 1, ".3f"), ("R0, mohm", cell.r0_ohm, 1e3, ".4g")]
    for number, branch in enumerate(cell.branches, 1):
        curves += [
            (f"R{number}, mohm", branch.r_ohm, 1e3, ".4g"),
            (f"tau{number}, s", branch.tau_s, 1, ".4g"),
        ]
    click.echo(f"{cell.capacity_Ah:.5g} Ah, fitted on SOC {low:.3f} to {high:.3f}")
    print_table(
        ["SOC", *(f"{soc:.2f}" for soc in socs)],
        ([label, *(format(scale * value, spec) for value in curve(socs))] for label, curve, scale, spec in curves),
    )
    for lag in cell.surface_lags:
        click.echo(f"Surface lag: lead {lag.lead_s:.3g} s, tau {lag.tau_s:.3g} s")
    fit = cell.provenance
    click.echo(f"RMSE {fit.rmse_mV:.2f} mV on the fit logs, {fit.held_out_rmse_mV:.2f} mV on blocks left out")


def print_validations(results: Sequence[Validation]) -> None:
    def optional(value: float | None, spec: str) -> str:
        return "-" if value is None else format(value, spec)

    print_table(
        ["log", "start SOC", "RMSE, mV", "max, mV", "VAF, %", "R2"],
        (
            [
                result.log,
                f"{result.soc0:.4f}",
                f"{result.rmse_mV:.2f}",
                f"{result.max_error_mV:.1f}",
                optional(result.vaf_pct, ".3f"),
                optional(result.r2, ".5f"),
            ]
            for result in results
        ),
    )


def print_firmware(firmware: Firmware) -> None:
    sizes = firmware.table_bytes
    parts = ", ".join(f"{name} {size}" for name, size in sizes.items())
    click.echo(f"Tables: {sum(sizes.values())} bytes ({parts}), for a period of {firmware.period_s:g} s")
    click.echo(f"Error bound: {firmware.error_bound_mV:g} mV from the float model, up to {firmware.max_current_A:g} A")


def print_verification(result: Verification) -> None:
    print_table(
        ["profile", "steps", "voltage, mV", "SOC, points", "sigma, points", ""],
        (
            [
                check.profile,
                f"{check.steps:,}",
                f"{check.max_voltage_error_mV:.4f}",
                f"{check.max_soc_error_pct:.4f}",
                f"{check.max_sigma_error_pct:.4f}",
                "ok" if check.passed else "FAILED",
            ]
            for check in result.checks
        ),
    )
    click.echo(
        f"{'PASSED' if result.passed else 'FAILED'}: the C differs from Python by at most "
        f"{result.max_voltage_error_mV:.4f} mV (tolerance {result.voltage_tolerance_mV:g}) and "
        f"{result.max_soc_error_pct:.4f} SOC points (tolerance {result.soc_tolerance_pct:g})"
    )
