"""Walks through a frame's windows, from wide to narrow, and shares the counts of the narrowest."""

import math

from acqd.decoding.columns import Columns
from acqd.decoding.poisson.kernels.fitting import fit_window, pool
from acqd.decoding.poisson.kernels.inheritance import (
    carry,
    doubt_flat,
    inherit,
    is_clear,
    remember,
    set_prior,
)
from acqd.decoding.poisson.kernels.positions import list_positions
from acqd.decoding.poisson.kernels.profiles import is_sharp, start_component
from acqd.decoding.poisson.kernels.sharing import share_bins
from acqd.decoding.poisson.kernels.state import Work
from acqd.decoding.poisson.layout import Layout
from acqd.decoding.poisson.model import (
    AMBIGUOUS_PROBABILITY,
    CROWD_COMPONENTS,
    CROWDED_GAIN,
    CUT_BINS,
    EXCESS_SIGMAS,
    ISOTOPE_LEVEL,
    LOG_LIKELIHOOD_GAIN,
    MARGIN_BINS,
    MAX_COMPONENTS,
    NARROW_FRAME_BINS,
    PEAK_LEVEL,
    POSITION_Z2,
    SHARP_PRIOR_IONS,
    WINDOW_BINS,
    Model,
)
from acqd.jit import Records, borrowed, inlined, int64, kernel


@kernel
def decode_bins(
    model: Model,
    own: Columns,
    pooled: Columns,
    layout: Layout,
    work: Work,
    first_bin: int,
    end_bin: int,
    out: Records,
    ambiguities: Records,
) -> tuple[int, int, int]:
    """Decode from `first_bin` for as long as `out` and `ambiguities` have room.

    The map comes from `pooled`, which may hold more frames than `own`. Returns the next bin, from
    which a later call can go on, and the numbers of points and ambiguities.
    """
    model, own, pooled, layout, work, out = borrowed((model, own, pooled, layout, work, out))
    components, shapes, window, residual, positions, segment, (counts, widths, ends) = work
    is_narrow = layout.end_bin - layout.first_bin <= NARROW_FRAME_BINS
    written = reported = int64(0)
    listed, column = -1, first_bin
    while column < end_bin and reported + MAX_COMPONENTS <= len(ambiguities):
        # Fit each level whose window has ended, until one has too few ions to change the map.
        deepest = level = 0
        for level in range(PEAK_LEVEL + 1 + layout.has_neighbours):
            if column < ends[level]:
                continue
            ends[level] = _window_end(layout, column, level, ends[level - 1] if level else end_bin)
            margin = MARGIN_BINS[min(level, PEAK_LEVEL)]
            first = max(column - margin, layout.first_bin)
            end = min(ends[level] + margin, layout.end_bin)
            ions = layout.running_ions[end] - layout.running_ions[first]
            part = (end - first) / widths[level - 1] if level else 1.0
            if level > PEAK_LEVEL:  # the same bins, in this frame alone
                pooled_ions, ions = ions, 0.0
                for own_bin in range(first, end):
                    ions += own.total[own_bin] / model.ion_intensity
                part = ions / pooled_ions
            if own.start[column] == own.start[ends[level]]:
                deepest = -1
                break
            is_thin = level > 0 and ions < POSITION_Z2
            points = own.start[ends[level]] - own.start[column]
            most = min(points, (ends[level] - column) * model.phases) * model.elements
            if (is_thin or level == PEAK_LEVEL) and written + most >= len(out):
                ends[level] = column
                return column, written, reported
            if is_thin:
                deepest = level - 1
                break
            row, widths[level], deepest = components[level], end - first, level
            listed, count = -1 if listed >= level else listed, int64(1)
            if level == 0:
                quiet = layout.quiet_ions[(column - layout.first_bin) // WINDOW_BINS[0]]
                start_component(row[0], ions, int64(0), int64(0), math.inf)
                set_prior(row[0], 1.0, quiet * (end - first))
                counts[ISOTOPE_LEVEL] = 0
            else:
                if level == ISOTOPE_LEVEL:
                    count = carry(model, row, counts[level], column)
                wider, wider_count = components[level - 1], counts[level - 1]
                count = inherit(model, wider, wider_count, row, count, part, ions)
            if is_narrow and level <= ISOTOPE_LEVEL:  # no wider window has measured the background
                set_prior(row[0], SHARP_PRIOR_IONS, ions)
            counts[level] = count
            gain = _least_gain(model, is_narrow, row, count, level, part, ions)
            if gain == 0:
                continue
            source, is_broad = own if level > PEAK_LEVEL else pooled, level < ISOTOPE_LEVEL
            filled = pool(model, source, layout, window, first, end, is_broad)
            count = fit_window(model, shapes, window, filled, residual, row, count, level, gain)
            counts[level] = count
            if level == (ISOTOPE_LEVEL if is_narrow else 0):
                doubt_flat(model, row, count)
            for c in range(count if level == ISOTOPE_LEVEL else 0):
                row[c]["last_bin"] = ends[level] if is_clear(row[c]) else row[c]["last_bin"]
            if level == PEAK_LEVEL:
                wider, wider_count = components[level - 1], counts[level - 1]
                counts[level - 1] = remember(shapes, row, count, wider, wider_count, ends[level])
        end = ends[level]
        if deepest >= 0:
            row, count = components[deepest], counts[deepest]
            if listed != deepest:
                list_positions(model, shapes, positions, row, count)
                listed = deepest
            written = share_bins(
                model, own, positions, segment, layout.first_bin, column, end, out, written
            )
            reported = _report(row, count, column, end, ambiguities, reported)
        column = end
    return column, written, reported


@inlined
def _window_end(layout: Layout, column: int, level: int, wider_end: int) -> int:
    if level > PEAK_LEVEL:
        return wider_end
    end, running = column + WINDOW_BINS[level], layout.running_ions
    if level == 0:
        return min(end, wider_end)
    if end + CUT_BINS // 2 > wider_end:
        return wider_end
    lowest = math.inf
    for cut in range(end - CUT_BINS + 1, end + 1):
        height = (running[cut + 2] - running[cut - 2]) + (running[cut + 1] - running[cut - 1])
        if height <= lowest:
            end, lowest = cut, height
    return end


@inlined
def _least_gain(
    model: Model,
    is_narrow: bool,
    components: Records,
    count: int,
    level: int,
    part: float,
    ions: float,
) -> float:
    """What a new component must gain in this window. Infinite if the window has no room for one,
    and 0 if it need not be fitted at all."""
    if level < ISOTOPE_LEVEL or (level == ISOTOPE_LEVEL and is_narrow):
        return 0.0 if is_narrow and level < ISOTOPE_LEVEL else LOG_LIKELIHOOD_GAIN
    if level == PEAK_LEVEL and part == 1:
        return 0.0
    flat, sharp = components[0]["prior_ions"] / components[0]["prior_rate"], 0
    if ions < flat + EXCESS_SIGMAS * math.sqrt(flat) and not is_narrow:
        return math.inf if count > 1 else 0.0
    for c in range(count if level >= PEAK_LEVEL else 0):
        sharp += is_sharp(model, components[c])
    return CROWDED_GAIN if sharp >= CROWD_COMPONENTS else LOG_LIKELIHOOD_GAIN


@inlined
def _report(
    components: Records, count: int, first_bin: int, end_bin: int, entries: Records, reported: int
) -> int:
    for c in range(count):
        component, entry = components[c], entries[reported]
        if component["mirror_probability"] >= AMBIGUOUS_PROBABILITY and is_clear(component):
            entry["first_bin"], entry["end_bin"] = first_bin, end_bin
            entry["centre"], entry["reach"] = round(component["centre"]), 2 * component["sigma"] + 1
            entry["mirror_shift"] = component["mirror_shift"]
            reported += 1
    return reported
