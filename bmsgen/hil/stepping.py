"""`load_c`: the generated C, a call at a time, in Python's units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntFlag
from typing import Any

import numpy as np

from bmsgen.emit.firmware import Firmware, as_firmware, manifest_of, origin_of
from bmsgen.errors import InputError, require_number, require_soc
from bmsgen.files import PathLike
from bmsgen.gauge.interface import NOT_APPLICABLE, Loaded, Verdict
from bmsgen.gauge.margin import require_margin
from bmsgen.gauge.settings import SIGMA_UNKNOWN
from bmsgen.hil.host import Host
from bmsgen.hil.signals import stand_in_temperature_C
from bmsgen.quantise.integers import INT16_MAX, INT32_MAX

_RECORD_ROOM = 256
# A function or a struct from `lib` does not keep its library open, so none that a user has seen is ever closed.
_KEPT_OPEN: dict[int, Any] = {}


def load_c(firmware: Firmware | PathLike) -> "CompiledFirmware":
    """Compile what `generate` returned, or a generated folder, to call it from Python."""
    return CompiledFirmware(Host(as_firmware(firmware)))


class CompiledFirmware:
    """Makes estimators, open-loop models, SOH monitors and packs, each with its own state in C.

    `lib` has the header's functions and constants, and `ffi` (from cffi) makes its structs. `Status` has its status
    bits. Wherever a temperature is left out, the last one given holds: at first, the one that `replay` assumes.
    """

    def __init__(self, host: Host) -> None:
        self._host, self.lib, self.ffi, self.period_s = host, host.lib, host.ffi, host.firmware.period_s
        prefix = f"{host.firmware.name.upper()}_STATUS_"
        bits = {name.removeprefix(prefix): getattr(self.lib, name) for name in dir(self.lib) if name.startswith(prefix)}
        self.Status: Any = IntFlag("Status", bits)  # type: ignore[misc]
        self._usual_C = stand_in_temperature_C(manifest_of(host.firmware))
        _KEPT_OPEN[id(self.lib)] = self.lib

    def __repr__(self) -> str:
        return f"<compiled C of {origin_of(self._host.firmware)}>"

    def estimator(
        self,
        *,
        soc0: float | None = None,
        soc0_sigma: float = SIGMA_UNKNOWN,
        voltage_V: float | None = None,
        current_A: float = 0.0,
        temperature_C: float | None = None,
        soh_updates: bool = True,
    ) -> "Estimator":
        """Start from `soc0` with standard deviation `soc0_sigma`, or else from a first sample.

        With an SOH model it also learns from a monitor of its own, as in `replay`, unless `soh_updates` is off.
        """
        self._require("estimator_step")
        estimator = Estimator(self, self._host.new("estimator"), temperature_C)
        if (soc0 is None) == (voltage_V is None):
            raise InputError("an estimator starts from a guess or from a sample. Give either soc0 or voltage_V.")
        if voltage_V is None:
            estimator._call("init_from_soc", _ppm(soc0, "soc0"), _ppm(soc0_sigma, "soc0_sigma"))
        else:
            estimator._call("init_from_voltage", estimator._sample(current_A, voltage_V, None))
        estimator.monitor = self.soh_monitor() if soh_updates and self._host.firmware.soh else None
        return estimator

    def model(self, *, soc0: float) -> "Model":
        """The open-loop model, at rest."""
        self._require("model_step")
        model = Model(self, self._host.new("model"))
        model._call("init", _ppm(soc0, "soc0"))
        return model

    def ocv_V(self, soc: float, temperature_C: float | None = None) -> float:
        self._require("ocv_uV")
        at_ddegC = _ddegC(self._usual_C if temperature_C is None else temperature_C)
        return float(self._host.call("ocv_uV", _ppm(soc, "soc"), at_ddegC) / 1e6)

    def soh_monitor(self) -> "Monitor":
        """A monitor that knows nothing of its cell yet."""
        self._require("soh_step")
        monitor = Monitor(self, self._host.new("soh"))
        monitor._call("init")
        return monitor

    def pack(self, cells: "Sequence[Estimator]") -> "Pack":
        """These estimators in series. Each goes on to show its own cell."""
        self._require("estimator_step")
        self._require("pack_step")
        return Pack(self, cells)

    def _require(self, function: str) -> None:
        firmware = self._host.firmware
        if function in self._host.functions:
            return
        if function in ("estimator_step", "model_step", "ocv_uV", "soh_step"):
            cause = f"it has no {'SOH' if firmware.cell else 'cell'} model. Give one to `bmsgen generate`."
        elif function.startswith("estimator_set_"):
            cause = "it has no usable SOC. Give --empty-voltage to `bmsgen generate`."
        else:
            cause = f"it is from before {firmware.name}_{function} existed. Run `bmsgen generate` again."
        raise InputError(f"{origin_of(firmware)}: {cause}")


class _Part:
    """One of the header's structs. `struct` points to it, for calls through `lib`. Its outputs are attributes."""

    _kind: str

    def __init__(self, c: CompiledFirmware, struct: Any, temperature_C: float | None = None) -> None:
        self._outputs = {output.name: output for output in c._host.outputs if output.owner == self._kind}
        self._c, self._host, self.struct = c, c._host, struct
        self._at_ddegC = _ddegC(c._usual_C if temperature_C is None else temperature_C)

    def __getattr__(self, name: str) -> Any:
        if output := vars(self).get("_outputs", {}).get(name):
            return self._host.read(output, self.struct)
        raise AttributeError(f"this {type(self).__name__.lower()} has no {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_outputs", ()):
            raise AttributeError(f"{name!r} is an output of the C, and cannot be set")
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._outputs]

    def _call(self, function: str, *arguments: Any) -> Any:
        return self._host.call(f"{self._kind}_{function}", self.struct, *arguments)

    def _temperature(self, temperature_C: float | None) -> int:
        if temperature_C is not None:
            self._at_ddegC = _ddegC(temperature_C)
        return self._at_ddegC

    def _sample(self, current_A: float, voltage_V: float, temperature_C: float | None) -> list[tuple[int, ...]]:
        return [(_micro(current_A, "current_A"), _micro(voltage_V, "voltage_V"), self._temperature(temperature_C))]

    def _save(self) -> bytes:
        self._c._require(f"{self._kind}_save")
        room = self._host.ffi.new("uint8_t[]", _RECORD_ROOM)
        return bytes(room[0 : self._call("save", room, _RECORD_ROOM)])

    def _load(self, record: bytes) -> str:
        self._c._require(f"{self._kind}_load")
        if not isinstance(record, bytes | bytearray | memoryview):
            raise TypeError(f"the record is a {type(record).__name__}; give the bytes that save() returned")
        return Loaded(self._call("load", bytes(record), len(bytes(record)))).name.lower()


class _Cell(_Part):
    """What the estimator and the open-loop model share. In the limits, the sign of `current_A`, the most that is
    allowed, asks about charging or discharging; `voltage_V` is then the highest or the lowest allowed. An estimator's
    can keep `margin_sigmas` of its own sigmas in hand."""

    def set_health(self, *, capacity_Ah: float, resistance_ratio: float = 1.0) -> None:
        """An aged cell's capacity, and its resistance over the model's."""
        self._call("set_health", *_health(capacity_Ah, resistance_ratio))

    def current_limit_A(
        self,
        *,
        current_A: float,
        voltage_V: float,
        horizon_s: float,
        temperature_C: float | None = None,
        margin_sigmas: float = 0.0,
    ) -> float:
        """The largest constant current that keeps within the bounds for so long."""
        return self._ask("current_limit_uA", current_A, voltage_V, temperature_C, margin_sigmas, _horizon_ms(horizon_s))

    def power_limit_W(
        self,
        *,
        current_A: float,
        voltage_V: float,
        horizon_s: float,
        temperature_C: float | None = None,
        margin_sigmas: float = 0.0,
    ) -> float:
        """The same for a constant power."""
        return self._ask("power_limit_uW", current_A, voltage_V, temperature_C, margin_sigmas, _horizon_ms(horizon_s))

    def energy_Wh(
        self,
        *,
        voltage_V: float,
        current_A: float = 0.0,
        temperature_C: float | None = None,
        margin_sigmas: float = 0.0,
    ) -> float:
        """What a steady current moves before the voltage reaches its bound. 0 A is a very slow discharge."""
        return self._ask("energy_uWh", current_A, voltage_V, temperature_C, margin_sigmas)

    def _ask(
        self, function: str, current_A: float, voltage_V: float, at_C: float | None, sigmas: float, *horizon_ms: int
    ) -> float:
        at_ddegC = self._at_ddegC if at_C is None else _ddegC(at_C)
        bounds = _micro(current_A, "current_A"), _micro(voltage_V, "voltage_V"), at_ddegC
        require_margin(require_number(sigmas, "margin_sigmas"))
        if sigmas and self._kind == "model":
            raise InputError(
                "a margin comes from an estimator's sigmas, and the open-loop model has none. Ask an estimator."
            )
        question = (
            (self.struct, [bounds]) if self._kind == "model" else self._host.question(self.struct, bounds, sigmas)
        )
        return float(self._host.call(f"model_{function}", *question, *horizon_ms) / 1e6)


class Model(_Cell):
    """The open-loop model. `soc` is its count."""

    _kind = "model"

    def step(self, current_A: float, temperature_C: float | None = None) -> float:
        """Apply a current for one period. Returns the terminal voltage at its end."""
        return float(self._call("step", _micro(current_A, "current_A"), self._temperature(temperature_C)) / 1e6)


class Monitor(_Part):
    """The SOH monitor: `capacity_Ah`, `soh`, `last_capacity_Ah`, `last_sigma_Ah`, `soh_age_s` and `peak_ratio`."""

    _kind = "soh"

    def step(self, current_A: float, voltage_V: float, temperature_C: float | None = None) -> str | None:
        """Take the next sample. Returns a verdict, as `estimate_soh` words it, once for each charge."""
        verdict = Verdict(self._call("step", self._sample(current_A, voltage_V, temperature_C)))
        return verdict.name.lower() if verdict else None

    def set_health(self, *, capacity_Ah: float, resistance_ratio: float = 1.0) -> None:
        """Start again from stored values."""
        self._call("restore", *_health(capacity_Ah, resistance_ratio))

    def save(self) -> bytes:
        return self._save()

    def load(self, record: bytes) -> str:
        """Returns "exact", "adapted" or "refused"."""
        return self._load(record)


class Estimator(_Cell):
    """The SOC estimator. Its outputs are named as in `Replay`, and `status` has the bits of the last step.

    `monitor` is the SOH monitor that steps with it, or None.
    """

    _kind = "estimator"
    monitor: Monitor | None = None
    status: Any

    def __init__(self, c: CompiledFirmware, struct: Any, temperature_C: float | None) -> None:
        super().__init__(c, struct, temperature_C)
        self.status = c.Status(0)

    def __getattr__(self, name: str) -> Any:
        if name in ("capacity_Ah", "resistance_ratio") and name not in self._outputs:
            return self.monitor and getattr(self.monitor, name)
        return super().__getattr__(name)

    def step(self, current_A: float, voltage_V: float, temperature_C: float | None = None) -> Any:
        """Take the next sample. Returns `status`."""
        sample = self._sample(current_A, voltage_V, temperature_C)
        bits = self._call("step_with_soh", self.monitor.struct, sample) if self.monitor else self._call("step", sample)
        self.status = self._c.Status(bits)
        return self.status

    def sleep(self, duration_s: float, current_A: float = 0.0, temperature_C: float | None = None) -> None:
        """Let time pass without samples, under the current that the product is known to draw."""
        duration_ms = _integer(duration_s, "duration_s", 1e3, 0, 2**62)
        self._call("sleep", duration_ms, _micro(current_A, "current_A"), self._temperature(temperature_C))

    def set_health(self, *, capacity_Ah: float, resistance_ratio: float = 1.0) -> None:
        """An aged cell's capacity, and its resistance over the model's. A monitor starts again from them too."""
        super().set_health(capacity_Ah=capacity_Ah, resistance_ratio=resistance_ratio)
        if self.monitor:
            self.monitor.set_health(capacity_Ah=capacity_Ah, resistance_ratio=resistance_ratio)

    def set_empty_voltage(self, voltage_V: float) -> None:
        """Change the cut-off of `usable_soc`, until the next load."""
        self._c._require("estimator_set_empty_voltage")
        self._call("set_empty_voltage", _micro(voltage_V, "voltage_V"))

    def set_peak_current(self, current_A: float) -> None:
        """Announce a load (negative) that the cell has to be able to carry. 0 withdraws it."""
        self._c._require("estimator_set_peak_current")
        self._call("set_peak_current", _micro(current_A, "current_A"))

    def set_full(self) -> None:
        """Say that the charger has finished."""
        self._c._require("estimator_set_full")
        self._call("set_full")

    def save(self) -> bytes:
        """The estimator's record, and after it the monitor's if there is one."""
        return self._save() + (self.monitor.save() if self.monitor else b"")

    def load(self, record: bytes) -> str:
        """Returns "exact" if everything was kept, "refused" if nothing was touched, and otherwise "adapted"."""
        outcome = self._load(record)
        if outcome == "refused" or not self.monitor:
            return outcome
        first_bytes = 10 + 4 * record[4]  # docs/reference/saved-state.md has the format.
        return outcome if self.monitor.load(record[first_bytes:]) == "exact" else "adapted"


@dataclass(frozen=True)
class PackLimit:
    current_A: float
    power_W: float
    cell: int | None
    """The one that sets the limit; None if the bound on the current does."""


class Pack:
    """Cells in series: `soc`, `to_empty_Ah`, `to_full_Ah`, and the indices `emptiest` and `fullest`.

    With a cut-off it also has the times, charges and energy to go, named as in `Replay`.
    """

    def __init__(self, c: CompiledFirmware, cells: Sequence[Estimator]) -> None:
        self._c, self._host, self.cells, self.status = c, c._host, tuple(cells), c.Status(0)
        if not all(isinstance(cell, Estimator) and cell._c.lib is c.lib for cell in self.cells):
            raise TypeError("a pack's cells are estimators that this firmware's estimator() returned")
        if not 0 < len(self.cells) == len(set(self.cells)) < 2**16:
            raise InputError("a pack has from 1 to 65,535 cells. Give each an estimator of its own.")
        if len({cell.monitor is None for cell in self.cells}) > 1:
            raise InputError("only some of the pack's estimators have an SOH monitor. Give all the same soh_updates.")

    soc = property(lambda self: self._charge().soc_ppm / 1e6)
    to_empty_Ah = property(lambda self: self._charge().to_empty_uAh / 1e6)
    to_full_Ah = property(lambda self: self._charge().to_full_uAh / 1e6)
    emptiest = property(lambda self: self._charge().emptiest)
    fullest = property(lambda self: self._charge().fullest)

    remaining_Ah = property(lambda self: self._remaining().remaining_uAh / 1e6)
    full_Ah = property(lambda self: self._remaining().full_uAh / 1e6)
    remaining_Wh = property(lambda self: self._remaining().remaining_uWh / 1e6)
    time_to_empty_s = property(lambda self: _time_s(self._remaining().time_to_empty_s))
    time_to_full_s = property(lambda self: _time_s(self._remaining().time_to_full_s))

    @property
    def bleed_Ah(self) -> list[float]:
        """The least charge to bleed from each cell so that the pack can use the whole of its smallest one."""
        return [each / 1e6 for each in self._ask("bleed_uAh", self._host.ffi.new("uint32_t[]", len(self.cells)))]

    def step(
        self,
        current_A: float,
        voltage_V: Sequence[float],
        temperature_C: Sequence[float] | float | None = None,
        bleed_A: Sequence[float] | float = 0.0,
    ) -> Any:
        """Take a voltage for each cell. The last two are for each, or one for all. Returns all their status bits."""
        given = {"voltage_V": voltage_V, "bleed_A": bleed_A, "temperature_C": temperature_C}
        columns = (self._for_each_cell(values, name) for name, values in given.items())
        readings = [
            (_micro(voltage, "voltage_V"), _micro(bleed, "bleed_A"), cell._temperature(at_C))
            for cell, voltage, bleed, at_C in zip(self.cells, *columns, strict=True)
        ]
        groups: list[Sequence[Any]] = [
            self.cells,
            *([[cell.monitor for cell in self.cells]] if self.cells[0].monitor else []),
        ]
        arrays, status = [self._array(group) for group in groups], self._host.ffi.new("uint16_t[]", len(readings))
        function = "pack_step_with_soh" if len(arrays) > 1 else "pack_step"
        bits = self._host.call(function, *arrays, len(readings), _micro(current_A, "current_A"), readings, status)
        for group, array in zip(groups, arrays, strict=True):
            for part, struct in zip(group, array, strict=True):
                part.struct[0] = struct
        for cell, own in zip(self.cells, status, strict=True):
            cell.status = self._c.Status(own)
        self.status = self._c.Status(bits)
        return self.status

    def limit(self, *, current_A: float, voltage_V: float, horizon_s: float) -> PackLimit:
        """What every cell can hold for so long. The bounds are as for one cell, and `voltage_V` is a cell's."""
        bounds = _micro(current_A, "current_A"), _micro(voltage_V, "voltage_V"), _horizon_ms(horizon_s)
        (found,) = self._ask("limit", *bounds, self._host.new("pack_limit"))
        return PackLimit(
            found.current_uA / 1e6, found.power_uW / 1e6, found.cell if found.cell < len(self.cells) else None
        )

    def _charge(self) -> Any:
        return self._ask("charge", self._host.ffi.new(f"{self._host.firmware.name}_pack_charge_t *"))

    def _remaining(self) -> Any:
        if "pack_remaining" not in self._host.functions:
            raise InputError(f"{origin_of(self._host.firmware)}: it has no cut-off. Generate it with --empty-voltage.")
        return self._ask("remaining", self._host.ffi.new(f"{self._host.firmware.name}_pack_remaining_t *"))

    def _ask(self, function: str, *arguments: Any) -> Any:
        """Returns the last argument, which the C fills."""
        self._host.call(f"pack_{function}", self._array(self.cells), len(self.cells), *arguments)
        return arguments[-1]

    def _array(self, parts: Sequence[Any]) -> Any:
        """The C wants its structs side by side. They are copied, so that each part goes on owning its own."""
        return self._host.ffi.new(
            f"{self._host.firmware.name}_{parts[0]._kind}_t[]", [part.struct[0] for part in parts]
        )

    def _for_each_cell(self, values: Any, name: str) -> Sequence[Any]:
        if np.ndim(values) == 0 and name != "voltage_V":
            return [values] * len(self.cells)
        if np.ndim(values) != 1 or len(values) != len(self.cells):
            raise InputError(f"{name} needs a value for each of the pack's {len(self.cells)} cells.")
        return list(values)


def _integer(value: Any, name: str, scale: float, low: int, high: int) -> int:
    if not low <= scale * require_number(value, name) <= high:
        raise InputError(f"{name} is {value:g}; the C takes {low / scale:g} to {high / scale:g}. Check its unit.")
    return math.floor(scale * float(value) + 0.5)


def _micro(value: float, name: str) -> int:
    return _integer(value, name, 1e6, -INT32_MAX, INT32_MAX)


def _ddegC(temperature_C: float) -> int:
    return _integer(temperature_C, "temperature_C", 10, -INT16_MAX, INT16_MAX)


def _ppm(value: Any, name: str) -> int:
    require_soc(require_number(value, name), name)
    return round(1e6 * float(value))


def _time_s(integer: int) -> float:
    return math.nan if integer == NOT_APPLICABLE else float(integer)


def _horizon_ms(horizon_s: float) -> int:
    return _integer(horizon_s, "horizon_s", 1e3, 1, 2**32 - 1)


def _health(capacity_Ah: float, resistance_ratio: float) -> tuple[int, int]:
    return (
        _integer(capacity_Ah, "capacity_Ah", 1e6, 1, 2**32 - 1),
        _integer(resistance_ratio, "resistance_ratio", 1e6, 1, INT32_MAX),
    )
