"""A fitted circuit's error on blocks left out, and the covariance of its unknowns, both to first order."""

import numpy as np

from bmsgen.arrays import Floats, Ints, Mask
from bmsgen.identify.common.constant_circuit import Circuit
from bmsgen.identify.common.crossval import Refits, residual_after, squares_by_group
from bmsgen.identify.common.levenberg import Quadratic

# Fewer stretches allow for a longer memory in the residual, and more give a steadier figure.
_STRETCHES = 20


def held_out_error_V(circuit: Circuit) -> Floats:
    columns, steps = _leave_out(circuit, circuit.samples.fold, circuit.free)
    if circuit.free_ocv:
        steps[:, circuit.ocv] = circuit.free_ocv.keep_rising(circuit.theta[circuit.ocv], steps[:, circuit.ocv])
    return residual_after(columns, steps[circuit.samples.fold])


def covariance(circuit: Circuit) -> Floats:
    """By a jackknife that leaves out one long stretch at a time.

    A model's error lasts for minutes and gathers near empty. The usual formula takes it for white and even, and can
    be too small many times over.
    """
    # An efficiency that comes out at 1 is an estimate like any other, and so has an error.
    free, count = circuit.free, len(circuit.samples)
    free[circuit.efficiency] = circuit.fits_efficiency
    _, steps = _leave_out(circuit, np.arange(count) * _STRETCHES // count, free)
    return np.asarray((_STRETCHES - 1) * np.cov(steps, rowvar=False, bias=True))


def _leave_out(circuit: Circuit, group: Ints, free: Mask) -> tuple[Floats, Floats]:
    """The Jacobian with the error last, and how the unknowns move as each group is left out."""
    columns = np.column_stack([circuit.jacobian(circuit.theta), circuit.error_V(circuit.theta)])
    refits = Refits(squares_by_group(columns, group), free)
    # Keeps an unknown that no sample touches in its place.
    ridge = Quadratic.form(np.diag(1e-9 * refits.whole.cost / circuit.bounds.scale**2), np.zeros(len(free)))
    return columns, refits.steps(circuit.penalty(circuit.theta) + ridge)
