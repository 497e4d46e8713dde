"""The windows that are worth trying, and every charge measured on each."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from bmsgen.arrays import Floats, Mask
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.model.soh import EDGE_POINTS, Basis, Conditions, Window, WindowModel
from bmsgen.soh.svr import MAX_SUPPORT, fit_curve_model
from bmsgen.soh.windowing import measure_windows

GRID_POINTS = 24
OFFSETS_V = np.array([0.0, -0.01, 0.01, -0.02, 0.02, 0.03])
"""A calibration sees each charge shifted by each of these, so that it reads the curve's shape more than its level.
A worn connector shifts it up, and the polarisation at another current either way."""
OFFSET_WEIGHTS = np.array([3.0, 0.3, 0.3, 0.15, 0.15, 0.2])
_WIDTHS = np.array([1, 0.875, 0.75, 0.625, 0.5, 0.375])  # Of the widest allowed.
_TRIGGERS = 30
_EVEN_KERNELS = 7


class Candidates:
    def __init__(self, logs: Sequence[Log], nominal_Ah: float, conditions: Conditions, max_window: float) -> None:
        max_width_Ah = max_window * nominal_Ah
        widths_Ah = [min(float(f"{width_Ah:.4g}"), max_width_Ah) for width_Ah in max_width_Ah * _WIDTHS]
        triggers_V = _triggers_V(logs, conditions, min(widths_Ah))
        self.windows = [
            Window(trigger_V=float(trigger_V), width_Ah=width_Ah, points=GRID_POINTS)
            for trigger_V in triggers_V
            for width_Ah in widths_Ah
        ]
        trigger_V = np.subtract.outer([window.trigger_V for window in self.windows], OFFSETS_V).ravel()
        width_Ah = np.repeat([window.width_Ah for window in self.windows], len(OFFSETS_V))
        measured = [measure_windows(log, conditions, trigger_V, width_Ah, GRID_POINTS) for log in logs]
        shape = len(self.windows), len(OFFSETS_V), len(logs)
        self.grid_V = np.stack([grid_V for grid_V, _ in measured], axis=1).reshape(*shape, GRID_POINTS)
        """By window, offset, charge and point. NaN past the end of a charge."""
        self.opens_Ah = np.stack([opens_Ah for _, opens_Ah in measured], axis=1).reshape(shape)[:, 0]
        """By window and charge."""
        self.usable = np.asarray(np.isfinite(self.grid_V[:, 0, :, -1]))
        """By window and charge: whether it is complete."""

    def curve_model(
        self, window: int, reference: int, charges: Mask, *, with_peak: bool = True, max_support: int = MAX_SUPPORT
    ) -> WindowModel | None:
        """On one window, with the support vectors of the reference charge, in a basis that suits these charges."""
        grid_V = self.grid_V[window, 0]
        return fit_curve_model(
            self.windows[window], grid_V[reference], grid_V[charges], with_peak=with_peak, max_support=max_support
        )


@cache
def even_basis() -> tuple[Floats, Floats]:
    """Evenly spaced kernels, to rank windows without a linear program for each.

    Returns orthonormal columns on the grid, and their slopes per window at the inner points.
    """
    grid = (np.arange(GRID_POINTS) + 0.5) / GRID_POINTS
    centres = tuple(np.linspace(0, 1, _EVEN_KERNELS))
    basis = Basis(support_Ah=centres, kernel_width_Ah=1.2 / (_EVEN_KERNELS - 1), tolerance_V=1.0)
    orthonormal, triangle = np.linalg.qr(basis.values(grid))
    return orthonormal, basis.slopes(grid[EDGE_POINTS:-EDGE_POINTS]) @ np.linalg.inv(triangle)


def _triggers_V(logs: Sequence[Log], conditions: Conditions, width_Ah: float) -> Floats:
    """Spread over the long charges, evenly in voltage and evenly in charge, to suit sloped and flat curves."""
    steady = [np.abs(log.current_A / conditions.current_A - 1) <= conditions.sample_tolerance for log in logs]
    spans_Ah = [np.ptp(log.charge_Ah[rows]) if rows.any() else 0.0 for log, rows in zip(logs, steady, strict=True)]
    typical = int(np.argsort(spans_Ah)[int(0.75 * len(logs))])
    first_Ah, last_Ah = conditions.lead_Ah + width_Ah / 8, spans_Ah[typical] - width_Ah
    if last_Ah <= first_Ah:
        return np.zeros(0)
    charge_Ah, voltage_V = (x[steady[typical]] for x in (logs[typical].charge_Ah, measured_voltage(logs[typical])))
    at_Ah = charge_Ah[0] + np.linspace(first_Ah, last_Ah, 200)
    curve_V = np.interp(at_Ah, charge_Ah, np.maximum.accumulate(voltage_V))
    distance = np.linspace(0, 1, 200) + (curve_V - curve_V[0]) / (np.ptp(curve_V) + 1e-9)
    return np.unique(np.round(np.interp(np.linspace(0, distance[-1], _TRIGGERS), distance, curve_V), 4))
