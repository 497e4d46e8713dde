"""Times, charge and energy to go, and the cycle count: the compiled C on a cell that differs from its model."""

import math
from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen.emit.firmware import with_files
from bmsgen.hil.checks.findings import Judge
from bmsgen.hil.checks.remaining import check_remaining
from bmsgen.hil.host import Host
from bmsgen.hil.specification import Specification

EMPTY_V, CHARGE_V, END_A, PERIOD_S = 3.3, 4.1, 0.125, 4.0
OPTIONS = {"period_s": PERIOD_S, "empty_voltage_V": EMPTY_V, "charge_voltage_V": CHARGE_V}


@pytest.fixture(scope="module")
def generated(truth):
    return bmsgen.generate(truth, termination_current_A=END_A, **OPTIONS)


@pytest.fixture(scope="module")
def c(generated):
    return bmsgen.load_c(generated)


def started(c, truth, soc0):
    """The cell has 3 % less capacity and 10 % more resistance than the gauge is told, and its sensors are imperfect."""
    worn = {"capacity_Ah": 0.97 * truth.capacity_Ah, "resistance_ratio": 1.1}
    sensors = {"current_offset_A": 0.003, "current_noise_A": 0.002, "voltage_noise_V": 1e-3}
    return bmsgen.Plant(truth, soc0=soc0, period_s=PERIOD_S, **worn, **sensors), c.estimator(soc0=soc0, soc0_sigma=0.01)


def hold(plant, gauge, current_A, duration_s):
    for _ in range(round(duration_s / PERIOD_S)):
        gauge.step(**plant.step(current_A))


def worst_error(shown, each_step):
    """After the first tenth, as a share of the whole."""
    to_go = np.sum(each_step) - np.cumsum(each_step)
    return np.abs(shown - to_go)[len(to_go) // 10 :].max() / to_go[0]


@pytest.mark.parametrize(
    "pattern_A", [[-2.5], [-0.8], [-3.0] * 3 + [-1.0] * 5 + [0.5] * 2], ids=["1C", "C/3", "pulses"]
)
def test_time_charge_and_energy_to_empty_are_what_the_cell_goes_on_to_give(c, truth, pattern_A):
    (plant, gauge), rows = started(c, truth, 0.85), []
    while plant.voltage_V > EMPTY_V:
        gauge.step(**plant.step(current_A := pattern_A[len(rows) % len(pattern_A)]))
        drawn_Ah = -current_A * PERIOD_S / 3600
        shown = gauge.time_to_empty_s, gauge.remaining_Ah, gauge.remaining_Wh
        rows.append((*shown, PERIOD_S, drawn_Ah, drawn_Ah * plant.voltage_V))
    columns = np.transpose(rows)
    assert max(map(worst_error, columns[:3], columns[3:])) < 0.08
    assert math.isnan(gauge.time_to_full_s)


def charge_error(plant, gauge, charger_A):
    """Of the time to full, through a CC-CV charge."""
    shown, current_A, tail_steps = [], charger_A, 0
    while current_A > END_A:
        gauge.step(**plant.step(current_A))
        shown.append(gauge.time_to_full_s)
        current_A = min(current_A + 10 * (CHARGE_V - plant.voltage_V), charger_A)
        tail_steps += current_A < charger_A
    hold(plant, gauge, 0, 60)
    assert tail_steps > 0.1 * len(shown)
    assert gauge.time_to_full_s == 0
    return worst_error(shown, np.full(len(shown), PERIOD_S))


@pytest.mark.parametrize("charger_A", [2.5, 1.0])
def test_time_to_full_includes_the_constant_voltage_tail(c, truth, charger_A):
    assert charge_error(*started(c, truth, 0.2), charger_A) < 0.08


def test_a_taper_that_is_longer_than_the_models_is_learnt_in_one_charge(c, truth):
    """The model lacks one of this cell's slow branches, which a gauge's resistance cannot stand in for."""
    plant, gauge = started(c, replace(truth, branches=[*truth.branches, bmsgen.Branch(0.012, 600)]), 0.2)
    first = charge_error(plant, gauge, 2.5)
    hold(plant, gauge, -2.5, 2300)
    assert charge_error(plant, gauge, 2.5) < min(0.08, first / 2)


def test_a_new_steady_load_shows_within_two_minutes_and_a_rest_has_no_times(c, truth):
    plant, gauge = started(c, truth, 0.8)
    assert np.isnan([gauge.time_to_empty_s, gauge.time_to_full_s]).all()
    for current_A in (-0.5, -2.0):
        hold(plant, gauge, current_A, 120)
        assert gauge.time_to_empty_s == pytest.approx(3600 * gauge.remaining_Ah / -current_A, rel=0.02)
    hold(plant, gauge, 0, 120)
    assert np.isnan([gauge.time_to_empty_s, gauge.time_to_full_s]).all()
    assert c.lib.cell_estimator_time_to_empty_s(gauge.struct) == c.lib.CELL_NOT_APPLICABLE == 2**32 - 1


def test_a_lull_in_a_changing_load_barely_moves_the_time_to_empty(c, truth):
    plant, gauge = started(c, truth, 0.9)
    for current_A in (-0.5, -1.5) * 20:
        hold(plant, gauge, current_A, 32)
    hold(plant, gauge, -0.1, 120)
    assert gauge.time_to_empty_s == pytest.approx(3600 * gauge.remaining_Ah, rel=0.15)


def test_a_product_that_mostly_sleeps_gets_the_time_for_its_mean_current(c, truth):
    plant, gauge = started(c, truth, 0.8)
    for _ in range(100):
        gauge.step(**plant.step(-1.0))
        plant.step(-0.02, duration_s=56)
        gauge.sleep(56, -0.02)
    assert gauge.time_to_empty_s == pytest.approx(3600 * gauge.remaining_Ah / ((4 * 1.0 + 56 * 0.02) / 60), rel=0.03)


def test_cycles_count_the_charge_drawn_and_survive_a_load_and_an_update(c, truth):
    plant, gauge = started(c, truth, 0.8)
    for current_A in (-2.5, 2.5) * 3:
        hold(plant, gauge, current_A, 0.97 * 1800)
    assert gauge.cycles == pytest.approx(1.5, rel=0.04)
    updated = bmsgen.load_c(bmsgen.generate(truth, period_s=1.0, empty_voltage_V=3.0))
    for firmware, outcome in ((c, "exact"), (updated, "adapted")):
        later = firmware.estimator(soc0=0.5)
        assert (later.cycles, later.load(gauge.save()), later.cycles) == (0, outcome, gauge.cycles)


def test_a_pack_lasts_as_long_as_its_emptiest_cell(c, truth):
    plants, cells = zip(*(started(c, truth, soc0) for soc0 in (0.8, 0.5, 0.7)), strict=True)
    pack, shown, drawn_Wh = c.pack(cells), [], []
    while min(plant.voltage_V for plant in plants) > EMPTY_V:
        pack.step(-2.0, [plant.step(-2.0)["voltage_V"] for plant in plants])
        shown.append((pack.time_to_empty_s, pack.remaining_Wh))
        drawn_Wh.append(2.0 * PERIOD_S / 3600 * sum(plant.voltage_V for plant in plants))
    time_s, energy_Wh = np.transpose(shown)
    assert worst_error(time_s, np.full(len(shown), PERIOD_S)) < 0.08
    assert worst_error(energy_Wh, drawn_Wh) < 0.08


def test_replay_has_only_the_outputs_that_the_options_allow(truth):
    log = bmsgen.Log(np.arange(300.0), np.full(300, -1.0), np.linspace(3.9, 3.88, 300))
    plain, cut_off = (bmsgen.replay(bmsgen.generate(truth, empty_voltage_V=each), log) for each in (None, EMPTY_V))
    assert plain.time_to_empty_s is plain.cycles is cut_off.time_to_full_s is None
    assert math.isnan(cut_off.time_to_empty_s[0])
    assert cut_off.time_to_empty_s[-1] == pytest.approx(3600 * cut_off.remaining_Ah[-1], rel=0.02)


@pytest.mark.parametrize(
    ("old", "new", "blamed"),
    [
        ("UINT32_C(60000) ", "UINT32_C(30000) ", "cell_estimator_step"),
        ("logarithm, 26", "logarithm, 27", "cell_estimator_time_to_full_s"),
    ],
)
def test_verify_finds_a_wrong_forecast(generated, old, new, blamed):
    runtime = generated.files["bmsgen_remaining.h"]
    assert old in runtime
    host = Host(with_files(generated, {"bmsgen_remaining.h": runtime.replace(old, new)}))
    check_remaining(judge := Judge(host, 0.5, 0.1), Specification(host))
    judge.finish("", 0)
    assert blamed in {each.function for each in judge.findings if not each.passed}
