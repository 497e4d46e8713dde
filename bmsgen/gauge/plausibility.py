"""Telling a sensor's fault from a cell's behaviour."""

import math

from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.model import Prediction
from bmsgen.gauge.settings import Tuning

_MIN_REPEATS = 3
_FAULT_STEP = 64
_MAX_FAULT_COUNT = 255


class Plausibility:
    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuning
        self._current_A = self._voltage_V = self._innovation_V = math.nan
        self._repeats, self._stuck, self._fault_count = 0, False, 0

    def judge(
        self, predicted: Prediction, slope_V: float, error_V: float, variance: float, current_A: float, voltage_V: float
    ) -> tuple[bool, bool]:
        """Whether the voltage is at fault, and whether the current is."""
        tuning, innovation_V = self._tuning, voltage_V - predicted.voltage_V
        inside, repeated = within(voltage_V, tuning.plausible_V), voltage_V == self._voltage_V
        last_V = innovation_V if inside and math.isnan(self._innovation_V) else self._innovation_V
        motion_V = tuning.motion_V + 3 * error_V

        jump_V = min(abs(voltage_V - self._voltage_V), abs(innovation_V - last_V))
        if current_A != self._current_A:
            self._fault_count = 0
        elif inside and within(self._voltage_V, tuning.plausible_V) and jump_V > motion_V:
            self._fault_count = min(self._fault_count + _FAULT_STEP, _MAX_FAULT_COUNT)
        else:
            self._fault_count = max(self._fault_count - 1, 0)

        faulty = True
        self._repeats, self._stuck = (self._repeats + 1, self._stuck) if inside and repeated else (0, False)
        if inside:
            excess_V = abs(innovation_V - clamp(innovation_V, min(last_V, 0), max(last_V, 0)))
            excess_V -= 3 * math.sqrt(variance) * slope_V
            self._stuck |= self._repeats >= _MIN_REPEATS and excess_V > motion_V
            faulty = self._stuck or excess_V > tuning.gate_V + predicted.polarisation_V + 5 * error_V
            quiet = abs(current_A) <= tuning.quiet_A
            if not (faulty or repeated):
                last_V = innovation_V
            elif faulty or quiet:
                last_V = clamp(innovation_V, last_V - tuning.widening_V, last_V + tuning.widening_V)
                if quiet and last_V == innovation_V:
                    self._repeats, self._stuck = 0, False
        self._current_A, self._voltage_V, self._innovation_V = current_A, voltage_V, last_V
        return faulty, self._fault_count > 2 * _FAULT_STEP


def within(value: float, span: tuple[float, float]) -> bool:
    return span[0] <= value <= span[1]
