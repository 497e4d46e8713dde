"""Ten years at 1 Hz, in a build that stops at any signed overflow, bad shift or index out of bounds."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import bmsgen
from benchmarks.report import figure, heading
from bmsgen.hil.compiler import find_compiler

_TRAPS = "-fsanitize=undefined", "-fsanitize-undefined-trap-on-error"
_POINTS = 2001


class Span(NamedTuple):
    """SOC, SOH and resistance are ratios. The errors are read each minute, except in the day after the upset."""

    steps_so_far: float
    soc_rms: float
    soc_worst: float
    outside_3_sigma: float
    least_sigma: float
    recovery_s: float
    overconfident_s: float
    """Outside 3 sigma, in the day after the upset."""
    soh_worst: float
    resistance_worst: float
    offset_rms_A: float
    soh_updates: float
    faults: float


def live(firmware: bmsgen.Firmware, *, spans: int, days: int, fade: float, growth: float) -> list[Span]:
    """The built-in cell, as it loses `fade` of its capacity and gains `growth` in resistance. Raises on a trap."""
    with tempfile.TemporaryDirectory(prefix="bmsgen-") as name:
        folder = Path(name)
        firmware.write(folder)
        (folder / "truth.h").write_text(_truth(bmsgen.demo_cell()))
        sources = str(Path(__file__).with_suffix(".c")), "cell.c"
        build = [*find_compiler(), "-std=c99", "-O2", *_TRAPS, "-I.", *sources, "-lm", "-o", "decade"]
        subprocess.run(build, cwd=folder, check=True)
        rows = subprocess.check_output([folder / "decade", *map(str, (spans, days, fade, growth))], text=True)
    return [Span(*map(float, row.split())) for row in rows.splitlines()]


def _truth(cell: bmsgen.CellModel) -> str:
    soc = np.linspace(0, 1, _POINTS)
    table = np.column_stack([cell.ocv_V(soc), cell.r0_ohm(soc), *(branch.r_ohm(soc) for branch in cell.branches)])
    shares = [float(-np.expm1(-1 / branch.tau_s(0.5))) for branch in cell.branches]
    braces = str.maketrans("[]", "{}")
    return (
        f"#define CAPACITY_AH {cell.capacity_Ah}\n#define BRANCHES {len(shares)}\n#define POINTS {_POINTS}\n"
        f"static const double share[BRANCHES] = {str(shares).translate(braces)};\n"
        f"static const double truth[POINTS][2 + BRANCHES] = {str(table.tolist()).translate(braces)};\n"
    )


def run() -> None:
    heading("Ten years at 1 Hz: the built-in cell fades to 75 % and gains 60 % resistance")
    cell = bmsgen.fit(bmsgen.demo_log(seed=1), capacity_Ah=2.5, soc0=1.0)
    charges, capacities = bmsgen.demo_ageing()
    soh = bmsgen.fit_soh(charges, nominal_Ah=2.5, capacities=capacities, start_soc=0.2)
    years = live(bmsgen.generate(cell, soh), spans=10, days=365, fade=0.25, growth=0.6)
    figure("steps without a trap", years[-1].steps_so_far / 1e6, "million")
    figure("false sensor faults and restarts", sum(year.faults for year in years), "steps", 0)
    for label, year in (("first", years[0]), ("tenth", years[-1])):
        figure(f"SOC error in the {label} year, RMS", 100 * year.soc_rms, "points")
        figure(f"finding 5 points lost unseen in the {label} year, to within 1", year.recovery_s / 3600, "h")
    worst = Span(*np.max(years, axis=0))
    figure("the same in the worst year", worst.recovery_s / 3600, "h")
    figure("time outside 3 sigma after that loss, worst year", worst.overconfident_s / 3600, "h")
    figure("SOC error in the worst year, RMS", 100 * worst.soc_rms, "points")
    figure("SOC error, worst", 100 * worst.soc_worst, "points")
    figure("time outside 3 sigma, worst year", 100 * worst.outside_3_sigma, "%")
    figure("least sigma", 100 * min(year.least_sigma for year in years), "points")
    figure("SOH error, worst", 100 * worst.soh_worst, "points")
    figure("resistance error, worst", 100 * worst.resistance_worst, "points")
    figure("current offset's error in the worst year, RMS", 1e3 * worst.offset_rms_A, "mA")
    figure("SOH updates in the year with fewest", min(year.soh_updates for year in years), "")
