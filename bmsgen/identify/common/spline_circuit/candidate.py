"""The fit of one structure: variable projection with Levenberg damping, and its smoothing chosen on the way."""

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.noise import BATCHES, long_run_variance
from bmsgen.identify.common.samples import Samples
from bmsgen.identify.common.spline_circuit.crossval import CrossValidation
from bmsgen.identify.common.spline_circuit.jacobian import Linearisation
from bmsgen.identify.common.spline_circuit.layout import Layout, Structure
from bmsgen.identify.common.spline_circuit.priors import Priors, Smoothing
from bmsgen.identify.common.spline_circuit.surrogate import Surrogate

_MAX_PASSES = 25
_FIRST_DAMPING = 0.01
_NOISE_FLOOR_V = 1e-5  # Keeps the penalties alive on a noise-free log.


class Candidate:
    def __init__(self, samples: Samples, structure: Structure, parent: "Candidate | None" = None) -> None:
        self.samples = samples
        self.layout = Layout(structure, samples)
        self.smoothing: Smoothing = parent.smoothing if parent else Smoothing()
        self._priors = Priors(samples, self.layout)
        self._damping = _FIRST_DAMPING
        self.theta = self._inherit(parent) if parent else self._priors.centre
        self._surrogate = Surrogate(self.linearise())
        if parent:
            self._variance_V2: float = parent._variance_V2
        else:
            self._variance_V2 = 1e-3 * self._surrogate.squared_error(self.theta) / BATCHES + _NOISE_FLOOR_V**2
        self.theta = self._project(self._surrogate, self.theta)

    def linearise(self) -> Linearisation:
        return Linearisation(self.samples, self.layout, self.theta)

    def improve(self, tolerance: float) -> None:
        """Iterate until a pass promises less than this share of the cost, with the smoothing tuned midway."""
        self._descend(max(tolerance, 0.03))
        self.smoothing = self._cross_validation().best_smoothing(self.smoothing)
        self.theta = self._project(self._surrogate, self.theta)
        self._descend(tolerance)

    def score(self) -> float:
        return self._cross_validation().score(self.smoothing)

    def held_out_error_V(self) -> Floats:
        changes = self._cross_validation().coefficient_changes(self.smoothing)
        return Linearisation(self.samples, self.layout, self._surrogate.theta).error_after(changes)

    def _descend(self, tolerance: float) -> None:
        for _ in range(_MAX_PASSES):
            cost = self._cost(self._surrogate, self.theta)
            proposal = self._propose(cost)
            promised = cost - self._cost(self._surrogate, proposal)
            stale = self._surrogate.squared_error(self._surrogate.theta) > 2 * cost
            if promised < tolerance * cost and not stale:
                return
            linearisation = Linearisation(self.samples, self.layout, proposal)
            surrogate = Surrogate(linearisation)
            theta = self._project(surrogate, proposal)
            gained = cost - self._cost(surrogate, theta)
            if gained > 0 or stale:
                self._surrogate, self.theta = surrogate, theta
                share = surrogate.squared_error(theta) / max(surrogate.squared_error(proposal), 1e-300)
                self._variance_V2 = share * long_run_variance(linearisation.error_V) + _NOISE_FLOOR_V**2
            self._damping *= 0.25 if gained > 0.6 * promised else 1 if gained > 0.2 * promised else 8

    def _propose(self, cost: float) -> Floats:
        priors = self._priors
        damping = self._damping * cost / priors.stride**2
        damping[self.layout.linear] = 0
        for where in self.layout.tau:
            damping[where] /= where.stop - where.start
        theta = self._surrogate.minimise(self.theta, self._penalty(), priors.centre, damping)
        outside = (theta < priors.lower) | (theta > priors.upper)
        if outside.any():
            damping[outside] = np.inf
            at_bounds = np.clip(theta, priors.lower, priors.upper)
            theta = self._surrogate.minimise(at_bounds, self._penalty(), priors.centre, damping)
        return np.clip(theta, priors.lower, priors.upper)

    def _project(self, surrogate: Surrogate, theta: Floats) -> Floats:
        """The best linear coefficients for these time constants."""
        damping = np.full(self.layout.size, np.inf)
        damping[self.layout.linear] = 0
        return surrogate.minimise(theta, self._penalty(), self._priors.centre, damping)

    def _penalty(self) -> Floats:
        return self._variance_V2 * self._priors.matrix(self.smoothing)

    def _cost(self, surrogate: Surrogate, theta: Floats) -> float:
        offset = theta - self._priors.centre
        return surrogate.squared_error(theta) + float(offset @ self._penalty() @ offset)

    def _cross_validation(self) -> CrossValidation:
        return CrossValidation(self._surrogate, self.theta, self._priors, self._variance_V2)

    def _inherit(self, parent: "Candidate") -> Floats:
        """Start from whatever the parent shares with this structure."""
        theta, new, old = self._priors.centre.copy(), self.layout, parent.layout
        pairs = [(getattr(new, name), getattr(old, name)) for name in ("ocv", "r0", "soc0_shift", "capacity_scale")]
        if new.structure.hysteresis and old.structure.hysteresis:
            pairs += [(new.hysteresis, old.hysteresis), (new.hysteresis_rate, old.hysteresis_rate)]
        if new.structure.ocv_slope and old.structure.ocv_slope:
            pairs.append((new.ocv_slope, old.ocv_slope))
        kept = len(new.r) == len(old.r)
        for law in new.laws.keys() & old.laws.keys():
            if kept or law[0] not in ("r", "tau", "alpha"):
                pairs.append((new.laws[law], old.laws[law]))
        if kept:
            shared = min(new.structure.asinh_branches, old.structure.asinh_branches)
            theta[new.alpha][:shared] = parent.theta[old.alpha][:shared]
            pairs += [*zip(new.r + new.tau, old.r + old.tau, strict=True), (new.start_V, old.start_V)]
        else:
            shared_ohm = sum(np.exp(parent.theta[where]) for where in old.r) / len(new.r)
            for where in new.r:
                theta[where] = np.log(shared_ohm)
        for speed in set(new.structure.lags) & set(old.structure.lags):
            here, there = new.structure.lags.index(speed), old.structure.lags.index(speed)
            theta[new.lag_lead.start + here] = parent.theta[old.lag_lead.start + there]
            theta[new.lag_tau.start + here] = parent.theta[old.lag_tau.start + there]
        for mine, theirs in pairs:
            theta[mine] = parent.theta[theirs]
        return theta
