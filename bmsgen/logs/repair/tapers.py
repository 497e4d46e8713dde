"""The charge of a constant-voltage taper, which a cycler logs as instants far apart."""

from dataclasses import replace

import numpy as np

from bmsgen.logs.columns.counter import Counter
from bmsgen.logs.notes import Notes
from bmsgen.logs.repair.samples import Samples
from bmsgen.logs.scans import steps_outside

_MIN_STEP_S = 2.0
_ROWS_AROUND, _FALL = 5, 0.98
_HELD_V = 0.003
_NEGLIGIBLE = 5e-4  # Of the charge that passed in that direction.


def count_tapers(samples: Samples, counter: Counter, notes: Notes) -> Samples:
    """A falling current's last value understates its mean over the step. The counter has that mean."""
    time_s, current_A, voltage_V = samples.time_s, samples.current_A, samples.voltage_V
    k = steps_outside(time_s, high=_MIN_STEP_S)
    if voltage_V is None or not k.size:
        return samples
    ratio = current_A[k] / current_A[k - 1]
    k = k[(ratio > 0.3) & (ratio < 1) & (np.abs(voltage_V[k] - voltage_V[k - 1]) < _HELD_V)]
    around_A = np.abs(current_A.take(k + _ROWS_AROUND * np.array([[-1], [0], [1]]), mode="clip"))
    k = k[(around_A[1:] < _FALL * around_A[:-1]).any(axis=0)]  # Noise on a steady current is no taper.
    step_s = time_s[k] - time_s[k - 1]
    total, reset = counter.counted(samples.rows_of(k - 1), samples.rows_of(k), np.sign(current_A[k]))
    mean_A = 3600 * (total - reset) / counter.ratio / step_s
    # A mean lies between the two readings. One that does not is of a counter too coarse for the step.
    is_mean = (mean_A - current_A[k]) * (current_A[k - 1] - mean_A) > 0
    k, mean_A, step_s = k[is_mean], mean_A[is_mean], step_s[is_mean]
    missed_Ah = float((mean_A - current_A[k]) @ step_s) / 3600
    passed_Ah = np.maximum(np.sign(missed_Ah) * current_A[1:], 0) @ np.diff(time_s) / 3600 if k.size else 0
    if not abs(missed_Ah) > _NEGLIGIBLE * passed_Ah:
        return samples
    notes.repairs.append(
        f"{k.size:,} currents of a taper at constant voltage are instants, and were replaced by the means that the "
        f"cycler's counter gives. That adds {missed_Ah:.3g} Ah."
    )
    current_A = current_A.copy()
    current_A[k] = mean_A
    return replace(samples, current_A=current_A)
