"""The demo's figure, which the README shows too."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from bmsgen.arrays import Floats, rms
from bmsgen.hil.replay import Replay
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.model.cell import CellModel
from bmsgen.plots import BLUE, GREY, RED, TEAL, house_style, png
from bmsgen.simulation.open_loop import Simulation

_TRUTH: dict[str, Any] = {"color": GREY, "linewidth": 4, "solid_capstyle": "round"}
_CLOSE_UP_S = (1800, 2280)


@house_style()
def demo_png(truth: CellModel, cell: CellModel, log: Log, modelled: Simulation, run: Replay, true_soc: Floats) -> bytes:
    figure = Figure(figsize=(10.5, 2.9), layout=ConstrainedLayoutEngine(wspace=0.05))
    left, middle, right = figure.subplots(1, 3)
    _resistances(left, truth, cell)
    _voltage(middle, log, modelled)
    _estimate(right, run, true_soc)
    return png(figure, dpi=130)


def _resistances(axes: Axes, truth: CellModel, cell: CellModel) -> None:
    low, high = cell.coverage.soc if cell.coverage else (0, 1)
    soc = np.linspace(low, high, 200)
    for number, r_ohm in enumerate([truth.r0_ohm, *(branch.r_ohm for branch in truth.branches)]):
        axes.plot(100 * soc, 1e3 * r_ohm(soc), label=None if number else "true", **_TRUTH)
    for number, r_ohm in enumerate([cell.r0_ohm, *(branch.r_ohm for branch in cell.branches)]):
        axes.plot(100 * soc, 1e3 * r_ohm(soc), color=BLUE, linewidth=1.2, label=None if number else "fitted")
        axes.annotate(f"R{number}", (100, 1e3 * r_ohm(1.0)), (4, 0), textcoords="offset points", va="center")
    axes.set(title="1. Fit a simulated cell", xlabel="SOC, %", ylabel="Resistance, mΩ", xlim=(0, 112), ylim=(0, 42))
    axes.legend(loc="upper right", ncols=2)


def _voltage(axes: Axes, log: Log, modelled: Simulation) -> None:
    shown, measured_V = slice(*np.searchsorted(log.time_s, _CLOSE_UP_S)), measured_voltage(log)
    label = f"model, {1e3 * rms(modelled.voltage_V - measured_V):.1f} mV RMS off"
    axes.plot(log.time_s[shown] / 60, measured_V[shown], label="logged", **_TRUTH)
    axes.plot(log.time_s[shown] / 60, modelled.voltage_V[shown], color=BLUE, linewidth=1.1, label=label)
    axes.set(title="2. Check it on another drive", xlabel="Time, min", ylabel="Voltage, V")
    axes.set_ylim(top=measured_V[shown].max() + 0.25 * np.ptp(measured_V[shown]))
    axes.legend(loc="upper right", ncols=2, columnspacing=1, handlelength=1.4)


def _estimate(axes: Axes, run: Replay, true_soc: Floats) -> None:
    minutes = run.time_s / 60
    axes.plot(minutes, 100 * true_soc, label="true", **_TRUTH)
    axes.plot(minutes, 100 * run.soc, color=TEAL, linewidth=1.2, label="estimate")
    axes.plot(minutes[0], 100 * run.soc[0], "o", color=RED, markersize=5, label="wrong first guess")
    axes.set(title="3. Run the fixed-point C", xlabel="Time, min", ylabel="SOC, %", ylim=(0, 100))
    axes.legend(loc="upper right")
