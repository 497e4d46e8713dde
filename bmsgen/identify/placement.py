"""Placing logs on the SOC axis when the capacity or a start SOC is not given.

Voltage alone cannot fix that axis. What can: a measured OCV curve, a moment at which the cell is plainly
full or empty, or another log that is already placed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.errors import InputError
from bmsgen.identify.excitation import names
from bmsgen.identify.problem import Problem
from bmsgen.identify.sketch import rough_ocv, step_resistance_ohm, unloaded_voltage
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.model.spline import Spline

_MIN_ANCHOR_DISTANCE = 0.3  # In SOC, between two points that together give the capacity.
_MIN_MATCH_SPAN_V = 0.05
_MIN_CAPACITY_SPAN_V = 0.15
_MAX_MISMATCH_V = 0.08


@dataclass(frozen=True)
class _Chemistry:
    """Unloaded voltages by which a cell is recognised, and is called full or empty."""

    plateau_V: tuple[float, float]
    full_V: tuple[float, float]
    empty_V: float


_CHEMISTRIES = (
    _Chemistry(plateau_V=(3.1, 3.38), full_V=(3.42, 3.7), empty_V=2.9),  # Iron phosphate.
    _Chemistry(plateau_V=(3.38, 4.3), full_V=(4.13, 4.45), empty_V=3.2),  # Layered oxides.
)


@dataclass(frozen=True)
class _Anchor:
    """A point of known SOC in a log."""

    soc: float
    charge_Ah: float
    reason: str


def place(
    logs: Sequence[Log], capacity_Ah: float | None, soc0: Sequence[float | None], ocv_V: Spline | None
) -> tuple[Problem, list[str]]:
    """The problem with nothing missing, and a sentence for each assumption."""
    r_ohm = step_resistance_ohm(logs)
    if ocv_V:
        return _place_on_curve(logs, capacity_Ah, soc0, ocv_V, r_ohm)
    assumptions = []
    anchors = [_anchors(log, start, r_ohm) for log, start in zip(logs, soc0, strict=True)]
    if capacity_Ah is None:
        capacity_Ah, reason = _capacity_between_anchors(logs, anchors)
        assumptions.append(reason)
    starts = {k: found[0].soc - found[0].charge_Ah / capacity_Ah for k, found in enumerate(anchors) if found}
    for k, start in starts.items():
        if soc0[k] is None:
            assumptions.append(f"{logs[k].name}: assumed a start SOC of {start:.4f}, as {anchors[k][0].reason}.")
    unplaced = [k for k in range(len(logs)) if k not in starts]
    if not starts:
        raise _needs_soc0(logs, "the cell is never plainly full or empty")
    widest = max(starts, key=lambda k: np.ptp(logs[k].charge_Ah))
    charge_Ah, voltage_V = rough_ocv(logs[widest], r_ohm)
    curve = starts[widest] + charge_Ah / capacity_Ah, voltage_V
    starts |= {k: _match_start(logs[k], r_ohm, capacity_Ah, curve) for k in unplaced}
    ordered = tuple(float(starts[k]) for k in range(len(logs)))
    return Problem(logs=tuple(logs), capacity_Ah=capacity_Ah, soc0=ordered, rough_soc0=tuple(unplaced)), assumptions


def _anchors(log: Log, soc0: float | None, r_ohm: float) -> list[_Anchor]:
    """The most trusted first."""
    found = [] if soc0 is None else [_Anchor(soc0, 0.0, f"it starts at SOC {soc0:g}")]
    charge_Ah, voltage_V = log.charge_Ah, unloaded_voltage(log, r_ohm)
    near_Ah = 0.002 * np.ptp(charge_Ah)
    at_top, at_bottom = charge_Ah >= charge_Ah.max() - near_Ah, charge_Ah <= charge_Ah.min() + near_Ah
    top_V, bottom_V = np.median(voltage_V[at_top]), np.quantile(voltage_V[at_bottom], 0.1)
    plateau_V = np.median(rough_ocv(log, r_ohm)[1])
    for chemistry in (c for c in _CHEMISTRIES if c.plateau_V[0] <= plateau_V < c.plateau_V[1]):
        # An oxide cell near empty sits on the phosphate plateau too, but slopes where that one is flat.
        middle_V = np.ptp(np.quantile(rough_ocv(log, r_ohm)[1], [0.5, 0.85]))
        could_be_full = chemistry is not _CHEMISTRIES[0] or middle_V < 0.06
        if could_be_full and chemistry.full_V[0] <= top_V <= chemistry.full_V[1]:
            found.append(_Anchor(1.0, charge_Ah.max(), f"the cell looks full at {top_V:.2f} V"))
        if bottom_V <= chemistry.empty_V:
            lowest_V = measured_voltage(log)[at_bottom].min()
            found.append(_Anchor(0.0, charge_Ah.min(), f"the cell looks empty at {lowest_V:.2f} V"))
    return found


def _capacity_between_anchors(logs: Sequence[Log], anchors: list[list[_Anchor]]) -> tuple[float, str]:
    options = [
        (abs(other.soc - found[0].soc), log, found[0], other)
        for log, found in zip(logs, anchors, strict=True)
        for other in found[1:]
        if (other.soc - found[0].soc) * (other.charge_Ah - found[0].charge_Ah) > 0
    ]
    if not options or max(option[0] for option in options) < _MIN_ANCHOR_DISTANCE:
        missing = "--capacity in Ah" if all(anchors) else "--capacity in Ah and --soc0"
        raise InputError(
            f"{names(logs)}: the capacity cannot be inferred, as no log runs from full or a given SOC to empty. "
            f"Give {missing}, or a measured curve with --ocv."
        )
    distance, log, one, other = max(options, key=lambda option: option[0])
    capacity_Ah = float(abs(other.charge_Ah - one.charge_Ah) / distance)
    return (
        capacity_Ah,
        f"{log.name}: assumed a capacity of {capacity_Ah:.4g} Ah, as {one.reason} and {other.reason}.",
    )


def _place_on_curve(
    logs: Sequence[Log], capacity_Ah: float | None, soc0: Sequence[float | None], ocv_V: Spline, r_ohm: float
) -> tuple[Problem, list[str]]:
    soc = np.linspace(0, 1, 401)
    curve = soc, ocv_V(soc)
    rough_capacity = capacity_Ah is None
    if capacity_Ah is None:
        widest = max(range(len(logs)), key=lambda k: np.ptp(logs[k].charge_Ah))
        capacity_Ah = _match_capacity(logs[widest], r_ohm, soc0[widest], curve)
    starts = [
        _match_start(log, r_ohm, capacity_Ah, curve) if start is None else start
        for log, start in zip(logs, soc0, strict=True)
    ]
    problem = Problem(
        logs=tuple(logs),
        capacity_Ah=capacity_Ah,
        soc0=tuple(starts),
        ocv_V=ocv_V,
        rough_capacity=rough_capacity,
        rough_soc0=tuple(k for k, start in enumerate(soc0) if start is None),
    )
    return problem, []


def _match_capacity(log: Log, r_ohm: float, soc0: float | None, curve: tuple[Floats, Floats]) -> float:
    charge_Ah, voltage_V = rough_ocv(log, r_ohm)
    if np.ptp(voltage_V) < _MIN_CAPACITY_SPAN_V:
        raise InputError(f"{log.name}: its OCV changes too little to infer the capacity. Give --capacity in Ah.")
    starts = np.linspace(0, 1, 201) if soc0 is None else np.array([soc0])
    options_Ah = np.ptp(log.charge_Ah) * np.geomspace(0.95, 20, 300)
    mismatch_V = [_mismatch(starts, charge_Ah / option_Ah, voltage_V, curve).min() for option_Ah in options_Ah]
    return float(options_Ah[np.argmin(mismatch_V)])


def _match_start(log: Log, r_ohm: float, capacity_Ah: float, curve: tuple[Floats, Floats]) -> float:
    charge_Ah, voltage_V = rough_ocv(log, r_ohm)
    starts = np.linspace(0, 1, 501)
    mismatch_V = _mismatch(starts, charge_Ah / capacity_Ah, voltage_V, curve)
    best = int(np.argmin(mismatch_V))
    if mismatch_V[best] > _MAX_MISMATCH_V:
        raise _needs_soc0([log], "its voltage matches no part of the known OCV")
    # The match says little if a shift of a quarter of the capacity fits almost as well.
    far = np.abs(starts - starts[best]) > 0.25
    if mismatch_V[far].min() < mismatch_V[best] + _MIN_MATCH_SPAN_V / 2:
        raise _needs_soc0([log], "the OCV is too flat there to place it")
    return float(starts[best])


def _mismatch(starts: Floats, soc_moved: Floats, voltage_V: Floats, curve: tuple[Floats, Floats]) -> Floats:
    """The mean distance from the curve, for each start SOC."""
    return np.asarray(np.abs(np.interp(starts[:, None] + soc_moved, *curve) - voltage_V).mean(axis=1))


def _needs_soc0(logs: Sequence[Log], cause: str) -> InputError:
    return InputError(f"{names(logs)}: the start SOC cannot be inferred, as {cause}. Give --soc0, from 0 to 1.")
