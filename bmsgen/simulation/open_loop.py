"""The model's equations, stepped exactly under a zero-order hold."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bmsgen.arrays import Floats
from bmsgen.logs.log import Log, temperature_or
from bmsgen.model.cell import MAX_LEAD, Branch, CellModel, max_drop_V, max_voltage_V, usual_temperature_C
from bmsgen.simulation.recursion import Lag


@dataclass(frozen=True, eq=False)
class Simulation:
    """The model's SOC and terminal voltage at each sample of a log."""

    time_s: Floats
    soc: Floats
    voltage_V: Floats


@dataclass(frozen=True, eq=False)
class Load:
    """What is done to the cell over each step."""

    step_s: Floats
    current_A: Floats
    temperature_C: Floats

    @classmethod
    def of(cls, log: Log, cell: CellModel) -> "Load":
        return cls(log.step_s, log.current_A, temperature_or(log, usual_temperature_C(cell)))


def run_open_loop(cell: CellModel, log: Log, soc0: float) -> Simulation:
    """Start at rest at `soc0` and apply the log's current."""
    soc = soc0 + np.cumsum(soc_steps(cell, log.current_A, log.step_s))
    return Simulation(log.time_s, soc, terminal_voltage(cell, soc, Load.of(log, cell), soc0))


def soc_steps(cell: CellModel, current_A: Floats, step_s: Floats) -> Floats:
    efficiency = np.where(current_A > 0, cell.coulombic_efficiency, 1.0)
    return efficiency * current_A * step_s / (3600 * cell.capacity_Ah)


def start_hysteresis(cell: CellModel, soc0: float) -> float:
    """A test starts after a full charge, and a discharge from there to its first SOC."""
    return float(2 * np.exp(-cell.hysteresis.rate * max(1 - soc0, 0)) - 1) if cell.hysteresis else 0.0


def hysteresis_state(cell: CellModel, load: Load, start: float) -> Floats:
    assert cell.hysteresis
    moved = np.abs(load.current_A) * load.step_s / (3600 * cell.capacity_Ah)
    return start + Lag(moved, 1 / cell.hysteresis.rate).follow(np.sign(load.current_A) - start)


def surface_offset(cell: CellModel, load: Load) -> Floats:
    """Surface SOC minus mean SOC."""
    rate_per_s, at_C = load.current_A / (3600 * cell.capacity_Ah), load.temperature_C
    offset = np.zeros_like(rate_per_s)
    for lag in cell.surface_lags:
        target = np.clip(lag.lead_s(0, at_C) * rate_per_s, -MAX_LEAD, MAX_LEAD)
        offset += Lag(load.step_s, lag.tau_s(0, at_C)).follow(target)
    return offset


def settled_drop_V(branch: Branch, soc: ArrayLike, temperature_C: ArrayLike, current_A: Floats) -> Floats:
    """Where a branch's voltage is heading."""
    drop_V = branch.r_ohm(soc, temperature_C) * current_A
    for each in branch.asinh_inputs:
        drop_V = drop_V + each.gain_V(soc, temperature_C) * np.arcsinh(each.alpha_per_A(0, temperature_C) * current_A)
    return drop_V


def open_circuit_V(cell: CellModel, soc: ArrayLike, temperature_C: ArrayLike) -> Floats:
    return cell.ocv_V(soc) + (cell.ocv_shift_V(soc, temperature_C) if cell.ocv_shift_V else 0.0)


def terminal_voltage(cell: CellModel, soc: Floats, load: Load, soc0: float, resistance: float = 1.0) -> Floats:
    """Over each step, the parameters are those of the surface SOC and the temperature at its end."""
    surface, at_C, limit_V = soc + surface_offset(cell, load), load.temperature_C, max_drop_V(cell)
    drop_V = np.clip(cell.r0_ohm(surface, at_C) * load.current_A, -limit_V, limit_V)
    for branch in cell.branches:
        target_V = np.clip(settled_drop_V(branch, surface, at_C, load.current_A), -limit_V, limit_V)
        drop_V += Lag(load.step_s, branch.tau_s(surface, at_C)).follow(target_V)
    rested_V = open_circuit_V(cell, surface, at_C)
    if cell.hysteresis:
        state = hysteresis_state(cell, load, start_hysteresis(cell, soc0))
        rested_V = rested_V + cell.hysteresis.magnitude_V(surface, at_C) * state
    return np.asarray(np.clip(rested_V + resistance * drop_V, 0, max_voltage_V(cell)))
