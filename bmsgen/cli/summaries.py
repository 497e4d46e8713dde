"""Results as a person reads them in a terminal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from bmsgen.cli.shared import optional, print_table

if TYPE_CHECKING:
    from bmsgen import CellModel, Invariance, Log, SohModel, Validation
    from bmsgen.model.cell import Quantity

_RUNGS = {
    "paper": "the paper's estimate",
    "refined": "refined on the simulation error",
    "lti": "LTI",
    "temperature": "temperature-dependent, from local fits",
    "global": "the same, fitted globally",
    "asinh1": "with one asinh input",
    "asinh2": "with two asinh inputs",
    "1rc": "one RC branch",
    "2rc": "two RC branches",
    "pngv": "two RC branches and a series capacitor",
}
_UNITS = {"ohm": ("mohm", 1e3), "s": ("s", 1), "F": ("F", 1), "V": ("mV", 1e3)}
_KNEE_SOC = 0.15
_REMARKS = {
    "ocv_polynomial_rmse_mV": "The polynomial is {ocv_polynomial_rmse_mV:.2f} mV RMS from the measured OCV",
    "network_rmse_mV": (
        "The network took the error from {nominal_rmse_mV:.2f} to {network_rmse_mV:.2f} mV, "
        "with shooting gaps of up to {largest_gap_mV:.1g} mV"
    ),
    "projection_rms_mV": (
        "Projecting it onto splines changed the voltage by {projection_rms_mV:.3f} mV RMS, "
        "and {projection_max_mV:.2f} mV at most"
    ),
}


def print_curves(cell: CellModel, logs: Sequence[Log]) -> None:
    """How each datasheet curve was read, if there are any, and how near the model comes to it."""
    from bmsgen.logs.log import Curve

    assert cell.provenance
    rows = [
        [source.name, f"{-log.current_A[0]:.4g}", f"{log.drawn_Ah:.4g}", optional(source.rmse_mV, ".1f")]
        for log, source in zip(logs, cell.provenance.sources, strict=False)
        if isinstance(log, Curve)
    ]
    if rows:
        print_table(["curve", "current, A", "delivers, Ah", "RMSE, mV"], rows)
        click.echo()


def print_model(cell: CellModel) -> None:
    from bmsgen.model.cell import temperature_range, usual_temperature_C
    from bmsgen.model.expected import expected_error_mV
    from bmsgen.model.spline import Spline
    from bmsgen.model.terms import walk
    from bmsgen.simulation.open_loop import open_circuit_V

    assert cell.coverage
    assert cell.provenance
    low, high = cell.coverage.soc
    socs = [low + share * (high - low) for share in (0.05, 0.25, 0.5, 0.75, 0.95)]
    click.echo(f"{cell.capacity_Ah:.5g} Ah, fitted on SOC {low:.3f} to {high:.3f}")
    at_C, span_C = usual_temperature_C(cell), cell.coverage.temperature_C if temperature_range(cell) else None

    def row(label: str, curve: Spline, scale: float) -> list[str]:
        values = [f"{scale * value:.4g}" for value in curve(socs, at_C)]
        if span_C and curve.temperature_factor:
            values += [f"x{ratio:.3g}" for ratio in curve.temperature_factor(span_C) / curve.temperature_factor(at_C)]
        return [label, *values, *[""] * (len(headings) - len(values) - 1)]

    headings = [f"SOC, at {at_C:.3g} C" if span_C else "SOC", *(f"{soc:.2f}" for soc in socs)]
    headings += [f"{round(end_C)} C" for end_C in span_C or ()]
    rows = [row("OCV, V", cell.ocv_V, 1)]
    for name, curve in walk(cell):
        if isinstance(curve, Spline) and any(curve.control_points) and cell.provenance.method != "grey-box":
            unit, scale = _UNITS.get(name.unit, (name.unit, 1))
            rows.append(row(f"{name.symbol}, {unit}", curve, scale))
    if cell.ocv_shift_V:
        rows[0][1:6] = [f"{value:.4g}" for value in open_circuit_V(cell, socs, at_C)]
        slopes_V = cell.ocv_shift_V(socs, at_C + 0.5) - cell.ocv_shift_V(socs, at_C - 0.5)
        rows.insert(1, ["dOCV/dT, mV/K", *(f"{1e3 * slope_V:.3f}" for slope_V in slopes_V), *rows[0][6:]])
    print_table(headings, rows)
    if cell.hysteresis:
        click.echo(f"The hysteresis goes 63 % of its way in {100 / cell.hysteresis.rate:.2g} % of SOC")
    fit = cell.provenance
    if fit.method == "grey-box":
        _print_estimates(fit.quantities)
    if fit.ladder:
        click.echo("\nThe ladder, on the drive cycles above 20 % SOC:" if fit.method == "thermal-lpv" else "")
        print_table(
            ["model", "RMSE, mV", "left out, mV", ""],
            (
                [
                    f"{rung.name}: {_RUNGS[rung.name]}" if rung.name in _RUNGS else rung.name,
                    f"{rung.rmse_mV:.2f}",
                    f"{rung.held_out_rmse_mV:.2f}",
                    "chosen" * (rung.name == fit.settings.get("rung", fit.settings.get("circuit"))),
                ]
                for rung in fit.ladder
            ),
        )
    found = {each.name: each.value for each in fit.quantities}
    for remark in (remark for name, remark in _REMARKS.items() if name in found):
        click.echo(remark.format(**found))
    click.echo(f"RMSE {fit.rmse_mV:.2f} mV on the fit logs, {fit.held_out_rmse_mV:.2f} mV on blocks left out")
    if whole_mV := expected_error_mV(cell):
        above_mV = expected_error_mV(cell, above_soc=_KNEE_SOC) if cell.coverage.soc[0] < _KNEE_SOC else None
        above = f", and {above_mV:.1f} mV above {100 * _KNEE_SOC:.0f} % SOC" if above_mV else ""
        click.echo(f"Under another load, expect about {whole_mV:.1f} mV{above}. `bmsgen validate` measures it.")


def _print_estimates(quantities: Sequence[Quantity]) -> None:
    def row(quantity: Quantity) -> list[str]:
        symbol, _, unit = quantity.name.rpartition("_")
        label, scale = quantity.name.replace("_", " "), 1.0
        if unit in _UNITS:
            shown, scale = _UNITS[unit]
            label = f"{symbol if symbol.startswith('tau') else symbol.upper()}, {shown}"
        error = "held" if quantity.standard_error is None else f"{float(f'{scale * quantity.standard_error:.2g}'):g}"
        return [label, f"{scale * quantity.value:.5g}", error]

    click.echo()
    found = {each.name: each for each in quantities if each.name not in _REMARKS}
    free = found.pop("free_efficiency", None)
    print_table(["parameter", "value", "standard error"], map(row, found.values()))
    if free:
        click.echo(
            f"Left free, the efficiency comes to {free.value:.4f} +- {free.standard_error:.2g}, "
            "which does not pin down a loss"
        )


def print_validations(results: Sequence[Validation]) -> None:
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


def print_soh_model(model: SohModel) -> None:
    import numpy as np

    assert model.provenance
    window, conditions, basis, fit = model.window, model.conditions, model.basis, model.provenance
    low_C, high_C = conditions.temperature_C
    least_pct, most_pct = (100 * run_up_Ah / model.nominal_Ah for run_up_Ah in fit.run_up_Ah)
    peaks = [
        f"{height:.3g} Ah/V at {voltage_V:.3f} V" for voltage_V, height in model.peaks(np.array(model.reference_V))
    ]
    click.echo(
        f"Window: {window.width_Ah:g} Ah ({100 * window.width_Ah / model.nominal_Ah:.0f} % of nominal) from "
        f"{window.trigger_V:g} V, at {conditions.current_A:g} A and {low_C:g} to {high_C:g} C\n"
        f"It opens {least_pct:.0f} to {most_pct:.0f} % of nominal into these charges; a charge must start before\n"
        f"Support vectors: {len(basis.support_Ah)}, from {fit.reference}; kernel width {basis.kernel_width_Ah:.3g} Ah, "
        f"tolerance {1e3 * basis.tolerance_V:g} mV; h is {window.points} by {len(basis.support_Ah) + 1}\n"
        f"dQ/dV peaks of that charge: {', '.join(peaks[:3]) or 'none inside the window'}"
    )
    if not model.calibration:
        click.echo("With no capacities, charges give the peak relative to that one, and no capacity.")
        return
    click.echo(f"RMS capacity error in % of nominal, {fit.left_out}:")
    for features, error_pct in fit.held_out_rmse_pct.items():
        click.echo(f"  {features:<16}{error_pct:6.2f}{'  (chosen)' if features == model.calibration.features else ''}")
    click.echo(f"{fit.usable_pct:.0f} % of the charges left out gave a result from this window")
    click.echo("Each window's sigma in % of nominal, by how far a charge goes past its trigger:")
    for each in model.windows:
        sigmas = (
            f"{100 * model.sigma(calibration):.2f} at {each.window.width_Ah * points / window.points:.3g} Ah"
            for points, calibration in each.calibrations.items()
        )
        click.echo(f"  {each.window.trigger_V:.4f} V  {', '.join(sigmas)}")


def print_invariance(result: Invariance) -> None:
    from statistics import median

    def share(percent: float | None) -> str:
        return "none drawn" if percent is None else f"{percent:.0f} %"

    click.echo(
        f"Constant shifts: the support vectors {'stay' if result.shifts_keep_support else 'MOVE'} (the paper: stay)\n"
        f"Quadratic distortions, {len(result.distortions)} drawn at random, with the same support vectors:\n"
        f"  rising      {share(result.monotonic_same_pct)} (the paper: all)\n"
        f"  not rising  {share(result.other_same_pct)} (the paper: none)"
    )
    if not result.charges:
        return
    click.echo(
        f"Your {len(result.charges)} usable charges: {share(result.charges_same_pct)} keep them (the paper: all)"
    )
    errors_mV = {
        "fit with the model's support vectors": [each.fit_rms_mV for each in result.charges],
        "fit with each charge's own": [each.own_fit_rms_mV for each in result.charges],
        "a quadratic of the reference charge": [each.quadratic_rms_mV for each in result.charges],
    }
    rows = ([label, f"{median(values):.2f}", f"{max(values):.2f}"] for label, values in errors_mV.items())
    print_table(["RMS error, mV", "median", "worst"], rows)
