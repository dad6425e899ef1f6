"""Reduces a frame to what a screen can show, without making it dense or skipping a point."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from acqd.view.scales import Floats, Scale, Span

Sparse: TypeAlias = "csr_array[Any, tuple[int, int]]"

_COLOUR_RANGE = 1000


@dataclass(frozen=True, eq=False)
class Map:
    sums: Floats
    """Cells of m/z × cells of drift time."""
    x_span: Span
    y_span: Span

    @property
    def colour_span(self) -> Span:
        """The limits of a logarithmic colour scale, on which a faint map shows single counts."""
        if not (highest := float(self.sums.max())) > 0:
            return 1.0, float(_COLOUR_RANGE)
        return max(highest / _COLOUR_RANGE, min(0.5, highest / 10)), highest


class Window:
    """The points of a sparse frame that lie within a zoom."""

    def __init__(self, frame: Sparse, x: Scale, y: Scale, x_span: Span, y_span: Span) -> None:
        self._x, self._y = x, y
        self._rows, self._columns = x.indices(x_span), y.indices(y_span)
        self._points = frame[self._rows, self._columns]

    def map(self, most_x_cells: int, most_y_cells: int) -> Map:
        """Every point is added to a cell, so even a peak one bin wide is visible."""
        points = self._points
        if 0 in points.shape:
            return Map(np.zeros((1, 1)), self._x.span, self._y.span)
        x = _Cells(self._x, self._rows, most_x_cells)
        y = _Cells(self._y, self._columns, most_y_cells)
        cells = y.of_index[points.indices] * x.count + np.repeat(x.of_index, np.diff(points.indptr))
        sums = np.bincount(cells, points.data, x.count * y.count).reshape(y.count, x.count)
        return Map(sums[np.ix_(y.shown, x.shown)].astype(float), x.span, y.span)

    def row_sums(self) -> tuple[Floats, Floats]:
        return self._x.centres(self._rows), np.asarray(self._points.sum(axis=1), float)

    def column_sums(self) -> tuple[Floats, Floats]:
        return self._y.centres(self._columns), np.asarray(self._points.sum(axis=0), float)


class _Cells:
    """Divides one axis of a map into cells of equal width.

    On a linear axis every cell gets the same number of rows or bins. Otherwise stripes would show.
    """

    def __init__(self, scale: Scale, indices: slice, most: int) -> None:
        centres = scale.centres(indices)
        each = math.ceil(len(centres) / most)
        self.count = math.ceil(len(centres) / each)
        low, high = float(scale.edges[indices.start]), float(scale.edges[indices.stop])
        width = (high - low) / len(centres) * each or 1.0
        self.span = (low, low + width * self.count)
        self.of_index = np.minimum((centres - low) // width, self.count - 1).astype(np.intp)
        # Where bins are wider than cells, a cell that got none shows the bin that covers it.
        middles = low + width * (np.arange(self.count) + 0.5)
        covering = np.searchsorted(scale.edges[indices], middles, "right") - 1
        filled = np.bincount(self.of_index, minlength=self.count) > 0
        self.shown = np.where(filled, np.arange(self.count), self.of_index[covering])


def outline(positions: Floats, values: NDArray[Any], most: int) -> tuple[Floats, Floats]:
    """Thin a line to at most `most` points, keeping the minimum and maximum of each stretch."""
    if len(values) > most:
        each = math.ceil(2 * len(values) / most)
        stretches = np.pad(values, (0, -len(values) % each), "edge").reshape(-1, each)
        extremes = np.sort([stretches.argmin(axis=1), stretches.argmax(axis=1)], axis=0)
        kept = (extremes + each * np.arange(len(stretches))).T.ravel()
        positions, values = positions[kept], values[kept]
    return positions, values.astype(float)
