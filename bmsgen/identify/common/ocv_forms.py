"""The OCV's three forms: a measured table, a polynomial fitted to that, or a spline fitted with the circuit."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial
from scipy.sparse import csr_array

from bmsgen.arrays import Floats, rms
from bmsgen.errors import InputError
from bmsgen.identify.common.ocv_curve import fit_measured_ocv, graded_knots, rising_least_squares
from bmsgen.identify.common.priors import roughness
from bmsgen.identify.common.problem import Problem
from bmsgen.logs.ocv import OcvCurve
from bmsgen.model.cell import Quantity, Setting, keeps_ocv_rising
from bmsgen.model.spline import DEGREE, Spline, design_matrix

FORMS = ("table", "polynomial", "spline")
_DEGREE = 9
_MAX_DEGREE = 20
_SEGMENTS = 24
_SAMPLES_PER_SEGMENT = 50
_MIN_FIRST_RISE_V = 1e-3


def with_ocv_form(
    problem: Problem, form: str | None, degree: int | None
) -> tuple[Problem, dict[str, Setting], tuple[Quantity, ...]]:
    """The problem with the curve that the model is to take, or with none if that is to be fitted."""
    table = problem.ocv_table
    form = form or ("polynomial" if degree is not None else "table" if table else "spline")
    if form not in FORMS:
        raise InputError(f"there is no OCV form {form!r}. Choose from: {', '.join(FORMS)}.")
    if degree is not None and form != "polynomial":
        raise InputError(f"the OCV form {form} has no degree. Leave --ocv-degree out, or use --ocv-form polynomial.")
    if form == "spline":
        return replace(problem, ocv_V=None, ocv_shift_V=None), {"ocv_form": form}, ()
    if not table:
        raise InputError(f"the OCV form {form} needs a measured curve. Give --ocv, or use --ocv-form spline.")
    if form == "table":
        return problem, {"ocv_form": form}, ()
    most = min(len(table.soc) - 1, _MAX_DEGREE)
    degree = min(_DEGREE, len(table.soc) // 2) if degree is None else degree
    if degree not in range(1, most + 1):
        raise InputError(f"{table.name}: its points allow a polynomial of degree 1 to {most}. Change --ocv-degree.")
    soc = np.linspace(table.soc[0], table.soc[-1], 401)
    ocv_V = fit_measured_ocv(OcvCurve(soc, Polynomial.fit(table.soc, table.ocv_V, int(degree))(soc), name=table.name))
    if problem.ocv_shift_V and not keeps_ocv_rising(ocv_V, problem.ocv_shift_V):
        raise InputError(
            f"{table.name}: with its temperature slope, the polynomial would fall with SOC. Use --ocv-form table."
        )
    misfit = Quantity(name="ocv_polynomial_rmse_mV", value=1e3 * rms(ocv_V(table.soc) - table.ocv_V))
    return replace(problem, ocv_V=ocv_V), {"ocv_form": form, "ocv_degree": int(degree)}, (misfit,)


class FreeOcv:
    """A spline over the logs' SOC. Its unknowns are the first control point, then the logarithm of each rise."""

    def __init__(self, soc: Floats) -> None:
        segments = int(np.clip(len(soc) // _SAMPLES_PER_SEGMENT, 4, _SEGMENTS))
        self._places = graded_knots(soc.min(), soc.max(), segments)
        self.size = segments + DEGREE
        self.roughness: Floats = np.pad(roughness(self.size - 1), (1, 0))

    def knots(self, soc: Floats) -> Floats:
        return np.asarray(soc.min() + np.ptp(soc) * self._places)

    def through(self, soc: Floats, ocv_V: Floats) -> Floats:
        """Unknowns for a rough curve through these samples. A straight line bridges what they leave out."""
        grid = np.interp(np.linspace(0, self.size - DEGREE, 8 * self.size), range(len(self._places)), self.knots(soc))
        cell = np.searchsorted(grid, soc)
        count = np.bincount(cell)
        at, mean_V = (np.bincount(cell, values)[count > 0] / count[count > 0] for values in (soc, ocv_V))
        points = rising_least_squares(grid, np.interp(grid, at, mean_V), self.knots(soc)).control_points
        return np.array([points[0], *np.log(np.maximum(np.diff(points), _MIN_FIRST_RISE_V))])

    def points_V(self, unknowns: Floats) -> Floats:
        return np.cumsum([unknowns[0], *np.exp(unknowns[1:])])

    def points_jacobian(self, unknowns: Floats) -> Floats:
        return np.asarray(np.tri(self.size) * np.append(1, np.exp(unknowns[1:])))

    def keep_rising(self, unknowns: Floats, steps: Floats) -> Floats:
        """These steps, cut short where to first order they would make the curve fall. Its middle point stays put."""
        kept = np.column_stack([steps[:, 0], np.maximum(steps[:, 1:], -1)])
        kept[:, 0] += (steps - kept) @ self.points_jacobian(unknowns)[self.size // 2]
        return kept

    def basis(self, soc: Floats, at: Floats) -> csr_array:
        return design_matrix(self.knots(soc), at)

    def spline(self, soc: Floats, unknowns: Floats) -> Spline:
        return Spline(self.knots(soc), self.points_V(unknowns))
