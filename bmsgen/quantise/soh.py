"""The SOH model in integers, in an orthonormal basis of the same curves."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from bmsgen.arrays import Floats
from bmsgen.errors import InputError
from bmsgen.gauge.soh import CHARGING_SHARE, RISING_SHARE, orthonormal_bases, orthonormal_basis
from bmsgen.model.cell import CellModel
from bmsgen.model.soh import AXES, EDGE_POINTS, Calibration, SohModel
from bmsgen.quantise.integers import ONE_Q30, Gain, max_frac_bits, nearest

_THETA_PER_V = 32e6  # Microvolts, Q5.
_RATIO_FRAC_BITS = 26
_EXCESS_FRAC_BITS = 22
_SCORE_FRAC_BITS = 20
_SIGMA_FRAC_BITS = 16
_MAX_CURRENT_A = 2100
_MAX_PERIOD_S = 1000
_MIN_SHIFT = 4  # Leaves room to add up a row of products in 64 bits.
_WINDOW_PERIODS = (8, 2_000_000)
_MAX_CAPACITY_RATIO = 1.5
_OVERFLOW = "the SOH model's weights or slopes could overflow. Fit it again."


@dataclass(frozen=True, kw_only=True)
class FixedWindow:
    """The fields of bmsgen_soh_window_t."""

    trigger_uV: int
    lead: int
    advance: Gain


@dataclass(frozen=True, kw_only=True)
class FixedCalibration:
    """The fields of bmsgen_soh_calibration_t, and its rows of the weights."""

    weights: tuple[int, ...]
    square_weights: tuple[int, ...]
    peak_weight: int
    max_distance: int
    plausible: tuple[int, ...]
    sigma: int
    window: int
    points: int
    is_reciprocal: bool


@dataclass(frozen=True, kw_only=True)
class FixedSoh:
    """The fields of bmsgen_soh_model_t, and the header's constants."""

    h: tuple[int, ...]
    slopes: tuple[int, ...]
    windows: tuple[FixedWindow, ...]
    calibrations: tuple[FixedCalibration, ...]
    reference_slope: int
    trigger_uV: int
    current_uA: int
    charging_uA: int
    rising_uA: int
    steady_uA: tuple[int, int]
    temperature_ddegC: tuple[int, int]
    tolerance: Gain
    lead: Gain
    excess: Gain
    max_excess: int
    nominal_uAh: int
    sigma: int
    inner_points: int
    terms: int
    axes: int
    slope_shift: int
    nominal_to_model: Gain

    @property
    def weights(self) -> tuple[int, ...]:
        return tuple(weight for each in self.calibrations for weight in each.weights)

    @property
    def most_multiplies(self) -> int:
        return round(len(self.slopes) + (3 + self.axes) * self.terms, -1)

    @property
    def size_bytes(self) -> int:
        words = len(self.h) + len(self.slopes) + len(self.weights)
        return 4 * words + 16 * len(self.windows) + 36 * len(self.calibrations)


def quantise_soh(model: SohModel, period_s: float, cell: CellModel | None) -> FixedSoh:
    window, conditions, bases = model.window, model.conditions, orthonormal_bases(model)
    _require_workable(model, period_s, cell)
    _, triangle = orthonormal_basis(model)
    kernel_slopes = window.width_Ah * model.basis.slopes(window.grid_Ah[EDGE_POINTS:-EDGE_POINTS])
    slopes = solve_triangular(triangle, kernel_slopes.T, trans="T").T
    slopes = np.pad(slopes, ((0, 0), (0, bases[0].shape[1] - len(triangle))))
    slope_shift = min(max_frac_bits(np.abs(slopes).max()), 30)
    reference_slope = nearest(_THETA_PER_V * window.width_Ah / model.reference_peak_Ah_per_V)
    if slope_shift < _MIN_SHIFT or not 0 < reference_slope < ONE_Q30:
        raise InputError(_OVERFLOW)

    current_uA, step_Ah_per_uA, run_up_Ah = 1e6 * conditions.current_A, 1e-6 * period_s / 3600, max(model.leads_Ah)
    low, high = conditions.current_range or (1, 1)
    axes = max(
        (len(calibration.axes) for each in model.windows for calibration in each.calibrations.values()), default=0
    )
    return FixedSoh(
        h=_rounded(np.vstack(bases), 30),
        slopes=_rounded(slopes, slope_shift),
        windows=tuple(
            FixedWindow(
                trigger_uV=nearest(1e6 * (each.window.trigger_V - window.trigger_V)),
                lead=nearest(ONE_Q30 * lead_Ah / run_up_Ah),
                advance=Gain.of(ONE_Q30 * step_Ah_per_uA * window.points / each.window.width_Ah),
            )
            for each, lead_Ah in zip(model.windows, model.leads_Ah, strict=True)
        ),
        calibrations=tuple(
            _calibration(model, calibration, bases[k], k, points, axes)
            for k, each in enumerate(model.windows)
            for points, calibration in each.calibrations.items()
        ),
        reference_slope=reference_slope,
        trigger_uV=nearest(1e6 * window.trigger_V),
        current_uA=nearest(current_uA),
        charging_uA=nearest(CHARGING_SHARE * current_uA),
        rising_uA=nearest(RISING_SHARE * current_uA),
        steady_uA=(nearest(low * current_uA), nearest(high * current_uA)),
        temperature_ddegC=(math.ceil(10 * conditions.temperature_C[0]), math.floor(10 * conditions.temperature_C[1])),
        tolerance=Gain.of(conditions.sample_tolerance),
        lead=Gain.of(ONE_Q30 * step_Ah_per_uA / run_up_Ah),
        excess=Gain.of(ONE_Q30 / current_uA),
        max_excess=nearest(conditions.mean_tolerance * 2**_EXCESS_FRAC_BITS),
        nominal_uAh=nearest(1e6 * model.nominal_Ah),
        sigma=nearest(model.sigma(model.calibration) * 2**_SIGMA_FRAC_BITS) if model.calibration else 1,
        inner_points=len(slopes),
        terms=bases[0].shape[1],
        axes=axes,
        slope_shift=slope_shift,
        nominal_to_model=Gain.of(cell.capacity_Ah / model.nominal_Ah if cell else 1),
    )


def _calibration(
    model: SohModel, calibration: Calibration, basis: Floats, window: int, points: int, axes: int
) -> FixedCalibration:
    forms = [(calibration.curve_weights_per_V, calibration.offset)]
    forms += [(axis.weights_per_V, axis.offset) for axis in calibration.axes]
    rows, squares = np.zeros((1 + axes, basis.shape[1] + 1)), np.zeros(AXES)
    rows[: len(forms)] = [[*(basis.T @ per_V * 2**_SCORE_FRAC_BITS / _THETA_PER_V), offset] for per_V, offset in forms]
    squares[: len(calibration.axes)] = [axis.square_weight for axis in calibration.axes]
    peak_weight, max_distance = _rounded([calibration.peak_weight, calibration.max_distance or 0], _SCORE_FRAC_BITS)
    return FixedCalibration(
        weights=_rounded(rows, _SCORE_FRAC_BITS),
        square_weights=_rounded(squares, _RATIO_FRAC_BITS),
        peak_weight=peak_weight,
        max_distance=max_distance,
        plausible=_rounded(calibration.plausible_soh, _RATIO_FRAC_BITS),
        sigma=nearest(model.sigma(calibration) * 2**_SIGMA_FRAC_BITS),
        window=window,
        points=points,
        is_reciprocal=calibration.reciprocal,
    )


def _rounded(values: ArrayLike, frac_bits: int) -> tuple[int, ...]:
    if not np.abs(values).max() < 2 ** (31 - frac_bits) - 2**-frac_bits:
        raise InputError(_OVERFLOW)
    return tuple(nearest(math.ldexp(value, frac_bits)) for value in np.ravel(values).tolist())


def _require_workable(model: SohModel, period_s: float, cell: CellModel | None) -> None:
    conditions = model.conditions
    most_A = conditions.current_A * (conditions.current_range or (1, 1))[1] * (1 + conditions.sample_tolerance)
    if not (1e-3 <= model.nominal_Ah <= 2000 and conditions.current_A >= 1e-4 and most_A <= _MAX_CURRENT_A):
        raise InputError("the SOH model's capacity or current could overflow. Give them in Ah and A.")
    windows_s = [3600 * each.window.width_Ah / conditions.current_A for each in model.windows]
    fewest, most = _WINDOW_PERIODS
    shortest_s, longest_s = max(windows_s) / most, min(min(windows_s) / fewest, _MAX_PERIOD_S)
    if not shortest_s <= period_s <= longest_s:
        raise InputError(
            f"the shortest SOH window lasts {min(windows_s):.0f} s, and each has to hold {fewest} to {most:,} periods. "
            f"Give a --period from {shortest_s:.2g} to {longest_s:.4g} s."
        )
    if cell and not 1 / _MAX_CAPACITY_RATIO < cell.capacity_Ah / model.nominal_Ah < _MAX_CAPACITY_RATIO:
        raise InputError(
            f"the cell model has {cell.capacity_Ah:g} Ah and the SOH model {model.nominal_Ah:g} Ah. "
            "Give two models of the same type of cell."
        )
