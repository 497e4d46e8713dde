"""State of health: accuracy on cells left out, the cost of the linear program, and a life test."""

import timeit
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

import bmsgen
from benchmarks import data, report
from bmsgen.logs.charges import Capacities
from bmsgen.logs.log import measured_voltage
from bmsgen.model.soh import Window
from bmsgen.soh.svr import support_indices
from bmsgen.synthetic.ageing import simulate_life

SETS = {
    # Nominal Ah; the target and goal for the error in percent; the target for the share of usable charges.
    "calce-cs2": (1.1, 1.0, 0.5, 95),
    "oxford-kokam": (0.74, 0.5, 0.25, 95),
    "nasa-pcoe": (2.0, 2.5, 1.5, 75),
    "calce-k2-lfp": (2.07, 2.5, 1.5, 95),
}
_MIN_SOH = 0.7


@dataclass(frozen=True)
class Score:
    rmse_pct: float
    usable_pct: float
    noisy_rmse_pct: float


@cache
def load(name: str) -> tuple[list[bmsgen.Charge], Capacities]:
    folder = data.DATA / "ageing" / name
    files = [path for path in sorted(folder.glob("*.csv")) if path.stem != "capacity"]
    return [c for path in files for c in bmsgen.read_charges(path)], bmsgen.read_capacities(folder / "capacity.csv")


@cache
def model(name: str) -> bmsgen.SohModel:
    return bmsgen.fit_soh(load(name)[0], nominal_Ah=SETS[name][0], capacities=load(name)[1])


def left_out_score(name: str) -> Score:
    """Each cell in turn (with one cell, every fourth age) through C that was made without it."""
    (charges, capacities), nominal_Ah = load(name), SETS[name][0]
    one_cell = len({charge.cell for charge in charges}) == 1
    groups = [str(k % 4) if one_cell else charge.cell for k, charge in enumerate(charges)]
    clean, noisy, random = [], [], np.random.default_rng(0)
    for left_out in dict.fromkeys(groups):
        train = [charge for charge, group in zip(charges, groups, strict=True) if group != left_out]
        test = [c for c in charges if c not in train and capacities[c.cell, c.cycle] >= _MIN_SOH * nominal_Ah]
        firmware = bmsgen.generate(bmsgen.fit_soh(train, nominal_Ah=nominal_Ah, capacities=capacities))
        clean += _errors_Ah(firmware, test, capacities)
        noisy += _errors_Ah(firmware, [_through_a_converter(charge, random) for charge in test], capacities)
    rmse_pct, noisy_pct = (100 * float(np.sqrt(np.nanmean(np.square(e)))) / nominal_Ah for e in (clean, noisy))
    return Score(rmse_pct, 100 * float(np.isfinite(clean).mean()), noisy_pct)


def life_test(firmware: bmsgen.Firmware, cycles: int) -> dict[bool, tuple[float, bmsgen.Replay]]:
    """The worst SOC error in points after the first ten minutes, with the updates on and off."""
    log, soc, _, _ = simulate_life(cycles, end_soh=0.75, end_resistance=1.5)
    runs = {updates: bmsgen.replay(firmware, log, soh_updates=updates) for updates in (True, False)}
    return {updates: (100 * float(np.abs(run.soc - soc)[600:].max()), run) for updates, run in runs.items()}


def run() -> None:
    _life()
    _linear_program()
    if not data.available():
        report.heading("SOH on measured cells")
        report.skipped(data.WHY_MISSING)
        return
    for name, (_, target, goal, usable) in SETS.items():
        report.heading(f"SOH on {name}")
        score, fit, charges = left_out_score(name), model(name).provenance, load(name)[0]
        assert fit
        report.figure(f"RMS capacity error of the C, {fit.left_out}", score.rmse_pct, "%", target, goal)
        report.figure("the same with 1 mV of noise and a 1 mV converter", score.noisy_rmse_pct, "%")
        report.figure("the same from the peak's height alone, in Python", fit.held_out_rmse_pct["peak height"], "%")
        report.figure("charges with no result", 100 - score.usable_pct, "%", 100 - usable, 0)
        result = bmsgen.verify(bmsgen.generate(model(name)), charges)
        report.figure("C against Python, fitted curve", result.max_curve_error_mV, "mV", 0.2, 0.05)
        report.figure("C against Python, capacity", result.max_capacity_error_pct, "%", 0.1, 0.02)
        report.figure("state", result.soh_state_bytes or 0, "bytes", 96, 48)
        found = bmsgen.check_invariance(model(name), charges)
        report.figure("rising distortions that keep the support vectors", found.monotonic_same_pct or 0, "%")
        report.figure("charges that keep them", found.charges_same_pct or 0, "%")
        report.figure("median RMS fit of the first set", float(np.median([c.fit_rms_mV for c in found.charges])), "mV")


def _errors_Ah(firmware: bmsgen.Firmware, charges: Sequence[bmsgen.Charge], capacities: Capacities) -> list[float]:
    pairs = zip(bmsgen.estimate_soh(firmware, charges), charges, strict=True)
    return [(found.capacity_Ah or np.nan) - capacities[charge.cell, charge.cycle] for found, charge in pairs]


def _through_a_converter(charge: bmsgen.Charge, random: np.random.Generator) -> bmsgen.Charge:
    """The noise goes on the logged samples, so a slow log gets less averaging than firmware would."""
    log = charge.log
    voltage_V = np.round(measured_voltage(log) + random.normal(0, 1e-3, len(log)), 3)
    return replace(charge, log=bmsgen.Log(log.time_s, log.current_A, voltage_V, log.temperature_C))


@cache
def _simulated_model() -> bmsgen.SohModel:
    charges, capacities = bmsgen.demo_ageing()
    return bmsgen.fit_soh(charges, nominal_Ah=2.5, capacities=capacities, start_soc=0.2)


def _life() -> None:
    report.heading("200 cycles of the simulated cell, fading to 75 % and gaining 50 % resistance")
    firmware = bmsgen.generate(bmsgen.fit(bmsgen.demo_log(seed=1), capacity_Ah=2.5, soc0=1), _simulated_model())
    results = life_test(firmware, 200)
    report.figure("worst SOC error, updates on", results[True][0], "points", 2)
    report.figure("worst SOC error, updates off", results[False][0], "points")
    report.figure("SOH state beside a cell model", bmsgen.verify(firmware).soh_state_bytes or 0, "bytes", 96, 48)


def _linear_program() -> None:
    report.heading("Fitting one curve: the linear program's time over that of the product with h")
    soh = _simulated_model()
    for points in (25, 50, 100, 200):
        window = Window(trigger_V=soh.window.trigger_V, width_Ah=soh.window.width_Ah, points=points)
        voltage_V = soh.basis.values(window.grid_Ah) @ (np.array(soh.reference_V) @ soh.h)
        report.figure(
            f"{points} points",
            _time_ratio(replace(soh, window=window, reference_V=tuple(voltage_V), calibration=None)),
            "",
        )


def _time_ratio(soh: bmsgen.SohModel) -> float:
    voltage_V, h, basis = np.array(soh.reference_V), soh.h, soh.basis
    arguments = soh.window.grid_Ah, voltage_V, basis.kernel_width_Ah, basis.tolerance_V
    program_s = min(timeit.repeat(lambda: support_indices(*arguments), number=1, repeat=3))
    return program_s / (min(timeit.repeat(lambda: voltage_V @ h, number=1000, repeat=3)) / 1000)
