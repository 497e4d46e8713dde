"""A cell that is not our model: PyBaMM's single-particle model with electrolyte, on its parameters for an LG M50."""

import os
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bmsgen.arrays import Floats

Step = tuple[float, int]
"""A C-rate on the cell's present capacity, positive for a charge, and its duration in seconds."""

_FILM_M = 2e-7  # Its thickness at an age of 1, when it adds about a third to the resistance.


class Wear(NamedTuple):
    """The fractions that are lost at an age of 1. Lost active material takes its own lithium too."""

    lithium: float
    negative: float
    positive: float


class Cell:
    """At an age from 0, new, to 1: less lithium, less of both active materials, and a resistive film."""

    def __init__(self, wear: Wear, age: float) -> None:
        os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")
        import pybamm

        values = pybamm.ParameterValues("Chen2020")
        for side in ("negative", "positive"):
            values[f"Initial concentration in {side} electrode [mol.m-3]"] *= 1 - age * wear.lithium
        values["Negative electrode active material volume fraction"] *= 1 - age * wear.negative
        values["Positive electrode active material volume fraction"] *= 1 - age * wear.positive
        values["Initial SEI thickness [m]"] += age * _FILM_M
        model = pybamm.lithium_ion.SPMe({"SEI": "constant", "SEI film resistance": "average"})
        x_empty, x_full, y_full, y_empty = pybamm.lithium_ion.get_min_max_stoichiometries(values)
        self.capacity_Ah = float((x_full - x_empty) * values.evaluate(model.param.n.Q_init))
        """Between OCVs of 2.5 and 4.2 V."""
        soc = pybamm.InputParameter("soc")
        for side, empty, full in ("negative", x_empty, x_full), ("positive", y_empty, y_full):
            most = values[f"Maximum concentration in {side} electrode [mol.m-3]"]
            values[f"Initial concentration in {side} electrode [mol.m-3]"] = most * (empty + soc * (full - empty))
        values["Current function [A]"] = pybamm.InputParameter("discharge_A")
        values["Ambient temperature [K]"] = pybamm.InputParameter("temperature_K")
        model.events = []  # The steps keep within the cell's limits by counting.
        self._simulation: Any = pybamm.Simulation(model, parameter_values=values)
        self._simulation.build(inputs={"soc": 0.5, "discharge_A": 0.0, "temperature_K": 298.15})

    def run(self, soc: float, steps: Iterable[Step], period_s: int, temperature_C: float = 25) -> Floats:
        """From rest. Rows of the current in each period, the voltage at its end and the temperature."""
        solver, model, solution, rows = self._simulation.solver, self._simulation.built_model, None, []
        for c_rate, duration_s in steps:
            current_A, time_s = c_rate * self.capacity_Ah, np.arange(0.0, duration_s + 1, period_s)
            inputs = {"soc": soc, "discharge_A": -current_A, "temperature_K": temperature_C + 273.15}
            solution = solver.step(solution, model, duration_s, t_interp=time_s, inputs=inputs, save=False)
            voltage_V = np.interp(time_s[1:], solution.t - solution.t[0], solution["Voltage [V]"].entries)
            rows.append(np.column_stack(np.broadcast_arrays(current_A, voltage_V, temperature_C)))
        return np.vstack(rows)
