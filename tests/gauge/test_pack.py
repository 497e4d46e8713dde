"""96 mismatched cells in series, against a simulation that shares no code with bmsgen's own."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq, linprog

import bmsgen
from bmsgen.gauge.schedule import Stage
from tests.c_api import Api
from tests.support import ROOT, by_temperature

CELLS = 96
CELL = replace(bmsgen.demo_cell(), r0_ohm=by_temperature(bmsgen.demo_cell().r0_ohm, 2))
GRID = np.linspace(0, 1, 4001)
OCV_V, R0_OHM = CELL.ocv_V(GRID), bmsgen.demo_cell().r0_ohm(GRID)
BRANCHES = [(branch.r_ohm(GRID), np.exp(-1 / branch.tau_s(0.5))) for branch in CELL.branches]
READING = np.dtype([("voltage_uV", "i4"), ("bleed_uA", "i4"), ("temperature_ddegC", "i2")], align=True)


class Pack:
    """The true cells, a second at a time."""

    def __init__(self, seed, soc, temperature_C=(10, 40)):
        self.random = np.random.default_rng(seed)
        self.capacity_Ah = 2.5 * self.random.uniform(0.8, 1, CELLS)
        self.resistance = self.random.uniform(0.9, 1.6, CELLS)
        self.soc = self.random.uniform(*soc, CELLS)
        self.temperature_C = self.random.uniform(*temperature_C, CELLS).round(1)
        self.r0_factor = CELL.r0_ohm(np.full(CELLS, 0.5), self.temperature_C) / np.interp(0.5, GRID, R0_OHM)
        self.branch_V = np.zeros((len(BRANCHES), CELLS))

    def step(self, current_A):
        self.soc = self.soc + current_A / (3600 * self.capacity_Ah)
        for drop_V, (r_ohm, kept) in zip(self.branch_V, BRANCHES, strict=True):
            drop_V[:] = kept * drop_V + (1 - kept) * current_A * np.interp(self.soc, GRID, r_ohm)
        ohmic_V = current_A * self.r0_factor * np.interp(self.soc, GRID, R0_OHM)
        return np.interp(self.soc, GRID, OCV_V) + self.resistance * (ohmic_V + self.branch_V.sum(axis=0))

    def copy(self):
        return deepcopy(self, {id(self.random): None})

    def run_to_end(self, sign):
        """The charge that flows before a cell is empty or full, and that cell, in steps of 0.1 mAh."""
        moved_Ah = np.arange(0, 2.5, 1e-4)
        socs = self.soc + sign * moved_Ah[:, None] / self.capacity_Ah
        step, cell = np.argwhere((socs <= 0) | (socs >= 1))[0]
        return moved_Ah[step], cell

    def under_current(self, current_A, seconds):
        ahead = self.copy()
        return np.array([ahead.step(current_A) for _ in range(seconds)])

    def under_power(self, power_W, seconds):
        """The currents, and the cells' voltages."""
        ahead, currents_A, voltages_V = self.copy(), [power_W / (3.7 * CELLS)], []
        for _ in range(seconds):
            current_A = currents_A[-1]
            for _ in range(8):
                current_A = power_W / ahead.copy().step(current_A).sum()
            currents_A.append(current_A)
            voltages_V.append(ahead.step(current_A))
        return np.array(currents_A[1:]), np.array(voltages_V)


class Gauge:
    """The generated C, wired to a Pack."""

    def __init__(self, api, pack, *, noise_V=0.0, knows_health=True):
        self.api, self.pack, self.noise_V = api, pack, noise_V
        self.cells, self.soh = api.array("estimator", CELLS), None
        self.readings, self.status = np.zeros(CELLS, READING), api.ffi.new("uint16_t[]", CELLS)
        self.readings["temperature_ddegC"] = np.round(10 * pack.temperature_C)
        self.measure(0, 0)
        for k, (voltage_uV, _, ddegC) in enumerate(self.readings.tolist()):
            api.estimator_init_from_voltage(self.cells + k, api.new("sample", 0, voltage_uV, ddegC))
            if knows_health:
                api.estimator_set_health(self.cells + k, micro(pack.capacity_Ah[k]), micro(pack.resistance[k]))

    def measure(self, current_A, bleed_A):
        voltage_V = self.pack.step(current_A - bleed_A) + self.pack.random.normal(0, self.noise_V, CELLS)
        self.readings["voltage_uV"], self.readings["bleed_uA"] = np.round(1e6 * voltage_V), np.round(1e6 * bleed_A)

    def take(self, current_A):
        rest = CELLS, micro(current_A), self.api.ffi.from_buffer("cell_reading_t[]", self.readings), self.status
        if self.soh:
            return self.api.pack_step_with_soh(self.cells, self.soh, *rest)
        return self.api.pack_step(self.cells, *rest)

    def run(self, currents_A, bleed_A=0.0):
        for current_A in currents_A:
            self.measure(current_A, bleed_A)
            self.take(current_A)
        return self

    def each(self, function, states=None):
        return np.array([function((states or self.cells) + k) for k in range(CELLS)]) / 1e6

    def soc_errors(self):
        return self.each(self.api.estimator_soc_ppm) - self.pack.soc

    def charge(self, count=CELLS):
        charge = self.api.new("pack_charge")
        self.api.pack_charge(self.cells, count, charge)
        return charge

    def bleed_Ah(self):
        bleed_uAh = self.api.ffi.new("uint32_t[]", CELLS)
        self.api.pack_bleed_uAh(self.cells, CELLS, bleed_uAh)
        return np.array(list(bleed_uAh)) / 1e6

    def limit(self, current_A, voltage_V, seconds, count=CELLS):
        limit = self.api.new("pack_limit")
        self.api.pack_limit(self.cells, count, micro(current_A), micro(voltage_V), 1000 * seconds, limit)
        return limit.current_uA / 1e6, limit.power_uW / 1e6, limit.cell


def micro(value):
    return round(1e6 * value)


def drive_A(seconds):
    return np.repeat(np.random.default_rng(0).uniform(-4, 1, seconds // 10), 10)


@pytest.fixture(scope="module")
def api():
    return Api(bmsgen.generate(CELL, bmsgen.load_soh_model(ROOT / "tests" / "stored" / "soh-v1.json")))


@pytest.fixture(scope="module")
def driven(api):
    """Half way through a drive, and still polarised. Tests only ask it questions."""
    return Gauge(api, Pack(1, soc=(0.75, 0.9)), noise_V=5e-4).run(drive_A(1800))


def test_each_cell_is_followed_with_its_own_capacity_resistance_and_temperature(api, driven):
    assert np.abs(driven.soc_errors()).max() < 0.0005
    as_if_new = Gauge(api, Pack(1, soc=(0.75, 0.9)), knows_health=False).run(drive_A(1800))
    assert 0.01 < np.abs(as_if_new.soc_errors()).max() < 0.03


def test_the_pack_is_empty_or_full_when_its_first_cell_is(driven):
    charge, pack = driven.charge(), driven.pack
    (to_empty_Ah, emptiest), (to_full_Ah, fullest) = pack.run_to_end(-1), pack.run_to_end(1)
    assert (charge.emptiest, charge.fullest) == (emptiest, fullest)
    assert [charge.to_empty_uAh / 1e6, charge.to_full_uAh / 1e6] == pytest.approx([to_empty_Ah, to_full_Ah], abs=1e-3)
    assert charge.soc_ppm / 1e6 == pytest.approx(to_empty_Ah / (to_empty_Ah + to_full_Ah), abs=5e-4)


def test_the_limiting_cell_has_the_least_charge_and_not_the_lowest_soc(api):
    pack = Pack(2, soc=(0.5, 0.52))
    charge = Gauge(api, pack).charge()
    assert charge.emptiest == pack.run_to_end(-1)[1] != pack.soc.argmin()
    assert charge.fullest == pack.run_to_end(1)[1] != pack.soc.argmax()


@pytest.mark.parametrize(("soc_ppm", "end"), [(0, "emptiest"), (1_000_000, "fullest")])
def test_one_cell_at_an_end_takes_the_pack_there(api, soc_ppm, end):
    gauge = Gauge(api, Pack(2, soc=(0.4, 0.6)))
    api.estimator_init_from_soc(gauge.cells + 95, soc_ppm, 0)
    assert (gauge.charge().soc_ppm, getattr(gauge.charge(), end)) == (soc_ppm, 95)


@pytest.mark.parametrize("seconds", [1, 10, 120])
@pytest.mark.parametrize(("most_A", "bound_V"), [(-12, 3.2), (12, 4.1)])
def test_the_limits_keep_every_cell_within_its_bound_and_waste_little(driven, most_A, bound_V, seconds):
    def past_V(voltages_V):
        return (np.sign(most_A) * (voltages_V - bound_V)).max(axis=0)

    pack, (current_A, power_W, cell) = driven.pack, driven.limit(most_A, bound_V, seconds)
    true_A = brentq(lambda trial_A: past_V(pack.under_current(trial_A, seconds)).max(), 0, most_A)
    assert 0.98 < current_A / true_A < 1.001
    # The cell that is named would be past its bound too with that 2 % more.
    assert past_V(pack.under_current(current_A / 0.98, seconds))[cell] > 0

    currents_A, voltages_V = pack.under_power(power_W, seconds)
    assert past_V(voltages_V).max() < 3e-4
    assert np.abs(currents_A).max() < 1.001 * abs(current_A)
    assert past_V(pack.under_power(1.08 * power_W, seconds)[1]).max() > 0


def test_a_weak_cell_anywhere_in_the_string_sets_the_limit(api):
    for weak in (0, 40, 95):
        pack = Pack(3, soc=(0.5, 0.55))
        pack.resistance[weak] = 3
        assert Gauge(api, pack).limit(-12, 3.2, 10)[2] == weak


def test_no_cell_is_named_when_the_bound_on_the_current_sets_the_limit(driven):
    current_A, power_W, cell = driven.limit(-2, 3.0, 10)
    assert (current_A, cell) == (-2, CELLS)
    assert power_W == pytest.approx(-2 * driven.pack.under_current(-2, 10).min(axis=0).sum(), rel=1e-4)


def test_a_cell_past_its_bound_allows_nothing(api):
    pack = Pack(3, soc=(0.5, 0.55))
    pack.soc[17] = 0.99
    assert Gauge(api, pack).limit(5, 4.1, 10) == (0, 0, 17)


def test_a_pack_of_no_cells_is_empty(driven):
    charge = driven.charge(count=0)
    assert (charge.soc_ppm, charge.to_empty_uAh, charge.to_full_uAh) == (0, 0, 0)
    assert driven.limit(-12, 3.0, 10, count=0) == (0, 0, 0)


def test_the_charge_to_bleed_is_the_least_that_frees_the_smallest_cell(driven):
    # The unknowns are each cell's bleed, what the pack can then give, and what it can take.
    pack, one, none = driven.pack, np.ones((CELLS, 1)), np.zeros((CELLS, 1))
    least = linprog(
        c=[1] * CELLS + [0, 0],
        A_ub=np.block([[np.eye(CELLS), one, none], [-np.eye(CELLS), none, one]]),
        b_ub=np.concatenate([pack.soc * pack.capacity_Ah, (1 - pack.soc) * pack.capacity_Ah]),
        A_eq=[[0] * CELLS + [1, 1]],
        b_eq=[pack.capacity_Ah.min()],
    ).x[:CELLS]
    assert 10 < np.count_nonzero(least > 0.01) < CELLS - 10
    assert driven.bleed_Ah() == pytest.approx(least, abs=1.5e-3)


def test_bleeding_as_advised_makes_the_whole_of_the_smallest_cell_usable(api):
    def usable():
        return (pack.run_to_end(-1)[0] + pack.run_to_end(1)[0]) / pack.capacity_Ah.min()

    pack = Pack(4, soc=(0.6, 0.75))
    gauge = Gauge(api, pack, noise_V=5e-4)
    assert usable() < 0.9
    for _ in range(200):
        gauge.run(np.zeros(20), bleed_A=0.3 * (gauge.bleed_Ah() > 1e-3))
    assert usable() > 0.998
    assert np.abs(gauge.soc_errors()).max() < 0.001


@pytest.mark.parametrize("balancer_A", [0.3, -0.3])
def test_a_balancer_current_is_counted_in_its_own_cell_alone(api, balancer_A):
    bleed_A = balancer_A * (np.arange(CELLS) % 3 == 0)
    told, untold = (Gauge(api, Pack(5, soc=(0.6, 0.7))) for _ in range(2))
    told.run(drive_A(900), bleed_A)
    for current_A in drive_A(900):
        untold.measure(current_A, bleed_A)
        untold.readings["bleed_uA"] = 0
        untold.take(current_A)
    assert np.abs(told.soc_errors()).max() < 0.0002
    assert np.abs(untold.soc_errors()[bleed_A == 0]).max() < 0.005 < np.abs(untold.soc_errors()[bleed_A != 0]).mean()


def test_the_cells_share_one_offset_and_learn_it(api):
    gauge = Gauge(api, Pack(8, soc=(0.5, 0.7)), noise_V=5e-4)
    for _ in range(20 * 3600):
        gauge.take(0.02)
    offsets_A = gauge.each(api.estimator_offset_uA)
    assert np.ptp(offsets_A) == 0
    assert offsets_A[0] == pytest.approx(0.02, rel=0.25)


@pytest.mark.parametrize("sleep_ms", [0, 60_000])
def test_the_cells_take_their_filter_updates_in_turn(api, sleep_ms):
    """A sleep lines the cells up again, for one block."""
    gauge, stages = Gauge(api, Pack(9, soc=(0.5, 0.7))).run(drive_A(100)), []
    for k in range(CELLS):
        api.estimator_sleep(gauge.cells + k, sleep_ms, 0, 250)
    for current_A in drive_A(56):
        gauge.run([current_A])
        stages.append([gauge.cells[k].stage for k in range(CELLS)])
    assert set(np.sum(np.array(stages[24:]) == Stage.PREDICT, axis=1)) == {CELLS // 16}


def test_a_broken_wire_is_reported_for_its_cell_and_that_cell_counts_on(api):
    gauge = Gauge(api, Pack(6, soc=(0.6, 0.7))).run(drive_A(100))
    for current_A in drive_A(300):
        gauge.measure(current_A, 0)
        gauge.readings["voltage_uV"][30] = 0
        assert gauge.take(current_A) & api.STATUS_VOLTAGE_IMPLAUSIBLE
    assert [k for k in range(CELLS) if gauge.status[k] & api.STATUS_VOLTAGE_IMPLAUSIBLE] == [30]
    assert np.abs(gauge.soc_errors()).max() < 0.0002
    gauge.status = api.ffi.NULL
    assert gauge.take(0) & api.STATUS_VOLTAGE_IMPLAUSIBLE


def test_each_cell_learns_its_own_capacity_and_resistance(api):
    pack = Pack(7, soc=(0.97, 1), temperature_C=(25, 25))
    pack.soc -= 1.7 / pack.capacity_Ah
    gauge = Gauge(api, pack, noise_V=5e-4, knows_health=False)
    gauge.soh = api.array("soh", CELLS)
    for k in range(CELLS):
        api.soh_init(gauge.soh + k)
    gauge.run(np.resize([3.0, -3], 2000)).run(np.zeros(300)).run(np.full(4850, 1.25))
    accepted = gauge.each(api.soh_last_verdict, gauge.soh) == api.SOH_ACCEPTED / 1e6
    assert accepted.all()
    assert gauge.each(api.soh_capacity_uAh, gauge.soh) == pytest.approx(pack.capacity_Ah, rel=0.02)
    assert gauge.each(api.soh_resistance_ppm, gauge.soh) == pytest.approx(pack.resistance, rel=0.01)
