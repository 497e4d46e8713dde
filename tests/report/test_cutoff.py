from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import Log
from bmsgen.report.cutoff import Discharge, run_to_cutoff
from tests.support import line, part

# From 3 to 4 V with 0.1 ohm, so that 1 A reaches 3.1 V at 20 % SOC, and a charge at 0.1 A reaches 3.91 V at 90 %.
CELL = bmsgen.CellModel(capacity_Ah=1.0, ocv_V=line(3.0, 4.0), r0_ohm=0.09, branches=[bmsgen.Branch(0.01, 10)])


def logged(current_A, soc0=1.0, step_s=1.0):
    time_s = step_s * np.arange(len(current_A))
    load = Log(time_s, np.array(current_A, float))
    return Log(time_s, load.current_A, bmsgen.simulate(CELL, load, soc0=soc0).voltage_V, name="bench.csv")


def shown_as(usable_soc):
    """Over 1000 s, in which the truth falls evenly from 1 to 0."""
    time_s = np.arange(1001.0)
    truth = 1 - time_s / 1000
    return Discharge("log", 3.0, time_s, 3 + truth, truth, usable_soc(truth), truth).figures


@pytest.fixture(scope="module")
def gauge():
    return bmsgen.generate(CELL, empty_voltage_V=3.1, period_s=2)


def test_a_screen_that_dies_at_30_percent_has_that_left_and_strands_nothing():
    expected = {"left_pct": 30 * 0.97, "stranded_pct": 0, "error_pct": 30 / np.sqrt(3), "jump_pct": 0.03}
    assert shown_as(lambda truth: 0.3 + 0.7 * truth) == pytest.approx(expected, rel=1e-3)


def test_a_screen_that_drops_to_zero_early_strands_the_rest_and_has_nothing_left():
    expected = {"left_pct": 0, "stranded_pct": 20, "error_pct": 100 * np.sqrt(0.2**3 / 3), "jump_pct": 20}
    assert shown_as(lambda truth: np.where(truth > 0.2005, truth, 0)) == pytest.approx(expected, rel=5e-3)


def test_the_truth_runs_from_the_fullest_moment_to_the_first_touch_of_the_cut_off(gauge):
    found = run_to_cutoff(gauge, logged([1] * 361 + [-1] * 3000, soc0=0.8), 0.8)
    assert found.time_s[-1] == pytest.approx(0.7 * 3600, abs=2)
    assert found.true_usable_soc == pytest.approx((0.7 - found.time_s / 3600) / 0.8, abs=1e-3)
    assert found.soc[-1] == pytest.approx(0.2, abs=0.005)
    assert max(found.figures.values()) < 2


def test_full_is_where_the_products_charger_stops():
    firmware = bmsgen.generate(CELL, empty_voltage_V=3.1, charge_voltage_V=3.91, termination_current_A=0.1)
    found = run_to_cutoff(firmware, logged([-1] * 2500, soc0=0.8), 0.8)
    assert found.true_usable_soc[0] == pytest.approx(0.6 / 0.7, abs=2e-3)
    assert found.error_pct < 2


def test_a_dip_that_is_shorter_than_a_period_ends_the_discharge(gauge):
    current_A = np.full(30000, -1.0)
    current_A[18005] = -5
    assert run_to_cutoff(gauge, logged(current_A, step_s=0.1), 1.0).time_s[-1] == 1802


def test_a_log_counts_if_it_stops_within_5_mv_of_the_cut_off(gauge):
    log = logged([-1] * 3000)
    near, far = (part(log, log.voltage_V > volts) for volts in (3.103, 3.107))
    assert run_to_cutoff(gauge, near, 1.0).time_s[-1] == pytest.approx(near.duration_s, abs=2)
    assert run_to_cutoff(gauge, far, 1.0) is None


def test_nothing_is_scored_without_a_cut_off_or_a_deep_discharge_that_a_device_would_survive(gauge):
    log = logged([-1] * 3000)
    assert run_to_cutoff(gauge, log, 1.0)
    assert run_to_cutoff(bmsgen.generate(CELL), log, 1.0) is None
    assert run_to_cutoff(gauge, logged([-1] * 1000, soc0=0.4), 0.4) is None
    assert run_to_cutoff(gauge, replace(log, voltage_V=np.where(log.time_s == 100, 3, log.voltage_V)), 1.0) is None
