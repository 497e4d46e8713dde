"""Incremental-capacity curves, the calibration, and the invariance of the support vectors."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bmsgen.logs.charges import Charge, counted_capacities
from bmsgen.model.soh import SohModel
from bmsgen.plots import AMBER, INK, TEAL, house_style, png
from bmsgen.soh.invariance import Invariance, grid_voltages

_CURVE_POINTS = 120


@house_style()
def soh_png(model: SohModel, charges: Sequence[Charge], capacities: Mapping[tuple[str, int], float] | None) -> bytes:
    figure = Figure(figsize=(13, 5), layout="constrained")
    draw_soh(figure, model, charges, capacities)
    return png(figure)


def draw_soh(
    figure: Figure, model: SohModel, charges: Sequence[Charge], capacities: Mapping[tuple[str, int], float] | None
) -> None:
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    capacities = capacities or (counted_capacities(charges) if model.calibration else None)
    known = [charge for charge in charges if not capacities or (charge.cell, charge.cycle) in capacities]
    usable = [(charge, grid_V) for charge in known if (grid_V := grid_voltages(model, charge)) is not None]
    curves = LineCollection(
        [np.column_stack(model.incremental_capacity(grid_V, _CURVE_POINTS)) for _, grid_V in usable],
        array=[100 * capacities[c.cell, c.cycle] / model.nominal_Ah if capacities else c.cycle for c, _ in usable],
        cmap="viridis" if capacities else "viridis_r",
        linewidths=0.9,
    )
    left.add_collection(curves)
    if not usable:
        left.plot(*model.incremental_capacity(np.array(model.reference_V)))
    left.autoscale()
    left.set(title="Incremental capacity in the window", xlabel="Voltage, V", ylabel="dQ/dV, Ah/V", ylim=(0, None))
    if usable:
        figure.colorbar(curves, ax=left, label="Measured SOH, %" if capacities else "Cycle")
    if model.calibration and model.provenance and model.provenance.measured_soh:
        _calibration(right, model)
    else:
        right.plot([c.cycle for c, _ in usable], [100 * model.peak_ratio(grid_V) for _, grid_V in usable], "o")
        right.set(title="The peak, relative to new", xlabel="Cycle", ylabel="Peak height, %")


def _calibration(axes: Axes, model: SohModel) -> None:
    assert model.calibration
    assert model.provenance
    fit = model.provenance
    measured_Ah, estimated_Ah = model.nominal_Ah * np.array([fit.measured_soh, fit.held_out_soh])
    ends_Ah = [measured_Ah.min(), measured_Ah.max()]
    axes.plot(ends_Ah, ends_Ah, color=INK, linestyle="--", linewidth=1)
    axes.plot(measured_Ah, estimated_Ah, "o", markersize=3.5, alpha=0.7)
    error_pct = fit.held_out_rmse_pct[model.calibration.features]
    axes.set(
        title=f"Left out of the fit: {error_pct:.2f} % RMS",
        xlabel="Measured capacity, Ah",
        ylabel="Estimated capacity, Ah",
    )


@house_style()
def invariance_png(result: Invariance) -> bytes:
    figure = Figure(figsize=(13 if result.charges else 7, 5), layout="constrained")
    left = figure.add_subplot(1, 2 if result.charges else 1, 1)
    for same, colour, marker, label in ((True, TEAL, "o", "same support vectors"), (False, AMBER, "x", "they move")):
        chosen = [each for each in result.distortions if each.same_support == same]
        left.scatter([d.gain for d in chosen], [d.bend for d in chosen], 14, colour, marker=marker, label=label)
    left.plot([1.5, 0, 1.5], [-1.5, 0, 1.5], "k--", linewidth=1, label="the curve rises right of this")
    left.set(
        title="Quadratic distortions of the reference charge",
        xlabel="Gain at mid-window (1 is undistorted)",
        ylabel="Change of gain toward the window's end",
    )
    left.legend(loc="lower left", framealpha=1)
    if result.charges:
        right = figure.add_subplot(1, 2, 2)
        cycles = [each.cycle for each in result.charges]
        right.plot(cycles, [each.fit_rms_mV for each in result.charges], "o", label="the model's support vectors")
        right.plot(cycles, [each.own_fit_rms_mV for each in result.charges], "+", label="each charge's own")
        right.set(title="Your charges", xlabel="Cycle", ylabel="RMS error of the fitted curve, mV", ylim=(0, None))
        right.legend()
    return png(figure)
