"""Taking a current sensor's drift out of a log.

A cell that is full twice holds the same charge both times. If the count says otherwise, no one SOC axis fits both
cycles, and each further cycle blurs the model more. Without full charges, the voltage shows the same more weakly.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.optimize import minimize_scalar

from bmsgen.arrays import Floats, Mask
from bmsgen.identify.common.ocv_curve import knots_over
from bmsgen.logs.charges import cut
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.logs.segments import find_segments, full_charges
from bmsgen.model.spline import design_matrix
from bmsgen.simulation.recursion import Lag

_SAME_FULL_V, _SAME_K = 0.025, 5.0  # Two full charges this close in voltage and temperature hold the same charge.
_SAME_FULL_LFP_V, _MAX_LFP_V = 0.1, 3.7
# Fractions of the log's range of charge.
_MIN_DRIFT = 0.002
_MIN_LOOSE_DRIFT = 0.03  # Since a start that only looks full.
_MIN_FITTED_DRIFT = 0.01
_NEAR_END = 0.03
_MAX_SENSOR_ERROR = 0.15  # Of the charge moved. More than this is a stretch missing from the file.

_MIN_SWEEPS = 3  # With one discharge and one charge, an offset looks like resistance or hysteresis.
_MIN_SAVING = 0.5  # Of the squared error.
_MAX_ROWS = 4000
_SEGMENTS = 12
_TAUS_S = (10.0, 100.0)


def without_drift(log: Log, *, keep_gain: bool = False) -> tuple[Log, list[str]]:
    """The log with a count of charge that agrees with its voltage, and a sentence for each change.

    `keep_gain` leaves a count that gains, for a method that explains it by a coulombic efficiency.
    """
    fulls, notes = _full_moments(log), []
    if broken := _before_missing_stretch(log, fulls):
        log, notes = broken[0], [broken[1]]
        fulls = [k for k in fulls if k < len(log)]
    # A current of exactly zero is an open relay or a dead band, which has no offset.
    flowing = log.current_A != 0
    flowing_h = np.cumsum(log.step_s * flowing) / 3600
    offset_A: Floats | float | None
    if len(fulls) > 1:
        offset_A, evidence = _offset_between(log, fulls, flowing_h), f"it is full {len(fulls)} times"
    else:
        offset_A, evidence = _offset_by_voltage(log, flowing_h), "its cycles then have the same voltage"
    if offset_A is None:
        return log, notes
    drift_Ah = float((offset_A * flowing) @ log.step_s / 3600)
    if keep_gain and drift_Ah > 0:
        return log, notes
    note = (
        f"{log.name}: took an offset of {1e3 * drift_Ah / flowing_h[-1]:+.3g} mA out of the current, as {evidence}. "
        f"Its count of charge drifts by {drift_Ah:+.3g} Ah over the log."
    )
    return replace(log, current_A=log.current_A - offset_A * flowing), [*notes, note]


def drift_per_cycle(given: Log, repaired: Log) -> float:
    """The charge that the repair took out, over that of the log's discharges. Below what it ever corrects, it is 0."""
    taken_As = abs(float((given.current_A[: len(repaired)] - repaired.current_A) @ repaired.step_s))
    is_drift = taken_As / 3600 > _MIN_DRIFT * np.ptp(repaired.charge_Ah)
    return 2 * taken_As / float(np.abs(repaired.current_A) @ repaired.step_s) if is_drift else 0.0


def _full_moments(log: Log) -> list[int]:
    """The samples at which the cell is equally full: at one voltage, temperature and tapering current."""
    voltage_V, current_A = measured_voltage(log), log.current_A
    if not (held := full_charges(log, find_segments(log))):
        return []

    def is_alike(k: int, other: int, slack_V: float = _SAME_FULL_V) -> bool:
        same_K = log.temperature_C is None or abs(log.temperature_C[k] - log.temperature_C[other]) < _SAME_K
        return bool(same_K and abs(voltage_V[k] - voltage_V[other]) <= slack_V)

    held = max(([k for k in held if is_alike(k, other)] for other in held), key=len)
    taper_A = current_A[held].max()
    fulls = [min(int(np.flatnonzero(current_A[: k + 1] >= taper_A).max(initial=0)) + 1, k) for k in held]
    slack_V = _SAME_FULL_V if voltage_V[held[0]] > _MAX_LFP_V else _SAME_FULL_LFP_V
    starts_full = abs(current_A[0]) <= 0.01 * np.abs(current_A).max() and is_alike(0, held[0], slack_V)
    if starts_full and abs(log.charge_Ah[fulls[0]]) > _MIN_LOOSE_DRIFT * np.ptp(log.charge_Ah):
        return [0, *fulls]
    return fulls


def _before_missing_stretch(log: Log, fulls: list[int]) -> tuple[Log, str] | None:
    """The log up to the first recharge that contradicts its count by more than a sensor could."""
    charge_Ah, voltage_V = log.charge_Ah, measured_voltage(log)
    near_Ah = _NEAR_END * np.ptp(charge_Ah)
    for (earlier, later), is_sensor in zip(pairwise(fulls), _within_sensor_error(log, fulls), strict=True):
        drift_Ah = charge_Ah[later] - charge_Ah[earlier]
        bottom = earlier + int(np.argmin(charge_Ah[earlier:later]))
        if not is_sensor and abs(drift_Ah) > near_Ah and charge_Ah[earlier] - charge_Ah[bottom] > near_Ah:
            # A hold at the cut-off says nothing of the cell under load, so the log ends where that starts.
            near_end = earlier + np.flatnonzero(charge_Ah[earlier : bottom + 1] <= charge_Ah[bottom] + near_Ah)
            stop = int(near_end[np.argmax(voltage_V[near_end] <= voltage_V[near_end].min() + _SAME_FULL_V)])
            return cut(log, slice(stop + 1)), (
                f"{log.name}: used only the part up to {log.time_s[stop]:,.0f} s. The cell is full at "
                f"{log.time_s[earlier]:,.0f} and {log.time_s[later]:,.0f} s, but the current adds up to "
                f"{drift_Ah:+.3g} Ah between them, which is too much for a sensor's offset."
            )
    return None


def _within_sensor_error(log: Log, fulls: list[int]) -> Mask:
    """For each interval between them."""
    moved_Ah = np.cumsum(np.abs(log.current_A) * log.step_s) / 3600
    return np.asarray(np.abs(np.diff(log.charge_Ah[fulls])) < _MAX_SENSOR_ERROR * np.diff(moved_Ah[fulls]))


def _offset_between(log: Log, fulls: list[int], flowing_h: Floats) -> Floats | None:
    """At each sample: what closes the count from one full charge to the next, and outside them the mean of that."""
    usable = _within_sensor_error(log, fulls)
    drift_Ah, hours = np.diff(log.charge_Ah[fulls]) * usable, np.diff(flowing_h[fulls])
    if np.abs(np.cumsum(drift_Ah)).max() < _MIN_DRIFT * np.ptp(log.charge_Ah):
        return None
    mean_A = drift_Ah.sum() / hours[usable].sum()
    return np.repeat([mean_A, *(drift_Ah / np.maximum(hours, 1e-9)), mean_A], np.diff([-1, *fulls, len(log) - 1]))


def _offset_by_voltage(log: Log, flowing_h: Floats) -> float | None:
    """The offset with which a plain linear circuit fits best, if the log repeats itself and that fit is far better."""
    charge_Ah, current_A = log.charge_Ah, log.current_A
    if _sweeps(charge_Ah) < _MIN_SWEEPS:
        return None
    rows = slice(None, None, -(-len(log) // _MAX_ROWS))
    lagged_A = (Lag(log.step_s, tau_s).follow(current_A) for tau_s in _TAUS_S)
    direction = Lag(np.abs(current_A) * log.step_s / 3600, _NEAR_END * np.ptp(charge_Ah)).follow(np.sign(current_A))
    inputs = np.column_stack([current_A, *lagged_A, direction])[rows]
    if log.temperature_C is not None:  # Or a cell that warms up would pass for a drifting count.
        warmer_K = (log.temperature_C - log.temperature_C.mean())[rows, None]
        inputs = np.hstack([inputs, inputs * warmer_K, warmer_K])
    voltage_V = measured_voltage(log)[rows]

    def squared_error(offset_A: float) -> float:
        counted_Ah = (charge_Ah - offset_A * flowing_h)[rows]
        soc = (counted_Ah - counted_Ah.min()) / np.ptp(counted_Ah)
        columns = np.hstack([design_matrix(knots_over(soc, _SEGMENTS), soc).toarray(), inputs, inputs * soc[:, None]])
        return float(np.sum((voltage_V - columns @ np.linalg.lstsq(columns, voltage_V, rcond=None)[0]) ** 2))

    limit_A = _MAX_SENSOR_ERROR * float(np.abs(current_A) @ log.step_s) / 3600 / flowing_h[-1]
    best = minimize_scalar(squared_error, bounds=(-limit_A, limit_A), options={"xatol": 1e-4 * limit_A})
    matters = abs(best.x) * flowing_h[-1] > _MIN_FITTED_DRIFT * np.ptp(charge_Ah)
    return float(best.x) if matters and best.fun < (1 - _MIN_SAVING) * squared_error(0.0) else None


def _sweeps(charge_Ah: Floats) -> int:
    """How often the charge crosses a band a fifth of its range wide, for the band that it crosses most."""
    position = (charge_Ah - charge_Ah.min()) / (np.ptp(charge_Ah) or 1.0)
    sides = (np.sign(position - level)[np.abs(position - level) > 0.1] for level in (0.2, 0.35, 0.5, 0.65, 0.8))
    return max(int(np.count_nonzero(np.diff(side))) for side in sides)
