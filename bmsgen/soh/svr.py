"""Support vectors by linear programming, and the choice of kernel width and tolerance."""

from contextlib import suppress
from functools import lru_cache

import numpy as np
from scipy.optimize import linprog

from bmsgen.arrays import Floats, Ints, rms
from bmsgen.errors import InputError
from bmsgen.model.soh import Basis, Window, WindowModel

_SLACK_WEIGHT = 100.0
_KERNEL_WIDTHS = (0.1, 0.14, 0.2, 0.28)  # Of the window.
_TOLERANCES_V = (2.5e-5, 5e-5, 1e-4, 2e-4, 4e-4, 8e-4, 1.6e-3, 3.2e-3, 6.4e-3, 1.28e-2)
MAX_SUPPORT = 7  # Each takes four bytes of every cell's state.
_ZERO_MV = 1e-6
_SECANT_STEPS = 2
_MAX_OVERSHOOT = 1.4


def support_indices(grid_Ah: Floats, voltage_V: Floats, kernel_width_Ah: float, tolerance_V: float) -> Ints:
    """The points with a nonzero beta in: min |beta|_1 + w sum(xi), with |K beta + mu - v| <= epsilon + xi."""
    count = len(grid_Ah)
    kernel = np.exp(-((np.subtract.outer(grid_Ah, grid_Ah) / kernel_width_Ah) ** 2) / 2)
    # The unknowns are alpha+, alpha-, xi and a free mu, in millivolts to suit the solver's tolerances.
    # At most one side of the tube is left at any point, so one slack serves both.
    slack, ones = -np.eye(count), np.ones((count, 1))
    result = linprog(
        c=np.concatenate([np.ones(2 * count), np.full(count, _SLACK_WEIGHT), [0]]),
        A_ub=np.block([[kernel, -kernel, slack, ones], [-kernel, kernel, slack, -ones]]),
        b_ub=1e3 * np.concatenate([tolerance_V + voltage_V, tolerance_V - voltage_V]),
        bounds=[(0, None)] * (3 * count) + [(None, None)],
    )
    if not result.success:
        raise InputError(f"the support-vector regression failed ({result.message}). Check the charge's voltages.")
    return np.flatnonzero(np.abs(result.x[:count] - result.x[count : 2 * count]) > _ZERO_MV)


def fit_curve_model(
    window: Window, reference_V: Floats, others_V: Floats, *, with_peak: bool, max_support: int
) -> WindowModel | None:
    """The reference charge's support vectors, for the kernel width whose basis fits the other charges best."""
    models, stored_V = [], tuple(np.round(reference_V, 9).tolist())
    for basis in _bases(window, tuple(reference_V.tolist()), max_support):
        with suppress(InputError):  # The kernels are too alike.
            models.append(WindowModel(window=window, basis=basis, reference_V=stored_V))
    faithful = [model for model in models if not with_peak or _keeps_the_peak(model, reference_V, others_V)]
    return min(faithful, key=lambda model: rms(model.fitted_V(others_V) - others_V), default=None)


def secant_slopes_V(grid_V: Floats) -> Floats:
    """The rise per step of the grid, over a few steps: a slope that needs no basis."""
    return (grid_V[..., _SECANT_STEPS:] - grid_V[..., :-_SECANT_STEPS]) / _SECANT_STEPS


def _keeps_the_peak(model: WindowModel, reference_V: Floats, others_V: Floats) -> bool:
    """A basis that is too stiff for a corner rings, and ringing on a plateau looks like a towering peak."""
    grid_V = np.vstack([reference_V, others_V])
    fitted_V = model.least_slope_V_per_Ah(grid_V) * model.window.width_Ah / model.window.points
    rings = fitted_V < secant_slopes_V(grid_V).min(axis=1) / _MAX_OVERSHOOT
    return fitted_V[0] > 0 and not rings[0] and rings.mean() < 0.1


@lru_cache(256)
def _bases(window: Window, voltages_V: tuple[float, ...], max_support: int) -> tuple[Basis, ...]:
    """For each kernel width, the tightest tolerance above the noise that leaves few enough support vectors.

    Most folds of a cross-validation share their reference charge, and so these linear programs.
    """
    reference_V, bases = np.array(voltages_V), []
    # A robust sigma: 1.48 times the median size. A fourth difference multiplies white noise by the root of 70.
    noise_V = 1.48 * np.median(np.abs(np.diff(reference_V, 4))) / np.sqrt(70)
    for fraction in _KERNEL_WIDTHS:
        kernel_width_Ah = fraction * window.width_Ah
        for tolerance_V in (tolerance_V for tolerance_V in _TOLERANCES_V if tolerance_V >= noise_V):
            support = support_indices(window.grid_Ah, reference_V, kernel_width_Ah, tolerance_V)
            if len(support) <= max_support:
                support_Ah = tuple(window.grid_Ah[support].tolist())
                bases.append(Basis(support_Ah=support_Ah, kernel_width_Ah=kernel_width_Ah, tolerance_V=tolerance_V))
                break
    return tuple(bases)
