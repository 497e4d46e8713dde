"""The simulated cells of the two continuous-time papers, and drive profiles in the manner of theirs."""

import numpy as np

from bmsgen.errors import InputError
from bmsgen.logs.log import Log
from bmsgen.model.cell import Branch, CellModel
from bmsgen.model.spline import following
from bmsgen.simulation.open_loop import run_open_loop
from bmsgen.synthetic.drive import drive_c_rate, dst_c_rate

CAPACITY_AH = 2.0  # The papers give none. This is that of the cell which they measured.
SOC0 = 0.8
_BREAKS = np.linspace(0, 1, 81) ** 2.5


def paper_cell(name: str) -> CellModel:
    ocv_V = following(lambda z: 3 + 0.03 * (1.5 - z) ** -4.0 + 0.1 * np.log(z + 0.01), _BREAKS)
    if name == "ct-laguerre":
        branches = [Branch(0.03, 0.03 * 600), Branch(0.02, 0.02 * 5000)]
        return CellModel(capacity_Ah=CAPACITY_AH, ocv_V=ocv_V, r0_ohm=0.06, branches=branches)
    if name != "ct-lpv":
        raise InputError(f"there is no paper's cell {name!r}. Choose from: ct-lpv, ct-laguerre.")
    r0_ohm = following(lambda z: 0.03 * np.cos(0.3 * z + 2) + 0.04 / (1 + 200 * z**1.8) + 0.1, _BREAKS)
    r1_ohm = following(lambda z: 0.3 * np.sin(0.1 * z + 2) + 0.6 / (1 + 200 * z**1.5) - 0.1, _BREAKS)
    tau_s = following(lambda z: np.cos(2 * z + 1) + np.sin(5 * z + 1) + 18, _BREAKS)
    return CellModel(capacity_Ah=CAPACITY_AH, ocv_V=ocv_V, r0_ohm=r0_ohm, branches=[Branch(r1_ohm, tau_s)])


def paper_log(name: str, *, noise_V: float | None = None, seed: int = 0) -> Log:
    """The test of the "ct-lpv" or "ct-laguerre" paper on its cell, from 80 %, by default with that paper's noise."""
    cell, random = paper_cell(name), np.random.RandomState(seed)
    if name == "ct-lpv":
        # A dynamic stress test, with as much noise in amperes on the current as in volts on the voltage.
        c_rate = dst_c_rate(12_000)
        noise_V = noise_A = 0.01 if noise_V is None else noise_V
    else:
        # An urban drive, always the same.
        c_rate = 0.6 * drive_c_rate(np.random.RandomState(0), 20_000)
        noise_V, noise_A = 1e-4 if noise_V is None else noise_V, 0.0
    load = Log(np.arange(len(c_rate)), CAPACITY_AH * c_rate)
    run = run_open_loop(cell, load, SOC0)
    end = int(np.argmax(run.soc < 0))
    current_A = load.current_A[:end] + random.normal(0, noise_A, end)
    voltage_V = run.voltage_V[:end] + random.normal(0, noise_V, end)
    return Log(load.time_s[:end], current_A, voltage_V, name=f"simulated test {seed}")
