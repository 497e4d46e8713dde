"""The built-in simulated cell, and logs of it as a cycler would write them."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import make_interp_spline

from bmsgen.arrays import Floats
from bmsgen.errors import InputError
from bmsgen.logs.log import Log
from bmsgen.model.cell import Branch, CellModel
from bmsgen.model.spline import DEGREE, Spline
from bmsgen.simulation.open_loop import run_open_loop
from bmsgen.synthetic import papers
from bmsgen.synthetic.drive import drive_c_rate

_END_SOC = 0.02
_SAMPLES = 40_000  # Ample for the drive cycle to empty any cell.
NOISE_V = 5e-4


def demo_cell(name: str = "nmc") -> CellModel:
    """A made-up 2.5 Ah cell in the manner of NMC: two RC branches, and resistances that rise toward empty.

    "ct-lpv" and "ct-laguerre" give the simulated cells of those methods' papers.
    """
    if name != "nmc":
        return papers.paper_cell(name)
    return CellModel(
        capacity_Ah=2.5,
        ocv_V=_through(lambda z: 3.46 + 0.42 * z + 0.29 * z**2 + 0.022 * np.sin(13 * z) - 0.5 * np.exp(-25 * z)),
        r0_ohm=_through(lambda z: 0.024 + 0.004 * (1 - z) + 0.008 * np.exp(-8 * z)),
        branches=[
            Branch(_through(lambda z: 0.009 + 0.02 * np.exp(-10 * z)), tau_s=8.0),
            Branch(_through(lambda z: 0.014 + 0.012 * (z - 0.5) ** 2 + 0.015 * np.exp(-8 * z)), tau_s=110.0),
        ],
    )


def demo_log(cell: CellModel | None = None, *, soc0: float = 1.0, seed: int = 0) -> Log:
    """A random drive cycle on a cell (the built-in one by default), from rest at `soc0` down to 2 %.

    Samples are about a second apart, and the voltage has 0.5 mV of noise.
    """
    if not 0.1 <= soc0 <= 1:
        raise InputError(f"soc0 is {soc0:g}; give a value from 0.1 to 1.")
    cell = cell or demo_cell()
    random = np.random.RandomState(seed)
    time_s = np.round(np.cumsum(np.append(0, random.uniform(0.97, 1.05, _SAMPLES - 1))), 3)
    current_A = np.round(cell.capacity_Ah * drive_c_rate(random, _SAMPLES), 6) + 0.0
    truth = run_open_loop(cell, Log(time_s, current_A), soc0)
    end = int(np.argmax(truth.soc < _END_SOC))
    voltage_V = np.round(truth.voltage_V[:end] + random.normal(0, NOISE_V, end), 6)
    return Log(time_s[:end], current_A[:end], voltage_V, np.full(end, 25.0), name=f"simulated drive {seed}")


def _through(function: Callable[[Floats], Floats]) -> Spline:
    soc = np.linspace(0, 1, 21) ** 1.6
    spline = make_interp_spline(soc, function(soc), k=DEGREE)
    return Spline(spline.t[DEGREE:-DEGREE], spline.c)
