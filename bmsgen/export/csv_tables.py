"""A model as plain CSV tables, with every term. `importing` reads them back."""

from dataclasses import replace

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.export.losses import loss_of
from bmsgen.export.request import Draft, Request
from bmsgen.export.sampling import fine_grid, needed_points
from bmsgen.logs.writer import csv_text
from bmsgen.model import terms
from bmsgen.model.cell import CellModel
from bmsgen.model.spline import Spline, following, largest

VERSION = 1
_TOLERANCE_V = 1e-4
_RELATIVE_TOLERANCE = 2e-3
_MAX_SOCS, _MAX_TEMPERATURES = 80, 30


def write_tables(request: Request) -> Draft:
    cell = request.cell
    constants = {"format_version": VERSION, "capacity_Ah": cell.capacity_Ah}
    constants["coulombic_efficiency"] = cell.coulombic_efficiency
    constants |= terms.constants(cell)

    shift_V = cell.ocv_shift_V or Spline.constant(0)
    ocv_C = _axis([shift_V.temperature_factor], _MAX_TEMPERATURES)
    ocv_soc = fine_grid(cell.ocv_V.knots + shift_V.knots)
    curves_V = np.array([cell.ocv_V(ocv_soc) + shift_V(ocv_soc, at_C) for at_C in ([0] if ocv_C is None else ocv_C)])
    kept = needed_points(ocv_soc, curves_V, _TOLERANCE_V)

    splines = terms.splines(cell)
    soc = _axis([spline for spline in splines.values() if spline.knots], _MAX_SOCS)
    at_C = _axis([spline.temperature_factor for spline in splines.values()], _MAX_TEMPERATURES)
    grid = _grid(np.array([0.0, 1.0]) if soc is None else soc, at_C)
    tables = {
        "constants": {name: np.array([value]) for name, value in constants.items()},
        "ocv": {**_grid(ocv_soc[kept], ocv_C), "ocv_V": curves_V[:, kept].ravel()},
        "circuit": grid | {name: spline(grid["soc"], grid.get("temperature_C")) for name, spline in splines.items()},
    }

    straight = {name: _piecewise_linear(spline, soc, at_C) for name, spline in splines.items()}
    circuit = terms.assemble(CellModel, {**constants, **straight})
    tabled = replace(cell, ocv_V=_piecewise_linear(cell.ocv_V, ocv_soc[kept], None), ocv_shift_V=None, **circuit)
    error_V = request.drive.voltage_V(replace(cell, ocv_shift_V=None)) - request.drive.voltage_V(tabled)
    files = {f"{request.name}-table-{kind}.csv": csv_text(columns) for kind, columns in tables.items()}
    return files, [loss_of("the curves between their points", "as straight lines", error_V)]


def _axis(splines: list[Spline | None], limit: int) -> Floats | None:
    """Points at which straight lines follow all these splines."""
    if not (present := [spline for spline in splines if spline and largest(spline)]):
        return None
    x = fine_grid((knot for spline in present for knot in spline.knots), decimals=5)
    curves = np.array([spline(x) for spline in present])
    sizes = np.maximum(np.abs(curves), 1e-3 * np.abs(curves).max(axis=1, keepdims=True))
    return x[needed_points(x, curves, _RELATIVE_TOLERANCE * sizes, limit=limit)]


def _grid(soc: Floats, at_C: Floats | None) -> dict[str, Floats]:
    if at_C is None:
        return {"soc": soc}
    return {"temperature_C": np.repeat(at_C, len(soc)), "soc": np.tile(soc, len(at_C))}


def _piecewise_linear(spline: Spline, x: Floats | None, at_C: Floats | None) -> Spline:
    """The spline as a reader of the tables sees it."""
    factor = spline.temperature_factor and _piecewise_linear(spline.temperature_factor, at_C, None)
    if x is not None and spline.knots:
        values = spline(x)
        spline = following(lambda at: np.interp(at, x, values), x)
    return Spline(spline.knots, spline.control_points, factor)
