"""A log as firmware with a fixed sample period would have measured it."""

from typing import Any

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.errors import InputError
from bmsgen.logs.log import Log, columns_by_name

_MAX_STEPS = 20_000_000


def resample(log: Log, period_s: float) -> Log:
    """Keep the first sample, then give each channel's mean over each whole period.

    The mean keeps the charge exact. Taking it of the voltage too keeps the ohmic drop in step with the
    current when the period is longer than the log's spacing.
    """
    steps = int(log.duration_s / period_s + 1e-6)
    if not 1 <= steps <= _MAX_STEPS:
        raise InputError(
            f"{log.name}: its {log.duration_s:g} s make {steps:,} periods of {period_s:g} s. "
            f"Give a log of 1 to {_MAX_STEPS:,} periods."
        )
    elapsed_s = period_s * np.arange(steps + 1)

    def period_means(values: Floats) -> Floats:
        integral = np.cumsum((values - values[0]) * log.step_s)
        at_ticks = np.interp(elapsed_s, log.time_s - log.time_s[0], integral)
        return np.asarray(values[0] + np.diff(at_ticks, prepend=0.0) / period_s)

    means: dict[str, Any] = {key: period_means(each) for key, each in columns_by_name(log).items() if key != "time_s"}
    return Log(log.time_s[0] + elapsed_s, **means, name=log.name)
