"""`inverse` on sparse frames, and `validated`, which filters it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from acqd.decoding.compiled import Floats, Indices, loop, step, wide
from acqd.decoding.encoding import Encoding, shifts
from acqd.decoding.strips import LANES, Strips, as_csr, collect, end_of_phase, has_room, write

# Relative to a segment's magnitude, anything smaller is rounding error.
_ROUNDING = 1e-13


def invert(strips: Strips, encoding: Encoding) -> Any:
    """Each segment that holds anything fills all its N scans, so the layout is known beforehand."""
    segments = np.zeros(strips.phases, np.int64)
    _count_segments(strips, np.full(LANES * strips.phases, -1), segments)
    indptr = np.append(0, np.cumsum(np.tile(segments, strips.elements)))
    indices, values = np.empty(indptr[-1], np.int32), np.empty(indptr[-1])
    inverse, x = shifts(encoding.inverse), np.empty(strips.elements)
    _invert(strips, inverse, x, indptr[:-1].copy(), indices, values)
    decoded = as_csr(values, indices, indptr, strips.bins)
    decoded.eliminate_zeros()
    return decoded


def validate(strips: Strips, encoding: Encoding) -> Any:
    bits = encoding.bits.astype(np.float64)
    overlaps = np.rint(np.fft.irfft(np.abs(np.fft.rfft(bits)) ** 2, len(bits)))
    tables = shifts(encoding.inverse), shifts(np.roll(bits[::-1], 1)), shifts(overlaps)
    work = np.empty((3, len(bits)))
    return collect(strips, lambda first, out: _validate(strips, *tables, work, first, out))


@loop
def _count_segments(strips: Strips, seen_in: NDArray[np.int64], count: NDArray[np.int64]) -> None:
    for s in range(len(strips.total)):
        for point in strips.points[strips.start[s] : strips.start[s + 1]]:
            count[point["cell"] // LANES] += seen_in[point["cell"]] != s
            seen_in[point["cell"]] = s


@step
def _apply(circulant: Floats, points: NDArray[Any], cell: int, x: Floats) -> float:
    """x = circulant × segment. Returns the segment's magnitude; if that is 0, x is untouched."""
    magnitude = 0.0
    for point in points:
        if point["cell"] == cell:
            value, column = point["value"], circulant[len(x) - point["slot"] :]
            for j in range(len(x)):
                x[j] = (x[j] if magnitude else 0.0) + value * column[j]
            magnitude += abs(value)
    return magnitude


@loop
def _invert(
    strips: Strips,
    inverse: Floats,
    x: Floats,
    cursor: NDArray[np.int64],
    indices: Indices,
    values: Floats,
) -> None:
    for s in range(len(strips.total)):
        first, last = wide(strips.start[s]), wide(strips.start[s + 1])
        while first < last:
            points = strips.points[first : end_of_phase(strips.points, first, last)]
            first += len(points)
            phase = int(points[0]["cell"] // LANES)
            for lane in range(LANES):
                magnitude = _apply(inverse, points, phase * LANES + lane, x)
                if magnitude:
                    for j in range(len(x)):
                        at = cursor[j * strips.phases + phase]
                        cursor[j * strips.phases + phase] += 1
                        indices[at] = s * LANES + lane
                        values[at] = x[j] if abs(x[j]) > _ROUNDING * magnitude else 0.0


@loop
def _validate(
    strips: Strips,
    inverse: Floats,
    opened: Floats,
    overlaps: Floats,
    work: Floats,
    strip: int,
    out: NDArray[Any],
) -> tuple[int, int]:
    x, score, kept, written = work[0], work[1], work[2], 0
    for s in range(strip, len(strips.total)):
        first, last = wide(strips.start[s]), wide(strips.start[s + 1])
        if not has_room(last - first, len(x), strips.phases, len(out) - written):
            return s, written
        while first < last:
            points = strips.points[first : end_of_phase(strips.points, first, last)]
            first += len(points)
            phase = int(points[0]["cell"] // LANES)
            for lane in range(LANES):
                cell = phase * LANES + lane
                magnitude = _apply(inverse, points, cell, x)
                if not magnitude:
                    continue
                matches = _keep_matches(x, _ROUNDING * magnitude, kept)
                if matches > 1:
                    continue
                if matches == 0:
                    _apply(opened, points, cell, score)
                    _keep_best(x, _ROUNDING * magnitude, score, overlaps, points, cell, kept)
                for j in range(len(x)):
                    if kept[j]:
                        scan = j * strips.phases + phase
                        write(out[written], scan, s * LANES + lane, kept[j])
                        written += 1
    return len(strips.total), written


@step
def _keep_matches(x: Floats, rounding: float, kept: Floats) -> int:
    """Keep the values as large as the segment's sum, and count them."""
    total, matches = 0.0, 0
    for j in range(len(x)):
        total += x[j]
    for j in range(len(x)):
        match = abs(abs(x[j]) - total) <= len(x) * rounding
        kept[j] = x[j] if match else 0.0
        matches += match
    return matches


@step
def _keep_best(
    x: Floats,
    rounding: float,
    score: Floats,
    overlaps: Floats,
    points: NDArray[Any],
    cell: int,
    kept: Floats,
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
        for point in points:
            if point["cell"] == cell and point["slot"] == best:
                value = point["value"]
                for j in range(len(x)):
                    score[j] -= value * shared[j]
