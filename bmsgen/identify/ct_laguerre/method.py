"""The method `ct-laguerre`: two constant RC branches and an OCV spline, from a bank of Laguerre filters.

(s² + a1 s + a2) (v - voc) = (b0 s² + b1 s + b2) i
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import cvxpy as cp
import numpy as np

from bmsgen.arrays import Floats, Mask, rms
from bmsgen.errors import naming, require_positive
from bmsgen.identify.common.continuous.convex import reduce_rows, solve
from bmsgen.identify.common.continuous.knots import DenseBasis, design
from bmsgen.identify.common.continuous.selection import best_stage, bic, cross_validate, simulation_error_V
from bmsgen.identify.common.options import as_text, positive_numbers
from bmsgen.identify.common.problem import Estimate, Problem, names
from bmsgen.identify.common.refinement import isothermal_samples
from bmsgen.identify.common.samples import Samples
from bmsgen.identify.ct_laguerre.two_branch import Circuit, best_circuit, held_out_error_V, refine_circuit, to_cell
from bmsgen.model.cell import CellModel, Setting
from bmsgen.simulation.recursion import recur

_log = logging.getLogger(__name__)

_SEGMENTS = 32
_SAMPLES_PER_SEGMENT = 50
_CUTOFFS_PER_S = (1e-3, 0.1)
_RANK_WEIGHTS = (1e-3, 1e-1, 10.0)
_L1_WEIGHTS = (1e-2, 1.0, 100.0)
PAPER = {"segments": 20, "cutoff_per_s": 1e-3, "lambdas": "1.67e-6,1e-8", "refine": False}
_RECOVERED = (
    "the convex relaxation gave a resistance or a time constant that no circuit has, so the paper's estimate is the "
    "physical rank-one solution of the same filtered equation."
)


@dataclass(frozen=True, eq=False)
class _Solution:
    cell: CellModel
    circuit: Circuit
    recovered: bool


def identify(
    problem: Problem,
    *,
    refine: bool = True,
    cutoff_per_s: float | None = None,
    l1_weight: float | None = None,
    rank_weight: float | None = None,
    lambdas: str | Sequence[float] | None = None,
    segments: int | None = None,
) -> Estimate:
    """`lambdas` are both weights in the paper's units. Either of the other weights takes their place."""
    for value, option in ((cutoff_per_s, "--cutoff"), (l1_weight, "--l1-weight"), (rank_weight, "--rank-weight")):
        if value is not None:
            require_positive(value, option)
    raw = positive_numbers(lambdas, 2, "--lambdas") if lambdas is not None and not (l1_weight or rank_weight) else None
    rank_weight, l1_weight = raw or (rank_weight, l1_weight)
    samples, found = isothermal_samples(problem), {}
    regress = partial(Regression, samples, segments=segments, in_paper_units=bool(raw))
    with naming(names(problem.logs)):
        for cutoff in [cutoff_per_s] if cutoff_per_s else _CUTOFFS_PER_S:
            regression = regress(cutoff)
            for rank, l1 in product(
                [rank_weight] if rank_weight else _RANK_WEIGHTS, [l1_weight] if l1_weight else _L1_WEIGHTS
            ):
                found[cutoff, rank, l1] = solution = regression.estimate(rank, l1)
                error_mV = 1e3 * rms(simulation_error_V(samples, solution.cell))
                how = ", recovered" * solution.recovered
                _log.info("%6.2f mV at a cut-off of %g /s and weights of %g and %g%s", error_mV, cutoff, rank, l1, how)
        (cutoff, rank, l1), best = min(found.items(), key=lambda item: bic(samples, item[1].cell))
        held_out_V = cross_validate(samples, lambda rows: regress(cutoff, rows).estimate(rank, l1).cell)
    stages = {"paper": (best.cell, held_out_V)}
    if refine:
        # The knots that suit a biased estimate best need not be those that suit its refinement.
        starts = {
            each.circuit.ocv_V and each.circuit.ocv_V.knots: each.circuit
            for (*rest, _), each in found.items()
            if rest == [cutoff, rank]
        }
        circuit = min(
            (refine_circuit(samples, start) for start in starts.values()),
            key=lambda each: bic(samples, to_cell(each, samples)),
        )
        stages["refined"] = to_cell(circuit, samples), held_out_error_V(samples, circuit)
    settings: dict[str, Setting] = {"cutoff_per_s": cutoff, **({"segments": segments} if segments else {})}
    settings |= {"lambdas": as_text(raw)} if raw else {"rank_weight": rank, "l1_weight": l1}
    return best_stage(samples, stages, {**settings, "recovered": best.recovered}, (_RECOVERED,) * best.recovered)


def laguerre_bank(samples: Samples, cutoff_per_s: float, columns: Floats) -> list[Floats]:
    """L2, L1 and L0 of each column, where Lk = 2 c / (s + c) ((s - c) / (s + c))^k; exact for a held input."""
    decay, x = samples.lag(1 / cutoff_per_s).decay, cutoff_per_s * samples.step_s[:, None]
    d, held = decay[:, None], np.exp(-x)
    # The exact steps of three equal lags in series, whose outputs combine into the three filters.
    first = recur(decay, -np.expm1(-x) * columns)
    second = recur(decay, (1 - held * (1 + x)) * columns + d * x * np.roll(first, 1, axis=0))
    carried = d * x * (np.roll(second, 1, axis=0) + x / 2 * np.roll(first, 1, axis=0))
    third = recur(decay, (1 - held * (1 + x + x**2 / 2)) * columns + carried)
    return [2 * (first - 4 * second + 4 * third), 2 * (first - 2 * second), 2 * first]


def in_laguerre_basis(cutoff_per_s: float) -> Floats:
    """Takes the coefficients of s², s and 1 to those of L2, L1 and L0."""
    c = cutoff_per_s
    return np.array([[c**2, -c, 1], [2 * c**2, 0, -2], [c**2, c, 1]])


def to_circuit(a: Floats, b: Floats) -> tuple[Floats, Floats] | None:
    """R0, R1, R2 and both time constants of b(s) / a(s); None unless all are real and positive."""
    poles = np.roots(a)
    if len(poles) < 2 or np.iscomplexobj(poles) or poles.max() >= 0 or poles[0] == poles[1]:
        return None
    poles = np.sort(poles)
    r_ohm = np.array([b[0] / a[0], *(-np.polyval(b, poles) / np.polyval(np.polyder(a), poles) / poles)])
    return (r_ohm, -1 / poles) if r_ohm.min() > 0 else None


class Regression:
    """The filtered equation at one cut-off, reduced by QR, and its convex relaxation.

    In the paper's units the voltage keeps its mean, the misfit is a sum over the samples, and the jumps are unscaled.
    """

    def __init__(
        self,
        samples: Samples,
        cutoff_per_s: float,
        rows: Mask | slice = slice(None),
        *,
        segments: int | None = None,
        in_paper_units: bool = False,
    ) -> None:
        self._samples, self._in_paper_units = samples, in_paper_units
        self._to_laguerre = in_laguerre_basis(cutoff_per_s)
        self._basis = DenseBasis.for_logs(samples.soc, segments, most=_SEGMENTS, samples_each=_SAMPLES_PER_SEGMENT)
        g = design(self._basis.knots, samples.soc)[:, : 0 if samples.problem.ocv_V else None]
        bank = laguerre_bank(
            samples, cutoff_per_s, np.column_stack([samples.voltage_V - samples.baseline_V, samples.current_A, g])
        )
        columns = np.stack(bank, axis=1)[rows]
        reduced = reduce_rows(columns.reshape(len(columns), -1)).reshape(-1, *columns.shape[1:])
        # Each is by row, then by filter.
        self._v, self._i, self._g = reduced[:, :, 0], reduced[:, :, 1], reduced[:, :, 2:]
        self._relaxation()

    def estimate(self, rank_weight: float, l1_weight: float) -> _Solution:
        self._weights.value = np.array([rank_weight, l1_weight])
        solve(self._problem, "the rank-regularised problem")
        a, b = np.linalg.solve(self._to_laguerre, np.transpose([np.append(1, self._a.value), self._b.value])).T
        gamma_V = None if self._samples.problem.ocv_V else np.asarray(self._gamma.value)
        knots = self._basis.knots if gamma_V is None else self._basis.kept(gamma_V)
        if physical := to_circuit(a, b):
            ocv_V = None if gamma_V is None else self._basis.rising(gamma_V + self._samples.baseline_V, knots)
            circuit = Circuit(*physical, ocv_V)
        else:
            circuit = self._rank_one(knots)
        circuit = _without_hold(circuit, self._samples.spacing_s)
        return _Solution(to_cell(circuit, self._samples), circuit, recovered=not physical)

    def _relaxation(self) -> None:
        """The products of a and gamma are free in M, and the nuclear norm draws [M a; gamma 1] toward rank one."""
        self._a, self._b, self._weights = cp.Variable(2), cp.Variable(3), cp.Parameter(2, nonneg=True)
        error = self._v[:, 0] + self._v[:, 1:] @ self._a - self._i @ self._b
        others = np.hstack([self._v[:, 1:], self._i, *self._g.transpose(1, 0, 2)])
        unit_V = np.linalg.norm(self._v[:, 0] - others @ np.linalg.lstsq(others, self._v[:, 0], rcond=None)[0]) + 1e-7
        penalty, cones = 0 * cp.sum(self._weights), []
        if size := self._g.shape[2]:
            self._gamma, m = cp.Variable(size), cp.Variable((2, size))
            error -= self._g[:, 0] @ self._gamma + self._g[:, 1] @ m[0] + self._g[:, 2] @ m[1]
            # The B-splines sum to one, so the mean can be put back into P alone, and the misfit stays well scaled.
            mean_V = self._samples.baseline_V if self._in_paper_units else 0.0
            rows = [cp.hstack([m[k] + mean_V * self._a[k], self._a[k : k + 1]]) for k in range(2)]
            p = cp.vstack([*rows, cp.hstack([self._gamma + mean_V, np.ones(1)])])
            # The nuclear norm as one small cone for each column, which solves far faster than one large cone.
            w, t = cp.Variable((3, 3), symmetric=True), cp.Variable((1, size + 1))
            cones = [cp.bmat([[w, p[:, [j]]], [p[:, [j]].T, t[:, [j]]]]) >> 0 for j in range(size + 1)]
            jumps = self._basis.raw_jumps if self._in_paper_units else self._basis.jumps
            norms = (cp.trace(w) + cp.sum(t)) / 2, cp.norm1(jumps @ self._gamma)
            scale = 1 / (len(self._samples) * unit_V**2) if self._in_paper_units else 1.0
            penalty = scale * (self._weights[0] * norms[0] + self._weights[1] * norms[1])
        self._problem = cp.Problem(cp.Minimize(cp.sum_squares(error / unit_V) + penalty), cones)

    def _rank_one(self, knots: Floats) -> Circuit:
        """The same equation error, over circuits alone: M is then a times gamma by construction."""
        refinement = self._basis.refinement(knots) if self._g.shape[2] else np.empty((0, 0))

        def regression(tau_s: Floats) -> tuple[Floats, Floats, Floats]:
            p, q = 1 / tau_s
            a, *b = (self._to_laguerre @ np.transpose([[1, p + q, p * q], [0, p, p * q], [0, q, p * q]])).T
            scale = 1 / a[2]  # Unlike the first coefficient, this is never zero.
            return (
                scale * self._v @ a,
                scale * self._i @ np.transpose([a, *b]),
                scale * np.einsum("rfg,f->rg", self._g, a) @ refinement,
            )

        return best_circuit(regression, self._samples, knots)


def _without_hold(circuit: Circuit, step_s: float) -> Circuit:
    """Holding each voltage over the step before it moves a little of each branch into R0."""
    steps = step_s / circuit.tau_s
    branches_ohm = circuit.r_ohm[1:] * steps / -np.expm1(-steps)
    r0_ohm = circuit.r_ohm.sum() - branches_ohm.sum()
    return Circuit(np.array([r0_ohm, *branches_ohm]), circuit.tau_s, circuit.ocv_V) if r0_ohm > 0 else circuit
