"""Variants of the built-in cell: a production lot, a lab's ageing test, and a life in a product."""

from dataclasses import replace

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.logs.charges import Capacities, Charge
from bmsgen.logs.log import Log
from bmsgen.model.cell import Branch, CellModel
from bmsgen.model.spline import Spline
from bmsgen.simulation.open_loop import run_open_loop
from bmsgen.synthetic.cell import NOISE_V, demo_cell
from bmsgen.synthetic.drive import drive_c_rate

_CHARGE_C_RATE = 0.5
_CUT_OFF_V = 4.2
_GROWTH_PER_FADE = (1.2, 1.7, 2.2, 2.7)  # Each cell's resistance grows at its own rate.
_AGES = 13
_CAPACITY_SPREAD, _RESISTANCE_SPREAD = 0.015, 0.04  # Standard deviations within a lot.


def aged_cell(soh: float, resistance: float) -> CellModel:
    """The built-in cell with its capacity and all its resistances scaled."""

    def scaled(r_ohm: Spline) -> Spline:
        return Spline(r_ohm.knots, resistance * np.array(r_ohm.control_points))

    new = demo_cell()
    branches = tuple(Branch(scaled(branch.r_ohm), branch.tau_s) for branch in new.branches)
    return replace(new, capacity_Ah=soh * new.capacity_Ah, r0_ohm=scaled(new.r0_ohm), branches=branches)


def lot_ratios(count: int, seed: int = 0) -> list[tuple[float, float]]:
    """The arguments of `aged_cell` for each cell of a production lot."""
    spreads = np.random.RandomState(seed).normal(1, [_CAPACITY_SPREAD, _RESISTANCE_SPREAD], (count, 2))
    return [(capacity, resistance) for capacity, resistance in spreads.tolist()]


def demo_ageing(*, seed: int = 0) -> tuple[list[Charge], Capacities]:
    """C/2 charges of four simulated cells that fade to 70 %, logged every 10 s, and their true capacities."""
    random, nominal_Ah = np.random.RandomState(seed), demo_cell().capacity_Ah
    time_s = np.arange(0, 3600 / _CHARGE_C_RATE, 10.0)
    drive = Log(time_s, np.full(len(time_s), _CHARGE_C_RATE * nominal_Ah))
    charges, capacities = [], {}
    for number, growth in enumerate(_GROWTH_PER_FADE, 1):
        for age, fade in enumerate(np.linspace(0, 0.3, _AGES) + random.uniform(-0.005, 0.005, _AGES)):
            cell = aged_cell(1 - fade, (1 + growth * fade) * random.uniform(0.97, 1.03))
            voltage_V = run_open_loop(cell, drive, random.uniform(0.01, 0.03)).voltage_V
            end = int(np.argmax(voltage_V > _CUT_OFF_V))
            noisy_V = np.round(voltage_V[:end] + random.normal(0, NOISE_V, end), 6)
            log = Log(time_s[:end], drive.current_A[:end], noisy_V, np.full(end, 25.0), name=f"cell{number}")
            charges.append(Charge(log.name, 1 + 50 * age, log))
            capacities[log.name, 1 + 50 * age] = round(cell.capacity_Ah, 5)
    return charges, capacities


def simulate_life(cycles: int, end_soh: float, end_resistance: float) -> tuple[Log, Floats, Floats, Floats]:
    """Drive, rest, charge and rest again, at 1 Hz. Returns the log, and the true SOC, SOH and resistance."""
    random, nominal_Ah, soc0 = np.random.RandomState(0), demo_cell().capacity_Ah, 0.9
    parts, rest_A, charge_A = [], np.zeros(600), _CHARGE_C_RATE * nominal_Ah
    for age in np.linspace(0, 1, cycles):
        soh, resistance = 1 + age * (end_soh - 1), 1 + age * (end_resistance - 1)
        cell, low, high = aged_cell(soh, resistance), random.uniform(0.05, 0.35), random.uniform(0.85, 0.95)
        drive_A = nominal_Ah * drive_c_rate(random, 20_000)
        drive_A = drive_A[: np.argmax(soc0 + np.cumsum(drive_A) / (3600 * cell.capacity_Ah) < low)]
        charge_steps = int((high - low) * 3600 * cell.capacity_Ah / charge_A)
        current_A = np.concatenate([[0], drive_A, rest_A, np.full(charge_steps, charge_A), rest_A])
        run = run_open_loop(cell, Log(np.arange(len(current_A)), current_A), soc0)
        parts.append(np.array(np.broadcast_arrays(current_A, run.voltage_V, run.soc, soh, resistance)))
        soc0 = float(run.soc[-1])
    current_A, voltage_V, soc, sohs, resistances = np.hstack(parts)
    noisy_V = voltage_V + random.normal(0, NOISE_V, len(soc))
    return Log(np.arange(len(soc)), current_A, noisy_V, name="simulated life"), soc, sohs, resistances
