"""The circuit's unknowns, what is believed of each before the data, and the voltage that they give.

docs/methods/constant-current.md gives the reason for each prior. A pair is a typical value and the standard deviation
of its logarithm.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from scipy.ndimage import uniform_filter1d
from scipy.optimize import isotonic_regression

from bmsgen.arrays import Floats, Mask
from bmsgen.identify.common.arrhenius import Arrhenius
from bmsgen.identify.common.ocv_curve import knots_over, rising_least_squares
from bmsgen.identify.common.priors import ARRHENIUS, ARRHENIUS_SQUARE_SIGMA
from bmsgen.identify.common.problem import Problem
from bmsgen.identify.common.temperature import spans_temperature
from bmsgen.identify.constant_current.points import Points
from bmsgen.model.cell import MAX_LEAD, AsinhInput, Branch, CellModel, Hysteresis, SurfaceLag
from bmsgen.model.spline import Spline, greville
from bmsgen.simulation.recursion import Lag

RESISTANCE_OHM_AH = (0.12, 0.7)
"""The settled resistance at half charge, times the capacity."""
OHMIC_SHARE = 0.5
BRANCH_SHARES = (0.15, 0.25, 0.1)
SHARE_SIGMA = 0.25
TAUS_S = (3.0, 30.0, 250.0)
TAU_SIGMA = 0.4
RISE_AT_EMPTY = 3.0
"""Of each branch's resistance. It fades over `_KNEE_SOC`."""
ALPHA_PER_C_RATE = (0.5, 1.0)
LEAD_S = (30.0, 1.2)
LAG_TAU_PER_LEAD = (15 / 35, 0.3)
"""In a sphere, the surface runs r^2 / 15 D ahead, and gets there in about r^2 / 35 D."""
HYSTERESIS_V = (0.012, 0.6)
HYSTERESIS_RATE = (30.0, 0.5)

_KNEE_SOC = 0.1
_ASINH_BRANCHES = 2
_OCV_SEGMENTS, _SEGMENTS = 26, 7
_OCV_BEND_SIGMA = 1.5  # Of the logarithm of the slope, from one control point to the next.
_BEND_SIGMAS = (0.3, 0.3, 0.5)  # Likewise, of each branch's resistance.
_HYSTERESIS_BEND_SIGMA = 0.2
_LAW_SIGMA = 0.35  # Of the logarithm of a slope, so that nothing falls as the cell cools.
_PLACEMENT_SIGMA = 0.05
_CROWDING = 6.0
_LAWS = {"r0": "r0", "r1": "r", "r2": "r", "r3": "r", "alpha": "alpha", "lead": "lead"}

Values = Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class _Unknown:
    centre: Floats
    whitening: Floats
    """Turns a distance from the centre into independent terms with a standard deviation of one."""

    @classmethod
    def near(cls, centre: ArrayLike, sigma: ArrayLike) -> "_Unknown":
        centre = np.array(centre, dtype=np.float64, ndmin=1)
        return cls(centre, np.diag(np.ones_like(centre) / sigma))

    @classmethod
    def typical(cls, value: ArrayLike, sigma: float) -> "_Unknown":
        return cls.near(np.log(value), sigma)

    @classmethod
    def curve(cls, values: Floats, sigma: float, bend_sigma: float) -> "_Unknown":
        """A random walk of the logarithm, both ways from the control point at about half charge."""
        identity = np.eye(len(values))
        return cls(np.log(values), np.vstack([identity[-4] / sigma, np.diff(identity, axis=0) / bend_sigma]))


class Circuit:
    """R0, three branches, a surface lag and hysteresis, as a vector `theta` of mostly logarithms."""

    def __init__(self, problem: Problem, points: Points, *, is_linear: bool) -> None:
        self._problem, self._points = problem, points
        self._asinh_branches = 0 if is_linear else _ASINH_BRANCHES
        self._arrhenius = Arrhenius(points.temperature_C) if spans_temperature(problem.logs) else None
        soc = points.soc(problem)
        self.knots = knots_over(soc, _SEGMENTS)
        rise = 1 + (RISE_AT_EMPTY - 1) * np.exp(-greville(self.knots).clip(0) / _KNEE_SOC)
        unknowns = {
            "ohm": _Unknown.typical(RESISTANCE_OHM_AH[0] / problem.capacity_Ah, RESISTANCE_OHM_AH[1]),
            "r0": _Unknown.typical(OHMIC_SHARE, SHARE_SIGMA),
            **{
                f"r{k}": _Unknown.curve(share * rise, SHARE_SIGMA, bend_sigma)
                for k, (share, bend_sigma) in enumerate(zip(BRANCH_SHARES, _BEND_SIGMAS, strict=True), 1)
            },
            "tau": _Unknown.typical(TAUS_S, TAU_SIGMA),
            "alpha": _Unknown.typical(ALPHA_PER_C_RATE[0] / problem.capacity_Ah, ALPHA_PER_C_RATE[1]),
            "lead": _Unknown.typical(*LEAD_S),
            "lag_tau": _Unknown.typical(*LAG_TAU_PER_LEAD),
            "hysteresis": _Unknown.curve(np.full_like(rise, HYSTERESIS_V[0]), HYSTERESIS_V[1], _HYSTERESIS_BEND_SIGMA),
            "rate": _Unknown.typical(*HYSTERESIS_RATE),
            "soc0": _Unknown.near(np.zeros(len(problem.free_soc0)), _PLACEMENT_SIGMA),
            "capacity": _Unknown.near(np.zeros(int(problem.free_capacity)), _PLACEMENT_SIGMA),
        }
        if self._arrhenius:
            for name, kind in _LAWS.items():
                slope, _ = ARRHENIUS[kind]
                unknowns[f"{name}_law"] = _Unknown.near((np.log(slope), 0), (_LAW_SIGMA, ARRHENIUS_SQUARE_SIGMA))
        first = {name: each.centre for name, each in unknowns.items()}
        if not problem.ocv_V:
            unloaded_V = points.voltage_V - np.exp(first["ohm"]) * points.current_A
            ocv_V = _first_ocv(soc, unloaded_V, np.abs(points.current_A) / problem.capacity_Ah)
            self._ocv_knots, spacing = np.array(ocv_V.knots), np.diff(greville(ocv_V.knots))
            self._lightest_per_s = max(-points.current_A[np.argmin(soc)], 0) / (3600 * problem.capacity_Ah)
            unknowns["ocv"] = _Unknown.near(ocv_V.control_points[-1], 1.0)
            unknowns["rises"] = _Unknown.curve(spacing, 3.0, _OCV_BEND_SIGMA)
            first["ocv"] = unknowns["ocv"].centre
            first["rises"] = np.log(np.maximum(np.diff(ocv_V.control_points), 0.02 * spacing))
        stops = np.cumsum([len(each.centre) for each in unknowns.values()]).tolist()
        self._slices = dict(zip(unknowns, map(slice, [0, *stops], stops), strict=False))
        self.first_guess = np.concatenate([first[name] for name in unknowns])
        self.centre = np.concatenate([each.centre for each in unknowns.values()])
        self.whitening = np.asarray(block_diag(*(each.whitening for each in unknowns.values())))

    def voltage_V(self, theta: Floats, soc_shift: Floats | float = 0.0) -> Floats:
        """At the points: the equations of `simulation.open_loop`, on all the logs at once."""
        points, values, (capacity_Ah, soc0) = self._points, self._values(theta), self.placement(theta)
        start, mean_A, starts = soc0[points.log_index], points.mean_current_A, points.starts
        rate_per_s = mean_A / (3600 * capacity_Ah)

        def factor(name: str) -> Floats | float:
            return self._arrhenius.factor_by_sample(values[f"{name}_law"]) if self._arrhenius else 1.0

        def follow(tau_s: Floats | float, target: Floats) -> Floats:
            return Lag(points.step_s, tau_s, starts).follow(target)

        lead_s = np.exp(values["lead"]) * factor("lead")
        offset = follow(lead_s * np.exp(values["lag_tau"]), np.clip(lead_s * rate_per_s, -MAX_LEAD, MAX_LEAD))
        surface = start + points.charge_Ah / capacity_Ah + offset + soc_shift
        alpha_per_A = np.exp(values["alpha"]) * factor("alpha")
        voltage_V = np.exp(values["ohm"] + values["r0"]) * factor("r0") * points.current_A
        for k, tau_s in enumerate(np.exp(values["tau"]), 1):
            drive_A = np.arcsinh(alpha_per_A * mean_A) / alpha_per_A if k <= self._asinh_branches else mean_A
            r_ohm = Spline(self.knots, np.exp(values["ohm"] + values[f"r{k}"]))(surface) * factor(f"r{k}")
            voltage_V += follow(tau_s, r_ohm * drive_A)
        rate, moved = float(np.exp(values["rate"][0])), np.abs(rate_per_s) * points.step_s
        moved[starts] = 0
        first = 2 * np.exp(-rate * np.maximum(1 - start, 0)) - 1
        state = first + Lag(moved, 1 / rate, starts).follow(np.sign(mean_A) - first)
        voltage_V += Spline(self.knots, np.exp(values["hysteresis"]))(surface) * state
        if shift_V := self._problem.ocv_shift_V:
            voltage_V += shift_V(surface, points.temperature_C)
        return np.asarray(voltage_V + _continued(self._problem.ocv_V or self._ocv(values), surface))

    def shown_by_one_current(self) -> Mask:
        """The unknowns that the logs can show if all hold the same current. The others only mimic the OCV."""
        points, shown = self._points, np.zeros(len(self.centre), dtype=bool)
        steps_A = np.abs(np.diff(points.current_A))[np.diff(points.log_index) == 0]
        names = ["ocv", "rises", "soc0", "capacity"]
        names += ["ohm", "r0"] if steps_A.max() > np.abs(points.current_A).max() / 2 else []
        names += ["lead", *(f"{name}_law" for name in _LAWS)] if self._arrhenius else []
        for name in names:
            shown[self._slices[name]] = True
        return shown

    def placement(self, theta: Floats) -> tuple[float, Floats]:
        """The capacity in Ah and each log's start SOC."""
        soc0 = np.array(self._problem.soc0)
        soc0[list(self._problem.free_soc0)] += theta[self._slices["soc0"]]
        return self._problem.capacity_Ah * float(np.exp(theta[self._slices["capacity"]].sum())), soc0

    def cell(self, theta: Floats) -> CellModel:
        values, arrhenius = self._values(theta), self._arrhenius

        def spline(logarithms: Floats, law: str, over: str | None = None) -> Spline:
            factor = None
            if arrhenius:
                factor = arrhenius.factor(values[f"{law}_law"] - (values[f"{over}_law"] if over else 0))
            return Spline(self.knots if len(logarithms) > 1 else (), np.exp(logarithms), factor)

        branches = []
        for k, tau_s in enumerate(np.exp(values["tau"]), 1):
            log_ohm = values["ohm"] + values[f"r{k}"]
            if k <= self._asinh_branches:
                # The fit has R asinh(alpha i) / alpha, where the model has a gain and no resistance.
                gain_V = spline(log_ohm - values["alpha"], f"r{k}", over="alpha")
                branches.append(Branch(0, tau_s, [AsinhInput(gain_V, spline(values["alpha"], "alpha"))]))
            else:
                branches.append(Branch(spline(log_ohm, f"r{k}"), tau_s))
        lag = SurfaceLag(spline(values["lead"], "lead"), spline(values["lead"] + values["lag_tau"], "lead"))
        return replace(self._problem, capacity_Ah=self.placement(theta)[0]).cell(
            None if self._problem.ocv_V else self._ocv(values),
            r0_ohm=spline(values["ohm"] + values["r0"], "r0"),
            branches=branches,
            surface_lags=[lag],
            hysteresis=Hysteresis(Spline(self.knots, np.exp(values["hysteresis"])), np.exp(values["rate"][0])),
        )

    def _values(self, theta: Floats) -> Values:
        values = {name: theta[where] for name, where in self._slices.items()}
        return values | {name: np.array([np.exp(law[0]), law[1]]) for name, law in values.items() if "_law" in name}

    def _ocv(self, values: Values) -> Spline:
        """From its top down. Its knots stretch to where the lightest load takes the surface, which holds its knee."""
        knots, lead = self._ocv_knots, np.exp(values["lead"]) * self._lightest_per_s
        knots = knots - lead * (knots[-1] - knots) / np.ptp(knots)
        below_V = np.append(np.cumsum(np.exp(values["rises"])[::-1])[::-1], 0)
        return Spline(knots, values["ocv"] - below_V)


def _continued(ocv_V: Spline, soc: Floats) -> Floats:
    """In a straight line below its knots, so that a surface SOC past them still has a slope to follow back."""
    low, inside = ocv_V.knots[0], ocv_V.knots[:3][-1]
    at_V = ocv_V(np.append([low, inside], soc))
    return np.asarray(at_V[2:] + np.minimum(soc - low, 0) * (at_V[1] - at_V[0]) / (inside - low))


def _first_ocv(soc: Floats, unloaded_V: Floats, c_rate: Floats) -> Spline:
    """Through the lightest loads, with knots that crowd where it is steep."""
    order = np.argsort(soc, kind="stable")
    rising_V = isotonic_regression(unloaded_V[order], weights=(c_rate[order] + 0.05) ** -4.0).x
    grid = soc.min() + np.ptp(soc) * np.sin(np.linspace(0, np.pi / 2, 401)) ** 2  # Finest at the ends.
    grid_V = np.interp(grid, soc[order], rising_V)
    slope_V = uniform_filter1d(np.diff(grid_V), 7).clip(0) / uniform_filter1d(np.diff(grid), 7)
    density = np.sqrt(1 + _CROWDING * slope_V / max(np.ptp(grid_V), 1e-3))
    count = np.append(0, np.cumsum(density * np.diff(grid)))
    knots = np.interp(np.linspace(0, count[-1], _OCV_SEGMENTS + 1), count, grid)
    return rising_least_squares(grid, grid_V, knots)
