"""Gauges that are wired to a cell which is not their model of it."""

from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import Branch, Hysteresis, Log, Spline, SurfaceLag
from tests.support import by_temperature, flat_cell


def unlike(cell):
    """The real cell: 6 mV of ripple on the OCV, diffusion, a slow branch and hysteresis that no fit has seen."""
    points = np.array(cell.ocv_V.control_points)
    ocv_V = Spline(cell.ocv_V.knots, np.maximum.accumulate(points + 0.006 * np.sin(np.arange(len(points)))))
    fast, slow = cell.branches
    return replace(
        cell,
        ocv_V=ocv_V,
        r0_ohm=by_temperature(cell.r0_ohm, 4),
        branches=[Branch(by_temperature(fast.r_ohm, 4), 6), slow, Branch(0.003, 1200)],
        surface_lags=[SurfaceLag(25, 60)],
        hysteresis=Hysteresis(0.02, 35) if cell.hysteresis else Hysteresis(0.004, 35),
    )


class Bench:
    """A gauge whose model was fitted on one drive cycle of the real cell at 20 C, wired to that cell."""

    def __init__(self, cell):
        self.cell = unlike(cell)
        load = bmsgen.demo_log(seed=3)
        at_C = np.full(len(load), 20.0)
        voltage_V = bmsgen.simulate(self.cell, Log(load.time_s, load.current_A, None, at_C), soc0=1).voltage_V
        voltage_V += np.random.default_rng(0).normal(0, 1e-3, len(load))
        self.model = bmsgen.fit(Log(load.time_s, load.current_A, voltage_V, at_C), capacity_Ah=2.5, soc0=1)
        self.c = bmsgen.load_c(bmsgen.generate(self.model))

    def plant(self, soc0, **differences):
        noise = {"voltage_noise_V": 1e-3, "current_noise_A": 5e-4, "temperature_C": 20}
        return bmsgen.Plant(self.cell, soc0=soc0, **(noise | differences))


@pytest.fixture(scope="session")
def nmc():
    return Bench(bmsgen.demo_cell())


@pytest.fixture(scope="session")
def lfp():
    return Bench(flat_cell())
