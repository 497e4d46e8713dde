"""A separately measured open-circuit voltage curve."""

from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from bmsgen.arrays import Floats, frozen
from bmsgen.constants import ROOM_C
from bmsgen.errors import InputError, require_celsius, warn
from bmsgen.files import PathLike, read_content
from bmsgen.logs.columns.options import ReadOptions
from bmsgen.logs.formats.headings import NoSuchColumn, Quantity, Query, Unit, spellings
from bmsgen.logs.formats.limits import MAX_FILE_BYTES
from bmsgen.logs.formats.vocabulary import FRACTION_UNITS, VOLTAGE_UNITS
from bmsgen.logs.ocv_from_log import ocv_points

_TABLE = Query(
    [
        Quantity("soc", ("soc|stateofcharge", "z"), FRACTION_UNITS),
        Quantity("ocv", ("ocv|emf|opencircuitvoltage|[uv]oc|ocp", "voltage|u"), VOLTAGE_UNITS, "|v", label="ocv_V"),
        Quantity(
            "slope",
            ("d(ocv|emf|u|v)dt",),
            spellings((Unit("V/K"), "vperk"), (Unit("mV/K", 1e-3), "mvperk"), (Unit("uV/K", 1e-6), "uvperk")),
            label="docv_dT_V_per_K",
        ),
    ],
    [("soc",), ("ocv",)],
)
_MAX_SLOPE_V_PER_K = 0.01


@dataclass(frozen=True, eq=False, init=False)
class OcvCurve:
    """Rested voltage against SOC, in any order. Points at one SOC are averaged.

    With a slope, the curve holds at `temperature_C` and moves by that much for each kelvin above it.
    """

    soc: Floats
    ocv_V: Floats
    slope_V_per_K: Floats | None
    temperature_C: float
    name: str

    def __init__(
        self,
        soc: ArrayLike,
        ocv_V: ArrayLike,
        slope_V_per_K: ArrayLike | None = None,
        *,
        temperature_C: float = ROOM_C,
        name: str = "OCV curve",
    ) -> None:
        z, v = frozen(soc), frozen(ocv_V)
        if z.ndim != 1 or z.shape != v.shape or not np.isfinite([z, v]).all():
            raise InputError(f"{name}: give one finite voltage for each SOC.")
        z, group = np.unique(z, return_inverse=True)
        v = np.bincount(group, v) / np.bincount(group)
        if len(z) < 4 or z[-1] - z[0] < 0.05:
            raise InputError(f"{name}: too few points. Give at least four, spread over the range of SOC.")
        if z[0] < -0.2 or z[-1] > 1.2:
            raise InputError(f"{name}: SOC runs from {z[0]:g} to {z[-1]:g}. Give fractions from 0 to 1.")
        if v.min() <= 0 or v.max() > 60:
            raise InputError(f"{name}: the voltage runs from {v.min():g} to {v.max():g}. Give a cell's, in volts.")
        if v[-1] <= v[0]:
            raise InputError(f"{name}: the voltage does not rise with SOC. Give SOC, not depth of discharge.")
        if slope_V_per_K is not None:
            slope = frozen(slope_V_per_K)
            if slope.shape != group.shape or not (np.abs(slope) <= _MAX_SLOPE_V_PER_K).all():
                raise InputError(
                    f"{name}: give one slope for each SOC, in volts per kelvin, within {_MAX_SLOPE_V_PER_K:g}."
                )
            slope_V_per_K = frozen(np.bincount(group, slope) / np.bincount(group))
        require_celsius(temperature_C, f"{name}: its temperature (--ocv-temperature)")
        vars(self).update(
            soc=frozen(z), ocv_V=frozen(v), slope_V_per_K=slope_V_per_K, temperature_C=float(temperature_C), name=name
        )


def read_ocv(path: PathLike, *, temperature_C: float | None = None, **options: Unpack[ReadOptions]) -> OcvCurve:
    """Read a table with the columns soc, ocv_V and, if measured, docv_dT_V_per_K; or the log of an OCV test.

    That test is a slow discharge or charge, or steps with long rests between. The options are those of `read_log`.
    """
    from bmsgen.logs.columns.short_table import read_table
    from bmsgen.logs.reader import read

    data = read_content(Path(path), MAX_FILE_BYTES)
    at_C = ROOM_C if temperature_C is None else temperature_C
    try:
        columns = read_table(path, _TABLE, data, options.get("sheet"))
    except NoSuchColumn as not_a_table:
        try:
            reading = read(path, options, data=data)
        except NoSuchColumn:
            raise InputError(f"{not_a_table} The log of a slow discharge will do too.") from None
        reading.notes.announce(str(path))
        return OcvCurve(*ocv_points(reading.log), temperature_C=at_C, name=str(path))
    soc, ocv_V = soc_as_fraction(columns["soc"], path), columns["ocv"]
    if 1000 < ocv_V.max() < 5500:
        warn(f"{path}: the voltage runs up to {ocv_V.max():g}, so it was read in mV.")
        ocv_V = ocv_V / 1000
    if temperature_C is None and "slope" in columns:
        warn(f"{path}: assumed that this curve holds at {ROOM_C:g} C. Give --ocv-temperature if it does not.")
    return OcvCurve(soc, ocv_V, columns.get("slope"), temperature_C=at_C, name=str(path))


def soc_as_fraction(soc: Floats, path: PathLike) -> Floats:
    """For a table's SOC column, which may be a percentage that its heading does not declare."""
    if not 5 < soc.max() <= 120:
        return soc
    warn(f"{path}: SOC runs up to {soc.max():g}, so it was read as a percentage.")
    return soc / 100
