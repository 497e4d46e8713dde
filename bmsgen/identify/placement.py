"""Placing logs on the SOC axis when the capacity or a start SOC is not given.

Voltage alone cannot fix that axis. What can: a measured OCV curve, a moment at which the cell is plainly
full or empty, or another log that is already placed.
"""

from collections.abc import Sequence

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.errors import InputError
from bmsgen.identify.anchors import Anchor, capacity_between, find_anchors
from bmsgen.identify.common.initial_guess import pseudo_ocv, step_resistance_ohm
from bmsgen.identify.common.problem import Problem, names
from bmsgen.logs.log import Log
from bmsgen.model.spline import Spline

_MIN_MATCH_SPAN_V = 0.05
_MIN_CAPACITY_SPAN_V = 0.15
_MAX_MISMATCH_V = 0.08


def place(
    logs: Sequence[Log], capacity_Ah: float | None, soc0: Sequence[float | None], ocv_V: Spline | None
) -> tuple[Problem, list[str]]:
    """The problem with nothing missing, and a sentence for each assumption."""
    r_ohm = step_resistance_ohm(logs)
    if ocv_V:
        return _place_on_curve(logs, capacity_Ah, soc0, ocv_V, r_ohm)
    if capacity_Ah is not None and len(given := [float(start) for start in soc0 if start is not None]) == len(logs):
        return Problem(logs=tuple(logs), capacity_Ah=capacity_Ah, soc0=tuple(given)), []
    assumptions = []
    anchors = [find_anchors(log, start, r_ohm) for log, start in zip(logs, soc0, strict=True)]
    if capacity_Ah is None:
        capacity_Ah, reason = _capacity(logs, anchors)
        assumptions.append(reason)
    starts = {k: found[0].soc - found[0].charge_Ah / capacity_Ah for k, found in enumerate(anchors) if found}
    for k, start in starts.items():
        if soc0[k] is None:
            assumptions.append(f"{logs[k].name}: assumed a start SOC of {start:.4f}, as {anchors[k][0].reason}.")
    unplaced = [k for k in range(len(logs)) if k not in starts]
    if not starts:
        raise _needs_soc0(logs, "the cell is never plainly full or empty")
    widest = max(starts, key=lambda k: np.ptp(logs[k].charge_Ah))
    charge_Ah, voltage_V = pseudo_ocv(logs[widest], r_ohm)
    curve = starts[widest] + charge_Ah / capacity_Ah, voltage_V
    starts |= {k: _match_start(logs[k], r_ohm, capacity_Ah, curve) for k in unplaced}
    ordered = tuple(float(starts[k]) for k in range(len(logs)))
    return Problem(logs=tuple(logs), capacity_Ah=capacity_Ah, soc0=ordered, free_soc0=tuple(unplaced)), assumptions


def _capacity(logs: Sequence[Log], anchors: list[list[Anchor]]) -> tuple[float, str]:
    options = [(log, option) for log, found in zip(logs, anchors, strict=True) if (option := capacity_between(found))]
    if not options:
        missing = "--capacity in Ah" if all(anchors) else "--capacity in Ah and --soc0"
        raise InputError(
            f"{names(logs)}: the capacity cannot be inferred, as no log runs from full or a given SOC to empty. "
            f"Give {missing}, or a measured curve with --ocv."
        )
    # Cold or a heavy load empties a cell early, so the log that moves the most charge between its anchors counts.
    log, (_, capacity_Ah, reason) = max(options, key=lambda option: option[1][0] * option[1][1])
    return capacity_Ah, f"{log.name}: assumed a capacity of {capacity_Ah:.4g} Ah, as {reason}."


def _place_on_curve(
    logs: Sequence[Log], capacity_Ah: float | None, soc0: Sequence[float | None], ocv_V: Spline, r_ohm: float
) -> tuple[Problem, list[str]]:
    soc = np.linspace(0, 1, 401)
    curve = soc, ocv_V(soc)
    free_capacity = capacity_Ah is None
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
        free_capacity=free_capacity,
        free_soc0=tuple(k for k, start in enumerate(soc0) if start is None),
    )
    return problem, []


def _match_capacity(log: Log, r_ohm: float, soc0: float | None, curve: tuple[Floats, Floats]) -> float:
    charge_Ah, voltage_V = pseudo_ocv(log, r_ohm)
    if np.ptp(voltage_V) < _MIN_CAPACITY_SPAN_V:
        raise InputError(f"{log.name}: its OCV changes too little to infer the capacity. Give --capacity in Ah.")
    starts = np.linspace(0, 1, 201) if soc0 is None else np.array([soc0])
    options_Ah = np.ptp(log.charge_Ah) * np.geomspace(0.95, 20, 300)
    mismatch_V = [_mismatch(starts, charge_Ah / option_Ah, voltage_V, curve).min() for option_Ah in options_Ah]
    return float(options_Ah[np.argmin(mismatch_V)])


def _match_start(log: Log, r_ohm: float, capacity_Ah: float, curve: tuple[Floats, Floats]) -> float:
    charge_Ah, voltage_V = pseudo_ocv(log, r_ohm)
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
