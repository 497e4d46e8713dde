"""Moments at which a log's SOC is known, and the capacity between two of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bmsgen.identify.common.initial_guess import pseudo_ocv, unloaded_voltage
from bmsgen.logs.charges import cut
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.logs.segments import find_segments, full_charges

_MIN_DISTANCE = 0.3  # In SOC, between two points that together give the capacity.
_NEAR_END = 0.03  # Of the range of charge.
_MAX_CUT_OFF_V = 2.85
_SAME_FULL_V, _SAME_K = 0.025, 5.0  # Two full charges this close in voltage and temperature hold the same charge.
_MAX_DRIFT = 0.04  # Of the range of charge, between two such.


@dataclass(frozen=True)
class _Chemistry:
    """Unloaded voltages by which a cell is recognised, and is called full or empty."""

    plateau_V: tuple[float, float]
    full_V: tuple[float, float]
    empty_V: float


_IRON_PHOSPHATE = _Chemistry(plateau_V=(3.1, 3.38), full_V=(3.42, 3.7), empty_V=2.9)
_LAYERED_OXIDE = _Chemistry(plateau_V=(3.38, 4.3), full_V=(4.13, 4.45), empty_V=3.2)


@dataclass(frozen=True)
class Anchor:
    soc: float
    charge_Ah: float
    """The log's net charge at that moment."""
    reason: str


def find_anchors(log: Log, soc0: float | None, r_ohm: float) -> list[Anchor]:
    """The most reliable first. `r_ohm` is the resistance whose drop is taken off the voltage."""
    found = [] if soc0 is None else [Anchor(soc0, 0.0, f"it starts at SOC {soc0:g}")]
    charge_Ah, voltage_V = log.charge_Ah, unloaded_voltage(log, r_ohm)
    near_Ah = 0.002 * np.ptp(charge_Ah)
    at_top, at_bottom = charge_Ah >= charge_Ah.max() - near_Ah, charge_Ah <= charge_Ah.min() + near_Ah
    top_V, bottom_V = np.median(voltage_V[at_top]), np.quantile(voltage_V[at_bottom], 0.1)
    curve_V = pseudo_ocv(log, r_ohm)[1]
    middle_V, known = np.median(curve_V), (_IRON_PHOSPHATE, _LAYERED_OXIDE)
    chemistry = next((each for each in known if each.plateau_V[0] <= middle_V < each.plateau_V[1]), None)
    # An oxide cell near empty sits on the phosphate plateau too, but slopes where that one is flat.
    could_be_full = chemistry is not _IRON_PHOSPHATE or np.ptp(np.quantile(curve_V, [0.5, 0.85])) < 0.06
    if held := full_charges(log, find_segments(log)):
        full = max(held, key=lambda k: charge_Ah[k])
        # Full is the most that the cell ever holds, so a later top-up moves it.
        reason = f"the cell is charged to full at {log.time_s[full]:,.0f} s"
        found.append(Anchor(1.0, charge_Ah.max(), reason))
    elif log.below_full_Ah is not None:
        found.append(Anchor(1.0, log.below_full_Ah, f"it starts {log.below_full_Ah:.4g} Ah after a full charge"))
    elif chemistry and chemistry.full_V[0] <= top_V <= chemistry.full_V[1] and could_be_full:
        found.append(Anchor(1.0, charge_Ah.max(), f"the cell looks full at {top_V:.2f} V"))
    if chemistry and bottom_V <= chemistry.empty_V:
        lowest_V = measured_voltage(log)[at_bottom].min()
        found.append(Anchor(0.0, charge_Ah.min(), f"the cell looks empty at {lowest_V:.2f} V"))
    elif found and chemistry is _LAYERED_OXIDE and (lowest_V := _cut_off_V(log)):
        found.append(Anchor(0.0, charge_Ah.min(), f"it ends at a cut-off of {lowest_V:.2f} V under load"))
    return found


def _cut_off_V(log: Log) -> float | None:
    """A heavy load stops a cell well before its unloaded voltage looks empty."""
    charge_Ah = log.charge_Ah
    lowest_V = float(measured_voltage(log)[charge_Ah <= charge_Ah.min() + _NEAR_END * np.ptp(charge_Ah)].min())
    return lowest_V if lowest_V <= _MAX_CUT_OFF_V else None


def consistent_part(log: Log) -> tuple[Log, str | None]:
    """The log up to a recharge that contradicts its count of charge, and a sentence if there is one.

    A cell that is full twice holds the same charge both times. If the count says otherwise, the current sensor has
    drifted, and no one SOC axis fits both halves.
    """
    charge_Ah, voltage_V = log.charge_Ah, measured_voltage(log)
    if not (held := full_charges(log, find_segments(log))):
        return log, None
    slack_V = _SAME_FULL_V if voltage_V[held[0]] > _IRON_PHOSPHATE.full_V[1] else 0.1
    starts_full = (
        abs(log.current_A[0]) <= 0.01 * np.abs(log.current_A).max()
        and abs(voltage_V[0] - voltage_V[held[0]]) <= slack_V
    )
    fulls = [0] * int(starts_full) + held
    for earlier, later in pairwise(fulls):
        drift_Ah = charge_Ah[later] - charge_Ah[fulls[0]]
        is_alike = abs(voltage_V[later] - voltage_V[held[0]]) <= _SAME_FULL_V and (
            log.temperature_C is None or abs(log.temperature_C[later] - log.temperature_C[fulls[0]]) < _SAME_K
        )
        bottom = earlier + int(np.argmin(charge_Ah[earlier:later]))
        if (
            is_alike
            and abs(drift_Ah) > _MAX_DRIFT * np.ptp(charge_Ah)
            and charge_Ah[earlier] - charge_Ah[bottom] > abs(drift_Ah)
        ):
            # A hold at the cut-off says nothing of the cell under load, so the log ends where that starts.
            near_end = earlier + np.flatnonzero(
                charge_Ah[earlier : bottom + 1] <= charge_Ah[bottom] + _NEAR_END * np.ptp(charge_Ah)
            )
            stop = int(near_end[np.argmax(voltage_V[near_end] <= voltage_V[near_end].min() + _SAME_FULL_V)])
            return cut(log, slice(stop + 1)), (
                f"{log.name}: used only the part up to {log.time_s[stop]:,.0f} s. The cell is full at "
                f"{log.time_s[fulls[0]]:,.0f} and {log.time_s[later]:,.0f} s, but the current adds up to "
                f"{drift_Ah:+.3g} Ah between them, so its sensor drifts."
            )
    return log, None


def capacity_between(anchors: Sequence[Anchor]) -> tuple[float, float, str] | None:
    """How far apart in SOC the first anchor and the farthest are, the capacity in Ah that they give, and why."""
    first = anchors[0] if anchors else None
    options = [a for a in anchors if first and (a.soc - first.soc) * (a.charge_Ah - first.charge_Ah) > 0]
    if not first or not options:
        return None
    other = max(options, key=lambda anchor: abs(anchor.soc - first.soc))
    if (distance := abs(other.soc - first.soc)) < _MIN_DISTANCE:
        return None
    return distance, float(abs(other.charge_Ah - first.charge_Ah) / distance), f"{first.reason} and {other.reason}"
