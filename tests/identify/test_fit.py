from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import BmsgenWarning, Branch, InputError, Log, OcvCurve, SurfaceLag
from bmsgen.identify.common.problem import Problem
from bmsgen.identify.common.samples import FOLDS, Samples
from bmsgen.identify.common.spline_circuit.jacobian import Linearisation
from bmsgen.identify.common.spline_circuit.layout import Layout
from bmsgen.identify.common.spline_circuit.structure import Structure
from tests.support import full_cell, line, measure, part

SOC = np.linspace(0.08, 0.95, 30)
NOISE_MV = 0.5

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolates")


def fit_to(cell):
    return bmsgen.fit(bmsgen.demo_log(cell, seed=3), capacity_Ah=cell.capacity_Ah, soc0=1)


def unseen_error_mV(cell, truth):
    return bmsgen.validate(cell, bmsgen.demo_log(truth, soc0=0.9, seed=4), soc0=0.9).rmse_mV


def test_a_known_cell_is_recovered(fitted, truth):
    np.testing.assert_allclose(fitted.ocv_V(SOC), truth.ocv_V(SOC), atol=1e-3)
    np.testing.assert_allclose(fitted.r0_ohm(SOC), truth.r0_ohm(SOC), rtol=0.01)
    assert not any([fitted.surface_lags, fitted.hysteresis, *(branch.asinh_inputs for branch in fitted.branches)])
    for found, true in zip(fitted.branches, truth.branches, strict=True):
        np.testing.assert_allclose(found.r_ohm(SOC), true.r_ohm(SOC), rtol=0.03)
        np.testing.assert_allclose(found.tau_s(SOC), true.tau_s(SOC), rtol=0.02)


def test_the_residual_of_a_perfect_fit_is_the_noise(fitted):
    np.testing.assert_allclose(1e3 * fitted.residual.sigma_V(SOC), NOISE_MV, rtol=0.15)
    assert fitted.residual.correlation_time_s < 1
    assert fitted.provenance.rmse_mV < fitted.provenance.held_out_rmse_mV < 1.05 * NOISE_MV


@pytest.mark.parametrize("taus_s", [[25], [4, 60], [2, 18, 170]])
def test_the_order_is_the_cells_own(truth, taus_s):
    found = fit_to(replace(truth, branches=[Branch(0.012, tau_s) for tau_s in taus_s]))
    assert [branch.tau_s.control_points[0] for branch in found.branches] == pytest.approx(taus_s, rel=0.06)


def test_a_surface_lag_is_found_where_the_cell_has_one(truth):
    cell = replace(truth, branches=truth.branches[:1], surface_lags=[SurfaceLag(lead_s=70, tau_s=80)])
    cell = replace(cell, ocv_V=bmsgen.Spline(1.1 * np.array(cell.ocv_V.knots) - 0.06, cell.ocv_V.control_points))
    found = fit_to(cell)
    assert sum(lag.lead_s(0) for lag in found.surface_lags) == pytest.approx(70, rel=0.15)
    assert unseen_error_mV(found, cell) < 2 * NOISE_MV


def test_a_time_constant_that_varies_is_followed(truth):
    cell = replace(truth, branches=[Branch(0.02, line(60, 10))])
    (branch,) = fit_to(cell).branches
    np.testing.assert_allclose(branch.tau_s(SOC), cell.branches[0].tau_s(SOC), rtol=0.05)


@pytest.mark.parametrize("capacity_Ah", [0.04, 300])
def test_the_size_of_the_cell_does_not_matter(drive, fitted, capacity_Ah):
    scale = capacity_Ah / fitted.capacity_Ah
    found = bmsgen.fit(Log(drive.time_s, scale * drive.current_A, drive.voltage_V), capacity_Ah=capacity_Ah, soc0=1)
    np.testing.assert_allclose(scale * found.r0_ohm(SOC), fitted.r0_ohm(SOC), rtol=1e-3)


def test_logs_of_different_stretches_make_one_model(truth, drive):
    upper, lower = part(drive, slice(4500)), bmsgen.demo_log(soc0=0.55, seed=5)
    found = bmsgen.fit([upper, lower], capacity_Ah=2.5, soc0=[1, 0.55])
    assert unseen_error_mV(found, truth) < 1.2 * NOISE_MV
    assert [source.soc0 for source in found.provenance.sources] == [1, 0.55]


def test_pulses_with_slowly_logged_rests_identify_the_cell(truth):
    block_s = [0.2] * 50 + [1.0] * 40 + [0.2] * 50 + [1.0] * 40 + [5.0] * 66 + [1.0] * 20 + [30.0] * 40
    block_A = [-5.0] * 50 + [0.0] * 40 + [3.75] * 50 + [0.0] * 40 + [-1.25] * 66 + [0.0] * 60
    test = Log(np.cumsum([0, *block_s * 20]), [0, *block_A * 20])
    voltage_V = bmsgen.simulate(truth, test, soc0=1).voltage_V + np.random.default_rng(0).normal(0, 5e-4, len(test))
    found = bmsgen.fit(Log(test.time_s, test.current_A, voltage_V), capacity_Ah=2.5, soc0=1)
    check = bmsgen.demo_log(soc0=0.9, seed=4)
    assert bmsgen.validate(found, check, soc0=0.9, above_soc=0.1).rmse_mV < 2 * NOISE_MV


def test_a_noise_free_log_of_a_cell_that_any_knots_can_follow_is_fitted_exactly(truth, drive):
    ocv_V = bmsgen.Spline([0, 1], [3.0, 3.7, 3.8, 4.2])
    cell = replace(truth, ocv_V=ocv_V, r0_ohm=0.025, branches=[Branch(0.01, 8), Branch(0.015, 110)])
    exact = Log(drive.time_s, drive.current_A, bmsgen.simulate(cell, drive, soc0=0.99).voltage_V)
    assert bmsgen.fit(exact, capacity_Ah=2.5, soc0=0.99).provenance.rmse_mV < 0.005


def test_outside_its_data_a_model_stays_tame_and_says_that_it_is_unsure(truth):
    middle = part(bmsgen.demo_log(soc0=0.7, seed=6), slice(3000))
    found = bmsgen.fit(middle, capacity_Ah=2.5, soc0=0.7)
    everywhere = np.linspace(0, 1, 201)
    assert np.diff(found.ocv_V(everywhere)).min() > 0
    assert 3.0 < found.ocv_V(-9) < found.ocv_V(9) < 4.4
    np.testing.assert_allclose(found.r0_ohm(everywhere), truth.r0_ohm(everywhere), rtol=0.35)
    assert found.residual.sigma_V(1.0) > 20 * found.residual.sigma_V(0.6)


def test_a_measured_ocv_is_used_as_it_is(truth, drive):
    soc = np.linspace(0, 1, 101)
    found = bmsgen.fit(drive, capacity_Ah=2.5, soc0=1, ocv=OcvCurve(soc, truth.ocv_V(soc) + 0.004))
    np.testing.assert_allclose(found.ocv_V(SOC), truth.ocv_V(SOC) + 0.004, atol=3e-4)


def test_a_noisy_measured_ocv_still_gives_a_rising_one(truth, drive):
    soc = np.linspace(0, 1, 400)
    noisy_V = truth.ocv_V(soc) + np.random.default_rng(0).normal(0, 0.003, len(soc))
    found = bmsgen.fit(drive, capacity_Ah=2.5, soc0=1, ocv=OcvCurve(soc, noisy_V))
    assert np.diff(found.ocv_V(soc)).min() > 0
    assert np.std(found.ocv_V(soc) - truth.ocv_V(soc)) < 0.0015


def test_a_wrong_ocv_curve_is_pointed_out(truth, drive):
    soc = np.linspace(0, 1, 20)
    with pytest.warns(BmsgenWarning, match="fits this log poorly"):
        bmsgen.fit(drive, capacity_Ah=2.5, soc0=1, ocv=OcvCurve(soc, 3.2 + 0.2 * soc))


def test_the_same_log_gives_the_same_model(drive, fitted):
    assert bmsgen.fit(drive, capacity_Ah=2.5, soc0=1.0) == fitted


@pytest.mark.parametrize(
    ("current_A", "seconds", "cause"),
    [
        (lambda t: 0 * t, 3000, "at rest"),
        (lambda t: 1e-4 * np.sin(t**2), 3000, "at rest"),
        (lambda t: -1 + 1e-3 * np.sin(t**2), 3000, "constant"),
        (lambda t: -1.0 * (abs(t - 1500) < 1400), 3000, "constant"),
        (lambda t: -2.0 * (t % 10 < 5), 60, "too short"),
        (lambda t: -0.5 * (t % 10 < 5), 400, "too short"),
    ],
)
def test_a_log_that_cannot_identify_a_model_says_what_test_to_run(truth, current_A, seconds, cause):
    time_s = np.arange(float(seconds))
    voltage_V = bmsgen.simulate(truth, Log(time_s, current_A(time_s)), soc0=0.9).voltage_V
    voltage_V += np.random.default_rng(0).normal(0, 5e-4, seconds)
    with pytest.raises(InputError, match=rf"dull: .*{cause}.*Run a drive cycle"):
        bmsgen.fit(Log(time_s, current_A(time_s), voltage_V, name="dull"), capacity_Ah=2.5, soc0=0.9)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"capacity_Ah": 2500}, "in Ah"),
        ({"capacity_Ah": 1}, "SOC would span"),
        ({"capacity_Ah": -1}, "positive"),
        ({"soc0": 80}, "fraction"),
        ({"soc0": [1, 1]}, "2 values for 1 log"),
        ({"method": "magic"}, "Choose from: auto"),
        ({"rung": "lti"}, "auto has no option"),
    ],
)
def test_bad_arguments_are_refused(drive, arguments, cause):
    with pytest.raises(InputError, match=cause):
        bmsgen.fit(drive, **{"capacity_Ah": 2.5, "soc0": 1, **arguments})


def test_arrays_with_the_wrong_sign_are_refused(drive):
    with pytest.raises(InputError, match="Negate the current"):
        bmsgen.fit(Log(drive.time_s, -drive.current_A, drive.voltage_V), capacity_Ah=2.5, soc0=1)


@pytest.mark.parametrize("given_ocv", [False, True])
def test_the_jacobian_matches_finite_differences(drive, given_ocv):
    cell = full_cell()
    logs = tuple(
        measure(cell, part(drive, rows), 0.9, np.linspace(0, 40, 700)) for rows in (slice(700), slice(900, 1600))
    )
    measured = {"ocv_V": cell.ocv_V, "ocv_shift_V": cell.ocv_shift_V} if given_ocv else {}
    samples = Samples(
        Problem(logs=logs, capacity_Ah=2.5, soc0=(0.9, 0.88), free_capacity=True, free_soc0=(1,), **measured)
    )
    extras = dict.fromkeys(["varying_tau", "ocv_slope"], not given_ocv)
    structure = Structure(
        2, fast_lag=True, slow_lag=True, temperature=True, asinh_branches=1, hysteresis=True, **extras
    )
    layout = Layout(structure, samples)
    theta = layout.centre + np.random.default_rng(0).normal(0, 0.01, layout.size)
    here = Linearisation(layout, theta)
    for step in 1e-6 * np.eye(layout.size):
        change = layout.coefficients(theta + step) - layout.coefficients(theta)
        predicted_V = here.error_after(np.tile(change, (FOLDS, 1))) - here.error_V
        actual_V = Linearisation(layout, theta + step).error_V - here.error_V
        np.testing.assert_allclose(predicted_V, actual_V, atol=1e-3 * np.abs(actual_V).max() + 1e-14)
