"""Samples of a frame, from which its noise and packets are measured."""

import numpy as np
from numpy.typing import NDArray

from acqd.decoding.columns import Columns, occupied_bins
from acqd.jit import Doubles, Integers, kernel
from acqd.jit import unsigned as u

STRIP_BINS = 4
"""Bins that are summed: one ion's pulse on a digitizer spreads over several."""

_MOST_VALUES = 2**17
_SAMPLED_POINTS = 4000


def strongest_strips(
    columns: Columns, count: int, ceiling: float = np.inf, bins: int = STRIP_BINS
) -> Doubles:
    """Strips × slots × phases, strongest first. None has a raw value above `ceiling`."""
    first, end = occupied_bins(columns)
    edges = np.arange(first, end, bins)
    totals = np.add.reduceat(columns.total[:end], edges) if len(edges) else np.empty(0)
    count = max(1, min(count, _MOST_VALUES // (columns.elements * columns.phases)))
    strongest = np.flatnonzero(totals > 0)
    if len(strongest) > 16 * count:
        strongest = strongest[np.argpartition(totals[strongest], -16 * count)[-16 * count :]]
    strongest = strongest[np.argsort(-totals[strongest], kind="stable")]
    return _strips(columns, edges[strongest], bins, count, ceiling)


def scattered_strips(columns: Columns, bins: int = STRIP_BINS) -> Doubles:
    """Strips × slots × phases, evenly spaced among those that hold anything."""
    first, end = occupied_bins(columns)
    edges = np.append(np.arange(first, end, bins), end)
    occupied = edges[np.flatnonzero(np.diff(columns.start[edges]))]
    count = max(1, 2 * _MOST_VALUES // (columns.elements * columns.phases))
    step = max(len(columns.points) // _SAMPLED_POINTS, -(-len(occupied) // count), 1)
    return _strips(columns, occupied[::step], bins, count, np.inf)


def strongest_segments(strips: Doubles, count: int, each: int) -> Doubles:
    """Segments × slots, strongest first, and at most `each` from one strip."""
    totals = strips.sum(axis=1)
    phases = np.argsort(-totals, axis=1, kind="stable")[:, :each]
    rows = np.arange(len(strips))[:, np.newaxis]
    segments, totals = strips[rows, :, phases].reshape(-1, strips.shape[1]), totals[rows, phases]
    order = np.argsort(-totals.ravel(), kind="stable")
    return np.asarray(segments[order[: min(count, np.count_nonzero(totals))]])


def _strips(
    columns: Columns, first_bins: NDArray[np.int64], bins: int, count: int, ceiling: float
) -> Doubles:
    strips = np.zeros((min(count, len(first_bins)), columns.elements, columns.phases))
    return strips[: _pool(columns, first_bins.astype(np.int64), bins, float(ceiling), strips)]


@kernel
def _pool(
    columns: Columns, first_bins: Integers, bins: int, ceiling: float, strips: Doubles
) -> int:
    taken, points = 0, columns.points
    for column in first_bins:
        if taken == len(strips):
            break
        first = columns.start[column]
        end = columns.start[min(column + bins, len(columns.total))]
        last = first
        while last < end and points[u(last)]["value"] <= ceiling:
            last += 1
        if last == end:
            for at in range(first, end):
                strips[taken, points[u(at)]["slot"], points[u(at)]["phase"]] += points[u(at)][
                    "value"
                ]
            taken += 1
    return taken
