from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import bmsgen
from bmsgen import AsinhInput, BmsgenWarning, Branch, InputError, Log, OcvCurve
from bmsgen.identify.common.problem import Problem
from bmsgen.identify.thermal_lpv import local
from bmsgen.identify.thermal_lpv.laws import Laws, Response
from bmsgen.identify.thermal_lpv.method import RUNGS
from bmsgen.identify.thermal_lpv.overpotential import Overpotential
from bmsgen.synthetic import race
from tests.support import by_temperature, line, measure, part, simple_cell

pytestmark = pytest.mark.filterwarnings("ignore:.*(extrapolates|poorly)")

LINE = OcvCurve(np.linspace(0, 1, 5), np.linspace(3, 4, 5))


def fit(logs, **options):
    return bmsgen.fit(logs, **{"capacity_Ah": race.CAPACITY_AH, "soc0": 1, "method": "thermal-lpv", **options})


@pytest.fixture(scope="module")
def lab():
    return race.lab_logs()


@pytest.fixture(scope="module")
def rungs(lab):
    return {rung: fit(lab, rung=rung) for rung in RUNGS}


def test_each_rung_beats_the_last_on_every_unseen_race(rungs):
    for log in race.other_races():
        assert log.current_A.min() == -20 * race.CAPACITY_AH
        assert np.ptp(log.temperature_C) > 20
        errors_mV = [bmsgen.validate(cell, log, soc0=1).rmse_mV for cell in rungs.values()]
        assert all(better < 0.9 * worse for worse, better in pairwise(errors_mV))
        assert errors_mV[-1] < errors_mV[0] / 15


def test_the_default_is_the_best_rung_and_the_file_keeps_the_ladder(tmp_path, lab, rungs):
    bmsgen.save_model(fit(lab), tmp_path / "cell.json")
    cell = bmsgen.load_model(tmp_path / "cell.json")
    assert cell == rungs["asinh2"]
    assert tuple(rung.name for rung in cell.provenance.ladder) == RUNGS


def test_the_papers_alphas_come_close_to_the_search_on_a_cell_like_its_own(lab, rungs):
    cell = fit(lab, paper=True)
    assert [each.alpha_per_A(0) for each in cell.branches[0].asinh_inputs] == [0.15, 0.2]
    assert cell.provenance.rmse_mV < 2 * rungs["asinh2"].provenance.rmse_mV


def test_the_emf_and_its_temperature_slope_come_from_the_pulse_tests(rungs):
    cell, soc = rungs["lti"], np.linspace(0.25, 0.95, 15)
    for at_C in (20, 35, 50):
        true_V = [race.emf_V(z, at_C) for z in soc]
        np.testing.assert_allclose(cell.ocv_V(soc) + cell.ocv_shift_V(soc, at_C), true_V, atol=1.5e-3)


def test_the_c_of_the_top_rung_agrees_with_python(rungs):
    result = bmsgen.verify(bmsgen.generate(rungs["asinh2"], period_s=0.2), race.race_log(2))
    assert result.passed
    assert result.max_voltage_error_mV < 0.1


def overpotential(cell, load, temperatures_C):
    logs = [Log(load.time_s, load.current_A, None, at_C + np.zeros(len(load))) for at_C in temperatures_C]
    logs = [
        Log(log.time_s, log.current_A, bmsgen.simulate(cell, log, soc0=1).voltage_V, log.temperature_C) for log in logs
    ]
    return Overpotential(
        Problem(logs=tuple(logs), capacity_Ah=2, soc0=(1,) * len(logs), ocv_V=line(3, 4)), range(len(logs))
    )


def test_the_local_fits_of_a_first_order_cell_are_exact(drive):
    cell = simple_cell(r0_ohm=by_temperature(0.05, 2), branches=[Branch(by_temperature(0.03, 3), 20)])
    data = overpotential(cell, Log(np.arange(1500.0), -np.abs(drive.current_A[:1500]) / 2), (0, 20, 40))
    groups, as_designed = local.local_groups(data)
    assert as_designed
    for group, at_C in zip(groups, (0, 20, 40), strict=True):
        point, a = local.arx(data, group), np.exp(-1 / 20)
        expected = a, float(cell.r0_ohm(0, at_C)), (1 - a) * cell.branches[0].r_ohm(0, at_C)
        assert (point.a, point.d_ohm, point.b_ohm) == pytest.approx(expected, rel=1e-6)
    laws = local.temperature_laws(data, groups, data.used)
    assert (laws.beta_d_per_K, laws.beta_b_per_K) == pytest.approx(-np.log([2, 3]) / 40, abs=0.0013)


def test_the_search_finds_the_alpha_of_a_cell_of_the_fitted_form(drive):
    cell = simple_cell(
        r0_ohm=by_temperature(0.01, 2), branches=[Branch(0, 6, [AsinhInput(by_temperature(0.06, 2), 0.3)])]
    )
    gentle, hard = (Log(drive.time_s[:900], -scale * np.abs(drive.current_A[:900])) for scale in (0.5, 3))
    logs = [
        *(measure(cell, gentle, 1, at_C) for at_C in (10, 25, 40)),
        measure(cell, hard, 1, np.linspace(10, 40, 900)),
    ]
    found = fit(logs, capacity_Ah=2, ocv=LINE, rung="asinh1")
    (kinetics,) = found.branches[0].asinh_inputs
    assert (kinetics.alpha_per_A(0), found.branches[0].tau_s(0, 25)) == pytest.approx((0.3, 6), rel=0.05)
    assert found.provenance.rmse_mV < 0.7


def test_the_jacobian_matches_finite_differences_on_uneven_steps(drive):
    data = overpotential(simple_cell(), part(drive, slice(None, 600, 1)), (0, 17, 40))
    laws = Laws(np.array([[0.9, 0.8], [0.05, 0.02], [2e-3, 1e-3], [4e-3, 3e-3]]), -0.03, -0.05, (0.4,))
    here = Response(laws, data)
    for column, step in zip(here.jacobian().T, 1e-8 * np.eye(8), strict=True):
        moved_V = Response(replace(laws, ends=laws.ends + step.reshape(4, 2)), data).error_V
        np.testing.assert_allclose(column, (moved_V - here.error_V) / 1e-8, atol=1e-5 * np.abs(column).max())


def test_races_alone_give_a_model_and_say_what_was_missing():
    with pytest.warns(BmsgenWarning) as caught:
        cell = fit([race.race_log(1, 15), race.race_log(5, 30)])
    assert "no pulse-discharge test" in str(caught[-2].message)
    assert "Heat and current may be confused" in str(caught[-1].message)
    assert bmsgen.validate(cell, race.race_log(2), soc0=1).rmse_mV < 30


def test_what_the_method_cannot_use_is_refused_with_the_remedy(drive, lab):
    with pytest.raises(InputError, match=r"simulated drive 1: .*under 5 K.*--method auto"):
        fit(drive, capacity_Ah=2.5)
    with pytest.raises(InputError, match=r"no temperature.*--temperature"):
        fit(part(drive, slice(None)), capacity_Ah=2.5)
    with pytest.raises(InputError, match="Choose from: lti"):
        fit(lab, rung="top")
