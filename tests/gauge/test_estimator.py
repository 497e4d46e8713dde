"""The compiled C against known truths, not against the Python reference."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import bmsgen
from bmsgen import BmsgenWarning, Branch, Log
from bmsgen.gauge.tuning import Constants
from bmsgen.hil.host import Host
from bmsgen.hil.signals import Inputs
from tests.support import flat_cell, held, simple_cell, true_soc

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolates")

CURRENT_CLAMPED, OUTSIDE_FIT = 1, 4


@pytest.fixture(scope="module")
def check():
    return bmsgen.demo_log(soc0=0.8, seed=7)


def error_after_ten_minutes(run, log, soc0=0.8):
    return (run.soc - true_soc(log, soc0, 2.5, run.time_s))[run.time_s > 600]


@pytest.mark.parametrize("guess", [None, 0.0, 0.55, 1.0])
@pytest.mark.parametrize("period_s", [0.05, 1, 10])
def test_the_estimate_converges_from_anywhere(fitted, check, guess, period_s):
    run = bmsgen.replay(bmsgen.generate(fitted, period_s=period_s), check, soc0=guess)
    assert np.abs(error_after_ten_minutes(run, check)).max() < 0.003


def test_a_start_from_voltage_inverts_the_ocv_and_allows_for_the_load():
    firmware = bmsgen.generate(simple_cell(), error_budget_mV=0.01)
    rested = bmsgen.replay(firmware, Log([0, 1], [0, 0], [3.42, 3.42]))
    loaded = bmsgen.replay(firmware, Log([0, 1], [-2, -2], [3.32, 3.32]))
    assert rested.soc[0] == pytest.approx(0.42, abs=2e-6)
    # With its RC branch settled too, the loaded cell would be at 0.48.
    assert 0.42 < loaded.soc[0] < 0.48
    assert rested.soc_sigma[0] + 0.1 < loaded.soc_sigma[0]


def test_a_trusted_start_is_not_thrown_away(firmware, check):
    run = bmsgen.replay(firmware, check, soc0=0.79, soc0_sigma=0.0001)
    assert (run.soc - true_soc(check, 0.8, 2.5, run.time_s))[30] == pytest.approx(-0.01, abs=5e-4)


def test_the_reported_uncertainty_matches_the_errors_of_sensors_as_specified(fitted, check):
    firmware = bmsgen.generate(fitted, voltage_error_mV=3, current_offset_mA=10, current_gain_error_pct=1)
    scores = []
    for volts, amps, gain in np.random.default_rng(0).standard_normal((20, 3)) * [0.003, 0.01, 0.01]:
        sensed = Log(check.time_s, check.current_A * (1 + gain) + amps, check.voltage_V + volts)
        run = bmsgen.replay(firmware, sensed, soc0=0.55)
        scores.append(error_after_ten_minutes(run, check) / run.soc_sigma[run.time_s > 600])
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_the_voltage_holds_down_the_drift_of_a_current_offset(fitted, check):
    sensed = Log(check.time_s, check.current_A + 0.05, check.voltage_V)
    counted_error = 0.05 * check.duration_s / 3600 / 2.5
    run = bmsgen.replay(bmsgen.generate(fitted, current_offset_mA=50), sensed, soc0=0.8)
    assert np.abs(error_after_ten_minutes(run, check)).max() < counted_error / 3


def test_the_covariance_settles_where_the_riccati_equation_says():
    """At rest, with a slope of 1 V, the SOC, the offset and the model's error are a linear system of their own."""
    firmware = bmsgen.generate(simple_cell(), period_s=60, voltage_error_mV=0, current_offset_mA=100)
    # The documented errors: a multiple of 10 mV, a share of the drop at C/2, and the position of the OCV.
    constants = Constants()
    drop_V = 0.05 + 0.03 * -np.expm1(-60 / 20)
    error_V = np.linalg.norm([constants.fit_factor * 0.01, constants.drop_error * drop_V, constants.ocv_position_error])
    kept = np.exp(-60 / constants.error_lifetime_s)
    transition = np.array([[1, -60 / 7200, 0], [0, 1, 0], [0, 0, kept]])
    noise = np.diag([1e-6 * 60 / 3600, 0.1**2 * 60 / (7 * 86400), 1 - kept**2])
    measure, white = np.array([[1], [0], [error_V]]), (constants.white_fraction * error_V) ** 2
    before = solve_discrete_are(transition.T, measure, noise, [[white]])
    variance = before[0, 0] - (before @ measure)[0, 0] ** 2 / ((measure.T @ before @ measure).item() + white)
    trace = Host(firmware).run_estimator(held(20_000, 0.0), 0.2, 0.3)
    assert trace["soc"][-1] == pytest.approx(0.5, abs=2e-6)
    assert trace["soc_sigma"][-1] == pytest.approx(np.hypot(variance**0.5, constants.bias_fraction * error_V), rel=2e-3)


def test_a_filter_that_is_certain_and_wrong_does_not_stay_stuck():
    host = Host(bmsgen.generate(simple_cell()))
    trace = host.run_estimator(held(200_000, 0.0), 0.9, 0.0)
    assert trace["soc_sigma"][17:].min() > 0
    assert trace["soc"][-1] == pytest.approx(0.5, abs=1e-3)


def test_a_microampere_in_a_storage_cell_still_counts():
    cell = simple_cell(capacity_Ah=300, r0_ohm=3e-4, branches=[Branch(2e-4, 20)])
    host = Host(bmsgen.generate(cell, period_s=60))
    model = host.run_model(held(1_000_000, 1e-6), 0.5).state_after(1_000_000, "model")
    assert host.call("model_soc_ppm", model) / 1e6 - 0.5 == pytest.approx(1e-6 * 60e6 / 3600 / 300, abs=1e-6)


def test_a_branch_of_100000_periods_follows_its_exponential_and_settles():
    cell = simple_cell(capacity_Ah=100, r0_ohm=0.001, branches=[Branch(0.03, 1000)])
    host = Host(bmsgen.generate(cell, period_s=0.01, max_current_A=50, error_budget_mV=0.01))
    trace = host.run_model(held(1_500_000, -0.01), 0.5)
    time_s = 0.01 * np.arange(1, 1_500_001)
    expected_V = 3.5 - 0.01 * (time_s / 3.6e5 + 0.001 + 0.03 * -np.expm1(-time_s / 1000))
    assert np.abs(trace.results[1:] / 1e6 - expected_V).max() < 3e-6


def test_the_status_says_when_the_fitted_range_or_the_clamp_is_passed(firmware):
    current_A, voltage_V, temperature_C = np.transpose(
        [(0, 3.7, 25), (0, 3.7, 25), (0, 3.7, -10), (-15, 3.3, 25), (-99, 3.2, 25)]
    )
    host = Host(firmware)
    trace = host.run_estimator(Inputs(np.arange(5.0), current_A, voltage_V, temperature_C), 0.5, 0.001)
    assert list(trace.results) == [0, 0, OUTSIDE_FIT, OUTSIDE_FIT, OUTSIDE_FIT | CURRENT_CLAMPED]


def test_replay_says_when_charge_was_lost_to_the_clamp(fitted, check):
    with pytest.warns(BmsgenWarning, match="--max-current"):
        bmsgen.replay(bmsgen.generate(fitted, max_current_A=1), check)


def test_after_a_sleep_that_overdraws_the_cell_its_soc_is_found_again():
    firmware = bmsgen.generate(flat_cell(), period_s=60)
    sleep_s = np.where(np.arange(61) == 1, 3e9, 0)
    inputs = replace(held(60, -0.001, float(flat_cell().ocv_V(0.1))), sleep_s=sleep_s)
    trace = Host(firmware).run_estimator(inputs, 0.5, 0.01)
    assert trace["soc"][1] == 0
    assert (np.abs(trace["soc"] - 0.1) < 2 * trace["soc_sigma"])[1:].all()
    assert trace["soc_sigma"][-1] < 0.06
