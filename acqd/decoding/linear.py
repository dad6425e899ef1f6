"""`inverse` on sparse frames, and `validated`, which filters it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from acqd.decoding.columns import DECODED_POINT, Columns, as_csr, end_of_segment
from acqd.decoding.encoding import Encoding, shifts
from acqd.jit import Doubles, Integers, Records, kernel, subroutine

# Relative to a segment's magnitude, anything smaller is rounding error.
_ROUNDING = 1e-13


def invert(columns: Columns, encoding: Encoding) -> Any:
    """Each segment that holds anything fills all its N scans, so the layout is known beforehand."""
    segments = np.zeros(columns.phases, np.int64)
    _count_segments(columns, segments)
    indptr = np.append(0, np.cumsum(np.tile(segments, columns.elements)))
    indices, values = np.empty(indptr[-1], np.int32), np.empty(indptr[-1])
    inverse, x = shifts(encoding.inverse), np.empty(columns.elements)
    _invert(columns, inverse, x, indptr[:-1].copy(), indices, values)
    narrow = indptr.astype(np.int32) if indptr[-1] < 2**31 else indptr
    decoded = csr_array((values, indices, narrow), (len(indptr) - 1, len(columns.total)))
    decoded.eliminate_zeros()
    return decoded


def validate(columns: Columns, encoding: Encoding) -> Any:
    bits, scans = encoding.bits.astype(np.float64), columns.elements * columns.phases
    overlaps = np.rint(np.fft.irfft(np.abs(np.fft.rfft(bits)) ** 2, len(bits)))
    tables = shifts(encoding.inverse), shifts(np.roll(bits[::-1], 1)), shifts(overlaps)
    work, parts, column = np.empty((3, len(bits))), [], 0
    while column < len(columns.total):
        out = np.empty(len(columns.points) // 3 + scans, DECODED_POINT)
        column, written = _validate(columns, *tables, work, column, out)
        parts.append(out[:written])
    return as_csr(parts, scans, len(columns.total))


def has_sparse_segment(columns: Columns, opens: int) -> bool:
    """Whether some bin has fewer values than one ion would give."""
    points = np.diff(columns.start)
    return bool(((points > 0) & (points < opens)).any())


@kernel
def _count_segments(columns: Columns, count: Integers) -> None:
    for column in range(len(columns.total)):
        end = columns.start[column]
        while end < columns.start[column + 1]:
            count[columns.points[end]["scan"] % columns.phases] += 1
            end = end_of_segment(columns, end, column)


@subroutine
def _apply(circulant: Doubles, segment: Records, phases: int, x: Doubles) -> float:
    """x = circulant × segment. Returns the segment's magnitude."""
    magnitude = 0.0
    for at in range(len(segment)):
        value, column = segment[at]["value"], circulant[len(x) - segment[at]["scan"] // phases :]
        for j in range(len(x)):
            x[j] = (x[j] if at else 0.0) + value * column[j]
        magnitude += abs(value)
    return magnitude


@kernel
def _invert(
    columns: Columns,
    inverse: Doubles,
    x: Doubles,
    cursor: Integers,
    indices: NDArray[np.int32],
    values: Doubles,
) -> None:
    for column in range(len(columns.total)):
        end = columns.start[column]
        while end < columns.start[column + 1]:
            first, end = end, end_of_segment(columns, end, column)
            magnitude = _apply(inverse, columns.points[first:end], columns.phases, x)
            for j in range(len(x)):
                scan = j * columns.phases + columns.points[first]["scan"] % columns.phases
                at = cursor[scan]
                cursor[scan] += 1
                indices[at], values[at] = column, x[j] if abs(x[j]) > _ROUNDING * magnitude else 0.0


@kernel
def _validate(
    columns: Columns,
    inverse: Doubles,
    opened: Doubles,
    overlaps: Doubles,
    work: Doubles,
    first_bin: int,
    out: Records,
) -> tuple[int, int]:
    """Decode for as long as `out` has room. Returns the next bin, and the number of points."""
    x, score, kept, written = work[0], work[1], work[2], 0
    for column in range(first_bin, len(columns.total)):
        if written + columns.elements * columns.phases > len(out):
            return column, written
        end = columns.start[column]
        while end < columns.start[column + 1]:
            first, end = end, end_of_segment(columns, end, column)
            segment = columns.points[first:end]
            rounding = _ROUNDING * _apply(inverse, segment, columns.phases, x)
            matches = _keep_matches(x, rounding, kept)
            if matches > 1:
                continue
            if matches == 0:
                _apply(opened, segment, columns.phases, score)
                _keep_best(x, rounding, score, overlaps, segment, columns.phases, kept)
            for j in range(len(x)):
                if kept[j]:
                    point = out[written]
                    point["value"], point["bin"] = kept[j], column
                    point["scan"] = j * columns.phases + segment[0]["scan"] % columns.phases
                    written += 1
    return len(columns.total), written


@subroutine
def _keep_matches(x: Doubles, rounding: float, kept: Doubles) -> int:
    """Keep the values as large as the segment's sum, and count them."""
    total, matches = 0.0, 0
    for j in range(len(x)):
        total += x[j]
    for j in range(len(x)):
        match = abs(abs(x[j]) - total) <= len(x) * rounding
        kept[j] = x[j] if match else 0.0
        matches += match
    return matches


@subroutine
def _keep_best(
    x: Doubles,
    rounding: float,
    score: Doubles,
    overlaps: Doubles,
    segment: Records,
    phases: int,
    kept: Doubles,
) -> None:
    """Keep positive values in order of their score, for as long as that is not negative."""
    while True:
        best, best_score = -1, -rounding
        for j in range(len(x)):
            if x[j] > rounding and not kept[j] and score[j] > best_score:
                best, best_score = j, score[j] + rounding
        if best < 0:
            return
        kept[best] = x[best]
        # Taking y[best] from the slots that `best` opens lowers each score by the slots it shares.
        shared = overlaps[len(x) - best :]
        for at in range(len(segment)):
            if segment[at]["scan"] // phases == best:
                value = segment[at]["value"]
                for j in range(len(x)):
                    score[j] -= value * shared[j]
