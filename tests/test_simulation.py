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


def test_a_rested_cell_settles_at_its_ocv():
    cell = full_cell()
    run = bmsgen.simulate(cell, Log([0, 300, 1e5], [0, -5, 0]), soc0=0.8)
    assert run.voltage_V[-1] == pytest.approx(cell.ocv_V(run.soc[-1]), abs=1e-9)


def test_every_term_agrees_with_an_ode_solver():
    cell, current_A = full_cell(), -5.0
    rate = current_A / (3600 * cell.capacity_Ah)

    def derivative(_, state):
        surface = state[:3].sum()
        lags = [(lag.lead_s * rate - w) / lag.tau_s for lag, w in zip(cell.surface_lags, state[1:3], strict=True)]
        pairs = zip(cell.branches, state[3:], strict=True)
        return [rate, *lags, *((b.r_ohm(surface) * current_A - v) / b.tau_s(surface) for b, v in pairs)]

    log = steady(current_A, 400, step_s=0.02)
    states = solve_ivp(derivative, (0, 400), [0.35, 0, 0, 0, 0, 0], t_eval=log.time_s, rtol=1e-9, atol=1e-12).y
    surface = states[:3].sum(axis=0)
    expected_V = cell.ocv_V(surface) + cell.r0_ohm(surface) * current_A + states[3:].sum(axis=0)
    np.testing.assert_allclose(bmsgen.simulate(cell, log, soc0=0.35).voltage_V, expected_V, atol=2e-5, rtol=0)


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
