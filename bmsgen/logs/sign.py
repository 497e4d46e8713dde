"""Which way a log counts current, from the voltage's response."""

import numpy as np

from bmsgen.arrays import Floats, typical
from bmsgen.errors import InputError
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.logs.scans import CHUNK_ROWS, extremes

_ENOUGH_STEPS = 20_000
_FEW_STEPS = 200
_MIN_DRIFT_V = 0.02
_MIN_RESPONSE_V = 0.001
_STEADY = 0.05  # Of the current, from row to row.
_MAX_RESPONSE_V = 2.0
_JUMP_V = 0.3  # Under a steady current, this is a fault or the start of another test.
SPIKE_RATIO = 20


def robust_peak_A(current_A: Floats) -> float:
    """The largest current, unless a few outliers lie far above all others."""
    peak_A = extremes(current_A).peak
    sample_A = np.abs(current_A[:: len(current_A) // _ENOUGH_STEPS + 1])
    flowing_A = sample_A[sample_A > 0]
    usual_A = np.quantile(flowing_A, 0.98, method="lower") if flowing_A.size > 2 else peak_A
    return float(usual_A if peak_A > SPIKE_RATIO * usual_A else peak_A)


def current_steps(current_A: Floats, voltage_V: Floats) -> tuple[Floats, Floats]:
    """The changes of current and voltage across the large steps of the current, or across enough of them."""
    large_A = 0.1 * robust_peak_A(current_A)
    implausible_V = max(_MAX_RESPONSE_V, 0.3 * typical(voltage_V))
    changes_A, changes_V = [], []
    for start in range(0, len(current_A), CHUNK_ROWS):
        current, voltage = (values[start : start + CHUNK_ROWS + 2] for values in (current_A, voltage_V))
        # Differences over two samples still pair up when the voltage is logged one sample late.
        change_A, change_V = current[2:] - current[:-2], voltage[2:] - voltage[:-2]
        is_step = (np.abs(change_A) > large_A) & (np.abs(change_V) < implausible_V)
        changes_A.append(change_A[is_step])
        changes_V.append(change_V[is_step])
        if sum(map(len, changes_A)) > _ENOUGH_STEPS:
            break
    return np.concatenate(changes_A), np.concatenate(changes_V)


def median_resistance_ohm(current_A: Floats, voltage_V: Floats) -> float:
    """The median of dV/dI across the steps of the current, or zero if it has none."""
    change_A, change_V = current_steps(current_A, voltage_V)
    return abs(float(np.median(change_V / change_A))) if change_A.size else 0.0


def response_sign(current_A: Floats, voltage_V: Floats) -> int:
    """1 if the voltage rises with the current, as when positive charges, and -1 if it falls. 0 if it is unclear."""
    change_A, change_V = current_steps(current_A, voltage_V)
    largest_V = np.abs(change_V).max(initial=0)
    # With few steps, the drift is better evidence: a taper's steps and a slow voltage channel can mislead.
    if len(change_A) < _FEW_STEPS or extremes(current_A).low * extremes(current_A).high >= 0:
        drift_V = _drift_under_load(current_A, voltage_V)
        if abs(drift_V) > max(_MIN_DRIFT_V, 2 * largest_V):
            return int(np.sign(drift_V))
    if largest_V < _MIN_RESPONSE_V:
        return 0
    products = (change_A * change_V)[change_V != 0]
    sizes = np.minimum(np.abs(products), np.quantile(np.abs(products), 0.9, method="higher"))
    by_count, by_size = np.sign(products).mean(), np.sign(products) @ sizes / sizes.sum()
    support = by_count * np.sign(by_size)
    return int(np.sign(by_size)) if support > 0.5 or (abs(by_size) > 0.7 and support > -0.3) else 0


def _drift_under_load(current_A: Floats, voltage_V: Floats) -> float:
    """How far the voltage moves the way of the current while that is steady, over enough of the log."""
    idle_A, drift_V = 0.02 * robust_peak_A(current_A), 0.0
    for start in range(0, len(current_A), CHUNK_ROWS):
        current, voltage = (values[start : start + CHUNK_ROWS + 1] for values in (current_A, voltage_V))
        size_A, change_V = np.abs(current[1:]), np.diff(voltage)
        is_steady = (size_A > idle_A) & (np.abs(np.diff(current)) < _STEADY * size_A) & (np.abs(change_V) < _JUMP_V)
        drift_V += float(np.sign(current[1:][is_steady]) @ change_V[is_steady])
        if abs(drift_V) > 2 * _MAX_RESPONSE_V:
            break
    return drift_V


def require_voltage_and_sign(log: Log) -> None:
    """A log that gives no clear evidence of its sign passes."""
    if response_sign(log.current_A, measured_voltage(log)) < 0:
        raise InputError(
            f"{log.name}: the voltage falls when the current rises, so this log counts discharge as positive. "
            "Negate the current: in bmsgen, positive current charges the cell."
        )
