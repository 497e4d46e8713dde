"""The generated C, compiled and loaded through cffi. Each call runs a whole log inside C."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple
from pathlib import Path
from typing import Any

import cffi
import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.emit.firmware import Firmware, origin_of
from bmsgen.emit.resources import render
from bmsgen.errors import InputError, naming
from bmsgen.gauge.interface import Verdict
from bmsgen.gauge.soh import Event
from bmsgen.hil.compiler import LIBRARY_NAME, build_library
from bmsgen.hil.signals import NEW, EstimatorTrace, Health, Inputs, ModelTrace, Query, to_integers
from bmsgen.model.soh import SohModel

_HARNESS = "bmsgen_host.c"
_DECLARATIONS = """
void bmsgen_host_model(size_t, int64_t *, int32_t, uint32_t, int32_t, int64_t *, size_t, int64_t *, int64_t *);
void bmsgen_host_estimator(size_t, int64_t *, int32_t, int32_t, uint32_t, int32_t, int, int64_t *, size_t, int64_t *,
                           int64_t *);
size_t bmsgen_host_soh(size_t, int64_t *, size_t, int64_t *);
size_t bmsgen_host_soh_state_bytes(void);
"""
_EVENT_FIELDS = 5


class Host:
    def __init__(self, ffi: Any, library: Any, firmware: Firmware) -> None:
        self._ffi, self._library, self._firmware = ffi, library, firmware

    def run_model(self, inputs: Inputs, soc0: float, health: Health = NEW) -> ModelTrace:
        return ModelTrace(*self._run_model(inputs, soc0, health, [])[0].T)

    def ask_model(self, inputs: Inputs, soc0: float, queries: Sequence[Query], health: Health = NEW) -> Floats:
        """The answers after the last step, in A, W or Wh."""
        return self._run_model(inputs, soc0, health, queries)[1]

    def run_estimator(
        self,
        inputs: Inputs,
        soc0: float | None,
        sigma0: float,
        health: Health = NEW,
        *,
        with_soh: bool = False,
        queries: Sequence[Query] = (),
    ) -> tuple[EstimatorTrace, Ints]:
        """The estimate and each step's status bits. Without `soc0`, it starts from the first voltage."""
        out, answers = np.zeros((len(inputs), 7), np.int64), np.zeros((len(inputs), len(queries)), np.int64)
        start = -1 if soc0 is None else round(1e6 * soc0), round(1e6 * sigma0)
        self._library.bmsgen_host_estimator(
            *self._samples(inputs),
            *start,
            *self._health(health),
            with_soh,
            self._out(out),
            *self._ask(queries, answers),
        )
        soc, sigma, _, capacity_Ah, resistance, display, offset_A = out.T / 1e6
        learnt = {"capacity_Ah": capacity_Ah, "resistance": resistance} if with_soh else {}
        return EstimatorTrace(soc, sigma, display, offset_A, answers=answers / 1e6, **learnt), out[:, 2]

    def run_soh(self, inputs: Inputs) -> list[Event]:
        model, samples = self._firmware.soh, self._samples(inputs)
        assert model
        count = self._library.bmsgen_host_soh(*samples, 0, self._ffi.NULL)
        out = np.zeros((count, _EVENT_FIELDS + model.window.points), np.int64)
        self._library.bmsgen_host_soh(*samples, count, self._out(out))
        return [_event(row, model) for row in out]

    @property
    def soh_state_bytes(self) -> int:
        return int(self._library.bmsgen_host_soh_state_bytes())

    def _run_model(
        self, inputs: Inputs, soc0: float, health: Health, queries: Sequence[Query]
    ) -> tuple[Floats, Floats]:
        out, answers = np.zeros((len(inputs), 2), np.int64), np.zeros(len(queries), np.int64)
        self._library.bmsgen_host_model(
            *self._samples(inputs),
            round(1e6 * soc0),
            *self._health(health),
            self._out(out),
            *self._ask(queries, answers),
        )
        return out / 1e6, answers / 1e6

    def _samples(self, inputs: Inputs) -> tuple[int, Any]:
        columns = (
            to_integers(inputs.current_A, 1e6),
            to_integers(inputs.voltage_V, 1e6),
            to_integers(inputs.temperature_C, 10),
            to_integers(inputs.sleeps_s, 1e3, 2**62),
        )
        return len(inputs), self._out(np.column_stack(columns))

    def _ask(self, queries: Sequence[Query], answers: Ints) -> tuple[int, Any, Any]:
        rows = np.array([astuple(query) for query in queries]).reshape(-1, 4)
        return len(queries), self._out(to_integers(rows * [1, 1e6, 1e6, 1e3], 1)), self._out(answers)

    def _health(self, health: Health) -> tuple[int, int]:
        """A capacity of 0 tells the harness to leave the model as it starts."""
        assert self._firmware.cell
        capacity_uAh = round(health.capacity * round(1e6 * self._firmware.cell.capacity_Ah))
        return (0, 0) if health == NEW else (capacity_uAh, round(1e6 * health.resistance))

    def _out(self, array: Ints) -> Any:
        return self._ffi.from_buffer("int64_t[]", array)


def _event(row: Ints, model: SohModel) -> Event:
    sample, verdict = int(row[0]), Verdict(row[1])
    if verdict not in (Verdict.ACCEPTED, Verdict.IMPLAUSIBLE):
        return Event(sample, verdict)
    peak_ratio, last_Ah, filtered_Ah = (row[2:_EVENT_FIELDS] / 1e6).tolist()
    has_capacity = verdict == Verdict.ACCEPTED and model.calibration
    soh = (last_Ah / model.nominal_Ah, filtered_Ah / model.nominal_Ah) if has_capacity else ()
    return Event(sample, verdict, row[_EVENT_FIELDS:] / 1e6, peak_ratio, *soh)


@contextmanager
def compiled(firmware: Firmware) -> Iterator[Host]:
    harness = render("harness.c.j2", name=firmware.name, cell=firmware.cell, soh=firmware.soh)
    with loaded(firmware, harness, _DECLARATIONS) as (ffi, library):
        yield Host(ffi, library, firmware)


@contextmanager
def loaded(firmware: Firmware, harness: str, declarations: str) -> Iterator[tuple[Any, Any]]:
    """The firmware and one more source, as cffi's FFI and library."""
    with naming(origin_of(firmware)):
        built = build_library({**firmware.files, _HARNESS: harness}, [f"{firmware.name}.c", _HARNESS])
    with tempfile.TemporaryDirectory(prefix="bmsgen-") as folder:
        path = Path(folder) / LIBRARY_NAME
        path.write_bytes(built)
        ffi = cffi.FFI()
        ffi.cdef(declarations)
        try:
            library = ffi.dlopen(str(path), ffi.RTLD_NOW)
        except OSError as error:
            raise InputError(
                f"{origin_of(firmware)}: the compiled C does not load ({error}). "
                "Run `bmsgen generate` again, or set CC to a compiler for this machine."
            ) from None
        try:
            yield ffi, library
        finally:
            ffi.dlclose(library)
