"""The whole model in integers, with a bound on its voltage error for any current within the limit."""

import math
from dataclasses import dataclass

import numpy as np

from bmsgen.errors import InputError
from bmsgen.model.cell import CellModel
from bmsgen.model.spline import Spline
from bmsgen.quantise.integers import MAX_SHIFT, ONE_Q30, Gain, Table, nearest
from bmsgen.quantise.options import Options
from bmsgen.quantise.tables import circuit_table, hold_share, ocv_table, share_weight_V
from bmsgen.quantise.tuning import Tuning

_POLE_LIMIT = 2**29
_LAG_POINT = 26
_MAX_TAU_PERIODS = 1e8


@dataclass(frozen=True)
class FixedLag:
    lead: Gain
    share: Gain


@dataclass(frozen=True)
class FixedBranch:
    r_column: int
    r_shift: int
    share_column: int
    share: Gain


@dataclass(frozen=True, kw_only=True)
class FixedModel:
    """The fields of bmsgen_model_t, and the header's constants."""

    ocv: Table
    circuit: Table
    capacity_uAh: int
    max_current_uA: int
    current_scale: int
    charge: Gain
    discharge: Gain
    r0_shift: int
    lags: tuple[FixedLag, ...]
    branches: tuple[FixedBranch, ...]
    error_bound_mV: float


def quantise_model(cell: CellModel, options: Options, tuning: Tuning) -> FixedModel:
    _require_no_overflow(cell, options)
    max_current_uA = nearest(1e6 * options.max_current_A)
    scale_bits = 31 - max_current_uA.bit_length()
    soc_per_count_s = math.ldexp(1e-6, -scale_bits) / (3600 * cell.capacity_Ah)

    ocv, floor_V = ocv_table(cell.ocv_V)
    floor_V += _rounding_error_V(cell, options)
    allowance_V = 1e-3 * options.error_budget_mV - floor_V
    _require_within_budget(floor_V / 0.9, options)
    # A tenth of the allowance is kept for rounding the control points.
    circuit = circuit_table(cell, tuning.error_V, options, 0.9 * allowance_V, MAX_SHIFT - scale_bits)
    bound_V = floor_V + circuit.error_V
    _require_within_budget(bound_V, options)

    def share(tau_s: float) -> Gain:
        return Gain.of(float(hold_share(options.period_s, tau_s)) * ONE_Q30)

    def branch(number: int, tau_s: Spline) -> FixedBranch:
        resistance = circuit.column(f"r{number}"), circuit.points[f"r{number}"] + scale_bits
        if tau_s.is_constant:
            return FixedBranch(*resistance, 0, share(tau_s.control_points[0]))
        key = f"share{number}"
        return FixedBranch(*resistance, circuit.column(key), Gain(0, circuit.points[key] - 30))

    step_q60 = math.ldexp(soc_per_count_s * options.period_s, 60)
    return FixedModel(
        ocv=ocv,
        circuit=circuit.table,
        capacity_uAh=nearest(1e6 * cell.capacity_Ah),
        max_current_uA=max_current_uA,
        current_scale=1 << scale_bits,
        charge=Gain.of(step_q60 * cell.coulombic_efficiency),
        discharge=Gain.of(step_q60),
        r0_shift=circuit.points["r0"] + scale_bits,
        lags=tuple(
            FixedLag(Gain.of(math.ldexp(soc_per_count_s * lag.lead_s, _LAG_POINT)), share(lag.tau_s))
            for lag in cell.surface_lags
        ),
        branches=tuple(branch(number, each.tau_s) for number, each in enumerate(cell.branches, 1)),
        error_bound_mV=min(math.ceil(1e7 * bound_V) / 1e4, options.error_budget_mV),
    )


def _rounding_error_V(cell: CellModel, options: Options) -> float:
    """What no table size can remove: the roundings in one step, and the steepest curves times the SOC's."""
    resistances = [cell.r0_ohm, *(branch.r_ohm for branch in cell.branches)]
    steepness_V = _steepest(cell.ocv_V) + options.max_current_A * sum(map(_steepest, resistances))
    total_V = 0.5e-6
    for branch in cell.branches:
        # The target, the gap to it and the narrow value are each rounded; so is every step of the wide state.
        tau_s = branch.tau_s.control_points
        total_V += 1.5e-6 + 0.5e-6 / ONE_Q30 / float(hold_share(options.period_s, max(tau_s)))
        total_V += share_weight_V(branch, options) / ONE_Q30
        steepness_V += share_weight_V(branch, options) * _steepest(branch.tau_s) / min(tau_s)
    # Narrowing the count, the knots, the place in a segment, and the count's gain over its whole range.
    soc_error = 6 / ONE_Q30
    for lag in cell.surface_lags:
        lead = lag.lead_s * options.max_current_A / (3600 * cell.capacity_Ah)
        soc_error += 1.6 / 2**_LAG_POINT + 3 * lead / ONE_Q30
    return total_V + steepness_V * soc_error


def _steepest(spline: Spline) -> float:
    if spline.is_constant:
        return 0.0
    knots = np.unique(spline.knots)
    return float(np.abs(spline.slope(np.linspace(knots[:-1], knots[1:], 65))).max())


def _require_within_budget(error_V: float, options: Options) -> None:
    if error_V > 1e-3 * options.error_budget_mV:
        raise InputError(
            f"rounding to integers needs a budget of {1e3 * error_V:.2g} mV for this model at "
            f"{options.max_current_A:g} A, and it is {options.error_budget_mV:g} mV. "
            "Raise --error-budget-mv, or lower --max-current."
        )


def _require_no_overflow(cell: CellModel, options: Options) -> None:
    current_A = options.max_current_A
    largest_ohm = max(max(r.control_points) for r in (cell.r0_ohm, *(branch.r_ohm for branch in cell.branches)))
    if 1e6 * largest_ohm * current_A > 0.9 * _POLE_LIMIT:
        raise InputError(
            f"{current_A:g} A through {largest_ohm:.3g} ohm is {current_A * largest_ohm:.3g} V, which could "
            "overflow. Lower --max-current, or check the model's units."
        )
    for lag in cell.surface_lags:
        if lag.lead_s * current_A / (3600 * cell.capacity_Ah) * 2**_LAG_POINT > 0.9 * _POLE_LIMIT:
            raise InputError(
                f"a surface lead of {lag.lead_s:.3g} s at {current_A:g} A could overflow. Lower --max-current."
            )
    taus_s = [lag.tau_s for lag in cell.surface_lags] + [max(b.tau_s.control_points) for b in cell.branches]
    if max(taus_s) > _MAX_TAU_PERIODS * options.period_s:
        raise InputError(
            f"a time constant of {max(taus_s):.3g} s is over {_MAX_TAU_PERIODS:.0e} periods, too slow to settle "
            "exactly. Lengthen --period."
        )
