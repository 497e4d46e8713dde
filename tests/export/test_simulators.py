"""The exports in the real packages, which are also an independent check of bmsgen's own simulator."""

import os
import runpy
import textwrap
from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import Hysteresis, Log
from bmsgen.export.formats import export_model
from bmsgen.export.losses import Drive
from bmsgen.model.cell import Coverage
from tests.support import by_temperature, full_cell, line

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

pytestmark = pytest.mark.filterwarnings("ignore::bmsgen.BmsgenWarning")

FULL = full_cell()
NO_LAGS = replace(FULL, surface_lags=())
FOR_PYBAMM = replace(NO_LAGS, hysteresis=None, coulombic_efficiency=1)
FOR_THEVENIN = replace(NO_LAGS, branches=FULL.branches[1:], hysteresis=Hysteresis(0.02, 40))
# Seconds and C-rate: hard pulses both ways, rests, and long stretches that reach the knee.
STEPS = [(10, 0), (20, -3), (30, 0), (40, 1.5), (900, -1), (200, 0), (600, 0.7), (10, -4), (2300, -1), (100, 0)]


def load(target, cell, folder):
    export_model(cell, target).write(folder)
    return runpy.run_path(str(folder / f"cell_{target}.py"))


def own_voltage_V(cell, steps, soc0, at_C):
    """At the end of each second."""
    current_A = np.repeat([0] + [cell.capacity_Ah * rate for _, rate in steps], [1] + [seconds for seconds, _ in steps])
    log = Log(np.arange(len(current_A)), current_A, None, np.full(len(current_A), at_C))
    return bmsgen.simulate(cell, log, soc0=soc0).voltage_V[1:]


def in_pybamm(module, capacity_Ah, steps, soc0, at_C):
    import pybamm

    values = module["get_parameter_values"](soc0, at_C)
    values["Current function [A]"] = "[input]"
    solver = pybamm.IDAKLUSolver(rtol=1e-7, atol=1e-9)
    simulation, voltages_V = pybamm.Simulation(module["get_model"](), parameter_values=values, solver=solver), []
    for seconds, rate in steps:
        inputs = {"Current function [A]": -capacity_Ah * rate}
        solution = simulation.step(seconds, t_interp=np.arange(seconds + 1.0), inputs=inputs, save=False)
        voltages_V.append(solution["Voltage [V]"].entries[1:])
    return np.concatenate(voltages_V)


def in_thevenin(module, capacity_Ah, steps, soc0, at_C, stride=1):
    """At every `stride` seconds of each step."""
    import thevenin

    model, state = thevenin.Prediction(module["get_params"](soc0, at_C)), module["get_state"](soc0, at_C)
    model.set_options(rtol=1e-7, atol=1e-9)
    voltages_V = []
    for seconds, rate in steps:
        for _ in range(seconds // stride):
            state = model.take_step(state, -capacity_Ah * rate, stride)
            voltages_V.append(state.voltage)
    return np.array(voltages_V)


@pytest.mark.parametrize(("cell", "at_C"), [(bmsgen.demo_cell(), 25), (FOR_PYBAMM, -10), (FOR_PYBAMM, 45)])
def test_pybamm_gives_our_voltage_within_a_millivolt(tmp_path, cell, at_C):
    theirs_V = in_pybamm(load("pybamm", cell, tmp_path), cell.capacity_Ah, STEPS, 0.85, at_C)
    assert np.abs(theirs_V - own_voltage_V(cell, STEPS, 0.85, at_C)).max() < 1e-3


@pytest.mark.parametrize(("cell", "at_C"), [(bmsgen.demo_cell(), 25), (FOR_THEVENIN, -10), (FOR_THEVENIN, 45)])
def test_thevenin_gives_our_voltage_within_a_millivolt(tmp_path, cell, at_C):
    theirs_V = in_thevenin(load("thevenin", cell, tmp_path), cell.capacity_Ah, STEPS, 0.85, at_C, stride=10)
    assert np.abs(theirs_V - own_voltage_V(cell, STEPS, 0.85, at_C)[9::10]).max() < 1e-3


@pytest.mark.parametrize("target", ["pybamm", "thevenin"])
def test_the_example_in_a_modules_first_lines_runs(tmp_path, monkeypatch, target):
    monkeypatch.syspath_prepend(tmp_path)
    cell = bmsgen.demo_cell()
    export_model(cell, target, name="example").write(tmp_path)
    scope = {}
    exec(textwrap.dedent((tmp_path / f"example_{target}.py").read_text().split('"""')[1].split("\n\n")[2]), scope)
    solution = scope["solution"]
    last_V = solution["Voltage [V]"].entries[-1] if target == "pybamm" else solution.vars["voltage_V"][-1]
    assert last_V == pytest.approx(own_voltage_V(cell, [(600, -1)], 0.9, 25)[-1], abs=1e-3)


def test_the_error_that_is_stated_is_the_one_that_pybamm_shows(tmp_path):
    import pybamm

    # A narrow range of SOC keeps the drive short.
    lag = bmsgen.SurfaceLag(200, 60)
    cell = replace(bmsgen.demo_cell(), surface_lags=[lag], hysteresis=Hysteresis(0.004, 40))
    cell = replace(cell, coverage=Coverage(soc=(0.1, 0.16), current_A=(-9, 9)))
    drive, module = Drive(cell, 25), load("pybamm", cell, tmp_path)
    values = module["get_parameter_values"](drive.soc0)
    edges_s = np.arange(len(drive.soc) - 1.0)
    time_s = np.column_stack([edges_s + 1e-4, edges_s + 1]).ravel()
    values["Current function [A]"] = pybamm.Interpolant(
        np.append(0, time_s), np.append(0, -np.repeat(drive.current_A[1:], 2)), pybamm.t
    )
    solution = pybamm.Simulation(module["get_model"](), parameter_values=values).solve(np.append(0, time_s))
    error_mV = 1e3 * (solution["Voltage [V]"](edges_s + 1) - drive.voltage_V(cell)[1:])
    total = export_model(cell, "pybamm").losses[-1]
    assert total.max_mV > 5
    assert np.abs(error_mV).max() == pytest.approx(total.max_mV, abs=1)
    assert np.sqrt(np.mean(error_mV**2)) == pytest.approx(total.rms_mV, abs=1)


def test_the_error_that_is_stated_is_the_one_that_thevenin_shows(tmp_path):
    kinetics = bmsgen.Branch(0, 3, [bmsgen.AsinhInput(0.03, 2)])
    cell = replace(bmsgen.demo_cell(), branches=[kinetics], hysteresis=Hysteresis(line(0.3, 0.01), 20))
    cell = replace(cell, coverage=Coverage(soc=(0.5, 0.55), current_A=(-9, 9)))
    drive = Drive(cell, 25)
    steps = [(1, current_A / cell.capacity_Ah) for current_A in drive.current_A[1:]]
    theirs_V = in_thevenin(load("thevenin", cell, tmp_path), cell.capacity_Ah, steps, drive.soc0, 25)
    total = export_model(cell, "thevenin").losses[-1]
    assert total.max_mV > 5
    assert 1e3 * np.abs(theirs_V - drive.voltage_V(cell)[1:]).max() == pytest.approx(total.max_mV, abs=1)


def test_each_term_that_a_simulator_lacks_is_named_in_the_result_and_in_the_file():
    lacking = {
        "pybamm": ["surface lags", "the OCV as", "hysteresis", "coulombic efficiency", "all together"],
        "thevenin": ["surface lags", "the OCV as", "asinh", "hysteresis that", "hysteresis as", "all together"],
    }
    for target, terms in lacking.items():
        export = export_model(FULL, target)
        (text,) = export.files.values()
        for term, loss in zip(terms, export.losses, strict=True):
            assert loss.term.startswith(term)
            assert 0.1 < loss.rms_mV < loss.max_mV
            assert str(loss) in " ".join(text.split())
        assert export_model(bmsgen.demo_cell(), target).losses == ()


def test_dropped_hysteresis_costs_its_magnitude():
    (loss,) = export_model(replace(bmsgen.demo_cell(), hysteresis=Hysteresis(0.02, 40)), "pybamm").losses
    assert loss.max_mV == pytest.approx(20, abs=0.01)


def test_a_branch_in_place_of_a_surface_lag_more_than_halves_the_error_of_dropping_it():
    cell = replace(bmsgen.demo_cell(), surface_lags=[bmsgen.SurfaceLag(by_temperature(60, 2), 50)])
    drive = Drive(cell, 25)
    dropped_mV = 1e3 * np.sqrt(np.mean((drive.voltage_V(cell) - drive.voltage_V(bmsgen.demo_cell())) ** 2))
    assert export_model(cell, "pybamm").losses[0].rms_mV < dropped_mV / 2
