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
from bmsgen.report.cutoff import Discharge
from bmsgen.report.review import HORIZON_S, Convergence, Duty, Review, Scored
from bmsgen.report.situations import Run

WIDTH_IN = 9.2
PLAIN = "{x:g}"
_HOURS_FROM_S = 5 * 3600
_SHADES = LinearSegmentedColormap.from_list("time", ["#dbe8f8", "#5b95dc", "#0f3568"])
_MINUTES_RANGE = (0.1, 100.0)
_BINS = 15
_MAX_RUNS = 12  # In one plot.
_CLOSE_UP = 0.15  # Of a discharge's time.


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
def situation(runs: Sequence[Run], band_pct: float) -> str:
    """The first run's estimate, and its error in front of the others'."""
    figure, first, shown = Figure(figsize=(WIDTH_IN, 2.2)), runs[0], runs[:_MAX_RUNS]
    figure.subplots_adjust(left=0.075, right=0.98, bottom=0.21, top=0.86, wspace=0.2)
    left, right = figure.subplots(1, 2)
    time, label = _clock(first.time_s)
    for axes, middle in ((left, first.soc), (right, 0.0)):
        low, high = (thinned(time, 100 * (middle + sigmas * first.soc_sigma)) for sigmas in (-3, 3))
        outline = (np.append(lower, upper[::-1]) for lower, upper in zip(low, high, strict=True))
        (band,) = axes.fill(*outline, color=TEAL, alpha=0.18, linewidth=0)
    left.plot(*thinned(time, 100 * first.true_soc), color=INK, linewidth=1, label="true")
    left.plot(*thinned(time, 100 * first.soc), color=TEAL, linewidth=1.3, label="estimate")
    band.set_label("±3 sigma")
    low_pct, high_pct = left.get_ylim()
    left.set(xlabel=label, ylabel="SOC, %", xlim=(0, time[-1]), ylim=(max(low_pct, -2), min(high_pct, 102)))
    per_s = time[-1] / first.time_s[-1]
    for number, run in enumerate(shown[1:]):
        name = None if number else "other runs"
        right.plot(*thinned(per_s * run.time_s, 100 * run.error), color=GREY, linewidth=0.8, label=name)
    right.plot(*thinned(time, 100 * first.error), color=TEAL, linewidth=1.3)
    for sign, name in ((1, "recovery band"), (-1, None)):
        right.axhline(sign * band_pct, color=RED, linestyle="--", linewidth=0.8, label=name)
    if first.unscored_s:
        right.axvline(per_s * first.unscored_s, color=INK, linestyle=":", linewidth=1, label="scored from here")
    reach_pct = 1.15 * max(band_pct, *(100 * float(np.abs(run.error).max()) for run in shown))
    end = per_s * max(run.time_s[-1] for run in shown)
    right.set(xlabel=label, ylabel="SOC error, points", xlim=(0, end), ylim=(-reach_pct, reach_pct))
    figure.legend(loc="upper right", ncols=6, borderaxespad=0, columnspacing=1.4)
    return svg(figure)


@house_style()
def screen(discharge: Discharge) -> str:
    """The whole discharge, and its end close up, above the voltage."""
    figure, (time, label) = Figure(figsize=(WIDTH_IN, 3.2)), _clock(discharge.time_s)
    figure.subplots_adjust(left=0.075, right=0.98, bottom=0.145, top=0.9, wspace=0.14, hspace=0.14)
    columns = figure.subplots(2, 2, sharex="col", width_ratios=[2, 1], height_ratios=[5, 2]).T
    lines = (
        ("SOC", discharge.soc, GREY, 1.0),
        ("truly left", discharge.true_usable_soc, INK, 1.0),
        ("shown: usable SOC", discharge.usable_soc, TEAL, 1.5),
    )
    for (top, bottom), first in zip(columns, (0, int((1 - _CLOSE_UP) * (len(time) - 1))), strict=True):
        for name, share, colour, width in lines:
            top.plot(*thinned(time[first:], 100 * share[first:]), color=colour, linewidth=width, label=name)
        top.set_ylim(bottom=-0.03 * top.get_ylim()[1])
        bottom.plot(*thinned(time[first:], discharge.voltage_V[first:]), color=BLUE, linewidth=0.6)
        cutoff = bottom.axhline(discharge.empty_V, color=RED, linestyle="--", linewidth=0.8, label="cut-off")
        bottom.set(xlabel=label, xlim=(time[first], time[-1] + 0.01 * (time[-1] - time[first])))
    for axes, name in zip(columns[0], ("Charge, %", "Voltage, V"), strict=True):
        axes.set(ylabel=name)
    figure.align_ylabels(columns[0])
    figure.legend(handles=[*top.lines[::-1], cutoff], loc="upper right", ncols=4, borderaxespad=0)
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
