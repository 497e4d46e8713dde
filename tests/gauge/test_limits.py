"""The C's limits against closed forms, and applied to the vectorised simulator."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import bmsgen
from bmsgen import Branch, InputError, Limits, Log
from tests.support import full_cell, part, simple_cell, steady

CURRENT, POWER, ENERGY = ANSWERS = "current_limit_A", "power_limit_W", "energy_Wh"


def ask(model, answer, current_A, voltage_V, horizon_s=None, at_C=25):
    horizon = {} if answer == ENERGY else {"horizon_s": horizon_s}
    return getattr(model, answer)(current_A=current_A, voltage_V=voltage_V, temperature_C=at_C, **horizon)


@pytest.fixture(scope="module")
def simple():
    c = bmsgen.load_c(bmsgen.generate(simple_cell(), max_current_A=50))

    def answer(soc, *query, capacity_Ah=2):
        model = c.model(soc0=soc)
        model.set_health(capacity_Ah=capacity_Ah)
        return ask(model, *query)

    return answer


@pytest.mark.parametrize("horizon_s", [0.25, 2, 10, 30, 600])
@pytest.mark.parametrize(("current_A", "voltage_V"), [(-50, 2.8), (50, 4.0)])
def test_the_current_limit_of_a_linear_cell_has_a_closed_form(simple, horizon_s, current_A, voltage_V):
    true_A = (voltage_V - 3.7) / (0.05 + 0.03 * -np.expm1(-horizon_s / 20) + horizon_s / 7200)
    assert 0.985 < simple(0.7, CURRENT, current_A, voltage_V, horizon_s) / true_A <= 1 + 1e-5


@pytest.mark.parametrize(("current_A", "voltage_V"), [(-50, 2.8), (50, 4.0)])
def test_the_power_limit_agrees_with_an_ode_solver(current_A, voltage_V):
    def end_V(power_W):
        def amperes(state):
            behind_V = 3 + state[0] + state[1]
            return (np.sqrt(behind_V**2 + 4 * 0.05 * power_W) - behind_V) / 0.1

        def derivative(_, state):
            return [amperes(state) / 7200, (0.03 * amperes(state) - state[1]) / 20]

        return power_W / amperes(solve_ivp(derivative, (0, 30), [0.7, 0], rtol=1e-9, atol=1e-12).y[:, -1])

    true_W = brentq(lambda power_W: end_V(power_W) - voltage_V, np.sign(current_A), 38 * np.sign(current_A))
    c = bmsgen.load_c(bmsgen.generate(simple_cell(), period_s=0.05, max_current_A=50))
    limit_W = ask(c.model(soc0=0.7), POWER, current_A, voltage_V, 30)
    assert 0.98 < limit_W / true_W <= 1


def test_the_users_current_bound_holds_when_the_voltage_allows_more(simple):
    assert simple(0.7, CURRENT, -3, 2.8, 10) == -3
    end_V = 3.7 - 3 * (0.05 + 0.03 * -np.expm1(-0.5) + 10 / 7200)
    assert simple(0.7, POWER, -3, 2.8, 10) == pytest.approx(-3 * end_V, rel=0.003)


def test_a_cell_that_is_past_its_voltage_is_allowed_nothing(simple):
    assert [simple(0.7, answer, -50, 3.8, 10) for answer in ANSWERS] == [0, 0, 0]
    assert [simple(0.7, answer, 50, 3.6, 10) for answer in ANSWERS] == [0, 0, 0]


def test_power_stops_at_the_most_that_a_cell_can_give_whatever_the_voltage_bound():
    cell = simple_cell(capacity_Ah=100, branches=[Branch(1e-6, 1)])
    c = bmsgen.load_c(bmsgen.generate(cell))
    limit_W = ask(c.model(soc0=0.7), POWER, -500, 0, 2)
    assert 0.98 < -limit_W / (3.7**2 / (4 * 0.05)) <= 1


@pytest.mark.parametrize("period_s", [0.02, 1])
def test_a_limit_holds_on_a_cell_with_every_term_whatever_it_did_before(period_s):
    cell, before = full_cell(), round(20 / period_s)
    c = bmsgen.load_c(bmsgen.generate(cell, period_s=period_s, max_current_A=60))
    for soc0, history_A, at_C in [(0.12, -8, 25), (0.5, -12, -15), (0.3, 5, 50), (0.93, 4, 0), (0.9, -20, 25)]:
        model = c.model(soc0=soc0)
        for _ in range(before):
            model.step(history_A, at_C)
        for horizon_s, (bound_A, bound_V) in [(t, b) for t in (2, 10, 30) for b in ((-60, 2.6), (60, 4.25))]:
            limit_A = ask(model, CURRENT, bound_A, bound_V, horizon_s, at_C)
            crossings_V = []
            for current_A in (limit_A, 1.02 * limit_A + bound_A / 1e5):
                all_A = np.append(np.full(before + 1, history_A), np.full(round(horizon_s / period_s), current_A))
                log = Log(period_s * np.arange(len(all_A)), all_A, None, np.full(len(all_A), at_C))
                voltage_V = bmsgen.simulate(cell, log, soc0=soc0).voltage_V[before + 1 :]
                crossings_V.append(np.max(np.sign(bound_A) * (voltage_V - bound_V)))
            assert crossings_V[0] < 1e-3 or limit_A == 0
            assert crossings_V[1] > 0 or limit_A == bound_A


def test_the_energy_of_a_slow_discharge_is_the_area_under_the_ocv(simple):
    assert simple(0.8, ENERGY, 0, 0) == pytest.approx(2 * 0.8 * 3.4, rel=1e-4)
    assert simple(0.8, ENERGY, 0, 3.3) == pytest.approx(2 * 0.5 * 3.55, rel=1e-4)
    assert simple(0.8, ENERGY, 0, 0, capacity_Ah=1.5) == pytest.approx(1.5 * 0.8 * 3.4, rel=1e-4)
    assert simple(0.8, ENERGY, 1e-3, 9) == pytest.approx(2 * 0.2 * 3.9, rel=5e-4)


@pytest.mark.parametrize(("current_A", "at_C"), [(-1, 25), (-5, -10)])
def test_the_energy_under_load_is_what_the_simulator_delivers(current_A, at_C):
    voltage_V = bmsgen.simulate(full_cell(), steady(current_A, 9000, temperature_C=at_C), soc0=0.9).voltage_V[1:]
    true_Wh = -current_A * voltage_V[: np.argmax(voltage_V < 3.0)].sum() / 3600
    c = bmsgen.load_c(bmsgen.generate(full_cell()))
    energy_Wh = ask(c.model(soc0=0.9), ENERGY, current_A, 3.0, at_C=at_C)
    assert energy_Wh == pytest.approx(true_Wh, rel=0.01)


def test_replay_gives_the_limits_of_the_estimated_state(truth, firmware, drive):
    limits = Limits(min_voltage_V=3.0, max_voltage_V=4.2, max_charge_A=2, horizons_s=[2, 30])
    found = bmsgen.replay(firmware, part(drive, slice(3000)), soc0=0.7, limits=limits).limits
    assert (found["discharge_2s_A"] <= found["discharge_30s_A"]).all()
    assert found["discharge_30s_W"].max() < 0
    assert found["charge_2s_A"][60] < found["charge_2s_A"][-1] == 2
    found = bmsgen.replay(firmware, part(drive, slice(3000)), soc0=1, soc0_sigma=0.01, limits=limits).limits
    ocv_V = truth.ocv_V(1 + drive.charge_Ah / truth.capacity_Ah)
    used_Wh = -np.sum((drive.current_A * ocv_V * drive.step_s)[100:3000]) / 3600
    assert found["energy_Wh"][100] - found["energy_Wh"][-1] == pytest.approx(used_Wh, rel=0.005)


@pytest.mark.parametrize(
    ("change", "option"),
    [
        ({"max_voltage_V": 2}, "--max-voltage"),
        ({"max_discharge_A": -5}, "--max-discharge"),
        ({"horizons_s": [0]}, "--horizons"),
    ],
)
def test_bounds_that_make_no_sense_are_refused(change, option):
    with pytest.raises(InputError, match=option):
        Limits(**{"min_voltage_V": 3, "max_voltage_V": 4.2, **change})
