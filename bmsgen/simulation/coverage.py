"""Saying when a log leaves the conditions that a model was fitted on."""

from bmsgen.arrays import Floats
from bmsgen.errors import warn
from bmsgen.logs.log import Log
from bmsgen.model.cell import CellModel

# Margins keep a repeat of the fit's own test from raising a warning.
SOC_MARGIN = 0.01
_CURRENT_MARGIN = 0.05
_TEMPERATURE_MARGIN_C = 3.0


def warn_outside_coverage(cell: CellModel, log: Log, soc: Floats) -> list[str]:
    """Warn once, and return a phrase for each quantity that leaves its fitted range."""
    if cell.coverage is None:
        return []
    peak_A = max(map(abs, cell.coverage.current_A))
    quantities = [
        ("SOC", "", soc, cell.coverage.soc, SOC_MARGIN),
        ("current", " A", log.current_A, cell.coverage.current_A, _CURRENT_MARGIN * peak_A),
        ("temperature", " C", log.temperature_C, cell.coverage.temperature_C, _TEMPERATURE_MARGIN_C),
    ]
    outside = [
        f"{name} spans {values.min():.3g} to {values.max():.3g}{unit}, fitted {span[0]:.3g} to {span[1]:.3g}{unit}"
        for name, unit, values, span, margin in quantities
        if values is not None and span and (values.min() < span[0] - margin or values.max() > span[1] + margin)
    ]
    if outside:
        warn(f"{log.name}: outside the model's fitted range, so it extrapolates: {'; '.join(outside)}.")
    return outside
