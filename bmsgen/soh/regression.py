"""From fitted curves to SOH: the two feature sets, each scored on groups of charges left out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmsgen.arrays import Floats, Ints, Mask
from bmsgen.model.soh import AXES, Axis, Calibration
from bmsgen.soh.candidates import OFFSET_WEIGHTS

PEAK, CURVE = "peak height", "curve and peak"
FEATURE_SETS = (PEAK, CURVE)

_RIDGES = {PEAK: np.array([1e-9]), CURVE: 10.0 ** np.arange(-6, -2)}
_CAUTIOUS_RIDGE = np.array([1e-2])
_PEAK_SCALE = 0.3  # The peak is a noisier feature than the curve, so the ridge shrinks it more.
_SQUARE_SCALE = 0.03  # And the squares more still.
_LEAST_SPREAD_V = 2e-4  # Of an axis: a smaller one is noise.
_DISTANCE_MARGIN = 1.7  # On the farthest calibrated curve: squares must not extrapolate far.


@dataclass(frozen=True, eq=False)
class Examples:
    """Charges on one window. The first axis of the features runs over the offsets, with NaN where one misses it."""

    basis: Floats
    """The coordinates are the fitted curve times this."""
    coordinates_V: Floats
    peak_ratio: Floats | None
    soh: Floats
    group: Ints


class HeldOut(NamedTuple):
    error: float
    """RMS, in SOH, over the charges and their offsets."""
    ridge: float
    squares: Floats
    """Each charge's squared error."""


class Regression:
    """A line on the peak's height, or a ridge on the curve, the products of its principal components and any peak.

    The ridge predicts 1 / SOH: over a fixed charge, the voltage's rise goes with the reciprocal of the capacity. The
    products let it allow for where on the curve an offset has put the window.
    """

    def __init__(self, examples: Examples, features: str, *, cautious: bool = False) -> None:
        """`cautious` shrinks hard and trusts the level even less, for groups that cannot show how cells differ."""
        self._ridges = _CAUTIOUS_RIDGE if cautious else _RIDGES[features]
        by_offset = np.ones_like(OFFSET_WEIGHTS) if cautious else OFFSET_WEIGHTS
        self._examples, self._features, self._reciprocal = examples, features, features == CURVE
        seen = np.isfinite(examples.coordinates_V[..., 0])
        self._weight, self._mean_V = seen * by_offset[:, None], examples.coordinates_V[seen].mean(axis=0)
        curve_V = np.nan_to_num(examples.coordinates_V - self._mean_V)
        variances, directions = np.linalg.eigh(curve_V[seen].T @ curve_V[seen] / seen.sum())
        spreads_V = np.sqrt(np.maximum(variances[::-1][:AXES], _LEAST_SPREAD_V**2))
        self._axes = directions[:, ::-1][:, :AXES] / spreads_V
        z, self._pairs = curve_V @ self._axes, np.triu_indices(len(spreads_V))
        self._farthest = float((z**2).sum(axis=-1).max())
        peak = np.zeros(seen.shape) if examples.peak_ratio is None else np.where(seen, examples.peak_ratio, 0)
        self._mean_peak = peak[seen].mean()
        scales = [
            self._reciprocal / spreads_V[0],
            self._reciprocal * _SQUARE_SCALE,
            _PEAK_SCALE / (peak[seen].std() + 1e-3),
            1,
        ]
        self._scale = np.repeat(scales, [curve_V.shape[-1], len(self._pairs[0]), 1, 1])
        columns = curve_V, z[..., self._pairs[0]] * z[..., self._pairs[1]], peak - self._mean_peak, np.ones(seen.shape)
        self._rows = np.dstack(columns) * self._scale
        target = 1 / examples.soh if self._reciprocal else examples.soh
        self._groups, weighted = np.unique(examples.group), self._rows * self._weight[..., None]
        members = [examples.group == group for group in self._groups]
        self._gram = np.array([np.vstack(weighted[:, m]).T @ np.vstack(self._rows[:, m]) for m in members])
        self._moment = np.array([weighted[:, m].sum(axis=0).T @ target[m] for m in members])

    def held_out(self, scored: Mask, without: int = -1) -> HeldOut:
        """With each group left out in turn, at the best ridge. Group `without` is never used."""
        used, group = self._groups != without, self._examples.group
        weight = self._weight * (scored & (group != without))
        if used.sum() < 2 or not weight.any():
            return HeldOut(np.inf, 1.0, np.full(len(group), np.inf))
        gram, moment = self._gram[used].sum(axis=0) - self._gram, self._moment[used].sum(axis=0) - self._moment
        gram[~used] = self._gram.sum(axis=0)  # Never counted; this only keeps it solvable.
        weights = _solve(gram, moment, self._ridges[:, None])[:, np.searchsorted(self._groups, group)]
        score = (self._rows.transpose(1, 0, 2) @ weights.transpose(1, 2, 0)).T
        squares = ((1 / np.maximum(score, 0.5) if self._reciprocal else score) - self._examples.soh) ** 2
        errors = np.sqrt((squares * weight).sum(axis=(1, 2)) / weight.sum())
        by_charge = (squares[errors.argmin()] * self._weight).sum(axis=0) / self._weight.sum(axis=0)
        return HeldOut(float(errors.min()), float(self._ridges[errors.argmin()]), by_charge)

    def calibration(
        self, held_out: HeldOut, plausible_soh: tuple[float, float], points: int | None = None
    ) -> Calibration:
        solution = _solve(self._gram.sum(axis=0), self._moment.sum(axis=0), np.array(held_out.ridge)) * self._scale
        linear, products, (peak_weight, intercept) = np.split(solution, [len(self._mean_V), -2])
        # Turning the axes leaves a sum of squares, with no cross terms.
        form = np.zeros((self._axes.shape[1],) * 2)
        form[self._pairs] = products
        square_weights, turn = np.linalg.eigh((form + form.T) / 2)
        axes = tuple(
            Axis(offset=float(-self._mean_V @ axis), weights_per_V=self._on_grid(axis), square_weight=float(weight))
            for axis, weight in zip((self._axes @ turn).T, square_weights, strict=True)
            if self._reciprocal
        )
        low, high = plausible_soh
        return Calibration(
            features=self._features,
            reciprocal=self._reciprocal,
            offset=float(intercept - linear @ self._mean_V - peak_weight * self._mean_peak),
            peak_weight=float(peak_weight + 0.0),
            curve_weights_per_V=self._on_grid(linear),
            plausible_soh=(round(max(low, 0.05), 3), round(min(high, 1.9), 3)),
            axes=axes,
            max_distance=round(min(_DISTANCE_MARGIN * self._farthest + 1, 900), 2) if axes else None,
            sigma=round(float(np.clip(held_out.error, 1e-3, 0.3)), 5),
            points=points,
        )

    def _on_grid(self, weights: Floats) -> tuple[float, ...]:
        return tuple((np.round(self._examples.basis @ weights, 7) + 0.0).tolist())


def _solve(gram: Floats, moment: Floats, ridge: Floats) -> Floats:
    """Ridge regression, broadcast over leading axes. The last column is the intercept, which is not penalised."""
    penalty = np.diag(np.append(np.ones(gram.shape[-1] - 1), 0))
    held = gram + (ridge * gram[..., -1, -1])[..., None, None] * penalty
    return np.asarray(np.linalg.solve(held, np.broadcast_to(moment, held.shape[:-1])[..., None])[..., 0])
