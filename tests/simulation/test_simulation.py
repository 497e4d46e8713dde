import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bmsgen
from bmsgen import BmsgenWarning, InputError, Log
from tests.support import full_cell, simple_cell, steady


def test_a_current_step_follows_the_closed_form_at_any_spacing():
    time_s = np.array([0, 0.001, 0.5, 0.5, 7, 8, 90, 2000])
    run = bmsgen.simulate(simple_cell(), Log(time_s, np.full(8, -2.0)), soc0=0.9)
    np.testing.assert_allclose(run.soc, 0.9 - time_s / 3600)
    np.testing.assert_allclose(run.voltage_V, 3.9 - time_s / 3600 - 0.1 - 0.06 * (1 - np.exp(-time_s / 20)))


def test_positive_current_charges_with_the_coulombic_efficiency():
    cell = simple_cell(coulombic_efficiency=0.9)
    assert bmsgen.simulate(cell, steady(2, 360), soc0=0.5).soc[-1] == pytest.approx(0.59)
    assert bmsgen.simulate(cell, steady(-2, 360), soc0=0.5).soc[-1] == pytest.approx(0.4)


def test_a_rested_cell_settles_at_its_ocv_and_the_hysteresis_of_its_last_load():
    cell = full_cell()
    for current_A in (-5, 5):
        run = bmsgen.simulate(
            cell, Log([0, 900, 1e5], [0, current_A, 0], None, [20, 20, 20]), soc0=0.6 - current_A / 25
        )
        soc = run.soc[-1]
        expected_V = cell.ocv_V(soc) - 5 * cell.ocv_shift_V(soc) + np.sign(current_A) * (0.02 - 0.01 * soc)
        assert run.voltage_V[-1] == pytest.approx(expected_V, abs=1e-9)


def test_every_term_agrees_with_an_ode_solver():
    cell, current_A = full_cell(), -5.0
    rate = current_A / (3600 * cell.capacity_Ah)

    def derivative(time_s, state):
        surface, at_C = state[:3].sum(), -10 + time_s / 10
        targets = [lag.lead_s(0, at_C) * rate for lag in cell.surface_lags]
        for branch in cell.branches:
            kinetic_V = [
                n.gain_V(surface, at_C) * np.arcsinh(n.alpha_per_A(0, at_C) * current_A) for n in branch.asinh_inputs
            ]
            targets.append(branch.r_ohm(surface, at_C) * current_A + sum(kinetic_V))
        taus_s = [pole.tau_s(surface, at_C) for pole in (*cell.surface_lags, *cell.branches)]
        return [rate, *((targets - state[1:-1]) / taus_s), 40 * (rate - abs(rate) * state[-1])]

    time_s = np.arange(0, 100.001, 0.002)
    start = [0.97, *[0] * 6, 2 * np.exp(-40 * 0.03) - 1]
    states = solve_ivp(derivative, (0, 100), start, t_eval=time_s, rtol=1e-8, atol=1e-11).y
    surface, at_C = states[:3].sum(axis=0), -10 + time_s / 10
    expected_V = cell.ocv_V(surface) + cell.ocv_shift_V(surface) * (at_C - 25) + states[3:-1].sum(axis=0)
    expected_V += cell.r0_ohm(surface, at_C) * current_A + cell.hysteresis.magnitude_V(surface, at_C) * states[-1]
    run = bmsgen.simulate(cell, Log(time_s, np.full(len(time_s), current_A), None, at_C), soc0=0.97)
    np.testing.assert_allclose(run.voltage_V, expected_V, atol=2e-5, rtol=0)


@pytest.mark.parametrize(("current_A", "bound_V"), [(-1e4, 0), (1e4, 8)])
def test_no_current_takes_the_voltage_below_zero_or_over_twice_the_ocv(current_A, bound_V):
    assert set(bmsgen.simulate(simple_cell(), steady(current_A, 5), soc0=0.5).voltage_V) == {bound_V}


def test_a_log_without_the_temperature_that_a_model_needs_is_pointed_out():
    with pytest.warns(BmsgenWarning, match="assumed 25 C.*--temperature"):
        run = bmsgen.simulate(full_cell(), steady(-1, 10), soc0=0.5)
    np.testing.assert_array_equal(
        run.voltage_V, bmsgen.simulate(full_cell(), steady(-1, 10, temperature_C=25), soc0=0.5).voltage_V
    )


def test_the_scores_of_a_known_offset(truth, drive):
    exact_V = bmsgen.simulate(truth, drive, soc0=1).voltage_V
    result = bmsgen.validate(truth, Log(drive.time_s, drive.current_A, exact_V + 0.01), soc0=1)
    assert (result.rmse_mV, result.max_error_mV, result.vaf_pct) == pytest.approx((10, 10, 100))
    assert result.r2 == pytest.approx(1 - 1e-4 / exact_V.var())


def test_scoring_above_an_soc_leaves_the_rest_out(truth, drive):
    run = bmsgen.simulate(truth, drive, soc0=1)
    spoiled = Log(drive.time_s, drive.current_A, run.voltage_V + 0.05 * (run.soc < 0.15))
    assert bmsgen.validate(truth, spoiled, soc0=1, above_soc=0.15).rmse_mV == 0
    assert bmsgen.validate(truth, spoiled, soc0=1).rmse_mV > 10


def test_a_missing_start_soc_is_found_and_announced(truth):
    with pytest.warns(BmsgenWarning, match="assumed a start SOC of 0.63"):
        result = bmsgen.validate(truth, bmsgen.demo_log(soc0=0.637))
    assert result.soc0_fitted
    assert result.soc0 == pytest.approx(0.637, abs=2e-4)


def test_a_log_with_no_voltage_needs_a_start_soc(truth):
    with pytest.raises(InputError, match="--soc0"):
        bmsgen.simulate(truth, steady(-1, 10))


def test_leaving_the_fitted_range_is_announced(fitted):
    with pytest.warns(BmsgenWarning, match="extrapolates, as current spans -40"):
        bmsgen.simulate(fitted, steady(-40, 10), soc0=0.5)
