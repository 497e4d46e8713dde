"""Cells and tools that several test modules use."""

import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bmsgen
from bmsgen import Branch, CellModel, Log, Spline, SurfaceLag

ROOT = Path(__file__).resolve().parents[1]
C_SOURCES = ROOT / "tests" / "c"
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wconversion", "-Wpedantic", "-Werror"]


def line(at_empty, at_full):
    return Spline([0, 1], np.linspace(at_empty, at_full, 4))


def simple_cell(**changes):
    """Simple enough for closed forms: OCV = 3 + z."""
    return replace(CellModel(capacity_Ah=2, ocv_V=line(3, 4), r0_ohm=0.05, branches=[Branch(0.03, 20)]), **changes)


def full_cell():
    """Every term that a model can have."""
    demo = bmsgen.demo_cell()
    return replace(
        demo,
        branches=[*demo.branches, Branch(line(0.02, 0.005), Spline([0, 0.4, 1], [900, 300, 500, 700, 400]))],
        surface_lags=[SurfaceLag(30, 4), SurfaceLag(120, 90)],
        coulombic_efficiency=0.99,
    )


def steady(current_A, seconds, step_s=1.0):
    time_s = np.arange(0, seconds + step_s / 2, step_s)
    return Log(time_s, np.full(len(time_s), float(current_A)))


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
