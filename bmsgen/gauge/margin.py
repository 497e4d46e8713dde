"""A margin for the limits, from the estimator's own uncertainty: see docs/methods/power-limits.md."""

import math
from dataclasses import replace

from bmsgen.errors import InputError
from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.estimator import Estimator
from bmsgen.gauge.filter import RESISTANCE
from bmsgen.gauge.limits import Bounds
from bmsgen.gauge.model import RESISTANCE_RANGE, State
from bmsgen.gauge.scan import interpolate
from bmsgen.gauge.settings import COUNT_RANGE

_MAX_SIGMAS = 8.0


def require_margin(sigmas: float) -> None:
    if not 0 <= sigmas <= _MAX_SIGMAS:
        raise InputError(f"the margin (--margin) is {sigmas:g}; give a number of sigmas from 0 to {_MAX_SIGMAS:g}.")


def apply_margin(estimator: Estimator, sigmas: float, bounds: Bounds) -> tuple[State, Bounds]:
    """The cell and the bounds to ask about, with the SOC, the resistance and the voltage each so many sigmas worse."""
    tuning, worse, sigmas = estimator.tuning, estimator.state.model.copy(), clamp(sigmas, 0, _MAX_SIGMAS)
    error_V = math.hypot(tuning.floor_V, interpolate(tuning.error_V, worse.soc))
    variance = clamp(estimator.state.filter.P[RESISTANCE][RESISTANCE], 0, 1) + tuning.resistance_error**2
    worse.soc = clamp(worse.soc + bounds.sign * sigmas * estimator.soc_sigma, *COUNT_RANGE)
    worse.resistance = clamp(worse.resistance * (1 + sigmas * math.sqrt(variance)), *RESISTANCE_RANGE)
    return worse, replace(bounds, voltage_V=bounds.voltage_V - bounds.sign * sigmas * error_V)
