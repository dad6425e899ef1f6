"""A sparse frame regrouped so that neighbouring segments lie together, and the way back.

A segment is the N values of one TOF bin and one phase. A strip is `LANES` neighbouring bins, and
a cell is a segment's number within its strip: phase × `LANES` + lane. A tile is a few neighbouring
phases of a strip.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from acqd.decoding.compiled import Floats, Indices, loop, step, unsigned

LANES = 4
_BLOCK_POINTS = 2**15

_RAW = np.dtype([("value", "f8"), ("cell", "u4"), ("slot", "u2"), ("tile", "u2")], align=True)
_DECODED = np.dtype([("value", "f8"), ("scan", "i4"), ("bin", "i4")], align=True)


class Strips(NamedTuple):
    elements: int
    phases: int
    tiles: int
    """In each strip."""
    bins: int
    start: Indices
    """Strip s owns `points[start[s] : start[s + 1]]`, which are ordered by phase and slot."""
    total: Floats
    points: NDArray[Any]


def split(frame: Any, elements: int) -> Strips:
    """Regroup a csr array that stores no duplicates and no zeros."""
    indptr, indices = (
        np.require(part, np.int32, ["C", "W"]) for part in (frame.indptr, frame.indices)
    )
    phases, bins = frame.shape[0] // elements, frame.shape[1]
    # Instruments with more scans to an element have more to a peak, but not in proportion.
    tiles = 1 if phases < 3 else max(3, round(1.6 * phases**0.5))
    count = -(-bins // LANES)
    start, total = np.zeros(count + 2, np.int32), np.zeros(count)
    points = np.empty(indptr[-1], _RAW)
    values, unread = np.require(frame.data, np.float64, ["C", "W"]), indptr[:-1].copy()
    _sort(indptr, indices, values, unread, phases, tiles, start[1:], total, points)
    return Strips(elements, phases, tiles, bins, start[:-1], total, points)


@loop
def _sort(
    indptr: Indices,
    indices: Indices,
    values: Floats,
    unread: Indices,
    phases: int,
    tiles: int,
    cursor: Indices,
    total: Floats,
    points: NDArray[Any],
) -> None:
    """A counting sort."""
    for at in range(len(points)):
        cursor[unsigned(indices[at]) // LANES + 1] += 1
    for s in range(len(total)):
        cursor[s + 1] += cursor[s]
    # A block of strips at a time, so that the writes stay in the processor's cache.
    block, beyond = max(_BLOCK_POINTS, 16 * len(unread)), 0
    while beyond < len(total):
        first, begin = beyond, cursor[beyond]
        while beyond < len(total) and cursor[beyond] < begin + block:
            beyond += 1
        # Touched in order, the memory is fetched ahead. That halves the time of the sort.
        for at in range(begin, cursor[beyond], 4):
            points[at]["slot"] = 0
        for phase in range(phases):
            tile = phase * tiles // phases
            for slot in range(len(unread) // phases):
                scan = slot * phases + phase
                at, end = unsigned(unread[scan]), unsigned(indptr[scan + 1])
                while at < end and indices[at] < beyond * LANES:
                    column, value = unsigned(indices[at]), values[at]
                    point = points[unsigned(cursor[unsigned(column // LANES)])]
                    cursor[unsigned(column // LANES)] += 1
                    point["value"], point["cell"] = value, phase * LANES + column % LANES
                    point["slot"], point["tile"] = slot, tile
                    at += unsigned(1)
                unread[scan] = at
        for s in range(first, beyond):
            intensity = 0.0
            for point in points[begin : cursor[s]]:
                intensity += point["value"]
            total[s], begin = intensity, cursor[s]


@step
def end_of_phase(points: NDArray[Any], first: int, last: int) -> int:
    """Where the points that share the phase of `points[first]` end."""
    beyond = (points[first]["cell"] // LANES + 1) * LANES
    while first < last and points[first]["cell"] < beyond:
        first += 1
    return first


@step
def write(point: Any, scan: int, column: int, value: float) -> None:
    point["value"], point["scan"], point["bin"] = value, scan, column


@step
def has_room(points: int, elements: int, phases: int, free: int) -> bool:
    """Whether a strip of this many points can be decoded into `free` ones, whatever it holds."""
    return free >= min(points, LANES * phases) * elements


def collect(strips: Strips, solve: Callable[[int, NDArray[Any]], tuple[int, int]]) -> Any:
    """The decoded csr array. `solve(first, out)` decodes strips from `first` while `out` has room,
    and returns the next strip and the number of points that it wrote."""
    scans, points = strips.elements * strips.phases, len(strips.points)
    room = points // 3 + min(LANES * scans, points * strips.elements)
    parts, done = [np.empty(0, _DECODED)], 0
    while done < len(strips.total):
        out = np.empty(room, _DECODED)
        done, written = solve(done, out)
        parts.append(out[:written])
    count = sum(map(len, parts))
    indptr, indices, values = (
        np.zeros(scans + 2, np.int64),
        np.empty(count, np.int32),
        np.empty(count),
    )
    for part in parts:
        _count(part, indptr[2:])
    np.cumsum(indptr, out=indptr)
    for part in parts:
        _place(part, indptr[1:], indices, values)
    return as_csr(values, indices, indptr[:-1], strips.bins)


def as_csr(values: Floats, indices: Indices, indptr: NDArray[np.int64], bins: int) -> Any:
    narrow = indptr.astype(np.int32) if indptr[-1] < 2**31 else indptr
    return csr_array((values, indices, narrow), (len(indptr) - 1, bins))


@loop
def _count(part: NDArray[Any], points: NDArray[np.int64]) -> None:
    for point in part:
        points[point["scan"]] += 1


@loop
def _place(part: NDArray[Any], cursor: NDArray[np.int64], indices: Indices, values: Floats) -> None:
    for point in part:
        at = cursor[point["scan"]]
        cursor[point["scan"]] += 1
        indices[at], values[at] = point["bin"], point["value"]
