"""A sparse frame regrouped into segments: the N values of one TOF bin and one phase."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from acqd.jit import kernel

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int32]


class Segments(NamedTuple):
    """The segments that hold anything, ordered by bin and then phase."""

    elements: int
    phases: int
    bin: Indices
    phase: Indices
    start: Indices
    """Segment s owns `slot[start[s] : start[s + 1]]`, and the same part of `value`."""
    slot: Indices
    value: Floats


class Points(NamedTuple):
    """Decoded values, in the order of their segments."""

    scan: Indices
    bin: Indices
    value: Floats


def split(frame: Any, elements: int) -> Segments:
    """The segments of a csr array that has no duplicates."""
    indptr, indices = (np.require(part, np.int32, "CW") for part in (frame.indptr, frame.indices))
    values = np.require(frame.data, np.float64, "CW")
    phases = frame.shape[0] // elements
    return Segments(elements, phases, *_split(indptr, indices, values, elements, frame.shape[1]))


@kernel
def _split(
    indptr: Indices, indices: Indices, values: Floats, elements: int, bins: int
) -> tuple[Indices, Indices, Indices, Indices, Floats]:
    phases = (len(indptr) - 1) // elements
    cursor = np.zeros(bins + 1, np.int32)
    for point in range(indptr[-1]):
        cursor[indices[point] + 1] += values[point] != 0
    for column in range(bins):
        cursor[column + 1] += cursor[column]
    points = cursor[bins]
    slot = np.empty(points, np.int32)
    phase = np.empty(points, np.int32)
    value = np.empty(points, np.float64)
    for p in range(phases):
        for element in range(elements):
            scan = element * phases + p
            for point in range(indptr[scan], indptr[scan + 1]):
                if values[point] != 0:
                    at = cursor[indices[point]]
                    cursor[indices[point]] = at + 1
                    slot[at], phase[at], value[at] = element, p, values[point]
    start = np.empty(points + 1, np.int32)
    bin_of = np.empty(points, np.int32)
    count = first = 0
    for column in range(bins):
        previous = -1
        for at in range(first, cursor[column]):
            if phase[at] != previous:
                previous = phase[at]
                start[count], bin_of[count], phase[count] = at, column, previous
                count += 1
        first = cursor[column]
    start[count] = points
    return bin_of[:count], phase[:count], start[: count + 1], slot, value


def assemble(points: Points, shape: tuple[int, int]) -> Any:
    return csr_array((points.value, (points.scan, points.bin)), shape)
