"""A structure's unknowns as one vector `theta`: where each sits, and their priors as arrays."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from bmsgen.arrays import Floats
from bmsgen.identify.common.arrhenius import TERMS, Arrhenius
from bmsgen.identify.common.levenberg import Bounds
from bmsgen.identify.common.ocv_curve import graded_knots
from bmsgen.identify.common.priors import ARRHENIUS, ARRHENIUS_SQUARE_SIGMA, Smoothing, roughness
from bmsgen.identify.common.samples import Samples
from bmsgen.identify.common.spline_circuit.structure import CIRCUIT_SEGMENTS, OCV_SEGMENTS, Structure, Unknown, unknowns

Key = tuple[str, int | str]
"""A kind of unknown, and which branch or lag has it."""


class Layout:
    """`layout["r0"]` or `layout["r", 2]` is that unknown's slice of theta."""

    def __init__(self, structure: Structure, samples: Samples) -> None:
        self.structure, self.samples = structure, samples
        self.ocv_knots = graded_knots(samples.soc.min(), samples.soc.max(), OCV_SEGMENTS)
        self.circuit_knots = graded_knots(samples.soc.min(), samples.soc.max(), CIRCUIT_SEGMENTS)
        listed = list(unknowns(structure, samples, self.ocv_knots))
        if structure.temperature and samples.arrhenius:
            listed += [_law_of(each, samples.arrhenius) for each in listed if each.kind in ARRHENIUS]
        self.unknowns = {(each.kind, each.which): each for each in listed}
        sizes = [each.size for each in listed]
        stops, self.size = np.cumsum(sizes).tolist(), sum(sizes)
        self._slices = dict(zip(self.unknowns, map(slice, [0, *stops], stops), strict=False))
        self.ocv = slice(0, 0 if samples.problem.ocv_V else self["ocv_rises"].stop)

        def joined(values: Iterable[ArrayLike]) -> Floats:
            return np.concatenate([*map(np.broadcast_to, values, sizes)], dtype=np.float64)

        self.centre, self._sigma = joined(each.centre for each in listed), joined(each.sigma for each in listed)
        self.bounds = Bounds(*map(joined, zip(*((*each.bounds, each.scale) for each in listed), strict=True)))
        self.is_linear = np.repeat([each.linear for each in listed], sizes)
        self.is_exponential = np.repeat([each.linear and each.logarithm for each in listed], sizes)
        self.roughness: dict[str, Floats] = {}
        """By the field of `Smoothing` that weighs it."""
        for key, each in self.unknowns.items():
            if each.roughness and each.size > 1:
                matrix = self.roughness.setdefault(each.roughness[0], np.zeros((self.size, self.size)))
                matrix[self[key], self[key]] = each.roughness[1] * roughness(each.size)

    def __getitem__(self, key: Key | str) -> slice:
        return self._slices[(key, 0) if isinstance(key, str) else key]

    def law(self, kind: str, which: int | str = 0) -> slice | None:
        """The coefficients of an unknown's temperature law, if it has one."""
        return self._slices.get((f"{kind}_law", which))

    def precision(self, smoothing: Smoothing) -> Floats:
        """P in the penalty (theta - centre)' P (theta - centre)."""
        rough = sum(getattr(smoothing, name) * matrix for name, matrix in self.roughness.items())
        return np.asarray(rough + np.diag(self._sigma**-2.0))

    def coefficients(self, theta: Floats) -> Floats:
        """The coordinates in which the voltage is linearised: exactly so for the linear ones."""
        values = theta.copy()
        values[self.is_exponential] = np.exp(theta[self.is_exponential])
        return values

    def coefficient_slopes(self, theta: Floats) -> Floats:
        return np.where(self.is_exponential, self.coefficients(theta), 1.0)

    def ocv_points_V(self, theta: Floats) -> Floats:
        return np.cumsum(self.coefficients(theta)[self.ocv])

    def placement(self, theta: Floats) -> tuple[float, Floats]:
        """The capacity in Ah and each log's start SOC."""
        problem = self.samples.problem
        soc0 = np.array(problem.soc0)
        soc0[list(problem.free_soc0)] += theta[self["soc0_shift"]]
        return problem.capacity_Ah * float(np.exp(theta[self["capacity_ratio"]].sum())), soc0


def _law_of(unknown: Unknown, arrhenius: Arrhenius) -> Unknown:
    """Only a time constant may fall as the cell cools."""
    slope, sigma = ARRHENIUS[unknown.kind]
    return Unknown(
        f"{unknown.kind}_law",
        (slope, 0),
        (sigma, ARRHENIUS_SQUARE_SIGMA),
        ((-0.6 if "tau" in unknown.kind else 0, -0.3), (1.3, 0.3)),
        which=unknown.which,
        size=TERMS,
        scale=1 / np.abs(arrhenius.terms).max(axis=1),
        of_branches=unknown.of_branches,
    )
