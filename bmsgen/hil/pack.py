"""`replay_pack`: the compiled pack functions on the logs of cells in series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.emit.firmware import Firmware, manifest_of
from bmsgen.errors import InputError
from bmsgen.files import PathLike
from bmsgen.gauge.settings import SIGMA_UNKNOWN
from bmsgen.hil.replay import Limits, checked_firmware, directions_of, warn_of_faults
from bmsgen.hil.signals import Inputs
from bmsgen.hil.stepping import load_c
from bmsgen.logs.log import Log, as_logs, measured_voltage, start_socs

_OF_PACK = "soc", "to_empty_Ah", "to_full_Ah", "emptiest", "fullest"
_WITH_CUT_OFF = "remaining_Ah", "full_Ah", "remaining_Wh", "time_to_empty_s", "time_to_full_s"


@dataclass(frozen=True, eq=False)
class PackReplay:
    """The pack at the logs' first time, and after each period. Cells are numbered from 1."""

    time_s: Floats
    soc: Floats
    """0 when a cell is empty, and 1 when one is full."""
    to_empty_Ah: Floats
    to_full_Ah: Floats
    emptiest: Ints
    fullest: Ints
    current_offset_A: Floats
    remaining_Ah: Floats | None
    """This and the next four need firmware with a cut-off."""
    full_Ah: Floats | None
    remaining_Wh: Floats | None
    time_to_empty_s: Floats | None
    time_to_full_s: Floats | None
    limits: Mapping[str, Floats]
    """If they were asked for: "discharge_10s_A", "charge_10s_W" and so on, signed."""
    cell_soc: Floats
    """This and the rest have a column for each cell."""
    cell_soc_sigma: Floats
    cell_status: Ints
    cell_bleed_Ah: Floats
    """What to take from each, so that the whole of the smallest is usable."""


def replay_pack(
    firmware: Firmware | PathLike,
    cells: Sequence[Log],
    *,
    soc0: float | Sequence[float | None] | None = None,
    soc0_sigma: float = SIGMA_UNKNOWN,
    soh_updates: bool = True,
    limits: Limits | None = None,
) -> PackReplay:
    """Step the generated pack with a log for each cell, as `read_cells` gives them. The balancers are taken as off.

    The keywords are those of `replay`, but `soc0` may have a first guess for each cell.
    """
    logs = as_logs(cells)
    if not logs:
        raise InputError("there is no cell. Give a log for each.")
    for log in logs:
        if not (np.array_equal(log.time_s, logs[0].time_s) and np.array_equal(log.current_A, logs[0].current_A)):
            raise InputError(f"{log.name}: cells in series share their times and current. Use bmsgen.read_cells.")
    if limits and (limits.margin_sigmas or limits.load_A):
        raise InputError("a pack's limits have neither a margin nor an energy. Leave out --margin and --load.")
    # One cell's voltage may be disturbed by its balancer, so the sign is judged on their mean.
    mean = replace(
        logs[0],
        voltage_V=np.mean(list(map(measured_voltage, logs)), axis=0),
        name=logs[0].name.removesuffix(", cell 1"),
    )
    starts, firmware = start_socs(soc0, len(logs)), checked_firmware(firmware, mean, soc0_sigma)
    manifest, c = manifest_of(firmware), load_c(firmware)
    assert manifest.gauge
    inputs = [Inputs.from_log(log, manifest) for log in logs]
    voltage_V, at_C = np.array([(each.voltage_V, each.temperature_C) for each in inputs]).transpose(1, 2, 0).tolist()
    current_A = inputs[0].current_A.tolist()
    firsts = [
        {"voltage_V": v, "current_A": current_A[0], "temperature_C": t}
        if start is None
        else {"soc0": start, "soc0_sigma": soc0_sigma}
        for start, v, t in zip(starts, voltage_V[0], at_C[0], strict=True)
    ]
    pack = c.pack([c.estimator(**first, soh_updates=soh_updates) for first in firsts])
    directions = directions_of(limits, manifest.gauge.options.max_current_A) if limits else {}
    questions = {
        f"{direction}_{horizon_s:g}s": {"current_A": bounds[0], "voltage_V": bounds[1], "horizon_s": horizon_s}
        for direction, bounds in directions.items()
        for horizon_s in (limits.horizons_s if limits else ())
    }
    names = _OF_PACK + (_WITH_CUT_OFF if manifest.gauge.options.empty_voltage_V else ())
    of_pack, of_cells, answers = [], [], []
    for row in range(len(current_A)):
        if row:
            pack.step(current_A[row], voltage_V[row], at_C[row])
        of_pack.append([*(getattr(pack, name) for name in names), pack.cells[0].current_offset_A])
        estimates = np.transpose([(cell.soc, cell.soc_sigma, cell.status) for cell in pack.cells])
        of_cells.append(np.vstack([estimates, pack.bleed_Ah]))
        answers.append([pack.limit(**question) for question in questions.values()])
    columns: dict[str, Any] = dict.fromkeys(_WITH_CUT_OFF)
    columns |= dict(zip((*names, "current_offset_A"), np.transpose(of_pack), strict=True))
    columns |= {name: columns[name].astype(np.int64) + 1 for name in ("emptiest", "fullest")}
    soc, sigma, status, bleed_Ah = np.transpose(of_cells, (1, 0, 2))
    warn_of_faults(mean.name, manifest, inputs[0], np.bitwise_or.reduce(status.astype(np.int64), axis=1))
    return PackReplay(
        time_s=inputs[0].time_s,
        **columns,
        limits={
            f"{name}_{unit}": np.array([getattr(row[k], field) for row in answers])
            for k, name in enumerate(questions)
            for unit, field in (("A", "current_A"), ("W", "power_W"))
        },
        cell_soc=soc,
        cell_soc_sigma=sigma,
        cell_status=status.astype(np.int64),
        cell_bleed_Ah=bleed_Ah,
    )


def pack_columns(run: PackReplay) -> dict[str, Floats | Ints | None]:
    names = [each.name for each in fields(run) if each.name != "limits"]
    columns = {name: getattr(run, name) for name in names if not name.startswith("cell_")} | dict(run.limits)
    for name in (name for name in names if name.startswith("cell_")):
        columns |= {name.replace("cell", f"cell{k}"): each for k, each in enumerate(getattr(run, name).T, 1)}
    return columns
