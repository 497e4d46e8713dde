"""The declarations of the C's interface and state, and the float gauge taken up from the C's own state."""

import re
from dataclasses import astuple, replace

import numpy as np
import pytest

import bmsgen
from bmsgen import Branch, SurfaceLag
from bmsgen.emit.firmware import manifest_of
from bmsgen.gauge import limits, pack, record, saved_estimator, saved_soh
from bmsgen.gauge.ageing import TrackingMonitor
from bmsgen.gauge.estimator import Estimator
from bmsgen.gauge.interface import OUTPUTS, Loaded, Status
from bmsgen.gauge.model import Model
from bmsgen.gauge.state import read_state
from bmsgen.synthetic.ageing import aged_cell
from tests.c_api import Api
from tests.support import ROOT, charge_of, full_cell, simple_cell

SOH = bmsgen.load_soh_model(ROOT / "tests" / "stored" / "soh-v1.json")
CHARGE = charge_of(aged_cell(0.85, 1.3), soc0=0.2).log
SAMPLES = np.column_stack([CHARGE.current_A, CHARGE.voltage_V, np.full(len(CHARGE), 25)]).round(6).tolist()


class Twins:
    """The C and the float gauge of one firmware."""

    def __init__(self, api, manifest):
        self.api, self.scales = api, manifest.state
        self.c = {"estimator": api.new("estimator"), "soh": api.new("soh")}
        self.floats = {"estimator": Estimator(manifest.gauge), "soh": TrackingMonitor(manifest.gauge, SOH)}
        api.estimator_init_from_soc(self.c["estimator"], 200_000, 50_000)
        api.soh_init(self.c["soh"])

    def step_c(self, current_A, voltage_V, at_C):
        sample = self.api.new("sample", round(1e6 * current_A), round(1e6 * voltage_V), round(10 * at_C))
        return self.api.estimator_step_with_soh(*self.c.values(), sample)

    def take_up_the_cs_state(self):
        for owner, part in self.floats.items():
            part.state = part.state_from(read_state(self.scales, owner, self.c[owner]))

    def assert_agree(self, within):
        for output in (output for output in OUTPUTS if output.owner in self.c and not output.needs):
            value = getattr(self.api, output.getter)(self.c[output.owner]) * output.scale
            assert getattr(self.floats[output.owner], output.name) == pytest.approx(value, abs=within), output.name

    def save(self, kind):
        slot = self.api.ffi.new("uint8_t[256]")
        size = getattr(self.api, f"{kind}_save")(self.c[kind], slot, 256)
        return bytes(slot)[:size]


@pytest.fixture(scope="module")
def compiled():
    firmware = bmsgen.generate(replace(full_cell(), capacity_Ah=2.5), SOH)
    return Api(firmware), manifest_of(firmware)


@pytest.fixture
def twins(compiled):
    return Twins(*compiled)


def test_the_float_gauge_goes_on_from_the_cs_state_at_any_point_of_a_charge(twins):
    statuses = Status(0)
    for row, sample in enumerate(SAMPLES):
        if row % 100 == 0:
            twins.take_up_the_cs_state()
        status = twins.floats["soh"].step_with(twins.floats["estimator"], *sample)
        assert twins.step_c(*sample) == status
        statuses |= status
        if row % 100 == 99:
            twins.assert_agree(within=5e-4)
    assert Status.SOH_UPDATED in statuses


@pytest.mark.parametrize(("kind", "module"), [("estimator", saved_estimator), ("soh", saved_soh)])
def test_a_record_holds_and_an_adapted_load_keeps_what_the_specification_says(twins, kind, module):
    for sample in SAMPLES:
        twins.step_c(*sample)
    twins.take_up_the_cs_state()
    data = twins.save(kind)
    own = record.decode(data, kind)
    assert astuple(module.read(data)) == pytest.approx(astuple(module.save(twins.floats[kind])), abs=2e-6)
    foreign = record.encode(record.Record(kind, (own.words[0] ^ 1, *own.words[1:])))
    for each, result in [(data[:-1], Loaded.REFUSED), (data, Loaded.EXACT), (foreign, Loaded.ADAPTED)]:
        assert getattr(twins.api, f"{kind}_load")(twins.c[kind], each, len(each)) == result
        assert record.load_result(each, own) == result
    module.adapt(twins.floats[kind], module.read(foreign), same_model=True)
    twins.assert_agree(within=2e-6)


def test_the_record_of_the_largest_model_fits_its_slot():
    slow = {"branches": [Branch(0.01, 1e6)] * 4, "surface_lags": [SurfaceLag(100, 1e6)] * 2}
    header = bmsgen.generate(simple_cell(hysteresis=full_cell().hysteresis, **slow)).files["cell.h"]
    assert "fraction[8]" in header
    assert int(re.search(r"ESTIMATOR_SAVED_BYTES (\d+)u", header)[1]) <= 256


@pytest.fixture(scope="module")
def linear():
    """2 Ah, an OCV from 3 to 4 V, 50 mOhm, and 30 mOhm with 20 s."""
    return Model(manifest_of(bmsgen.generate(simple_cell(), max_current_A=50)).gauge)


def test_the_limits_of_a_linear_cell_have_closed_forms(linear):
    state, bounds = linear.stepper.at_rest(0.7), limits.Bounds(-50, 2.8, 25)
    ohm = 0.05 + 0.03 * -np.expm1(-10 / 20) + 10 / 7200
    assert limits.current_limit_A(linear, state, bounds, 10) == pytest.approx(-0.9 / ohm, rel=2e-4)
    assert limits.power_limit_W(linear, state, bounds, 0) == pytest.approx(-2.8 * 0.9 / 0.05, rel=2e-4)
    assert limits.current_limit_A(linear, state, replace(bounds, voltage_V=3.8), 10) == 0
    assert limits.energy_Wh(linear, state, limits.Bounds(0, 3.3, 25)) == pytest.approx(2 * 0.4 * 3.5, rel=1e-5)


def test_a_pack_is_held_back_by_its_weakest_cells(linear):
    states = [replace(linear.stepper.at_rest(soc), capacity=capacity) for soc, capacity in [(0.5, 1), (0.75, 0.8)]]
    assert astuple(pack.charge(linear, states)) == pytest.approx((1 / 1.4, 1, 0.4, 0, 1))
    assert pack.bleed_Ah(linear, states) == pytest.approx([0, 0.2])
    limit = pack.limit(linear, states, [25, 25], -50, 3.0, 0)
    assert astuple(limit) == pytest.approx((-10, -10 * (3.0 + 3.25), 0), rel=2e-4)
