"""The reader that every command uses for logs."""

from pathlib import Path

import numpy as np

from bmsgen.errors import CELSIUS_RANGE, InputError, require_celsius, warn
from bmsgen.files import PathLike, read_bytes
from bmsgen.logs.log import Log
from bmsgen.logs.sign import counts_discharge_as_positive
from bmsgen.logs.table import Column, read_columns

LOG_COLUMNS = (
    Column("time_s", ("time", "testtime"), {"": 1, "s": 1, "ms": 1e-3, "min": 60, "h": 3600}),
    Column("current_A", ("current",), {"": 1, "a": 1, "ma": 1e-3}),
    Column("voltage_V", ("voltage",), {"": 1, "v": 1, "mv": 1e-3}, required=False),
    Column("temperature_C", ("temperature",), {"": 1, "c": 1, "degc": 1}, required=False, lenient=True),
)
_MAX_VOLTAGE_V = 60.0
_MAX_CURRENT_A = 1e5


def read_log(path: PathLike, *, temperature_C: float | None = None) -> Log:
    """Read a CSV file with the columns time_s, current_A and, if measured, voltage_V and temperature_C.

    A log that counts discharge as positive is turned round, with a warning. `temperature_C` stands in for
    a column that the file lacks.
    """
    columns = read_columns(read_bytes(Path(path)), LOG_COLUMNS, str(path))
    if "temperature_C" in columns:
        low_C, high_C = columns["temperature_C"].min(initial=0), columns["temperature_C"].max(initial=0)
        if low_C < CELSIUS_RANGE[0] or high_C > CELSIUS_RANGE[1]:
            wild_C = low_C if low_C < CELSIUS_RANGE[0] else high_C
            warn(f"{path}: no cell is at {wild_C:g} degrees Celsius, so the temperature was left out.")
            del columns["temperature_C"]
    if temperature_C is not None:
        require_celsius(temperature_C, f"{path}: the temperature (--temperature)")
        columns.setdefault("temperature_C", np.full(len(columns["time_s"]), float(temperature_C)))
    return checked(Log(**columns, name=str(path)))


def checked(log: Log) -> Log:
    """The log, if it can be one cell's, with positive current charging."""
    name = log.name
    _require_one_cell(log)
    if counts_discharge_as_positive(log):
        warn(f"{name}: this log counts discharge as positive. Its current was negated, so that positive charges.")
        return Log(log.time_s, -log.current_A, log.voltage_V, log.temperature_C, name=name)
    return log


def _require_one_cell(log: Log) -> None:
    if (peak_A := np.abs(log.current_A).max()) > _MAX_CURRENT_A:
        raise InputError(f"{log.name}: the current reaches {peak_A:g} A. Check its unit, and remove bad samples.")
    if log.voltage_V is None:
        return
    if (typical_V := np.median(log.voltage_V)) > _MAX_VOLTAGE_V:
        raise InputError(
            f"{log.name}: the voltage is about {typical_V:g} V, too high for a cell. "
            "If it is in millivolts, name the column voltage_mV."
        )
    if (wild := np.flatnonzero((log.voltage_V <= 0) | (log.voltage_V > 2 * typical_V))).size:
        raise InputError(
            f"{log.name}: the voltage is {log.voltage_V[wild[0]]:g} V at {log.time_s[wild[0]]:g} s, which this "
            f"cell cannot give. Check the sense wires, and remove such samples ({wild.size} in all)."
        )
