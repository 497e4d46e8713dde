"""What the priors' width comes to in volts, under a load that changes."""

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.problem import UnseenError
from bmsgen.identify.constant_current.circuit import Circuit
from bmsgen.logs.log import Log
from bmsgen.simulation.open_loop import run_open_loop
from bmsgen.synthetic.drive import dst_c_rate

_STEP_S = 4  # Every step of the profile lasts a multiple of this.
_CYCLE_S = 360
_DIFFERENCE = 0.01  # In standard deviations.


def unseen_error(circuit: Circuit, theta: Floats, root: Floats) -> UnseenError:
    """The voltage's standard deviation through the dynamic stress test. `root` root' is the covariance of theta."""
    cell = circuit.cell(theta)
    high, low = min(circuit.knots[-1], 1), max(circuit.knots[0], 0)
    c_rate = dst_c_rate(_CYCLE_S)[::_STEP_S]
    cycles = max(int((high - low) / (-c_rate.mean() * _CYCLE_S / 3600)), 1)
    log = Log(_STEP_S * np.arange(cycles * len(c_rate)), cell.capacity_Ah * np.tile(c_rate, cycles))
    run = run_open_loop(cell, log, high)
    moved_V = [run_open_loop(circuit.cell(theta + _DIFFERENCE * each), log, high).voltage_V for each in root.T]
    changes_V = (np.array(moved_V) - run.voltage_V) / _DIFFERENCE
    by_cycle = (cycles, len(c_rate))
    # Within a cycle the SOC hardly moves, so what swings there is the circuit's drop and its error.
    swings_V, drops_V = changes_V.reshape(-1, *by_cycle).std(axis=2), run.voltage_V.reshape(by_cycle).std(axis=1)
    return UnseenError(
        soc=run.soc.reshape(by_cycle).mean(axis=1)[::-1],
        sigma_V=np.sqrt((changes_V**2).sum(axis=0).reshape(by_cycle).mean(axis=1))[::-1],
        resistance_error=float(np.median(np.linalg.norm(swings_V, axis=0) / drops_V)),
    )
