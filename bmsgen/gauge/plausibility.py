"""Plausibility checks: telling a sensor's fault from a cell's behaviour."""

import math
from dataclasses import dataclass

from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.interface import Status
from bmsgen.gauge.tuning import Tuning

CURRENT_FAULTS = Status.CURRENT_CLAMPED | Status.CURRENT_STUCK | Status.CURRENT_REVERSED
NO_SAMPLE = -(2**31)
REVERSAL_LEAK = 2**-8
"""Taken from the evidence of a reversed current in each block."""
_MIN_REPEATS = 3
_FAULT_STEP, _STUCK_COUNT, _MAX_FAULT_COUNT = 64, 128, 255
_MAX_VOTE, _REVERSED, _MAX_REVERSAL = 2.0, 6.0, 12.0


@dataclass(slots=True)
class History:
    """Readings are kept as the C's integers, as what matters is whether they repeat exactly."""

    voltage_uV: int = NO_SAMPLE
    current_hash: int = 0
    innovation_V: float | None = None
    """What the next one is judged against."""
    repeats: int = 0
    fault_count: int = 0
    """Evidence of a stuck current, with the sign of the voltage's last jump."""
    reversal: float = 0.0
    """How far the voltage has moved against the model's prediction, in units of `motion_V`."""

    predicted_V: float = 0.0

    def forget(self) -> None:
        """After a sleep or a restart there is nothing to compare a sample with. The wiring is still the same."""
        self.voltage_uV, self.innovation_V = NO_SAMPLE, None
        self.current_hash = self.repeats = self.fault_count = 0


def check_sample(
    tuning: Tuning,
    history: History,
    current_A: float,
    voltage_V: float,
    innovation_V: float,
    error_V: float,
    gate_V: float,
) -> Status:
    """The sample's faults. `error_V` is the model's error here, and `gate_V` the largest leap that is no fault."""
    voltage_uV, motion_V = round(1e6 * voltage_V), tuning.motion_V + error_V
    history.repeats = history.repeats + (history.repeats < _MIN_REPEATS) if voltage_uV == history.voltage_uV else 0
    faults, jump_sign = Status.VOLTAGE_IMPLAUSIBLE, 0
    if within(voltage_V, tuning.plausible_V):
        last_V, last_voltage_V = history.innovation_V, history.voltage_uV / 1e6
        if last_V is None:
            last_V = innovation_V
        elif within(last_voltage_V, tuning.plausible_V):
            moved_V, expected_V = voltage_V - last_voltage_V, voltage_V - innovation_V - history.predicted_V
            if abs(expected_V) > tuning.motion_V:
                weigh_direction(tuning, history, expected_V, moved_V)
            if min(abs(moved_V), abs(moved_V - expected_V)) > motion_V:
                jump_sign = 1 if moved_V > 0 else -1
        # A correction takes the innovation toward zero, so that is no leap.
        leap_V = abs(innovation_V - clamp(innovation_V, min(last_V, 0), max(last_V, 0)))
        if history.reversal >= _REVERSED:
            gate_V = math.inf  # The leaps are the current's fault.
        history.repeats += history.repeats == _MIN_REPEATS and leap_V > motion_V
        faults = Status.VOLTAGE_IMPLAUSIBLE if leap_V > gate_V else Status(0)
        if history.repeats > _MIN_REPEATS:
            faults |= Status.VOLTAGE_STUCK
        history.predicted_V = voltage_V - innovation_V
        history.innovation_V = _next_reference_V(tuning, history, bool(faults), current_A, innovation_V, last_V)
    history.voltage_uV = voltage_uV
    if _is_current_stuck(history, current_A, jump_sign):
        faults |= Status.CURRENT_STUCK
    return faults | Status.CURRENT_REVERSED if history.reversal >= _REVERSED else faults


def weigh_direction(tuning: Tuning, history: History, expected_V: float, measured_V: float) -> None:
    """A voltage that moves against the model is evidence of a reversed current, and one that moves with it is not."""
    if expected_V * measured_V > 0:
        history.reversal = max(history.reversal - min(abs(expected_V) / tuning.motion_V, _MAX_VOTE), 0.0)
    elif 4 * abs(measured_V) > abs(expected_V):
        history.reversal += min(min(abs(expected_V), abs(measured_V)) / tuning.motion_V, _MAX_VOTE)
        if history.reversal >= _REVERSED:
            history.reversal = _MAX_REVERSAL  # So that the flag does not flicker.


def within(value: float, span: tuple[float, float]) -> bool:
    return span[0] <= value <= span[1]


def _next_reference_V(
    tuning: Tuning, history: History, is_faulty: bool, current_A: float, innovation_V: float, last_V: float
) -> float:
    """The innovation that the next one is compared with.

    Under load, a reading that repeats is compared with its first. Toward one that is refused the reference creeps, so
    that an estimator which is itself wrong cannot shut the truth out.
    """
    is_quiet = abs(current_A) <= tuning.quiet_A
    if not (is_faulty or history.repeats):
        return innovation_V
    if not (is_faulty or is_quiet):
        return last_V
    next_V = clamp(innovation_V, last_V - tuning.gate_growth_V, last_V + tuning.gate_growth_V)
    if is_quiet and next_V == innovation_V:
        history.repeats = 0  # At rest a reading should repeat.
    return next_V


def _is_current_stuck(history: History, current_A: float, jump_sign: int) -> bool:
    """The current repeats while the voltage jumps up and down. A steady load near empty only makes it fall."""
    current_uA = round(1e6 * current_A) % 2**32
    current_hash = (current_uA + (current_uA >> 16)) % 2**16
    count = history.fault_count
    if current_hash != history.current_hash:
        history.current_hash, count = current_hash, 0
    elif jump_sign:
        is_stuck = abs(count) > _STUCK_COUNT - (_FAULT_STEP if jump_sign * count < 0 else 0)
        count = jump_sign * (_MAX_FAULT_COUNT if is_stuck else min(abs(count) + _FAULT_STEP, _STUCK_COUNT))
    elif count:
        count -= 1 if count > 0 else -1
    history.fault_count = count
    return abs(count) > _STUCK_COUNT
