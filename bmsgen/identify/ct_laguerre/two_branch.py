"""A constant two-branch circuit by separable least squares: given the time constants, the rest is linear."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize import least_squares, nnls

from bmsgen.arrays import Floats, Mask
from bmsgen.identify.common.continuous.convex import reduce_rows
from bmsgen.identify.common.continuous.knots import design
from bmsgen.identify.common.continuous.selection import cross_validate
from bmsgen.identify.common.samples import Samples
from bmsgen.model.cell import Branch, CellModel
from bmsgen.model.spline import Spline

Regression = Callable[[Floats], tuple[Floats, Floats, Floats]]
"""For two time constants: the output, the columns of R0, R1 and R2, and those of the OCV's control points."""

_GRID = 7
_MIN_FRACTION = 1e-4  # Of the largest resistance.
_MIN_RISE_V = 1e-6
_LOWEST_OCV = 0.5  # Of the lowest voltage. A first point that the samples barely touch can come out anywhere.


@dataclass(frozen=True, eq=False)
class Circuit:
    r_ohm: Floats
    tau_s: Floats
    ocv_V: Spline | None
    """Over the logs' range of SOC; None if it was measured."""


def to_cell(circuit: Circuit, samples: Samples) -> CellModel:
    branches = [Branch(circuit.r_ohm[1 + k], circuit.tau_s[k]) for k in np.argsort(circuit.tau_s)]
    return samples.problem.cell(circuit.ocv_V, r0_ohm=circuit.r_ohm[0], branches=branches)


def best_circuit(regression: Regression, samples: Samples, knots: Floats, starts_s: Sequence[Floats] = ()) -> Circuit:
    """From the best of these time constants and a grid of others."""
    low, high = np.log(samples.spacing_s / 2), np.log(max(samples.longest_s / 10, 10 * samples.spacing_s))
    starts = [*np.clip(np.log(starts_s), low, high), *map(np.array, combinations(np.linspace(low, high, _GRID), 2))]

    def error(log_tau: Floats) -> Floats:
        return _linear(regression(np.exp(log_tau)))[1]

    start = min(starts, key=lambda each: np.linalg.norm(error(each)))
    unit = np.linalg.norm(error(start)) + 1e-300
    found = least_squares(lambda x: error(x) / unit, start, bounds=(low, high), diff_step=1e-6, ftol=1e-7, max_nfev=40)
    tau_s = np.exp(found.x)
    return _circuit(_linear(regression(tau_s))[0], tau_s, samples, knots)


def refine_circuit(samples: Samples, start: Circuit) -> Circuit:
    """The least simulation error on the same knots."""
    return best_circuit(_simulation(samples, start), samples, _knots(start), [start.tau_s])


def held_out_error_V(samples: Samples, circuit: Circuit) -> Floats:
    """At these time constants, with the rest fitted again. The OCV spans the SOC that is left, as in any fit."""
    output_V, by_r, g = _simulation(samples, circuit)(circuit.tau_s)

    def without(rows: Mask) -> CellModel:
        soc = samples.soc[rows]
        knots = np.unique(np.clip(_knots(circuit), soc.min(), soc.max()))
        values, _ = _linear((output_V[rows], by_r[rows], design(knots, soc) if circuit.ocv_V else g[rows]))
        return to_cell(_circuit(values, circuit.tau_s, samples, knots), samples)

    return cross_validate(samples, without)


def _knots(circuit: Circuit) -> Floats:
    return np.array(circuit.ocv_V.knots if circuit.ocv_V else ())


def _simulation(samples: Samples, circuit: Circuit) -> Regression:
    g = design(_knots(circuit), samples.soc) if circuit.ocv_V else np.empty((len(samples), 0))
    return lambda tau_s: (samples.voltage_V - samples.baseline_V, samples.drops_per_ohm(tau_s), g)


def _linear(regression: tuple[Floats, Floats, Floats]) -> tuple[Floats, Floats]:
    """Positive resistances, then the OCV's first point and its positive rises; and the error."""
    output, by_r, by_points = regression
    by_rises = by_points @ np.tri(by_points.shape[1])
    # The first point is the difference of two positive numbers.
    columns = np.hstack([by_r, by_rises, -by_rises[:, :1]])
    norms = np.linalg.norm(columns, axis=0) + 1e-300
    reduced = reduce_rows(np.column_stack([columns / norms, output]))
    values = nnls(reduced[:, :-1], reduced[:, -1], maxiter=100 * len(norms))[0] / norms
    error = output - columns @ values
    if by_points.shape[1]:
        values[3], values = values[3] - values[-1], values[:-1]
    return values, error


def _circuit(values: Floats, tau_s: Floats, samples: Samples, knots: Floats) -> Circuit:
    r_ohm, ocv_V = np.maximum(values[:3], _MIN_FRACTION * values[:3].max() + 1e-12), None
    if len(values) > 3:
        points_V = np.maximum(np.cumsum(values[3:]) + samples.baseline_V, _LOWEST_OCV * samples.voltage_V.min())
        ocv_V = Spline(knots, np.cumsum([points_V[0], *np.maximum(np.diff(points_V), _MIN_RISE_V)]))
    return Circuit(r_ohm, tau_s, ocv_V)
