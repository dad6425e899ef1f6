"""Where a frame's rows and columns lie on a plot's axes."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from acqd.header import Axes, Axis

Floats: TypeAlias = NDArray[np.float64]
Span: TypeAlias = tuple[float, float]
Line: TypeAlias = tuple[Floats, Floats]
"""Positions and heights."""

_GAP_STEPS = 4
"""A frequency step this many times its neighbours' is a jump to another range."""


@dataclass(frozen=True, eq=False)
class Scale:
    axis: Axis
    edges: Floats
    """Index i lies between edges[i] and edges[i + 1]. The rows of a stepped axis stand evenly, so
    that gaps between ranges take no room, and `ticks` names them."""

    @classmethod
    def of(cls, axis: Axis, count: int) -> Self:
        edges = np.arange(-0.5, count, dtype=np.float64)
        return cls(axis, edges if axis.is_stepped else axis.at(edges))

    @property
    def label(self) -> str:
        return self.axis.label

    @cached_property
    def _values(self) -> Floats:
        return self.axis.at(np.arange(len(self.edges) - 1))

    @property
    def span(self) -> Span:
        return float(self.edges[0]), float(self.edges[-1])

    def indices(self, span: Span) -> slice:
        """The rows or bins that overlap `span`. Empty if it lies outside the scale."""
        start = max(int(np.searchsorted(self.edges, span[0], "right")) - 1, 0)
        stop = min(int(np.searchsorted(self.edges, span[1], "left")), len(self.edges) - 1)
        return slice(start, max(start, stop))

    def centres(self, indices: slice) -> Floats:
        return (self.edges[:-1][indices] + self.edges[1:][indices]) / 2

    def position(self, index: float) -> float:
        """Where a fractional row or bin lies on the plot."""
        below = min(max(math.floor(index + 0.5), 0), len(self.edges) - 2)
        low, high = self.edges[below : below + 2]
        return float(low + (index + 0.5 - below) * (high - low))

    def row_at(self, value: float) -> float:
        return float(np.interp(value, self._values, np.arange(len(self._values))))

    def gaps(self) -> list[float]:
        """Where a frequency scan jumps from one range to the next."""
        if not self.axis.is_stepped or len(self._values) < 3:
            return []
        steps = np.diff(self._values)
        padded = np.pad(steps, 1, constant_values=np.inf)
        jumps = steps > _GAP_STEPS * np.minimum(padded[:-2], padded[2:])
        return [row + 0.5 for row in np.flatnonzero(jumps).tolist()]

    def ticks(self, span: Span, count: int = 12) -> dict[float, str]:
        """Round frequencies within a frequency scan's `span`, by position."""
        ticks, shown = {}, self.indices(span)
        bounds = np.unique(np.linspace(shown.start, shown.stop, count + 1).astype(int))
        for start, stop in pairwise(bounds):
            quarter = (stop - start) // 4
            near = self._values[start + quarter : stop - quarter]
            roundest = _roundest(near)
            ticks[self.row_at(roundest)] = f"{roundest:.0f}"
        return ticks


def row_scale(axes: Axes, rows: int, *, encoded: bool = False) -> Scale:
    return Scale.of(axes.encoded_rows if encoded else axes.rows, rows)


def column_scale(axes: Axes, bins: int) -> Scale:
    return Scale.of(axes.columns, bins)


def _roundest(frequencies_hz: Floats) -> float:
    """The roundest number that lies within half a step of one of these."""
    reach_hz = np.diff(frequencies_hz).min() / 2 if len(frequencies_hz) > 1 else 0.5
    for unit_hz in (10_000, 5000, 1000, 500, 100, 50, 10):
        rounded = np.round(frequencies_hz / unit_hz) * unit_hz
        if len(near := rounded[np.abs(rounded - frequencies_hz) <= reach_hz]):
            return float(near[len(near) // 2])
    return float(frequencies_hz[len(frequencies_hz) // 2])
