"""The generated C, compiled and loaded through cffi. Each call runs a whole log inside C."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cffi
import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.emit.firmware import Firmware, origin_of
from bmsgen.emit.resources import render
from bmsgen.errors import InputError
from bmsgen.hil.compiler import build_library
from bmsgen.hil.signals import EstimatorTrace, Inputs, ModelTrace, to_integers

_HARNESS = "bmsgen_host.c"
_DECLARATIONS = """
void bmsgen_host_model(size_t, int32_t, const int32_t *, const int16_t *, int32_t *, int32_t *);
void bmsgen_host_estimator(size_t, int32_t, int32_t, const int32_t *, const int32_t *, const int16_t *,
                           int32_t *, int32_t *, int32_t *);
"""


class Host:
    def __init__(self, ffi: Any, library: Any) -> None:
        self._ffi, self._library = ffi, library

    def run_model(self, inputs: Inputs, soc0: float) -> ModelTrace:
        voltage_uV, soc_ppm = np.zeros((2, len(inputs)), np.int32)
        self._library.bmsgen_host_model(
            len(inputs),
            round(1e6 * soc0),
            self._micro(inputs.current_A),
            self._tenths(inputs.temperature_C),
            *(self._ffi.from_buffer("int32_t[]", output) for output in (voltage_uV, soc_ppm)),
        )
        return ModelTrace(voltage_uV / 1e6, soc_ppm / 1e6)

    def run_estimator(self, inputs: Inputs, soc0: float | None, sigma0: float) -> tuple[EstimatorTrace, Ints]:
        """The estimate and each step's status bits. Without `soc0`, it starts from the first voltage."""
        soc_ppm, sigma_ppm, status = np.zeros((3, len(inputs)), np.int32)
        self._library.bmsgen_host_estimator(
            len(inputs),
            -1 if soc0 is None else round(1e6 * soc0),
            round(1e6 * sigma0),
            self._micro(inputs.current_A),
            self._micro(inputs.voltage_V),
            self._tenths(inputs.temperature_C),
            *(self._ffi.from_buffer("int32_t[]", output) for output in (soc_ppm, sigma_ppm, status)),
        )
        return EstimatorTrace(soc_ppm / 1e6, sigma_ppm / 1e6), status.astype(np.int64)

    def _micro(self, values: Floats) -> Any:
        return self._ffi.from_buffer("int32_t[]", to_integers(values, 1e6).astype(np.int32))

    def _tenths(self, values: Floats) -> Any:
        return self._ffi.from_buffer("int16_t[]", to_integers(values, 10).astype(np.int16))


@contextmanager
def compiled(firmware: Firmware) -> Iterator[Host]:
    """Build in a temporary folder, so that the user's stays as it was."""
    with tempfile.TemporaryDirectory(prefix="bmsgen-") as name:
        folder = Path(name)
        for file, text in {**firmware.files, _HARNESS: render("harness.c.j2", name=firmware.name)}.items():
            (folder / file).write_bytes(text.encode())
        path = build_library(folder, [f"{firmware.name}.c", _HARNESS], origin_of(firmware))
        ffi = cffi.FFI()
        ffi.cdef(_DECLARATIONS)
        try:
            library = ffi.dlopen(str(path), ffi.RTLD_NOW)
        except OSError as error:
            raise InputError(
                f"{origin_of(firmware)}: the compiled C does not load ({error}). "
                "Run `bmsgen generate` again, or set CC to a compiler for this machine."
            ) from None
        try:
            yield Host(ffi, library)
        finally:
            ffi.dlclose(library)
