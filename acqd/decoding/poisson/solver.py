"""Runs the kernels over a frame, in threads."""

from itertools import groupby
from typing import Any

import numpy as np

from acqd.decoding.columns import DECODED_POINT, Columns, as_csr, occupied_bins, split_bins
from acqd.decoding.poisson.kernels.state import AMBIGUITY, LEVELS, allocate
from acqd.decoding.poisson.kernels.windows import decode_bins
from acqd.decoding.poisson.layout import Layout, make_layout
from acqd.decoding.poisson.model import WINDOW_BINS, Model
from acqd.frame import Ambiguity
from acqd.jit import Records, in_threads

_AMBIGUITIES_A_CALL = 4096


def solve(model: Model, own: Columns, pooled: Columns) -> tuple[Any, tuple[Ambiguity, ...]]:
    """The decoded csr array of `own`, by the map of `pooled`, which may hold more frames."""
    scans, bins = model.elements * model.phases, len(own.total)
    layout = make_layout(
        pooled.total, *occupied_bins(pooled), model.ion_intensity, pooled is not own
    )
    done = in_threads(
        lambda part: _solve_bins(model, own, pooled, layout, *part),
        split_bins(pooled, WINDOW_BINS[0]),
    )
    decoded = as_csr([part for points, _ in done for part in points], scans, bins)
    return decoded, _regions([entry for _, entries in done for entry in entries], scans)


def _solve_bins(
    model: Model, own: Columns, pooled: Columns, layout: Layout, column: int, end: int
) -> tuple[list[Records], list[tuple[int, ...]]]:
    work, state = allocate(model), np.zeros((3, LEVELS), np.int64)
    room = (
        int(own.start[end] - own.start[column])
        + 2 * WINDOW_BINS[-1] * model.elements * model.phases
    )
    points, entries, found = [], [], np.empty(_AMBIGUITIES_A_CALL, AMBIGUITY)
    while column < end:
        out, first = np.empty(room, DECODED_POINT), column
        column, written, reported = decode_bins(
            model, own, pooled, layout, *work, state, column, end, out, found
        )
        room *= 2 if column == first else 1
        points.append(out[:written])
        entries += found[:reported].tolist()
    return points, entries


def _regions(entries: list[tuple[int, ...]], scans: int) -> tuple[Ambiguity, ...]:
    """One region for each run of neighbouring windows that doubt the same place, and its mirror."""
    regions = []
    for (centre, reach, shift), same in groupby(sorted(entries, key=_place), _place):
        bins = np.array([entry[:2] for entry in same])
        for run in np.split(bins, np.flatnonzero(bins[1:, 0] > bins[:-1, 1]) + 1):
            for here, there in ((centre, centre + shift), (centre + shift, centre)):
                first, last = max(here % scans - reach, 0), min(here % scans + reach, scans - 1)
                regions.append(
                    Ambiguity(first, last, int(run[0, 0]), int(run[-1, 1]) - 1, there % scans)
                )
    return tuple(sorted(regions, key=lambda region: region.first_bin))


def _place(entry: tuple[int, ...]) -> tuple[int, ...]:
    return entry[2:]
