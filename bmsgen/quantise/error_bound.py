"""The terms of the error bound in docs/methods/fixed-point.md, for any current within the limit.

Each parameter gets a weight: the most volts of error that a unit of error in its table can cause. Each pole gets the
finest fixed-point format that cannot overflow.
"""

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
_ASINH_ERROR = 2**-24  # Absolute: bmsgen_asinh, and the rounding of its argument.
_MIN_GAIN_MANTISSA = 0.25  # Of a ZOH gain at its largest, over 2^30.
_STATE_BITS = 29
_MAX_FRAC_BITS = 28
_TABLE_MARGIN = 1.02  # A table may exceed its curve by the error budget, which is far less than this.
_DEAD_BAND_OF_BUDGET = 0.1  # A pole that would stop further from its target gets 32 more bits.


@dataclass(frozen=True)
class Parameter:
    label: str
    unit: str
    spline: Spline
    weight_V: float
    """The voltage error for each unit of error in the parameter, or for a relative error of 1 if `relative`."""
    scale: float
    """Converts between the C's units: a term's integer result is this times the parameter times its integer input."""
    relative: bool = False


@dataclass(frozen=True)
class PoleFormat:
    """How a pole's state is kept: the last three fields of bmsgen_pole_t, and the error that this causes."""

    frac_bits: int
    fraction: int
    limit: int
    error_V: float


def clamped_peak(peak: float, limit: float) -> tuple[float, bool]:
    """The largest magnitude of a value once it is clamped to `limit`, and whether the C needs that clamp."""
    return min(_TABLE_MARGIN * peak, limit), _TABLE_MARGIN * peak > limit


class ErrorBound:
    """`lags` and `branches` hold the poles' formats, and `fractions` counts the states that keep 32 more bits."""

    def __init__(self, cell: CellModel, options: Options, amperes_per_count: float) -> None:
        self._cell, self._options, self._count_A = cell, options, amperes_per_count
        self._current_A = options.max_current_A
        self._rate_per_s = options.max_current_A / (3600 * cell.capacity_Ah)
        self._max_slope_V, self.fractions = self._max_voltage_slope(), 1
        self.lags = [
            self._pole_format(lag.tau_s, self._lead(lag), MAX_LEAD, 2**-29, self._max_slope_V)
            for lag in cell.surface_lags
        ]
        self.branches = [self._pole_format(b.tau_s, self.drop_V(b), max_drop_V(cell), 1e-6, 1.0) for b in cell.branches]
        self.fractions += bool(cell.hysteresis)

    def parameters(self) -> Iterator[Parameter]:
        cell, microvolts = self._cell, 1e6 * self._count_A
        yield Parameter("R0", "ohms", cell.r0_ohm, self._current_A, microvolts)
        for k, branch in enumerate(cell.branches, 1):
            per_uV = 2.0 ** self.branches[k - 1].frac_bits
            yield Parameter(f"R{k}", "ohms", branch.r_ohm, self._current_A, per_uV * microvolts)
            yield self._tau(f"tau{k}", branch.tau_s, self._gap_V(branch))
            for n, each in enumerate(branch.asinh_inputs, 1):
                yield Parameter(f"S{k}{n}", "volts", each.gain_V, self._asinh(each.alpha_per_A), per_uV * 1e6 / 2**26)
                yield Parameter(
                    f"alpha{k}{n}", "per ampere", each.alpha_per_A, largest(each.gain_V), self._count_A, True
                )
        for j, lag in enumerate(cell.surface_lags, 1):
            soc = 2.0 ** (29 + self.lags[j - 1].frac_bits) * self._count_A / (3600 * cell.capacity_Ah)
            yield Parameter(f"lead{j}", "seconds", lag.lead_s, self._max_slope_V * self._rate_per_s, soc)
            yield self._tau(f"lag tau{j}", lag.tau_s, self._max_slope_V * self._gap_soc(lag))
        if cell.hysteresis:
            yield Parameter("Hysteresis", "volts", cell.hysteresis.magnitude_V, 1, 1e6 / 2**29)
        if cell.ocv_shift_V:
            yield Parameter("OCV shift", "volts", cell.ocv_shift_V, 1, 1e6)

    def rounding_V(self) -> float:
        """The error that no table size removes: a step's roundings, and the surface SOC's times the steepest slope."""
        cell = self._cell
        total_V = 0.5e-6 * (1 + bool(cell.ocv_shift_V)) + sum(form.error_V for form in [*self.lags, *self.branches])
        for branch in cell.branches:
            total_V += self._gap_V(branch) * _gain_error(branch.tau_s)
            total_V += sum(0.25e-6 + _ASINH_ERROR * largest(each.gain_V) for each in branch.asinh_inputs)
        if cell.hysteresis:
            total_V += 0.5e-6 + 3 * _GAIN_ERROR * largest(cell.hysteresis.magnitude_V)
        # In last bits of Q30: rounding the count, the knots, a table's end and the count's gain over its whole
        # range, and with lags the surface SOC, which is then summed in Q29.
        soc_error = (10 + bool(cell.surface_lags)) / ONE_Q30
        soc_error += sum(self._gap_soc(lag) * _gain_error(lag.tau_s) for lag in cell.surface_lags)
        return total_V + self._max_slope_V * soc_error

    def drop_V(self, branch: Branch) -> float:
        """The largest target of a branch, before it is clamped."""
        return sum(largest(spline) * size for spline, size in self._drops(branch))

    def _lead(self, lag: SurfaceLag) -> float:
        return largest(lag.lead_s) * self._rate_per_s

    def _pole_format(self, tau_s: Spline, peak: float, limit: float, unit: float, weight_V: float) -> PoleFormat:
        """The finest format for a state that is read out in `unit`s. An error of 1 in it causes `weight_V`."""
        peak, needs_clamp = clamped_peak(peak, limit)
        frac_bits = min(math.floor(math.log2(2**_STATE_BITS * unit / peak)), _MAX_FRAC_BITS)
        bit_V = weight_V * math.ldexp(unit, -frac_bits)
        # The dead band: a pole stops short of its target where its next move rounds to 0.
        dead_band_V = 0.5 * bit_V / -math.expm1(-self._options.period_s / largest(tau_s))
        fraction = 0
        if dead_band_V > _DEAD_BAND_OF_BUDGET * 1e-3 * self._options.error_budget_mV:
            fraction, self.fractions, dead_band_V = self.fractions, self.fractions + 1, dead_band_V / 2**32
        # The gap times the gain's mantissa is rounded before it is shifted, which widens the dead band.
        dead_band_V += 0.5 * bit_V / _MIN_GAIN_MANTISSA
        # The target and the state are each rounded, and so is what is read out.
        error_V = dead_band_V + 2 * bit_V + 0.5 * weight_V * unit
        clamp = nearest(math.ldexp(limit / unit, frac_bits)) if needs_clamp else 2**29
        return PoleFormat(frac_bits, fraction, clamp, error_V)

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

    def _max_voltage_slope(self) -> float:
        """A bound on the voltage's change per unit of surface SOC."""
        cell, limit_V = self._cell, max_drop_V(self._cell)
        levels = [cell.ocv_V, cell.ocv_shift_V, cell.hysteresis and cell.hysteresis.magnitude_V]
        total_V = sum(_max_slope(spline) for spline in levels if spline)
        for spline, size in [(cell.r0_ohm, self._current_A), *(d for b in cell.branches for d in self._drops(b))]:
            total_V += _max_slope(spline, size, limit_V)
        for branch in cell.branches:
            if not branch.tau_s.is_constant:
                soc = _dense(branch.tau_s)
                total_V += self._gap_V(branch) * float(np.abs(branch.tau_s.slope(soc) / branch.tau_s(soc)).max())
        return total_V


def _gain_error(tau_s: Spline) -> float:
    return _GAIN_ERROR if tau_s.temperature_factor or not tau_s.is_constant else 1 / ONE_Q30


def _max_slope(spline: Spline, size: float = 1.0, limit: float | None = None) -> float:
    """The largest slope by SOC of the spline times any input up to `size` that keeps the product under `limit`."""
    if spline.is_constant:
        return 0.0
    soc, scale = _dense(spline), size * max(map(abs, factor_range(spline)))
    return float(np.max(np.abs(spline.slope(soc)) * (np.minimum(scale, limit / spline(soc)) if limit else scale)))


def _dense(spline: Spline) -> Floats:
    knots = np.unique(spline.knots)
    return np.linspace(knots[:-1], knots[1:], 65).ravel()
