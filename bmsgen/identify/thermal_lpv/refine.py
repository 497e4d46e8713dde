"""The global stage: least squares on the simulation error of all logs, and the search for the alphas."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares, minimize_scalar

from bmsgen.arrays import Floats
from bmsgen.identify.common.samples import FOLDS
from bmsgen.identify.thermal_lpv.laws import Laws, Response
from bmsgen.identify.thermal_lpv.local import A_RANGE
from bmsgen.identify.thermal_lpv.overpotential import Overpotential

_ALPHAS_AT_PEAK = np.geomspace(0.5, 128, 5)  # Alpha times the largest current: from nearly straight to a step.
_PAIR_SPREADS = (1.15, 2.0, 4.0)
_MIN_FRACTION = 1e-6  # Of a row's starting value. It keeps every gain positive.
_MIN_D_FRACTION = 0.05
_MAX_EVALUATIONS = 40


@dataclass(frozen=True, eq=False)
class Fit:
    laws: Laws
    cost: float


def fit_ends(start: Laws, data: Overpotential) -> Fit:
    """Only the laws' ends move, which are their c and d; the betas stay those of the local stage."""
    scale = _scale(start, data)
    lower, upper = _bounds(scale)

    @lru_cache(1)
    def respond(values: tuple[float, ...]) -> Response:
        return Response(replace(start, ends=np.reshape(values, (-1, 2))), data)

    result = least_squares(
        lambda x: respond(tuple(x)).error_V[data.used],
        np.clip(start.ends.ravel(), lower, upper),
        lambda x: respond(tuple(x)).jacobian()[data.used],
        (lower, upper),
        x_scale=scale,
        ftol=1e-4,
        xtol=None,
        gtol=None,
        max_nfev=_MAX_EVALUATIONS,
    )
    return Fit(replace(start, ends=result.x.reshape(-1, 2)), float(result.cost))


def with_inputs(local: Laws, alphas_per_A: tuple[float, ...], data: Overpotential) -> Fit:
    """The asinh inputs start by sharing the local B, and B_0 as zero."""
    gains = (local.ends[2] / (alpha * len(alphas_per_A)) for alpha in alphas_per_A)
    return fit_ends(replace(local, ends=np.array([*local.ends[:2], [0, 0], *gains]), alphas_per_A=alphas_per_A), data)


def with_one_input(local: Laws, data: Overpotential) -> Fit:
    """At the best alpha."""
    fits: dict[float, Fit] = {}

    def cost(log_alpha: float) -> float:
        alpha = float(np.exp(log_alpha))
        if fits:
            near = fits[min(fits, key=lambda other: abs(other - log_alpha))].laws
            ends = near.ends * [[1], [1], [1], [_gain_ratio(near.alphas_per_A[0], alpha, data)]]
            fits[log_alpha] = fit_ends(replace(local, ends=ends, alphas_per_A=(alpha,)), data)
        else:
            fits[log_alpha] = with_inputs(local, (alpha,), data)
        return fits[log_alpha].cost

    grid = np.log(_ALPHAS_AT_PEAK / np.abs(data.current_A[data.used]).max())
    best = int(np.argmin([cost(log_alpha) for log_alpha in grid]))
    minimize_scalar(cost, bounds=grid[[max(best - 1, 0), min(best + 1, len(grid) - 1)]], options={"xatol": 0.1})
    return min(fits.values(), key=lambda fit: fit.cost)


def with_two_inputs(one: Laws, data: Overpotential) -> Fit:
    """Two alphas on either side of the single best, whose gains the fit then weighs."""
    (alpha,) = one.alphas_per_A
    starts = []
    for spread in _PAIR_SPREADS:
        pair = alpha / spread, alpha * spread
        halves = [one.ends[3] * _gain_ratio(alpha, each, data) / 2 for each in pair]
        starts.append(replace(one, ends=np.array([*one.ends[:3], *halves]), alphas_per_A=pair))
    return min((fit_ends(start, data) for start in starts), key=lambda fit: fit.cost)


def held_out_error_V(laws: Laws, data: Overpotential) -> Floats:
    """Each fold's error after a Gauss-Newton step on the other folds. Ends that sit on a bound stay there."""
    response, scale = Response(laws, data), _scale(laws, data)
    lower, upper = _bounds(scale)
    free = np.minimum(laws.ends.ravel() - lower, upper - laws.ends.ravel()) > 1e-3 * scale
    error_V, jacobian = response.error_V, (response.jacobian() * scale)[:, free]
    result_V = error_V.copy()
    for fold in range(FOLDS):
        left_out, kept = data.used & (data.fold == fold), data.used & (data.fold != fold)
        result_V[left_out] -= jacobian[left_out] @ np.linalg.lstsq(jacobian[kept], error_V[kept], rcond=1e-4)[0]
    return result_V


def _gain_ratio(old_per_A: float, new_per_A: float, data: Overpotential) -> float:
    """What keeps the drop at a typical current when alpha changes."""
    typical_A = np.sqrt(np.mean(data.current_A[data.used] ** 2))
    return float(np.arcsinh(old_per_A * typical_A) / np.arcsinh(new_per_A * typical_A))


def _scale(laws: Laws, data: Overpotential) -> Floats:
    """A typical size for each end: 1 - A, D, and for each B what would give the whole drop alone."""
    peaks = np.array([np.abs(signal).max() for signal in laws.inputs(data.current_A)])
    drive_V = peaks @ laws.ends[2:].mean(axis=1)
    return np.repeat([1 - laws.ends[0].mean(), laws.ends[1].mean(), *(drive_V / peaks)], 2)


def _bounds(scale: Floats) -> tuple[Floats, Floats]:
    lower, upper = _MIN_FRACTION * scale, np.full(len(scale), np.inf)
    lower[:2], upper[:2] = A_RANGE
    lower[2:4] = _MIN_D_FRACTION * scale[2:4]
    return lower, upper
