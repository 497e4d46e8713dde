"""First-order recursions with a varying pole, at compiled speed."""

import numpy as np
from scipy.linalg import lapack

from bmsgen.arrays import Floats, Ints

NOT_ZERO = 1e-30
"""To add to a drive: a response that decayed to zero would pass through subnormal floats, which are slow."""


def recur(decay: Floats, drive: Floats) -> Floats:
    """x[n] = decay[n] x[n-1] + drive[n], with x[0] = drive[0], for each column of `drive`.

    This is a bidiagonal solve. It overwrites a `drive` that is in column order.
    """
    # Stored as its transpose, which LAPACK solves a quarter faster. The unit diagonal is never read.
    band = np.empty((2, len(decay)), order="F")
    np.negative(decay, out=band[0])
    solution, _ = lapack.dtbtrs(band, drive, uplo="U", trans="T", diag="U", overwrite_b=True)
    return np.asarray(solution)


class Lag:
    """x' = (target - x) / tau, stepped exactly for a target that is held over each step.

    It starts from zero at the first sample, and again at each of `restarts`.
    """

    def __init__(self, step_s: Floats, tau_s: Floats | float, restarts: Ints | None = None) -> None:
        self.steps: Floats = step_s / tau_s
        """In time constants. Times (x - target), it drives the derivative of x by log tau."""
        self.gain: Floats = -np.expm1(-self.steps)
        self.decay: Floats = 1 - self.gain
        if restarts is not None:
            self.decay[restarts] = 0

    def filter(self, drive: Floats) -> Floats:
        """x[n] = decay[n] x[n-1] + drive[n], for each column."""
        return recur(self.decay, drive + NOT_ZERO)

    def follow(self, target: Floats) -> Floats:
        return self.filter(self.gain * target)
