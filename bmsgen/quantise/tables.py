"""The OCV table and the circuit table, each with the voltage error that it can cause."""

import math
from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.errors import InputError
from bmsgen.model.cell import Branch, CellModel
from bmsgen.model.spline import Spline
from bmsgen.quantise.integers import MAX_SHIFT, ONE_Q30, Column, Table, binary_point, nearest
from bmsgen.quantise.options import Options
from bmsgen.quantise.segments import MAX_SEGMENTS, Curve, choose_knots

_KNOT_RANGE = (-0.5, 1.49)
_MAX_OCV_V = 250.0
_EVALUATION_BITS = 1.5  # Three rounded interpolations deep.
# The estimator's gain follows the expected error, so that column's relative tolerance follows the budget.
_ERROR_TOLERANCE_PER_MV = 0.01


@dataclass(frozen=True)
class Circuit:
    table: Table
    points: dict[str, int]
    """Each column's binary point, by key: "error", "r0", "r1", "share1" and so on, in the table's order."""
    error_V: float

    def column(self, key: str) -> int:
        return list(self.points).index(key)


@dataclass(frozen=True)
class _Plan:
    description: str
    curve: Curve
    point: int | None = None
    """Fixed, or else the finest that fits."""
    unit: float = 1.0


def ocv_table(ocv_V: Spline) -> tuple[Table, float]:
    """The model's own spline: dropping knots would save little and would blur the slope."""
    if ocv_V.control_points[-1] > _MAX_OCV_V:
        raise InputError(f"an OCV over {_MAX_OCV_V:g} V could overflow. Give the model of one cell, in volts.")
    knots = _joints([ocv_V])
    if len(knots) > MAX_SEGMENTS + 1:
        raise InputError(f"the OCV has {len(knots) - 1} segments, and a table holds {MAX_SEGMENTS}. Use fewer knots.")
    column, _, error_V = _column(_Plan("OCV", Curve(ocv_V, lambda _: 1.0), point=0, unit=1e-6), knots, "microvolts")
    return Table(_fixed(knots), (column,)), error_V


def circuit_table(cell: CellModel, error_V: Spline, options: Options, allowance_V: float, max_point: int) -> Circuit:
    """The smallest table whose columns together cause at most `allowance_V` at the largest current."""
    current_A = options.max_current_A
    plans = {"r0": _Plan("R0", Curve(cell.r0_ohm, lambda _: current_A))}
    for number, branch in enumerate(cell.branches, 1):
        plans[f"r{number}"] = _Plan(f"R{number}", Curve(branch.r_ohm, lambda _: current_A))
        if not branch.tau_s.is_constant:
            plans[f"share{number}"] = _Plan(f"1 - exp(-period / tau{number})", _share_curve(branch, options))
    tolerance = min(_ERROR_TOLERANCE_PER_MV * options.error_budget_mV, 0.1)
    error_curve = Curve(error_V, lambda soc: 1 / (tolerance * error_V(soc)))

    splines = [cell.r0_ohm, error_V, *(s for branch in cell.branches for s in (branch.r_ohm, branch.tau_s))]
    shares = [_per(plan.curve, allowance_V / len(plans)) for plan in plans.values()]
    knots = choose_knots([error_curve, *shares], _joints(splines))
    if knots is None:
        raise InputError(
            f"{MAX_SEGMENTS} segments cannot follow this model within {options.error_budget_mV:g} mV at "
            f"{current_A:g} A. Raise --error-budget-mv, or lower --max-current."
        )
    knots = [knot / ONE_Q30 for knot in sorted(set(_fixed(knots)))]

    columns = [_column(_Plan("Expected voltage error", error_curve, point=0, unit=1e-6), knots, "microvolts")[0]]
    points, total_V = {"error": 0}, 0.0
    for key, plan in plans.items():
        column, points[key], cost_V = _column(plan, knots, "ohms" if key[0] == "r" else "", max_point)
        columns.append(column)
        total_V += cost_V
    return Circuit(Table(_fixed(knots), tuple(columns)), points, total_V)


def hold_share(period_s: float, tau_s: Floats | float) -> Floats:
    """The share of the way to its target that a pole goes in one period."""
    return np.asarray(-np.expm1(-period_s / tau_s))


def share_weight_V(branch: Branch, options: Options) -> float:
    """What a relative error of 1 in the share could cost: the widest gap between a branch and its target."""
    return 2 * options.max_current_A * max(branch.r_ohm.control_points)


def _share_curve(branch: Branch, options: Options) -> Curve:
    def share(soc: Floats) -> Floats:
        return hold_share(options.period_s, branch.tau_s(soc))

    return Curve(share, lambda soc: share_weight_V(branch, options) / share(soc))


def _per(curve: Curve, allowance: float) -> Curve:
    return Curve(curve.function, lambda soc: curve.weight(soc) / allowance)


def _column(plan: _Plan, knots: list[float], unit: str, max_point: int = MAX_SHIFT) -> tuple[Column, int, float]:
    """The rounded column, its binary point, and its worst cost with every rounding included."""
    exact = plan.curve.control_points(knots) / plan.unit
    # A share is at most 1, and the runtime needs at least 30 fraction bits of it.
    finest = max(binary_point(np.abs(exact).max()), 0 if unit else 30)
    point = min(finest, max_point) if plan.point is None else plan.point
    rounded = tuple(nearest(math.ldexp(value, point)) for value in exact)
    if max(map(abs, rounded)) > 1.25 * ONE_Q30 or max(rounded) - min(rounded) >= 2 * ONE_Q30:
        raise InputError(f"{plan.description} reaches {exact.max():.3g} {unit}, which could overflow. Check its units.")
    bit = math.ldexp(plan.unit, -point)
    dense = np.linspace(knots[0], knots[-1], 4001)
    cost = plan.curve.worst_cost(knots, bit * np.array(rounded))
    cost += _EVALUATION_BITS * bit * float(np.max(plan.curve.weight(dense)))
    values = plan.curve.function(dense) / plan.unit
    extent = (
        f"{values.min():.7g} to {values.max():.7g}" if plan.point == 0 else f"{values.min():.3g} to {values.max():.3g}"
    )
    form = ", ".join(part for part in (unit, f"Q{point}" if point else "") if part)
    return Column(f"{plan.description} ({form}): {extent}", rounded), point, cost


def _joints(splines: list[Spline]) -> list[float]:
    """Every knot of these splines, on the Q30 grid."""
    knots = [knot for spline in splines for knot in spline.knots] or [0.0, 1.0]
    if min(knots) < _KNOT_RANGE[0] or max(knots) > _KNOT_RANGE[1]:
        raise InputError(
            f"the model's knots span SOC {min(knots):.3g} to {max(knots):.3g}, and a table holds "
            f"{_KNOT_RANGE[0]:g} to {_KNOT_RANGE[1]:g}. Give SOC as a fraction, and check the capacity."
        )
    joints = [knot / ONE_Q30 for knot in sorted(set(_fixed(knots)))]
    if len(joints) < 2:
        raise InputError("the model's knots are too close together for a table. Give SOC as a fraction.")
    return joints


def _fixed(knots: list[float]) -> tuple[int, ...]:
    return tuple(nearest(knot * ONE_Q30) for knot in knots)
