from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

import bmsgen
from benchmarks import transfer
from bmsgen import BmsgenWarning, InputError, Log, OcvCurve
from bmsgen.arrays import rms
from bmsgen.identify.common.constant_circuit import Circuit
from bmsgen.identify.common.levenberg import Bounds, LeastSquares, Quadratic
from bmsgen.identify.common.ocv_curve import fit_measured_ocv
from bmsgen.identify.common.problem import Problem
from bmsgen.identify.common.samples import Samples
from bmsgen.identify.grey_box.errors import held_out_error_V
from tests.circuits import (
    CAPACITY_AH,
    ONE_BRANCH,
    R0_OHM,
    TABLE,
    TWO_BRANCHES,
    central_differences,
    found,
    load,
    ocv_V,
    response,
)

pytestmark = pytest.mark.filterwarnings("error::bmsgen.BmsgenWarning", "ignore:.*extrapolates")

LOAD = load()
C0_F = 60_000.0


def fit(logs, **options):
    return bmsgen.fit(logs, **{"capacity_Ah": CAPACITY_AH, "soc0": 1, "method": "grey-box", "ocv": TABLE, **options})


def true_values(branches):
    values = {"r0_ohm": R0_OHM}
    for k, (r_ohm, tau_s) in enumerate(branches, 1):
        values |= {f"r{k}_ohm": r_ohm, f"tau{k}_s": tau_s, f"c{k}_F": tau_s / r_ohm}
    return values


def assert_recovered(cell, values, rel):
    assert {name: found(cell)[name].value for name in values} == pytest.approx(values, rel=rel)


def circuit_for(log, *, measured_ocv, **options):
    curve = fit_measured_ocv(TABLE) if measured_ocv else None
    return Circuit(Samples(Problem(logs=(log,), capacity_Ah=CAPACITY_AH, soc0=(1.0,), ocv_V=curve)), 2, **options)


@pytest.mark.parametrize(
    ("name", "branches", "c0_F"),
    [("1rc", ONE_BRANCH, np.inf), ("2rc", TWO_BRANCHES, np.inf), ("pngv", TWO_BRANCHES, C0_F)],
)
def test_the_true_circuit_is_chosen_and_its_parameters_come_back(name, branches, c0_F):
    cell = fit(response(LOAD, branches, c0_F=c0_F))
    assert cell.provenance.settings["circuit"] == name
    assert [rung.name for rung in cell.provenance.ladder] == ["1rc", "2rc", "pngv"]
    assert_recovered(cell, true_values(branches) | ({"c0_F": c0_F} if name == "pngv" else {}), rel=0.01)
    assert cell.provenance.held_out_rmse_mV == pytest.approx(0.5, rel=0.05)
    assert cell.coulombic_efficiency == 1


def test_a_noise_free_log_gives_the_parameters_exactly():
    assert_recovered(fit(response(LOAD, TWO_BRANCHES, noise_V=0), circuit="2rc"), true_values(TWO_BRANCHES), rel=1e-5)


def test_each_of_several_logs_starts_at_rest_at_its_own_soc():
    logs = [response(load(seed, soc0), TWO_BRANCHES, soc0=soc0) for seed, soc0 in ((1, 1.0), (2, 0.6))]
    assert_recovered(fit(logs, soc0=[1, 0.6], circuit="2rc"), true_values(TWO_BRANCHES), rel=0.01)


def test_a_loss_of_charge_is_found_and_a_given_efficiency_is_held():
    log = response(LOAD, ONE_BRANCH, efficiency=0.97)
    cell = fit(log, circuit="1rc")
    assert cell.coulombic_efficiency == pytest.approx(0.97, abs=0.002)
    assert 0 < found(cell)["coulombic_efficiency"].standard_error < 0.002
    held = fit(log, circuit="1rc", efficiency=0.99)
    assert held.coulombic_efficiency == 0.99
    assert found(held)["coulombic_efficiency"].standard_error is None


def test_without_a_table_the_ocv_is_fitted_with_the_circuit():
    cell, soc = fit(response(LOAD, TWO_BRANCHES), ocv=None), np.linspace(0.12, 1, 50)
    assert cell.provenance.settings == {"circuit": "2rc", "ocv_form": "spline"}
    np.testing.assert_allclose(cell.ocv_V(soc), ocv_V(soc), atol=1e-3)
    assert_recovered(cell, true_values(TWO_BRANCHES), rel=0.03)


def test_a_polynomial_smooths_a_noisy_table():
    noisy = OcvCurve(TABLE.soc, TABLE.ocv_V + np.random.RandomState(0).normal(0, 2e-3, len(TABLE.soc)))
    log = response(LOAD, ONE_BRANCH)
    table, cubic = (fit(log, circuit="1rc", ocv=noisy, efficiency=1, **each) for each in ({}, {"ocv_degree": 3}))
    np.testing.assert_allclose(
        cubic.ocv_V(noisy.soc), np.polyval(np.polyfit(noisy.soc, noisy.ocv_V, 3), noisy.soc), atol=1e-5
    )
    assert found(cubic)["ocv_polynomial_rmse_mV"].value == pytest.approx(2, rel=0.2)
    assert cubic.provenance.rmse_mV < 0.6 * table.provenance.rmse_mV


@pytest.mark.parametrize("memory_s", [0, 30])
def test_standard_errors_match_the_scatter_of_repeated_tests(memory_s):
    logs = (response(LOAD, ONE_BRANCH, noise_V=2e-3, memory_s=memory_s, seed=seed) for seed in range(40))
    fits = [found(fit(log, circuit="1rc", efficiency=1)) for log in logs]
    for name, value in true_values(ONE_BRANCH).items():
        scatter = rms(np.array([each[name].value - value for each in fits]))
        assert 0.7 < np.mean([each[name].standard_error for each in fits]) / scatter < 1.4, name


@pytest.mark.parametrize("measured_ocv", [True, False])
def test_the_jacobian_matches_finite_differences(measured_ocv):
    circuit = circuit_for(response(LOAD, TWO_BRANCHES), measured_ocv=measured_ocv, efficiency=None, capacitor=True)
    theta = circuit.theta.copy()
    theta[[circuit.capacitor, circuit.efficiency]] = 0.05, 0.98
    expected = central_differences(circuit.error_V, theta)
    assert (np.abs(circuit.jacobian(theta) - expected).max(axis=0) < 1e-4 * np.abs(expected).max(axis=0)).all()


def test_the_held_out_error_is_that_of_a_real_refit():
    log = response(LOAD, TWO_BRANCHES, noise_V=2e-3, memory_s=30)
    circuit = circuit_for(log, measured_ocv=True, efficiency=1).fit()
    left_out, held = circuit.samples.fold == 3, circuit.theta[5:]
    refit = least_squares(lambda x: circuit.error_V(np.append(x, held))[~left_out], circuit.theta[:5], gtol=1e-14).x
    expected_V = circuit.error_V(np.append(refit, held))[left_out]
    moved_V = rms(expected_V - circuit.error_V(circuit.theta)[left_out])
    assert rms(held_out_error_V(circuit)[left_out] - expected_V) < 0.2 * moved_V


def test_an_ocv_refitted_without_the_knee_still_rises(measured):
    """This log's last block holds its whole knee. A rising OCV cannot be above where the block begins."""
    file = "calce-20r/dst-25C-80.csv"
    problem = Problem(logs=(measured.log(file),), capacity_Ah=2.06, soc0=(measured.soc0(file),))
    circuit = Circuit(Samples(problem), 2, efficiency=1).fit()
    last = slice(circuit.samples.block_edges[-2], None)
    moved_V = (held_out_error_V(circuit) - circuit.error_V(circuit.theta))[last]
    assert 0.1 < moved_V.max() < np.ptp(circuit.rested_V(circuit.theta)[last]) + 0.05


def test_the_solver_stops_on_a_bound_where_scipy_does():
    def residual(x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0], x[2] - x[1]])

    def linearise(x):
        columns = np.column_stack([central_differences(residual, x), residual(x)])
        return Quadratic.of(columns.T @ columns)

    lower, upper, start = np.full(3, -2.0), np.array([0.6, 2, 0.2]), np.array([-1.2, 1, 0])
    bounds = Bounds(lower, upper, np.ones(3))
    best = LeastSquares(lambda x: residual(x) @ residual(x), linearise, start, bounds, 1e-12, max_steps=200).solve()
    np.testing.assert_allclose(best, least_squares(residual, start, bounds=(lower, upper)).x, atol=1e-4)


@pytest.mark.usefixtures("short_profiles")
def test_a_pngv_model_predicts_another_log_and_reaches_c(tmp_path):
    bmsgen.save_model(fit(response(LOAD, TWO_BRANCHES, c0_F=C0_F), circuit="pngv"), tmp_path / "cell.json")
    cell, other = bmsgen.load_model(tmp_path / "cell.json"), response(load(1), TWO_BRANCHES, c0_F=C0_F, noise_V=0)
    assert other.charge_Ah.max() <= 0  # Past full, the table says nothing.
    assert bmsgen.validate(cell, other, soc0=1).max_error_mV < 0.3
    result = bmsgen.verify(bmsgen.generate(cell), other)
    assert result.passed
    assert result.max_voltage_error_mV < 0.05


def test_a_capacitor_that_is_not_there_is_reported():
    with pytest.warns(BmsgenWarning, match="no series capacitor"):
        cell = fit(response(LOAD, TWO_BRANCHES, c0_F=-1e6), circuit="pngv", efficiency=1)
    assert "c0_F" not in found(cell)


def test_a_parameter_on_its_bound_has_no_standard_error():
    with pytest.warns(BmsgenWarning, match="tau2_s stopped at its bound"):
        cell = fit(response(LOAD, ONE_BRANCH, c0_F=3e5), circuit="2rc", efficiency=1)
    assert found(cell)["tau2_s"].standard_error is None
    assert found(cell)["r0_ohm"].standard_error > 0


@pytest.mark.filterwarnings("ignore:.*(its bound|poorly)")
def test_an_ocv_of_another_cell_gets_a_warning():
    other = replace(TABLE, ocv_V=TABLE.ocv_V + 0.03 * np.sin(9 * TABLE.soc))
    with pytest.warns(BmsgenWarning, match="OCV may not match the logs"):
        fit(response(LOAD, ONE_BRANCH), circuit="1rc", ocv=other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"circuit": "3rc"}, "Choose from: 1rc, 2rc, pngv"),
        ({"circuit": "pngv", "ocv": None}, "needs a measured OCV"),
        ({"circuit": "pngv", "ocv_form": "spline"}, "needs a measured OCV"),
        ({"ocv_form": "lookup"}, "Choose from: table, polynomial, spline"),
        ({"ocv_form": "polynomial", "ocv": None}, "Give --ocv"),
        ({"ocv_form": "table", "ocv_degree": 5}, "has no degree"),
        ({"ocv_degree": 21}, "degree 1 to 20"),
        ({"efficiency": 98}, "from 0.5 to 1"),
        ({"efficiency": float("nan")}, "from 0.5 to 1"),
        ({"network": "wavelet"}, "has no option 'network'"),
    ],
)
def test_bad_options_name_the_remedy(options, message):
    with pytest.raises(InputError, match=message):
        fit(response(LOAD, ONE_BRANCH), **options)


def test_the_transfer_function_baseline_finds_a_linear_cell():
    def linear(load):
        log = response(load, TWO_BRANCHES, c0_F=C0_F, noise_V=0)
        soc = 1 + log.charge_Ah / CAPACITY_AH
        return Log(log.time_s, log.current_A, log.voltage_V - ocv_V(soc) + 4)

    other = linear(load(5))
    second, third = (rms(transfer.fit(linear(LOAD), order).voltage_V(other) - other.voltage_V) for order in (2, 3))
    assert third < 1e-5 < 1e-3 < second
