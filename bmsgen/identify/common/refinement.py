"""What the simulation-error fit does for the other methods."""

from dataclasses import replace

from bmsgen.identify.common.problem import Problem
from bmsgen.identify.common.samples import Samples
from bmsgen.identify.common.spline_circuit.build import build_cell
from bmsgen.identify.common.spline_circuit.candidate import Candidate
from bmsgen.identify.common.spline_circuit.layout import Structure
from bmsgen.model.cell import CellModel

_TOLERANCE = 0.001


def rough_model(problem: Problem) -> tuple[CellModel, tuple[float, ...]]:
    """Two branches and no search: enough to give an OCV, or to place the logs."""
    samples, candidate = Samples(problem), None
    for branches in (1, 2):
        candidate = Candidate(samples, Structure(branches, temperature=bool(samples.warmth)), candidate)
        candidate.improve(_TOLERANCE)
    assert candidate
    cell, soc0 = build_cell(candidate)
    return cell, tuple(soc0.tolist())


def placed(problem: Problem) -> Problem:
    """With any capacity or start SOC that was only matched roughly now final."""
    if not (problem.rough_soc0 or problem.rough_capacity):
        return problem
    cell, soc0 = rough_model(problem)
    return replace(problem, capacity_Ah=cell.capacity_Ah, soc0=soc0, rough_soc0=(), rough_capacity=False)
