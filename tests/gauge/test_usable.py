"""The number on the screen, in closed loop with a cell that is not the gauge's model of it."""

import numpy as np
import pytest

import bmsgen
from tests.support import drive_A, full_cell

CHARGER = {"charge_voltage_V": 4.2, "termination_current_A": 0.125}


def gauge_of(bench, soc0, soc0_sigma=0.01, **options):
    return bmsgen.load_c(bmsgen.generate(bench.model, **options)).estimator(soc0=soc0, soc0_sigma=soc0_sigma)


def discharge(gauge, plant, load_A, empty_V):
    """What is shown, and the share of the charge that was still to come, until the device shuts down."""
    shown, soc = [], []
    for current_A in load_A:
        gauge.step(**plant.step(current_A))
        shown.append(gauge.usable_soc)
        soc.append(plant.soc)
        if plant.voltage_V <= empty_V:
            return np.array(shown), (np.array(soc) - soc[-1]) / (1 - soc[-1])
    raise AssertionError("the load ended before the cut-off")


def charge(gauge, plant, charge_V, last_A, current_A=1.25):
    """CC-CV. Returns what is shown after each step, and the charge that was still to come."""
    shown, soc = [], []
    while current_A > last_A:
        current_A = min(current_A, current_A + 10 * (charge_V - plant.voltage_V))
        gauge.step(**plant.step(current_A))
        shown.append(gauge.usable_soc)
        soc.append(plant.soc)
    return np.array(shown), soc[-1] - np.array(soc)


@pytest.mark.parametrize(
    ("differences", "empty_V"),
    [({}, 3.3), ({"temperature_C": -5}, 3.2), ({"capacity_Ah": 2.2, "resistance_ratio": 1.8}, 3.3)],
    ids=["new", "cold", "worn"],
)
def test_it_arrives_at_zero_with_the_cut_off_and_never_rises_under_load(nmc, differences, empty_V):
    gauge, load_A = gauge_of(nmc, 1, empty_voltage_V=empty_V), drive_A(9000)
    shown, truth = discharge(gauge, nmc.plant(1, **differences), load_A, empty_V)
    assert gauge.display_soc > 0.08
    assert shown[-1] < 0.02
    assert truth[np.argmax(shown < 0.02)] < 0.08
    assert np.abs(np.diff(shown)).max() < 0.0021
    assert np.diff(shown)[load_A[1 : len(shown)] < -0.02].max() <= 0


def test_it_glides_to_zero_when_the_voltage_gets_there_first(nmc):
    gauge, plant = gauge_of(nmc, 0.3, empty_voltage_V=3.3), nmc.plant(0.3)
    shown = [gauge.usable_soc]
    for current_A in [-0.1] * 60 + [-7.0] * 150:
        gauge.step(**plant.step(current_A))
        shown.append(gauge.usable_soc)
    assert shown[60] > 0.2
    assert shown[-1] == 0
    assert np.diff(shown).min() > -0.0021


def test_an_announced_peak_can_still_be_carried_until_zero_is_shown(nmc):
    lowest_V = []
    for peak_A in (0, -5):
        gauge, plant = gauge_of(nmc, 0.6, empty_voltage_V=3.3), nmc.plant(0.6)
        gauge.set_peak_current(peak_A)
        while gauge.usable_soc > 0.01:
            gauge.step(**plant.step(-0.5))
        plant.step(-5, duration_s=30)
        lowest_V.append(plant.voltage_V)
    assert lowest_V[0] < 3.2
    assert lowest_V[1] == pytest.approx(3.3, abs=0.03)


def test_a_cut_off_that_is_set_at_run_time_holds(nmc):
    gauge = gauge_of(nmc, 1, empty_voltage_V=3.0)
    gauge.set_empty_voltage(3.55)
    shown, truth = discharge(gauge, nmc.plant(1), np.full(9000, -1.25), 3.55)
    assert gauge.soc > 0.2
    assert np.abs(shown - truth)[len(shown) // 2 :].max() < 0.05


@pytest.mark.parametrize("charge_V", [4.15, 4.05])
def test_it_shows_full_when_the_charger_stops_and_stays_there_at_rest(nmc, charge_V):
    gauge = gauge_of(nmc, 0.4, empty_voltage_V=3.0, **CHARGER | {"charge_voltage_V": charge_V})
    plant = nmc.plant(0.4)
    shown, to_come = charge(gauge, plant, charge_V, 0.125)
    assert np.diff(shown).min() >= 0
    assert np.diff(shown).max() < 0.01
    assert shown[:-30].max() < 1
    assert np.abs(1 - shown - to_come / plant.soc)[to_come < 0.1].max() < 0.01
    for _ in range(1800):
        gauge.step(**plant.step(0))
        assert gauge.usable_soc == 1
    assert gauge.soc == pytest.approx(plant.soc, abs=0.015)


def test_the_end_of_a_charge_corrects_the_soc_on_a_plateau(lfp):
    charge_V = round(float(lfp.cell.ocv_V(1)) + 0.02, 3)
    gauge = gauge_of(lfp, 0.6, 0.001, empty_voltage_V=2.8, charge_voltage_V=charge_V, termination_current_A=0.125)
    plant = lfp.plant(0.7, current_gain_error=-0.05)
    charge(gauge, plant, charge_V, 0.125)
    gauge.step(**plant.step(0))
    assert gauge.usable_soc == 1
    assert gauge.soc == pytest.approx(plant.soc, abs=0.01)


@pytest.mark.parametrize(
    ("unplugged_A", "then_A"), [(0.3, [0.0]), (1.2, [0.0, 0.2, 0.05])], ids=["unplugged", "weak source"]
)
def test_a_current_that_falls_for_another_reason_is_not_the_end_of_a_charge(nmc, unplugged_A, then_A):
    gauge, plant = gauge_of(nmc, 0.6, empty_voltage_V=3.0, **CHARGER | {"charge_voltage_V": 4.1}), nmc.plant(0.6)
    charge(gauge, plant, 4.1, unplugged_A)
    for current_A in np.repeat(then_A, 60):
        gauge.step(**plant.step(current_A))
        assert gauge.usable_soc < 0.999


def test_the_charger_can_say_that_it_has_finished(nmc):
    gauge, plant = gauge_of(nmc, 0.8, empty_voltage_V=3.3), nmc.plant(0.8)
    gauge.set_full()
    assert (gauge.usable_soc, gauge.soc) == (1, 0.8)
    shown, truth = discharge(gauge, plant, np.full(9000, -1.25), 3.3)
    assert np.abs(shown - truth / truth[0]).max() < 0.05


def test_a_cold_cell_that_has_warmed_at_rest_shows_its_charge_again():
    cell = full_cell()
    gauge = bmsgen.load_c(bmsgen.generate(cell, empty_voltage_V=3.3)).estimator(soc0=1, soc0_sigma=0.01)
    plant = bmsgen.Plant(cell, soc0=1, temperature_C=-10, voltage_noise_V=1e-3, current_noise_A=5e-4)
    discharge(gauge, plant, np.full(9000, -2.5), 3.3)
    plant.step(0, 25, duration_s=7200)
    gauge.sleep(7200, temperature_C=25)
    promised = gauge.usable_soc
    _, truth = discharge(gauge, plant, np.full(9000, -2.5), 3.3)
    assert truth[0] > 0.1
    assert promised == pytest.approx(truth[0], abs=0.05)


def test_without_a_cut_off_it_is_compiled_out():
    firmware = bmsgen.generate(bmsgen.demo_cell())
    assert "usable" not in firmware.files["cell.h"]
    assert bmsgen.replay(firmware, bmsgen.demo_log()).usable_soc is None
    with pytest.raises(bmsgen.InputError, match="Give --empty-voltage"):
        bmsgen.load_c(firmware).estimator(soc0=1).set_full()
