"""Training in rounds, each with a higher price on the shooting gaps than the last."""

import logging
from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats, rms
from bmsgen.identify.common.crossval import Refits, best_smoothing
from bmsgen.identify.common.levenberg import LeastSquares, Quadratic
from bmsgen.identify.common.noise import FLOOR_V, long_run_variance
from bmsgen.identify.common.priors import Smoothing
from bmsgen.identify.common.samples import FOLDS
from bmsgen.identify.neural.penalties import Penalties, weighted
from bmsgen.identify.neural.schedule import Schedule
from bmsgen.identify.neural.shooting import Shooting, Shot, Tangent

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Round:
    gap_weight: float
    tolerance: float
    max_steps: int
    tunes_smoothing: bool = False


ROUNDS = (
    Round(1e1, 0.03, 8),
    Round(1e2, 0.02, 8),
    Round(1e3, 0.01, 10),
    Round(1e4, 0.005, 15, tunes_smoothing=True),
    Round(1e7, 0.001, 40, tunes_smoothing=True),
)
_SMOOTHING_RANGES = {"resistance": (0.01, 1e4), "tau": (5.0, 1e4), "ocv": (0.05, 1e3)}


class Training:
    def __init__(self, schedule: Schedule, *, hold_nominal: bool, seed: int) -> None:
        nominal = schedule.nominal
        self.schedule, self.theta, self.smoothing = schedule, schedule.first_guess(seed), Smoothing(resistance=1.0)
        self._bounds = schedule.bounds(self.theta, hold_nominal=hold_nominal)
        self._free = self._bounds.lower < self._bounds.upper
        self._penalties = Penalties(schedule, self.theta)
        target_V = nominal.samples.voltage_V - (0 if nominal.free_ocv else nominal.rested_V(nominal.theta))
        self.shooting = Shooting(nominal.samples, schedule.segments, target_V, nominal.branches)
        self._variance_V2 = long_run_variance(nominal.error_V(nominal.theta), FLOOR_V)
        self._fold = nominal.samples.fold[schedule.segments.first]
        self._last: tuple[Floats, Shot] | None = None
        self.largest_gaps_V: list[float] = []
        """After each round."""

    def run(self) -> "Training":
        for number, each in enumerate(ROUNDS, 1):
            self.shooting.gap_weight, self._last = each.gap_weight, None
            if each.tunes_smoothing:
                self._tune_smoothing()
            solver = LeastSquares(self.cost, self.linearise, self.theta, self._bounds, each.tolerance, each.max_steps)
            self.theta = solver.solve()
            shot = self._shot(self.theta)
            error_V = shot.error_V[self.schedule.segments.is_sample]
            self._variance_V2 = long_run_variance(error_V, FLOOR_V)
            self.largest_gaps_V.append(float(np.abs(shot.gap_V).max()))
            _log.info(
                "%6.2f mV after round %d of %d, with shooting gaps of up to %.3g mV",
                *(1e3 * rms(error_V), number, len(ROUNDS), 1e3 * self.largest_gaps_V[-1]),
            )
        return self

    def cost(self, theta: Floats) -> float:
        with np.errstate(all="ignore"):
            return self._shot(theta).cost + self._variance_V2 * self._penalties.cost(theta, self.smoothing)

    def linearise(self, theta: Floats) -> Quadratic:
        tangent, penalty = self._tangent(theta), weighted(self._penalties.terms(theta), self.smoothing)
        return tangent.squares(np.arange(len(self._fold))) + tangent.gap_squares() + penalty * self._variance_V2

    def held_out_change_V(self) -> Floats:
        """How each sample's voltage moves when its fold is left out."""
        tangent = self._tangent(self.theta)
        refits = self._refits(tangent)
        rest = tangent.gap_squares() + weighted(self._penalties.terms(self.theta), self.smoothing) * self._variance_V2
        steps = refits.steps(rest) - (refits.whole + rest).best_step(self._free)
        if free_ocv := self.schedule.nominal.free_ocv:
            where = self.schedule.ocv
            steps[:, where] = free_ocv.keep_rising(self.theta[where], steps[:, where])
        return tangent.change_V(steps[self._fold])[self.schedule.segments.is_sample]

    def _shot(self, theta: Floats) -> Shot:
        if self._last is None or not np.array_equal(self._last[0], theta):
            self._last = theta, self.shooting.run(self.schedule.local(theta))
        return self._last[1]

    def _tangent(self, theta: Floats) -> Tangent:
        return self.shooting.linearise(self._shot(theta), self.schedule.local_jacobian(theta))

    def _refits(self, tangent: Tangent) -> Refits:
        return Refits([tangent.squares(np.flatnonzero(self._fold == k)) for k in range(FOLDS)], self._free)

    def _tune_smoothing(self) -> None:
        tangent, terms = self._tangent(self.theta), self._penalties.terms(self.theta)
        refits, gaps = self._refits(tangent), tangent.gap_squares()

        def score(smoothing: Smoothing) -> float:
            """Between the folds' geometric and plain mean: one bad block neither decides nor goes unnoticed."""
            squares = refits.squared_errors(gaps + weighted(terms, smoothing) * self._variance_V2)
            return float(np.sqrt(np.exp(np.log(squares).mean()) * squares.mean()))

        ranges = {name: span for name, span in _SMOOTHING_RANGES.items() if terms[name].curvature.any()}
        self.smoothing = best_smoothing(self.smoothing, score, ranges)
