"""The model's parameters, each with the voltage error that an error in it can cause under any current."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.gauge.settings import Options
from bmsgen.model.cell import MAX_LEAD, Branch, CellModel, SurfaceLag, max_drop_V
from bmsgen.model.spline import Spline, factor_range, largest
from bmsgen.quantise.integers import ONE_Q30, nearest

_GAIN_ERROR = 2**-25  # Relative: bmsgen_zoh_gain, and the arithmetic that leads up to it.
_ASINH_ERROR = 2**-25
_STATE_BITS = 29
_MAX_FRAC_BITS = 28
_TABLE_MARGIN = 1.02  # A table may pass its curve by the error budget; this is far more.
_DEAD_BAND_OF_BUDGET = 0.1  # Of the budget: what a pole without a rest may stop short of its target.


@dataclass(frozen=True)
class Parameter:
    label: str
    unit: str
    spline: Spline
    weight_V: float
    """For each unit of error; for a relative error of 1 if `relative`."""
    scale: float
    """The C's term turns its input into this times the parameter times the input."""
    relative: bool = False


@dataclass(frozen=True)
class PoleFormat:
    """How a pole's state is kept: the last three fields of bmsgen_pole_t, and the error that this causes."""

    frac_bits: int
    fraction: int
    limit: int
    error_V: float


def reach_of(size: float, most: float) -> tuple[float, bool]:
    """How far a target can go that would reach `size` and is cut off at `most`, and whether the C has to cut it."""
    return min(_TABLE_MARGIN * size, most), _TABLE_MARGIN * size > most


class ErrorBound:
    def __init__(self, cell: CellModel, options: Options, amperes_per_count: float) -> None:
        self._cell, self._options, self._count_A = cell, options, amperes_per_count
        self._current_A = options.max_current_A
        self._rate_per_s = options.max_current_A / (3600 * cell.capacity_Ah)
        self._steepness_V, self.fractions = self._steepness(), 1
        self.lags = [
            self._pole_format(lag.tau_s, self._lead(lag), MAX_LEAD, 2**-29, self._steepness_V)
            for lag in cell.surface_lags
        ]
        self.branches = [self._pole_format(b.tau_s, self.drop_V(b), max_drop_V(cell), 1e-6, 1.0) for b in cell.branches]
        self.fractions += bool(cell.hysteresis)

    def parameters(self) -> Iterator[Parameter]:
        cell, microvolts = self._cell, 1e6 * self._count_A
        yield Parameter("R0", "ohms", cell.r0_ohm, self._current_A, microvolts)
        for k, branch in enumerate(cell.branches, 1):
            fine = 2.0 ** self.branches[k - 1].frac_bits
            yield Parameter(f"R{k}", "ohms", branch.r_ohm, self._current_A, fine * microvolts)
            yield self._tau(f"tau{k}", branch.tau_s, self._gap_V(branch))
            for n, each in enumerate(branch.asinh_inputs, 1):
                yield Parameter(f"S{k}{n}", "volts", each.gain_V, self._asinh(each.alpha_per_A), fine * 1e6 / 2**26)
                yield Parameter(
                    f"alpha{k}{n}", "per ampere", each.alpha_per_A, largest(each.gain_V), self._count_A, True
                )
        for j, lag in enumerate(cell.surface_lags, 1):
            soc = 2.0 ** (29 + self.lags[j - 1].frac_bits) * self._count_A / (3600 * cell.capacity_Ah)
            yield Parameter(f"lead{j}", "seconds", lag.lead_s, self._steepness_V * self._rate_per_s, soc)
            yield self._tau(f"lag tau{j}", lag.tau_s, self._steepness_V * self._gap_soc(lag))
        if cell.hysteresis:
            yield Parameter("Hysteresis", "volts", cell.hysteresis.magnitude_V, 1, 1e6 / 2**29)
        if cell.ocv_shift_V:
            yield Parameter("OCV shift", "volts", cell.ocv_shift_V, 1, 1e6)

    def rounding_V(self) -> float:
        """What no table size can remove: the roundings in one step, and the steepest curves times the SOC's."""
        cell = self._cell
        total_V = 0.5e-6 * (1 + bool(cell.ocv_shift_V)) + sum(form.error_V for form in [*self.lags, *self.branches])
        for branch in cell.branches:
            total_V += self._gap_V(branch) * _gain_error(branch.tau_s)
            total_V += sum(0.25e-6 + _ASINH_ERROR * largest(each.gain_V) for each in branch.asinh_inputs)
        if cell.hysteresis:
            total_V += 0.5e-6 + 3 * _GAIN_ERROR * largest(cell.hysteresis.magnitude_V)
        # Narrowing the count, the knots, the end of a table, the count's gain over its whole range, and the halving
        # that makes room for the lags.
        soc_error = (10 + bool(cell.surface_lags)) / ONE_Q30
        soc_error += sum(self._gap_soc(lag) * _gain_error(lag.tau_s) for lag in cell.surface_lags)
        return total_V + self._steepness_V * soc_error

    def drop_V(self, branch: Branch) -> float:
        """The largest target of a branch, before it is cut off."""
        return sum(largest(spline) * size for spline, size in self._drops(branch))

    def _lead(self, lag: SurfaceLag) -> float:
        return largest(lag.lead_s) * self._rate_per_s

    def _pole_format(self, tau_s: Spline, size: float, most: float, unit: float, weight_V: float) -> PoleFormat:
        """The finest word for a target of this size, which is read out in `unit`s; with a rest if it needs one."""
        reach, is_cut = reach_of(size, most)
        frac_bits = min(math.floor(math.log2(2**_STATE_BITS * unit / reach)), _MAX_FRAC_BITS)
        bit_V = weight_V * math.ldexp(unit, -frac_bits)
        # A pole stops where its next move would round to nothing.
        dead_band_V = 0.5 * bit_V / -math.expm1(-self._options.period_s / largest(tau_s))
        fraction = 0
        if dead_band_V > _DEAD_BAND_OF_BUDGET * 1e-3 * self._options.error_budget_mV:
            fraction, self.fractions, dead_band_V = self.fractions, self.fractions + 1, dead_band_V / 2**32
        # The target and the word are each rounded, and so is what is read out.
        error_V = dead_band_V + 2 * bit_V + 0.5 * weight_V * unit
        return PoleFormat(frac_bits, fraction, nearest(math.ldexp(most / unit, frac_bits)) if is_cut else 0, error_V)

    def _tau(self, label: str, tau_s: Spline, gap_V: float) -> Parameter:
        return Parameter(label, "seconds", tau_s, gap_V, 1 / self._options.period_s, relative=True)

    def _asinh(self, alpha_per_A: Spline) -> float:
        return math.asinh(largest(alpha_per_A) * self._current_A)

    def _drops(self, branch: Branch) -> list[tuple[Spline, float]]:
        """Each part of a branch's target, as a spline and the largest input that it multiplies."""
        return [(branch.r_ohm, self._current_A), *((n.gain_V, self._asinh(n.alpha_per_A)) for n in branch.asinh_inputs)]

    def _gap_V(self, branch: Branch) -> float:
        """The widest gap between a branch and its target."""
        return 2 * min(self.drop_V(branch), max_drop_V(self._cell))

    def _gap_soc(self, lag: SurfaceLag) -> float:
        return 2 * min(self._lead(lag), MAX_LEAD)

    def _steepness(self) -> float:
        """A bound on the voltage's change per unit of surface SOC."""
        cell, limit_V = self._cell, max_drop_V(self._cell)
        levels = [cell.ocv_V, cell.ocv_shift_V, cell.hysteresis and cell.hysteresis.magnitude_V]
        total_V = sum(_steepest(spline) for spline in levels if spline)
        for spline, size in [(cell.r0_ohm, self._current_A), *(d for b in cell.branches for d in self._drops(b))]:
            total_V += _steepest(spline, size, limit_V)
        for branch in cell.branches:
            if not branch.tau_s.is_constant:
                soc = _dense(branch.tau_s)
                total_V += self._gap_V(branch) * float(np.abs(branch.tau_s.slope(soc) / branch.tau_s(soc)).max())
        return total_V


def _gain_error(tau_s: Spline) -> float:
    return _GAIN_ERROR if tau_s.temperature_factor else 1 / ONE_Q30


def _steepest(spline: Spline, size: float = 1.0, limit: float | None = None) -> float:
    """Of the spline times an input up to `size`, where that is under the limit."""
    if spline.is_constant:
        return 0.0
    soc, scale = _dense(spline), size * max(map(abs, factor_range(spline)))
    return float(np.max(np.abs(spline.slope(soc)) * (np.minimum(scale, limit / spline(soc)) if limit else scale)))


def _dense(spline: Spline) -> Floats:
    knots = np.unique(spline.knots)
    return np.linspace(knots[:-1], knots[1:], 65).ravel()
