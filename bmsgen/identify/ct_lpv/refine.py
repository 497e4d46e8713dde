"""A one-branch model refined on its simulation error, with each curve on its own knots."""

import numpy as np
from scipy.linalg import block_diag

from bmsgen.arrays import Floats
from bmsgen.identify.common.continuous.knots import design
from bmsgen.identify.common.crossval import residual_after, squares_by_group
from bmsgen.identify.common.levenberg import Bounds, LeastSquares, Quadratic
from bmsgen.identify.common.noise import long_run_variance
from bmsgen.identify.common.samples import Samples
from bmsgen.model.cell import Branch, CellModel
from bmsgen.model.spline import Spline

_MAX_STEPS = 25
_TOLERANCE = 2e-5
_OUTLYING = 1.5  # Times the median block's error.
_MAX_SMOOTHING = 1e12
_FLOOR = 0.02  # Of a curve's median at the start.
_MIN_RISE_V = 1e-6
_NOISE_FLOOR_V = 1e-6


class Refinement:
    """The unknowns are the control points of R0, R1 and tau, then any fitted OCV's first point and its rises.

    The cost is the error, times each sample's weight, over its variance. Each curve adds its second differences at
    `dense_knots`, times a smoothing that the logs choose, and a weak pull to the start holds what few samples touch.
    """

    def __init__(self, samples: Samples, start: CellModel, dense_knots: Floats, weights: Floats) -> None:
        self._samples, self._weights = samples, weights
        curves = [start.r0_ohm, start.branches[0].r_ohm, start.branches[0].tau_s]
        self._knots = [np.array(curve.knots) for curve in curves]
        parts = [np.array(curve.control_points) for curve in curves]
        sizes = [np.median(part) for part in parts]
        floors = [_FLOOR * size for size in sizes]
        if not samples.problem.ocv_V:
            self._knots.append(knots := np.unique(np.clip(start.ocv_V.knots, dense_knots[0], dense_knots[-1])))
            soc = np.linspace(knots[:-1], knots[1:], 5).ravel()
            parts.append(np.diff(np.linalg.lstsq(design(knots, soc), start.ocv_V(soc), rcond=None)[0], prepend=0))
            sizes, floors = [*sizes, 1.0], [*floors, _MIN_RISE_V]
        counts = [len(part) for part in parts]
        size, floor = np.repeat(sizes, counts), np.repeat(floors, counts)
        self._splits, self._centre = np.cumsum(counts)[:-1], np.maximum(np.concatenate(parts), floor)
        self._bounds = Bounds(floor, np.full(len(floor), np.inf), np.maximum(size, self._centre))
        self._bases = self._bases_at(samples.soc)
        bends = [np.diff(basis, 2, axis=0) for basis in self._bases_at(dense_knots)]
        self._bends = np.split(block_diag(*bends) / size, len(parts))
        self._ranks = [np.linalg.matrix_rank(each) for each in self._bends]
        self._smoothing, self._variance_V2 = np.ones(len(parts)), 0.0
        self._points = LeastSquares(
            self._cost, self._linearise, self._centre, self._bounds, _TOLERANCE, _MAX_STEPS
        ).solve()

    @property
    def cell(self) -> CellModel:
        r0_ohm, r1_ohm, tau_s, *rises_V = np.split(self._points, self._splits)
        return self._samples.problem.cell(
            Spline(self._knots[3], np.cumsum(rises_V[0])) if rises_V else None,
            r0_ohm=Spline(self._knots[0], r0_ohm),
            branches=[Branch(Spline(self._knots[1], r1_ohm), Spline(self._knots[2], tau_s))],
        )

    def held_out_error_V(self) -> Floats:
        """Each fold's, after one more step on the others."""
        columns, fold = self._columns(self._points), self._samples.fold
        folds = squares_by_group(columns, fold)
        whole = sum(folds, self._penalty(self._points) * self._variance_V2)
        refitted = np.array([(whole - each).minimum_within(self._bounds, self._points) for each in folds])
        return residual_after(columns, (refitted - self._points)[fold]) / self._weights

    def _bases_at(self, soc: Floats) -> list[Floats]:
        """What takes each curve's unknowns to its values."""
        bases = [design(knots, soc) for knots in self._knots]
        return [*bases[:3], *(basis @ np.tri(basis.shape[1]) for basis in bases[3:])]

    def _penalty(self, points: Floats) -> Quadratic:
        rough = np.sum([weight * each.T @ each for weight, each in zip(self._smoothing, self._bends, strict=True)], 0)
        return Quadratic.form(rough, points) + Quadratic.form(np.diag(self._bounds.scale**-2.0), points - self._centre)

    def _cost(self, points: Floats) -> float:
        error_V = self._columns(points, jacobian=False)[:, -1]
        return float(error_V @ error_V) / self._variance_V2 + self._penalty(points).cost

    def _linearise(self, points: Floats) -> Quadratic:
        """The variance is estimated afresh at each step, and after the first so is the smoothing."""
        columns = self._columns(points)
        self._variance_V2 = long_run_variance(columns[:, -1], _NOISE_FLOOR_V)
        misfit = Quadratic.of(columns.T @ columns / self._variance_V2)
        if points is not self._centre:
            self._tune(points, misfit.curvature)
        return misfit + self._penalty(points)

    def _tune(self, points: Floats, information: Floats) -> None:
        """MacKay's rule: each curve's smoothing moves toward that under which the logs are most likely."""
        curvature = information + self._penalty(points).curvature
        scale = np.outer(*[np.diag(curvature) ** -0.5] * 2)
        covariance = scale * np.linalg.inv(curvature * scale + 1e-13 * np.eye(len(points)))
        for k, (bends, rank) in enumerate(zip(self._bends, self._ranks, strict=True)):
            determined = max(rank - self._smoothing[k] * np.sum(bends @ covariance * bends), 0.01)
            self._smoothing[k] = determined / (np.sum((bends @ points) ** 2) + determined / _MAX_SMOOTHING)

    def _columns(self, points: Floats, *, jacobian: bool = True) -> Floats:
        """The weighted derivatives of the voltage by the unknowns, then its error."""
        samples, bases, current_A = self._samples, self._bases, self._samples.current_A
        r0_ohm, r1_ohm, tau_s, *ocv_V = map(np.matmul, bases, np.split(points, self._splits))
        lag, target_V = samples.lag(tau_s), r1_ohm * current_A
        branch_V = lag.follow(target_V)
        columns = [(ocv_V[0] if ocv_V else samples.baseline_V) + r0_ohm * current_A + branch_V - samples.voltage_V]
        if jacobian:
            by_r1 = lag.filter(bases[1] * (lag.gain * current_A)[:, None])
            by_tau = lag.filter(bases[2] * (lag.steps * (branch_V - target_V) / tau_s)[:, None])
            columns[:0] = bases[0] * current_A[:, None], by_r1, by_tau, *bases[3:]
        return np.asarray(self._weights[:, None] * np.column_stack(columns))


def huber_weights(error_V: Floats, samples: Samples) -> Floats:
    """By block. Near empty one branch cannot follow the cell, and without these the curves would chase the error."""
    lengths = np.diff(samples.block_edges)
    rms_V = np.sqrt(np.add.reduceat(error_V**2, samples.block_edges[:-1]) / lengths) + _NOISE_FLOOR_V
    return np.repeat(np.minimum(_OUTLYING * np.median(rms_V) / rms_V, 1) ** 0.5, lengths)
