"""The baseline of the CT-LPV paper: least squares over a fixed memory, in discrete time.

    v[k] = a v[k-1] + b0 i[k] + b1 i[k-1] + c + d q[k]

To be fair to it, the OCV may slope within the memory (q is the SOC, from the memory's middle), each estimate is
credited to that middle, unphysical ones are dropped, the rest are smoothed over SOC, and the memory is tuned.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator

import bmsgen
from bmsgen.arrays import Floats
from bmsgen.identify.common.ocv_curve import graded_knots
from bmsgen.logs.log import measured_voltage
from bmsgen.model.spline import Spline, following

MEMORIES = (50, 100, 200, 400, 800, 1600)
_BINS = 40


def fit(log: bmsgen.Log, capacity_Ah: float, soc0: float, memory: int) -> bmsgen.CellModel:
    soc = soc0 + log.charge_Ah / capacity_Ah
    middle, (a, b0, b1, c, d) = _estimates(log, soc, memory)
    step_s = float(np.median(log.step_s))
    with np.errstate(all="ignore"):
        # The OCV's own movement in a step shows up beside the current.
        slope_V, r0_ohm = d / (1 - a), -b1 / a
        r1_ohm = (b0 - r0_ohm - a * slope_V * step_s / (3600 * capacity_Ah)) / (1 - a)
        tau_s, ocv_V = -step_s / np.log(a), c / (1 - a)
    physical = (a > 0) & (a < 1) & (r0_ohm > 0) & (r1_ohm > 0)
    edges = soc.min() + np.ptp(soc) * graded_knots(soc.min(), soc.max(), _BINS)
    groups = [group for k in range(1, _BINS + 1) if (group := physical & (np.digitize(middle, edges) == k)).any()]
    knots = np.array([np.median(middle[group]) for group in groups])

    def curve(values: Floats, rising: bool = False) -> Spline:
        points = np.array([np.median(values[group]) for group in groups])
        if not rising:
            return following(PchipInterpolator(knots, points), knots)
        # It runs on to the ends of the log, which no memory's middle reaches.
        points = np.maximum.accumulate(points) + 1e-6 * np.arange(len(points))
        ends_V = points[[0, -1]] + np.diff(points)[[0, -1]] / np.diff(knots)[[0, -1]] * (
            edges[[0, -1]] - knots[[0, -1]]
        )
        all_knots = np.array([edges[0] - 1e-9, *knots, edges[-1] + 1e-9])
        return following(lambda z: np.interp(z, all_knots, [ends_V[0], *points, ends_V[1]]), all_knots)

    branch = bmsgen.Branch(curve(r1_ohm), curve(tau_s))
    return bmsgen.CellModel(capacity_Ah=capacity_Ah, ocv_V=curve(ocv_V, True), r0_ohm=curve(r0_ohm), branches=[branch])


def tuned(log: bmsgen.Log, capacity_Ah: float, soc0: float) -> tuple[int, bmsgen.CellModel]:
    """The memory whose model simulates the fit log best."""
    cells = {memory: fit(log, capacity_Ah, soc0, memory) for memory in MEMORIES}
    return min(cells.items(), key=lambda item: bmsgen.validate(item[1], log, soc0=soc0).rmse_mV)


def _estimates(log: bmsgen.Log, soc: Floats, memory: int) -> tuple[Floats, Floats]:
    """What the recursion converges to, solved directly for every fifth position of the memory."""
    v, i = measured_voltage(log), log.current_A
    rows = np.column_stack([v[:-1], i[1:], i[:-1], np.ones(len(v) - 1), soc[1:], v[1:]])
    middles, estimates = [], []
    for start in range(0, len(rows) - memory, 5):
        window = rows[start : start + memory].copy()
        middles.append(window[:, 4].mean())
        window[:, 4] -= middles[-1]
        estimates.append(np.linalg.lstsq(window[:, :-1], window[:, -1], rcond=None)[0])
    return np.array(middles), np.transpose(estimates)
