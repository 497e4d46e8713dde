"""Generated C and its checks, as a person reads them in a terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from bmsgen.cli.shared import print_table

if TYPE_CHECKING:
    from bmsgen import Firmware, Verification
    from bmsgen.hil.verify import Check


def print_firmware(firmware: Firmware) -> None:
    sizes = firmware.table_bytes
    parts = ", ".join(f"{name} {size}" for name, size in sizes.items())
    click.echo(f"Tables: {sum(sizes.values())} bytes ({parts}), for a period of {firmware.period_s:g} s")
    if firmware.cell:
        bound_mV, limit_A = firmware.error_bound_mV, firmware.max_current_A
        click.echo(f"Error bound: {bound_mV:g} mV from the float model, up to {limit_A:g} A")


def print_verification(result: Verification) -> None:
    headings = {
        "max_voltage_error_mV": "voltage, mV",
        "max_soc_error_pct": "SOC, %",
        "max_sigma_error_pct": "sigma, %",
        "max_curve_error_mV": "curve, mV",
        "max_peak_error_pct": "peak, %",
        "max_capacity_error_pct": "capacity, %",
        "max_resistance_error_pct": "R, %",
    }
    shown = [key for key in headings if any(getattr(check, key) is not None for check in result.checks)]

    def row(check: Check) -> list[str]:
        values = ("-" if (value := getattr(check, key)) is None else f"{value:.4f}" for key in shown)
        verdict = "ok" if check.passed else "FAILED: verdicts differ" if check.differing_verdicts else "FAILED"
        return [check.profile, f"{check.steps:,}", *values, verdict]

    compared = [check for check in result.checks if check.max_limit_crossing_mV is None]
    print_table(["profile", "steps", *(headings[key] for key in shown), ""], map(row, compared))
    for check in (check for check in result.checks if check not in compared):
        click.echo(
            f"{check.steps} power limits on the float model: at most {check.max_limit_crossing_mV:.3f} mV past the "
            f"bound, and {check.max_limit_shortfall_pct:.2f} % short: {'ok' if check.passed else 'FAILED'}"
        )
    worst_pct = max(getattr(check, key) or 0 for check in result.checks for key in shown if key.endswith("pct"))
    verdict = "PASSED" if all(check.passed for check in result.checks) else "FAILED"
    click.echo(
        f"{verdict}: the C differs from Python by at most "
        f"{result.max_voltage_error_mV:.4f} mV (tolerance {result.voltage_tolerance_mV:g}) and "
        f"{worst_pct:.4f} percentage points (tolerance {result.soc_tolerance_pct:g})"
    )
    if result.target:
        _print_target(result)


def _print_target(result: Verification) -> None:
    def count(value: float | None) -> str:
        return "-" if value is None else f"{value:,.0f}"

    click.echo(f"\nOn {result.target}, built by {result.compiler}")
    rows = [
        [
            check.profile,
            *map(count, (check.calls, check.instructions_per_step, check.worst_instructions_per_step)),
            f"FAILED: {check.difference}" if check.difference else "ok",
        ]
        for check in result.target_checks
    ]
    print_table(["profile", "calls", "instructions a step", "at worst", ""], rows)
    click.echo(
        f"Flash: {count(result.flash_bytes)} B to start, step and read, with tables and library helpers; "
        f"{count(result.flash_with_limits_bytes)} B with limits; "
        f"{count(result.flash_whole_api_bytes)} B for the whole API"
    )
    constants = f"; {count(result.static_ram_bytes)} B of constants" if result.static_ram_bytes else ""
    click.echo(
        f"RAM: {count(result.state_bytes)} B of state for each cell; {count(result.stack_bytes)} B of stack for a "
        f"step, and up to {count(result.stack_whole_api_bytes)} B for any call{constants}"
    )
    verdict = "PASSED: every result is" if result.bit_exact else "FAILED: not every result is"
    click.echo(f"{verdict} the host's, bit for bit")
