from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from benchmarks import curves as measured_curves
from bmsgen import BmsgenWarning, Branch, InputError, Log, OcvCurve, Spline
from bmsgen.arrays import rms
from bmsgen.identify.common.problem import Problem
from bmsgen.identify.constant_current.circuit import Circuit
from bmsgen.identify.constant_current.points import thinned
from bmsgen.model.spline import following

pytestmark = pytest.mark.filterwarnings("ignore::bmsgen.BmsgenWarning")

CELL = bmsgen.demo_cell()


def discharge(c_rate, cell=CELL, step_s=5.0, at_C=25.0, soc0=1.0, rest_s=0.0):
    """From rest down to 3 V."""
    time_s = np.arange(0, 3600 * soc0 / c_rate, step_s)
    current_A = np.append(0, np.full(len(time_s) - 1, -2.5 * c_rate))

    def voltage_V():
        return bmsgen.simulate(cell, Log(time_s, current_A, None, np.full(len(time_s), at_C)), soc0=soc0).voltage_V

    end = np.argmax(np.append(voltage_V(), 0) < 3.0)
    time_s = step_s * np.arange(end + rest_s // step_s)
    current_A = np.append(current_A[:end], np.zeros(len(time_s) - end))
    noisy_V = voltage_V() + np.random.default_rng(0).normal(0, 5e-4, len(time_s))
    return Log(time_s, current_A, noisy_V, np.full(len(time_s), at_C), name=f"{c_rate}C")


def error_and_sigma_V(model, cell=CELL, at_C=25.0):
    """On a drive cycle above 15 % SOC, the error and what the model says of it."""
    load = bmsgen.demo_log(seed=3)
    load = replace(load, temperature_C=np.full(len(load), at_C))
    truth = bmsgen.simulate(cell, load, soc0=1)
    scored = truth.soc > 0.15
    error_V = bmsgen.simulate(model, load, soc0=1).voltage_V - truth.voltage_V
    return rms(error_V[scored]), rms(model.residual.sigma_V(truth.soc[scored]))


@pytest.fixture(scope="module")
def two_rates():
    return bmsgen.fit([discharge(0.2), discharge(1.5)])


def test_two_rates_separate_the_ocv_from_the_resistance(two_rates):
    soc = np.linspace(0.15, 0.95, 17)
    assert two_rates.provenance.method == "constant-current"
    assert two_rates.capacity_Ah == pytest.approx(2.5, rel=0.01)
    # Discharges show only the lower side of any hysteresis.
    np.testing.assert_allclose(two_rates.ocv_V(soc) - two_rates.hysteresis.magnitude_V(soc), CELL.ocv_V(soc), atol=0.01)
    error_V, sigma_V = error_and_sigma_V(two_rates)
    assert error_V < 0.012
    assert error_V / 2 < sigma_V < 2 * error_V
    assert "how the cell charges" in two_rates.provenance.assumptions[-1]


@pytest.mark.parametrize("ohms", [0.5, 2.0])
def test_one_slow_curve_gives_a_plain_model_that_knows_how_little_it_saw(two_rates, ohms):
    def scaled(spline):
        return Spline(spline.knots, ohms * np.array(spline.control_points))

    cell = replace(CELL, r0_ohm=scaled(CELL.r0_ohm), branches=[Branch(scaled(b.r_ohm), b.tau_s) for b in CELL.branches])
    log = discharge(0.05, cell, step_s=600)
    curve = {"mAh": -1e3 * log.charge_Ah[1:], "V": log.voltage_V[1:]}
    with pytest.warns(BmsgenWarning, match=r"plain model.*cheapest test .* at 1C \(2.5 A\)"):
        model = bmsgen.fit(bmsgen.read_curves(curve, c_rate=0.05))
    error_V, sigma_V = error_and_sigma_V(model, cell)
    assert not any(branch.asinh_inputs for branch in model.branches)
    assert sigma_V > max(error_V / 2, 3 * error_and_sigma_V(two_rates)[1])
    assert model.residual.resistance_error > 0.5


def test_the_knees_of_one_curve_are_not_taken_for_resistance():
    drawn_Ah = np.linspace(0, 2, 60)
    voltage_V = 3.25 - 0.05 * drawn_Ah + 0.2 * np.exp(-40 * drawn_Ah) - np.exp(20 * (drawn_Ah - 2))
    model = bmsgen.fit(bmsgen.read_curves({"Ah": drawn_Ah, "V": voltage_V}, c_rate=0.5))
    settled_ohm = model.r0_ohm(0.6) + sum(branch.r_ohm(0.6) for branch in model.branches)
    assert 2 * settled_ohm == pytest.approx(0.12, rel=0.02), "the manual's typical resistance, in ohm Ah"


def test_curves_at_several_temperatures_give_a_temperature_law(two_rates):
    factor = following(lambda at_C: np.exp(-0.03 * (at_C - 25)), [-20, 0, 20, 50])

    def warmed(spline):
        return Spline(spline.knots, spline.control_points, factor)

    cell = replace(CELL, r0_ohm=warmed(CELL.r0_ohm), branches=[Branch(warmed(b.r_ohm), b.tau_s) for b in CELL.branches])
    table = {"c_rate": [], "temperature_C": [], "capacity_%": [], "voltage_V": []}
    for c_rate, at_C in [(0.2, 25), (1, 25), (2, 25), (1, -10), (1, 45)]:
        log = discharge(c_rate, cell, at_C=at_C)
        for k in np.linspace(2, len(log) - 1, 25).astype(int):
            for column, value in zip(table, (c_rate, at_C, -40 * log.charge_Ah[k], log.voltage_V[k]), strict=True):
                table[column].append(value)
    model = bmsgen.fit(bmsgen.read_curves(table, nominal_Ah=2.5))
    # At 5 C, where there is no curve, the drop is 1.8 times that at 25 C.
    assert error_and_sigma_V(model, cell, at_C=5)[0] < 0.02
    assert error_and_sigma_V(two_rates, cell, at_C=5)[0] > 0.03
    assert model.residual.resistance_error > 1.5 * two_rates.residual.resistance_error


def test_a_measured_ocv_makes_one_fast_discharge_enough_and_places_it():
    soc = np.linspace(0, 1, 60)
    model = bmsgen.fit(discharge(2, soc0=0.9), capacity_Ah=2.5, ocv=OcvCurve(soc, CELL.ocv_V(soc)))
    assert model.provenance.sources[0].soc0 == pytest.approx(0.9, abs=0.01)
    assert error_and_sigma_V(model)[0] < 0.02


def test_a_cheap_testers_sample_a_minute_with_rests_will_do():
    model = bmsgen.fit([discharge(c_rate, step_s=60, rest_s=300) for c_rate in (0.7, 1.5, 2)], capacity_Ah=2.5)
    assert model.provenance.method == "constant-current"
    assert error_and_sigma_V(model)[0] < 0.015


def test_steady_logs_with_enough_steps_for_the_default_fit_are_pointed_to_the_priors():
    logs = [discharge(c_rate, step_s=10, rest_s=300) for c_rate in (0.7, 1.5, 2)]
    with pytest.warns(BmsgenWarning, match="--method constant-current"), pytest.raises(InputError, match="would span"):
        bmsgen.fit(logs, capacity_Ah=1, soc0=1)  # The wrong capacity spares the fit itself.


def test_the_fits_own_equations_are_the_simulators():
    logs = [discharge(2, step_s=90, at_C=0.0, rest_s=180), discharge(1, step_s=90, at_C=30.0, soc0=0.8)]
    points = thinned(logs, 2.5)
    assert len(points.row) == sum(map(len, logs))
    circuit = Circuit(Problem(logs=tuple(logs), capacity_Ah=2.5, soc0=(1.0, 0.8)), points, is_linear=False)
    theta = circuit.first_guess + np.random.default_rng(0).normal(0, 0.01, len(circuit.centre))
    runs = [bmsgen.simulate(circuit.cell(theta), log, soc0=soc0) for log, soc0 in zip(logs, (1, 0.8), strict=True)]
    inside = np.concatenate([run.soc for run in runs]) > 0.1
    simulated_V = np.concatenate([run.voltage_V for run in runs])
    np.testing.assert_allclose(circuit.voltage_V(theta)[inside], simulated_V[inside], atol=1e-4)


@pytest.mark.parametrize(
    ("logs", "options", "cause"),
    [
        ([(2,)], {"capacity_Ah": 2.5}, "constant at 2C.*Add a discharge at C/5"),
        ([(0.2,), (1,)], {"method": "grey-box"}, "constant or nearly so.*leave out --method"),
        ([(0.5, CELL, 5, 25, 0.7)], {}, "capacity cannot be inferred"),
    ],
)
def test_steady_logs_that_are_not_enough_say_what_to_add(logs, options, cause):
    with pytest.raises(InputError, match=cause):
        bmsgen.fit([discharge(*each) for each in logs], **options)


@pytest.mark.usefixtures("measured")
@pytest.mark.parametrize(("cell", "source"), measured_curves.ERROR_MV)
def test_measured_cells_meet_their_targets_without_a_drive_cycle(cell, source):
    assert measured_curves.error_mV(cell, source) < measured_curves.ERROR_MV[cell, source][0]


@pytest.mark.usefixtures("measured")
@pytest.mark.parametrize(("cell", "source"), [("ae-nmc", "four logs"), ("ae-lfp", "datasheet")])
def test_their_gauges_are_not_overconfident(cell, source):
    figures = measured_curves.situations(cell, source)
    assert len(figures) == 5
    assert max(each.overconfident_pct for each in figures.values()) < measured_curves.OVERCONFIDENT_PCT[0]
