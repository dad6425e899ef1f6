"""Samples of a frame: its stray counts, and its strongest segments."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from acqd.decoding.compiled import Floats, Indices, loop
from acqd.decoding.strips import LANES, Strips

_SAMPLED_POINTS = 4000
_FEWEST_STRAYS = 20


class Strays(NamedTuple):
    ion: float = 1.0
    """The intensity that is as noisy as one counted ion: 1 for a TDC, and more for an ADC."""
    per_segment: float = 0.0
    """The ions of flat background in an average segment."""
    is_measured: bool = False
    """False for a frame without stray counts, such as a noiseless one."""


def measure_strays(strips: Strips, opens: int, largest: float) -> Strays:
    """In a segment with most slots empty, nearly every value is a single ion."""
    sampled = np.arange(0, len(strips.total), len(strips.points) // _SAMPLED_POINTS + 1)
    points = (strips.start[sampled + 1] - strips.start[sampled]).sum()
    values, filled = np.empty((2, points))
    _occupancy(
        strips.start, strips.points, sampled, np.zeros(LANES * strips.phases), values, filled
    )
    is_stray = filled <= opens // 2
    if is_stray.sum() < _FEWEST_STRAYS:
        # Without a scale for the noise, nearly everything is taken for signal.
        return Strays(1.0 if (values == np.rint(values)).all() else 1e-6 * largest)
    strays = values[is_stray] / largest
    strays = np.minimum(strays, np.sort(strays)[int(0.98 * (len(strays) - 1))])
    # Variance over mean. The second term allows for ions that fell into the same slot.
    piled = strays.mean() * (filled[is_stray] - 1).mean() / opens
    ion = largest * max(strays @ strays / max(strays.sum(), 1e-300) - piled, 1e-9)
    # For Poisson counts, the mean is the ratio of segments with one count to those with none.
    segments = np.minimum(LANES, strips.bins - LANES * sampled).sum() * strips.phases
    empty = segments - (1 / filled).sum()
    return Strays(float(ion), float((filled == 1).sum() / (empty + _FEWEST_STRAYS)), True)


@loop
def _occupancy(
    start: Indices,
    every: NDArray[Any],
    sampled: NDArray[np.int64],
    cells: Floats,
    values: Floats,
    filled: Floats,
) -> None:
    """Each point of the sampled strips, with the number of points in its segment."""
    at = 0
    for s in sampled:
        points = every[start[s] : start[s + 1]]
        for point in points:
            cells[point["cell"]] += 1
        for point in points:
            values[at], filled[at] = point["value"], cells[point["cell"]]
            at += 1
        for point in points:
            cells[point["cell"]] = 0


def strongest_segments(strips: Strips, count: int, ceiling: float = np.inf) -> Floats:
    """Segments × slots, strongest first, from many strips. None has a value above `ceiling`."""
    chosen = np.flatnonzero(strips.total > 0)
    if len(chosen) > count:
        chosen = chosen[np.argpartition(strips.total[chosen], -count)[-count:]]
    each = min(max(4, count // max(len(chosen), 1)), LANES * strips.phases)
    by_strip = np.zeros((len(chosen), each, strips.elements))
    _strongest(
        strips.start,
        strips.points,
        chosen,
        float(ceiling),
        np.zeros(LANES * strips.phases),
        by_strip,
    )
    segments = by_strip.reshape(-1, strips.elements)
    totals = segments.sum(axis=1)
    return segments[np.argsort(-totals, kind="stable")[: min(count, np.count_nonzero(totals))]]


@loop
def _strongest(
    start: Indices,
    every: NDArray[Any],
    chosen: NDArray[np.int64],
    ceiling: float,
    cells: Floats,
    segments: Floats,
) -> None:
    for row in range(len(chosen)):
        points = every[start[chosen[row]] : start[chosen[row] + 1]]
        for point in points:
            cells[point["cell"]] += point["value"] if point["value"] <= ceiling else -np.inf
        for rank in range(segments.shape[1]):
            best = 0
            for cell in range(len(cells)):
                if cells[cell] > cells[best]:
                    best = cell
            if cells[best] <= 0:
                break
            cells[best] = -1.0 - rank
        for point in points:
            if -np.inf < cells[point["cell"]] < 0:
                segments[row, int(-1 - cells[point["cell"]]), point["slot"]] = point["value"]
        for point in points:
            cells[point["cell"]] = 0.0
