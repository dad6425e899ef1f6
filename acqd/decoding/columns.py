"""A sparse frame sorted by TOF bin, so that each segment's points lie together, and the way back.

A segment is the N values of one bin and one phase. Scan s has the slot s // P and the phase s % P.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from acqd.jit import (
    Doubles,
    Integers,
    Records,
    in_threads,
    inlined,
    kernel,
    thread_count,
)
from acqd.jit import unsigned as u

DECODED_POINT = np.dtype([("value", "f8"), ("scan", "u4"), ("bin", "u4")], align=True)

_BLOCK_POINTS = 2**14  # sorted at a time, so that the writes stay in the processor's cache
_FEWEST_POINTS_A_THREAD = 2**15


class Columns(NamedTuple):
    elements: int
    phases: int
    start: Integers
    """Bin b owns `points[start[b] : start[b + 1]]`, which are ordered by phase and then slot."""
    points: Records
    total: Doubles
    """The intensity of each bin."""
    largest: Doubles
    """The highest value in each bin."""


def sort_by_bin(frame: Any, elements: int, precision: type | None = None) -> Columns:
    """`frame` is a csr array with sorted indices, and no duplicates or stored zeros.

    Values are kept in single precision, unless their unit puts them near the ends of its range.
    """
    is_ordinary = 1e-15 < frame.data.max(initial=0) < 1e15
    precision = precision or (np.float32 if is_ordinary else np.float64)
    point = np.dtype([("value", precision), ("scan", "u4")], align=True)
    indptr = frame.indptr.astype(np.int64)
    indices = np.require(frame.indices, np.int32, ["C", "W"])
    values = np.require(frame.data, precision, ["C", "W"])
    start = np.zeros(frame.shape[1] + 1, np.int64)
    _count_bins(indices, start)
    points, total = np.empty(len(values), point), np.zeros(frame.shape[1])
    columns = Columns(elements, frame.shape[0] // elements, start, points, total, total.copy())
    cursor = start.copy()
    in_threads(
        lambda bins: _sort(indptr, indices, values, indptr[:-1].copy(), cursor, columns, *bins),
        split_bins(columns),
    )
    return columns


def occupied_bins(columns: Columns) -> tuple[int, int]:
    """The first bin that holds anything, and the one after the last."""
    start = columns.start
    return int(start.searchsorted(0, "right")) - 1, int(start.searchsorted(start[-1]))


def split_bins(columns: Columns, multiple: int = 1) -> list[tuple[int, int]]:
    """Ranges of bins with equal numbers of points, a few for each thread."""
    first, end = occupied_bins(columns)
    points = len(columns.points)
    count = min(4 * thread_count() - 3, points // _FEWEST_POINTS_A_THREAD + 1)
    cuts = columns.start.searchsorted(np.arange(1, count) * points // count)
    inner = first + (cuts - first) // multiple * multiple
    return list(pairwise(sorted({first, *inner.tolist(), end}))) if points else []


def as_csr(parts: list[Records], scans: int, bins: int) -> Any:
    """The csr array of decoded points that are ordered by bin."""
    count = sum(map(len, parts))
    cursor, indices, values = np.zeros(scans + 2, np.int64), np.empty(count, "i4"), np.empty(count)
    for part in parts:
        _count_scans(part, cursor[2:])
    np.cumsum(cursor, out=cursor)
    for part in parts:
        _place(part, cursor[1:], indices, values)
    indptr = cursor[:-1].astype(np.int32 if count < 2**31 else np.int64)
    return csr_array((values, indices, indptr), (scans, bins))


@inlined
def end_of_segment(columns: Columns, first: int, column: int) -> int:
    points, phases, end = columns.points, columns.phases, first + 1
    phase = points[first]["scan"] % phases
    while end < columns.start[column + 1] and points[end]["scan"] % phases == phase:
        end += 1
    return end


@kernel
def _count_bins(indices: NDArray[np.int32], start: Integers) -> None:
    for at in range(len(indices)):
        start[u(indices[at] + 1)] += 1
    for column in range(len(start) - 1):
        start[column + 1] += start[column]


@kernel
def _sort(
    indptr: Integers,
    indices: NDArray[np.int32],
    values: NDArray[Any],
    unread: Integers,
    cursor: Integers,
    columns: Columns,
    first_bin: int,
    end_bin: int,
) -> None:
    """A counting sort of the points of these bins."""
    elements, phases, start, points, total, largest = columns
    for scan in range(len(unread)):
        end = indptr[scan + 1]
        while unread[scan] < end:
            middle = (unread[scan] + end) // 2
            if indices[middle] < first_bin:
                unread[scan] = middle + 1
            else:
                end = middle
    block, beyond = max(_BLOCK_POINTS, 16 * len(unread)), first_bin
    while beyond < end_bin:
        begin = start[beyond]
        while beyond < end_bin and start[beyond] < begin + block:
            beyond += 1
        # Touched in order, the memory is fetched ahead. That halves the time of the sort.
        for at in range(begin, start[beyond], 8):
            points[u(at)]["scan"] = 0
        for phase in range(phases):
            for slot in range(elements):
                scan = u(slot * phases + phase)
                at, end = unread[scan], indptr[scan + u(1)]
                while at < end and indices[u(at)] < beyond:
                    column, value = u(indices[u(at)]), values[u(at)]
                    point = points[u(cursor[column])]
                    point["value"], point["scan"] = value, scan
                    cursor[column] += 1
                    total[column] += value
                    largest[column] = max(largest[column], value)
                    at += 1
                unread[scan] = at


@kernel
def _count_scans(part: Records, points: Integers) -> None:
    for at in range(len(part)):
        points[part[at]["scan"]] += 1


@kernel
def _place(part: Records, cursor: Integers, indices: NDArray[np.int32], values: Doubles) -> None:
    for point in range(len(part)):
        at = u(cursor[part[point]["scan"]])
        cursor[part[point]["scan"]] += 1
        indices[at], values[at] = part[point]["bin"], part[point]["value"]
