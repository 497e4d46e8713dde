"""The compiled gauge without a current sensor, on cells that are not quite its model."""

from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import InputError, Log, Plant
from tests.cli.test_cli import call
from tests.support import flat_cell, full_cell, simple_cell, write_log

CELL = bmsgen.demo_cell()
WORN = {"capacity_Ah": 0.9 * CELL.capacity_Ah, "resistance_ratio": 1.15, "voltage_offset_V": 0.003}
BURSTS_A = -CELL.capacity_Ah * np.tile(np.repeat([0.1, 1.0], [40, 20]), 90)


@pytest.fixture(scope="module")
def c():
    return bmsgen.load_c(bmsgen.generate(CELL, current_sensor=False))


def follow(gauge, plant, load_A):
    """The error, the sigma and the display after each step."""
    rows = []
    for current_A in load_A:
        gauge.step(0, plant.step(current_A)["voltage_V"])
        rows.append((gauge.soc - plant.soc, gauge.soc_sigma, gauge.display_soc))
    return np.array(rows).T


@pytest.mark.parametrize("period_s", [0.25, 60])
def test_on_its_own_model_it_counts_the_true_current(period_s):
    gauge = bmsgen.load_c(bmsgen.generate(full_cell(), current_sensor=False, period_s=period_s)).estimator(
        soc0=1, soc0_sigma=0.01
    )
    load_A = np.resize([-3, -3, 0, -0.1, 1.5, -2], round(2400 / period_s))
    error, _, _ = follow(gauge, Plant(full_cell(), soc0=1, period_s=period_s), load_A)
    assert gauge.soc < 0.75
    assert np.abs(error).max() < 0.01


def test_it_follows_a_worn_cell_down_and_up_within_its_sigma(c):
    gauge, plant = c.estimator(soc0=0.95, soc0_sigma=0.01), Plant(CELL, soc0=0.95, voltage_noise_V=1e-3, **WORN)
    error, sigma, display = follow(gauge, plant, np.r_[BURSTS_A, np.full(3000, CELL.capacity_Ah / 2)])
    assert display.min() < 0.3 < 0.7 < display[-1]
    assert np.abs(error).max() < 0.04
    assert np.all(np.abs(error) < 3 * sigma)
    assert sigma.max() < 0.08


def test_a_boot_in_a_burst_is_put_right_by_the_voltages_between_bursts(c):
    plant = Plant(CELL, soc0=0.8, voltage_noise_V=1e-3, **WORN)
    gauge = c.estimator(voltage_V=plant.step(-2 * CELL.capacity_Ah, duration_s=20)["voltage_V"])
    assert 0.2 < plant.soc - gauge.soc < 3 * gauge.soc_sigma
    error, _, display = follow(gauge, plant, BURSTS_A[:180])
    assert abs(error[-1]) < 0.04
    assert display[-1] == pytest.approx(plant.soc, abs=0.08)


def test_on_a_plateau_the_sigma_says_that_it_cannot_know(c):
    flat = bmsgen.load_c(bmsgen.generate(flat_cell(), current_sensor=False))
    sigmas = []
    for compiled, cell in ((c, CELL), (flat, flat_cell())):
        error, sigma, _ = follow(
            compiled.estimator(soc0=0.9, soc0_sigma=0.01), Plant(cell, soc0=0.9, **WORN), BURSTS_A[:3600]
        )
        assert np.all(np.abs(error) < 3 * sigma)
        sigmas.append(sigma[-1])
    assert sigmas[0] < 0.04 < 0.08 < sigmas[1]


def test_the_usable_soc_runs_from_the_cut_off_to_the_chargers_end_on_the_inferred_current():
    device = {"empty_voltage_V": 3.3, "charge_voltage_V": 4.1, "termination_current_A": 0.125}
    c = bmsgen.load_c(bmsgen.generate(CELL, current_sensor=False, series_resistance_ohm=0.03, **device))
    gauge = c.estimator(soc0=0.7, soc0_sigma=0.01)
    plant, shown = Plant(CELL, soc0=0.7, series_resistance_ohm=0.03, voltage_noise_V=1e-3, **WORN), []
    for current_A in BURSTS_A:
        gauge.step(0, plant.step(current_A)["voltage_V"])
        shown.append(gauge.usable_soc)
        if plant.voltage_V < 3.3:
            break
    assert plant.voltage_V < 3.3
    assert shown[-30] < 0.03 < shown[-600]
    assert np.diff(shown[120:]).max() < 1e-3
    current_A = 1.25
    while current_A > 0.125:
        gauge.step(0, plant.step(current_A)["voltage_V"])
        current_A = min(current_A + 5 * (4.1 - plant.voltage_V), 1.25)
    assert gauge.usable_soc > 0.98


def test_an_open_wire_counts_nothing_and_widens_the_sigma(c):
    gauge = c.estimator(soc0=0.6, soc0_sigma=0.01)
    assert all(gauge.step(-1, 0) & c.Status.VOLTAGE_IMPLAUSIBLE for _ in range(360))
    assert gauge.soc == 0.6
    assert gauge.soc_sigma == pytest.approx(0.11, abs=0.01)


def test_after_a_sleep_and_a_load_it_finds_the_charge_that_it_missed(c):
    gauge, plant = c.estimator(soc0=0.9, soc0_sigma=0.01), Plant(CELL, soc0=0.9, **WORN)
    follow(gauge, plant, BURSTS_A[:600])
    plant.step(-0.004, duration_s=86400)
    woken = c.estimator(soc0=0.5)
    assert woken.load(gauge.save()) == "exact"
    woken.sleep(86400, -0.002)
    assert woken.soc == pytest.approx(gauge.soc - 0.048 / CELL.capacity_Ah, abs=1e-4)
    error, _, _ = follow(woken, plant, np.full(3600, -0.01))
    assert abs(error[-1]) < 0.01 < error[0]


def test_each_cell_of_a_pack_follows_its_own_voltage_and_no_reading_of_the_current(c):
    plants = [Plant(CELL, soc0=0.9), Plant(CELL, soc0=0.9, capacity_Ah=0.7 * CELL.capacity_Ah)]
    pack = c.pack([c.estimator(soc0=0.9, soc0_sigma=0.01) for _ in plants])
    for current_A in BURSTS_A[:3000]:
        pack.step(100, [plant.step(current_A)["voltage_V"] for plant in plants], bleed_A=[5, 0])
    assert [cell.soc for cell in pack.cells] == pytest.approx([plant.soc for plant in plants], abs=0.03)
    assert pack.emptiest == 1


def test_the_commands_take_a_log_with_any_current_and_the_c_verifies(tmp_path):
    cell, time_s = simple_cell(), np.arange(1800.0)
    true = bmsgen.simulate(cell, Log(time_s, BURSTS_A[:1800], None), soc0=0.9)
    log = Log(time_s, np.zeros(1800), true.voltage_V)
    bmsgen.save_model(cell, tmp_path / "cell.json")
    call(f"generate {tmp_path}/cell.json --no-current-sensor -o {tmp_path}/c")
    call(
        f"replay {tmp_path}/c {write_log(tmp_path / 'log.csv', log)} --soc0 0.9 --soc0-sigma 0.01 -o {tmp_path}/out.csv"
    )
    soc = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)["soc"]
    assert soc == pytest.approx(true.soc, abs=1e-3)
    opposed = bmsgen.replay(tmp_path / "c", replace(log, current_A=-100 * BURSTS_A[:1800]), soc0=0.9, soc0_sigma=0.01)
    assert opposed.soc == pytest.approx(soc, abs=1e-5)
    assert bmsgen.verify(tmp_path / "c").passed


def test_an_soh_model_needs_a_current_sensor(soh_model):
    with pytest.raises(InputError, match="takes a current sensor"):
        bmsgen.generate(CELL, soh_model, current_sensor=False)
