"""The voltages that windows measure in a charge at the calibration's current, for many windows at once."""

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.gauge.soh import CHARGING_SHARE, step_drop_V
from bmsgen.logs.charges import runs_of
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.model.soh import Conditions


def measure_windows(
    log: Log, conditions: Conditions, trigger_V: Floats, width_Ah: Floats, points: int
) -> tuple[Floats, Floats]:
    """For each window, the grid voltages as far as the charge goes, and the charge at which it opens. Else NaN."""
    grid_V, opens_Ah = np.full((len(trigger_V), points), np.nan), np.full(len(trigger_V), np.nan)
    excess, all_Ah = log.current_A / conditions.current_A - 1, log.charge_Ah
    all_V, steady = (
        measured_voltage(log) - excess * _drop_V(log, conditions),
        abs(excess) <= conditions.sample_tolerance,
    )
    if log.temperature_C is not None:
        steady &= (log.temperature_C >= conditions.temperature_C[0]) & (
            log.temperature_C <= conditions.temperature_C[1]
        )
    for rows in runs_of(steady):
        charge_Ah, voltage_V, began_Ah = all_Ah[rows], all_V[rows], all_Ah[max(rows.start - 1, 0)]
        if len(charge_Ah) < 2 or abs(excess[rows].mean()) > conditions.mean_tolerance:
            continue
        crossed = np.searchsorted(np.maximum.accumulate(voltage_V), trigger_V)
        at = np.clip(crossed, 1, len(charge_Ah) - 1)
        new = (crossed == at) & (charge_Ah[at - 1] - began_Ah >= conditions.lead_Ah) & np.isnan(opens_Ah)
        if new.any():
            at = at[new]
            share = (voltage_V[at] - trigger_V[new]) / (voltage_V[at] - voltage_V[at - 1])
            opens_Ah[new] = charge_Ah[at] - share * (charge_Ah[at] - charge_Ah[at - 1])
            edges_Ah = opens_Ah[new, None] + width_Ah[new, None] * np.linspace(0, 1, points + 1)
            grid_V[new] = _means_V(charge_Ah, voltage_V, edges_Ah) - trigger_V[new, None]
    return grid_V, opens_Ah


def _drop_V(log: Log, conditions: Conditions) -> float:
    """As the monitor finds it, so that a constant-voltage tail looks here as it will on board."""
    first = int(np.argmax(log.current_A > CHARGING_SHARE * conditions.current_A))
    if not (first and conditions.current_range):
        return 0.0
    step_A, step_V = (float(column[first] - column[first - 1]) for column in (log.current_A, measured_voltage(log)))
    return step_drop_V(conditions.current_A, step_A, step_V)


def _means_V(charge_Ah: Floats, voltage_V: Floats, edges_Ah: Floats) -> Floats:
    """Between edges. A mean, unlike a sample, averages the noise away and does not depend on the sample rate."""
    step_Ah = np.diff(charge_Ah)
    area = np.append(0, np.cumsum(step_Ah * (voltage_V[1:] + voltage_V[:-1]) / 2))
    k = np.clip(np.searchsorted(charge_Ah, edges_Ah) - 1, 0, len(step_Ah) - 1)
    past_Ah = edges_Ah - charge_Ah[k]
    slope = np.diff(voltage_V)[k] / np.maximum(step_Ah[k], 1e-300)
    at_edges = np.where(edges_Ah <= charge_Ah[-1], area[k] + past_Ah * (voltage_V[k] + slope * past_Ah / 2), np.nan)
    return np.asarray(np.diff(at_edges) / np.diff(edges_Ah))
