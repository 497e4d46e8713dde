"""What a batch finds, and which of its cells stand out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.model.cell import CellModel

MIN_CELLS_FOR_OUTLIERS = 5
OUTLIER_SIGMAS = 3.5
_MAD_TO_SIGMA = 1.4826
_MIN_SPREAD = 0.002  # Of the median. In a lot that is alike to the last digit, noise would stand out.
_POOR_MATCH_RATIO, _POOR_MATCH_MV = 1.5, 1.0


@dataclass(frozen=True, kw_only=True)
class BatchCell:
    """One cell against the reference model. If it could not be matched, `error` says why and its figures are None."""

    name: str
    capacity_Ah: float | None = None
    resistance_ratio: float | None = None
    capacity_sigma_pct: float | None = None
    resistance_sigma_pct: float | None = None
    rmse_mV: float | None = None
    """The voltage error of the reference model with this capacity and resistance."""
    temperature_C: float | None = None
    model: CellModel | None = field(default=None, repr=False)
    """The cell's own fit."""
    outlier: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    error: str | None = None

    @property
    def capacity_uAh(self) -> int | None:
        return None if self.capacity_Ah is None else round(1e6 * self.capacity_Ah)

    @property
    def resistance_ppm(self) -> int | None:
        """A million is the reference model's resistance."""
        return None if self.resistance_ratio is None else round(1e6 * self.resistance_ratio)


@dataclass(frozen=True, kw_only=True)
class Batch:
    """A lot, in the order given. Get one from `fit_batch`."""

    reference: CellModel = field(repr=False)
    reference_cell: str | None
    """The cell that the reference model was fitted to, unless it was given."""
    cells: tuple[BatchCell, ...] = field(repr=False)
    resumed: int
    """How many cells were taken from an earlier run."""


def column(cells: Sequence[BatchCell], key: str) -> Floats:
    """One figure of each cell that was matched."""
    return np.array([getattr(cell, key) for cell in cells if not cell.error], dtype=np.float64)


def usual_range(values: Floats) -> tuple[float, float]:
    """The limits for an outlier, from the median and the MAD, which the outliers themselves do not move."""
    middle = float(np.median(values))
    sigma = max(_MAD_TO_SIGMA * float(np.median(np.abs(values - middle))), _MIN_SPREAD * middle)
    return middle - OUTLIER_SIGMAS * sigma, middle + OUTLIER_SIGMAS * sigma


def worst_usual_rmse_mV(rmse_mV: Floats) -> float:
    return max(usual_range(rmse_mV)[1], _POOR_MATCH_RATIO * float(np.median(rmse_mV)) + _POOR_MATCH_MV)


def with_outliers(cells: Sequence[BatchCell]) -> tuple[BatchCell, ...]:
    if len(column(cells, "rmse_mV")) < MIN_CELLS_FOR_OUTLIERS:
        return tuple(cells)
    limits = {
        "capacity": ("capacity_Ah", *usual_range(column(cells, "capacity_Ah"))),
        "resistance": ("resistance_ratio", *usual_range(column(cells, "resistance_ratio"))),
        "voltage error": ("rmse_mV", 0.0, worst_usual_rmse_mV(column(cells, "rmse_mV"))),
    }

    def reasons(cell: BatchCell) -> tuple[str, ...]:
        return tuple(
            f"{'low' if value < low else 'high'} {what}"
            for what, (key, low, high) in limits.items()
            if not low <= (value := getattr(cell, key)) <= high
        )

    return tuple(cell if cell.error else replace(cell, outlier=reasons(cell)) for cell in cells)
