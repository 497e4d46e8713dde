"""`verify` names each function that is wrong. One build wraps them all, and a variable chooses what goes wrong."""

import re
from dataclasses import replace
from functools import cache

import pytest
from click.testing import CliRunner

import bmsgen
from bmsgen import Branch
from bmsgen.cli import main
from bmsgen.emit.firmware import manifest_of, with_files
from bmsgen.gauge.interface import Status
from bmsgen.hil import verify
from bmsgen.hil.checks.profiles import stress_profiles
from bmsgen.model.cell import Coverage
from tests.c_runtime.test_c_builds import DEVICE
from tests.support import ROOT, by_temperature, full_cell

CELL = replace(
    full_cell(),
    branches=[Branch(by_temperature(0.02, 3), 60)],
    surface_lags=[],
    coverage=Coverage(soc=(0.1, 0.9), current_A=(-5, 2)),
)
SOH = bmsgen.load_soh_model(ROOT / "tests" / "stored" / "soh-v1.json")
FIRMWARE = bmsgen.generate(CELL, SOH, period_s=30, **DEVICE)
PACE = 0.005
HEADER = re.sub(r"/\*.*?\*/", "", FIRMWARE.files["cell.h"], flags=re.DOTALL)
FUNCTIONS = {
    name: (kind, parameters)
    for kind, name, parameters in re.findall(r"^(\w[\w *]*?)cell_(\w+)\(([^;]*)\);", HEADER, re.M)
}

# The function, what is wrong, and C to run before and after the real one, whose return value is `result`.
SUBTLE = [
    ("estimator_soc_ppm", "0.02 points high", "", "result += 200;"),
    ("estimator_offset_uA", "half a milliampere high", "", "result += 500;"),
    *(
        ("estimator_step", f"no {bit.name}", "", f"result &= ~{bit.value};")
        for bit in Status
        if bit != Status.SOH_UPDATED
    ),
    ("estimator_step", "3 mV high", "cell_sample_t s = *sample; s.voltage_uV += 3000; sample = &s;", ""),
    ("estimator_step_with_soh", "never updated", "", "result &= ~CELL_STATUS_SOH_UPDATED;"),
    ("estimator_step_with_soh", "no faults", "", "result &= ~CELL_STATUS_TEMPERATURE_IMPLAUSIBLE;"),
    ("estimator_init_from_soc", "sigma ignored", "sigma_ppm = CELL_SIGMA_UNKNOWN_PPM;", ""),
    ("estimator_init_from_voltage", "current ignored", "cell_sample_t s = *sample; s.current_uA = 0; sample = &s;", ""),
    ("estimator_sleep", "current ignored", "current_uA = 0;", ""),
    ("estimator_sleep", "temperature ignored", "temperature_ddegC = 250;", ""),
    ("estimator_sleep", "32 bits of time", "duration_ms = (uint32_t)duration_ms;", ""),
    ("estimator_set_health", "resistance ignored", "resistance_ppm = 1000000;", ""),
    ("estimator_save", "size ignored", "size = 256;", ""),
    ("estimator_load", "always exact", "", "result = result ? CELL_LOAD_EXACT : 0;"),
    ("estimator_load", "size ignored", "size = 256;", ""),
    ("model_set_health", "capacity ignored", "capacity_uAh = CELL_CAPACITY_UAH;", ""),
    ("ocv_uV", "temperature ignored", "temperature_ddegC = 250;", ""),
    (
        "model_energy_uWh",
        "load ignored",
        "cell_bounds_t b = *bounds; b.current_uA = b.current_uA > 0; bounds = &b;",
        "",
    ),
    ("model_current_limit_uA", "horizon ignored", "horizon_ms = 10000;", ""),
    ("soh_restore", "resistance ignored", "resistance_ppm = 0;", ""),
    ("pack_step", "last cell left out", "count--;", ""),
    ("pack_step", "no status of each", "status = NULL;", ""),
    ("pack_step_with_soh", "never updated", "", "result &= ~CELL_STATUS_SOH_UPDATED;"),
    ("pack_charge", "wrong cell", "", "charge->fullest = charge->emptiest;"),
    ("pack_limit", "power too bold", "", "limit->power_uW += limit->power_uW / 50;"),
    ("pack_limit", "wrong cell", "", "limit->cell = 0;"),
]


def plainly_wrong(name):
    """A void function does nothing; any other is 2 % and one out."""
    kind = FUNCTIONS[name][0].strip()
    if kind == "void":
        return name, "does nothing", "return;", ""
    return name, "wrong result", "", "result = NULL;" if "*" in kind else "result += result / 50 + 1;"


SABOTAGE = [*map(plainly_wrong, FUNCTIONS), *SUBTLE]


def wrapper(name):
    kind, parameters = FUNCTIONS[name]
    arguments = re.findall(r"(\w+)(?:\[\])?\s*(?:,|$)", parameters)
    call = f"real_{name}({', '.join(arguments)});"
    keep, give = ("", "return;") if kind.strip() == "void" else (f"{kind} result =", "return result;")
    cases = (
        f"if (chosen() == {number}) {{ {before} {keep} {call} {after} {give} }}\n"
        for number, (function, _, before, after) in enumerate(SABOTAGE)
        if function == name
    )
    return f"#undef cell_{name}\n{kind} cell_{name}({parameters})\n{{\n{''.join(cases)}{keep} {call} {give}\n}}\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    renames = "".join(f"#define cell_{name} real_{name}\n" for name in FUNCTIONS)
    switch = '#include <stdlib.h>\nstatic int chosen(void) { return atoi(getenv("SABOTAGE")); }\n'
    source = renames + FIRMWARE.files["cell.c"] + switch + "".join(map(wrapper, FUNCTIONS))
    with_files(FIRMWARE, {"cell.c": source}).write(path := tmp_path_factory.mktemp("sabotaged"))
    return path


@cache
def few_profiles():
    """The others are for wrong table entries, and take most of the time."""
    kept = ("aged cell", "sensor faults", "sleeps", "start", "limit", "charger")
    profiles = stress_profiles(manifest_of(FIRMWARE).gauge, PACE)
    return [(name, runs) for name, runs in profiles if any(word in name for word in kept)]


@pytest.fixture
def run(monkeypatch, stop_at_failure):
    def run(folder, number, *options):
        name = SABOTAGE[number][0] if number >= 0 else "no function"
        # The functions of the monitor and of packs have checks of their own, which take only the last profile's run.
        profiles = few_profiles()[-1:] if name.startswith(("soh_", "pack_")) else few_profiles()
        monkeypatch.setattr(verify, "stress_profiles", lambda *_: profiles)
        stop_at_failure(f"cell_{name}", pace=PACE)
        monkeypatch.setenv("SABOTAGE", str(number))
        return CliRunner().invoke(main, ["verify", str(folder), *options], catch_exceptions=False)

    return run


def test_without_sabotage_every_function_is_listed_and_passes(folder, run):
    result = run(folder, -1)
    assert result.exit_code == 0
    assert len(FUNCTIONS) >= 37
    assert set(re.findall(r"^cell_(\w+) .* ok$", result.stdout, re.MULTILINE)) == set(FUNCTIONS)


@pytest.mark.parametrize("number", range(len(SABOTAGE)), ids=[f"{name}: {what}" for name, what, *_ in SABOTAGE])
def test_a_wrong_function_is_named_with_a_figure_past_its_tolerance(folder, run, number):
    result, name = run(folder, number), f"cell_{SABOTAGE[number][0]}"
    assert result.exit_code == 1
    assert name in result.stdout.splitlines()[-1].removeprefix("FAILED: ").split(", ")
    rows = re.findall(rf"^{name} .*? ([\d.,]+) +([\d.e-]+) +\S+ +FAILED on", result.stdout, re.MULTILINE)
    assert rows
    assert all(float(worst.replace(",", "")) > float(tolerance) for worst, tolerance in rows)


def test_verbose_lists_each_quantity(folder, run):
    rows = re.findall(r"^cell_estimator_step +(\w+)", run(folder, -1, "--verbose").stdout, re.MULTILINE)
    assert {"soc", "soc_sigma", "current_offset_A", "status"} <= set(rows)


def test_a_function_that_verify_does_not_know_fails(tmp_path, run):
    declaration = "int32_t cell_ocv_uV("
    header = FIRMWARE.files["cell.h"].replace(declaration, f"int32_t cell_new_ppm(void);\n{declaration}")
    with_files(FIRMWARE, {"cell.h": header}).write(tmp_path)
    result = run(tmp_path, -1)
    assert (result.exit_code, result.stdout.splitlines()[-1]) == (1, "FAILED: cell_new_ppm")
