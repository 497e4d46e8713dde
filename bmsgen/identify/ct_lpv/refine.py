"""A one-branch model refined on its simulation error, with each curve on its own knots."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import nnls

from bmsgen.arrays import Floats
from bmsgen.identify.common.continuous.knots import design
from bmsgen.identify.common.continuous.signals import Signals
from bmsgen.identify.common.crossval import FOLDS
from bmsgen.identify.common.noise import long_run_variance
from bmsgen.identify.common.ocv_curve import extend_ocv
from bmsgen.model.cell import Branch, CellModel
from bmsgen.model.spline import Spline
from bmsgen.simulation.recursion import NOT_ZERO, recur

_MAX_PASSES = 25
_TOLERANCE = 2e-5
_OUTLYING = 1.5  # Times the median block's error.
_MAX_SMOOTHING = 1e12
_FLOOR = 0.02  # Of a curve's median at the start.
_MIN_RISE_V = 1e-6
_NOISE_FLOOR_V = 1e-6


class Refinement:
    """Bounded Gauss-Newton on the points of R0, R1 and tau, then the OCV's first point and its rises.

    Each curve pays for its second differences at `dense_knots`, by a weight that the logs choose. Each sample's error
    is multiplied by its `trust`.
    """

    def __init__(self, signals: Signals, start: CellModel, dense_knots: Floats, trust: Floats) -> None:
        self._signals, self._start, self._trust = signals, start, trust
        curves = [start.r0_ohm, start.branches[0].r_ohm, start.branches[0].tau_s]
        self._knots = [np.array(curve.knots) for curve in curves]
        parts = [np.array(curve.control_points) for curve in curves]
        sizes = [np.median(part) for part in parts]
        floors = [_FLOOR * size for size in sizes]
        to_points = [np.eye(len(part)) for part in parts]
        if not signals.problem.ocv_V:
            self._knots.append(knots := np.unique(np.clip(start.ocv_V.knots, dense_knots[0], dense_knots[-1])))
            soc = np.linspace(knots[:-1], knots[1:], 5).ravel()
            parts.append(np.diff(np.linalg.lstsq(design(knots, soc), start.ocv_V(soc), rcond=None)[0], prepend=0))
            sizes, floors, to_points = [*sizes, 1.0], [*floors, _MIN_RISE_V], [*to_points, np.tri(len(knots) + 2)]
        counts = [len(part) for part in parts]
        self._splits, self._floor, self._size = (
            np.cumsum(counts)[:-1],
            np.repeat(floors, counts),
            np.repeat(sizes, counts),
        )
        self._g = [design(knots, signals.soc) @ each for knots, each in zip(self._knots, to_points, strict=True)]
        bends = [
            np.diff(design(knots, dense_knots) @ each, 2, axis=0)
            for knots, each in zip(self._knots, to_points, strict=True)
        ]
        self._bends = np.split(block_diag(*bends) / self._size, len(parts))
        self._ranks = [np.linalg.matrix_rank(each) for each in self._bends]
        self._smoothing, self._freedom = np.ones(len(parts)), float(sum(counts))
        self._centre = np.maximum(np.concatenate(parts), self._floor)
        self._points = self._descend()

    @property
    def cell(self) -> CellModel:
        r0_ohm, r1_ohm, tau_s, *rises_V = np.split(self._points, self._splits)
        ocv_V = extend_ocv(Spline(self._knots[3], np.cumsum(rises_V[0]))) if rises_V else self._start.ocv_V
        branch = Branch(Spline(self._knots[1], r1_ohm), Spline(self._knots[2], tau_s))
        return replace(self._start, ocv_V=ocv_V, r0_ohm=Spline(self._knots[0], r0_ohm), branches=(branch,))

    def score(self) -> float:
        """Mallows's criterion, counting only the unknowns that the smoothing leaves free."""
        error_V = self._trust * self._signals.error_V(self.cell)
        return float(error_V @ error_V + 2 * _variance(error_V) * self._freedom)

    def held_out_error_V(self) -> Floats:
        """Each fold's, after one more step on the others."""
        error_V, jacobian = self._linearise(self._points)
        result_V = error_V.copy()
        for fold in range(FOLDS):
            out = self._signals.fold == fold
            kept = jacobian[~out]
            result_V[out] -= jacobian[out] @ self._step(
                self._points, kept.T @ kept, kept.T @ error_V[~out], _variance(error_V)
            )
        return np.asarray(result_V / self._trust)

    def _descend(self) -> Floats:
        points: Floats = self._centre
        error_V, jacobian = self._linearise(points)
        for _ in range(_MAX_PASSES):
            gram, variance_V2 = jacobian.T @ jacobian, _variance(error_V)
            step = self._step(points, gram, jacobian.T @ error_V, variance_V2)
            before = error_V @ error_V / variance_V2 + self._penalty(points)
            for share in 0.5 ** np.arange(8):
                trial_V, trial_jacobian = self._linearise(points + share * step)
                if (after := trial_V @ trial_V / variance_V2 + self._penalty(points + share * step)) < before:
                    points, error_V, jacobian = points + share * step, trial_V, trial_jacobian
                    break
            self._tune(points, gram / _variance(error_V))
            if before - after < _TOLERANCE * before:
                break
        return points

    def _roughness(self) -> Floats:
        return np.asarray(
            sum(weight * bends.T @ bends for weight, bends in zip(self._smoothing, self._bends, strict=True))
        )

    def _penalty(self, points: Floats) -> float:
        """The roughness, and a weak pull to the start that holds the points which few samples touch."""
        return float(points @ self._roughness() @ points + np.sum(((points - self._centre) / self._pull_scale) ** 2))

    @property
    def _pull_scale(self) -> Floats:
        return np.asarray(np.maximum(self._size, self._centre))

    def _step(self, points: Floats, gram: Floats, descent: Floats, variance_V2: float) -> Floats:
        """The least-squares step that keeps every point above its floor."""
        roughness, pull = self._roughness(), self._pull_scale**-2.0
        curvature = gram / variance_V2 + roughness + np.diag(pull)
        descent = descent / variance_V2 - roughness @ points - pull * (points - self._centre)
        scale = np.diag(curvature) ** -0.5
        root = cholesky(curvature * np.outer(scale, scale) + 1e-13 * np.eye(len(points)))
        room = (points - self._floor) / scale
        return np.asarray(
            scale
            * (
                nnls(root, solve_triangular(root, scale * descent, trans="T") + root @ room, maxiter=50 * len(room))[0]
                - room
            )
        )

    def _tune(self, points: Floats, information: Floats) -> None:
        """MacKay's rule: each curve's smoothing moves toward that under which the logs are most likely."""
        curvature = information + self._roughness() + np.diag(self._pull_scale**-2.0)
        scale = np.outer(*[np.diag(curvature) ** -0.5] * 2)
        covariance = scale * np.linalg.inv(curvature * scale + 1e-13 * np.eye(len(points)))
        self._freedom = float(np.sum(covariance * information))
        for k, (bends, rank) in enumerate(zip(self._bends, self._ranks, strict=True)):
            determined = max(rank - self._smoothing[k] * np.sum(bends @ covariance * bends), 0.01)
            self._smoothing[k] = determined / (np.sum((bends @ points) ** 2) + determined / _MAX_SMOOTHING)

    def _linearise(self, points: Floats) -> tuple[Floats, Floats]:
        signals = self._signals
        r0_ohm, r1_ohm, tau_s, *ocv_V = (
            g @ part for g, part in zip(self._g, np.split(points, self._splits), strict=True)
        )
        steps = signals.step_s / tau_s
        share, decay, target_V = -np.expm1(-steps), signals.decay(1 / tau_s), r1_ohm * signals.current_A
        branch_V = recur(decay, share * target_V)
        error_V = signals.voltage_V - (ocv_V[0] if ocv_V else signals.known_V) - r0_ohm * signals.current_A - branch_V
        by_r1, by_tau = (
            recur(decay, g * drive[:, None] + NOT_ZERO)
            for g, drive in (
                (self._g[1], share * signals.current_A),
                (self._g[2], steps * (branch_V - target_V) / tau_s),
            )
        )
        jacobian = np.hstack([self._g[0] * signals.current_A[:, None], by_r1, by_tau, *self._g[3:]])
        return self._trust * error_V, self._trust[:, None] * jacobian


def trust_from(error_V: Floats, signals: Signals) -> Floats:
    """Huber's weights by block. In the knee one branch cannot follow the cell, and the curves would chase the error."""
    lengths = np.diff(signals.block_edges)
    rms_V = np.sqrt(np.add.reduceat(error_V**2, signals.block_edges[:-1]) / lengths) + _NOISE_FLOOR_V
    return np.repeat(np.minimum(_OUTLYING * np.median(rms_V) / rms_V, 1) ** 0.5, lengths)


def _variance(error_V: Floats) -> float:
    return long_run_variance(error_V) + _NOISE_FLOOR_V**2
