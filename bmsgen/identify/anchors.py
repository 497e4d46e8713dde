"""Moments at which a log's SOC is known, and the capacity between two of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bmsgen.identify.common.initial_guess import pseudo_ocv, unloaded_voltage
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.logs.segments import find_segments, full_charges

_MIN_DISTANCE = 0.3  # In SOC, between two points that together give the capacity.
_NEAR_END = 0.03  # Of the range of charge.
_MAX_CUT_OFF_V = 2.85
_AT_REST = 0.02  # Of the peak current.


@dataclass(frozen=True)
class _Chemistry:
    """Unloaded voltages by which a cell is recognised, and is called full or empty."""

    plateau_V: tuple[float, float]
    full_V: tuple[float, float]
    rested_full_V: float
    """The least, at rest. It takes no margin for polarisation."""
    empty_V: float


_IRON_PHOSPHATE = _Chemistry(plateau_V=(3.1, 3.38), full_V=(3.42, 3.7), rested_full_V=3.38, empty_V=2.9)
_LAYERED_OXIDE = _Chemistry(plateau_V=(3.38, 4.3), full_V=(4.13, 4.45), rested_full_V=4.13, empty_V=3.2)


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
    rested_V = _rested_top_V(log)
    if rested_V and _LAYERED_OXIDE.rested_full_V <= rested_V <= _LAYERED_OXIDE.full_V[1]:
        chemistry = _LAYERED_OXIDE  # However far the cold pulls its voltage down under load.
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
    elif chemistry and rested_V and chemistry.rested_full_V <= rested_V <= chemistry.full_V[1] and could_be_full:
        found.append(Anchor(1.0, charge_Ah.max(), f"the cell looks full at {rested_V:.2f} V"))
    if chemistry and bottom_V <= chemistry.empty_V:
        lowest_V = measured_voltage(log)[at_bottom].min()
        found.append(Anchor(0.0, charge_Ah.min(), f"the cell looks empty at {lowest_V:.2f} V"))
    elif found and chemistry is _LAYERED_OXIDE and (lowest_V := _cut_off_V(log)):
        found.append(Anchor(0.0, charge_Ah.min(), f"it ends at a cut-off of {lowest_V:.2f} V under load"))
    return found


def _rested_top_V(log: Log) -> float | None:
    """The first voltage, if the log starts at rest and about as charged as it ever is."""
    at_rest = abs(log.current_A[0]) <= _AT_REST * np.abs(log.current_A).max()
    at_top = log.charge_Ah.max() <= _NEAR_END * np.ptp(log.charge_Ah)
    return float(measured_voltage(log)[0]) if at_rest and at_top else None


def _cut_off_V(log: Log) -> float | None:
    """A heavy load stops a cell well before its unloaded voltage looks empty."""
    charge_Ah = log.charge_Ah
    lowest_V = float(measured_voltage(log)[charge_Ah <= charge_Ah.min() + _NEAR_END * np.ptp(charge_Ah)].min())
    return lowest_V if lowest_V <= _MAX_CUT_OFF_V else None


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
