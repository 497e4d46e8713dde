"""What the screen would have shown on a log's way to the cut-off, against the charge that the log still delivered."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bmsgen.arrays import Floats, rms
from bmsgen.emit.firmware import Firmware, manifest_of
from bmsgen.errors import collected_warnings
from bmsgen.gauge.settings import Options
from bmsgen.hil.replay import replay
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.logs.sign import response_sign
from bmsgen.model.cell import CellModel
from bmsgen.report.situations import START_SIGMA, part_of, sampled, with_noise
from bmsgen.simulation.open_loop import run_open_loop

MIN_DEPTH = 0.3  # Of SOC, in a discharge that is scored.
WARNING_S = 30.0  # Before the cut-off, when the screen should be all but empty.

_SHOWS_ZERO = 0.005  # A screen of whole percents.
_CYCLER_MARGIN_V = 0.005  # A cycler that stops at the cut-off may log its last row just above it.
_CHARGE_STEPS = 2000


@dataclass(frozen=True, eq=False)
class Discharge:
    """From its fullest moment to the cut-off, a row for each period. Its figures are in points."""

    log: str
    empty_V: float
    time_s: Floats
    voltage_V: Floats
    soc: Floats
    """The gauge's estimate of what a slow discharge could still draw."""
    usable_soc: Floats
    true_usable_soc: Floats
    """The charge that the log still delivered, as a share of that from a full cell to the cut-off."""

    @property
    def left_pct(self) -> float:
        """Shown above the truth, half a minute before the cut-off."""
        return 100 * max(float(np.interp(self.time_s[-1] - WARNING_S, self.time_s, self._error)), 0.0)

    @property
    def stranded_pct(self) -> float:
        """Truly left when the screen first shows zero."""
        return 100 * float(self.true_usable_soc[self.usable_soc < _SHOWS_ZERO][:1].sum())

    @property
    def error_pct(self) -> float:
        return 100 * rms(self._error)

    @property
    def jump_pct(self) -> float:
        """The largest change in one period, beyond the truth's own."""
        return 100 * float(np.abs(np.diff(self._error)).max())

    @property
    def figures(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in ("left_pct", "stranded_pct", "error_pct", "jump_pct")}

    @property
    def _error(self) -> Floats:
        return self.usable_soc - self.true_usable_soc


def run_to_cutoff(firmware: Firmware, log: Log, soc0: float, drift: float = 0.0) -> Discharge | None:
    """The log's first deep discharge to the firmware's cut-off, if both exist. The gauge starts at its true SOC.

    The true SOC is the log's count from `soc0`, less `drift`: what that count is known to gain over the log.
    """
    gauge = manifest_of(firmware).gauge
    if not gauge or gauge.options.empty_voltage_V is None or log.duration_s < firmware.period_s:
        return None
    capacity_Ah, empty_V = gauge.cell.capacity_Ah, gauge.options.empty_voltage_V
    even = sampled(log, firmware.period_s, capacity_Ah)
    true_soc = soc0 + even.charge_Ah / capacity_Ah - drift * even.time_s / log.duration_s
    rows = _first_discharge(true_soc, _at_cutoff(log, even, empty_V, firmware.period_s))
    if rows is None:
        return None
    part, true_soc = part_of(with_noise(even, capacity_Ah), rows), true_soc[rows]
    span = _full_soc(gauge.cell, gauge.options) - true_soc[-1]
    if span <= 0 or response_sign(part.current_A, measured_voltage(part)) < 0:  # replay would refuse the latter.
        return None
    with collected_warnings():  # The whole log has had them.
        run = replay(firmware, part, soc0=float(true_soc[0].clip(0, 1)), soc0_sigma=START_SIGMA)
    assert run.usable_soc is not None
    time_s, truth = part.time_s - part.time_s[0], ((true_soc - true_soc[-1]) / span).clip(0, 1)
    return Discharge(log.name, empty_V, time_s, measured_voltage(part), run.soc, run.usable_soc, truth)


def _at_cutoff(log: Log, even: Log, empty_V: float, period_s: float) -> NDArray[np.bool_]:
    """For each period, whether the device would have shut down: a dip counts even if the period's mean hides it."""
    logged_V = measured_voltage(log)
    if logged_V.min() <= empty_V + _CYCLER_MARGIN_V:
        empty_V = max(empty_V, logged_V.min())
    below = measured_voltage(even) <= empty_V
    dips_s = (log.time_s - log.time_s[0])[logged_V <= empty_V]
    below[np.searchsorted(even.time_s[:-1], dips_s[dips_s < even.time_s[-1] + period_s])] = True
    return below


def _first_discharge(soc: Floats, below: NDArray[np.bool_]) -> slice | None:
    """None too if the device would have shut down earlier in that discharge."""
    ends = np.flatnonzero(below & (np.maximum.accumulate(soc) - soc >= MIN_DEPTH))
    if not ends.size:
        return None
    start = int(soc[: ends[0]].argmax())
    return None if below[start : ends[0]].any() else slice(start, ends[0] + 1)


def _full_soc(cell: CellModel, options: Options) -> float:
    """Where the product's charger stops: the model reaches its voltage under the termination current."""
    if options.charge_voltage_V is None or options.termination_current_A is None:
        return 1.0
    time_s = np.linspace(0, 3600 * cell.capacity_Ah / options.termination_current_A, _CHARGE_STEPS + 1)
    charge = run_open_loop(cell, Log(time_s, np.full(len(time_s), options.termination_current_A)), 0.0)
    sensed_V = charge.voltage_V + options.series_resistance_ohm * options.termination_current_A
    return float(charge.soc[sensed_V >= options.charge_voltage_V].min(initial=1.0))
