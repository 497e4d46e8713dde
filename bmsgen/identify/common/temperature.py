"""A fitted temperature law as a spline, and how it continues past the data."""

from collections.abc import Callable, Sequence

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.errors import InputError
from bmsgen.logs.log import Log, temperature_of
from bmsgen.model.spline import Spline, following

MARGIN_K = 10.0
"""A law goes on this far past the data, and then holds."""
MIN_SPAN_K = 5.0
_MAX_CHANGE = 1.0  # Of the logarithm, over the margin.


def spans_temperature(logs: Sequence[Log]) -> bool:
    """Every log has a temperature, and together they cover enough of a range to show a law."""
    columns = [log.temperature_C for log in logs if log.temperature_C is not None]
    return len(columns) == len(logs) and bool(np.ptp(np.quantile(np.concatenate(columns), [0.01, 0.99])) >= MIN_SPAN_K)


def require_temperature_span(logs: Sequence[Log], remedy: str) -> None:
    for log in sorted(logs, key=lambda log: log.name):
        temperature_of(log)
    if not spans_temperature(logs):
        raise InputError(
            f"{', '.join(log.name for log in logs)}: the temperature spans under {MIN_SPAN_K:g} K, too little to show "
            f"a law. Add logs at other temperatures, or {remedy}."
        )


def factor_spline(law: Callable[[Floats], Floats], span_C: tuple[float, float], segment_K: float = 12.0) -> Spline:
    """Past the data, the logarithm goes on in a straight line where that keeps its overall trend, or else holds."""
    low_C, high_C = span_C
    rising = np.log(law(np.array([high_C]))[0] / law(np.array([low_C]))[0]) > 0
    slopes_per_K = np.log(law(np.array([low_C + 0.01, high_C])) / law(np.array([low_C, high_C - 0.01]))) / 0.01
    limit_per_K = _MAX_CHANGE / MARGIN_K
    slopes_per_K = np.clip(slopes_per_K, *((0, limit_per_K) if rising else (-limit_per_K, 0)))

    def continued(temperature_C: Floats) -> Floats:
        inside_C = np.clip(temperature_C, low_C, high_C)
        slope_per_K = np.where(temperature_C < low_C, *slopes_per_K)
        return np.asarray(law(inside_C) * np.exp(slope_per_K * (temperature_C - inside_C)))

    inner_C = np.linspace(low_C, high_C, int(np.ceil((high_C - low_C) / segment_K)) + 1)
    spline = following(continued, [low_C - MARGIN_K, *inner_C, high_C + MARGIN_K])
    # A law that all but vanishes at one end can pull a control point below zero.
    return Spline(spline.knots, np.maximum(spline.control_points, min(spline.control_points[::3]) / 2))


def kelvin_from(reference_C: float, span_C: tuple[float, float]) -> Spline:
    """The temperature factor of an OCV slope."""
    ends_C = span_C[0] - MARGIN_K, span_C[1] + MARGIN_K
    return Spline(ends_C, np.linspace(*ends_C, 4) - reference_C)
