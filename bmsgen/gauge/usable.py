"""The usable SOC of docs/methods/usable-soc.md: zero when the device shuts down, and one when the charger stops."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.filter import SOC, Filter, FilterState
from bmsgen.gauge.model import State
from bmsgen.gauge.scan import interpolate
from bmsgen.gauge.tuning import GRID_STEPS, Gauge, grid_ocv_V
from bmsgen.gauge.usable_tuning import PULSE_C_RATE, REST_S, ROW_DDEGC, tune_usable

_MAX_LOAD = 32.0
_MIN_SPAN = 2**-6
_DEAD_BAND = 2**-6
_LARGE_CORRECTION = 2**-6
_ALMOST_FULL = 1 - 2**-10
_TAPER_RANGE = 16  # The slowest taper's time constant over the fastest one's.
_NO_VOLTAGE_UV = 2**31 - 1


@dataclass(slots=True)
class UsableState:
    empty_V: float = 0.0
    full_soc: float = 1.0
    """Where the last charge ended."""
    empty_soc: float = 0.0
    """Where the peak load pulls the cell to `empty_V`."""
    usable: float = 0.0
    load: float = 0.0
    """The peak of the measured sag over that of the table's pulse."""
    announced_load: float = 0.0
    lowest_uV: int = _NO_VOLTAGE_UV
    """In this block."""
    rested_blocks: int = 0
    taper_slices: int = 0
    """For how long the current has been close above the charger's last."""
    is_full: bool = False


class Usable:
    """What the estimator does for the usable SOC. `ddegC` is its last plausible temperature."""

    def __init__(self, gauge: Gauge) -> None:
        self._tuning, self._options = gauge.tuning, gauge.options
        self._own = tune_usable(gauge.cell, gauge.options, gauge.tuning)
        self._ocv_V, self._capacity_Ah = grid_ocv_V(gauge.cell), gauge.cell.capacity_Ah

    def start(self, model: State, ddegC: int, shift_V: float, voltage_V: float | None = None) -> UsableState:
        """`shift_V`, here and below, is what temperature adds to the OCV."""
        state = UsableState(self._options.empty_voltage_V or 0.0, self.charged_soc(ddegC))
        if voltage_V is not None:
            state.lowest_uV = round(1e6 * voltage_V)
        self.end_block(state, model, ddegC, shift_V, is_restarted=True)
        state.rested_blocks = 0
        return state

    def charged_soc(self, ddegC: int) -> float:
        """Where the model expects the charger to stop."""
        cold, warm, share = self._rows(ddegC)
        return self._own.full_soc[cold] + share * (self._own.full_soc[warm] - self._own.full_soc[cold])

    def announce(self, state: UsableState, current_A: float) -> None:
        size_A = clamp(-current_A, 0, self._options.max_current_A)
        state.announced_load = min(size_A / (PULSE_C_RATE * self._capacity_Ah), _MAX_LOAD)

    def sample(self, state: UsableState, model: State, current_A: float, voltage_V: float, ends_slice: bool) -> bool:
        """Take a plausible sample. Returns whether the charge has ended with it."""
        state.lowest_uV = min(state.lowest_uV, round(1e6 * voltage_V))
        if voltage_V <= state.empty_V:
            state.empty_soc = max(state.empty_soc, clamp(model.soc, 0, 1))
        if not (last_A := self._options.termination_current_A):
            return False
        has_ended = state.taper_slices >= self._tuning.slices and current_A <= last_A
        if not (last_A < current_A <= 2 * last_A and voltage_V >= self._own.taper_V):
            state.taper_slices = 0
        elif ends_slice:
            state.taper_slices = min(state.taper_slices + 1, self._tuning.slices)
        return has_ended

    def end_block(
        self, state: UsableState, model: State, ddegC: int, shift_V: float, *, is_restarted: bool = False
    ) -> None:
        """Take in the block's lowest voltage."""
        (cold, warm, share), soc = self._rows(ddegC), clamp(model.soc, 0, 1)
        cold_V, warm_V = (interpolate(self._own.sag_V[row], soc) for row in (cold, warm))
        sag_V = interpolate(self._ocv_V, soc) + shift_V - state.lowest_uV / 1e6
        state.load = clamp(sag_V / (cold_V + share * (warm_V - cold_V)), state.load, _MAX_LOAD)
        state.lowest_uV = _NO_VOLTAGE_UV
        state.rested_blocks = min(state.rested_blocks + 1, self._own.rest_blocks)
        self.find_empty(state, model, ddegC, shift_V)
        if is_restarted:
            state.usable, state.is_full = self._share(state, soc - state.empty_soc), False

    def find_empty(self, state: UsableState, model: State, ddegC: int, shift_V: float) -> None:
        """The nearest SOC at which the voltage under the peak load crosses the cut-off."""
        cold, warm, share = self._rows(ddegC)
        load = clamp(state.announced_load * model.resistance, state.load, _MAX_LOAD)

        def margin_V(k: int) -> float:
            cold_V, warm_V = self._own.sag_V[cold][k], self._own.sag_V[warm][k]
            return float(self._ocv_V[k] + shift_V - load * (cold_V + share * (warm_V - cold_V)) - state.empty_V)

        k = int(GRID_STEPS * clamp(model.soc, 0, 1))
        is_above = margin_V(k) > 0
        step, end = (-1, 0) if is_above else (1, GRID_STEPS)
        while k != end and (margin_V(k + step) > 0) == is_above:
            k += step
        state.empty_soc = (k if k == end else k + step * margin_V(k) / (margin_V(k) - margin_V(k + step))) / GRID_STEPS

    def measure_full(self, filter_: Filter, state: FilterState, model: State, ddegC: int) -> None:
        """The end of a charge measures the SOC, and overrules an estimate that is over three sigma from it."""
        model.soc, sigma = clamp(model.soc, 0, 1), self._own.full_sigma
        residual = self.charged_soc(ddegC) - model.soc
        filter_.add_variance(state, max(residual**2 - 9 * (state.sigma**2 + sigma**2), 0))
        filter_.measure(state, model, SOC, residual, sigma)
        state.bias = 0.0

    def sleep(self, state: UsableState, model: State, ddegC: int, shift_V: float, duration_s: float) -> None:
        if duration_s >= REST_S:
            state.rested_blocks = self._own.rest_blocks
        self.find_empty(state, model, ddegC, shift_V)

    def set_full(self, state: UsableState, model: State) -> None:
        state.usable, state.full_soc, state.is_full = 1.0, clamp(model.soc, 0, 1), True

    def move(
        self, state: UsableState, model: State, current_A: float, voltage_V: float, soc_change: float, periods: float
    ) -> None:
        """Each step uses up its share of what is shown, so that the end of the charge is the end of the scale."""
        soc, shown, moved, offset_A = clamp(model.soc, 0, 1), state.usable, abs(soc_change), self._tuning.offset_A
        if abs(current_A) > offset_A:
            state.rested_blocks = 0
        # From the end that the cell is going to: the charge until there, and the part of the scale.
        if current_A > 0:
            distance = self._room(state, soc, current_A, voltage_V)
            target = 1 - self._share(state, distance)
            rest, wanted = 1 - shown, 1 - target
        else:
            distance = max(soc - state.empty_soc, 0)
            rest, wanted = shown, (target := self._share(state, distance))
        change = max(rest + (rest - wanted) / 2, 0) * (moved / (distance + moved) if distance else 1)
        if soc <= state.empty_soc:
            change = 0 if current_A > offset_A else -shown
        elif current_A <= 0:
            change = -change

        gap = target - shown - clamp(target - shown, -_DEAD_BAND, _DEAD_BAND)
        may_rise = current_A > offset_A or state.rested_blocks >= self._own.rest_blocks
        if may_rise if gap > 0 else current_A <= offset_A:
            change += clamp(gap, -self._tuning.display_slew * periods, self._tuning.display_slew * periods)
        state.is_full = state.is_full and current_A >= -offset_A and (gap == 0 or current_A > offset_A)
        if not state.is_full:
            reach, top = max(self._own.glide * periods, 2 * moved), _ALMOST_FULL if self._own.taper_V else 1.0
            state.usable = clamp(shown + clamp(change, -reach, reach), 0, max(shown, top))

    def _room(self, state: UsableState, soc: float, current_A: float, voltage_V: float) -> float:
        """The charge until full. A current that has still to taper bounds it, whatever the error of the SOC."""
        room = max(state.full_soc - soc, 0)
        if not (last_A := self._options.termination_current_A):
            return room
        least = clamp((current_A - last_A) * self._own.taper_soc_per_A, 0, 1)
        return clamp(room, least, _TAPER_RANGE * least if current_A > last_A and voltage_V >= self._own.taper_V else 1)

    def _share(self, state: UsableState, charge: float) -> float:
        return clamp(charge / max(state.full_soc - state.empty_soc, _MIN_SPAN), 0, 1)

    def _rows(self, ddegC: int) -> tuple[int, int, float]:
        """The tables' rows on each side of a temperature, and the warmer one's weight."""
        last = len(self._own.sag_V) - 1
        cold, past = divmod(int(clamp(ddegC - self._own.first_ddegC, 0, last * ROW_DDEGC)), ROW_DDEGC)
        return cold, min(cold + 1, last), past / ROW_DDEGC


def fade_load(state: UsableState, soc_change: float) -> None:
    """The peak load fades as charge moves: to 1/e over one capacity."""
    state.load *= max(1 - abs(soc_change), 0)


def note_correction(state: UsableState, correction: float) -> None:
    """A sag that was measured from a wrong SOC is no load, so a large correction forgets the peak."""
    if abs(correction) > _LARGE_CORRECTION:
        state.load = 0.0


def usable_from(values: Mapping[str, Any]) -> UsableState:
    """From `read_state` of the C's estimator."""
    same = "full_soc empty_soc usable load announced_load lowest_uV rested_blocks taper_slices".split()
    return UsableState(values["empty_uV"], is_full=bool(values["is_full"]), **{name: values[name] for name in same})
