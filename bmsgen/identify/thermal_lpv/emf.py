"""The EMF over SOC and temperature, from the rests of pulse-discharge tests."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from bmsgen.arrays import Floats
from bmsgen.identify.common.temperature import MIN_SPAN_K
from bmsgen.logs.log import Log, measured_voltage, temperature_of
from bmsgen.logs.ocv import OcvCurve

_REST_C_RATE = 0.01
_MIN_REST_S = 590.0
_MIN_RESTS = 6
_MIN_SOC_STEP = 0.01
_MIN_SOC_SPAN = 0.5
_AVERAGED_FRACTION = 0.05  # Of a rest, at its end.


@dataclass(frozen=True, eq=False)
class Rests:
    """One test's relaxed voltages, by rising SOC."""

    soc: Floats
    voltage_V: Floats
    temperature_C: float


def find_rests(log: Log, soc0: float, capacity_Ah: float) -> Rests | None:
    """None unless the log is a pulse test: ten-minute rests over half of the capacity or more."""
    resting = np.abs(log.current_A) < _REST_C_RATE * capacity_Ah
    edges = np.flatnonzero(np.diff(resting, prepend=False, append=False)).reshape(-1, 2)
    soc, points = soc0 + log.charge_Ah / capacity_Ah, list[tuple[float, float, float]]()
    for first, stop in edges:
        end_s, length_s = log.time_s[stop - 1], log.time_s[stop - 1] - log.time_s[max(first - 1, 0)]
        # A test opens with the cell at rest, however little of that rest was logged.
        if length_s >= _MIN_REST_S or first == 0:
            tail = first + np.flatnonzero(log.time_s[first:stop] >= end_s - _AVERAGED_FRACTION * length_s)
            points = [point for point in points if abs(point[0] - soc[stop - 1]) > _MIN_SOC_STEP]
            points.append((soc[stop - 1], measured_voltage(log)[tail].mean(), temperature_of(log)[tail].mean()))
    if len(points) < _MIN_RESTS:
        return None
    socs, voltages_V, temperatures_C = np.transpose(sorted(points))
    return Rests(socs, voltages_V, float(temperatures_C.mean())) if np.ptp(socs) >= _MIN_SOC_SPAN else None


def emf_curve(tests: Sequence[Rests]) -> OcvCurve:
    """The widest test's curve, with a slope from all of them if their temperatures differ."""
    widest = max(tests, key=lambda test: np.ptp(test.soc))
    temperatures_C = np.array([test.temperature_C for test in tests])
    low, high = max(test.soc[0] for test in tests), min(test.soc[-1] for test in tests)
    slope_V_per_K = None
    if np.ptp(temperatures_C) >= MIN_SPAN_K and low < high:
        curve = PchipInterpolator(widest.soc, widest.voltage_V)
        # Each test's distance from the widest is smooth, where the curves themselves bend between the rests.
        gaps_V = [
            np.interp(np.clip(widest.soc, low, high), test.soc, test.voltage_V - curve(test.soc)) for test in tests
        ]
        slope_V_per_K = np.polyfit(temperatures_C, gaps_V, 1)[0]
    return OcvCurve(
        widest.soc,
        widest.voltage_V,
        slope_V_per_K,
        temperature_C=round(widest.temperature_C, 1),
        name="the pulse tests",
    )
