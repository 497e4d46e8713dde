"""The work on one cell. It is given its logs, so a worker needs no access to the files."""

import logging
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from bmsgen.batch.matching import match
from bmsgen.batch.results import BatchCell
from bmsgen.errors import InputError, collected_warnings
from bmsgen.identify.pipeline import fit
from bmsgen.logs.log import Log
from bmsgen.model.cell import CellModel, temperature_range, usual_temperature_C
from bmsgen.simulation.coverage import accepted_ranges

_UNCERTAIN_PCT = {"capacity": 2.0, "resistance": 5.0}
# Warning filters and log levels belong to the whole process, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True, kw_only=True)
class Settings:
    capacity_Ah: float | None
    soc0: float | None
    method: str
    models: bool


@contextmanager
def quietly() -> Iterator[list[str]]:
    """Collect bmsgen's warnings, and hide its progress: for hundreds of cells, both belong in the table."""
    progress = logging.getLogger("bmsgen.identify")
    with _ONE_AT_A_TIME, collected_warnings() as notes:
        level = progress.level
        progress.setLevel(logging.WARNING)
        try:
            yield notes
        finally:
            progress.setLevel(level)


def fit_candidate(
    logs: Sequence[Log], sample: Mapping[str, Sequence[Log]], settings: Settings
) -> tuple[CellModel, list[BatchCell | None]]:
    """One cell's model, and how each cell of a sample matches it."""
    with quietly(), threadpool_limits(1):
        cell = fit(logs, capacity_Ah=settings.capacity_Ah, soc0=settings.soc0, method=settings.method)
        matches: list[BatchCell | None] = []
        for name, other in sample.items():
            try:
                matches.append(match(name, other, cell, settings.soc0)[0])
            except InputError:
                matches.append(None)
    return cell, matches


def fit_cell(name: str, logs: Sequence[Log], reference: CellModel, settings: Settings) -> BatchCell:
    """Match the reference, which puts the cell on the lot's SOC axis; then fit the cell's own model on that axis."""
    with quietly() as notes, threadpool_limits(1):
        result, starts = match(name, logs, reference, settings.soc0)
        notes += _cautions(result, reference)
        if settings.models:
            try:
                soc0 = np.clip(starts, 0, 1).tolist()
                model = fit(logs, capacity_Ah=result.capacity_Ah, soc0=soc0, method=settings.method)
                result = replace(result, model=model)
            except InputError as error:
                notes.append(f"it has no model of its own: {error}")
    return replace(result, notes=tuple(notes))


def _cautions(cell: BatchCell, reference: CellModel) -> list[str]:
    cautions = [
        f"its logs say little about its {what}."
        for what, limit_pct in _UNCERTAIN_PCT.items()
        if getattr(cell, f"{what}_sigma_pct") > limit_pct
    ]
    low_C, high_C = accepted_ranges(reference)["temperature"]
    if cell.temperature_C is None:
        if temperature_range(reference):
            cautions.append(f"assumed {usual_temperature_C(reference):.3g} C, as none was logged. Give --temperature.")
    elif not low_C <= cell.temperature_C <= high_C:
        cautions.append(
            "it was logged at a temperature that the reference was not fitted at, which moves its resistance."
        )
    return cautions
