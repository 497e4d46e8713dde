"""The model's equations, stepped exactly under a zero-order hold."""

from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.logs.log import Log
from bmsgen.model.cell import CellModel
from bmsgen.simulation.recursion import follow


@dataclass(frozen=True, eq=False)
class Simulation:
    """The model's SOC and terminal voltage at each sample of a log."""

    time_s: Floats
    soc: Floats
    voltage_V: Floats


def run_open_loop(cell: CellModel, log: Log, soc0: float) -> Simulation:
    """Start at rest at `soc0` and apply the log's current."""
    soc = soc0 + np.cumsum(soc_steps(cell, log.current_A, log.step_s))
    return Simulation(log.time_s, soc, terminal_voltage(cell, soc, log.current_A, log.step_s))


def soc_steps(cell: CellModel, current_A: Floats, step_s: Floats) -> Floats:
    efficiency = np.where(current_A > 0, cell.coulombic_efficiency, 1.0)
    return efficiency * current_A * step_s / (3600 * cell.capacity_Ah)


def surface_offset(cell: CellModel, current_A: Floats, step_s: Floats) -> Floats:
    """Surface SOC minus mean SOC."""
    rate_per_s = current_A / (3600 * cell.capacity_Ah)
    lags = (follow(lag.lead_s * rate_per_s, step_s, lag.tau_s) for lag in cell.surface_lags)
    return sum(lags, np.zeros_like(current_A))


def terminal_voltage(
    cell: CellModel, soc: Floats, current_A: Floats, step_s: Floats, resistance: float = 1.0
) -> Floats:
    """Over each step, the parameters are those of the surface SOC at its end."""
    surface = soc + surface_offset(cell, current_A, step_s)
    drop_V = cell.r0_ohm(surface) * current_A
    for branch in cell.branches:
        drop_V += follow(branch.r_ohm(surface) * current_A, step_s, branch.tau_s(surface))
    return cell.ocv_V(surface) + resistance * drop_V
