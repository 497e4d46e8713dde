import re
from functools import cache

import pytest

import bmsgen
from benchmarks.firmware.footprint import plain
from bmsgen import Branch, SurfaceLag
from tests.support import C_SOURCES, ROOT, STRICT, full_cell, line, run, simple_cell, tool

SOH = bmsgen.load_soh_model(ROOT / "tests" / "stored" / "soh-v1.json")
DEVICE = {"empty_voltage_V": 3.2, "charge_voltage_V": 4.1, "termination_current_A": 0.1}
RELEASE_FLAGS = {
    "gcc": "-O2",
    "clang": "-O2",
    "avr-gcc": "-Os -mmcu=atmega1284p",
    "arm-none-eabi-gcc": "-O2 -mcpu=cortex-m0 -mthumb",
}
FIRMWARE = {
    "every term": lambda: bmsgen.generate(full_cell()),
    "no current sensor": lambda: bmsgen.generate(full_cell(), current_sensor=False, series_resistance_ohm=0.05),
    "16-bit tables": lambda: bmsgen.generate(plain()),
    "with SOH": lambda: bmsgen.generate(full_cell(), SOH, period_s=20, **DEVICE),
    "wearable": lambda: bmsgen.generate(
        simple_cell(capacity_Ah=0.04, r0_ohm=3, branches=[Branch(2, line(1, 5000))]),
        period_s=0.01,
        error_budget_mV=20,
    ),
    "at every limit": lambda: bmsgen.generate(
        simple_cell(
            capacity_Ah=300,
            ocv_V=line(1, 240),
            r0_ohm=0.03,
            branches=[Branch(0.03, tau_s) for tau_s in (0.001, 100, 1e7)],
            surface_lags=[SurfaceLag(3600, 1)] * 2,
        ),
        period_s=125,
        max_current_A=2147,
        error_budget_mV=10,
        voltage_error_mV=1000,
        current_gain_error_pct=9,
        resistance_error_pct=100,
        empty_voltage_V=100,
        charge_voltage_V=290,
        termination_current_A=300,
    ),
}


@pytest.fixture(scope="module", params=FIRMWARE)
def folder(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("cell")
    FIRMWARE[request.param]().write(path)
    return path


@cache
def built(folder, compiler, flags):
    """The object file of a strict, freestanding build, and what the compiler said. Tests share these."""
    path = folder / f"{compiler}{''.join(flags.split())}.o"
    return path, run(
        tool(compiler), *STRICT, *flags.split(), "-ffreestanding", "-c", folder / "cell.c", "-o", path
    ).stderr


def build_exerciser(compiler, firmware, program, rounds, steps, *flags):
    """`firmware` is cell.c, or an object file beside it."""
    flags = (*flags, f"-DTRIGGER_UV={round(1e6 * SOH.window.trigger_V)}L")
    run(
        tool(compiler),
        "-std=c99",
        f"-DROUNDS={rounds}u",
        f"-DSTEPS={steps}u",
        *flags,
        f"-I{firmware.parent}",
        C_SOURCES / "any_input.c",
        firmware,
        "-o",
        program,
    )
    return program


@pytest.mark.parametrize("compiler", RELEASE_FLAGS)
@pytest.mark.parametrize("optimised", [False, True], ids=["debug", "release"])
def test_it_builds_freestanding_without_a_warning(folder, compiler, optimised):
    assert built(folder, compiler, RELEASE_FLAGS[compiler] if optimised else "-O0")[1] == ""


# GCC's checks are nearly those of Clang, so it gets only the two firmwares that have least code in common.
@pytest.mark.parametrize(
    ("name", "compiler"), [*((name, "clang") for name in FIRMWARE), ("with SOH", "gcc"), ("16-bit tables", "gcc")]
)
def test_any_input_and_any_state_is_clean_under_the_sanitizers(tmp_path, name, compiler):
    FIRMWARE[name]().write(tmp_path)
    flags = "-Og", "-fsanitize=undefined,address", "-fno-sanitize-recover=all"
    program = build_exerciser(compiler, tmp_path / "cell.c", tmp_path / "exercise", 800, 150, *flags)
    # Nothing here allocates, and the leak checker cannot run in every container.
    assert run(program, env={"ASAN_OPTIONS": "detect_leaks=0"}).stdout.startswith("checksum")


def test_a_16_bit_int_gives_the_same_bits(folder, tmp_path):
    def exerciser(compiler, *flags):
        path, _ = built(folder, compiler, RELEASE_FLAGS[compiler])
        return build_exerciser(compiler, path, tmp_path / f"{compiler}.elf", 16, 20, *flags)

    host, avr = exerciser("gcc"), exerciser("avr-gcc", *RELEASE_FLAGS["avr-gcc"].split())
    emulated = run(tool("simavr"), "-m", "atmega1284p", "-f", "16000000", avr)
    assert re.search(r"checksum \w{8}", emulated.stderr + emulated.stdout)[0] == run(host).stdout.strip()


def test_a_microcontroller_build_has_no_mutable_globals_and_needs_only_integer_helpers(folder):
    path, _ = built(folder, "arm-none-eabi-gcc", RELEASE_FLAGS["arm-none-eabi-gcc"])
    symbols = [row.split()[-2:] for row in run(tool("arm-none-eabi-nm"), path).stdout.splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtrU")
    assert all(name.startswith("cell_") for kind, name in symbols if kind == "T")
    assert all(re.fullmatch(r"__aeabi_u?(l|idiv)[a-z]*", name) for kind, name in symbols if kind == "U"), symbols


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_a_monitor_without_a_cell_model_builds_without_a_warning(tmp_path, compiler):
    bmsgen.generate(SOH).write(tmp_path)
    assert run(tool(compiler), *STRICT, "-O2", "-c", "cell.c", cwd=tmp_path).stderr == ""


def test_a_term_that_a_model_lacks_leaves_no_code(tmp_path):
    def functions(cell):
        bmsgen.generate(cell).write(tmp_path)
        run(tool("gcc"), "-O1", "-fno-inline", "-c", "cell.c", cwd=tmp_path)
        return set(re.findall(r"bmsgen_\w+", run(tool("nm"), "cell.o", cwd=tmp_path).stdout))

    assert {"bmsgen_asinh_of", "bmsgen_step_hysteresis"} <= functions(full_cell()) - functions(simple_cell())
