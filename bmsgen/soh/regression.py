"""From fitted curves to SOH: the two feature sets, each scored on groups of charges left out."""

from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats, Ints, Mask
from bmsgen.model.soh import Calibration

PEAK, CURVE = "peak height", "curve and peak"
FEATURE_SETS = (PEAK, CURVE)

_RIDGES = {PEAK: np.array([1e-9]), CURVE: 10.0 ** np.arange(-6, -1)}
_PEAK_SCALE = 0.3  # The peak is a noisier feature than the curve, so the ridge shrinks it more.
_PLAUSIBLE_MARGINS = (0.15, 0.1)  # Below and above the calibrated range.


@dataclass(frozen=True, eq=False)
class Examples:
    """Charges on one window. The first axis of the features runs over slightly different sensor offsets."""

    basis: Floats
    """Orthonormal columns that span the fitted curves."""
    coordinates_V: Floats
    peak_ratio: Floats
    soh: Floats
    group: Ints


class Regression:
    """A line on the peak's height, as in the paper, or a ridge on the whole curve and the peak.

    The ridge predicts 1 / SOH: over a fixed charge, the voltage's rise goes with the reciprocal of the capacity.
    """

    def __init__(self, examples: Examples, features: str) -> None:
        self._examples, self._features, self._reciprocal = examples, features, features == CURVE
        curve_V, peak = examples.coordinates_V, examples.peak_ratio[..., None]
        self._mean = np.append(curve_V[0].mean(axis=0), peak[0].mean())
        curve_scale = (features == CURVE) / (np.sqrt(curve_V[0].var(axis=0).sum()) + 1e-6)
        self._scale = np.append(np.full(curve_V.shape[-1], curve_scale), _PEAK_SCALE / (peak[0].std() + 1e-3))
        scaled = (np.concatenate([curve_V, peak], axis=-1) - self._mean) * self._scale
        self._rows = np.concatenate([scaled, np.ones_like(peak)], axis=-1)
        target = 1 / examples.soh if self._reciprocal else examples.soh
        self._groups = np.unique(examples.group)
        members = [examples.group == group for group in self._groups]
        self._gram = np.array([np.einsum("aij,aik->jk", self._rows[:, m], self._rows[:, m]) for m in members])
        self._moment = np.array([self._rows[:, m].sum(axis=0).T @ target[m] for m in members])

    def held_out_error(self, scored: Mask, without: int = -1) -> tuple[float, float]:
        """The least RMS error with each group left out in turn, and its ridge. Group `without` is never used."""
        used = self._groups != without
        rows = scored & (self._examples.group != without)
        if used.sum() < 2 or not rows.any():
            return np.inf, 1.0
        ridges = _RIDGES[self._features]
        gram, moment = self._gram[used].sum(axis=0) - self._gram, self._moment[used].sum(axis=0) - self._moment
        gram[~used] = self._gram.sum(axis=0)  # Never read; this only keeps it solvable.
        weights = _solve(gram, moment, ridges[:, None])[:, np.searchsorted(self._groups, self._examples.group[rows])]
        score = np.einsum("aij,rij->rai", self._rows[:, rows], weights)
        soh = 1 / np.maximum(score, 0.1) if self._reciprocal else score
        errors = np.sqrt(np.mean((soh - self._examples.soh[rows]) ** 2, axis=(1, 2)))
        return float(errors.min()), float(ridges[errors.argmin()])

    def calibration(self, ridge: float) -> Calibration:
        solution = _solve(self._gram.sum(axis=0), self._moment.sum(axis=0), np.array(ridge))
        weights, soh = solution[:-1] * self._scale, self._examples.soh
        below, above = _PLAUSIBLE_MARGINS
        return Calibration(
            features=self._features,
            reciprocal=self._reciprocal,
            offset=float(solution[-1] - weights @ self._mean),
            peak_weight=float(weights[-1]),
            curve_weights_per_V=tuple((self._examples.basis @ weights[:-1] + 0.0).tolist()),
            plausible_soh=(round(max(float(soh.min()) - below, 0.05), 3), round(min(float(soh.max()) + above, 1.9), 3)),
        )


def _solve(gram: Floats, moment: Floats, ridge: Floats) -> Floats:
    """Ridge regression, broadcast over leading axes. The last column is the intercept, which is not penalised."""
    penalty = np.diag(np.append(np.ones(gram.shape[-1] - 1), 0))
    held = gram + (ridge * gram[..., -1, -1])[..., None, None] * penalty
    return np.asarray(np.linalg.solve(held, np.broadcast_to(moment, held.shape[:-1])[..., None])[..., 0])
