"""A model's circuit refitted to the voltage that another model gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bmsgen.arrays import Floats, Mask
from bmsgen.identify.common.levenberg import Bounds, LeastSquares, Quadratic
from bmsgen.identify.common.reduction.knots import with_curves
from bmsgen.logs.log import Log
from bmsgen.model.cell import CellModel, usual_temperature_C
from bmsgen.model.spline import Spline, design_matrix, greville
from bmsgen.model.terms import walk
from bmsgen.simulation.linearisation import Trajectory
from bmsgen.simulation.open_loop import run_open_loop

_MAX_STEPS = 12
_TOLERANCE = 0.01
_MAX_CHANGE = 4.0  # Of a logarithm.
# A change by a factor of e in one unknown has to take this share off the squared error, and a bend in a curve as much.
_PULL = 5e-4
_FLOOR_V = 1e-6


@dataclass(frozen=True, eq=False)
class Reference:
    """A load, and the voltage to follow on it where `counted`."""

    log: Log
    soc0: float
    voltage_V: Floats
    counted: Mask

    def error_V(self, cell: CellModel) -> Floats:
        return np.asarray((run_open_loop(cell, self.log, self.soc0).voltage_V - self.voltage_V)[self.counted])


def refit(start: CellModel, references: Sequence[Reference]) -> CellModel:
    """The OCV stays: it is what a rested cell shows, and must not take up the error of a loaded one."""
    unknowns = _Unknowns(start)
    size, weight_V2 = unknowns.size, 0.0

    def squares_V2(theta: Floats) -> float:
        cell = unknowns.cell(theta)
        return float(sum(np.sum(each.error_V(cell) ** 2) for each in references))

    def linearise(theta: Floats) -> Quadratic:
        nonlocal weight_V2
        columns = [unknowns.columns(theta, each) for each in references]
        misfit = Quadratic.of(np.sum([each.T @ each for each in columns], axis=0))
        weight_V2 = _PULL * (misfit.cost + _FLOOR_V**2 * sum(map(len, columns)))
        return misfit + Quadratic.form(weight_V2 * unknowns.prior, theta)

    def cost(theta: Floats) -> float:
        return squares_V2(theta) + weight_V2 * float(theta @ unknowns.prior @ theta)

    bounds = Bounds(np.full(size, -_MAX_CHANGE), np.full(size, _MAX_CHANGE), np.ones(size))
    return unknowns.cell(LeastSquares(cost, linearise, np.zeros(size), bounds, _TOLERANCE, _MAX_STEPS).solve())


class _Unknowns:
    """The logarithm of each control point over its start, then a slope and a bend for each temperature factor.

    Parameters that share a factor go on sharing it, as each distinct one takes a column of the C's table.
    """

    def __init__(self, start: CellModel) -> None:
        self._start, self._usual_C = start, usual_temperature_C(start)
        self._curves = {
            name: value for name, value in walk(start) if isinstance(value, Spline) and any(value.control_points)
        }
        factors = dict.fromkeys(filter(None, (each.temperature_factor for each in self._curves.values())))
        counts = [*(len(each.control_points) for each in self._curves.values()), *[2] * len(factors)]
        self.size = sum(counts)
        places = np.split(np.arange(self.size), np.cumsum(counts)[:-1])
        self._places = dict(zip([*self._curves, *factors], places, strict=True))
        self.prior = np.eye(self.size)
        for place in places[: len(self._curves)]:
            bends = np.diff(np.eye(len(place)), 2, axis=0) if len(place) > 1 else np.zeros((0, 1))
            self.prior[np.ix_(place, place)] += bends.T @ bends

    def cell(self, theta: Floats) -> CellModel:
        columns = (name.column for name in self._curves)
        return with_curves(self._start, dict(zip(columns, self._at(theta), strict=True)))

    def columns(self, theta: Floats, reference: Reference) -> Floats:
        """The derivatives of the voltage by the unknowns, then its error."""
        run = Trajectory(self.cell(theta), reference.log, reference.soc0, self._usual_C)
        respond = {each.name: each.respond for each in run.parameters()}
        columns = np.zeros((len(reference.log), self.size + 1), order="F")
        for (name, start), curve in zip(self._curves.items(), self._at(theta), strict=True):
            shares, place = _shares(curve, run.surface_soc), self._places[name]
            if start.temperature_factor and curve.temperature_factor:
                by_law = _shares(curve.temperature_factor, run.temperature_C) @ self._law(curve.temperature_factor)
                shares, place = np.hstack([shares, by_law]), np.append(place, self._places[start.temperature_factor])
            columns[:, place] += respond[name.symbol](shares)
        columns[:, -1] = run.voltage_V - reference.voltage_V
        return np.asarray(columns[reference.counted])

    def _at(self, theta: Floats) -> list[Spline]:
        def scaled(spline: Spline, logarithms: Floats) -> Spline:
            return replace(spline, control_points=tuple(spline.control_points * np.exp(logarithms)))

        factors: dict[Spline | None, Spline] = {
            factor: scaled(factor, self._law(factor) @ theta[place])
            for factor, place in self._places.items()
            if isinstance(factor, Spline)
        }
        return [
            replace(scaled(curve, theta[self._places[name]]), temperature_factor=factors.get(curve.temperature_factor))
            for name, curve in self._curves.items()
        ]

    def _law(self, factor: Spline) -> Floats:
        """What takes a slope and a bend to the logarithms of the factor's control points."""
        points_C = greville(factor.knots)
        offset = (points_C - self._usual_C) / np.ptp(points_C)
        return np.column_stack([offset, offset**2])


def _shares(spline: Spline, at: Floats) -> Floats:
    """Each control point's share of the value at each sample."""
    if spline.is_constant:
        return np.ones((len(at), 1))
    parts = design_matrix(np.array(spline.knots), at).toarray() * spline.control_points
    return np.asarray(parts / parts.sum(axis=1, keepdims=True))
