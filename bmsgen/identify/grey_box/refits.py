"""What fitting again without some of the samples would give, to first order: held-out errors and standard errors."""

import numpy as np

from bmsgen.arrays import Floats, Ints, Mask
from bmsgen.identify.common.constant_circuit import Circuit
from bmsgen.identify.common.levenberg import Quadratic

# Fewer stretches allow for a longer memory in the residual, and more give a steadier figure.
STRETCHES = 20


class Refits:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._columns = np.column_stack([circuit.jacobian(circuit.theta), circuit.error_V(circuit.theta)])

    def held_out_error_V(self) -> Floats:
        circuit, fold = self._circuit, self._circuit.samples.fold
        steps = self._steps(fold, circuit.free)
        if circuit.free_ocv:
            steps[:, circuit.ocv] = circuit.free_ocv.keep_rising(circuit.theta[circuit.ocv], steps[:, circuit.ocv])
        return np.asarray(self._columns[:, -1] + np.einsum("ni,ni->n", self._columns[:, :-1], steps[fold]))

    def covariance(self) -> Floats:
        """Of the unknowns, by a jackknife that leaves out one long stretch at a time.

        A model's error lasts for minutes and gathers near empty. The usual formula takes it for white and even, and
        can be too small many times over.
        """
        circuit, count = self._circuit, len(self._columns)
        # An efficiency that comes out at 1 is an estimate like any other, and so has an error.
        movable = circuit.free
        movable[circuit.efficiency] = circuit.fits_efficiency
        steps = self._steps(np.arange(count) * STRETCHES // count, movable)
        return np.asarray((STRETCHES - 1) * np.cov(steps, rowvar=False, bias=True))

    def _steps(self, group: Ints, movable: Mask) -> Floats:
        """How the unknowns move as each group is left out."""
        circuit, rows = self._circuit, (self._columns[group == k] for k in range(group.max() + 1))
        parts = [Quadratic.of(each.T @ each) for each in rows]
        whole = sum(parts, circuit.penalty(circuit.theta))
        # Keeps an unknown that no sample touches in its place.
        damping = 1e-9 * whole.cost / circuit.bounds.stride**2
        return np.array([(whole + part * -1).best_step(movable, damping) for part in parts])
