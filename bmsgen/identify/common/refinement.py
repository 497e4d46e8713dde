"""A quick fit of two branches, for methods that cannot find an OCV or place the logs by themselves."""

from dataclasses import replace

import numpy as np

from bmsgen.errors import warn
from bmsgen.identify.common.problem import Problem, names
from bmsgen.identify.common.samples import Samples
from bmsgen.identify.common.spline_circuit.build import build_cell
from bmsgen.identify.common.spline_circuit.candidate import Candidate
from bmsgen.identify.common.spline_circuit.structure import Structure
from bmsgen.model.cell import CellModel

_TOLERANCE = 0.001
_MAX_ISOTHERMAL_K = 10.0


def two_branch_model(problem: Problem) -> tuple[CellModel, tuple[float, ...]]:
    """The model, and each log's start SOC."""
    samples, candidate = Samples(problem), None
    for branches in (1, 2):
        candidate = Candidate(samples, Structure(branches, temperature=bool(samples.arrhenius)), candidate)
        candidate.improve(_TOLERANCE)
    assert candidate
    return build_cell(candidate)


def placed(problem: Problem) -> Problem:
    """With any capacity or start SOC that was only a first guess now final."""
    if not (problem.free_soc0 or problem.free_capacity):
        return problem
    cell, soc0 = two_branch_model(problem)
    return replace(problem, capacity_Ah=cell.capacity_Ah, soc0=soc0, free_soc0=(), free_capacity=False)


def isothermal_samples(problem: Problem) -> Samples:
    """The placed logs, for a method whose model ignores temperature. It warns if they span much of that."""
    samples = Samples(placed(problem))
    if samples.arrhenius and np.ptp(span_C := samples.arrhenius.span_C) > _MAX_ISOTHERMAL_K:
        warn(
            f"{names(problem.logs)}: the temperature spans {span_C[0]:.0f} to {span_C[1]:.0f} C, and this method's "
            "model does not depend on it. Use --method auto, or fit each temperature on its own."
        )
    return samples
