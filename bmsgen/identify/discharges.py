"""Placing constant-current discharges, which by custom run from full to the cut-off."""

from collections.abc import Sequence

import numpy as np

from bmsgen.identify.common.problem import names
from bmsgen.logs.log import Curve, Log, measured_voltage

_NEAR_START = 0.01  # Of the range of charge.
_LOADED_V_PER_C_RATE = 0.15
# For layered oxides and for iron phosphate: the span of a discharge's median voltage, and the least at rest when full.
_FULL_V = {(3.38, 4.3): 4.12, (3.0, 3.38): 3.32}
_KNEE = 2.5  # How much steeper the end of a whole discharge is than its middle.


def place_discharges(
    logs: Sequence[Log], capacity_Ah: float | None, soc0: Sequence[float | None], *, is_steady: bool
) -> tuple[float | None, list[float | None], list[str]]:
    """The capacity and the start SOCs, with as many gaps filled as that custom allows, and a sentence on each.

    A datasheet's curve always starts from full. A log is taken to only among steady ones: the voltage under a heavy
    load says too little of the SOC, and so does the cut-off.
    """
    starts, notes = list(soc0), []
    assumed = [k for k, log in enumerate(logs) if is_steady and starts[k] is None and _may_start_full(log)]
    if assumed:
        notes.append(f"{names([logs[k] for k in assumed])}: assumed a start from full. Give --soc0 if not.")
    for k, log in enumerate(logs):
        if k in assumed or (isinstance(log, Curve) and starts[k] is None):
            starts[k] = 1.0
    whole = [
        log
        for log, start in zip(logs, starts, strict=True)
        if start == 1 and (isinstance(log, Curve) or (is_steady and _ends_in_a_knee(log)))
    ]
    if capacity_Ah is None and whole:
        longest = max(whole, key=_drawn_Ah)
        capacity_Ah = _drawn_Ah(longest)
        notes.append(f"{longest.name}: assumed a capacity of {capacity_Ah:.4g} Ah, which this discharge delivers.")
    for k, (log, start) in enumerate(zip(logs, starts, strict=True)):
        if isinstance(log, Curve) and capacity_Ah and start is not None:
            starts[k] = log.first_soc(capacity_Ah, start)
    return capacity_Ah, starts, notes


def _drawn_Ah(log: Log) -> float:
    return float((log.below_full_Ah or 0) - log.charge_Ah.min())


def _may_start_full(log: Log) -> bool:
    """It starts by discharging, and its voltage does not say that it was short of full."""
    charge_Ah, voltage_V = log.charge_Ah, measured_voltage(log)
    if isinstance(log, Curve) or log.below_full_Ah is not None:
        return False
    if charge_Ah[: np.argmin(charge_Ah) + 1].max() >= _NEAR_START * np.ptp(charge_Ah):
        return False
    rested_V = voltage_V[0] - _LOADED_V_PER_C_RATE * min(log.current_A[0], 0) / np.ptp(charge_Ah)
    middle_V = voltage_V[np.argmax(charge_Ah <= charge_Ah.min() / 2)]
    return all(rested_V >= full_V for (low_V, high_V), full_V in _FULL_V.items() if low_V <= middle_V < high_V)


def _ends_in_a_knee(log: Log) -> bool:
    drawn = np.maximum.accumulate(log.charge_Ah / min(log.charge_Ah.min(), -1e-12))
    lowest_V = measured_voltage(log)[drawn > 0.95].min(initial=np.inf)
    early_V, late_V, last_V = measured_voltage(log)[np.searchsorted(drawn[:-1], [0.25, 0.75, 0.95])]
    return bool((last_V - lowest_V) / 0.05 > _KNEE * (early_V - late_V) / 0.5)
