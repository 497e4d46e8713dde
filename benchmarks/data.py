"""The measured data, read in place from outside the repository."""

import csv
import os
import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import bmsgen
from bmsgen.arrays import Floats

DATA = Path(os.environ.get("BMSGEN_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
WHY_MISSING = f"the measured data is not part of the project and is not at {DATA}; set BMSGEN_DATA to its folder"


@dataclass(frozen=True)
class Case:
    capacity_Ah: float
    fit: tuple[str, ...]
    check: tuple[str, ...]
    above_soc: float | None
    reach_mV: float
    goal_mV: float


def available() -> bool:
    return (DATA / "cases.toml").is_file()


@cache
def case(name: str) -> Case:
    entry = tomllib.loads((DATA / "cases.toml").read_text())[name]
    logs = tuple(entry["fit"]), tuple(entry["check"])
    return Case(entry["capacity_Ah"], *logs, entry.get("above_soc"), entry["reach"], entry["goal"])


@cache
def log(file: str) -> bmsgen.Log:
    return bmsgen.read_log(DATA / file)


@cache
def soc0(file: str) -> float:
    with (DATA / "start-soc.csv").open() as table:
        return next(float(row["soc0"]) for row in csv.DictReader(table) if row["file"] == file)


def fit(name: str, **options: Any) -> bmsgen.CellModel:
    """With default settings, given only the capacity and the start SOCs."""
    files = case(name).fit
    return bmsgen.fit(
        [log(f) for f in files], capacity_Ah=case(name).capacity_Ah, soc0=[soc0(f) for f in files], **options
    )


model = cache(fit)


@cache
def firmware(name: str) -> bmsgen.Firmware:
    return bmsgen.generate(model(name))


def held_out_rmse_mV(name: str, cell: bmsgen.CellModel | None = None) -> float:
    files, above_soc = case(name).check, case(name).above_soc
    return float(
        np.mean(
            [bmsgen.validate(cell or model(name), log(f), soc0=soc0(f), above_soc=above_soc).rmse_mV for f in files]
        )
    )


def sensed(name: str, file: str, offset_c_rate: float = 0.0) -> bmsgen.Log:
    """The log as a current sensor with an offset would have read it."""
    true = log(file)
    return bmsgen.Log(
        true.time_s, true.current_A + offset_c_rate * case(name).capacity_Ah, true.voltage_V, true.temperature_C
    )


def settled_error_pct(name: str, file: str, time_s: Floats, soc: Floats) -> float:
    """RMS against the cycler's counted charge, after ten minutes."""
    true = log(file)
    counted = np.interp(time_s, true.time_s, soc0(file) + true.charge_Ah / case(name).capacity_Ah)
    return 100 * float(np.sqrt(np.mean((soc - counted)[time_s >= time_s[0] + 600] ** 2)))


def soc_error_pct(name: str, file: str, offset_c_rate: float = 0.0) -> tuple[float, float]:
    """Started 25 points low: the C's RMS error against counted charge after ten minutes, and its mean sigma."""
    run = bmsgen.replay(firmware(name), sensed(name, file, offset_c_rate), soc0=soc0(file) - 0.25)
    sigma = run.soc_sigma[run.time_s >= run.time_s[0] + 600].mean()
    return settled_error_pct(name, file, run.time_s, run.soc), 100 * float(sigma)
