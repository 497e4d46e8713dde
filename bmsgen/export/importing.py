"""`import_tables`: a cell model from the look-up tables of another tool."""

import os
from collections.abc import Mapping, Sequence

import numpy as np

from bmsgen.errors import InputError, naming, require_positive, warn
from bmsgen.export.columns import BRANCHES, Points, read_points
from bmsgen.export.factoring import ocv_splines, positive_spline
from bmsgen.files import PathLike
from bmsgen.model.cell import CellModel
from bmsgen.model.spline import Spline
from bmsgen.model.terms import assemble, possible
from bmsgen.simulation.open_loop import open_circuit_V

_NEEDS = {name.column: [other.column for other in others] for name, others in possible(CellModel).items()}
_CONSTANTS = ("capacity_Ah", "coulombic_efficiency", *(name.column for name in possible(CellModel) if not name.unit))
_NOTABLE_V, _NOTABLE_FRACTION = 1e-3, 0.01
_IDLE_BRANCH = 1e-3  # Of R0.


def import_tables(paths: PathLike | Sequence[PathLike], *, capacity_Ah: float | None = None) -> CellModel:
    """A model from tables with the columns soc, ocv_V, r0_ohm, r1_ohm, tau1_s and so on, in one file or several.

    A file with a temperature_C column has a row for each temperature and SOC. `capacity_Ah` overrides the column of
    that name. A warning says where the model is more than 1 mV or 1 % from a table.
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    files, tables = ", ".join(map(str, paths)), read_points(paths)
    if capacity_Ah is not None:
        require_positive(capacity_Ah, "the capacity in Ah (--capacity)")
        tables.pop("capacity_Ah", None)
    elif "capacity_Ah" not in tables:
        raise InputError(f"{files}: there is no capacity_Ah column. Give --capacity in Ah.")
    _require_whole_terms(tables, files)
    constants = {key: _constant(tables.pop(key)) for key in _CONSTANTS if key in tables}
    capacity_Ah = capacity_Ah or constants["capacity_Ah"]

    ocv = tables.pop("ocv_V")
    ocv_V, shift_V = ocv_splines(ocv)
    _require_plausible(tables, capacity_Ah, float(ocv_V(1)))
    splines = {key: _spline(points, tables) for key, points in tables.items()}
    if not any(f"tau{k}_s" in splines for k in BRANCHES):
        warn(f"{files}: there is no RC branch, and a model needs one, so it got one with a thousandth of R0.")
        splines |= {
            "r1_ohm": Spline.constant(_IDLE_BRANCH * tables["r0_ohm"].values.min()),
            "tau1_s": Spline.constant(10),
        }
    with naming(files):
        cell = CellModel(
            capacity_Ah=capacity_Ah,
            ocv_V=ocv_V,
            ocv_shift_V=shift_V,
            coulombic_efficiency=constants.get("coulombic_efficiency", 1.0),
            **assemble(CellModel, {**constants, **splines}),
        )
    _warn_where_far(cell, ocv, tables, splines)
    return cell


def _require_whole_terms(tables: Mapping[str, Points], files: str) -> None:
    for key in (key for key in ("ocv_V", "r0_ohm") if key not in tables):
        raise InputError(f"{files}: there is no {key} column, and every model needs one. Add it, or its file.")
    for key in tables:
        for partner in (partner for partner in _NEEDS.get(key, ()) if partner not in tables):
            other = f", or c{partner[3]}_F" if key.endswith("_ohm") else ""
            raise tables[key].refuse(f"needs {partner} too{other}. Add that column, or remove this one.")


def _require_plausible(tables: Mapping[str, Points], capacity_Ah: float, full_V: float) -> None:
    for key, points in tables.items():
        if key.endswith("_ohm") and (drop_V := np.median(points.values) * capacity_Ah) > full_V:
            raise points.refuse(
                f"would drop {drop_V:.3g} V at 1C. Check that the capacity is in Ah, and name a column of milliohms "
                f"{key.removesuffix('ohm')}mohm."
            )


def _constant(points: Points) -> float:
    if np.ptp(points.values):
        remedy = "Give --capacity in Ah." if points.key == "capacity_Ah" else "Give one value."
        raise points.refuse(f"varies from row to row, and a model has one. {remedy}")
    return float(points.values[0])


def _spline(points: Points, tables: Mapping[str, Points]) -> Spline:
    """A branch that has asinh inputs needs no resistance."""
    is_unused = not points.values.any() and any(key.startswith(f"gain{points.key[1]}_") for key in tables)
    return Spline.constant(0) if is_unused else positive_spline(points)


def _warn_where_far(cell: CellModel, ocv: Points, tables: Mapping[str, Points], splines: Mapping[str, Spline]) -> None:
    error_V = np.abs(open_circuit_V(cell, ocv.soc, ocv.temperature_C) - ocv.values)
    if error_V.max() > _NOTABLE_V:
        warn(
            f"{ocv.file}: the model's OCV is {1e3 * error_V.max():.1f} mV from the table"
            f"{ocv.place(int(error_V.argmax()))}. It rises with SOC, and moves with temperature in one shape."
        )
    for key, points in tables.items():
        error = np.abs(splines[key](points.soc, points.temperature_C) - points.values)
        row = int(np.argmax(error / np.maximum(points.values, 1e-30)))
        if error[row] > _NOTABLE_FRACTION * points.values[row]:
            at_1c = f", or {1e3 * error[row] * cell.capacity_Ah:.1f} mV at 1C" * key.endswith("_ohm")
            warn(
                f"{points.file}: the model's {key} is {100 * error[row] / points.values[row]:.1f} % from the table"
                f"{points.place(row)}{at_1c}. It is one smooth curve over SOC, times one over temperature."
            )
