"""Which of a model's knots matter least, and its curves on the rest."""

import heapq
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import lsq_linear

from bmsgen.arrays import Floats
from bmsgen.identify.common.levenberg import solve_definite
from bmsgen.identify.common.ocv_curve import rising_least_squares
from bmsgen.model.cell import CellModel, keeps_ocv_rising, usual_temperature_C
from bmsgen.model.spline import Spline, design_matrix
from bmsgen.model.terms import assemble, constants, splines
from bmsgen.simulation.open_loop import settled_drop_V

_POINTS_PER_SEGMENT = 6
_TAU_SHARE = 0.3  # Of a branch's drop: about what a factor of e in its time constant changes under a varying load.

Function = Callable[[Floats], Floats]


class Knots:
    """The knots of a model's circuit, all curves together as in the C's table, and those of its OCV."""

    def __init__(self, cell: CellModel) -> None:
        self._cell = cell
        varying = [*splines(cell).values(), *filter(None, [cell.ocv_shift_V])]
        self._circuit = np.unique([knot for spline in varying for knot in spline.knots])
        self.circuit_segments = max(len(self._circuit) - 1, 0)
        self.ocv_segments = len(set(cell.ocv_V.knots)) - 1

    def circuit(self, segments: int) -> Floats:
        """With no segments there are no knots, and each curve is a constant."""
        return np.sort(self._circuit_ranking[: segments + 1]) if segments else np.zeros(0)

    def ocv_V(self, segments: int) -> Spline:
        """A knot that stays keeps any corner that it had."""
        ocv_V = self._cell.ocv_V
        if segments >= self.ocv_segments:
            return ocv_V
        knots, soc = np.array(ocv_V.knots), grid(ocv_V.knots)
        return rising_least_squares(soc, ocv_V(soc), knots[np.isin(knots, self._ocv_ranking[: segments + 1])])

    @cached_property
    def _ocv_ranking(self) -> Floats:
        return _ranked(np.array(self._cell.ocv_V.knots), self._cell.ocv_V)

    @cached_property
    def _circuit_ranking(self) -> Floats:
        cell, at_C = self._cell, usual_temperature_C(self._cell)

        def voltages_at_1c_V(soc: Floats) -> Floats:
            current_A = np.full(len(soc), cell.capacity_Ah)
            curves_V = [cell.r0_ohm(soc, at_C) * current_A]
            for branch in cell.branches:
                drop_V = settled_drop_V(branch, soc, at_C, current_A)
                curves_V += [drop_V, _TAU_SHARE * np.median(drop_V) * np.log(branch.tau_s(soc))]
            if cell.hysteresis:
                curves_V.append(cell.hysteresis.magnitude_V(soc, at_C))
            return np.column_stack(curves_V)

        return _ranked(self._circuit, voltages_at_1c_V)


def _ranked(knots: Floats, curves: Function) -> Floats:
    """The two ends, then the inner knots from the most needed to the least, by backward elimination."""
    at = grid(knots)
    values, weights = curves(at).reshape(len(at), -1), np.gradient(at)[:, None] ** 0.5

    def misfit(kept: Floats) -> float:
        basis = weights * design_matrix(kept, at).toarray()
        points = solve_definite(basis.T @ basis, basis.T @ (weights * values))
        return float(np.sum((basis @ points - weights * values) ** 2))

    # Taking a knot out seldom makes another less needed, so only the head of the queue is brought up to date.
    queue, removed, before = [(-np.inf, knot) for knot in np.unique(knots)[1:-1]], list[float](), misfit(knots)
    while queue:
        _, knot = heapq.heappop(queue)
        after = misfit(knots[knots != knot])
        if queue and after - before > queue[0][0]:
            heapq.heappush(queue, (after - before, knot))
        else:
            knots, before = knots[knots != knot], after
            removed.append(knot)
    return np.array([*knots, *reversed(removed)])


def grid(knots: Iterable[float]) -> Floats:
    """Enough points in each segment to determine a cubic."""
    breaks = np.unique(list(knots))
    return np.unique(np.linspace(breaks[:-1], breaks[1:], _POINTS_PER_SEGMENT + 1))


def positive_spline(function: Function, knots: Floats, at: Floats, factor: Spline | None = None) -> Spline:
    """The closest to a positive function at these points, in relative error. Without knots, a constant."""
    values, weights = function(at), np.gradient(at)
    if not len(knots):
        return Spline((), [np.exp(np.average(np.log(values), weights=weights))], factor)
    size = np.median(values)
    basis = design_matrix(knots, at).toarray() * (size * weights**0.5 / values)[:, None]
    points = lsq_linear(basis, weights**0.5, (values.min() / size / 2, np.inf), method="bvls").x
    return Spline(knots, size * points, factor)


def with_curves(cell: CellModel, curves: Mapping[str, Spline]) -> CellModel:
    """The cell with these parameters replaced, by their columns in `terms.splines`."""
    return replace(cell, **assemble(CellModel, {**constants(cell), **splines(cell), **curves}))


def on_knots(cell: CellModel, circuit_knots: Floats | None, ocv_V: Spline) -> CellModel:
    """With that OCV, and with each curve that varies with SOC on these knots. None keeps the curves as they are."""
    shift_V = cell.ocv_shift_V
    if circuit_knots is not None:
        curves = {
            column: positive_spline(each, circuit_knots, grid([*each.knots, *circuit_knots]), each.temperature_factor)
            for column, each in splines(cell).items()
            if not each.is_constant
        }
        cell = with_curves(cell, curves)
    if shift_V and not shift_V.is_constant:
        soc = grid([*shift_V.knots, *(() if circuit_knots is None else circuit_knots)])
        mean_V = Spline((), [np.average(shift_V(soc), weights=np.gradient(soc))], shift_V.temperature_factor)
        if circuit_knots is not None and len(circuit_knots):
            points = np.linalg.lstsq(design_matrix(circuit_knots, soc).toarray(), shift_V(soc), rcond=None)[0]
            shift_V = Spline(circuit_knots, points, shift_V.temperature_factor)
        elif circuit_knots is not None:
            shift_V = mean_V
        shift_V = shift_V if keeps_ocv_rising(ocv_V, shift_V) else mean_V
    return replace(cell, ocv_V=ocv_V, ocv_shift_V=shift_V)
