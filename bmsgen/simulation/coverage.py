"""Saying when a log leaves the conditions that a model was fitted on."""

import math

from bmsgen.arrays import Floats
from bmsgen.errors import warn
from bmsgen.logs.log import Log
from bmsgen.model.cell import CellModel, temperature_range, usual_temperature_C

# Margins keep a repeat of the fit's own test from counting as outside it.
_SOC_MARGIN = 0.01
_CURRENT_MARGIN = 0.05
_TEMPERATURE_MARGIN_C = 3.0


def accepted_ranges(cell: CellModel) -> dict[str, tuple[float, float]]:
    """The fitted ranges with their margins; unbounded where the model records none."""
    ranges = dict.fromkeys(("SOC", "current", "temperature"), (-math.inf, math.inf))
    if coverage := cell.coverage:
        # Rest is always inside, even if the fit logs never stopped.
        low_A, high_A = min(coverage.current_A[0], 0), max(coverage.current_A[1], 0)
        ranges["SOC"] = _widen(coverage.soc, _SOC_MARGIN)
        ranges["current"] = _widen((low_A, high_A), _CURRENT_MARGIN * max(-low_A, high_A))
        if coverage.temperature_C:
            ranges["temperature"] = _widen(coverage.temperature_C, _TEMPERATURE_MARGIN_C)
    return ranges


def warn_outside_coverage(cell: CellModel, log: Log, soc: Floats) -> list[str]:
    """Warn once, and return a phrase for each quantity that leaves its fitted range."""
    if log.temperature_C is None and temperature_range(cell):
        warn(f"{log.name}: assumed {usual_temperature_C(cell):.3g} C, as none was logged. Give --temperature.")
    if cell.coverage is None:
        return []
    accepted = accepted_ranges(cell)
    quantities = [
        ("SOC", "", soc, cell.coverage.soc),
        ("current", " A", log.current_A, cell.coverage.current_A),
        ("temperature", " C", log.temperature_C, cell.coverage.temperature_C),
    ]
    outside = [
        f"{name} spans {values.min():.3g} to {values.max():.3g}{unit} (fitted {span[0]:.3g} to {span[1]:.3g})"
        for name, unit, values, span in quantities
        if values is not None and span and (values.min() < accepted[name][0] or values.max() > accepted[name][1])
    ]
    if outside:
        warn(f"{log.name}: the model extrapolates, as {' and '.join(outside)}.")
    return outside


def _widen(span: tuple[float, float], margin: float) -> tuple[float, float]:
    return span[0] - margin, span[1] + margin
