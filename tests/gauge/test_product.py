"""Cells in parallel behind protection and wiring, and the margin on the limits."""

from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import InputError, Limits, Plant
from tests.cli.test_cli import call
from tests.projects import HEAD
from tests.support import charge_of, full_cell, part, simple_cell, write_log

CELL, CELLS, WIRING_OHM = bmsgen.demo_cell(), 3, 0.04
WIRING = {"parallel_cells": CELLS, "series_resistance_ohm": WIRING_OHM}
BURSTS_A = -CELLS * CELL.capacity_Ah * np.tile(np.repeat([0.1, 1.0], [40, 20]), 200)


@pytest.fixture(scope="module")
def product():
    return bmsgen.generate(CELL, **WIRING, empty_voltage_V=3.1)


def sensed_V(plant, current_A):
    """The plant is one of the cells, and knows nothing of the others or of the wiring."""
    return plant.step(current_A / CELLS)["voltage_V"] + WIRING_OHM * current_A


def test_the_wiring_follows_neither_the_cells_age_nor_their_temperature():
    model = bmsgen.load_c(bmsgen.generate(full_cell(), **WIRING)).model(soc0=0.8)
    model.set_health(capacity_Ah=0.8 * CELLS * CELL.capacity_Ah, resistance_ratio=1.5)
    one = Plant(full_cell(), soc0=0.8, temperature_C=-5, capacity_Ah=0.8 * CELL.capacity_Ah, resistance_ratio=1.5)
    for current_A in np.repeat([-3.0, 2, 0, -0.5], 50):
        assert model.step(current_A, -5) == pytest.approx(sensed_V(one, current_A), abs=1e-3)


def test_the_limits_are_those_at_the_sensors():
    c = bmsgen.load_c(bmsgen.generate(simple_cell(), **WIRING))
    true_A = (3.2 - 3.7) / (WIRING_OHM + (0.05 + 0.03 * -np.expm1(-10 / 20) + 10 / 7200) / CELLS)
    assert 0.99 < c.model(soc0=0.7).current_limit_A(current_A=-30, voltage_V=3.2, horizon_s=10) / true_A <= 1


def test_a_worn_product_is_followed_from_a_boot_under_load_to_its_cut_off(product):
    plant = Plant(CELL, soc0=0.9, capacity_Ah=0.9 * CELL.capacity_Ah, resistance_ratio=1.15, voltage_noise_V=1e-3)
    first_V = sensed_V(plant, -7.5)
    gauge = bmsgen.load_c(product).estimator(current_A=-7.5, voltage_V=first_V)
    on_the_rig = bmsgen.load_c(bmsgen.generate(CELL)).estimator(**plant.sample)
    assert gauge.soc == pytest.approx(on_the_rig.soc, abs=1e-3)
    errors, shown = [], []
    for current_A in BURSTS_A:
        if (voltage_V := sensed_V(plant, current_A)) < 3.1:
            break
        gauge.step(current_A, voltage_V)
        errors.append(gauge.soc - plant.soc)
        shown.append(gauge.usable_soc)
    assert plant.soc > 0.1
    assert np.abs(errors[600:]).max() < 0.02
    assert shown[-30] < 0.03 < shown[-900]


def test_the_c_of_a_product_verifies(product):
    assert bmsgen.verify(product).passed


def test_the_soh_monitor_measures_all_the_cells_through_the_wiring(soh_model):
    log, verdicts = charge_of(CELL).log, []
    current_A = CELLS * log.current_A
    for options, currents_A, voltages_V in (
        ({}, log.current_A, log.voltage_V),
        (WIRING, current_A, log.voltage_V + WIRING_OHM * current_A),
    ):
        monitor = bmsgen.load_c(bmsgen.generate(soh_model, **options)).soh_monitor()
        assert "accepted" in [monitor.step(*sample, 25) for sample in zip(currents_A, voltages_V, strict=True)]
        verdicts.append(monitor.last_capacity_Ah)
    assert verdicts[1] == pytest.approx(CELLS * verdicts[0], rel=1e-3)


@pytest.mark.usefixtures("short_profiles")
def test_a_project_judges_the_product_on_the_logs_of_one_cell(tmp_path):
    bmsgen.save_model(CELL, tmp_path / "cell.json")
    write_log(tmp_path / "check.csv", part(bmsgen.demo_log(soc0=0.9, seed=2), slice(900)))
    (tmp_path / "bmsgen.toml").write_text(
        f'{HEAD}[cell]\nmax_discharge_A = 20\n[fit]\nmodel = "cell.json"\n'
        '[[check_logs]]\nfile = "check.csv"\nsoc0 = 0.9\n'
        "[checks]\nmax_rmse_mV = 2\nmax_soc_error_pct = 1\n[situations.known]\nmax_error_pct = 0.3\n"
        f"[firmware]\nperiod_s = 2.0\nparallel_cells = {CELLS}\nseries_resistance_ohm = {WIRING_OHM}\n"
    )
    call(f"build {tmp_path} --no-report")
    firmware = bmsgen.load_firmware(tmp_path / "generated" / "cell")
    assert firmware.cell.capacity_Ah == CELLS * CELL.capacity_Ah
    assert firmware.max_current_A >= CELLS * 20


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"parallel_cells": 0}, "--parallel-cells"),
        ({"parallel_cells": 1.5}, "--parallel-cells"),
        ({"series_resistance_ohm": -0.01}, "--series-resistance"),
        ({"series_resistance_ohm": 40}, "in ohms"),
    ],
)
def test_wiring_that_cannot_be_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        bmsgen.generate(CELL, **options)


@pytest.mark.parametrize(("current_A", "voltage_V"), [(-12, 3.2), (12, 4.0)])
def test_a_margin_keeps_a_cell_that_is_worse_than_its_model_within_the_bound(product, current_A, voltage_V):
    gauge, past_V = bmsgen.load_c(product).estimator(soc0=0.5, soc0_sigma=0.03), []
    for sigmas in (0, 1):
        limit_A = gauge.current_limit_A(current_A=current_A, voltage_V=voltage_V, horizon_s=10, margin_sigmas=sigmas)
        plant = Plant(CELL, soc0=0.5 + np.copysign(0.02, current_A), resistance_ratio=1.15)
        past_V.append(max(np.sign(current_A) * (sensed_V(plant, limit_A) - voltage_V) for _ in range(10)))
    assert past_V[0] > 0.015
    assert -0.06 < past_V[1] < 0


def test_the_margin_of_a_replay_shrinks_with_the_sigma(firmware, drive):
    log, limits = part(drive, slice(600)), Limits(min_voltage_V=3.6, max_voltage_V=4.3, horizons_s=[2])
    plain, careful = (
        bmsgen.replay(firmware, log, soc0=0.9, limits=replace(limits, margin_sigmas=sigmas)).limits for sigmas in (0, 1)
    )
    kept = careful["discharge_2s_W"] / plain["discharge_2s_W"]
    assert kept[0] < 0.6 < kept[-1] < 0.95
    assert np.all(careful["energy_Wh"] < plain["energy_Wh"])


def test_a_margin_is_a_few_sigmas_of_an_estimator(firmware):
    with pytest.raises(InputError, match="--margin"):
        Limits(min_voltage_V=3, max_voltage_V=4, margin_sigmas=50)
    with pytest.raises(InputError, match="Ask an estimator"):
        bmsgen.load_c(firmware).model(soc0=0.5).energy_Wh(voltage_V=3, margin_sigmas=1)
