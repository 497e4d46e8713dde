"""Results for charges that start above the first window or end inside one: later windows, and short calibrations."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bmsgen.arrays import Floats, Ints, Mask
from bmsgen.gauge.soh import orthonormal_basis
from bmsgen.model.soh import WindowModel
from bmsgen.soh.candidates import GRID_POINTS, Candidates, even_basis
from bmsgen.soh.regression import CURVE, Examples, HeldOut, Regression
from bmsgen.soh.selection import Design

SHORTEST = 0.15
"""Of the nominal capacity: about the least charge that tells a capacity."""
_SHORT_POINTS = (9, 14, 19)
_LEAD = 0.03  # Of the nominal capacity. A charge that starts part full has all its polarisation yet to build up.
_MAX_LATER = 4  # Each takes about 1.4 kB of flash.
_MIN_GAIN = 0.02  # Of the mean squared error.
_MIN_CHARGES = 8
_MIN_SHARE = 0.15
_MAX_ERROR = 0.85  # Of the error of guessing the mean.
_MISS_COST = 1.5  # Of its square.
_BETWEEN_CELLS = 0.007  # An SOH error times the share of nominal that was measured: 1.75 % for the widest window.
_PLAUSIBLE_MARGIN = 0.06  # Around the calibrated range. These extrapolate worse than the whole first window.
_MIN_SINGULAR = 0.02  # Undoing a smaller one would amplify the C's rounding.
# The charges that the windows are chosen for: a third from empty and the rest from up to half full, across
# half the range and to the end.
_STARTS, _SPANS = (
    grid.reshape(-1, 1) for grid in np.meshgrid(np.append(np.zeros(9), np.linspace(0, 0.5, 21)), [0.5, np.inf])
)


class Coverage:
    def __init__(
        self, candidates: Candidates, soh: Floats, group: Ints, scored: Mask, nominal_Ah: float, by_cell: bool
    ) -> None:
        """`by_cell` says whether the groups are cells. If not, each error gets an allowance for other cells."""
        self._by_cell = by_cell
        self._candidates, self._soh, self._group, self._scored = candidates, soh, group, scored
        self._nominal_Ah, self._lead_Ah = nominal_Ah, float(f"{_LEAD * nominal_Ah:.4g}")
        self._plausible = float(soh.min()) - _PLAUSIBLE_MARGIN, float(soh.max()) + _PLAUSIBLE_MARGIN
        self._spread = float(soh[scored].std())

    def windows(self, first: Design) -> list[WindowModel]:
        """The first with its short calibrations, and then the later ones."""
        later = (self._later(window) for window in self._chosen(first.window))
        calibration = first.model.calibration
        assert calibration
        sigma = round(float(np.hypot(calibration.sigma or 0, self._allowance(first.window, GRID_POINTS))), 5)
        model = replace(first.model, calibration=replace(calibration, sigma=min(sigma, 0.3)))
        return [self._with_calibrations(first.window, model), *filter(None, later)]

    def _chosen(self, first: int) -> list[int]:
        """Add the window that helps most, and let each of the others move; until one more hardly helps."""
        windows, squares = self._candidates.windows, {first: self._squares(first, 0.0)}
        taken = {windows[first].trigger_V}
        for k, window in enumerate(windows):  # The widest of each trigger comes first.
            is_new = window.trigger_V > windows[first].trigger_V and window.trigger_V not in taken
            if is_new and self._regression(k, even_basis()[0], GRID_POINTS):
                squares[k] = self._squares(k, self._lead_Ah)
                taken.add(window.trigger_V)

        def cost(later: list[int]) -> float:
            found = np.full_like(squares[first], _MISS_COST * self._spread**2)
            for window in sorted([first, *later], reverse=True):
                found = np.where(np.isnan(squares[window]), found, squares[window])
            return float(found[:, self._scored].mean())

        def with_one_more(later: list[int]) -> list[int]:
            return min(([*later, k] for k in squares if k not in (first, *later)), key=cost, default=later)

        chosen: list[int] = []
        for _ in range(_MAX_LATER):
            trial = with_one_more(chosen)
            for _ in range(2 * len(trial)):
                trial = with_one_more(trial[1:])
            if cost(trial) > (1 - _MIN_GAIN) * cost(chosen):
                break
            chosen = trial
        return sorted(chosen)

    def _squares(self, window: int, lead_Ah: float) -> Floats:
        """By start and span, and by charge: the squared error if this window opens, and NaN if it cannot."""
        opens_Ah, capacity_Ah = self._candidates.opens_Ah[window], self._soh * self._nominal_Ah
        reached = ((_STARTS + _SPANS) * capacity_Ah - opens_Ah) / self._candidates.windows[window].width_Ah
        squares = np.full(reached.shape, _MISS_COST * self._spread**2)
        for points, rows, _, held_out in self._regressions(window, even_basis()[0]):
            squares[:, rows] = np.where(reached[:, rows] >= points / GRID_POINTS, held_out.squares, squares[:, rows])
        return np.where(opens_Ah >= _STARTS * capacity_Ah + lead_Ah, squares, np.nan)

    def _later(self, window: int) -> WindowModel | None:
        rows = self._candidates.usable[window]
        reference = int(np.argmax(np.where(rows, self._soh, 0)))
        if not (model := self._candidates.curve_model(window, reference, rows, with_peak=False)):
            return None
        if not (found := self._regression(window, orthonormal_basis(model)[0], GRID_POINTS)):
            return None
        _, regression, held_out = found
        model = replace(model, window=replace(model.window, lead_Ah=self._lead_Ah))
        return self._with_calibrations(
            window, replace(model, calibration=regression.calibration(held_out, self._plausible))
        )

    def _with_calibrations(self, window: int, model: WindowModel) -> WindowModel:
        short = (
            regression.calibration(held_out, self._plausible, points)
            for points, _, regression, held_out in self._regressions(window, orthonormal_basis(model)[0])
            if points < GRID_POINTS
        )
        return replace(model, short_calibrations=tuple(short))

    def _regressions(self, window: int, basis: Floats) -> Iterator[tuple[int, Mask, Regression, HeldOut]]:
        """For each number of points that tells something, shortest first."""
        step = self._candidates.windows[window].width_Ah / GRID_POINTS / self._nominal_Ah
        for points in (*(points for points in _SHORT_POINTS if points * step > 0.75 * SHORTEST), GRID_POINTS):
            if found := self._regression(window, basis, points):
                yield points, *found

    def _regression(self, window: int, basis: Floats, points: int) -> tuple[Mask, Regression, HeldOut] | None:
        """On what theta holds after so many points, for the charges that come so far."""
        grid_V = self._candidates.grid_V[window, :, :, :points]
        rows = np.isfinite(grid_V[0, :, -1])
        if rows[self._scored].sum() < max(_MIN_CHARGES, _MIN_SHARE * self._scored.sum()):
            return None
        left, singular, right = np.linalg.svd(basis[:points], full_matrices=False)
        kept = singular > _MIN_SINGULAR
        from_curve = basis @ right[kept].T / singular[kept]
        examples = Examples(from_curve, grid_V[:, rows] @ left[:, kept], None, self._soh[rows], self._group[rows])
        regression = Regression(examples, CURVE, cautious=not self._by_cell)
        held_out = regression.held_out(self._scored[rows])
        if held_out.error >= _MAX_ERROR * self._spread:
            return None
        allowance = self._allowance(window, points)
        return (
            rows,
            regression,
            HeldOut(np.hypot(held_out.error, allowance), held_out.ridge, held_out.squares + allowance**2),
        )

    def _allowance(self, window: int, points: int) -> float:
        share = self._candidates.windows[window].width_Ah * points / GRID_POINTS / self._nominal_Ah
        return 0.0 if self._by_cell else _BETWEEN_CELLS / share
