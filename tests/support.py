"""Cells and tools that several test modules use."""

import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bmsgen
from bmsgen import AsinhInput, Branch, CellModel, Hysteresis, Log, Spline, SurfaceLag
from bmsgen.hil.signals import Inputs
from bmsgen.model.spline import as_spline, following

ROOT = Path(__file__).resolve().parents[1]
C_SOURCES = ROOT / "tests" / "c_runtime" / "programs"
SHORT_PACE = 0.1
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wconversion", "-Wpedantic", "-Werror"]


def line(at_empty, at_full):
    return Spline([0, 1], np.linspace(at_empty, at_full, 4))


def simple_cell(**changes):
    """Simple enough for closed forms: OCV = 3 + z."""
    return replace(CellModel(capacity_Ah=2, ocv_V=line(3, 4), r0_ohm=0.05, branches=[Branch(0.03, 20)]), **changes)


def warming(ratio):
    """A factor that falls by this ratio from -20 C to 20 C, and again to 60 C."""
    return following(lambda at_C: ratio ** ((20 - at_C) / 40), [-20, 0, 20, 40, 60])


def by_temperature(value, ratio):
    spline = as_spline(value)
    return Spline(spline.knots, spline.control_points, warming(ratio))


def full_cell():
    """Every term that a model can have."""
    demo = bmsgen.demo_cell()
    kinetics = [AsinhInput(by_temperature(line(0.04, 0.02), 1.3), by_temperature(0.5, 4)), AsinhInput(0.01, 3)]
    slow_tau_s = Spline([0, 0.4, 1], [900, 300, 500, 700, 400])
    return replace(
        demo,
        r0_ohm=by_temperature(demo.r0_ohm, 2),
        branches=[
            Branch(0, by_temperature(line(3, 1.5), 3), kinetics),
            Branch(by_temperature(demo.branches[0].r_ohm, 5), by_temperature(8, 2)),
            demo.branches[1],
            Branch(line(0.02, 0.005), slow_tau_s),
        ],
        surface_lags=[SurfaceLag(30, 4), SurfaceLag(by_temperature(120, 3), by_temperature(90, 1.5))],
        hysteresis=Hysteresis(by_temperature(line(0.02, 0.01), 1.2), 40),
        ocv_shift_V=Spline([0, 1], [-4e-4, 0, 2e-4, 1e-4], Spline([-20, 60], np.linspace(-45, 35, 4))),
        coulombic_efficiency=0.99,
    )


def flat_cell():
    """In the manner of LFP."""
    ocv_V = Spline([0, 0.05, 0.15, 0.6, 0.95, 1], [2.7, 3.1, 3.22, 3.29, 3.3, 3.33, 3.35, 3.55])
    return replace(bmsgen.demo_cell(), ocv_V=ocv_V, hysteresis=Hysteresis(0.015, 25))


def steady(current_A, seconds, step_s=1.0, temperature_C=None):
    time_s = np.arange(0, seconds + step_s / 2, step_s)
    at_C = None if temperature_C is None else np.full(len(time_s), temperature_C)
    return Log(time_s, np.full(len(time_s), float(current_A)), None, at_C)


def measure(cell, load, soc0=1.0, temperature_C=None):
    """The cell's response to a log's current, with 0.5 mV of noise."""
    at_C = load.temperature_C if temperature_C is None else temperature_C + np.zeros(len(load))
    voltage_V = bmsgen.simulate(cell, Log(load.time_s, load.current_A, None, at_C), soc0=soc0).voltage_V
    return Log(
        load.time_s, load.current_A, voltage_V + np.random.default_rng(len(load)).normal(0, 5e-4, len(load)), at_C
    )


def held(steps, current_A, voltage_V=3.5, temperature_C=25.0):
    """Inputs for the compiled C that never change."""
    return Inputs(
        np.arange(steps + 1.0), *(np.full(steps + 1, float(x)) for x in (current_A, voltage_V, temperature_C))
    )


def part(log, rows):
    return Log(log.time_s[rows], log.current_A[rows], log.voltage_V[rows], name=log.name)


def true_soc(log, soc0, capacity_Ah, time_s):
    return np.interp(time_s, log.time_s, soc0 + log.charge_Ah / capacity_Ah)


def tool(name):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    return name


def run(*command, **options):
    result = subprocess.run([str(word) for word in command], capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def write_log(path, log):
    columns = {name: values for name, values in vars(log).items() if name != "name" and values is not None}
    np.savetxt(path, np.column_stack(list(columns.values())), "%.12g", ",", header=",".join(columns), comments="")
    return path


def charge_of(cell, *, soc0=0.05, current_A=1.25, temperature_C=25.0):
    """A noise-free constant-current charge to 4.2 V, or to full."""
    log = steady(current_A, 4 * 3600 / current_A)
    model = bmsgen.simulate(cell, log, soc0=soc0)
    voltage_V, rows = model.voltage_V, slice(np.argmax((model.voltage_V > 4.2) | (model.soc > 1)))
    temperature_C = np.full(rows.stop, temperature_C)
    return bmsgen.Charge("cell", 1, Log(log.time_s[rows], log.current_A[rows], voltage_V[rows], temperature_C))


def drive_A(seconds, mean_A=-1.5):
    return mean_A * np.repeat(np.random.default_rng(1).uniform(-0.8, 2.8, seconds // 10), 10)
