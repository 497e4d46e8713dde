"""The ways to make a model smaller, and a first guess of the model that each gives."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike

from bmsgen.arrays import Floats
from bmsgen.identify.common.ocv_curve import rising_least_squares
from bmsgen.identify.common.reduction.knots import Knots, grid, on_knots, positive_spline, with_curves
from bmsgen.model.cell import AsinhInput, Branch, CellModel, SurfaceLag, temperature_range, usual_temperature_C
from bmsgen.model.spline import Spline, largest
from bmsgen.model.terms import splines
from bmsgen.simulation.open_loop import open_circuit_V, settled_drop_V

_CIRCUIT_SEGMENTS = (24, 12, 6, 3, 1, 0)
_OCV_SEGMENTS = (32, 18, 12, 8, 5)
_TEMPERATURE_SEGMENTS = (2, 1)
_R0_TAU_S = 0.2  # For merging, R0 is a branch too fast for a gauge to see.


@dataclass(frozen=True, kw_only=True)
class Shape:
    """How much of each kind a model has. Less of any takes less flash, or fewer instructions, or both."""

    branches: int
    asinh_inputs: int
    surface_lags: int
    hysteresis: int
    ocv_shift: int
    time_constants_by_soc: int
    time_constants_by_temperature: int
    temperature_segments: int
    """Of the circuit's temperature factors."""
    circuit_segments: int
    ocv_segments: int

    @classmethod
    def of(cls, cell: CellModel) -> "Shape":
        knots, taus = Knots(cell), [each.tau_s for poles in (cell.branches, cell.surface_lags) for each in poles]
        factors = filter(None, (each.temperature_factor for each in splines(cell).values()))
        knots_C = {knot for factor in factors for knot in factor.knots}
        return cls(
            branches=len(cell.branches),
            asinh_inputs=sum(len(branch.asinh_inputs) for branch in cell.branches),
            surface_lags=len(cell.surface_lags),
            hysteresis=int(bool(cell.hysteresis)),
            ocv_shift=int(bool(cell.ocv_shift_V)),
            time_constants_by_soc=int(not all(tau_s.is_constant for tau_s in taus)),
            time_constants_by_temperature=int(any(tau_s.temperature_factor for tau_s in taus)),
            temperature_segments=max(len(knots_C) - 1, 0),
            circuit_segments=knots.circuit_segments,
            ocv_segments=knots.ocv_segments,
        )

    def levels(self) -> dict[str, list[int]]:
        """For each field, its value and then each lower one that is worth trying."""
        lower: dict[str, Sequence[int]] = {
            "branches": range(self.branches, 0, -1),
            "temperature_segments": (*_TEMPERATURE_SEGMENTS, 0),
            "circuit_segments": _CIRCUIT_SEGMENTS,
            "ocv_segments": _OCV_SEGMENTS,
        }
        return {
            name: [value, *(each for each in lower.get(name, range(value, -1, -1)) if each < value)]
            for name, value in vars(self).items()
        }

    def changes_from(self, full: "Shape") -> tuple[str, ...]:
        absent = {
            "asinh_inputs": "no asinh input",
            "surface_lags": "no surface lag",
            "hysteresis": "no hysteresis",
            "ocv_shift": "an OCV that ignores temperature",
            "time_constants_by_soc": "time constants that ignore SOC",
            "time_constants_by_temperature": "time constants that ignore temperature",
            "temperature_segments": "a circuit that ignores temperature",
            "circuit_segments": "a circuit that ignores SOC",
        }
        implied = set() if self.temperature_segments else {"time_constants_by_temperature"}
        implied |= set() if self.circuit_segments else {"time_constants_by_soc"}
        nouns = {"branches": "RC branches", "ocv_segments": "OCV segments"}
        return tuple(
            f"{now} of {before} {nouns.get(name, name.replace('_', ' '))}" if now else absent[name]
            for name in (each.name for each in fields(self) if each.name not in implied)
            if (now := getattr(self, name)) < (before := getattr(full, name))
        )


class Simplifier:
    """Moves what each lost term did into the nearest term that stays, so that a refit starts close."""

    def __init__(self, cell: CellModel) -> None:
        self._cell, self._full, self._knots = cell, Shape.of(cell), Knots(cell)
        self._at_C, self._soc = usual_temperature_C(cell), np.linspace(0.1, 0.9, 17)
        self._span_C = temperature_range(cell) or (self._at_C, self._at_C)
        self._usual_A = cell.capacity_Ah
        self._peak_A = max(map(abs, cell.coverage.current_A)) if cell.coverage else 2.5 * cell.capacity_Ah

    def cell(self, shape: Shape) -> CellModel:
        cell = self._cell
        while len(cell.surface_lags) > shape.surface_lags:
            cell = self._without_a_lag(cell)
        while sum(len(branch.asinh_inputs) for branch in cell.branches) > shape.asinh_inputs:
            cell = self._without_an_input(cell)
        while len(cell.branches) > shape.branches:
            cell = self._without_a_branch(cell)
        if not shape.hysteresis:
            cell = replace(cell, hysteresis=None)
        cell = with_curves(cell, {column: self._curve(column, each, shape) for column, each in splines(cell).items()})
        fewer = shape.circuit_segments < self._full.circuit_segments
        knots = self._knots.circuit(shape.circuit_segments) if fewer else None
        cell = on_knots(cell, knots, self._knots.ocv_V(shape.ocv_segments))
        if cell.ocv_shift_V and not shape.ocv_shift:
            soc = grid(cell.ocv_V.knots)
            ocv_V = rising_least_squares(soc, open_circuit_V(cell, soc, self._at_C), np.array(cell.ocv_V.knots))
            cell = replace(cell, ocv_V=ocv_V, ocv_shift_V=None)
        return cell

    def _curve(self, column: str, curve: Spline, shape: Shape) -> Spline:
        is_tau, factor = "tau" in column, curve.temperature_factor
        if is_tau and not (shape.time_constants_by_soc or curve.is_constant):
            curve = positive_spline(curve, np.zeros(0), self._soc, factor)
        if not factor:
            return curve
        if not shape.temperature_segments or (is_tau and not shape.time_constants_by_temperature):
            return Spline(curve.knots, np.array(curve.control_points) * factor(self._at_C))
        if shape.temperature_segments < self._full.temperature_segments:
            knots_C = np.linspace(*self._span_C, shape.temperature_segments + 1)
            return replace(curve, temperature_factor=positive_spline(factor, knots_C, grid([*factor.knots, *knots_C])))
        return curve

    def _without_a_lag(self, cell: CellModel) -> CellModel:
        """Two become one. To first order, the last is a resistance of its lead times the OCV's slope."""
        lesser, *rest = sorted(cell.surface_lags, key=lambda lag: self._size(lag.lead_s))
        if rest:
            (lag,) = rest
            leads_s = self._size(lag.lead_s), self._size(lesser.lead_s)
            tau_s = self._between(lag.tau_s, lesser.tau_s, leads_s)
            return replace(cell, surface_lags=(SurfaceLag(_times(lag.lead_s, sum(leads_s) / leads_s[0]), tau_s),))
        branches, slope_V = list(cell.branches), np.median(cell.ocv_V.slope(self._soc))
        r_ohm = _times(lesser.lead_s, max(float(slope_V), 1e-3) / (3600 * cell.capacity_Ah))
        k = int(np.argmin([abs(math.log(self._size(each.tau_s) / self._size(lesser.tau_s))) for each in branches]))
        branches[k] = self._merged(branches[k], Branch(r_ohm, lesser.tau_s))
        return replace(cell, surface_lags=(), branches=tuple(branches))

    def _without_an_input(self, cell: CellModel) -> CellModel:
        """The one that is nearest to a resistance becomes one."""

        def bend_V(each: AsinhInput) -> float:
            x = self._size(each.alpha_per_A) * self._peak_A
            return self._size(each.gain_V) * (2 * math.asinh(x / 2) - math.asinh(x))

        inputs = [(k, n) for k, branch in enumerate(cell.branches) for n in range(len(branch.asinh_inputs))]
        k, n = min(inputs, key=lambda place: bend_V(cell.branches[place[0]].asinh_inputs[place[1]]))
        branches, kept = list(cell.branches), list(cell.branches[k].asinh_inputs)
        branches[k] = Branch(self._sum(branches[k].r_ohm, self._secant(kept.pop(n))), branches[k].tau_s, kept)
        return replace(cell, branches=tuple(branches))

    def _without_a_branch(self, cell: CellModel) -> CellModel:
        """The two whose merging moves the least drop over the least distance in log tau, by Ward's criterion."""
        r0, branches = Branch(cell.r0_ohm, _R0_TAU_S), sorted(cell.branches, key=lambda each: self._size(each.tau_s))

        def distance(a: Branch, b: Branch) -> float:
            return math.log(self._size(a.tau_s) / self._size(b.tau_s)) ** 2 / (
                1 / self._drop_V(a) + 1 / self._drop_V(b)
            )

        k = int(np.argmin([distance(*pair) for pair in zip([r0, *branches], branches, strict=False)]))
        if k:
            branches[k - 1 : k + 1] = [self._merged(*branches[k - 1 : k + 1])]
            return replace(cell, branches=tuple(branches))
        r0_ohm = self._sum(cell.r0_ohm, branches[0].r_ohm, *map(self._secant, branches[0].asinh_inputs))
        return replace(cell, r0_ohm=r0_ohm, branches=tuple(branches[1:]))

    def _merged(self, *pair: Branch) -> Branch:
        a, b = sorted(pair, key=self._drop_V, reverse=True)
        inputs = (*a.asinh_inputs, *b.asinh_inputs)
        r_ohm = self._sum(a.r_ohm, b.r_ohm, *map(self._secant, inputs[2:]))
        return Branch(r_ohm, self._between(a.tau_s, b.tau_s, (self._drop_V(a), self._drop_V(b))), inputs[:2])

    def _between(self, tau_s: Spline, other_s: Spline, weights: Sequence[float]) -> Spline:
        return _times(tau_s, (self._size(other_s) / self._size(tau_s)) ** (weights[1] / sum(weights)))

    def _secant(self, each: AsinhInput) -> Spline:
        """The resistance that gives the same drop at 1C."""

        def r_ohm(soc: ArrayLike, at_C: ArrayLike) -> Floats:
            return each.gain_V(soc, at_C) * np.arcsinh(each.alpha_per_A(0, at_C) * self._usual_A) / self._usual_A

        return self._separated(r_ohm, [each.gain_V, each.alpha_per_A])

    def _sum(self, *curves: Spline) -> Spline:
        if len(parts := list(filter(largest, curves))) < 2:
            return (*parts, *curves)[0]
        return self._separated(lambda soc, at_C: np.asarray(sum(each(soc, at_C) for each in parts)), parts)

    def _separated(self, function: Callable[[ArrayLike, ArrayLike], Floats], like: Sequence[Spline]) -> Spline:
        """A curve by SOC times a factor by temperature, on the finest knots of those curves."""

        def law(at_C: Floats) -> Floats:
            by_temperature = function(self._soc[:, None], at_C).mean(axis=0)
            return np.asarray(by_temperature / function(self._soc, self._at_C).mean())

        knots = max((each.knots for each in like), key=len)
        knots_C = max((each.temperature_factor.knots if each.temperature_factor else () for each in like), key=len)
        factor = positive_spline(law, np.array(knots_C), grid(knots_C)) if knots_C else None
        at = grid(knots) if knots else self._soc
        return positive_spline(lambda soc: function(soc, self._at_C), np.array(knots), at, factor)

    def _drop_V(self, branch: Branch) -> float:
        return float(settled_drop_V(branch, self._soc, self._at_C, np.full(len(self._soc), self._usual_A)).mean())

    def _size(self, curve: Spline) -> float:
        return float(curve(self._soc, self._at_C).mean())


def _times(curve: Spline, ratio: float) -> Spline:
    return replace(curve, control_points=tuple(ratio * point for point in curve.control_points))
