"""A Jacobian in factored form, multiplied out a chunk of rows at a time.

A chunk spans little SOC, so most of a spline's columns are zero in it. Only the others are built.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.identify.common.samples import FOLDS, Samples
from bmsgen.identify.common.spline_circuit.basis import Basis, ByLog
from bmsgen.simulation.recursion import NOT_ZERO, recur

_CHUNK_ROWS = 2048  # Keeps the Jacobian in cache, and memory independent of its height.
_NEGLIGIBLE = 1e-13  # Of a band's largest response so far.


@dataclass(frozen=True)
class Band:
    """A spline's B-splines times `scale`, passed through a branch's recursion if `decay` is given."""

    where: slice
    basis: Basis | ByLog
    scale: Floats | None = None
    decay: Floats | None = None


@dataclass(frozen=True)
class Product:
    """Whole signals times `scale`, passed through a recursion likewise. They add to the columns at `places`."""

    places: Sequence[int]
    signals: Floats
    scale: Floats
    decay: Floats | None = None


class Columns:
    """[J e], where e is the error: bands, products, and columns that are given whole."""

    def __init__(
        self, samples: Samples, width: int, bands: list[Band], products: list[Product], whole: dict[int, Floats]
    ) -> None:
        self._samples, self._width, self._bands, self._products, self._whole = samples, width, bands, products, whole
        # A product's columns are kept together, so that it adds to a slice.
        self._dense = list(dict.fromkeys([*(place for product in products for place in product.places), *whole]))

    def gram_by_fold(self) -> Floats:
        gram = np.zeros((FOLDS, self._width * self._width))
        for rows, places, chunk in self._chunks():
            by_fold: dict[int, Floats] = {}
            for fold, run in self._runs(rows):
                block = chunk[:, run]
                by_fold[fold] = by_fold[fold] + block @ block.T if fold in by_fold else block @ block.T
            entries = (places[:, None] * self._width + places).ravel()
            for fold, product in by_fold.items():
                np.add.at(gram[fold], entries, product.ravel())
        return gram.reshape(FOLDS, self._width, self._width)

    def times(self, combination_by_fold: Floats) -> Floats:
        result = np.empty(len(self._samples))
        for rows, places, chunk in self._chunks():
            for fold, run in self._runs(rows):
                result[rows][run] = combination_by_fold[fold, places] @ chunk[:, run]
        return result

    def _runs(self, rows: slice) -> Iterator[tuple[int, slice]]:
        """The stretches of a chunk that lie in one fold."""
        edges = self._samples.block_edges
        inner = edges[(edges > rows.start) & (edges < rows.stop)].tolist()
        for first, last in pairwise([rows.start, *inner, rows.stop]):
            yield int(self._samples.fold[first]), slice(first - rows.start, last - rows.start)

    def _chunks(self) -> Iterator[tuple[slice, Ints, Floats]]:
        """Rows, the places of the columns that are not zero there, and those columns, one to a line."""
        last, largest = np.zeros(self._width), np.zeros(len(self._bands))
        carried = [np.zeros(len(product.places)) for product in self._products]
        storage = np.empty(self._width * _CHUNK_ROWS)
        for start in range(0, len(self._samples), _CHUNK_ROWS):
            rows = slice(start, min(start + _CHUNK_ROWS, len(self._samples)))
            chunk = storage[: self._width * (rows.stop - start)].reshape(self._width, -1)
            places: list[int] = []
            for k, band in enumerate(self._bands):
                state = last[band.where]
                if band.decay is not None:
                    size = np.abs(state)
                    largest[k] = max(largest[k], size.max())
                    state[size <= _NEGLIGIBLE * largest[k]] = 0
                places += _fill(chunk[len(places) :], band, rows, state)
            self._fill_dense(chunk[len(places) :], rows, carried)
            places += self._dense
            yield rows, np.array(places), chunk[: len(places)]

    def _fill_dense(self, lines: Floats, rows: slice, carried: list[Floats]) -> None:
        for line, place in zip(lines, self._dense, strict=False):
            line[:] = self._whole[place][rows] if place in self._whole else 0.0
        for product, state in zip(self._products, carried, strict=True):
            values = product.signals[:, rows] * product.scale[rows]
            if product.decay is not None:
                _respond(values, product.decay[rows], state)
            lines[self._dense.index(product.places[0]) :][: len(values)] += values


def _fill(lines: Floats, band: Band, rows: slice, state: Floats) -> range:
    """Write a band into the first lines, and give their places. `state` carries its recursions on."""
    first, values = band.basis.block(rows)
    low, high = first, first + len(values)
    if (nonzero := state.nonzero()[0]).size:
        low, high = min(low, int(nonzero[0])), max(high, int(nonzero[-1]) + 1)
    lines = lines[: high - low]
    lines[: first - low] = lines[first - low + len(values) :] = 0
    np.multiply(values, 1.0 if band.scale is None else band.scale[rows], out=lines[first - low :][: len(values)])
    if band.decay is not None:
        _respond(lines, band.decay[rows], state[low:high])
    return range(band.where.start + low, band.where.start + high)


def _respond(lines: Floats, decay: Floats, state: Floats) -> None:
    """Replace each drive with its response from `state`, and `state` with where that ends."""
    lines += NOT_ZERO
    lines[:, 0] += decay[0] * state
    recur(decay, lines.T)
    state[:] = lines[:, -1]
