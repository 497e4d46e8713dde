"""The SOH model in integers, in an orthonormal basis of the same curves."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from bmsgen.arrays import Floats
from bmsgen.errors import InputError
from bmsgen.gauge.soh import CHARGING_SHARE, orthonormal_basis
from bmsgen.model.cell import CellModel
from bmsgen.model.soh import EDGE_POINTS, SohModel
from bmsgen.quantise.integers import ONE_Q30, Gain, max_frac_bits, nearest

_THETA_PER_V = 32e6  # Microvolts, Q5.
_RATIO_FRAC_BITS = 26
_EXCESS_FRAC_BITS = 22
_MIN_SHIFT = 4  # Leaves room to add up a row of products in 64 bits.
_WINDOW_PERIODS = (8, 2_000_000)
_MAX_CAPACITY_RATIO = 1.5


@dataclass(frozen=True, kw_only=True)
class FixedSoh:
    """The fields of bmsgen_soh_model_t, and the header's constants."""

    h: tuple[int, ...]
    slopes: tuple[int, ...]
    weights: tuple[Gain, ...]
    offset: int
    reference_slope: int
    plausible: tuple[int, int]
    trigger_uV: int
    current_uA: int
    charging_uA: int
    steady_uA: tuple[int, int]
    temperature_ddegC: tuple[int, int]
    lead: Gain
    advance: Gain
    excess: Gain
    max_excess: int
    nominal_uAh: int
    inner_points: int
    terms: int
    slope_shift: int
    nominal_to_model: Gain

    @property
    def most_multiplies(self) -> int:
        return round(len(self.slopes) + 3 * self.terms, -1)

    @property
    def size_bytes(self) -> int:
        return 4 * (len(self.h) + len(self.slopes)) + 8 * len(self.weights)


def quantise_soh(model: SohModel, period_s: float, cell: CellModel | None) -> FixedSoh:
    window, conditions, calibration = model.window, model.conditions, model.calibration
    _require_workable(model, period_s, cell)
    orthonormal, triangle = orthonormal_basis(model)
    kernel_slopes = window.width_Ah * model.basis.slopes(window.grid_Ah[EDGE_POINTS:-EDGE_POINTS])
    slopes = solve_triangular(triangle, kernel_slopes.T, trans="T").T
    slope_shift = min(max_frac_bits(np.abs(slopes).max()), 30)

    weights = np.zeros(len(triangle) + 1)
    if calibration:
        curve_weights = orthonormal.T @ calibration.curve_weights_per_V / _THETA_PER_V
        weights = ONE_Q30 * np.append(curve_weights, calibration.peak_weight / 2**_RATIO_FRAC_BITS)
    offset = calibration.offset if calibration else 0.0
    reference_slope = nearest(_THETA_PER_V * window.width_Ah / model.reference_peak_Ah_per_V)
    largest = max(np.abs(weights).max(), np.abs(slopes).max(), abs(offset))
    if largest > 2 ** (30 - _MIN_SHIFT) or not 0 < reference_slope < ONE_Q30:
        raise InputError("the SOH model's weights or slopes could overflow. Fit it again.")

    current_uA, step_Ah_per_uA = 1e6 * conditions.current_A, 1e-6 * period_s / 3600
    low_soh, high_soh = calibration.plausible_soh if calibration else (1, 1)
    return FixedSoh(
        h=_rounded(orthonormal, 30),
        slopes=_rounded(slopes, slope_shift),
        weights=tuple(Gain.of(weight) for weight in weights.tolist()),
        offset=nearest(offset * ONE_Q30),
        reference_slope=reference_slope,
        plausible=(nearest(low_soh * 2**_RATIO_FRAC_BITS), nearest(high_soh * 2**_RATIO_FRAC_BITS)),
        trigger_uV=nearest(1e6 * window.trigger_V),
        current_uA=nearest(current_uA),
        charging_uA=nearest(CHARGING_SHARE * current_uA),
        steady_uA=(
            nearest((1 - conditions.sample_tolerance) * current_uA),
            nearest((1 + conditions.sample_tolerance) * current_uA),
        ),
        temperature_ddegC=(math.ceil(10 * conditions.temperature_C[0]), math.floor(10 * conditions.temperature_C[1])),
        lead=Gain.of(ONE_Q30 * step_Ah_per_uA / conditions.lead_Ah),
        advance=Gain.of(ONE_Q30 * step_Ah_per_uA * window.points / window.width_Ah),
        excess=Gain.of(ONE_Q30 / current_uA),
        max_excess=nearest(conditions.mean_tolerance * window.points * 2**_EXCESS_FRAC_BITS),
        nominal_uAh=nearest(1e6 * model.nominal_Ah),
        inner_points=len(slopes),
        terms=len(triangle),
        slope_shift=slope_shift,
        nominal_to_model=Gain.of(cell.capacity_Ah / model.nominal_Ah if cell else 1),
    )


def _rounded(matrix: Floats, frac_bits: int) -> tuple[int, ...]:
    return tuple(nearest(math.ldexp(value, frac_bits)) for value in matrix.ravel().tolist())


def _require_workable(model: SohModel, period_s: float, cell: CellModel | None) -> None:
    if not (1e-3 <= model.nominal_Ah <= 2000 and 1e-4 <= model.conditions.current_A <= 1400):
        raise InputError("the SOH model's capacity or current could overflow. Give them in Ah and A.")
    window_s = 3600 * model.window.width_Ah / model.conditions.current_A
    fewest, most = _WINDOW_PERIODS
    if not fewest <= window_s / period_s <= most:
        raise InputError(
            f"the SOH window lasts {window_s:.0f} s, and has to hold {fewest} to {most:,} periods. "
            f"Give a --period from {window_s / most:.2g} to {window_s / fewest:.3g} s."
        )
    if cell and not 1 / _MAX_CAPACITY_RATIO < cell.capacity_Ah / model.nominal_Ah < _MAX_CAPACITY_RATIO:
        raise InputError(
            f"the cell model has {cell.capacity_Ah:g} Ah and the SOH model {model.nominal_Ah:g} Ah. "
            "Give two models of the same type of cell."
        )
