"""What products meet, on a cell that is not the gauge's model of it: the gauge is right, or says that it is unsure."""

from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import Log
from bmsgen.gauge.interface import Status
from tests.support import drive_A

FAULTS = ~int(Status.OUTSIDE_FIT | Status.RESTARTED)


def run(plant, gauge, currents_A):
    """Rows of true SOC, estimate, sigma, display and status."""
    rows = []
    for current_A in currents_A:
        gauge.step(**plant.step(float(current_A)))
        rows.append((plant.soc, gauge.soc, gauge.soc_sigma, gauge.display_soc, gauge.status))
    return np.rec.fromrecords(rows, names="truth,soc,sigma,display,status")


def booted(c, plant):
    return c.estimator(**plant.sample)


def is_honest(rows):
    return (np.abs(rows.soc - rows.truth) <= 3 * rows.sigma + 0.01).all()


@pytest.mark.parametrize("sleep_s", [0, 5, 7200])
def test_a_stale_record_is_given_up_within_minutes_and_the_status_says_so(nmc, sleep_s):
    before = nmc.c.estimator(soc0=0.05, soc0_sigma=0.01)
    run(nmc.plant(0.05), before, np.zeros(8000))
    gauge = nmc.c.estimator(soc0=0.5)
    assert gauge.load(before.save()) == "exact"
    gauge.sleep(sleep_s)
    rows = run(nmc.plant(0.78), gauge, drive_A(900))
    assert np.count_nonzero(rows.status[:120] & Status.RESTARTED) == 1
    assert not (rows.status & FAULTS).any()
    assert is_honest(rows[120:])
    assert np.abs(rows.soc - rows.truth)[300:].max() < 0.03
    assert abs(rows.display - rows.truth)[-1] < 0.05


def test_a_stale_start_on_a_plateau_is_given_up_too(lfp):
    rows = run(lfp.plant(0.7), lfp.c.estimator(soc0=0.04, soc0_sigma=0.01), drive_A(3600))
    assert (rows.status[:300] & Status.RESTARTED).any()
    assert is_honest(rows[300:])
    assert abs(rows.soc - rows.truth)[-1] < 0.04


@pytest.mark.parametrize("bench", ["nmc", "lfp"])
def test_a_true_start_is_never_restarted_and_no_fault_is_raised(request, bench):
    bench = request.getfixturevalue(bench)
    currents_A = np.concatenate([drive_A(4500), np.zeros(1800), np.full(2400, 2.5), np.zeros(1800)])
    rows = run(bench.plant(0.95), bench.c.estimator(soc0=0.95, soc0_sigma=0.01), currents_A)
    assert not (rows.status & ~int(Status.OUTSIDE_FIT)).any()
    assert is_honest(rows)
    assert np.abs(rows.soc - rows.truth).max() < 0.03


@pytest.mark.parametrize(("bench", "soc0", "most"), [("nmc", 0.02, 0.03), ("lfp", 0.02, 0.1), ("lfp", 0.45, 0.1)])
def test_booted_on_a_charger_it_follows_the_charge(request, bench, soc0, most):
    """The fit has seen no charge of more than a few seconds."""
    bench = request.getfixturevalue(bench)
    plant = bench.plant(soc0)
    plant.step(1.25, duration_s=200)
    rows = run(plant, booted(bench.c, plant), np.full(round((0.93 - plant.soc) * 7200), 1.25))
    assert is_honest(rows)
    assert abs(rows.soc - rows.truth)[-1] < most


def test_in_a_cold_that_the_fit_never_saw_the_soc_goes_down_with_the_cell(nmc):
    rows = run(nmc.plant(1.0, temperature_C=-15), nmc.c.estimator(soc0=1.0, soc0_sigma=0.01), drive_A(4000))
    assert not (rows.status & FAULTS).any()
    assert is_honest(rows)
    assert np.abs(rows.soc - rows.truth).max() < 0.05


def test_a_slow_discharge_does_not_talk_a_flat_cell_out_of_its_soc(lfp):
    plant, gauge = lfp.plant(1.0, period_s=30), bmsgen.load_c(bmsgen.generate(lfp.model, period_s=30))
    rows = run(plant, gauge.estimator(soc0=1.0, soc0_sigma=0.01), np.full(2300, -0.125))
    assert is_honest(rows)
    assert np.abs(rows.soc - rows.truth).max() < 0.05


def test_a_worn_cell_is_followed_without_being_told(nmc):
    plant = nmc.plant(1.0, capacity_Ah=2.0, resistance_ratio=1.4)
    rows = run(plant, nmc.c.estimator(soc0=1.0, soc0_sigma=0.01), drive_A(4200))
    assert is_honest(rows)
    assert np.abs(rows.soc - rows.truth).max() < 0.04  # Counting ends 18 points off.


def test_the_display_follows_a_tiny_load_that_the_offset_shows_as_a_charge(nmc):
    plant = nmc.plant(0.95, period_s=60, current_offset_A=0.015)
    gauge = bmsgen.load_c(bmsgen.generate(nmc.model, period_s=60)).estimator(soc0=0.95, soc0_sigma=0.01)
    rows = run(plant, gauge, np.full(24_000, -0.005))
    assert rows.truth[-1] == pytest.approx(0.15)
    assert np.abs(rows.display - rows.truth).max() < 0.05


@pytest.mark.parametrize(
    ("currents_A", "within_s"),
    [(drive_A(3000), 300), (np.resize([5.0, 5, -5, -5], 600), 20), (np.full(3000, -1.25), 2400)],
    ids=["drive", "large swings", "steady"],
)
def test_a_current_wired_the_wrong_way_round_is_flagged_and_the_sigma_owns_up(nmc, currents_A, within_s):
    rows = run(nmc.plant(0.8, current_gain_error=-2), nmc.c.estimator(soc0=0.8, soc0_sigma=0.01), currents_A)
    assert (rows.status[within_s:] & Status.CURRENT_REVERSED).all()
    assert is_honest(rows[-1:])


def test_a_steady_load_into_the_knee_is_no_stuck_current_at_a_long_period(nmc):
    plant = nmc.plant(0.5, period_s=60, current_noise_A=0, capacity_Ah=2.1)
    gauge = bmsgen.load_c(bmsgen.generate(nmc.model, period_s=60)).estimator(soc0=0.6, soc0_sigma=0.01)
    assert not (run(plant, gauge, np.full(25, -2.5)).status & Status.CURRENT_STUCK).any()


@pytest.mark.parametrize("period_s", [0.01, 1])
def test_waking_for_one_step_a_minute_is_as_good_as_stepping_all_the_time(nmc, period_s):
    """A tracker: 0.4 A for one period, then asleep at 20 mA. It starts 8 points off."""

    def errors(c, step_s, sleeps):
        plant, gauge, found = nmc.plant(0.9, period_s=step_s), c.estimator(soc0=0.82, soc0_sigma=0.1), []
        for _ in range(600):
            gauge.step(**plant.step(-0.02 - 0.38 * period_s / step_s))
            if sleeps:
                plant.step(-0.02, duration_s=60 - step_s)
                gauge.sleep(60 - step_s, -0.02)
            else:
                run(plant, gauge, np.full(59, -0.02))
            found.append(gauge.soc - plant.soc)
        return np.sqrt(np.mean(np.square(found[10:])))

    waking = errors(bmsgen.load_c(bmsgen.generate(nmc.model, period_s=period_s)), period_s, True)
    assert waking < errors(nmc.c, 1, False) + 0.002 < 0.02


@pytest.mark.parametrize("period_s", [0.01, 0.3, 7, 60])
def test_every_period_recovers_from_a_stale_start(nmc, period_s):
    load = Log(np.arange(3000.0), drive_A(3000), None, np.full(3000, 20.0))
    true = bmsgen.simulate(nmc.cell, load, soc0=0.9)
    firmware = bmsgen.generate(nmc.model, period_s=period_s)
    out = bmsgen.replay(firmware, replace(load, voltage_V=true.voltage_V), soc0=0.5, soc0_sigma=0.01)
    error = np.abs(out.soc - np.interp(out.time_s, true.time_s, true.soc))[out.time_s > 600]
    assert error.max() < 0.025
    assert not (out.status & FAULTS).any()
