"""The fit of one window: its counts are pooled, and components are fitted, reshaped and added."""

import math

from acqd.decoding.columns import Columns
from acqd.decoding.poisson.kernels.amplitudes import fit_amplitudes
from acqd.decoding.poisson.kernels.mirrors import judge_mirrors
from acqd.decoding.poisson.kernels.proposals import propose
from acqd.decoding.poisson.kernels.reshaping import reshape
from acqd.decoding.poisson.kernels.residual import examine, predict
from acqd.decoding.poisson.kernels.state import OBSERVED, Residual, Shapes, Window
from acqd.decoding.poisson.layout import BLOCK_BINS, Layout
from acqd.decoding.poisson.model import (
    BROAD_WIDTHS,
    ISOTOPE_LEVEL,
    LARGE_RESHAPE,
    MAX_ROUNDS,
    PEAK_LEVEL,
    PROPOSAL_INTERVAL,
    RIVAL_Z2_SHARE,
    Model,
)
from acqd.jit import Records, single, subroutine
from acqd.jit import unsigned as u
from acqd.simd import WIDE, bits, full_wide, load_wide, lowest_bit, store


@subroutine
def pool(
    model: Model,
    columns: Columns,
    layout: Layout,
    window: Window,
    first_bin: int,
    end_bin: int,
    is_weighted: bool,
) -> int:
    """Sum these bins into `window`. Returns the number of scans that the fit has to visit."""
    counts, points = window.counts, columns.points
    for s in range(0, len(counts), WIDE):
        store(counts, s, full_wide(0.0))
    step = BLOCK_BINS if is_weighted else end_bin - first_bin
    for column in range(first_bin, end_bin, step):
        block = (column - layout.first_bin) // BLOCK_BINS
        weight = single((layout.broad_weight[block] if is_weighted else 1.0) / model.ion_intensity)
        for at in range(columns.start[column], columns.start[min(column + step, end_bin)]):
            counts[points[u(at)]["scan"]] += weight * points[u(at)]["value"]
    if 2 * (columns.start[end_bin] - columns.start[first_bin]) > len(counts):
        # So many scans hold counts that it is faster to visit them all.
        for s in range(0, len(counts), WIDE):
            store(window.visited, OBSERVED, s, load_wide(counts, s))
        return len(counts)
    filled = 0
    for s in range(0, len(counts), WIDE):
        lanes = bits(load_wide(counts, s) > 0)
        while lanes:
            scan = window.filled[u(filled)] = s + lowest_bit(lanes)
            window.visited[OBSERVED, u(filled)] = counts[u(scan)]
            filled, lanes = filled + 1, lanes & (lanes - 1)
    store(window.visited, OBSERVED, filled, full_wide(0.0))
    return filled


@subroutine
def fit_window(
    model: Model,
    shapes: Shapes,
    window: Window,
    filled: int,
    residual: Residual,
    components: Records,
    count: int,
    level: int,
    least_gain: float,
) -> int:
    """Repeat until nothing changes. Returns the number of components.

    With an infinite `least_gain`, only the amplitudes are fitted.
    """
    is_broad = level < ISOTOPE_LEVEL
    least_sigma = model.peak_sigma_scans * (BROAD_WIDTHS if is_broad else 1.0)
    most_sigma = model.elements * model.phases / 8
    if level >= PEAK_LEVEL:
        most_sigma = min(most_sigma, 2 * BROAD_WIDTHS * least_sigma)
    known, change, large_change = 0, math.inf, 1.0 if is_broad else LARGE_RESHAPE
    rival_share, are_some_waiting = RIVAL_Z2_SHARE, False
    for turn in range(MAX_ROUNDS):
        em_steps = 2 if turn == 0 else 1 if count > known else 0
        count = fit_amplitudes(shapes, window, filled, components, count, em_steps, least_gain)
        if least_gain == math.inf:
            return count
        is_added = False
        for c in range(count):
            is_added |= components[c]["turn"] == turn
        if are_some_waiting and not is_added:
            rival_share = 0.0  # the best proposals failed, so the weaker ones need not wait
        elif (change < large_change and not is_added) or turn == MAX_ROUNDS - 1:
            break
        predict(shapes, residual, components, count)
        examine(model, window.counts, residual)
        change = reshape(model, shapes, residual, components, count, level, least_sigma)
        known, are_some_waiting = count, False
        if (change < large_change or turn % PROPOSAL_INTERVAL == 0) and turn < MAX_ROUNDS - 1:
            count, are_some_waiting = propose(
                model,
                shapes,
                residual,
                components,
                count,
                level,
                least_sigma,
                most_sigma,
                rival_share,
            )
        for c in range(known, count):
            components[c]["turn"] = turn + 1
        if count == known and change == 0:
            break
    if not is_broad and model.mirror[-1] >= 0:
        judge_mirrors(model, shapes, window.counts, residual, components, count, level)
    return count
