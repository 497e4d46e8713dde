"""The method `ct-lpv`: one RC branch whose parameters, like the OCV, are splines in SOC.

v' = a1 v + (b0 i)' + b1 i + voc' - a1 voc        a1 = -1 / tau,  b0 = R0,  b1 = (R0 + R1) / tau
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np

from bmsgen.arrays import Floats, Mask, rms
from bmsgen.errors import naming, require_positive
from bmsgen.identify.common.continuous.convex import reduce_rows, solve
from bmsgen.identify.common.continuous.knots import DenseBasis, design
from bmsgen.identify.common.continuous.selection import best_stage, bic, cross_validate, simulation_error_V
from bmsgen.identify.common.options import as_text, positive_numbers
from bmsgen.identify.common.priors import usual_tau_range_s
from bmsgen.identify.common.problem import Estimate, Problem, names
from bmsgen.identify.common.refinement import isothermal_samples
from bmsgen.identify.common.samples import Samples
from bmsgen.identify.ct_lpv.merge import without_idle_knots
from bmsgen.identify.ct_lpv.refine import Refinement, huber_weights
from bmsgen.model.cell import Branch, CellModel, Setting
from bmsgen.simulation.recursion import recur

_log = logging.getLogger(__name__)

_SEGMENTS = 48
_SAMPLES_PER_SEGMENT = 100
_PERTURBATION = 1e-4
_CUTOFFS_PER_S = (1e-4, 1e-2, 5e-2)
_WEIGHTS = (1e-3, 3e-3, 0.01, 0.03, 0.1)
_MAX_EXCESS = 0.2  # Of the squared error, for a model with fewer knots.
_TYPICAL_TAU_S = 20.0
_OCV_SIZE_V = 0.2

Weight = float | tuple[float, ...]
"""One for all four curves, on their relative jumps; or the paper's four lambdas, for a1, b0, b1 and voc."""
PAPER = {"segments": 80, "cutoff_per_s": 1e-4, "lambdas": "3e-5,5e-7,5e-5,2e-5", "refine": False}


def identify(
    problem: Problem,
    *,
    refine: bool = True,
    cutoff_per_s: float | None = None,
    l1_weight: float | None = None,
    lambdas: str | Sequence[float] | None = None,
    segments: int | None = None,
) -> Estimate:
    """`l1_weight` takes the place of `lambdas` if both are given."""
    for value, what in ((cutoff_per_s, "the cut-off (--cutoff)"), (l1_weight, "the weight (--l1-weight)")):
        if value is not None:
            require_positive(value, what)
    given = l1_weight or (None if lambdas is None else positive_numbers(lambdas, 4, "--lambdas"))
    weights: Sequence[Weight] = [given] if given else _WEIGHTS
    samples = isothermal_samples(problem)
    regression = cache(lambda cutoff: Regression(samples, cutoff, segments))

    @cache
    def estimate(cutoff: float, weight: Weight) -> CellModel:
        cell = regression(cutoff).estimate(weight)
        error_mV = 1e3 * rms(simulation_error_V(samples, cell))
        _log.info("%6.2f mV at a cut-off of %g /s and a weight of %s", error_mV, cutoff, weight)
        return cell

    with naming(names(problem.logs)):
        cutoff = cutoff_per_s or min(_CUTOFFS_PER_S, key=lambda each: bic(samples, estimate(each, weights[0])))
        weight = min(weights, key=lambda each: bic(samples, estimate(cutoff, each)))
        held_out_V = cross_validate(samples, lambda rows: regression(cutoff).estimate(weight, rows))
    stages, chosen = {"paper": (estimate(cutoff, weight), held_out_V)}, {"paper": weight}
    if refine:
        # The paper's estimate is biased, so the knots that suit it best need not be those that suit its refinement.
        knots = regression(cutoff).knots
        first = Refinement(samples, estimate(cutoff, weights[0]), knots, np.ones(len(samples)))
        huber = huber_weights(simulation_error_V(samples, first.cell), samples)
        refinements = {each: Refinement(samples, estimate(cutoff, each), knots, huber) for each in weights}
        options = {each: (found.cell, found.held_out_error_V()) for each, found in refinements.items()}
        chosen["refined"] = _sparsest(samples, {each: error_V for each, (_, error_V) in options.items()})
        cell, held_out_V = options[chosen["refined"]]
        stages["refined"] = without_idle_knots(samples, cell), held_out_V
    result = best_stage(samples, stages, {"cutoff_per_s": cutoff, **({"segments": segments} if segments else {})})
    weight = chosen[str(result.settings["rung"])]
    setting: dict[str, Setting] = {"lambdas": as_text(weight)} if isinstance(weight, tuple) else {"l1_weight": weight}
    return replace(result, settings={**result.settings, **setting})


def _sparsest(samples: Samples, held_out_V: dict[Weight, Floats]) -> Weight:
    """The last, and so highest, weight whose held-out error is neither clearly nor far above the least."""
    by_fold = {each: np.bincount(samples.fold, error_V**2).astype(np.float64) for each, error_V in held_out_V.items()}
    least = min(by_fold.values(), key=np.sum)

    def is_as_good(excess: Floats) -> bool:
        standard_error = excess.std(ddof=1) / len(excess) ** 0.5
        return bool(excess.mean() <= min(standard_error, _MAX_EXCESS * least.mean()))

    return [weight for weight, squares in by_fold.items() if is_as_good(squares - least)][-1]


class Regression:
    """The equation above, with every term passed through a state-variable filter.

    The unknowns are control points, each block over a typical size so that one weight suits all.
    """

    def __init__(self, samples: Samples, cutoff_per_s: float, segments: int | None = None) -> None:
        self._samples, self._decay = samples, samples.lag(1 / cutoff_per_s).decay
        self._basis = DenseBasis.for_logs(samples.soc, segments, most=_SEGMENTS, samples_each=_SAMPLES_PER_SEGMENT)
        self.knots = self._basis.knots
        self._g = design(self._basis.knots, samples.soc)
        self._sizes = 1 / _TYPICAL_TAU_S, samples.step_ohm, samples.step_ohm / _TYPICAL_TAU_S
        voltage_V, current_A = (samples.voltage_V - samples.baseline_V)[:, None], samples.current_A[:, None]
        self._output = self._f1(voltage_V)
        dynamics = self._f0(self._g * voltage_V), self._f1(self._g * current_A), self._f0(self._g * current_A)
        self._dynamics = np.hstack([size * block for size, block in zip(self._sizes, dynamics, strict=True)])
        # The noise on each log's first voltage stays in the filter.
        self._first = recur(self._decay, np.equal.outer(np.arange(len(samples)), samples.starts).astype(np.float64))
        self._free = self._first
        if not samples.problem.ocv_V:
            # The SOC is the current's integral, so without a perturbation voc' could not be told from b1 i.
            noise = np.random.RandomState(0).normal(0, _PERTURBATION, len(samples))
            perturbed = design(self.knots, samples.soc + noise)
            # A constant has no derivative, so the first control point of voc is left out.
            self._free = np.hstack([self._first, self._f1(perturbed)[:, 1:], self._f0(perturbed)])
        self._reduced = _eliminate(self._free, self._dynamics, self._output)

    def estimate(self, weight: Weight, rows: Mask | None = None) -> CellModel:
        scaled = self._dynamic_points(weight, rows)
        a1, b0, b1 = (self._basis.curve(size * points) for size, points in zip(self._sizes, scaled, strict=True))
        step_s, basis, problem = self._samples.spacing_s, self._basis, self._samples.problem
        # Holding each voltage over the step before it makes -a1 equal (exp(step / tau) - 1) / step, not 1 / tau.
        tau_s = basis.positive(lambda soc: step_s / np.log1p(-step_s * a1(soc)), basis.kept(scaled[0]))
        r1_ohm = basis.positive(lambda soc: -b1(soc) / a1(soc) - b0(soc), basis.kept(*scaled))
        ocv_V = None
        if not problem.ocv_V:
            points = self._ocv_points(scaled, weight, rows)
            ocv_V = basis.rising(_OCV_SIZE_V * points + self._samples.baseline_V, basis.kept(points))
        return problem.cell(ocv_V, r0_ohm=basis.positive(b0, basis.kept(scaled[1])), branches=[Branch(r1_ohm, tau_s)])

    def _dynamic_points(self, weight: Weight, rows: Mask | None) -> Floats:
        """The first problem: a1, b0 and b1, with the two OCV terms free."""
        reduced, unit_V = self._reduced if rows is None else _eliminate(self._free, self._dynamics, self._output, rows)
        points = cp.Variable((3, self._basis.size))
        misfit = cp.norm2(reduced[:, :-1] / unit_V @ cp.vec(points, order="C") - reduced[:, -1] / unit_V)
        slowest = _TYPICAL_TAU_S / usual_tau_range_s(self._samples)[1]
        fastest = 20 * _TYPICAL_TAU_S / self._samples.spacing_s
        physical = [points[0] <= -slowest, points[0] >= -fastest, points[1:] >= 0.01]
        penalty = sum(cp.norm1(self._jumps(weight, k, unit_V) @ points[k]) for k in range(3))
        solve(cp.Problem(cp.Minimize(misfit + penalty), physical), "the problem for R0, R1 and tau")
        return np.asarray(np.clip(points.value, [[-fastest], [0.01], [0.01]], [[-slowest], [np.inf], [np.inf]]))

    def _ocv_points(self, scaled: Floats, weight: Weight, rows: Mask | None) -> Floats:
        """The second problem: one OCV for both of its terms, given the dynamics."""
        a1 = self._sizes[0] * self._g @ scaled[0]
        regressors = _OCV_SIZE_V * (self._f1(self._g) - self._f0(a1[:, None] * self._g))
        remainder = self._output - self._dynamics @ scaled.reshape(-1, 1)
        reduced, unit_V = _eliminate(self._first, regressors, remainder, rows)
        points = cp.Variable(self._basis.size)
        misfit = cp.norm2(reduced[:, :-1] / unit_V @ points - reduced[:, -1] / unit_V)
        cost = misfit + cp.norm1(self._jumps(weight, 3, unit_V) @ points)
        solve(cp.Problem(cp.Minimize(cost), [cp.diff(points) >= 0]), "the problem for the OCV")
        return np.asarray(points.value)

    def _jumps(self, weight: Weight, curve: int, unit_V: float) -> Floats:
        """A curve's weighted jumps, for a misfit that is the RMS error over `unit_V`."""
        if not isinstance(weight, tuple):
            return weight * self._basis.jumps
        # The paper's misfit is the norm over all samples, and its curves are in their own units.
        size = (*self._sizes, _OCV_SIZE_V)[curve]
        return np.asarray(weight[curve] * size / (len(self._samples) ** 0.5 * unit_V) * self._basis.raw_jumps)

    def _f0(self, columns: Floats) -> Floats:
        """1 / (s + cutoff)."""
        return recur(self._decay, self._samples.step_s[:, None] * columns)

    def _f1(self, columns: Floats) -> Floats:
        """s / (s + cutoff). It weighs each step as `_f0` does, so the filtered equation is exact."""
        change = np.diff(columns, axis=0, prepend=columns[:1])
        change[self._samples.starts] = 0
        return recur(self._decay, change)


def _eliminate(free: Floats, regressors: Floats, output: Floats, rows: Mask | None = None) -> tuple[Floats, float]:
    """[regressors, output] with what the free columns explain taken out, and the least RMS error that is left."""
    # A slight ridge: without samples, a free column would otherwise remove a direction at random.
    columns = np.hstack([free, regressors, output])[slice(None) if rows is None else rows]
    ridge = 1e-9 * np.linalg.norm(free, axis=0).max() * np.eye(free.shape[1], columns.shape[1])
    reduced = reduce_rows(np.vstack([columns, ridge]))[free.shape[1] :, free.shape[1] :]
    return reduced, max(abs(float(reduced[-1, -1])), 1e-6 * rms(output))
