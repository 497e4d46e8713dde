"""A fitted parameter vector as a cell model."""

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.arrhenius import TERMS
from bmsgen.identify.common.ocv_curve import extend_ocv
from bmsgen.identify.common.spline_circuit.candidate import Candidate
from bmsgen.identify.common.spline_circuit.layout import Law
from bmsgen.identify.common.temperature import kelvin_from
from bmsgen.model.cell import AsinhInput, Branch, CellModel, Hysteresis, SurfaceLag, keeps_ocv_rising
from bmsgen.model.spline import Spline


def build_cell(candidate: Candidate) -> tuple[CellModel, Floats]:
    """The model, and each log's start SOC."""
    layout, theta, curves = candidate.layout, candidate.theta, _Curves(candidate)
    capacity_Ah, soc0 = layout.placement(theta, candidate.samples)
    branches = [curves.branch(k) for k in range(layout.structure.branches)]
    lags = [
        SurfaceLag(
            curves.positive(theta[layout.lag_lead][[k]], curves.law(("lead", speed))),
            curves.positive(theta[layout.lag_tau][[k]], curves.law(("lag_tau", speed))),
        )
        for k, speed in enumerate(layout.structure.lags)
    ]
    hysteresis = None
    if layout.structure.hysteresis:
        magnitude_V = curves.positive(theta[layout.hysteresis], curves.law(("hysteresis", 0)))
        hysteresis = Hysteresis(magnitude_V, np.exp(theta[layout.hysteresis_rate.start]))
    cell = CellModel(
        capacity_Ah=capacity_Ah,
        ocv_V=curves.ocv_V(),
        ocv_shift_V=curves.ocv_shift_V(),
        r0_ohm=curves.positive(theta[layout.r0], curves.law(("r0", 0))),
        branches=sorted(branches, key=lambda branch: np.median(branch.tau_s.control_points)),
        surface_lags=lags,
        hysteresis=hysteresis,
    )
    return cell, soc0


def is_physical(candidate: Candidate) -> bool:
    """Only the OCV's temperature slope is not physical by construction."""
    if not candidate.layout.structure.ocv_slope:
        return True
    curves = _Curves(candidate)
    shift_V = curves.ocv_shift_V()
    return shift_V is None or keeps_ocv_rising(curves.ocv_V(), shift_V)


class _Curves:
    def __init__(self, candidate: Candidate) -> None:
        self._layout, self._theta, self._samples = candidate.layout, candidate.theta, candidate.samples
        surface = candidate.linearise().surface_soc
        self._ocv_knots, self._knots = (
            surface.min() + knots * np.ptp(surface) for knots in (self._layout.ocv_knots, self._layout.circuit_knots)
        )

    def law(self, law: Law) -> Floats:
        return self._theta[self._layout.laws[law]] if law in self._layout.laws else np.zeros(TERMS)

    def positive(self, logarithms: Floats, law: Floats) -> Spline:
        factor = self._samples.warmth.factor(law) if self._samples.warmth and law.any() else None
        return Spline(self._knots if len(logarithms) > 1 else (), np.exp(logarithms), factor)

    def branch(self, k: int) -> Branch:
        layout, theta = self._layout, self._theta
        r, r_law, tau_s = (
            theta[layout.r[k]],
            self.law(("r", k)),
            self.positive(theta[layout.tau[k]], self.law(("tau", k))),
        )
        if k >= layout.structure.asinh_branches:
            return Branch(self.positive(r, r_law), tau_s)
        alpha, alpha_law = theta[layout.alpha][[k]], self.law(("alpha", k))
        return Branch(
            0, tau_s, [AsinhInput(self.positive(r - alpha, r_law - alpha_law), self.positive(alpha, alpha_law))]
        )

    def ocv_V(self) -> Spline:
        return self._samples.problem.ocv_V or extend_ocv(
            Spline(self._ocv_knots, self._layout.ocv_points_V(self._theta))
        )

    def ocv_shift_V(self) -> Spline | None:
        warmth = self._samples.warmth
        if not (warmth and self._layout.structure.ocv_slope):
            return self._samples.problem.ocv_shift_V
        return Spline(self._knots, self._theta[self._layout.ocv_slope], kelvin_from(warmth.reference_C, warmth.span_C))
