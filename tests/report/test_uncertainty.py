from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter

from bmsgen import Branch, Hysteresis, Log, Spline
from bmsgen.model.terms import walk
from bmsgen.report.uncertainty import PULSE, Uncertainty
from bmsgen.simulation.linearisation import OCV, OCV_SLOPE, Trajectory
from bmsgen.simulation.open_loop import run_open_loop
from tests.support import by_temperature, full_cell, line, measure, part, simple_cell


def swapped(model, old, new):
    if model is old:
        return new
    if isinstance(model, tuple):
        return tuple(swapped(each, old, new) for each in model)
    if is_dataclass(model) and not isinstance(model, Spline):
        return replace(model, **{each.name: swapped(getattr(model, each.name), old, new) for each in fields(model)})
    return model


@pytest.fixture(scope="module")
def load(drive):
    return part(drive, slice(3000))


def test_each_sensitivity_is_what_the_simulator_gives_for_a_small_change(load):
    cell, nudge = full_cell(), 1e-6
    log = Log(load.time_s, load.current_A, None, np.linspace(0, 40, len(load)))
    run = Trajectory(cell, log, 0.95, usual_C=25)
    parameters = list(run.parameters())
    declared = {(name.symbol, name.unit) for name, value in walk(cell) if value != Spline.constant(0)}
    assert {(each.name, each.unit) for each in parameters} == {(OCV, "V"), (OCV_SLOPE, "V/K"), *declared}
    for each in parameters:
        spline = each.spline
        tilt = np.linspace(1, 2, len(spline.control_points))
        new = Spline(spline.knots, spline.control_points * (1 + nudge * tilt), spline.temperature_factor)
        other = swapped(cell, spline, new)
        if each.name == "hysteresis rate":
            other = replace(cell, hysteresis=Hysteresis(cell.hysteresis.magnitude_V, new.control_points[0]))
        change = new(run.surface_soc) - spline(run.surface_soc)
        change /= 1 if each.name in (OCV, OCV_SLOPE) else spline(run.surface_soc)
        expected_V = run_open_loop(other, log, 0.95).voltage_V - run.voltage_V
        found_V = each.respond(change[:, None] / nudge)[:, 0] * nudge
        np.testing.assert_allclose(found_V, expected_V, atol=1e-3 * np.abs(expected_V).max(), err_msg=each.name)


def test_the_bands_cover_the_truth_under_noise_that_lasts_a_minute(load):
    """Against the scatter of an independent fit over many draws of the noise."""

    def cell_of(x):
        return simple_cell(ocv_V=Spline([0, 1], x[:4]), r0_ohm=x[4], branches=[Branch(x[5], x[6])])

    def error_V(x, voltage_V):
        return run_open_loop(cell_of(x), load, 1.0).voltage_V - voltage_V

    true = np.array([*line(3, 4).control_points, 0.05, 0.03, 20])
    pole, random = np.exp(-1 / 60), np.random.default_rng(0)
    errors, widths, covered, white = [], [], [], []
    for _ in range(20):
        noise_V = lfilter([2e-3 * np.sqrt(1 - pole**2)], [1, -pole], random.normal(size=2 * len(load)))[len(load) :]
        voltage_V = error_V(true, 0) + noise_V
        fit = least_squares(
            lambda x, v=voltage_V: error_V([*true[:2], *x], v), true[2:], x_scale=true[2:], method="lm", xtol=1e-6
        )
        log = Log(load.time_s, load.current_A, voltage_V)
        uncertainty = Uncertainty(cell_of([*true[:2], *fit.x]), [log], [1.0])
        bands = [uncertainty.band(name, 0.7, 25) for name in ("R0", "R1", "tau1")]
        errors.append(fit.x[2:] - true[4:])
        widths.append([(band.high - band.low)[0] / 2 for band in bands])
        covered.append([band.low[0] <= value <= band.high[0] for band, value in zip(bands, true[4:], strict=True)])
        white.append(2 * fit.fun.std() * np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))[2:])
    assert np.mean(covered) >= 0.9
    assert (np.mean(widths, axis=0) < 4 * np.std(errors, axis=0)).all()
    assert np.mean(np.abs(errors)[:, 1] < np.array(white)[:, 1]) < 0.5, "the textbook formula should fail here"


def test_twin_branches_are_not_determined_though_their_sum_is(load):
    cell = simple_cell(branches=[Branch(0.015, 20), Branch(0.015, 20)])
    uncertainty = Uncertainty(cell, [measure(cell, load)], [1.0])
    assert not uncertainty.band("R1", 0.7, 25).determined[0]
    pulse = uncertainty.band(PULSE, 0.7, 25)
    assert pulse.value[0] == pytest.approx(0.05 + 0.03 * (1 - np.exp(-0.5)))
    assert pulse.high[0] / pulse.low[0] < 1.01


def test_a_curve_is_not_determined_at_an_soc_or_a_temperature_that_no_log_visits(load):
    r0_ohm = by_temperature(Spline(np.linspace(0, 1, 11), np.full(13, 0.05)), 2)
    cell, short = simple_cell(r0_ohm=r0_ohm), part(load, slice(800))
    uncertainty = Uncertainty(cell, [measure(cell, short, soc0, 25) for soc0 in (1.0, 0.2)], [1.0, 0.2])
    assert list(uncertainty.band("R0", [0.15, 0.6, 0.95], 25).determined) == [True, False, True]
    assert not uncertainty.band("R0", 0.95, 5).determined[0]


def test_the_band_of_a_model_that_is_off_reaches_the_truth(load):
    log = measure(simple_cell(), load)
    band = Uncertainty(simple_cell(r0_ohm=0.045), [log], [1.0]).band("R0", 0.7, 25)
    assert band.low[0] <= 0.045
    assert 0.05 <= band.high[0] < 0.052


def test_the_default_fit_of_the_built_in_cell_is_determined_to_a_few_percent(truth, drive, fitted):
    uncertainty, soc = Uncertainty(fitted, [drive], [1.0]), np.linspace(0.15, 0.95, 30)
    for name, spline in {"R0": truth.r0_ohm, "R2": truth.branches[1].r_ohm, OCV: truth.ocv_V}.items():
        band = uncertainty.band(name, soc, 25)
        assert np.mean((band.low <= spline(soc)) & (spline(soc) <= band.high)) >= 0.9
        assert np.median(band.high / band.low) < 1.05


def test_a_given_ocv_has_no_band(load):
    log = measure(simple_cell(), load)
    free, given = (
        Uncertainty(simple_cell(), [log], [1.0], given_ocv=each).band(OCV, 0.7, 25) for each in (False, True)
    )
    assert given.low == given.value == given.high
    assert free.low < free.value < free.high
