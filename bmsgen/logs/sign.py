"""Which way a log counts current, from the voltage's response."""

import numpy as np

from bmsgen.arrays import Floats, typical
from bmsgen.errors import InputError
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.logs.scans import CHUNK_ROWS, extremes

_ENOUGH_STEPS = 20_000
_FEW_STEPS, _FEW_ROWS = 200, 4000
_MIN_DRIFT_V = 0.02
_REFUSED_DRIFT_V = 0.1  # Warming, or recovery from a heavier load, can raise a voltage under discharge by less.
_SIGMAS = 4
_BLOCK_ROWS = 16
_HELD = 0.02  # Of the voltage. The drop across a charger's leads shrinks with the current.
_FULL_V = (3.4, 4.05)  # The least at which a charge is held, and more than any discharge is.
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
    # Differences over two samples still pair up when the voltage is logged one sample late. But they miss a load
    # that changes with every sample.
    head_A = current_A[:_FEW_ROWS]
    over_one, over_two = (np.count_nonzero(np.abs(head_A[k:] - head_A[:-k]) > large_A) for k in (1, 2))
    lag = 1 if over_one > 2 * over_two + 2 else 2
    changes_A, changes_V = [], []
    for start in range(0, len(current_A), CHUNK_ROWS):
        current, voltage = (values[start : start + CHUNK_ROWS + lag] for values in (current_A, voltage_V))
        change_A, change_V = current[lag:] - current[:-lag], voltage[lag:] - voltage[:-lag]
        is_step = (np.abs(change_A) > large_A) & (np.abs(change_V) < implausible_V)
        changes_A.append(change_A[is_step])
        changes_V.append(change_V[is_step])
        if sum(map(len, changes_A)) > _ENOUGH_STEPS:
            break
    return np.concatenate(changes_A), np.concatenate(changes_V)


def median_resistance_ohm(current_A: Floats, voltage_V: Floats, *, of_sizes: bool = False) -> float:
    """The median of dV/dI across the steps of the current, or zero if it has none."""
    change_A, change_V = current_steps(current_A, voltage_V)
    ratios = change_V / change_A
    return abs(float(np.median(np.abs(ratios) if of_sizes else ratios))) if change_A.size else 0.0


def response_sign(current_A: Floats, voltage_V: Floats, min_drift_V: float = _MIN_DRIFT_V) -> int:
    """1 if the voltage rises with the current, as when positive charges, and -1 if it falls. 0 if it is unclear."""
    is_one_way = extremes(current_A).low * extremes(current_A).high >= 0
    if (held := _sign_of_hold(current_A, voltage_V)) is not None:
        return held
    # Of a change from row to row. Where the load keeps changing, this is more than the noise.
    noise_V = np.nan_to_num(1.5 * typical(np.abs(np.diff(voltage_V[:CHUNK_ROWS]))))
    change_A, change_V = current_steps(current_A, voltage_V)
    largest_V = np.abs(change_V).max(initial=0)
    is_noise = abs(np.sign(change_A) @ change_V) <= _SIGMAS * noise_V * np.sqrt(len(change_V))
    # With few steps, the drift is better evidence: a taper's steps and a slow voltage channel can mislead.
    if len(change_A) < _FEW_STEPS or is_one_way:
        drift_V, stretches = _drift_under_load(current_A, voltage_V)
        if abs(drift_V) > max(min_drift_V, 2 * largest_V, _SIGMAS * noise_V * np.sqrt(stretches)):
            return int(np.sign(drift_V))
    if largest_V >= _MIN_RESPONSE_V and not is_noise:
        products = (change_A * change_V)[change_V != 0]
        sizes = np.minimum(np.abs(products), np.quantile(np.abs(products), 0.9, method="higher"))
        by_count, by_size = np.sign(products).mean(), np.sign(products) @ sizes / sizes.sum()
        support = by_count * np.sign(by_size)
        if support > 0.5 or (abs(by_size) > 0.7 and support > -0.3):
            return int(np.sign(by_size))
    if (blocks := len(current_A) // _BLOCK_ROWS) < _BLOCK_ROWS:
        return 0
    # Means over blocks of rows may show what noise hides.
    means = (values[: blocks * _BLOCK_ROWS].reshape(blocks, -1).mean(axis=1) for values in (current_A, voltage_V))
    return response_sign(next(means), next(means), min_drift_V)


def _sign_of_hold(current_A: Floats, voltage_V: Floats) -> int | None:
    """None unless the load is a taper at a held voltage, in which that voltage says nothing of the direction."""
    stride = len(current_A) // _ENOUGH_STEPS + 1
    current_A, voltage_V = current_A[::stride], voltage_V[::stride]
    loaded = np.flatnonzero((np.abs(current_A) > 0.005 * robust_peak_A(current_A)) & ~np.isnan(voltage_V))
    if len(loaded) < 5:
        return None
    low_V, held_V, high_V = np.quantile(voltage_V[loaded], [0.05, 0.5, 0.95])
    if not high_V - low_V < _HELD * held_V:
        return None
    run = max(np.split(loaded, np.flatnonzero(np.diff(loaded) > 3) + 1), key=len)
    if len(run) < 5:
        return None
    way = int(np.sign(current_A[run[0]]))
    sizes_A = np.array([way * current_A[rows].mean() for rows in np.array_split(run, min(len(run), 8))])
    if sizes_A.min() <= 0 or sizes_A[0] < 1.2 * sizes_A[-1] or np.mean(sizes_A[1:] < 0.995 * sizes_A[:-1]) < 0.7:
        return None
    if run[0] and abs(rise_V := held_V - voltage_V[run[0] - 1]) > _MIN_DRIFT_V / 2:
        return way * int(np.sign(rise_V))
    return way if held_V > (_FULL_V[0] if way > 0 else _FULL_V[1]) else 0


def _drift_under_load(current_A: Floats, voltage_V: Floats) -> tuple[float, int]:
    """How far the voltage moves the way of the current while that is steady, and in how many stretches."""
    idle_A, drift_V, stretches = 0.02 * robust_peak_A(current_A), 0.0, 0
    for start in range(0, len(current_A), CHUNK_ROWS):
        current, voltage = (values[start : start + CHUNK_ROWS + 1] for values in (current_A, voltage_V))
        size_A, change_V = np.abs(current[1:]), np.diff(voltage)
        is_steady = (size_A > idle_A) & (np.abs(np.diff(current)) < _STEADY * size_A) & (np.abs(change_V) < _JUMP_V)
        drift_V += float(np.sign(current[1:][is_steady]) @ change_V[is_steady])
        stretches += int(np.count_nonzero(is_steady[1:] > is_steady[:-1]))
        if abs(drift_V) > 2 * _MAX_RESPONSE_V:
            break
    return drift_V, stretches


def require_voltage_and_sign(log: Log) -> None:
    """A log that gives no clear evidence of its sign passes."""
    if response_sign(log.current_A, measured_voltage(log), _REFUSED_DRIFT_V) < 0:
        raise InputError(
            f"{log.name}: the voltage falls when the current rises, so this log counts discharge as positive. "
            "Negate the current: in bmsgen, positive current charges the cell."
        )
