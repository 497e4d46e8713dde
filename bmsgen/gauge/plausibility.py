"""Telling a sensor's fault from a cell's behaviour."""

from dataclasses import dataclass

from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.interface import Status
from bmsgen.gauge.model import Prediction
from bmsgen.gauge.settings import Tuning

CURRENT_FAULTS = Status.CURRENT_CLAMPED | Status.CURRENT_STUCK
FAULTS = CURRENT_FAULTS | Status.VOLTAGE_IMPLAUSIBLE | Status.VOLTAGE_STUCK
NO_SAMPLE = -(2**31)
_MIN_REPEATS = 3
_FAULT_STEP = 64
_MAX_FAULT_COUNT = 255


@dataclass(slots=True)
class History:
    """Readings are kept as the C's integers, as what matters is whether they repeat exactly."""

    voltage_uV: int = NO_SAMPLE
    current_hash: int = 0
    innovation_V: float | None = None
    repeats: int = 0
    fault_count: int = 0


def check_sample(
    tuning: Tuning,
    history: History,
    predicted: Prediction,
    error_V: float,
    soc_error_V: float,
    current_A: float,
    voltage_V: float,
) -> Status:
    """The sample's faults. `soc_error_V` is what a wrong SOC could explain."""
    voltage_uV, innovation_V = round(1e6 * voltage_V), voltage_V - predicted.voltage_V
    motion_V, last_voltage_V = tuning.motion_V + 3 * error_V, history.voltage_uV / 1e6
    history.repeats = history.repeats + (history.repeats < _MIN_REPEATS) if voltage_uV == history.voltage_uV else 0
    faults, jumped = Status.VOLTAGE_IMPLAUSIBLE, False
    if within(voltage_V, tuning.plausible_V):
        last_V = innovation_V if history.innovation_V is None else history.innovation_V
        jump_V = min(abs(voltage_V - last_voltage_V), abs(innovation_V - last_V))
        jumped = within(last_voltage_V, tuning.plausible_V) and jump_V > motion_V
        excess_V = abs(innovation_V - clamp(innovation_V, min(last_V, 0), max(last_V, 0))) - soc_error_V
        history.repeats += history.repeats == _MIN_REPEATS and excess_V > motion_V
        if excess_V <= tuning.gate_V + predicted.polarisation_V + 5 * error_V:
            faults = Status(0)
        if history.repeats > _MIN_REPEATS:
            faults |= Status.VOLTAGE_STUCK
        quiet = abs(current_A) <= tuning.quiet_A
        if not (faults or history.repeats):
            last_V = innovation_V
        elif faults or quiet:
            last_V = clamp(innovation_V, last_V - tuning.widening_V, last_V + tuning.widening_V)
            if quiet and last_V == innovation_V:
                history.repeats = 0
        history.innovation_V = last_V

    current_uA = round(1e6 * current_A) % 2**32
    current_hash = (current_uA + (current_uA >> 16)) % 2**16
    count = history.fault_count + (_FAULT_STEP if jumped else -1) if current_hash == history.current_hash else 0
    history.fault_count = min(max(count, 0), _MAX_FAULT_COUNT)
    history.voltage_uV, history.current_hash = voltage_uV, current_hash
    return faults | Status.CURRENT_STUCK if history.fault_count > 2 * _FAULT_STEP else faults


def within(value: float, span: tuple[float, float]) -> bool:
    return span[0] <= value <= span[1]
