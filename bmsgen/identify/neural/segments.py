"""The logs cut into the short segments of multiple shooting, and the network's inputs."""

from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.constants import ZERO_C_IN_K
from bmsgen.identify.common.ocv_curve import grading

NODES = 4
_LENGTH = 128
_MOST_AT_THAT_LENGTH = 1024
_MAX_WIDTH = 0.06  # Of an input that runs from -1 to 1.
_PLACES = np.array([0, 0.25, 0.75, 1])  # Chebyshev points.


@dataclass(frozen=True, eq=False)
class Input:
    """SOC or temperature at each sample. Calling it maps the range of that to -1 to 1, and holds the ends."""

    values: Floats
    is_soc: bool

    @property
    def span(self) -> tuple[float, float]:
        return float(self.values.min()), float(self.values.max())

    def __call__(self, values: Floats) -> Floats:
        """SOC is stretched near empty, where a cell changes fastest. In -1 / T, an Arrhenius law is a line."""
        low, high = self.span
        values = np.append([low, high], np.clip(values, low, high))
        stretched = grading(values - low, low) if self.is_soc else -1 / (values + ZERO_C_IN_K)
        return np.asarray(2 * (stretched[2:] - stretched[0]) / (stretched[1] - stretched[0]) - 1)


class Segments:
    """Rows of equal length, padded with steps of no time. None crosses the start of a log or of a block left out.

    A segment covers so little of each input that a cubic through four nodes stands for the network there. The cost of
    differentiating the circuit then does not grow with the network.
    """

    def __init__(self, inputs: list[Input], breaks: Ints) -> None:
        position, count = inputs[0](inputs[0].values), len(inputs[0].values)
        # A long log gets longer segments, unless it sweeps the SOC so often that they would be mostly padding.
        most = max(_MOST_AT_THAT_LENGTH, int(np.abs(np.diff(position[::_LENGTH])).sum() / _MAX_WIDTH))
        length = _LENGTH * -(-count // (_LENGTH * most))
        edges = _cut(position, np.union1d(breaks, [0, count]), length)
        self.first = edges[:-1]
        places = self.first[:, None] + np.arange(length)
        self.is_sample = places < edges[1:, None]
        self._index = np.minimum(places, edges[1:, None] - 1)
        nodes, weights = zip(*(_interpolation(each.values[self._index]) for each in inputs), strict=True)
        self.nodes: tuple[Floats, ...] = nodes
        """For each input, by segment and node."""
        self.weights = np.concatenate(weights, axis=2)
        """By segment, sample and node of any input."""

    def __len__(self) -> int:
        return len(self.first)

    def rows(self, values: Floats) -> Floats:
        return np.where(self.is_sample, values[self._index], 0.0)


def _cut(position: Floats, breaks: Ints, length: int) -> Ints:
    edges = [0]
    for stop in breaks[1:]:
        while (start := edges[-1]) < stop:
            ahead = position[start : min(stop, start + length)]
            narrow = np.maximum.accumulate(ahead) - np.minimum.accumulate(ahead) <= _MAX_WIDTH
            edges.append(start + int(narrow.sum()))
    return np.array(edges)


def _interpolation(values: Floats) -> tuple[Floats, Floats]:
    """Nodes across each row's range, and the Lagrange weights that carry them to its values."""
    low, width = values.min(axis=1, keepdims=True), np.ptp(values, axis=1, keepdims=True)
    place = (values - low) / np.where(width > 0, width, 1)
    return low + width * _PLACES, place[..., None] ** np.arange(NODES) @ np.linalg.inv(np.vander(_PLACES, NODES, True))
