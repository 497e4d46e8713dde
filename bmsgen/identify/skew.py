"""Aligning a log whose voltage and current were not read at the same instant.

A circuit's voltage moves most in the very sample in which the current steps. Where it moves most in another, the
channels are skewed or one is filtered, and a fit would explain that with an R0 of zero and a very fast branch.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bmsgen.logs.log import Log, measured_voltage

_MAX_LAG = 4  # In samples, either way.
_MIN_STEPS = 10
_STEP = 0.1  # Of the range of current.
_MIN_EXPLAINED = 0.5  # Of the voltage's changes around the steps.
_MIN_WEIGHT = 0.1  # Of the largest.
_MAX_SPACING_RATIO = 1.5


def without_skew(log: Log) -> tuple[Log, list[str]]:
    """The log with its current as the voltage's channel saw it, and a sentence if that differs."""
    change_A, change_V, width = np.diff(log.current_A), np.diff(measured_voltage(log)), 2 * _MAX_LAG + 1
    step_s = log.step_s[1:]
    # A cycler logs a step at once and the next row much later. Then the cell itself moves most after the step.
    is_even = (step_s > 0) & (np.append(step_s[1:], np.inf) <= _MAX_SPACING_RATIO * step_s)
    is_step = (np.abs(change_A) > _STEP * np.ptp(log.current_A)) & is_even
    if np.count_nonzero(is_step) < _MIN_STEPS or len(change_A) < 4 * width:
        return log, []
    # Columns run from the latest change of current to the earliest: from a lag of -_MAX_LAG up.
    near = sliding_window_view(is_step, width).any(axis=1)
    inputs_A, output_V = sliding_window_view(change_A, width)[near, ::-1], change_V[_MAX_LAG:-_MAX_LAG][near]
    response_ohm = np.linalg.lstsq(inputs_A, output_V, rcond=None)[0]
    peak = int(np.argmax(response_ohm))
    unexplained = np.sum((output_V - inputs_A @ response_ohm) ** 2) > (1 - _MIN_EXPLAINED) * output_V @ output_V
    if peak == _MAX_LAG or unexplained or response_ohm[peak] <= 0:
        return log, []
    # The rise up to the peak is the instrument's, and the tail the cell's. A filter that smears the rise also
    # smears the sample after the peak.
    weights = np.where(response_ohm > _MIN_WEIGHT * response_ohm[peak], response_ohm, 0)
    weights[peak + 1 + weights[:peak].any() :] = 0
    weights /= weights.sum()
    current_A = np.convolve(np.pad(log.current_A, _MAX_LAG, mode="edge"), weights, mode="valid")
    # A shift by samples would move charge across a slowly logged rest or a gap, so those steps keep their current.
    spacing_s = float(np.median(step_s[is_step]))
    current_A = np.where(log.step_s > _MAX_LAG * spacing_s, log.current_A, current_A)
    lag_s = spacing_s * float(weights @ np.arange(-_MAX_LAG, _MAX_LAG + 1))
    note = (
        f"{log.name}: the voltage is read about {abs(lag_s):.2g} s {'behind' if lag_s > 0 else 'ahead of'} the "
        "current, so the two were aligned for the fit. Simulating this log as it is shows that skew at each step."
    )
    return replace(log, current_A=current_A), [note]
