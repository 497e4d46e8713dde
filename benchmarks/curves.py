"""Models from constant-current tests and datasheet curves, and their gauges, on a drive cycle that they never saw."""

from functools import cache

import bmsgen
from benchmarks import data, report
from bmsgen.report.situations import Figures, by_situation, run_situations

CELLS = ("ae-nmc", "ae-lfp")
SOURCES = ("four logs", "datasheet", "one slow log")
ERROR_MV = {
    ("ae-nmc", "four logs"): (28, 15),
    ("ae-lfp", "four logs"): (22, 15),
    ("ae-nmc", "datasheet"): (28, 15),
    ("ae-lfp", "datasheet"): (32, 20),
}
"""A target and a goal."""
OVERCONFIDENT_PCT = (1.5, 0.3)
_ABOVE_SOC = 0.15


def run() -> None:
    report.heading("Fits without a drive cycle, given no option: voltage error on one above 15 % SOC, and the gauge")
    if not data.available():
        report.skipped(data.WHY_MISSING)
        return
    for cell in CELLS:
        for source in SOURCES:
            report.figure(f"{cell} from {source}", error_mV(cell, source), "mV", *ERROR_MV.get((cell, source), ()))
            for name, each in situations(cell, source).items():
                what = f"    {name}: {each.error_pct:.2f} points, sigma {each.sigma_pct:.2f}; overconfident"
                report.figure(what, each.overconfident_pct, "%", *OVERCONFIDENT_PCT)
    sodium = bmsgen.fit([data.log(f"sodium/cycle-{rate}.csv") for rate in ("0.5c", "2c")])
    for file in (f"sodium/cycle-{rate}.csv" for rate in ("1c", "1.5c", "1c-fast-charge")):
        result = bmsgen.validate(sodium, data.log(file), soc0=data.soc0(file), above_soc=_ABOVE_SOC)
        report.figure(f"{file} from the cycles at 0.5C and 2C", result.rmse_mV, "mV")


@cache
def model(cell: str, source: str) -> bmsgen.CellModel:
    if source == "datasheet":
        return bmsgen.fit(bmsgen.read_curves(data.DATA / "datasheet" / f"{cell}.csv"))
    rates = ("0.05c", "0.5c", "1c", "2c") if source == "four logs" else ("0.05c",)
    return bmsgen.fit([data.log(f"{cell}/cc-{rate}.csv") for rate in rates])


def error_mV(cell: str, source: str) -> float:
    file = f"{cell}/drive.csv"
    return bmsgen.validate(model(cell, source), data.log(file), soc0=data.soc0(file), above_soc=_ABOVE_SOC).rmse_mV


def situations(cell: str, source: str) -> dict[str, Figures]:
    file = f"{cell}/drive.csv"
    runs, _ = run_situations(bmsgen.generate(model(cell, source)), data.log(file), data.soc0(file))
    return {name: Figures.of(own) for name, own in by_situation(runs).items()}
