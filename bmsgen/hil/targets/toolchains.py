"""The cross compilers and emulators, and running them."""

import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bmsgen.errors import InputError

_TIMEOUT_S = 600
_QEMU = "-display none -serial none -monitor none -nic none -semihosting-config enable=on,target=native"


@dataclass(frozen=True, kw_only=True)
class Target:
    name: str
    board: str
    """Its file in programs/boards."""
    prefix: str
    flags: tuple[str, ...]
    emulator: tuple[str, ...]
    """The image's path comes last."""
    packages: tuple[str, str]
    """Debian's, for the compiler and for the emulator."""
    memory: tuple[int, int] | None
    """Where flash and RAM start; None if the toolchain has its own start-up code."""
    max_vectors: int = 12_000
    """What fits in flash beside the code."""
    pace: float = 1.0
    """The built-in profiles are shortened to this share for a slow emulator."""

    @property
    def compiler(self) -> str:
        return f"{self.prefix}gcc"


def _arm(name: str, machine: str, flags: str) -> Target:
    return Target(
        name=name,
        board="arm",
        prefix="arm-none-eabi-",
        flags=(*flags.split(), "-mthumb", "-O2"),
        emulator=tuple(f"qemu-system-arm -M {machine} -icount shift=8 {_QEMU} -kernel".split()),
        packages=("gcc-arm-none-eabi", "qemu-system-arm"),
        memory=(0, 0x20000000),
    )


TARGETS = {
    target.name: target
    for target in (
        _arm("cortex-m0", "microbit", "-mcpu=cortex-m0"),
        _arm("cortex-m3", "mps2-an385", "-mcpu=cortex-m3"),
        _arm("cortex-m4f", "mps2-an386", "-mcpu=cortex-m4 -mfpu=fpv4-sp-d16 -mfloat-abi=hard"),
        Target(
            name="rv32",
            board="riscv",
            prefix="riscv64-unknown-elf-",
            flags=("-march=rv32imac", "-mabi=ilp32", "-O2"),
            emulator=tuple(f"qemu-system-riscv32 -M virt -bios none -icount shift=0 {_QEMU} -kernel".split()),
            packages=("gcc-riscv64-unknown-elf", "qemu-system-misc"),
            memory=(0x80000000, 0x80100000),
        ),
        # The core of an ATmega328P, with room for the whole API and the vectors together.
        Target(
            name="avr",
            board="avr",
            prefix="avr-",
            flags=("-mmcu=atmega1284p", "-mcall-prologues", "-Os"),
            emulator=("simavr", "-m", "atmega1284p", "-f", "16000000"),
            packages=("gcc-avr avr-libc", "simavr"),
            memory=None,
            max_vectors=2000,
            pace=0.15,
        ),
    )
}


def find_target(name: str) -> Target:
    """A target whose tools are all installed."""
    if name not in TARGETS:
        raise InputError(f"there is no target {name!r}. Choose from: {', '.join(TARGETS)}.")
    target = TARGETS[name]
    tools = zip((target.compiler, target.emulator[0]), target.packages, strict=True)
    if missing := {tool: package for tool, package in tools if not shutil.which(tool)}:
        raise InputError(
            f"the target {name} needs {' and '.join(missing)} on the path. "
            f"On Debian or Ubuntu: apt install {' '.join(missing.values())}"
        )
    return target


def run_tool(target: Target, command: Sequence[str], folder: Path) -> str:
    """All that it prints."""
    try:
        result = subprocess.run(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT_S,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        cause = error.strerror if isinstance(error, OSError) else f"it did not finish in {_TIMEOUT_S} s"
    else:
        if not result.returncode:
            return result.stdout + result.stderr
        lines = result.stderr.splitlines() or ["no message"]
        cause = next((line for line in lines if "error" in line or "undefined" in line), lines[0]).strip()
    raise InputError(
        f"{command[0]} failed for {target.name} ({cause}). Run `bmsgen generate` again, or check its installation "
        f"(on Debian or Ubuntu: apt install {' '.join(target.packages)})."
    )
