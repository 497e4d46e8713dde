"""A fitted parameter vector as a cell model."""

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.arrhenius import TERMS
from bmsgen.identify.common.ocv_curve import extend_ocv
from bmsgen.identify.common.spline_circuit.candidate import Candidate
from bmsgen.identify.common.spline_circuit.jacobian import Linearisation
from bmsgen.identify.common.temperature import kelvin_from
from bmsgen.model.cell import CellModel, keeps_ocv_rising
from bmsgen.model.spline import Spline
from bmsgen.model.terms import assemble


def build_cell(candidate: Candidate) -> tuple[CellModel, tuple[float, ...]]:
    """The model, and each log's start SOC."""
    layout, theta, arrhenius = candidate.layout, candidate.theta, candidate.layout.samples.arrhenius
    ocv_V, shift_V, knots = _ocv(candidate)
    logarithms, laws = {}, {}
    for key, unknown in layout.unknowns.items():
        if unknown.column:
            logarithms[unknown.column] = theta[layout[key]]
            laws[unknown.column] = theta[where] if (where := layout.law(*key)) else np.zeros(TERMS)
    # The fit has R asinh(alpha i) / alpha, where the model has a gain and no resistance.
    values: dict[str, Spline | float] = {}
    for k in range(1, layout.structure.asinh_branches + 1):
        values[f"r{k}_ohm"] = 0
        for table in (logarithms, laws):
            table[f"gain{k}_1_V"] = table.pop(f"r{k}_ohm") - table[f"alpha{k}_1_per_A"]
    for column, points in logarithms.items():
        factor = arrhenius.factor(laws[column]) if arrhenius and laws[column].any() else None
        is_curve = len(points) > 1
        values[column] = (
            Spline(knots if is_curve else (), np.exp(points), factor) if is_curve or factor else np.exp(points[0])
        )
    terms = assemble(CellModel, values)
    terms["branches"] = sorted(terms["branches"], key=lambda branch: np.median(branch.tau_s.control_points))
    capacity_Ah, soc0 = layout.placement(theta)
    return CellModel(capacity_Ah=capacity_Ah, ocv_V=ocv_V, ocv_shift_V=shift_V, **terms), tuple(soc0.tolist())


def is_physical(candidate: Candidate) -> bool:
    """Only the OCV's temperature slope is not physical by construction."""
    if not candidate.layout.structure.ocv_slope:
        return True
    ocv_V, shift_V, _ = _ocv(candidate)
    return shift_V is None or keeps_ocv_rising(ocv_V, shift_V)


def _ocv(candidate: Candidate) -> tuple[Spline, Spline | None, Floats]:
    """The OCV, its shift with temperature, and the other curves' knots in SOC."""
    layout, theta, samples = candidate.layout, candidate.theta, candidate.layout.samples
    surface = Linearisation(layout, theta).surface_soc
    ocv_knots, knots = (surface.min() + each * np.ptp(surface) for each in (layout.ocv_knots, layout.circuit_knots))
    shift_V = samples.problem.ocv_shift_V
    if layout.structure.ocv_slope and (arrhenius := samples.arrhenius):
        shift_V = Spline(knots, theta[layout["ocv_slope"]], kelvin_from(arrhenius.reference_C, arrhenius.span_C))
    return samples.problem.ocv_V or extend_ocv(Spline(ocv_knots, layout.ocv_points_V(theta))), shift_V, knots
