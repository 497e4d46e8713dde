"""`auto` on cells with temperature, kinetics and hysteresis."""

from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import AsinhInput, BmsgenWarning, Branch, Log, OcvCurve
from bmsgen.model.cell import temperature_range
from tests.support import by_temperature, flat_cell, measure, part

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolates")


@pytest.fixture(scope="module")
def thermal(truth):
    return replace(truth, r0_ohm=by_temperature(truth.r0_ohm, 2), branches=[Branch(by_temperature(0.015, 4), 20)])


def thinned(log):
    return part(log, slice(None, None, 3))


def unseen_error_mV(cell, truth, temperature_C=25.0):
    return bmsgen.validate(
        cell, measure(truth, bmsgen.demo_log(soc0=0.9, seed=4), 0.9, temperature_C), soc0=0.9, above_soc=0.1
    ).rmse_mV


def test_a_temperature_law_is_recovered_and_goes_on_tamely_past_the_data(thermal, drive):
    found = bmsgen.fit([measure(thermal, thinned(drive), 1, at_C) for at_C in (0, 20, 40)], capacity_Ah=2.5, soc0=1)
    between_C = np.array([0, 10, 30, 40])
    np.testing.assert_allclose(found.r0_ohm(0.5, between_C), thermal.r0_ohm(0.5, between_C), rtol=0.02)
    assert unseen_error_mV(found, thermal, 10) < 1.5
    assert found.r0_ohm(0.5, -10) == pytest.approx(thermal.r0_ohm(0.5, -10), rel=0.05)
    assert found.r0_ohm(0.5, -200) == found.r0_ohm(0.5, -10)


def test_a_cell_that_ignores_temperature_gets_no_law(truth, drive):
    log = measure(truth, thinned(drive), 1, 25 + 15 * np.sin(thinned(drive).time_s / 500))
    assert temperature_range(bmsgen.fit(log, capacity_Ah=2.5, soc0=1)) is None


def test_butler_volmer_kinetics_are_found_and_hold_at_twice_the_current(truth, drive):
    cell = replace(truth, branches=[Branch(0, 4, [AsinhInput(0.05, 0.8)]), truth.branches[1]])
    found = bmsgen.fit(measure(cell, drive), capacity_Ah=2.5, soc0=1)
    (kinetics,) = found.branches[0].asinh_inputs
    assert (kinetics.gain_V(0.5), kinetics.alpha_per_A(0)) == pytest.approx((0.05, 0.8), rel=0.05)
    harder = Log(drive.time_s[:3000], 2 * drive.current_A[:3000])
    assert bmsgen.validate(found, measure(cell, harder), soc0=1).rmse_mV < 1.5


def test_hysteresis_is_found_on_a_flat_cell(drive):
    load = Log(drive.time_s, 0.85 * drive.current_A - 2.5 * np.sin(drive.time_s / 150))
    found = bmsgen.fit(measure(flat_cell(), load, 0.9), capacity_Ah=2.5, soc0=0.9)
    assert (found.hysteresis.magnitude_V(0.5), found.hysteresis.rate) == pytest.approx((0.015, 25), rel=0.1)


def test_a_flat_ocv_turns_up_at_full_even_if_the_log_stops_short(drive):
    found = bmsgen.fit(measure(flat_cell(), part(drive, slice(5000)), 0.8), capacity_Ah=2.5, soc0=0.8)
    assert found.ocv_V(0.98) - found.ocv_V(0.8) < 0.03 < found.ocv_V(1.0) - found.ocv_V(0.98)


def test_a_measured_temperature_slope_is_used_as_it_is(thermal, drive):
    soc = np.linspace(0, 1, 60)
    curve = OcvCurve(soc, thermal.ocv_V(soc), 5e-4 * (soc - 0.4), temperature_C=20)
    cell = replace(
        thermal,
        ocv_shift_V=bmsgen.Spline([0, 1], np.linspace(-2e-4, 3e-4, 4), bmsgen.Spline([-10, 50], [-30, -10, 10, 30])),
    )
    found = bmsgen.fit([measure(cell, thinned(drive), 1, at_C) for at_C in (0, 40)], capacity_Ah=2.5, soc0=1, ocv=curve)
    assert found.ocv_shift_V(0.9, 40) == pytest.approx(20 * 2.5e-4)
    assert found.provenance.rmse_mV < 0.6


@pytest.mark.filterwarnings("ignore:.*poorly")
def test_one_log_without_a_temperature_among_others_is_pointed_out(thermal, drive):
    short = part(drive, slice(1500))
    with pytest.warns(BmsgenWarning, match="simulated drive 1: with no temperature here.*--temperature"):
        bmsgen.fit([short, measure(thermal, short, 1, 0), measure(thermal, short, 1, 30)], capacity_Ah=2.5, soc0=1)
