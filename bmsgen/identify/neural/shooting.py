"""Multiple shooting: every segment is simulated from branch voltages of its own, and pays for the gap to the last.

The voltage is linear in those starts, so for given parameters the best ones come from one banded solve.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import solveh_banded

from bmsgen.arrays import Floats, Ints
from bmsgen.identify.common.levenberg import Quadratic
from bmsgen.identify.common.samples import Samples
from bmsgen.identify.neural.batches import in_batches
from bmsgen.identify.neural.segments import NODES, Segments

_BATCH = 48
_JITTER = 1e-12  # Of a Gram matrix's diagonal, so that it has a Cholesky factor.


def shoot(start_V: Array, logarithms: Array, weights: Array, step_s: Array, current_A: Array) -> Array:
    """One branch's voltage along one segment, stepped exactly under a zero-order hold.

    `logarithms` are those of its resistance and its time constant at the nodes.
    """
    r_ohm, tau_s = jnp.exp(jnp.sum(logarithms[:, None] * weights, axis=2))
    gain = -jnp.expm1(-step_s / tau_s)

    def step(branch_V: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        branch_V = now[0] * branch_V + now[1]
        return branch_V, branch_V

    return jnp.asarray(jax.lax.scan(step, start_V, (1 - gain, gain * r_ohm * current_A))[1])


@jax.jit
@jax.vmap
def _by_start(start_V: Array, *rest: Array) -> Array:
    """The voltage, and its derivative by the start."""
    return jnp.stack(jax.jvp(lambda start: shoot(start, *rest), [start_V], [jnp.ones_like(start_V)]))


@jax.jit
@jax.vmap
def _by_logarithms(*arguments: Array) -> Array:
    return jnp.asarray(jax.jacfwd(shoot, 1)(*arguments))


@dataclass(frozen=True, eq=False)
class Shot:
    """All segments, from their best starts. Arrays are by segment first."""

    local: Floats
    """The OCV at the nodes of SOC, then at every node the logarithms of R0, the other resistances and the taus."""
    start_V: Floats
    by_start: Floats
    """The derivatives of the error at each sample, then of each branch's last voltage."""
    error_V: Floats
    gap_V: Floats
    """Each start, less the end of the segment before it."""
    cost: float


class Shooting:
    def __init__(self, samples: Samples, segments: Segments, target_V: Floats, branches: int) -> None:
        self._segments, self._branches = segments, branches
        self._step_s, self._current_A, self._target_V = map(
            segments.rows, (samples.step_s, samples.current_A, target_V)
        )
        self._continues = ~np.isin(segments.first, samples.starts)
        """A log's first segment follows a rest instead."""
        self.gap_weight = 1.0
        """A gap costs as much as the same error on this many samples."""

    def run(self, local: Floats) -> Shot:
        count, segments = self._branches, self._segments
        voltage_V, decay = self._each_branch(_by_start, np.zeros((len(local), count)), local).transpose(2, 1, 3, 0)
        instant_V = (segments.weights[..., :NODES] @ local[:, :NODES, None])[..., 0] + self._ohmic_V(local)
        error_V = segments.is_sample * (instant_V + voltage_V.sum(axis=2) - self._target_V)
        from_rest = np.hstack([error_V, voltage_V[:, -1]])[..., None]
        by_start = np.concatenate([segments.is_sample[..., None] * decay, decay[:, -1:] * np.eye(count)], axis=1)
        start_V = self._best_starts(by_start, *self._split(by_start, from_rest))
        error_V, end_V = np.split((from_rest + by_start @ start_V)[..., 0], [-self._branches], axis=1)
        gap_V = start_V[..., 0] - self._before(end_V)
        cost = float(np.sum(error_V**2) + self.gap_weight * np.sum(gap_V**2))
        return Shot(local, start_V[..., 0], by_start, error_V, gap_V, cost)

    def linearise(self, shot: Shot, chain: Floats) -> "Tangent":
        """With the starts kept at their best.

        `chain` has the derivatives of `local` by the unknowns, then a spare row for each branch, which this fills.
        """
        count = self._branches
        by_local = self._by_local(shot)
        pull, end = (each @ chain[:, :-count] for each in self._split(shot.by_start, by_local))
        chain[:, -count:] = start = self._best_starts(shot.by_start, pull, end)
        gap = start - self._before(end + shot.by_start[:, -count:] @ start)
        return Tangent(
            columns=np.concatenate([by_local[:, :-count], shot.by_start[:, :-count], shot.error_V[..., None]], axis=2),
            chain=chain,
            gaps=np.sqrt(self.gap_weight) * np.column_stack([gap.reshape(shot.gap_V.size, -1), shot.gap_V.ravel()]),
        )

    def _logarithms(self, local: Floats) -> Floats:
        """By segment, node and parameter."""
        return local[:, NODES:].reshape(len(local), -1, 2 * self._branches + 1)

    def _ohmic_V(self, local: Floats) -> Floats:
        return np.asarray(np.exp(self._segments.weights @ self._logarithms(local)[..., :1])[..., 0] * self._current_A)

    def _each_branch(self, function: Callable[..., Array], start_V: Floats, local: Floats) -> Floats:
        by_parameter, count = self._logarithms(local).swapaxes(1, 2), self._branches
        load = self._segments.weights, self._step_s, self._current_A
        return np.array(
            [
                in_batches(function, start_V[:, k], by_parameter[:, 1 + k :: count], *load, batch=_BATCH)
                for k in range(count)
            ]
        )

    def _by_local(self, shot: Shot) -> Floats:
        """With rows as in `by_start`. A branch depends on its own two parameters alone."""
        count, weights = self._branches, self._segments.weights
        length, stride = weights.shape[1], 2 * count + 1
        columns = np.zeros((len(weights), length + count, shot.local.shape[1]))
        columns[:, :length, :NODES] = weights[..., :NODES]
        columns[:, :length, NODES::stride] = weights * self._ohmic_V(shot.local)[..., None]
        for k, branch in enumerate(self._each_branch(_by_logarithms, shot.start_V, shot.local)):
            for which, first in enumerate((NODES + 1 + k, NODES + 1 + count + k)):
                columns[:, :length, first::stride] = branch[:, :, which]
                columns[:, length + k, first::stride] = branch[:, -1, which]
        columns[:, :length][~self._segments.is_sample] = 0
        return columns

    def _split(self, by_start: Floats, columns: Floats) -> tuple[Floats, Floats]:
        """How the errors in these columns pull on each start, and the columns' ends."""
        count = self._branches
        return by_start[:, :-count].swapaxes(1, 2) @ columns[:, :-count], columns[:, -count:]

    def _before(self, ends: Floats) -> Floats:
        return np.asarray((np.roll(ends, 1, axis=0).T * self._continues).T)

    def _best_starts(self, by_start: Floats, pull: Floats, end: Floats) -> Floats:
        """For each column, the starts that minimise the squared errors plus the weighted squared gaps."""
        count, weight = self._branches, self.gap_weight
        gram, carried = self._split(by_start, by_start)
        decay = np.einsum("skk->sk", carried) * np.roll(self._continues, -1)[:, None]
        band = np.zeros((count + 1, *decay.shape))
        for offset in range(count):
            band[offset, :, : count - offset] = np.diagonal(gram, offset, 1, 2)
        band[0] += weight * (1 + decay**2)
        band[count] = -weight * decay
        right = weight * (self._before(end) - decay[..., None] * end) - pull
        starts = solveh_banded(
            band.reshape(count + 1, -1), right.reshape(decay.size, -1), lower=True, check_finite=False
        )
        return np.asarray(starts.reshape(right.shape))


@dataclass(frozen=True, eq=False)
class Tangent:
    """The Jacobian of the errors, kept as its two thin factors, and that of the gaps."""

    columns: Floats
    """By segment and sample: the derivatives by that segment's own values and starts, then the error."""
    chain: Floats
    """By segment: the derivatives of those by the unknowns."""
    gaps: Floats

    def squares(self, segments: Ints) -> Quadratic:
        """The squared errors of these segments."""
        size = self.chain.shape[2]
        cost, slope, curvature = 0.0, np.zeros(size), np.zeros((size, size))
        for batch in np.array_split(segments, len(segments) // _BATCH + 1):
            columns, chain = self.columns[batch], self.chain[batch]
            gram = columns.swapaxes(1, 2) @ columns
            local = gram[:, :-1, :-1]
            root = np.linalg.cholesky(local + np.eye(local.shape[1]) * (_JITTER * local + 1e-100))
            rows = (root.swapaxes(1, 2) @ chain).reshape(-1, size)
            cost += gram[:, -1, -1].sum()
            slope += gram[:, :-1, -1].ravel() @ chain.reshape(-1, size)
            curvature += rows.T @ rows
        return Quadratic(cost, slope, curvature)

    def gap_squares(self) -> Quadratic:
        return Quadratic.of(self.gaps.T @ self.gaps)

    def change_V(self, steps: Floats) -> Floats:
        """By segment and sample, with a step of the unknowns for each segment."""
        return np.asarray(self.columns[..., :-1] @ (self.chain @ steps[..., None]))[..., 0]
