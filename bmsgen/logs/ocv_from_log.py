"""An OCV curve from the log of a test for it: a slow discharge and charge, or steps with long rests between."""

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.errors import InputError, warn
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.logs.segments import Segment, find_segments
from bmsgen.logs.sign import current_steps

_MIN_SLOW_S = 4.5 * 3600  # C/5, for a cell that has lost some capacity.
_MIN_REST_S = 600.0
_MIN_RESTS = 6
_MAX_IMBALANCE = 0.05
_MIN_SPAN_V = 0.3
_POINTS = 401


def ocv_points(log: Log) -> tuple[Floats, Floats]:
    """SOC and voltage. The test is taken to run between full and empty, and a warning says so."""
    voltage_V, segments = measured_voltage(log), find_segments(log)
    slow = {
        kind: max(found, key=lambda segment: abs(segment.charge_Ah))
        for kind in ("discharge", "charge")
        if (found := [each for each in segments if each.kind == kind and _is_slow(each, log)])
    }
    rests = [each.stop - 1 for each in segments if each.kind == "rest" and each.duration_s >= _MIN_REST_S]
    if slow:
        soc, ocv_V, how = _from_sweeps(log, list(slow.values()))
    elif len(rests) >= _MIN_RESTS and np.ptp(log.charge_Ah[rests]) > 0.5 * (span_Ah := np.ptp(log.charge_Ah)):
        soc, ocv_V = (log.charge_Ah[rests] - log.charge_Ah.min()) / span_Ah, voltage_V[rests]
        how = f"the ends of its {len(rests)} rests, over {span_Ah:.4g} Ah"
    else:
        raise InputError(
            f"{log.name}: this log gives no OCV curve. Give a discharge at C/5 or slower, or {_MIN_RESTS} rests "
            f"of {_MIN_REST_S / 60:g} minutes between full and empty, or a table of soc and ocv_V."
        )
    if np.ptp(voltage_V) < _MIN_SPAN_V:
        raise InputError(
            f"{log.name}: the voltage moves by only {np.ptp(voltage_V):.2g} V. Give a test from full to empty."
        )
    warn(f"{log.name}: took the OCV from {how}, as if from full to empty ({ocv_V.max():.2f} to {ocv_V.min():.2f} V).")
    return soc, ocv_V


def _is_slow(segment: Segment, log: Log) -> bool:
    """Judged by the current at which most of its charge passes, so that a long hold at the end does not count."""
    current_A = np.abs(log.current_A[segment.start : segment.stop])
    passed = np.cumsum(current_A * np.diff(log.time_s[segment.start : segment.stop], prepend=segment.start_s))
    steady_A = current_A[np.searchsorted(passed, passed[-1] / 2)]
    return bool(passed[-1] / steady_A >= _MIN_SLOW_S and abs(segment.charge_Ah) > 0.5 * np.ptp(log.charge_Ah))


def _from_sweeps(log: Log, sweeps: list[Segment]) -> tuple[Floats, Floats, str]:
    """Two sweeps that cover the same charge are averaged, which cancels their polarisation and hysteresis."""
    voltage_V = measured_voltage(log)
    if abs(abs(sweeps[-1].charge_Ah / sweeps[0].charge_Ah) - 1) > _MAX_IMBALANCE:
        sweeps = [max(sweeps, key=lambda segment: abs(segment.charge_Ah))]
    change_A, change_V = current_steps(log.current_A, voltage_V)
    # The resistance soars near empty, so its least value stands for the rest.
    r_ohm = min(ratios[ratios > 0], default=0.0) if (ratios := change_V / change_A).size else 0.0
    soc = (1 - np.cos(np.linspace(0, np.pi, _POINTS))) / 2
    curves = []
    for sweep in sweeps:
        rows = np.arange(sweep.start, sweep.stop)[:: 1 if sweep.kind == "charge" else -1]
        fraction = (log.charge_Ah[rows] - log.charge_Ah[max(sweep.start - 1, 0)]) / abs(sweep.charge_Ah)
        curves.append(np.interp(soc, fraction + (sweep.kind == "discharge"), (voltage_V - r_ohm * log.current_A)[rows]))
    how = " and ".join(f"its slow {sweep.kind} of {abs(sweep.charge_Ah):.4g} Ah" for sweep in sweeps)
    return soc, np.mean(curves, axis=0), how
