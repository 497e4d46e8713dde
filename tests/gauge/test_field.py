"""The compiled estimator with the sensors and the life of a product, against the simulated truth."""

from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import BmsgenWarning, Branch, Log
from bmsgen.gauge.interface import Status
from bmsgen.hil.host import Host
from bmsgen.hil.signals import Inputs
from tests.support import by_temperature, flat_cell, full_cell, held, measure, simple_cell

FAULT = slice(1500, 1800)


@pytest.fixture(scope="module")
def bench(drive):
    """A cell at 5 C under the drive cycle: its compiled C, what good sensors read, and its true SOC."""
    cell, load = full_cell(), Log(np.arange(5000.0), drive.current_A[:5000])
    log = measure(cell, load, 0.9, 5.0)
    host = Host(bmsgen.generate(cell))
    return (
        host,
        Inputs.rounded(log.time_s, log.current_A, log.voltage_V, log.temperature_C),
        bmsgen.simulate(cell, log, soc0=0.9).soc,
    )


def spoiled(inputs, channel, change):
    values = getattr(inputs, channel).copy()
    values[FAULT] = change(values[FAULT])
    return replace(inputs, **{channel: values})


@pytest.mark.parametrize("offset_A", [0.025, -0.025])
def test_a_flat_cell_learns_the_offset_and_stops_drifting(offset_A):
    """Three days on the plateau between full charges, in which the count alone drifts by 24 points a day."""
    day_A = np.concatenate(
        [np.full(50, -1.25), np.tile(np.repeat([-1.0, 1.0], 20), 32), np.full(50, 1.25), np.zeros(60)]
    )
    log = measure(flat_cell(), Log(60.0 * np.arange(3 * 1440 + 1), [0, *np.tile(day_A, 3)]))
    sensed = Log(log.time_s, log.current_A + offset_A, log.voltage_V)
    run = bmsgen.replay(bmsgen.generate(flat_cell(), period_s=60), sensed, soc0=1)
    assert run.current_offset_A[-1] == pytest.approx(offset_A, rel=0.05)
    assert np.abs(run.soc - (1 + log.charge_Ah / 2.5))[-1440:].max() < 0.01


def test_good_sensors_raise_no_flag(bench):
    host, inputs, _ = bench
    for guess in (None, 0.0, 1.0):
        assert not host.run_estimator(inputs, guess, 0.3).results.any()


@pytest.mark.parametrize(
    ("channel", "change", "flag"),
    [
        ("voltage_V", lambda values: 0 * values, Status.VOLTAGE_IMPLAUSIBLE),
        ("voltage_V", lambda values: 0 * values + 5, Status.VOLTAGE_IMPLAUSIBLE),
        ("voltage_V", lambda values: values - 1.2, Status.VOLTAGE_IMPLAUSIBLE),
        ("voltage_V", lambda values: 0 * values + values[0], Status.VOLTAGE_STUCK),
        ("temperature_C", lambda values: 0 * values - 273, Status.TEMPERATURE_IMPLAUSIBLE),
    ],
)
def test_a_fault_is_flagged_while_it_lasts_and_does_not_move_the_estimate(bench, channel, change, flag):
    host, inputs, true_soc = bench
    trace = host.run_estimator(spoiled(inputs, channel, change), 0.7, 0.3)
    assert np.mean(trace.results[FAULT] & flag != 0) > 0.9
    assert not np.delete(trace.results, np.arange(FAULT.start, FAULT.stop)).any()
    assert np.abs(trace["soc"] - true_soc)[1400:].max() < 0.005


def test_the_charge_that_a_stuck_current_missed_is_recovered_from_the_voltage(bench):
    host, inputs, true_soc = bench
    trace = host.run_estimator(spoiled(inputs, "current_A", lambda values: 0 * values + 1), 0.7, 0.3)
    error = np.abs(trace["soc"] - true_soc)
    assert np.mean(trace.results[FAULT] & Status.CURRENT_STUCK != 0) > 0.7
    assert 0.04 < error[FAULT.stop] < 3 * trace["soc_sigma"][FAULT.stop]
    assert error[-1] < 0.015


def test_a_steady_reading_at_rest_is_not_called_stuck_whatever_the_offset():
    host = Host(bmsgen.generate(simple_cell()))
    trace = host.run_estimator(held(200_000, 0.02), 0.5, 0.01)
    assert not trace.results.any()
    assert (trace["soc"][-1], trace["current_offset_A"][-1]) == pytest.approx((0.5, 0.02), abs=1e-3)


def test_a_voltage_that_stays_off_is_believed_in_the_end():
    inputs = held(100_000, 0.0)
    inputs.voltage_V[100:] = 3.2
    host = Host(bmsgen.generate(simple_cell()))
    trace = host.run_estimator(inputs, 0.5, 0.001)
    assert trace.results[100] == Status.VOLTAGE_IMPLAUSIBLE
    assert (trace.results[-1], trace["soc"][-1]) == pytest.approx((0, 0.2), abs=0.01)


def test_a_start_on_an_open_wire_knows_that_it_knows_nothing(bench):
    trace = bench[0].run_estimator(held(0, 0, 0), None, 0)
    assert (trace["soc"][0], trace["soc_sigma"][0]) == (0.5, 0.3)


def test_replay_reports_the_faults_that_it_rode_through(fitted, drive):
    voltage_V = drive.voltage_V.copy()
    voltage_V[FAULT] = 0
    with pytest.warns(BmsgenWarning, match=r"an implausible voltage in 30\d"):
        bmsgen.replay(bmsgen.generate(fitted), Log(drive.time_s[:2000], drive.current_A[:2000], voltage_V[:2000]))


@pytest.mark.parametrize("sleep_s", [0.25, 45, 3600, 30 * 86400])
def test_a_sleep_leaves_the_estimator_where_the_cell_is(sleep_s):
    """A hard pulse, a sleep with a standby drain, and a pulse: every voltage is as the estimator predicts.

    It rests for the first steps, which look the parameters up at the temperature that the start was not told.
    """
    time_s = np.cumsum([0, *[1] * 300, sleep_s, *[1] * 300])
    log = Log(time_s, [0, 0, 0, *[-4] * 298, -1e-3, *[-2] * 300], None, np.full(602, 10.0))
    # Parameters that do not depend on the SOC, so that holding them for a block changes nothing.
    branches = [Branch(by_temperature(0.02, 5), by_temperature(8, 2)), Branch(0.015, 900)]
    cell = replace(full_cell(), r0_ohm=0.03, branches=branches, hysteresis=None, ocv_shift_V=None)
    true = bmsgen.simulate(cell, log, soc0=0.8)
    inputs = Inputs(
        time_s, log.current_A, true.voltage_V, log.temperature_C, np.where(np.arange(602) == 301, sleep_s, 0)
    )
    host = Host(bmsgen.generate(cell))
    trace = host.run_estimator(inputs, 0.8, 0.05)
    assert not trace.results.any()
    np.testing.assert_allclose(trace["soc"], true.soc, atol=2e-5)


def test_what_leaked_in_a_year_of_sleep_is_found_within_minutes():
    inputs = replace(held(1180, 0.0, 3.8), sleep_s=np.where(np.arange(1181) == 1000, 365 * 86400, 0))
    inputs.voltage_V[1000:] = 3.55
    host = Host(bmsgen.generate(simple_cell()))
    trace = host.run_estimator(inputs, 0.8, 0.01)
    assert trace["soc_sigma"][999] < 0.02 < 0.25 < trace["soc_sigma"][1000]
    assert not trace.results.any()
    assert trace["soc"][-1] == pytest.approx(0.55, abs=0.005)


@pytest.mark.parametrize("guess", [0.6, 1.0])
def test_the_display_neither_jumps_nor_goes_against_the_current_and_still_arrives(bench, guess):
    host, inputs, true_soc = bench
    trace = host.run_estimator(inputs, guess, 0.3)
    change, current_A = np.diff(trace["display_soc"]), inputs.current_A[1:]
    assert np.abs(np.diff(trace["soc"])).max() > 0.03
    assert np.abs(change).max() < 0.002
    assert change[current_A < 0].max() <= 0 <= change[current_A > 0].min()
    assert np.abs(trace["display_soc"] - true_soc)[-1000:].max() < 0.005
