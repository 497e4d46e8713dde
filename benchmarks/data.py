"""The measured data, read in place from outside the repository."""

import csv
import os
import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

import bmsgen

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


def fit(name: str) -> bmsgen.CellModel:
    """With default settings, given only the capacity and the start SOCs."""
    files = case(name).fit
    return bmsgen.fit([log(f) for f in files], capacity_Ah=case(name).capacity_Ah, soc0=[soc0(f) for f in files])


model = cache(fit)


def held_out_rmse_mV(name: str) -> float:
    files, above_soc = case(name).check, case(name).above_soc
    return float(
        np.mean([bmsgen.validate(model(name), log(f), soc0=soc0(f), above_soc=above_soc).rmse_mV for f in files])
    )


def soc_error_pct(name: str, file: str) -> tuple[float, float]:
    """Started 25 points low: the C's RMS error against counted charge after ten minutes, and its mean sigma."""
    measured = log(file)
    run = bmsgen.replay(bmsgen.generate(model(name)), measured, soc0=soc0(file) - 0.25)
    counted = np.interp(run.time_s, measured.time_s, soc0(file) + measured.charge_Ah / case(name).capacity_Ah)
    settled = run.time_s >= run.time_s[0] + 600
    return 100 * float(np.sqrt(np.mean((run.soc - counted)[settled] ** 2))), 100 * float(run.soc_sigma[settled].mean())
