"""Runs the kernels over a frame, in threads."""

from bisect import bisect_right
from typing import Any

import numpy as np

from acqd.decoding.columns import DECODED_POINT, Columns, as_csr, occupied_bins, split_bins
from acqd.decoding.poisson.kernels.state import AMBIGUITY, allocate
from acqd.decoding.poisson.kernels.windows import decode_bins
from acqd.decoding.poisson.layout import Layout, make_layout
from acqd.decoding.poisson.model import WINDOW_BINS, Model
from acqd.frame import Ambiguity
from acqd.jit import Records, in_threads

_AMBIGUITIES_A_CALL = 4096


def solve(
    models: dict[int, Model], own: Columns, pooled: Columns
) -> tuple[Any, tuple[Ambiguity, ...]]:
    """The decoded csr array of `own`, by the map of `pooled`, which may hold more frames.

    Each model holds from its bin on, which must be the first of a widest window.
    """
    scans, intensity = own.elements * own.phases, next(iter(models.values())).ion_intensity
    layout = make_layout(pooled.total, *occupied_bins(pooled), intensity, pooled is not own)
    done = in_threads(
        lambda part: _solve_bins(models, own, pooled, layout, *part),
        split_bins(pooled, WINDOW_BINS[0]),
    )
    decoded = as_csr([part for points, _ in done for part in points], scans, len(own.total))
    return decoded, _regions([entry for _, entries in done for entry in entries], scans)


def _solve_bins(
    models: dict[int, Model], own: Columns, pooled: Columns, layout: Layout, column: int, end: int
) -> tuple[list[Records], list[tuple[int, ...]]]:
    work, starts = allocate(next(iter(models.values()))), [*models, end]
    room = int(own.start[end] - own.start[column]) + 2 * WINDOW_BINS[-1] * own.elements * own.phases
    points, entries = [], []
    out, found = np.empty(room, DECODED_POINT), np.empty(_AMBIGUITIES_A_CALL, AMBIGUITY)
    while column < end:
        zone = bisect_right(starts, column, hi=len(models)) - 1
        model, stop = models[starts[zone]], min(starts[zone + 1], end)
        first, (column, written, reported) = (
            column,
            decode_bins(model, own, pooled, layout, work, column, stop, out, found),
        )
        points.append(out[:written])
        entries += found[:reported].tolist()
        out = out[written:]
        if column == first:  # the next window may need more than is left
            room = max(room, 2 * len(out))
            out = np.empty(room, DECODED_POINT)
    return points, entries


def _regions(entries: list[tuple[int, ...]], scans: int) -> tuple[Ambiguity, ...]:
    """One region for each run of neighbouring windows that doubt the same place, and its mirror."""
    runs: list[list[int]] = []
    latest: dict[tuple[int, ...], list[int]] = {}
    for first_bin, end_bin, *place in entries:
        run = latest.get(tuple(place))
        if run and run[1] == first_bin:
            run[1] = end_bin
        else:
            runs.append([first_bin, end_bin, *place])
            latest[tuple(place)] = runs[-1]
    regions = []
    for first_bin, end_bin, centre, reach, shift in runs:
        places = centre % scans, (centre + shift) % scans
        for here, there in (places, places[::-1]):
            first, last = max(here - reach, 0), min(here + reach, scans - 1)
            regions.append(Ambiguity(first, last, first_bin, end_bin - 1, there))
    return tuple(regions)
