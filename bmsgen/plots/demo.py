"""The demo's figure."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bmsgen.arrays import Floats
from bmsgen.hil.playback import Replay
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.model.cell import CellModel
from bmsgen.plots import png
from bmsgen.simulation.open_loop import Simulation

_TRUTH: dict[str, Any] = {"color": "0.15", "linestyle": "--", "linewidth": 1.0}


def demo_png(truth: CellModel, cell: CellModel, log: Log, modelled: Simulation, run: Replay, true_soc: Floats) -> bytes:
    figure = Figure(figsize=(14, 7.5), layout="constrained")
    axes = figure.subplots(2, 3)
    _parameters(axes[0, 0], axes[1, 0], truth, cell)
    _voltage(axes[0, 1], axes[1, 1], log, modelled)
    _estimate(axes[0, 2], axes[1, 2], run, true_soc)
    return png(figure)


def _parameters(top: Axes, bottom: Axes, truth: CellModel, cell: CellModel) -> None:
    low, high = cell.coverage.soc if cell.coverage else (0, 1)
    soc = np.linspace(low, high, 300)
    top.plot(100 * soc, cell.ocv_V(soc), linewidth=2.5, label="fitted")
    top.plot(100 * soc, truth.ocv_V(soc), label="true", **_TRUTH)
    top.set(title="The simulated cell, identified from one drive cycle", xlabel="SOC, %", ylabel="OCV, V")
    for number, r_ohm in enumerate([cell.r0_ohm, *(branch.r_ohm for branch in cell.branches)]):
        bottom.plot(100 * soc, 1e3 * r_ohm(soc), linewidth=2.5, label=f"R{number}")
    for number, r_ohm in enumerate([truth.r0_ohm, *(branch.r_ohm for branch in truth.branches)]):
        bottom.plot(100 * soc, 1e3 * r_ohm(soc), label=None if number else "true", **_TRUTH)
    bottom.set(xlabel="SOC, %", ylabel="Resistance, mΩ", ylim=(0, None))
    top.legend()
    bottom.legend(ncols=4)


def _voltage(top: Axes, bottom: Axes, log: Log, modelled: Simulation) -> None:
    minutes, measured_V = log.time_s / 60, measured_voltage(log)
    top.plot(minutes, measured_V, color="0.7", linewidth=2.5, label="logged")
    top.plot(minutes, modelled.voltage_V, linewidth=0.7, label="model, open loop")
    top.set(title="On a drive cycle that the fit never saw", xlabel="Time, min", ylabel="Voltage, V")
    top.legend()
    bottom.plot(minutes, 1e3 * (modelled.voltage_V - measured_V), linewidth=0.4)
    bottom.set(xlabel="Time, min", ylabel="Model minus logged, mV")


def _estimate(top: Axes, bottom: Axes, run: Replay, true_soc: Floats) -> None:
    minutes, band = run.time_s / 60, 200 * run.soc_sigma
    top.plot(minutes, 100 * run.soc, linewidth=2.5, label="fixed-point C")
    top.plot(minutes, 100 * true_soc, label="true", **_TRUTH)
    top.plot(minutes[0], 100 * run.soc[0], "o", color="C3", label="first guess")
    top.set(title="The compiled estimator", xlabel="Time, min", ylabel="SOC, %")
    bottom.fill_between(minutes, -band, band, alpha=0.2, linewidth=0, label="reported ±2 sigma")
    bottom.plot(minutes, 100 * (run.soc - true_soc), label="error")
    bottom.set(xlabel="Time, min", ylabel="SOC error, points", ylim=(-2, 2))
    top.legend()
    bottom.legend()
