"""Training in rounds, each with a higher price on the shooting gaps than the last."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from bmsgen.arrays import Floats, Ints, Mask, rms
from bmsgen.identify.common.crossval import FOLDS
from bmsgen.identify.common.levenberg import Quadratic, descend
from bmsgen.identify.common.noise import long_run_variance
from bmsgen.identify.neural.penalties import Penalties, Smoothing, weighted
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
_NOISE_FLOOR_V = 1e-5  # Keeps the penalties alive on a noise-free log.
_WEIGHT_RANGES = {"resistance": (0.01, 1e4), "tau": (5.0, 1e4), "ocv": (0.05, 1e3)}
_WEIGHT_FACTOR = 4.0
_MIN_GAINS = {_WEIGHT_FACTOR: 0.001, 1 / _WEIGHT_FACTOR: 0.02}  # Roughness that barely pays costs more on other logs.


class Training:
    def __init__(self, schedule: Schedule, *, hold_nominal: bool, seed: int) -> None:
        nominal = schedule.nominal
        self.schedule, self.theta, self.smoothing = schedule, schedule.first_guess(seed), Smoothing()
        self._bounds = schedule.bounds(self.theta, hold_nominal=hold_nominal)
        self._penalties = Penalties(schedule, self.theta)
        target_V = nominal.samples.voltage_V - (0 if nominal.free_ocv else nominal.rested_V(nominal.theta))
        self.shooting = Shooting(nominal.samples, schedule.segments, target_V, nominal.branches)
        self._variance_V2 = long_run_variance(nominal.error_V(nominal.theta)) + _NOISE_FLOOR_V**2
        self._fold = nominal.samples.fold[schedule.segments.first]
        self._last: tuple[Floats, Shot] | None = None
        self.largest_gaps_V: list[float] = []
        """After each round."""

    def run(self) -> "Training":
        for number, each in enumerate(ROUNDS, 1):
            self.shooting.gap_weight, self._last = each.gap_weight, None
            if each.tunes_smoothing:
                self.smoothing = self._refits().best_smoothing(self.smoothing)
            self.theta = descend(
                self.cost, self.linearise, self.theta, self._bounds, tolerance=each.tolerance, max_steps=each.max_steps
            )
            shot = self._shot(self.theta)
            error_V = shot.error_V[self.schedule.segments.is_sample]
            self._variance_V2 = long_run_variance(error_V) + _NOISE_FLOOR_V**2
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
        refits = self._refits()
        steps = refits.steps(self.smoothing) - refits.step_with_all(self.smoothing)
        if free_ocv := self.schedule.nominal.free_ocv:
            where = self.schedule.ocv
            steps[:, where] = free_ocv.keep_rising(self.theta[where], steps[:, where])
        return refits.tangent.change_V(steps[self._fold])[self.schedule.segments.is_sample]

    def _shot(self, theta: Floats) -> Shot:
        if self._last is None or not np.array_equal(self._last[0], theta):
            self._last = theta, self.shooting.run(self.schedule.local(theta))
        return self._last[1]

    def _tangent(self, theta: Floats) -> Tangent:
        return self.shooting.linearise(self._shot(theta), self.schedule.local_jacobian(theta))

    def _refits(self) -> "_Refits":
        terms = {name: term * self._variance_V2 for name, term in self._penalties.terms(self.theta).items()}
        return _Refits(self._tangent(self.theta), self._fold, terms, self._bounds.lower < self._bounds.upper)


class _Refits:
    """Blocked cross-validation, to first order about the present weights."""

    def __init__(self, tangent: Tangent, fold: Ints, terms: dict[str, Quadratic], free: Mask) -> None:
        self.tangent, self._terms, self._free = tangent, terms, free
        self._left_out = [tangent.squares(np.flatnonzero(fold == k)) for k in range(FOLDS)]
        self._whole = sum(self._left_out, tangent.gap_squares())

    def steps(self, smoothing: Smoothing) -> Floats:
        whole = self._whole + weighted(self._terms, smoothing)
        return np.array([(whole + part * -1).best_step(self._free) for part in self._left_out])

    def step_with_all(self, smoothing: Smoothing) -> Floats:
        return (self._whole + weighted(self._terms, smoothing)).best_step(self._free)

    def best_smoothing(self, smoothing: Smoothing) -> Smoothing:
        """Walk each weight in turn for as long as that pays."""
        best = self._score(smoothing)
        for name in (name for name in vars(smoothing) if self._terms[name].curvature.any()):
            start, (low, high) = smoothing, _WEIGHT_RANGES[name]
            for factor, min_gain in _MIN_GAINS.items():
                while low <= (weight := factor * getattr(smoothing, name)) <= high:
                    if (score := self._score(trial := replace(smoothing, **{name: weight}))) > best - min_gain:
                        break
                    smoothing, best = trial, score
                if smoothing != start:
                    break
        return smoothing

    def _score(self, smoothing: Smoothing) -> float:
        """Midway between the folds' geometric and plain mean: one bad block neither decides nor goes unnoticed."""
        squares = [part.after(step) for part, step in zip(self._left_out, self.steps(smoothing), strict=True)]
        return float(np.mean(np.log(np.maximum(np.multiply(squares, np.mean(squares)), 1e-300))) / 2)
