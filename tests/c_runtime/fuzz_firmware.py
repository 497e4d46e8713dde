"""Coverage-guided fuzzing of the generated C under ASan and UBSan. It needs clang and libFuzzer (libclang-rt-dev).

    python -m tests.c_runtime.fuzz_firmware --seconds 600 [--model "with SOH"] [-o build/fuzz]

Each model's corpus stays in its folder, so a later run goes on from it. An input that fails is left there too: give
it to that folder's `fuzz` to see the failure again.
"""

import argparse
import math
import os
import subprocess
import sys
from pathlib import Path

import bmsgen
from bmsgen.emit.firmware import manifest_of
from tests.c_runtime import test_c_builds
from tests.support import C_SOURCES, ROOT, flat_cell

# Each model compiles in only the code that it needs.
FIRMWARE = {
    **test_c_builds.FIRMWARE,
    "flat": lambda: bmsgen.generate(flat_cell(), period_s=0.1),
}


def build(firmware, folder):
    firmware.write(folder)
    (folder / "corpus").mkdir(exist_ok=True)
    flags = ["-g", "-fsanitize=fuzzer,address,undefined", "-fno-sanitize-recover=all", "-I."]
    # Tracing each comparison is slow, and lets addresses into a seeded run. The driver supplies the magic values.
    flags.append("-fno-sanitize-coverage=trace-cmp,stack-depth")
    flags.append(f"-DOFFSET_SIGMA_UA={math.ceil(1e6 * manifest_of(firmware).gauge.tuning.offset_A)}")
    flags.append(f"-DHAS_CURRENT_SENSOR={manifest_of(firmware).gauge.options.current_sensor:d}")
    if firmware.soh:
        flags.append(f"-DTRIGGER_UV={round(1e6 * firmware.soh.window.trigger_V)}")
    subprocess.run(["clang", "-O1", *flags, C_SOURCES / "fuzz_api.c", "cell.c", "-o", "fuzz"], cwd=folder, check=True)


def fuzz(folder, *options, **keywords):
    # The firmware does not allocate, and the leak checker cannot run in every container.
    environment = {**os.environ, "ASAN_OPTIONS": "detect_leaks=0"}
    command = [folder.resolve() / "fuzz", "corpus", "-max_len=256", "-len_control=0", "-timeout=25", *options]
    return subprocess.run(command, cwd=folder, env=environment, check=False, **keywords)


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.c_runtime.fuzz_firmware", description=__doc__.splitlines()[0]
    )
    parser.add_argument("--seconds", type=int, default=600, help="for each model")
    parser.add_argument("--model", choices=FIRMWARE, action="append", help="fuzz this one alone")
    parser.add_argument("-o", "--output", type=Path, default=ROOT / "build" / "fuzz")
    options = parser.parse_args()
    for name in options.model or FIRMWARE:
        folder = options.output / name.replace(" ", "-")
        build(FIRMWARE[name](), folder)
        if fuzz(folder, f"-max_total_time={options.seconds}").returncode:
            sys.exit(f"{name}: failed. The input is in {folder}.")


if __name__ == "__main__":
    main()
