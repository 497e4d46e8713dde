"""Model-free readings of a log, for starting values and for placing it on the SOC axis."""

from collections.abc import Sequence

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.logs.log import Log, measured_voltage


def step_resistance_ohm(logs: Sequence[Log]) -> float:
    """The typical voltage change across a large current step, over that step."""
    current_change = np.concatenate([log.current_A[2:] - log.current_A[:-2] for log in logs])
    voltage_change = np.concatenate([measured_voltage(log)[2:] - measured_voltage(log)[:-2] for log in logs])
    large = np.abs(current_change) > 0.2 * np.abs(current_change).max(initial=0)
    return float(np.median(voltage_change[large] / current_change[large])) if large.any() else 0.0


def unloaded_voltage(log: Log, r_ohm: float) -> Floats:
    """The voltage less its ohmic drop: the OCV, give or take the slow polarisation."""
    return measured_voltage(log) - r_ohm * log.current_A


def pseudo_ocv(log: Log, r_ohm: float, bins: int = 40) -> tuple[Floats, Floats]:
    """Net charge in Ah, rising, and the median unloaded voltage there."""
    charge_Ah, voltage_V = log.charge_Ah, unloaded_voltage(log, r_ohm)
    group = np.digitize(charge_Ah, np.linspace(charge_Ah.min(), charge_Ah.max(), bins + 1)[1:-1])
    members = [group == number for number in np.unique(group)]
    return np.array([np.median(charge_Ah[m]) for m in members]), np.array([np.median(voltage_V[m]) for m in members])
