"""The windows that are worth trying, and every charge measured on each."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from bmsgen.arrays import Floats, Mask
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.model.soh import EDGE_POINTS, Basis, Conditions, SohModel, Window
from bmsgen.soh.svr import fit_curve_model
from bmsgen.soh.windowing import measure_windows

GRID_POINTS = 40
_WIDTHS = np.array([1, 0.875, 0.75, 0.625, 0.5, 0.375])  # Of the widest allowed.
_TRIGGERS = 30
# A calibration that has seen the trigger a little early and late holds up under a sensor's offset and noise.
_OFFSETS_V = np.array([0.0, -1e-3, 1e-3])
_EVEN_KERNELS = 10


class Candidates:
    def __init__(self, logs: Sequence[Log], nominal_Ah: float, conditions: Conditions, max_window: float) -> None:
        self._nominal_Ah, self._conditions, max_width_Ah = nominal_Ah, conditions, max_window * nominal_Ah
        widths_Ah = [min(float(f"{width_Ah:.4g}"), max_width_Ah) for width_Ah in max_width_Ah * _WIDTHS]
        triggers_V = _triggers_V(logs, conditions, min(widths_Ah))
        self.windows = [
            Window(trigger_V=float(trigger_V), width_Ah=width_Ah, points=GRID_POINTS)
            for trigger_V in triggers_V
            for width_Ah in widths_Ah
        ]
        trigger_V = np.add.outer([window.trigger_V for window in self.windows], _OFFSETS_V).ravel()
        width_Ah = np.repeat([window.width_Ah for window in self.windows], len(_OFFSETS_V))
        measured = np.stack(
            [measure_windows(log, conditions, trigger_V, width_Ah, GRID_POINTS) for log in logs], axis=1
        )
        self.grid_V = measured.reshape(len(self.windows), len(_OFFSETS_V), len(logs), GRID_POINTS)
        """By window, sensor offset, charge and point."""
        self.usable = np.asarray(np.isfinite(self.grid_V[..., 0]).all(axis=1))
        """By window and charge."""

    def curve_model(self, window: int, reference: int, charges: Mask) -> SohModel | None:
        """On one window, with the support vectors of the reference charge, in a basis that suits these charges."""
        grid_V = self.grid_V[window, 0]
        return fit_curve_model(
            self._nominal_Ah, self._conditions, self.windows[window], grid_V[reference], grid_V[charges]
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
