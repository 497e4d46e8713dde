"""Least squares made small by QR, and solved by cvxpy."""

import warnings

import cvxpy as cp
import numpy as np

from bmsgen.arrays import Floats
from bmsgen.errors import InputError

SOLVERS = ("CLARABEL", "SCS")
_OPTIONS = {"SCS": {"max_iters": 5000, "eps": 1e-7}}


def reduce_rows(columns: Floats) -> Floats:
    """A square matrix R for which |R x| is the RMS of `columns` x."""
    return np.asarray(np.linalg.qr(columns, mode="r") / np.sqrt(len(columns)))


def solve(problem: cp.Problem, what: str) -> None:
    causes = []
    for solver in SOLVERS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # An inaccurate solution is judged by simulating it.
                problem.solve(solver=solver, warm_start=False, **_OPTIONS.get(solver, {}))
        except cp.SolverError as error:
            causes.append(f"{solver}: {str(error).partition('.')[0]}")
            continue
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return
        causes.append(f"{solver}: {problem.status}")
    raise InputError(
        f"no solver could solve {what} ({'; '.join(causes)}). Leave out --cutoff and the weights, or use --method auto."
    )
