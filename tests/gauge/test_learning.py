"""Capacity and resistance from ordinary use, with no SOH model, on a cell that is not the gauge's model of it."""

import numpy as np
import pytest

import bmsgen
from bmsgen import Log
from bmsgen.synthetic.ageing import aged_cell
from tests.gauge.conftest import unlike
from tests.support import flat_cell

pytestmark = pytest.mark.filterwarnings("ignore::bmsgen.BmsgenWarning")

PERIOD_S, NEW_AH = 60, 2.5


@pytest.fixture(scope="module")
def firmware():
    return bmsgen.generate(bmsgen.demo_cell(), period_s=PERIOD_S)


def cycles(count, depth, capacity_Ah):
    """Down and up at C/2, with an hour's rest after each."""
    half = np.r_[np.full(round(120 * depth), capacity_Ah / 2), np.zeros(60)]
    return np.tile(np.r_[-half, half], count)


def replayed(firmware, cell, soc0, currents_A, offset_A=0.0):
    current_A = np.r_[0, currents_A]
    time_s, at_C = PERIOD_S * np.arange(len(current_A)), np.full(len(current_A), 20.0)
    voltage_V = bmsgen.simulate(cell, Log(time_s, current_A, None, at_C), soc0=soc0).voltage_V
    noise_V = np.random.default_rng(0).normal(0, 1e-3, len(time_s))
    log = Log(time_s, current_A + offset_A, voltage_V + noise_V, at_C)
    return bmsgen.replay(firmware, log, soc0=soc0, soc0_sigma=0.01)


def test_deep_cycles_teach_the_capacity_and_narrow_its_sigma(firmware):
    run = replayed(firmware, unlike(aged_cell(0.8, 1.4)), 0.95, cycles(10, 0.85, 2.0))
    assert run.capacity_Ah[[0, -1]] == pytest.approx([NEW_AH, 2.0], rel=0.025)
    assert run.capacity_sigma_Ah[-1] < run.capacity_sigma_Ah[0] / 2


def test_the_resistance_is_learnt_within_its_sigma(firmware):
    run = replayed(firmware, aged_cell(0.9, 1.5), 0.95, cycles(60, 0.85, 2.25))
    assert abs(run.resistance_ratio[-1] - 1.5) < run.resistance_sigma[-1] < 0.07


@pytest.mark.parametrize(("soc0", "offset_A"), [(0.5, 0.0125), (1.0, 0.0125), (1.0, -0.0125)])
def test_a_month_of_rest_or_float_leaves_the_capacity_and_its_sigma(firmware, soc0, offset_A):
    run = replayed(firmware, unlike(bmsgen.demo_cell()), soc0, np.zeros(30 * 1440), offset_A)
    assert run.capacity_Ah == pytest.approx(NEW_AH, rel=0.005)
    assert run.capacity_sigma_Ah.min() > 0.95 * run.capacity_sigma_Ah[0]


def test_shallow_cycles_on_a_plateau_leave_the_sigma_wide():
    run = replayed(bmsgen.generate(flat_cell(), period_s=PERIOD_S), flat_cell(), 0.55, cycles(30, 0.1, NEW_AH))
    assert run.capacity_Ah == pytest.approx(NEW_AH, rel=0.005)
    assert run.capacity_sigma_Ah.min() > 0.75 * run.capacity_sigma_Ah[0]


def test_the_sigma_grows_while_the_cell_is_never_seen_near_empty(firmware):
    shallow = cycles(400, 0.4, NEW_AH)
    run = replayed(firmware, bmsgen.demo_cell(), 0.8, np.r_[shallow, cycles(5, 0.77, NEW_AH)])
    early, late, after_deep_cycles = run.capacity_sigma_Ah[[len(shallow) // 20, len(shallow), -1]]
    assert late > 2 * max(early, after_deep_cycles)


def test_a_given_health_reads_back_as_given_and_is_then_taken_as_known(firmware):
    gauge = bmsgen.load_c(firmware).estimator(soc0=0.5)
    assert (gauge.soh, gauge.resistance_ratio) == (1, 1)
    gauge.set_health(capacity_Ah=1.9, resistance_ratio=1.7)
    assert (gauge.capacity_Ah, gauge.soh, gauge.resistance_ratio) == (1.9, 0.76, 1.7)
    assert gauge.capacity_sigma_Ah == pytest.approx(NEW_AH * gauge.soh_sigma, rel=1e-3)
    assert 0.01 <= gauge.capacity_sigma_Ah / 1.9 < 0.015
    assert gauge.resistance_sigma == pytest.approx(0.03, rel=1e-3)
