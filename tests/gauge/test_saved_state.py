"""Saved state, read and forged here from the format in docs/reference/saved-state.md."""

import json
import struct
import zlib
from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import Branch, Hysteresis
from bmsgen.gauge.schedule import Stage
from bmsgen.synthetic.ageing import aged_cell
from tests.c_api import Api
from tests.support import ROOT, charge_of, measure, steady

SOH = bmsgen.load_soh_model(ROOT / "tests" / "stored" / "soh-v1.json")
# The demo cell that the stored records hold a digest of. A new one differs in its last bits from one CPU to the next.
CELL = bmsgen.load_model(ROOT / "tests" / "stored" / "saved-state-cell.json")
KINDS = {"estimator": b"E", "soh": b"H"}
PUBLIC_WORDS = {"estimator": 11, "soh": 5}
VERSIONS = {"estimator": 3, "soh": 1}
each_kind = pytest.mark.parametrize("kind", KINDS)


def record(kind, words, version=None):
    head = b"bm" + bytes([version or VERSIONS[kind]]) + KINDS[kind] + bytes([len(words), 255 - len(words)])
    body = head + struct.pack(f"<{len(words)}I", *(word % 2**32 for word in words))
    return body + struct.pack("<I", zlib.crc32(body))


def words_of(saved):
    return list(struct.unpack_from(f"<{saved[4]}i", saved, 6))


class Device:
    def __init__(self, api):
        """Its memory starts as rubbish, as after a power cut."""
        self.api, self.estimator, self.soh = api, api.new("estimator"), api.new("soh")
        for state in (self.estimator, self.soh):
            api.ffi.buffer(state)[:] = np.random.default_rng(0).bytes(api.ffi.sizeof(state[0]))

    def run(self, log, rows=slice(None)):
        """Everything that can be seen after each step. The current reads 5 mA high."""
        api, seen = self.api, []
        for current_A, voltage_V in zip(log.current_A[rows], log.voltage_V[rows], strict=True):
            sample = api.new("sample", round(1e6 * current_A) + 5000, round(1e6 * voltage_V), 263)
            seen.append((api.estimator_step_with_soh(self.estimator, self.soh, sample), *self.gauge()))
        return seen

    def gauge(self):
        names = "soc_ppm", "sigma_ppm", "display_soc_ppm", "offset_uA"
        return [getattr(self.api, f"estimator_{name}")(self.estimator) for name in names]

    def learnt(self):
        names = "capacity_uAh", "resistance_ppm", "last_capacity_uAh", "peak_ppm", "last_verdict"
        return [getattr(self.api, f"soh_{name}")(self.soh) for name in names]

    def sigmas(self):
        getters = self.api.estimator_capacity_sigma_uAh, self.api.estimator_resistance_sigma_ppm
        return [getter(self.estimator) for getter in getters]

    def capacity_uAh(self):
        """The one that the estimator counts with."""
        charge = self.api.new("pack_charge")
        self.api.pack_charge(self.estimator, 1, charge)
        return charge.to_empty_uAh + charge.to_full_uAh

    def save(self, kind):
        slot = self.api.ffi.new("uint8_t[256]")
        size = getattr(self.api, f"{kind}_save")(getattr(self, kind), slot, 256)
        return bytes(slot)[:size]

    def load(self, kind, saved, size=None):
        return getattr(self.api, f"{kind}_load")(getattr(self, kind), saved, len(saved) if size is None else size)

    def memory(self):
        return self.api.memory(self.estimator), self.api.memory(self.soh)


def started(api, soc_ppm):
    device = Device(api)
    api.estimator_init_from_soc(device.estimator, soc_ppm, 50_000)
    api.soh_init(device.soh)
    return device


AGED = aged_cell(0.85, 1.3)
CHARGE = charge_of(AGED, soc0=0.2).log
PULSES = bmsgen.Log(np.arange(900.0), np.append(np.resize([0.0, -2, 0, 2], 600), np.zeros(300)))
DRIVE = bmsgen.demo_log(AGED, soc0=0.95)


@pytest.fixture(scope="module")
def api():
    return Api(bmsgen.generate(CELL, SOH))


@pytest.fixture(scope="module")
def other_options():
    return Api(bmsgen.generate(CELL, SOH, period_s=0.5, max_current_A=40))


@pytest.fixture(scope="module")
def other_model():
    """Refitted, with another capacity and more state."""
    branches = [*CELL.branches, Branch(0.005, 3000)]
    cell = replace(CELL, capacity_Ah=2.4, branches=branches, hysteresis=Hysteresis(0.002, 30))
    return Api(bmsgen.generate(cell, SOH))


def in_service(api):
    """It has learnt an aged cell's capacity and resistance, and is under load."""
    device = started(api, 200_000)
    device.run(CHARGE)
    device.run(measure(AGED, PULSES, soc0=0.95))
    device.run(DRIVE, slice(1500))
    assert device.learnt()[0] == pytest.approx(1e6 * AGED.capacity_Ah, rel=0.01)
    assert device.learnt()[1] > 1_100_000
    return device


@pytest.fixture(scope="module")
def used(api):
    return in_service(api)


@pytest.mark.parametrize("model", ["api", "other_model"])
def test_a_loaded_estimator_is_the_saved_one_bit_for_bit(request, model):
    api = request.getfixturevalue(model)
    before, after = in_service(api), Device(api)
    while model == "other_model" and before.estimator.stage:  # Its record has no room for an update's results.
        before.run(DRIVE, slice(1499, 1500))
    assert after.load("estimator", before.save("estimator")) == api.LOAD_EXACT
    after.estimator.is_resumed = before.estimator.is_resumed  # Only a leap of the next voltage makes this matter.
    assert api.memory(after.estimator) == api.memory(before.estimator)


def test_a_power_cut_at_any_stage_of_an_update_loses_no_correction(other_model):
    """This record has no room for the stages' results."""
    api, stages = other_model, set()
    for cut in range(16, 24):
        before, after = started(api, 700_000), Device(api)
        before.run(DRIVE, slice(cut))
        stages.add(before.estimator.stage)
        assert after.load("estimator", before.save("estimator")) == api.LOAD_EXACT
        for each in (before, after):
            each.run(DRIVE, slice(cut, 30))
        corrections_ppm = [each.gauge()[0] - 700_000 - 1e6 * DRIVE.charge_Ah[29] / 2.4 for each in (before, after)]
        assert corrections_ppm[0] > 5000
        assert corrections_ppm[1] == pytest.approx(corrections_ppm[0], rel=0.25)
    assert stages >= set(range(Stage.PREDICT, Stage.CLOSE + 1))


def test_a_device_goes_on_after_a_power_cut_as_if_there_had_been_none(api):
    before, after = in_service(api), Device(api)
    assert [after.load(kind, before.save(kind)) for kind in KINDS] == [api.LOAD_EXACT] * 2
    assert after.learnt() == before.learnt()
    assert [after.save(kind) for kind in KINDS] == [before.save(kind) for kind in KINDS]
    # The monitor's record keeps the resistance to a millionth.
    assert np.abs(np.subtract(*(each.run(DRIVE, slice(1500, 2500)) for each in (before, after)))).max() < 5
    for each in (before, after):
        each.run(measure(AGED, steady(0, 10), soc0=0.2))
        each.run(charge_of(aged_cell(0.8, 1.3), soc0=0.2).log)
    assert after.learnt()[0] == before.learnt()[0] == pytest.approx(2.5e6 * (0.85 + 0.8) / 2, rel=0.01)


def test_a_charge_that_was_under_way_gives_no_result(api):
    before, after = started(api, 200_000), Device(api)
    cut = int(np.argmax(CHARGE.voltage_V > SOH.window.trigger_V)) + 300
    before.run(CHARGE, slice(cut))
    for kind in KINDS:
        after.load(kind, before.save(kind))
    for each in (before, after):
        each.run(CHARGE, slice(cut, None))
    assert (before.learnt()[4], after.learnt()[4]) == (api.SOH_ACCEPTED, api.SOH_STARTED_TOO_HIGH)
    assert after.learnt()[0] == api.NOMINAL_UAH


@each_kind
def test_the_frame_and_the_crc_are_as_documented(api, used, kind):
    saved = used.save(kind)
    assert saved == record(kind, words_of(saved))
    assert len(saved) == getattr(api, f"{kind.upper()}_SAVED_BYTES")


def test_the_public_words_are_as_documented(used):
    estimator, soh = (words_of(used.save(kind)) for kind in KINDS)
    assert estimator[2:7] == [*used.gauge(), used.capacity_uAh()]
    assert estimator[7] == pytest.approx(used.learnt()[1], rel=2e-3)
    assert soh[2:5] == [used.learnt()[0], 1, used.learnt()[1]]
    assert estimator[1] == soh[1] != 0


@pytest.mark.parametrize("model", ["api", "other_model"])
def test_the_stored_records_of_version_1_load(request, model):
    stored = json.loads((ROOT / "tests" / "stored" / "saved-state-v1.json").read_text())
    device = Device(request.getfixturevalue(model))
    for kind in KINDS:
        assert device.load(kind, bytes.fromhex(stored[kind])) != device.api.LOAD_REFUSED
    assert device.gauge()[0] == pytest.approx(stored["soc_ppm"], abs=1)
    assert device.learnt()[0] == pytest.approx(stored["capacity_uAh"], abs=1)
    # The resistance is kept only while the digest of the same cell model stays what it was.
    assert device.learnt()[1] == (words_of(bytes.fromhex(stored["soh"]))[4] if model == "api" else 1_000_000)


def test_the_stored_record_of_version_2_loads_with_its_sigmas(api):
    stored, device = json.loads((ROOT / "tests" / "stored" / "saved-state-v2.json").read_text()), Device(api)
    assert device.load("estimator", bytes.fromhex(stored["estimator"])) != api.LOAD_REFUSED
    getters = "soc_ppm", "capacity_uAh", "capacity_sigma_uAh", "resistance_ppm", "resistance_sigma_ppm"
    found = [getattr(api, f"estimator_{name}")(device.estimator) / 1e6 for name in getters]
    assert found == pytest.approx(list(stored["outputs"].values()), abs=1e-5)


def test_the_stored_record_of_version_3_loads_with_its_cycles_and_that_of_version_2_with_none():
    gauge = bmsgen.load_c(bmsgen.generate(CELL, empty_voltage_V=3.3)).estimator(soc0=0.5)
    for version in (3, 2):
        stored = json.loads((ROOT / "tests" / "stored" / f"saved-state-v{version}.json").read_text())
        assert gauge.load(bytes.fromhex(stored["estimator"])) != "refused"
        assert gauge.cycles == stored["outputs"].get("cycles", 0)


def test_records_of_version_1_with_only_their_public_words_load(api):
    device = Device(api)
    estimator = record("estimator", [0, 0, 612_345, 30_000, 600_000, -4000, 2_000_000, 1_500_000], version=1)
    assert device.load("estimator", estimator) == api.LOAD_ADAPTED
    assert device.gauge() == pytest.approx([612_345, 30_000, 600_000, -4000], abs=2)
    assert device.capacity_uAh() == 2_000_000
    assert device.load("soh", record("soh", [0, 0, 2_100_000, 3, 1_500_000])) == api.LOAD_ADAPTED
    assert device.learnt() == [2_100_000, 1_000_000, 0, 0, api.SOH_NONE]


@each_kind
def test_a_buffer_that_is_too_small_is_not_written(api, used, kind):
    size, save = len(used.save(kind)), getattr(api, f"{kind}_save")
    slot = api.ffi.new("uint8_t[]", [0xA5] * (size + 8))
    assert {save(getattr(used, kind), slot, room) for room in range(size)} == {0}
    assert set(slot) == {0xA5}
    assert save(getattr(used, kind), slot, size) == size
    assert bytes(slot) == used.save(kind) + b"\xa5" * 8


@each_kind
@pytest.mark.parametrize("model", ["api", "other_model"])
def test_every_truncation_and_every_flipped_bit_is_refused_and_touches_nothing(request, used, kind, model):
    saved, device = used.save(kind), Device(request.getfixturevalue(model))
    untouched, number = device.memory(), int.from_bytes(saved, "little")
    flipped = [(number ^ (1 << bit)).to_bytes(len(saved), "little") for bit in range(8 * len(saved))]
    # The rest of the record lies behind each cut, so a read past `size` would accept it.
    outcomes = [device.load(kind, saved, size) for size in range(len(saved))]
    outcomes += [device.load(kind, each + tail) for each in flipped for tail in (b"", b"\xff" * 1024)]
    outcomes += [device.load(kind, saved[:size].ljust(256, b"\xff")) for size in range(len(saved.rstrip(b"\xff")))]
    assert set(outcomes) == {device.api.LOAD_REFUSED}
    assert device.memory() == untouched
    assert device.load(kind, saved.ljust(256, b"\xff")) != device.api.LOAD_REFUSED


@each_kind
def test_blank_memory_a_later_version_the_other_kind_and_too_few_words_are_refused(api, used, kind):
    words, device = words_of(used.save(kind)), Device(api)
    untouched = device.memory()
    bad = [bytes(256), b"\xff" * 256, record(kind, words, version=VERSIONS[kind] + 1)]
    bad += [used.save(other) for other in KINDS if other != kind]
    bad += [record(kind, words[:count]) for count in range(PUBLIC_WORDS[kind])]
    assert {device.load(kind, each) for each in bad} == {api.LOAD_REFUSED}
    assert device.memory() == untouched


@each_kind
def test_private_words_of_another_number_are_not_trusted(api, used, kind):
    words = words_of(used.save(kind))
    assert {Device(api).load(kind, record(kind, each)) for each in (words[:-1], [*words, 0])} == {api.LOAD_ADAPTED}


@pytest.mark.parametrize(("model", "keeps_resistance"), [("other_options", True), ("other_model", False)])
def test_regenerated_firmware_keeps_what_still_applies(request, used, model, keeps_resistance):
    device = Device(request.getfixturevalue(model))
    assert [device.load(kind, used.save(kind)) for kind in KINDS] == [device.api.LOAD_ADAPTED] * 2
    soc_ppm, sigma_ppm, display_ppm, offset_uA = used.gauge()
    assert sigma_ppm < 20_000
    assert device.gauge() == pytest.approx([soc_ppm, 20_000, display_ppm, offset_uA], abs=2)
    assert device.capacity_uAh() == pytest.approx(used.capacity_uAh(), rel=1e-4)
    assert device.learnt()[:2] == [used.learnt()[0], used.learnt()[1] if keeps_resistance else 1_000_000]
    resistances = [words_of(each.save("estimator"))[7] for each in (device, used)]
    assert resistances[0] == (resistances[1] if keeps_resistance else 1_000_000)
    capacity_sigma_uAh, resistance_sigma_ppm = used.sigmas()
    assert capacity_sigma_uAh < 0.03 * used.capacity_uAh()
    kept_ppm = resistance_sigma_ppm if keeps_resistance else started(device.api, 0).sigmas()[1]
    assert device.sigmas() == pytest.approx([capacity_sigma_uAh, kept_ppm], rel=1e-3)


def test_the_estimator_follows_the_cell_after_an_update_under_load(other_model, used):
    device = Device(other_model)
    for kind in KINDS:
        device.load(kind, used.save(kind))
    seen = np.array(device.run(DRIVE, slice(1500, 3500)))
    assert not (seen[:, 0] & ~other_model.STATUS_OUTSIDE_FIT).any()
    assert seen[:, 1] / 1e6 == pytest.approx(0.95 + DRIVE.charge_Ah[1500:3500] / AGED.capacity_Ah, abs=0.02)


def test_a_capacity_that_was_never_learnt_gives_way_to_the_new_model(api, other_model):
    new, device = started(api, 500_000), Device(other_model)
    for kind in KINDS:
        device.load(kind, new.save(kind))
    device.run(DRIVE, slice(1))
    assert device.capacity_uAh() == other_model.CAPACITY_UAH != api.CAPACITY_UAH


def test_a_new_name_or_a_trip_through_the_model_file_leaves_the_identity(tmp_path):
    def identities(cell, name):
        source = bmsgen.generate(cell, SOH, name=name).files[f"{name}.c"]
        return [row for row in source.splitlines() if row.startswith("static const bmsgen_record_layout_t")]

    bmsgen.save_model(CELL, tmp_path / "cell.json")
    assert len(identities(CELL, "cell")) == 2
    assert identities(bmsgen.load_model(tmp_path / "cell.json"), "spare") == identities(CELL, "cell")
