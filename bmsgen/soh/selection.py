"""Choosing the first window and its calibration, and scoring that whole choice on cells that it never saw."""

from dataclasses import dataclass, replace

import numpy as np

from bmsgen.arrays import Floats, Ints, rms
from bmsgen.model.soh import MAX_PEAK_RATIO, WindowModel
from bmsgen.soh.candidates import Candidates, even_basis
from bmsgen.soh.regression import Examples, Regression
from bmsgen.soh.svr import secant_slopes_V

_MIN_USABLE = 0.5  # The fraction of the charges that have to cross a window.
_FALLBACK_ERROR = 0.5  # Of that of guessing the mean: what a charge gets, roughly, if it does not complete this window.
_WIDTH_WEIGHT = 1.0  # Favours wide windows: a narrow one's lead is mostly chance, and does not carry to other cells.
_NO_PEAK_WEIGHT = 0.5  # Without a peak inside it, a window leans on the voltage level, which resistance shifts too.
_MAX_MISFIT_V = 2e-3  # A misfit above two ADC steps means a corner that a few kernels cannot follow.
_PLAUSIBLE_MARGINS = (0.15, 0.1)  # Below and above the calibrated range.
_PEAK_MISFIT_V = 3e-4  # With no calibration to absorb it, a misfit goes straight into the peak's height.
_PEAK_SUPPORT = 11  # For the same reason, such a model may have more support vectors.
_PEAK_PLACE = 0.55  # Ageing shifts the curve up, and so the window toward earlier charge.


@dataclass(frozen=True)
class Design:
    model: WindowModel
    window: int
    reference: int
    """The charge that gave the support vectors."""
    sigma: float


class Selection:
    def __init__(self, candidates: Candidates, soh: Floats, group: Ints, min_soh: float, latest_Ah: Floats) -> None:
        """A window has to open by `latest_Ah` of each charge, for one across half the range to give a result."""
        earliest_Ah = np.where(candidates.usable, candidates.opens_Ah, np.inf).min(axis=0)
        self._in_time = candidates.usable & (candidates.opens_Ah <= np.maximum(latest_Ah, 1.1 * earliest_Ah))
        self._candidates, self._soh, self._group = candidates, soh, group
        self.scored = soh >= min_soh
        self._curve_models: dict[tuple[int, int, int], WindowModel | None] = {}

    def designs(self, features: str) -> dict[int, Design | None]:
        """The design from all groups under key -1, and the design without each group under its number."""
        omissions = [-1, *np.unique(self._group).tolist()]
        costs = np.array([self._costs(window, features, omissions) for window in range(len(self._candidates.windows))])
        return {without: self._best(costs[:, k], features, without) for k, without in enumerate(omissions)}

    def held_out_soh(self, designs: dict[int, Design | None]) -> Floats:
        """Each charge as the design that never saw its group reads it; NaN where that gives no result."""
        soh = np.full(len(self._soh), np.nan)
        for without, design in designs.items():
            if design and design.model.calibration:
                rows, model = self._group == without, design.model
                grid_V = self._candidates.grid_V[design.window, 0, rows]
                soh[rows] = design.model.calibration.soh(model.fitted_V(grid_V), model.peak_ratio(grid_V))
        return soh

    def _costs(self, window: int, features: str, omissions: list[int]) -> list[float]:
        """For each omitted group: the logarithm of this window's cross-validated error, plus the penalties above."""
        usable = self._candidates.usable[window]
        if self._in_time[window, self.scored].mean() < _MIN_USABLE / 2:
            return [np.inf] * len(omissions)
        basis, slopes = even_basis()
        coordinates_V = self._candidates.grid_V[window][:, usable] @ basis
        slopes_V = coordinates_V @ slopes.T
        least_V = slopes_V.min(axis=-1)
        typical_V = max(float(np.median(least_V[0])), 1e-6)
        peak_ratio = typical_V / np.maximum(least_V, typical_V / MAX_PEAK_RATIO)
        examples = Examples(basis, coordinates_V, peak_ratio, self._soh[usable], self._group[usable])
        misfit_V = rms((self._candidates.grid_V[window, 0, usable] - coordinates_V[0] @ basis.T).mean(axis=0))
        width_Ah = self._candidates.windows[window].width_Ah
        penalty = np.log(max(misfit_V / _MAX_MISFIT_V, 1)) - _WIDTH_WEIGHT * np.log(width_Ah)
        penalty += _NO_PEAK_WEIGHT * np.mean(np.minimum(slopes_V[0, :, 0], slopes_V[0, :, -1]) == least_V[0])
        regression, costs = Regression(examples, features), []
        for without in omissions:
            rows = self.scored & (self._group != without)
            covered, fallback = self._in_time[window, rows].mean(), _FALLBACK_ERROR * self._soh[rows].std()
            error = regression.held_out(self.scored[usable], without).error if covered >= _MIN_USABLE else np.inf
            costs.append(
                np.log(max(covered, _MIN_USABLE) * error**2 + (1 - covered) * fallback**2 + 1e-12) / 2 + penalty
            )
        return costs

    def _best(self, costs: Floats, features: str, without: int) -> Design | None:
        for window in (int(window) for window in np.argsort(costs) if np.isfinite(costs[window])):
            rows = self._candidates.usable[window] & (self._group != without)
            reference = int(np.argmax(np.where(rows, self._soh, 0)))
            grid_V = self._candidates.grid_V[window][:, rows]
            key = window, reference, without
            if key not in self._curve_models:
                self._curve_models[key] = self._candidates.curve_model(window, reference, rows)
            if model := self._curve_models[key]:
                basis, _ = np.linalg.qr(model.basis.values(model.window.grid_Ah))
                examples = Examples(basis, grid_V @ basis, model.peak_ratio(grid_V), self._soh[rows], self._group[rows])
                regression = Regression(examples, features)
                held_out = regression.held_out(self.scored[rows])
                soh, (below, above) = self._soh[self._group != without], _PLAUSIBLE_MARGINS
                calibration = regression.calibration(held_out, (float(soh.min()) - below, float(soh.max()) + above))
                return Design(replace(model, calibration=calibration), window, reference, held_out.error)
        return None


def design_from_reference(candidates: Candidates) -> WindowModel | None:
    """With no ageing data: the widest window that fits well and holds the first charge's highest peak mid-way."""
    usable = np.flatnonzero(candidates.usable[:, 0])
    width_Ah = np.array([candidates.windows[window].width_Ah for window in usable])
    slope_V = secant_slopes_V(candidates.grid_V[usable, 0, 0])
    place = (slope_V.argmin(axis=1) + 0.5) / slope_V.shape[1]
    least_V_per_Ah = np.maximum(slope_V.min(axis=1), 1e-6) / width_Ah
    grid_V, (basis, _) = candidates.grid_V[usable, 0, 0], even_basis()
    misfit = np.maximum((grid_V - grid_V @ basis @ basis.T).std(axis=1) / _PEAK_MISFIT_V, 1)
    for window in usable[np.argsort(np.log(misfit * least_V_per_Ah / width_Ah) + 2 * np.abs(place - _PEAK_PLACE))]:
        if model := candidates.curve_model(window, 0, candidates.usable[window], max_support=_PEAK_SUPPORT):
            return model
    return None
