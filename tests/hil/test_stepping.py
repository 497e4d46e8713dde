"""`load_c` and `Plant`, as a firmware team's tests use them."""

import gc
import re

import numpy as np
import pytest

import bmsgen
from bmsgen import InputError, Log, Plant
from bmsgen.hil import host
from bmsgen.synthetic.ageing import aged_cell
from tests.support import ROOT, charge_of, full_cell, simple_cell

pytestmark = pytest.mark.filterwarnings("ignore::bmsgen.BmsgenWarning")
STORED = ROOT / "tests" / "stored"


@pytest.fixture(scope="module")
def c():
    return bmsgen.load_c(bmsgen.generate(simple_cell(), max_current_A=50))


def test_the_manuals_closed_loop_tests_pass():
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/guide/closed-loop.md").read_text(), re.DOTALL):
        exec(block, scope)
    tests = [function for name, function in scope.items() if name.startswith("test_")]
    assert len(tests) == 3
    for test in tests:
        test()


@pytest.mark.parametrize("source", ["firmware-v1", "firmware-v2", "today"])
@pytest.mark.parametrize("start", [{"soc0": 0.7, "soc0_sigma": 0.1}, {}])
def test_stepping_gives_every_column_of_replay(soh_firmware, drive, source, start):
    firmware = soh_firmware if source == "today" else STORED / source
    log = Log(np.arange(600.0), drive.current_A[:600].round(4), drive.voltage_V[:600].round(4), np.full(600, 24.0))
    samples = [
        {"current_A": a, "voltage_V": v, "temperature_C": 24} for a, v in zip(log.current_A, log.voltage_V, strict=True)
    ]
    run, gauge = bmsgen.replay(firmware, log, **start), bmsgen.load_c(firmware).estimator(**start or samples[0])
    names = ["soc", "soc_sigma", "display_soc", "current_offset_A", "status", "capacity_Ah", "resistance_ratio"]
    for k, sample in enumerate(samples[1:], 1):
        gauge.step(**sample)
        assert [getattr(gauge, name) for name in names] == [getattr(run, name)[k] for name in names]


def test_the_model_and_its_limits_have_their_closed_forms(c):
    model = c.model(soc0=0.7)
    model.set_health(capacity_Ah=1.5, resistance_ratio=2)
    ohms = 2 * (0.05 + 0.03 * -np.expm1(-0.5)) + 10 / 5400
    assert c.ocv_V(0.7) == pytest.approx(3.7, abs=1e-5)
    assert model.current_limit_A(current_A=-50, voltage_V=3, horizon_s=10) == pytest.approx(-0.7 / ohms, rel=0.01)
    assert model.energy_Wh(voltage_V=3.3) == pytest.approx(1.5 * 0.4 * 3.5, rel=1e-3)
    voltages_V = [model.step(-3) for _ in range(10)]
    assert (voltages_V[-1], model.soc) == pytest.approx((3.7 - 3 * ohms, 0.7 - 30 / 5400), abs=1e-4)


def test_a_sleep_counts_its_charge(c):
    gauge = c.estimator(soc0=0.8, soc0_sigma=0.01)
    gauge.sleep(3600, current_A=-0.2)
    assert gauge.soc == pytest.approx(0.7, abs=1e-5)


def test_a_learnt_capacity_survives_a_power_cut(soh_firmware):
    c, log = bmsgen.load_c(soh_firmware), charge_of(aged_cell(0.85, 1.2)).log
    gauge, monitor, after = c.estimator(soc0=0.05), c.soh_monitor(), c.estimator(soc0=0.5)
    samples = list(zip(log.current_A, log.voltage_V, log.temperature_C, strict=True))
    assert [verdict for sample in samples if (verdict := monitor.step(*sample))] == ["accepted"]
    assert sum(c.Status.SOH_UPDATED in gauge.step(*sample) for sample in samples) == 1
    assert after.load(gauge.save()) == "exact"
    assert after.monitor.soh == monitor.soh == pytest.approx(0.85, abs=0.02)
    assert after.soc == gauge.soc
    assert c.estimator(soc0=0.5).load(gauge.save()[:-1]) == "adapted"


def test_a_pack_ends_with_its_weakest_cells_and_reports_each_ones_fault(c):
    plants = [Plant(simple_cell(), soc0=soc, capacity_Ah=size) for soc, size in [(0.5, 2), (0.6, 1.2), (0.8, 2)]]
    pack = c.pack([c.estimator(soc0=plant.soc, soc0_sigma=0.01) for plant in plants])
    pack.cells[1].set_health(capacity_Ah=1.2)
    for _ in range(360):
        pack.step(-1, [plant.step(-1)["voltage_V"] for plant in plants])
    assert [cell.soc for cell in pack.cells] == pytest.approx([plant.soc for plant in plants], abs=1e-3)
    assert (pack.emptiest, pack.fullest) == (1, 2)
    assert (pack.to_empty_Ah, pack.to_full_Ah, pack.soc) == pytest.approx((0.62, 0.5, 0.62 / 1.12), abs=2e-3)
    assert pack.bleed_Ah == pytest.approx([0, 0, 0.08], abs=3e-3)
    assert pack.limit(current_A=-50, voltage_V=3, horizon_s=2).cell == 0
    assert pack.limit(current_A=-1, voltage_V=3, horizon_s=2).cell is None
    assert pack.step(-1, [plants[0].voltage_V, plants[1].voltage_V, 0]) == c.Status.VOLTAGE_IMPLAUSIBLE
    assert [bool(cell.status) for cell in pack.cells] == [False, False, True]


def test_a_function_and_a_struct_outlive_what_they_came_from():
    c = bmsgen.load_c(bmsgen.generate(simple_cell(), name="Kept"))
    read, struct = c.lib.Kept_estimator_soc_ppm, c.estimator(soc0=0.25).struct
    assert c.lib.KEPT_CAPACITY_UAH == 2_000_000
    del c
    host._load.cache_clear()
    gc.collect()
    assert read(struct) == 250_000


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda c, g: g.step(float("nan"), 3.7), InputError, "current_A is nan"),
        (lambda c, g: g.step(0, 3700), InputError, "voltage_V is 3700.*unit"),
        (lambda c, g: g.step(0, "3.7"), TypeError, "voltage_V is a str"),
        (lambda c, g: g.step(np.zeros(3), 3.7), TypeError, "current_A is a ndarray"),
        (lambda c, g: g.sleep(-1), InputError, "duration_s is -1"),
        (lambda c, g: g.set_health(capacity_Ah=0), InputError, "capacity_Ah is 0"),
        (lambda c, g: g.load("text"), TypeError, "bytes"),
        (lambda c, g: setattr(g, "soc", 1), AttributeError, "cannot be set"),
        (lambda c, g: c.estimator(), InputError, "either soc0 or voltage_V"),
        (lambda c, g: c.estimator(soc0=80), InputError, "soc0 is 80.*fraction"),
        (lambda c, g: c.soh_monitor(), InputError, "no SOH model"),
        (lambda c, g: c.pack([g, g]), InputError, "of its own"),
        (lambda c, g: c.pack([g]).step(0, [3.7, 3.7]), InputError, "each of the pack's 1 cells"),
        (lambda c, g: bmsgen.load_c(STORED / "firmware-v1").estimator(soc0=1).save(), InputError, "generate` again"),
        (lambda c, g: bmsgen.load_c(simple_cell()), TypeError, "generate"),
        (lambda c, g: Plant(simple_cell(), soc0=0.5).step(float("inf")), InputError, "current_A is inf"),
        (lambda c, g: Plant(simple_cell(), soc0=0.5, voltage_noise_V=-1), InputError, "voltage_noise_V"),
    ],
)
def test_a_bad_argument_is_named_and_changes_nothing(c, call, error, cause):
    gauge = c.estimator(soc0=0.5)
    before = gauge.save()
    with pytest.raises(error, match=cause):
        call(c, gauge)
    assert gauge.save() == before


def test_the_plant_is_the_simulator_a_step_at_a_time(drive):
    log = Log(0.5 * np.arange(500), np.append(0, drive.current_A[1:500]), None, np.linspace(0, 30, 500))
    plant = Plant(full_cell(), soc0=0.9, period_s=0.5, temperature_C=0)
    found = [
        (plant.step(a, at_C)["voltage_V"], plant.soc)
        for a, at_C in zip(log.current_A[1:], log.temperature_C[1:], strict=True)
    ]
    true = bmsgen.simulate(full_cell(), log, soc0=0.9)
    np.testing.assert_allclose(found, np.column_stack([true.voltage_V, true.soc])[1:], atol=1e-9)


def test_the_plants_sensors_err_as_asked_and_repeatably():
    def readings(seed):
        errors = {"current_offset_A": 0.02, "current_gain_error": 0.01, "current_noise_A": 0.005}
        plant = Plant(simple_cell(), soc0=0.9, voltage_offset_V=-0.003, voltage_noise_V=0.001, seed=seed, **errors)
        return np.array(
            [(plant.step(-1)["current_A"], plant.sample["voltage_V"] - plant.voltage_V) for _ in range(4000)]
        )

    found = readings(1)
    assert found.mean(axis=0) == pytest.approx([-0.99, -0.003], abs=3e-4)
    assert found.std(axis=0) == pytest.approx([0.005, 0.001], rel=0.05)
    assert np.array_equal(found, readings(1))
    assert not np.array_equal(found, readings(2))
