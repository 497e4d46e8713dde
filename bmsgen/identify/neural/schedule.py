"""Each parameter as its nominal value times 1 + delta, where 1 + delta is the exponential of a network's output.

The model holds a function of SOC times one of temperature, so each input has neurons of its own and their outputs
add. A network that mixed the two would learn what no table can keep.
"""

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.constant_circuit import Circuit
from bmsgen.identify.common.levenberg import Bounds
from bmsgen.identify.neural.networks import Network
from bmsgen.identify.neural.segments import NODES, Input, Segments

_TEMPERATURE_NEURONS = 8


class Schedule:
    """The unknowns: the logarithms of the nominal values, the weights for each input, and any fitted OCV's."""

    def __init__(self, nominal: Circuit, kind: str, neurons: int, *, by_temperature: bool) -> None:
        self.nominal, self.outputs = nominal, nominal.tau.stop
        self.inputs = [Input(nominal.soc(nominal.theta[nominal.efficiency]), is_soc=True)]
        self.networks = [Network(kind, neurons, self.outputs)]
        if by_temperature:
            self.inputs.append(Input(nominal.samples.temperature_C, is_soc=False))
            self.networks.append(Network(kind, min(neurons, _TEMPERATURE_NEURONS), self.outputs))
        sizes = [self.outputs, *(each.size for each in self.networks), len(nominal.theta[nominal.ocv])]
        self.levels, *self.weights, self.ocv = map(slice, np.cumsum([0, *sizes[:-1]]), np.cumsum(sizes))
        self.size = sum(sizes)
        samples = nominal.samples
        self.segments = Segments(self.inputs, np.union1d(samples.starts, samples.block_edges))
        self._nodes = [scale(at.ravel()) for scale, at in zip(self.inputs, self.segments.nodes, strict=True)]
        rows = NODES * (1 + self.outputs * len(self.inputs)) + nominal.branches
        self._jacobian = np.zeros((len(self.segments), rows, self.size))
        self._ocv_basis = np.zeros((len(self.segments), NODES, 0))
        if nominal.free_ocv:
            basis = nominal.free_ocv.basis(self.inputs[0].values, self.segments.nodes[0].ravel())
            self._ocv_basis = basis.toarray().reshape(len(self.segments), NODES, -1)

    def first_guess(self, seed: int) -> Floats:
        random, theta = np.random.RandomState(seed), self.nominal.theta
        r, tau = theta[self.nominal.r], theta[self.nominal.tau]
        order = np.argsort(tau)
        weights = [network.first_weights(random) for network in self.networks]
        return np.concatenate([r[:1], r[1:][order], tau[order], *weights, theta[self.nominal.ocv]])

    def bounds(self, first: Floats, *, hold_nominal: bool) -> Bounds:
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        if hold_nominal:
            lower[self.levels] = upper[self.levels] = first[self.levels]
        return Bounds(lower, upper, np.ones(self.size))

    def logarithms(self, theta: Floats, k: int, x: Floats) -> Floats:
        """What input `k` adds to each parameter's logarithm, by scaled point. SOC's part has the nominal values."""
        return self.networks[k].values(theta[self.weights[k]], x) + (k == 0) * theta[self.levels]

    def parameters(self, theta: Floats, k: int, at: Floats) -> Floats:
        """By SOC, R0, the other resistances and the time constants; by temperature, their factors."""
        return np.exp(self.logarithms(theta, k, self.inputs[k](at)))

    def local(self, theta: Floats) -> Floats:
        """What `shoot` takes, for each segment."""
        count, free_ocv = len(self.segments), self.nominal.free_ocv
        ocv_V = self._ocv_basis @ (free_ocv.points_V(theta[self.ocv]) if free_ocv else np.zeros(0))
        return np.hstack([ocv_V, *(self.logarithms(theta, k, x).reshape(count, -1) for k, x in enumerate(self._nodes))])

    def local_jacobian(self, theta: Floats) -> Floats:
        """By segment, local value and unknown, with spare rows for the starts. It is large, so the array is reused."""
        count, width, jacobian = len(self.segments), NODES * self.outputs, self._jacobian
        if free_ocv := self.nominal.free_ocv:
            jacobian[:, :NODES, self.ocv] = self._ocv_basis @ free_ocv.points_jacobian(theta[self.ocv])
        jacobian[:, NODES : NODES + width, self.levels] = np.tile(np.eye(self.outputs), (NODES, 1))
        for k, (network, where) in enumerate(zip(self.networks, self.weights, strict=True)):
            rows = slice(NODES + k * width, NODES + (k + 1) * width)
            jacobian[:, rows, where] = network.jacobian(theta[where], self._nodes[k]).reshape(count, width, -1)
        return jacobian
