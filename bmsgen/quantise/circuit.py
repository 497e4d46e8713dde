"""The circuit table and the temperature table, and the terms that read them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bmsgen.errors import InputError
from bmsgen.gauge.settings import Options
from bmsgen.model.spline import Spline, factor_range, largest, smallest
from bmsgen.quantise.error_bound import Parameter, PoleFormat
from bmsgen.quantise.integers import (
    MAX_SHIFT,
    MIN_TERM_SHIFT,
    ONE_Q30,
    Column,
    Gain,
    Precision,
    Table,
    Term,
    nearest,
    span_text,
)
from bmsgen.quantise.segments import MAX_SEGMENTS, Curve, choose_knots
from bmsgen.quantise.tables import column, curve_frac_bits, on_grid, soc_joints, table

_KELVIN_PER_UNIT = ONE_Q30 / (10 * 2**20)  # The C looks up tenths of a degree times 2^20, as if they were Q30.
_TEMPERATURE_RANGE_C = (-70.0, 134.0)
_HEADROOM = 1 + 1e-6  # For the rounding of a factor's points.


@dataclass(frozen=True)
class Pole:
    """The fields of bmsgen_pole_t."""

    tau: Term
    gain: Gain
    frac_bits: int
    fraction: int
    limit: int


class Circuit:
    """The smallest tables whose fitting errors together change the voltage by about `allowance_V`.

    Each call of `term` or `pole` adds its columns, and adds to `error_V` a bound on the error that they do cause.
    """

    def __init__(
        self, parameters: Sequence[Parameter], options: Options, allowance_V: float, precision: Precision
    ) -> None:
        self._precision, self._points16 = precision, precision is Precision.POINTS16
        self._period_s, self._parameters = options.period_s, {each.label: each for each in parameters}
        self._factors = _Factors([each.spline for each in parameters])
        varying = [each for each in parameters if not each.spline.is_constant]
        curves = [_curve(each) for each in varying]
        normalised = [curve.per(allowance_V / len(curves)) for curve in curves]
        knots = choose_knots(normalised, soc_joints([each.spline for each in varying]))
        if knots is None:
            raise InputError(
                f"{MAX_SEGMENTS} segments cannot follow this model within {options.error_budget_mV:g} mV at "
                f"{options.max_current_A:g} A. Raise --error-budget-mv, or lower --max-current."
            )
        self._knots = on_grid(knots)
        self._columns: list[Column] = []
        self.error_V = 0.0

    def tables(self) -> tuple[Table, Table | None]:
        """By SOC and by temperature, once every term has been asked for."""
        return table(self._knots, self._columns, points16=self._points16), self._factors.table

    def term(self, label: str) -> Term:
        """The parameter of this label, scaled to fill its integers; an empty term if the model lacks it."""
        if (parameter := self._parameters.get(label)) is None or not largest(parameter.spline):
            return Term()
        spline, curve = parameter.spline, _curve(parameter)
        by_temperature, factor_error = self._factors.find(spline, parameter.relative)
        scale = parameter.scale * _norm(spline)
        shift = min(curve_frac_bits(curve, self._knots, scale), MAX_SHIFT)
        description = f"{label} ({parameter.unit}): {_extent(spline)}"
        if shift < MIN_TERM_SHIFT:
            raise InputError(f"{description} could overflow. Check the model's units.")
        bit = math.ldexp(1 / scale, -shift)
        # The first term always gets a column: with none, GCC warns of an index past the table in dead code.
        if spline.is_constant and self._columns:
            constant, by_soc = nearest(spline.control_points[0] / bit), 0
            self.error_V += curve.cost(0, 1, np.full(4, constant * bit))
        else:
            constant, by_soc = 0, self._add(curve, bit, description)
        if parameter.relative:
            self.error_V += parameter.weight_V * factor_error
        elif by_temperature:
            self.error_V += parameter.weight_V * (largest(spline) * factor_error + 0.5 * bit * _norm(spline))
        return Term(constant, by_soc, by_temperature, shift, description)

    def pole(self, label: str, form: PoleFormat) -> Pole:
        """The C works the ZOH gain out, unless the time constant is a constant."""
        tau_s, gain = self._parameters[label].spline, Gain(0, 0)
        if tau_s.is_constant and not tau_s.temperature_factor:
            gain = Gain.of(-math.expm1(-self._period_s / tau_s.control_points[0]) * ONE_Q30)
        return Pole(self.term(label), gain, form.frac_bits, form.fraction, form.limit)

    def _add(self, curve: Curve, bit: float, description: str) -> int:
        points, cost_V = column(curve, self._knots, bit, description, self._precision)
        self._columns.append(points)
        self.error_V += cost_V
        return len(self._columns)


class _Factors:
    """Each distinct temperature factor, over its largest magnitude. Every knot is kept, so the cubics are exact."""

    def __init__(self, splines: Sequence[Spline]) -> None:
        self._factors = list(dict.fromkeys(s.temperature_factor for s in splines if s.temperature_factor))
        self.table: Table | None = None
        if not self._factors:
            return
        knots_C = [knot for factor in self._factors for knot in factor.knots]
        knots = on_grid([knot_C / _KELVIN_PER_UNIT for knot_C in knots_C])
        low_C, high_C = _TEMPERATURE_RANGE_C
        if min(knots_C) < low_C or max(knots_C) > high_C or not 2 <= len(knots) <= MAX_SEGMENTS + 1:
            raise InputError(
                f"the model has {len(knots)} temperature knots from {min(knots_C):.4g} to {max(knots_C):.4g}, and a "
                f"table holds 2 to {MAX_SEGMENTS + 1} from {low_C:g} to {high_C:g}. Give degrees Celsius."
            )
        self._columns = [self._column(factor, knots) for factor in self._factors]
        self.table = table(knots, [points for points, _ in self._columns])

    def find(self, spline: Spline, relative: bool) -> tuple[int, float]:
        """The term's by_temperature, and the factor's error relative to its smallest value or else to its largest."""
        if not (factor := spline.temperature_factor):
            return 0, 0.0
        index = self._factors.index(factor)
        return 1 + index, self._columns[index][1] / (smallest(factor) if relative else largest(factor))

    @staticmethod
    def _column(factor: Spline, knots: list[float]) -> tuple[Column, float]:
        curve = Curve(lambda position: factor(_KELVIN_PER_UNIT * position), lambda _: 1.0)
        bit = _size(float(np.min(factor.control_points)), float(np.max(factor.control_points))) / ONE_Q30
        description = (
            f"Factor from {factor.control_points[0]:.3g} when cold to {factor.control_points[-1]:.3g} when warm"
        )
        points, error = column(curve, knots, bit, description, Precision.FULL)
        # The C stops one bit short of the last knot. A cubic's slope by t is at most 3 times its points' differences.
        return points, error + 3 * bit * np.abs(np.diff(points.points)).max() / ONE_Q30 / (knots[-1] - knots[-2]) / 2


def _norm(spline: Spline) -> float:
    """What the temperature table divides the factor by."""
    return _size(*factor_range(spline)) if spline.temperature_factor else 1.0


def _size(low: float, high: float) -> float:
    """A bound on a factor's points, and on the steps between them."""
    return _HEADROOM * (max(high, 0) - min(low, 0))


def _curve(parameter: Parameter) -> Curve:
    spline = parameter.spline
    return Curve(spline, lambda soc: parameter.weight_V * (1 / spline(soc) if parameter.relative else _norm(spline)))


def _extent(spline: Spline) -> str:
    ends = span_text(spline(np.linspace(min(spline.knots, default=0), max(spline.knots, default=1), 1001)))
    return f"{ends}, times a factor" if spline.temperature_factor else ends
