"""Refusing logs that cannot identify a model, with the test that would."""

from collections.abc import Sequence

import numpy as np

from bmsgen.errors import InputError, warn
from bmsgen.identify.common.initial_guess import step_resistance_ohm
from bmsgen.identify.common.problem import Problem, names
from bmsgen.logs.log import Log, measured_voltage

_TEST_TO_RUN = (
    "Run a drive cycle, or pulses of several sizes with rests between, from full to empty, logged about once a second."
)
_MIN_SAMPLES = 200
_MIN_DURATION_S = 120.0
_MIN_SWINGS = 6
_MIN_RESPONSE_V = 0.003
_MIN_SOC_SPAN = 0.05
_MIN_SOC_SPAN_GIVEN_OCV = 0.002
_SOC_SLACK = 0.01
_SOC_LIMIT = 0.18


def require_excitation(logs: Sequence[Log]) -> None:
    if cause := why_unusable(logs):
        raise InputError(f"{names(logs)}: {cause}. {_TEST_TO_RUN}")


def require_plausible_soc(problem: Problem) -> None:
    """The capacity and the start SOCs have to keep the logs between empty and full, and move them."""
    socs = [z + log.charge_Ah / problem.capacity_Ah for log, z in zip(problem.logs, problem.soc0, strict=True)]
    for log, soc in zip(problem.logs, socs, strict=True):
        excess = max(-soc.min(), soc.max() - 1)
        message = (
            f"{log.name}: from SOC {soc[0]:.4g} with {problem.capacity_Ah:.4g} Ah, the SOC would span "
            f"{soc.min():.3g} to {soc.max():.3g}. Check --capacity, --soc0 and the units of time and current."
        )
        if excess > _SOC_LIMIT:
            raise InputError(message)
        if excess > _SOC_SLACK:
            warn(message)
    span = np.ptp(np.concatenate(socs))
    if span < (_MIN_SOC_SPAN_GIVEN_OCV if problem.ocv_V else _MIN_SOC_SPAN):
        raise InputError(
            f"{names(problem.logs)}: only {100 * span:.2g} % of {problem.capacity_Ah:g} Ah is covered, too short "
            f"a stretch to find a model. Check that --capacity is in Ah and the time in seconds. {_TEST_TO_RUN}"
        )


def why_unusable(logs: Sequence[Log]) -> str | None:
    samples, longest_s = sum(map(len, logs)), max(log.duration_s for log in logs)
    peak_A = max(np.abs(log.current_A).max() for log in logs)
    if samples < _MIN_SAMPLES or longest_s < _MIN_DURATION_S:
        return (
            f"{samples} samples over {longest_s:.4g} s are too short to identify a model, "
            f"which takes at least {_MIN_SAMPLES} over {_MIN_DURATION_S:g} s"
        )
    if peak_A == 0:
        return "the cell is at rest throughout"
    if sum(_swings(log, peak_A) for log in logs) < _MIN_SWINGS:
        return "the current is constant or nearly so, which cannot tell the OCV from the resistances"
    if step_resistance_ohm(logs) * peak_A < _MIN_RESPONSE_V / 10 or max(map(_voltage_span, logs)) < _MIN_RESPONSE_V:
        return "the voltage does not respond to the current, so the cell is at rest or its voltage is not measured"
    return None


def _voltage_span(log: Log) -> float:
    return float(np.ptp(measured_voltage(log)))


def _swings(log: Log, peak_A: float) -> int:
    """How often the current crosses a band a tenth of its peak wide, for the band that it crosses most."""
    counts = []
    for level_A in np.linspace(-peak_A, peak_A, 41):
        offset_A = log.current_A - level_A
        side = np.sign(offset_A[np.abs(offset_A) > 0.05 * peak_A])
        counts.append(int(np.count_nonzero(np.diff(side))))
    return max(counts)
