"""The fit of one structure: variable projection with Levenberg damping, and its smoothing chosen on the way."""

from functools import partial

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.crossval import Refits, best_smoothing
from bmsgen.identify.common.levenberg import FIRST_DAMPING, Quadratic, descend
from bmsgen.identify.common.noise import BATCHES, FLOOR_V, long_run_variance
from bmsgen.identify.common.priors import Smoothing
from bmsgen.identify.common.samples import Samples
from bmsgen.identify.common.spline_circuit.jacobian import Linearisation
from bmsgen.identify.common.spline_circuit.layout import Layout
from bmsgen.identify.common.spline_circuit.structure import Structure
from bmsgen.identify.common.spline_circuit.surrogate import Surrogate

_MAX_PASSES = 25
_FIRST_TOLERANCE = 0.03
_SMOOTHING_RANGE = (0.03, 1e6)


class Candidate:
    """A `levenberg.Fit` in which each trial is one pass over the logs."""

    def __init__(self, samples: Samples, structure: Structure, parent: "Candidate | None" = None) -> None:
        self.layout = Layout(structure, samples)
        self.smoothing: Smoothing = parent.smoothing if parent else Smoothing()
        self._damping, self._tolerance = FIRST_DAMPING, _FIRST_TOLERANCE
        self.theta = self._inherit(parent) if parent else self.layout.centre
        self._surrogate = Surrogate(Linearisation(self.layout, self.theta))
        if parent:
            self._variance_V2: float = parent._variance_V2
        else:
            self._variance_V2 = 1e-3 * self._surrogate.squared_error(self.theta) / BATCHES + FLOOR_V**2
        self.theta = self._project(self._surrogate, self.theta)

    def improve(self, tolerance: float) -> None:
        """Iterate until a pass promises less than this fraction of the cost, with the smoothing tuned midway."""
        self._descend(max(tolerance, _FIRST_TOLERANCE))
        ranges = dict.fromkeys(self.layout.roughness, _SMOOTHING_RANGE)
        self.smoothing = best_smoothing(self.smoothing, partial(self._score, self._refits()), ranges)
        self.theta = self._project(self._surrogate, self.theta)
        self._descend(tolerance)

    def score(self) -> float:
        """The geometric mean of the squared errors of the folds left out, so that one bad block cannot decide."""
        return self._score(self._refits(), self.smoothing)

    def held_out_error_V(self) -> Floats:
        layout, last_pass = self.layout, self._surrogate.theta
        moved = layout.coefficients(self.theta) - layout.coefficients(last_pass)
        steps = layout.coefficient_slopes(self.theta) * self._refits().steps(self._prior(self.smoothing))
        return Linearisation(layout, last_pass).error_after(moved + steps)

    def propose(self, damping: float) -> tuple[Floats, float] | None:
        layout, bounds, cost = self.layout, self.layout.bounds, self._cost(self._surrogate, self.theta)
        pull, penalty = np.where(layout.is_linear, 0, damping * cost / bounds.scale**2), self._penalty(self.smoothing)
        trial = self._surrogate.minimise(self.theta, penalty, pull)
        if (outside := (trial < bounds.lower) | (trial > bounds.upper)).any():
            pull[outside] = np.inf
            trial = self._surrogate.minimise(np.clip(trial, bounds.lower, bounds.upper), penalty, pull)
        trial = np.clip(trial, bounds.lower, bounds.upper)
        promised = cost - self._cost(self._surrogate, trial)
        return None if promised < self._tolerance * cost and not self._is_stale(cost) else (trial, promised)

    def attempt(self, trial: Floats) -> float:
        cost, linearisation = self._cost(self._surrogate, self.theta), Linearisation(self.layout, trial)
        surrogate = Surrogate(linearisation)
        theta = self._project(surrogate, trial)
        gained = cost - self._cost(surrogate, theta)
        if gained > 0 or self._is_stale(cost):
            self._surrogate, self.theta = surrogate, theta
            ratio = surrogate.squared_error(theta) / max(surrogate.squared_error(trial), 1e-300)
            self._variance_V2 = ratio * long_run_variance(linearisation.error_V) + FLOOR_V**2
        return gained

    def _descend(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._damping = descend(self, _MAX_PASSES, self._damping)

    def _is_stale(self, cost: float) -> bool:
        """The linear unknowns have moved so far since the last pass that its other derivatives no longer hold."""
        return self._surrogate.squared_error(self._surrogate.theta) > 2 * cost

    def _project(self, surrogate: Surrogate, theta: Floats) -> Floats:
        """The best linear coefficients for these time constants."""
        return surrogate.minimise(theta, self._penalty(self.smoothing), np.where(self.layout.is_linear, 0, np.inf))

    def _penalty(self, smoothing: Smoothing) -> Floats:
        return self._variance_V2 * self.layout.precision(smoothing)

    def _prior(self, smoothing: Smoothing) -> Quadratic:
        return Quadratic.form(self._penalty(smoothing), self.theta - self.layout.centre)

    def _cost(self, surrogate: Surrogate, theta: Floats) -> float:
        offset = theta - self.layout.centre
        return surrogate.squared_error(theta) + float(offset @ self._penalty(self.smoothing) @ offset)

    def _refits(self) -> Refits:
        return Refits(self._surrogate.folds_near(self.theta))

    def _score(self, refits: Refits, smoothing: Smoothing) -> float:
        return float(np.exp(np.log(refits.squared_errors(self._prior(smoothing))).mean()))

    def _inherit(self, parent: "Candidate") -> Floats:
        """Start from whatever the parent shares with this structure."""
        new, old = self.layout, parent.layout
        theta, branches = new.centre.copy(), new.structure.branches
        if regrouped := branches != old.structure.branches:
            total_ohm = sum(np.exp(parent.theta[old["r", k]]) for k in range(old.structure.branches))
            for k in range(branches):
                theta[new["r", k]] = np.log(total_ohm / branches)
        for key, unknown in new.unknowns.items():
            if key in old.unknowns and not (regrouped and unknown.of_branches):
                theta[new[key]] = parent.theta[old[key]]
        return theta
