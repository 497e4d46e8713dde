"""The few samples of a constant-current log that say something new."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.constants import ROOM_C
from bmsgen.identify.common.problem import Problem
from bmsgen.logs.log import Curve, Log, measured_voltage, temperature_or

_SOC_STEP = 0.0125
_VOLTAGE_STEP = 0.012  # Of the voltage.
_CURRENT_STEP = 0.1  # Of the log's peak.
_FIRST_WAIT_S = 0.5


@dataclass(frozen=True, eq=False)
class Points:
    """Samples of several logs, end to end."""

    log_index: Ints
    row: Ints
    """In its own log."""
    step_s: Floats
    current_A: Floats
    mean_current_A: Floats
    """Over the step from the point before."""
    charge_Ah: Floats
    voltage_V: Floats
    temperature_C: Floats

    def soc(self, problem: Problem) -> Floats:
        """At each point, as the logs were first placed."""
        return np.asarray(np.array(problem.soc0)[self.log_index] + self.charge_Ah / problem.capacity_Ah)

    @classmethod
    def of(cls, log: Log, rows: Ints, log_index: int) -> "Points":
        time_s, current_A, charge_Ah = log.time_s[rows], log.current_A[rows], log.charge_Ah[rows]
        step_s = np.diff(time_s, prepend=time_s[0])
        mean_A = np.divide(3600 * np.diff(charge_Ah, prepend=0), step_s, out=current_A.copy(), where=step_s > 0)
        if isinstance(log, Curve):
            step_s[0] = time_s[0]  # The load was on before the first point that was read off.
        voltage_V, at_C = measured_voltage(log)[rows], temperature_or(log, ROOM_C)[rows]
        return cls(np.full(len(rows), log_index), rows, step_s, current_A, mean_A, charge_Ah, voltage_V, at_C)

    @property
    def starts(self) -> Ints:
        return np.flatnonzero(np.diff(self.log_index, prepend=-1))


def thinned(logs: Sequence[Log], capacity_Ah: float) -> Points:
    """So a slow test weighs no more than a fast one, and the seconds after a step count beside the hours."""
    parts = [Points.of(log, _rows(log, capacity_Ah), k) for k, log in enumerate(logs)]
    return Points(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(Points)))


def _rows(log: Log, capacity_Ah: float) -> Ints:
    """A row for each small move of the SOC or the voltage, and each doubling of the time since the load changed."""
    soc, voltage_V = (log.charge_Ah / capacity_Ah).tolist(), measured_voltage(log).tolist()
    time_s, current_A = log.time_s.tolist(), log.current_A.tolist()
    step_A, step_V = _CURRENT_STEP * np.abs(log.current_A).max(), _VOLTAGE_STEP * np.median(voltage_V)
    # A curve has no samples of its first seconds, only a line drawn between two points.
    rows, changed_s = [0], -np.inf if isinstance(log, Curve) else time_s[0]
    for k in range(1, len(log)):
        last = rows[-1]
        if abs(current_A[k] - current_A[k - 1]) > step_A:
            rows += [k - 1, k]
            changed_s = time_s[k - 1]
        elif (
            abs(soc[k] - soc[last]) > _SOC_STEP
            or abs(voltage_V[k] - voltage_V[last]) > step_V
            or abs(current_A[k] - current_A[last]) > step_A
            or time_s[k] - time_s[last] > max(time_s[last] - changed_s, _FIRST_WAIT_S)
        ):
            rows.append(k)
    return np.unique([*rows, len(log) - 1])
