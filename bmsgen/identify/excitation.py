"""What logs can identify, judged over all of them together; and, for those that cannot, the test that would."""

from collections.abc import Sequence

import numpy as np

from bmsgen.errors import InputError, warn
from bmsgen.identify.common.initial_guess import step_resistance_ohm
from bmsgen.identify.common.problem import Problem, names
from bmsgen.identify.common.rates import is_one_rate, usual_currents_A
from bmsgen.logs.log import Curve, Log, measured_voltage
from bmsgen.logs.segments import find_segments

_TEST_TO_RUN = (
    "Run a drive cycle, or pulses of several sizes with rests between, from full to empty, logged about once a second."
)
_NO_RESPONSE = "the voltage does not respond to the current, so the cell is at rest or its voltage is not measured"
_CURVE_REMEDY = "If that is the rated capacity, give it as --nominal, and leave out --capacity."
_MIN_SAMPLES = 200
_MIN_STEADY_SAMPLES = 20
_MIN_DURATION_S = 120.0
_MIN_SWINGS = 6
_MIN_STEADY_FALL_V = 0.02
_LONG_STEP = 0.5  # Of a log's range of charge.
_MIN_RESPONSE_V = 0.003
_MIN_SOC_SPAN = 0.05
_MIN_SOC_SPAN_GIVEN_OCV = 0.002
_SOC_SLACK = 0.01
_SOC_LIMIT = 0.18


def needs_priors(logs: Sequence[Log]) -> bool:
    """The logs are steady tests, with too little in them for a fit to find the time constants by itself."""
    return why_unusable(logs) is not None and (_total_swings(logs) < _MIN_SWINGS or are_steady(logs))


def are_steady(logs: Sequence[Log]) -> bool:
    """Nearly all of each log's charge moves in long charges and discharges, each at one rate."""

    def is_steady(log: Log) -> bool:
        moved_Ah, long_Ah = np.abs(log.current_A) * log.step_s / 3600, _LONG_STEP * np.ptp(log.charge_Ah)
        smooth = [each for each in find_segments(log) if each.kind != "dynamic"]
        steps = [slice(each.start, each.stop) for each in smooth if abs(each.charge_Ah) > long_Ah]
        steady = [rows for rows in steps if is_one_rate(*usual_currents_A(log, rows))]
        return bool(sum(moved_Ah[rows].sum() for rows in steady) > 0.9 * moved_Ah.sum())

    return all(map(is_steady, logs))


def require_excitation(logs: Sequence[Log]) -> None:
    if cause := why_unusable(logs):
        remedy = "Or leave out --method, for a model that takes the rest from priors." * are_steady(logs)
        raise InputError(f"{names(logs)}: {cause}. {_TEST_TO_RUN} {remedy}".rstrip())


def require_steady_excitation(logs: Sequence[Log]) -> None:
    """A cheap tester's sample a minute will do, as long as the voltage follows the charge."""
    cause = _why_too_short(logs, _MIN_STEADY_SAMPLES)
    if not cause and max(map(_voltage_span, logs)) < _MIN_STEADY_FALL_V:
        cause = _NO_RESPONSE
    if cause:
        raise InputError(f"{names(logs)}: {cause}. {_TEST_TO_RUN}")


def require_plausible_soc(problem: Problem) -> None:
    """The capacity and the start SOCs have to keep the logs between empty and full, and move them."""
    socs = [z + log.charge_Ah / problem.capacity_Ah for log, z in zip(problem.logs, problem.soc0, strict=True)]
    lowest = min((soc.min() for log, soc in zip(problem.logs, socs, strict=True) if isinstance(log, Curve)), default=0)
    for log, soc in zip(problem.logs, socs, strict=True):
        if isinstance(log, Curve) and soc.min() > lowest:
            continue
        remedy = (
            _CURVE_REMEDY if isinstance(log, Curve) else "Check --capacity, --soc0 and the units of time and current."
        )
        excess = max(-soc.min(), soc.max() - 1)
        message = (
            f"{log.name}: from SOC {soc[0]:.4g} with {problem.capacity_Ah:.4g} Ah, the SOC would span "
            f"{soc.min():.3g} to {soc.max():.3g}. {remedy}"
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
    """By a method that takes everything from the logs."""
    if cause := _why_too_short(logs, _MIN_SAMPLES):
        return cause
    if _total_swings(logs) < _MIN_SWINGS:
        return "the current is constant or nearly so, which does not show the time constants"
    drop_V = step_resistance_ohm(logs) * _peak_A(logs)
    return _NO_RESPONSE if drop_V < _MIN_RESPONSE_V / 10 or max(map(_voltage_span, logs)) < _MIN_RESPONSE_V else None


def _why_too_short(logs: Sequence[Log], min_samples: int) -> str | None:
    samples, longest_s = sum(map(len, logs)), max(log.duration_s for log in logs)
    if samples < min_samples or longest_s < _MIN_DURATION_S:
        return (
            f"{samples} samples over {longest_s:.4g} s are too short to identify a model, "
            f"which takes at least {min_samples} over {_MIN_DURATION_S:g} s"
        )
    return None if _peak_A(logs) else "the cell is at rest throughout"


def _peak_A(logs: Sequence[Log]) -> float:
    return float(max(np.abs(log.current_A).max() for log in logs))


def _total_swings(logs: Sequence[Log]) -> int:
    peak_A = _peak_A(logs)
    return sum(_swings(log, peak_A) for log in logs)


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
