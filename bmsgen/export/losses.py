"""What a target cannot express, and the drive cycle on which the cost of that is measured."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats, rms
from bmsgen.model.cell import CellModel, temperature_range
from bmsgen.simulation.open_loop import Load, soc_steps, terminal_voltage
from bmsgen.synthetic.drive import drive_c_rate

_SAMPLES = 20_000
_LOWEST_SOC = 0.05
CUT_OFF = 0.75  # Of the OCV at half charge. A BMS would not let the load take the cell lower.


@dataclass(frozen=True, kw_only=True)
class Loss:
    """A term that the target cannot express, what was done about it, and the voltage error that this causes."""

    term: str
    treatment: str
    rms_mV: float
    max_mV: float
    max_soc_error_pct: float | None = None
    """For a target that looks the SOC up by voltage."""

    def __str__(self) -> str:
        looked_up = "" if self.max_soc_error_pct is None else f", or {self.max_soc_error_pct:.1f} points of SOC"
        return f"{self.term}, {self.treatment}: {self.rms_mV:.1f} mV RMS, up to {self.max_mV:.1f} mV{looked_up}"


def loss_of(term: str, treatment: str, error_V: Floats, soc_error: Floats | None = None) -> Loss:
    return Loss(
        term=term,
        treatment=treatment,
        rms_mV=1e3 * rms(error_V),
        max_mV=1e3 * float(np.abs(error_V).max()),
        max_soc_error_pct=None if soc_error is None else 100 * float(np.abs(soc_error).max()),
    )


def fitted_temperatures_C(cell: CellModel) -> tuple[float, float] | None:
    """None if the model does not depend on temperature."""
    span_C = temperature_range(cell)
    return span_C and ((cell.coverage and cell.coverage.temperature_C) or span_C)


class Drive:
    """The built-in drive cycle within what the model was fitted on, at each of up to three steady temperatures."""

    def __init__(self, cell: CellModel, temperature_C: float) -> None:
        current_A = cell.capacity_Ah * drive_c_rate(np.random.RandomState(0), _SAMPLES)
        low, high = np.clip(cell.coverage.soc if cell.coverage else (0, 1), _LOWEST_SOC, 1)
        if cell.coverage and (peak_A := max(map(abs, cell.coverage.current_A))):
            current_A *= min(peak_A / np.abs(current_A).max(), 1)
        step_s = np.append(0.0, np.ones(_SAMPLES - 1))
        self.soc0 = float(high)
        soc = self.soc0 + np.cumsum(soc_steps(cell, current_A, step_s))
        rows = slice(max(np.count_nonzero(np.minimum.accumulate(soc) >= low), _SAMPLES // 100))
        self.soc, self.current_A = soc[rows], current_A[rows]
        self._temperatures_C = sorted({temperature_C, *map(round, fitted_temperatures_C(cell) or ())})
        self._by_temperature = len(self._temperatures_C) > 1
        self._loads = [
            Load(step_s[rows], self.current_A, np.full(len(self.soc), float(at_C))) for at_C in self._temperatures_C
        ]
        self._kept = np.concatenate([self._run(cell, load) for load in self._loads]) > CUT_OFF * cell.ocv_V(0.5)
        self._kept[0] = True

    def __str__(self) -> str:
        text = (
            f"a drive cycle of up to {np.abs(self.current_A).max():.3g} A from SOC {self.soc0:.2f} "
            f"to {self.soc[-1]:.2f}"
        )
        return text + f" at {', '.join(f'{at_C:g}' for at_C in self._temperatures_C)} C" * self._by_temperature

    def each(self, signal: Callable[[Load], Floats]) -> Floats:
        """The signal over every run, end to end, where the cell is above its cut-off."""
        return np.concatenate([signal(load) for load in self._loads])[self._kept]

    def voltage_V(self, cell: CellModel) -> Floats:
        return self.each(lambda load: self._run(cell, load))

    def _run(self, cell: CellModel, load: Load) -> Floats:
        soc = self.soc0 + np.cumsum(soc_steps(cell, load.current_A, load.step_s))
        return terminal_voltage(cell, soc, load, self.soc0)
