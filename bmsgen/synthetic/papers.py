"""The simulated cells of the two continuous-time papers, and drive profiles in the manner of theirs."""

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.logs.log import Log
from bmsgen.model.cell import Branch, CellModel
from bmsgen.model.spline import following
from bmsgen.simulation.open_loop import run_open_loop
from bmsgen.synthetic.drive import drive_c_rate, dst_c_rate

CAPACITY_AH = 2.0  # The papers give none. This is that of the cell which they measured.
SOC0 = 0.8
_BREAKS = np.linspace(0, 1, 81) ** 2.5


def lpv_cell() -> CellModel:
    r0_ohm = following(lambda z: 0.03 * np.cos(0.3 * z + 2) + 0.04 / (1 + 200 * z**1.8) + 0.1, _BREAKS)
    r1_ohm = following(lambda z: 0.3 * np.sin(0.1 * z + 2) + 0.6 / (1 + 200 * z**1.5) - 0.1, _BREAKS)
    tau_s = following(lambda z: np.cos(2 * z + 1) + np.sin(5 * z + 1) + 18, _BREAKS)
    return CellModel(
        capacity_Ah=CAPACITY_AH, ocv_V=following(_ocv_V, _BREAKS), r0_ohm=r0_ohm, branches=[Branch(r1_ohm, tau_s)]
    )


def laguerre_cell() -> CellModel:
    branches = [Branch(0.03, 0.03 * 600), Branch(0.02, 0.02 * 5000)]
    return CellModel(capacity_Ah=CAPACITY_AH, ocv_V=following(_ocv_V, _BREAKS), r0_ohm=0.06, branches=branches)


def lpv_log(noise: float = 0.01, seed: int = 0) -> Log:
    """A dynamic stress test. The noise is in volts on the voltage, and in amperes on the current."""
    return _log(lpv_cell(), dst_c_rate(12_000), noise, noise, seed)


def laguerre_log(noise_V: float = 1e-4, seed: int = 0) -> Log:
    """An urban drive, always the same."""
    return _log(laguerre_cell(), 0.6 * drive_c_rate(np.random.RandomState(0), 20_000), noise_V, 0.0, seed)


def _ocv_V(z: Floats) -> Floats:
    return np.asarray(3 + 0.03 * (1.5 - z) ** -4.0 + 0.1 * np.log(z + 0.01))


def _log(cell: CellModel, c_rate: Floats, noise_V: float, noise_A: float, seed: int) -> Log:
    """At 1 Hz, from 80 % until the cell is empty."""
    load, random = Log(np.arange(len(c_rate)), CAPACITY_AH * c_rate), np.random.RandomState(seed)
    run = run_open_loop(cell, load, SOC0)
    end = int(np.argmax(run.soc < 0))
    current_A, voltage_V = (
        true[:end] + random.normal(0, size, end) for true, size in ((load.current_A, noise_A), (run.voltage_V, noise_V))
    )
    return Log(load.time_s[:end], current_A, voltage_V, name=f"simulated test {seed}")
