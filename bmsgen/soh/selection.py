"""Choosing the window and the calibration, and scoring that whole choice on cells that it never saw."""

from dataclasses import dataclass, replace

import numpy as np

from bmsgen.arrays import Floats, Ints, rms
from bmsgen.model.soh import MAX_PEAK_RATIO, SohModel
from bmsgen.soh.candidates import Candidates, even_basis
from bmsgen.soh.regression import Examples, Regression
from bmsgen.soh.svr import secant_slopes_V

_MIN_USABLE = 0.5  # The fraction of the charges that have to cross a window.
_COVERAGE_WEIGHT = 4.0  # Losing a tenth of the charges is as bad as half as much error again.
_WIDTH_WEIGHT = 0.3  # Favours wide windows: a small lead of a narrow one is mostly chance.
_NO_PEAK_WEIGHT = 0.5  # Without a peak inside it, a window leans on the voltage level, which resistance shifts too.
_MAX_MISFIT_V = 1e-3  # A misfit above one ADC step means a corner that a few kernels cannot follow.
_PEAK_PLACE = 0.55  # Ageing shifts the curve up, and so the window toward earlier charge.


@dataclass(frozen=True)
class Design:
    model: SohModel
    window: int
    reference: int
    """The charge that gave the support vectors."""


class Selection:
    def __init__(self, candidates: Candidates, soh: Floats, group: Ints, min_soh: float) -> None:
        self._candidates, self._soh, self._group = candidates, soh, group
        self.scored = soh >= min_soh
        self._curve_models: dict[tuple[int, int, int], SohModel | None] = {}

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
                found = design.model.calibration.soh(model.fitted_V(grid_V), model.peak_ratio(grid_V))
                low, high = design.model.calibration.plausible_soh
                soh[rows] = np.where((found >= low) & (found <= high), found, np.nan)
        return soh

    def _costs(self, window: int, features: str, omissions: list[int]) -> list[float]:
        """For each omitted group: the logarithm of this window's cross-validated error, plus the penalties above."""
        usable = self._candidates.usable[window]
        if usable[self.scored].mean() < _MIN_USABLE / 2:
            return [np.inf] * len(omissions)
        basis, slopes = even_basis()
        coordinates_V = self._candidates.grid_V[window][:, usable] @ basis
        slopes_V = coordinates_V @ slopes.T
        least_V = slopes_V.min(axis=-1)
        typical_V = max(float(np.median(least_V)), 1e-6)
        peak_ratio = typical_V / np.maximum(least_V, typical_V / MAX_PEAK_RATIO)
        examples = Examples(basis, coordinates_V, peak_ratio, self._soh[usable], self._group[usable])
        misfit_V = rms((self._candidates.grid_V[window, 0, usable] - coordinates_V[0] @ basis.T).mean(axis=0))
        width_Ah = self._candidates.windows[window].width_Ah
        penalty = np.log(max(misfit_V / _MAX_MISFIT_V, 1)) - _WIDTH_WEIGHT * np.log(width_Ah)
        penalty += _NO_PEAK_WEIGHT * np.mean(np.minimum(slopes_V[..., 0], slopes_V[..., -1]) == least_V)
        regression, costs = Regression(examples, features), []
        for without in omissions:
            covered = usable[self.scored & (self._group != without)].mean()
            error = regression.held_out_error(self.scored[usable], without)[0] if covered >= _MIN_USABLE else np.inf
            costs.append(np.log(error + 1e-6) - _COVERAGE_WEIGHT * covered + penalty)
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
                _, ridge = regression.held_out_error(self.scored[rows])
                return Design(replace(model, calibration=regression.calibration(ridge)), window, reference)
        return None


def design_from_reference(candidates: Candidates) -> SohModel | None:
    """With no ageing data: the widest window that holds the first charge's highest peak near its middle."""
    usable = np.flatnonzero(candidates.usable[:, 0])
    width_Ah = np.array([candidates.windows[window].width_Ah for window in usable])
    slope_V = secant_slopes_V(candidates.grid_V[usable, 0, 0])
    place = (slope_V.argmin(axis=1) + 0.5) / slope_V.shape[1]
    least_V_per_Ah = np.maximum(slope_V.min(axis=1), 1e-6) / width_Ah
    for window in usable[np.argsort(np.log(least_V_per_Ah / width_Ah) + 2 * np.abs(place - _PEAK_PLACE))]:
        if model := candidates.curve_model(window, 0, candidates.usable[window]):
            return model
    return None
