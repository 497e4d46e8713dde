"""The report's figures of logs and of the C, as SVG. Users' text goes in the captions, never in here."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from bmsgen.arrays import Floats
from bmsgen.hil.verify import Verification
from bmsgen.logs.log import measured_voltage
from bmsgen.plots import AMBER, BLUE, GREY, INK, RED, TEAL, house_style, svg, thinned
from bmsgen.plots.soh import draw_soh
from bmsgen.report.review import HORIZON_S, SETTLING_S, Convergence, Duty, Review, Scored

WIDTH_IN = 9.2
PLAIN = "{x:g}"
_HOURS_FROM_S = 5 * 3600
_SHADES = LinearSegmentedColormap.from_list("time", ["#dbe8f8", "#5b95dc", "#0f3568"])
_MINUTES_RANGE = (0.1, 100.0)
_BINS = 15


def _clock(time_s: Floats) -> tuple[Floats, str]:
    elapsed_s = time_s - time_s[0]
    return (elapsed_s / 3600, "Time, h") if elapsed_s[-1] > _HOURS_FROM_S else (elapsed_s / 60, "Time, min")


@house_style()
def voltage(scored: Scored, held_out: bool) -> str:
    """The residual is drawn against SOC too, which shows where a model is weak."""
    figure, colour = Figure(figsize=(WIDTH_IN, 3.4)), TEAL if held_out else BLUE
    layout = {"left": 0.075, "right": 0.98, "bottom": 0.135, "top": 0.97, "wspace": 0.24, "hspace": 0.14}
    grid = figure.add_gridspec(3, 2, width_ratios=[3, 1], height_ratios=[5, 3.2, 2.6], **layout)
    top, side = figure.add_subplot(grid[0, 0]), figure.add_subplot(grid[:, 1])
    middle, bottom = (figure.add_subplot(grid[row, 0], sharex=top) for row in (1, 2))
    (time, label), measured_V = _clock(scored.log.time_s), measured_voltage(scored.log)
    error_mV = 1e3 * (scored.simulation.voltage_V - measured_V)
    top.plot(*thinned(time, measured_V), color=GREY, linewidth=2.2, label="measured")
    top.plot(*thinned(time, scored.simulation.voltage_V), color=colour, linewidth=0.6, label="model")
    top.set(ylabel="Voltage, V", xlim=(0, 1.01 * time[-1]))  # The worst error is often in the last samples.
    top.legend(loc="lower left", ncols=2)
    middle.plot(*thinned(time, error_mV), color=colour, linewidth=0.5)
    middle.axhline(0, color=INK, linewidth=0.6)
    middle.set(ylabel="Error, mV")
    bottom.plot(*thinned(time, scored.log.current_A), color=GREY, linewidth=0.6)
    bottom.set(xlabel=label, ylabel="Current, A")
    for axes in (top, middle):
        axes.tick_params(labelbottom=False)
    bins = np.floor(20 * scored.simulation.soc.clip(0, 1 - 1e-9)).astype(int)
    counts = np.bincount(bins, minlength=20)
    rmse_mV = np.sqrt(np.bincount(bins, error_mV**2, 20) / np.maximum(counts, 1))
    side.stairs(rmse_mV, np.linspace(0, 100, 21), fill=True, color=colour, alpha=0.75)
    side.set(xlabel="SOC, %", ylabel="RMS error, mV", xlim=(0, 100))
    figure.align_ylabels([top, middle, bottom])
    return svg(figure)


@house_style()
def coverage(fit: Sequence[Scored], duty: Duty) -> str:
    figure = Figure(figsize=(WIDTH_IN, 3.1), layout="constrained")
    limits_A = [sign * limit for sign, limit in ((-1, duty.max_discharge_A), (1, duty.max_charge_A)) if limit]
    panels = [("Current, A", [(run, run.log.current_A) for run in fit], limits_A, 0.0)]
    if measured := [(run, run.log.temperature_C) for run in fit if run.log.temperature_C is not None]:
        panels.append(("Temperature, °C", measured, list(duty.temperature_C or ()), 15.0))
    for axes, (label, series, limits, min_span) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        soc = np.concatenate([100 * run.simulation.soc.clip(0, 1) for run, _ in series])
        minutes = np.concatenate([run.log.step_s / 60 for run, _ in series])
        values = np.concatenate([values for _, values in series])
        low, high = min([values.min(), *limits]), max([values.max(), *limits])
        # The extremes fall in the middle of the outer bins, so data at a limit is drawn on its line.
        margin = (high - low) / (2 * _BINS - 2) + max(min_span - (high - low), 1e-6) / 2
        edges = np.linspace(0, 100, 21), np.linspace(low - margin, high + margin, _BINS + 1)
        spent = np.ma.masked_equal(np.histogram2d(soc, values, edges, weights=minutes)[0].T, 0)
        mesh = axes.pcolormesh(*edges, spent, cmap=_SHADES, norm=LogNorm(*_MINUTES_RANGE), ec="white", lw=0.4)
        for limit in limits:
            axes.axhline(limit, color=RED, linestyle="--", linewidth=1.1)
        axes.set(xlabel="SOC, %", ylabel=label)
        axes.grid(False)
    bar = figure.colorbar(mesh, ax=figure.axes, label="Minutes of data", format=StrMethodFormatter(PLAIN), pad=0.02)
    bar.minorticks_off()
    return svg(figure)


@house_style()
def convergence(result: Convergence) -> str:
    figure = Figure(figsize=(WIDTH_IN, 2.3))
    figure.subplots_adjust(left=0.075, right=0.98, bottom=0.2, top=0.96, wspace=0.32)
    soc_axes, start_axes, error_axes = figure.subplots(1, 3, width_ratios=[3, 2, 3])
    (time, label), run = _clock(result.run.time_s), result.run
    soc_axes.plot(*thinned(time, 100 * result.counted_soc), color=GREY, linewidth=3.5, label="counted")
    soc_axes.plot(*thinned(time, 100 * run.soc), color=TEAL, linewidth=1.2, label="fixed-point C")
    soc_axes.plot(0, 100 * run.soc[0], "o", color=RED, markersize=4.5, label="first guess")
    soc_axes.set(xlabel=label, ylabel="SOC, %")
    soc_axes.legend(loc="upper right" if run.soc[-1] < result.counted_soc[0] else "lower right", handlelength=1.2)
    elapsed_s = run.time_s - run.time_s[0]
    early = elapsed_s <= max(SETTLING_S, elapsed_s[-1] / 1000)
    start_axes.plot(elapsed_s[early], result.error_pct[early], color=TEAL, linewidth=1.2)
    start_axes.plot(0, result.error_pct[0], "o", color=RED, markersize=4.5, clip_on=False)
    start_axes.set_xscale("symlog", linthresh=1, linscale=0.5)
    start_axes.set(xlabel="The start: time, s", ylabel="SOC error, points", xlim=(0, None))
    start_axes.xaxis.set_major_formatter(StrMethodFormatter(PLAIN))
    at, band_pct = thinned(time, 200 * run.soc_sigma)
    error_axes.fill_between(at, -band_pct, band_pct, color=TEAL, alpha=0.15, linewidth=0, label="its ±2 sigma")
    error_axes.plot(*thinned(time, result.error_pct), color=TEAL, linewidth=1.2, label="error")
    reach_pct = 1.8 * max(result.worst_pct, 200 * float(np.median(run.soc_sigma)), 0.1)
    error_axes.set(xlabel=label, ylabel="SOC error, points", ylim=(-reach_pct, reach_pct))
    error_axes.legend(loc="upper right", ncols=2, columnspacing=1, handlelength=1.2)
    return svg(figure)


@house_style()
def power(result: Convergence) -> str:
    figure = Figure(figsize=(WIDTH_IN, 2.3))
    figure.subplots_adjust(left=0.075, right=0.98, bottom=0.2, top=0.88)
    axes, log, (time, label) = figure.add_subplot(), result.scored.log, _clock(result.run.time_s)
    drawn_W = np.interp(result.run.time_s, log.time_s, log.current_A * measured_voltage(log))
    axes.plot(*thinned(time, drawn_W), color=GREY, linewidth=0.6, label="logged")
    for direction, colour in (("charge", AMBER), ("discharge", BLUE)):
        limit_W = result.run.limits[f"{direction}_{HORIZON_S:g}s_W"]
        axes.plot(*thinned(time, limit_W), color=colour, linewidth=1, label=f"{direction} limit")
    axes.set(xlabel=label, ylabel="Power, W", xlim=(0, time[-1]))
    figure.legend(loc="upper right", ncols=3, borderaxespad=0)
    return svg(figure)


@house_style()
def health(review: Review) -> str:
    assert review.firmware.soh
    figure = Figure(figsize=(WIDTH_IN, 3.3), layout=ConstrainedLayoutEngine(wspace=0.08))
    draw_soh(figure, review.firmware.soh, review.charges, review.capacities)
    return svg(figure)


@house_style()
def quantisation(errors_mV: Sequence[float], result: Verification, bound_mV: float | None) -> str:
    """A bar for each numbered profile of the table beside it."""
    figure = Figure(figsize=(WIDTH_IN, 2.4), layout="constrained")
    axes, numbers, budget_mV = figure.add_subplot(), range(1, len(errors_mV) + 1), result.voltage_tolerance_mV
    axes.bar(numbers, errors_mV, 0.6, color=[BLUE if each <= budget_mV else RED for each in errors_mV])
    axes.axhline(budget_mV, color=RED, linestyle="--", linewidth=1.2, label=f"budget, {budget_mV:g} mV")
    if bound_mV:
        axes.axhline(bound_mV, color=AMBER, linewidth=1.2, label=f"bound, {bound_mV:g} mV")
    lowest_mV = min([budget_mV / 100, *(each for each in errors_mV if each > 0)]) / 3
    axes.set(yscale="log", ylim=(lowest_mV, 2 * max([budget_mV, *errors_mV])), xticks=numbers)
    axes.set(xlabel="Profile, as numbered below", ylabel="Worst difference, mV")
    axes.yaxis.set(major_formatter=StrMethodFormatter(PLAIN), minor_formatter=NullFormatter())
    axes.grid(axis="x", visible=False)
    figure.legend(loc="outside upper right", ncols=2)
    return svg(figure)
