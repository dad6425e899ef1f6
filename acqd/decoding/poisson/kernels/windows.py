"""Walks through a frame's windows, from wide to narrow, and shares the counts of the narrowest."""

import math
from typing import Any

from acqd.decoding.columns import Columns
from acqd.decoding.poisson.kernels.amplitudes import fit_amplitudes
from acqd.decoding.poisson.kernels.mirrors import judge_mirrors
from acqd.decoding.poisson.kernels.profiles import free_row
from acqd.decoding.poisson.kernels.residual import (
    examine,
    predict,
    propose,
    reshape,
    start_component,
)
from acqd.decoding.poisson.kernels.sharing import list_positions, share_bins
from acqd.decoding.poisson.kernels.state import VECTOR, Positions, Residual, Shapes, Window
from acqd.decoding.poisson.layout import BLOCK_BINS, Layout
from acqd.decoding.poisson.model import (
    AMBIGUOUS_PROBABILITY,
    BROAD_LEVELS,
    BROAD_PRIOR_IONS,
    BROAD_WIDTHS,
    CROWD_COMPONENTS,
    CROWDED_GAIN,
    CUT_BINS,
    FADED_IONS,
    FLAT_PRIOR_IONS,
    LOG_LIKELIHOOD_GAIN,
    MARGIN_BINS,
    MAX_COMPONENTS,
    MAX_ROUNDS,
    POSITION_Z2,
    SHARP_PRIOR_IONS,
    WINDOW_BINS,
    Model,
)
from acqd.jit import Integers, Records, borrowed, int64, kernel, single, subroutine
from acqd.jit import unsigned as u

_NARROWEST = len(WINDOW_BINS) - 1
_ISOTOPES = _NARROWEST - 1
_EXCESS_SIGMAS = 1.5
_LARGE_CHANGE = 4.0


@kernel
def decode_bins(
    model: Model,
    own: Columns,
    pooled: Columns,
    layout: Layout,
    components: Records,
    shapes: Shapes,
    window: Window,
    residual: Residual,
    positions: Positions,
    state: Integers,
    first_bin: int,
    end_bin: int,
    out: Records,
    ambiguities: Records,
) -> tuple[int, int, int]:
    """Decode from `first_bin` for as long as `out` and `ambiguities` have room.

    The map comes from `pooled`, which may hold more frames than `own`. Returns the next bin, and
    the numbers of points and ambiguities. `state` lets a later call go on from there.
    """
    model, own, pooled, layout = borrowed((model, own, pooled, layout))
    components, shapes, window, residual, positions, out = borrowed(
        (components, shapes, window, residual, positions, out)
    )
    counts, widths, ends = state[0], state[1], state[2]
    scans, levels = model.elements * model.phases, _NARROWEST + 1 + layout.has_neighbours
    written = reported = int64(0)
    listed, flat, column = -1, 0.0, first_bin
    while column < end_bin and reported + MAX_COMPONENTS <= len(ambiguities):
        # Fit each level whose window has ended, until one has too few ions to change the map.
        deepest = level = 0
        for level in range(levels):
            if column < ends[level]:
                continue
            ends[level] = _window_end(layout, column, level, ends[level - 1] if level else end_bin)
            if own.start[column] == own.start[ends[level]]:
                deepest = -1
                break
            margin = MARGIN_BINS[min(level, _NARROWEST)]
            first = max(column - margin, layout.first_bin)
            end = min(ends[level] + margin, layout.end_bin)
            ions = (layout.running_total[end] - layout.running_total[first]) / model.ion_intensity
            part = (end - first) / widths[level - 1] if level else 1.0
            if level > _NARROWEST:
                part, pooled_ions, ions = 0.0, ions, 0.0
                for own_bin in range(first, end):
                    ions += own.total[own_bin] / model.ion_intensity
                part = ions / pooled_ions
            if level > 0 and ions < POSITION_Z2:
                deepest = level - 1
                break
            listed = -1 if listed >= level else listed
            row, widths[level], deepest = components[level], end - first, level
            if level == 0:
                count, counts[_ISOTOPES] = int64(1), 0
                start_component(row[0], ions, int64(0), int64(0), math.inf)
                quiet = layout.quiet_intensity[(column - layout.first_bin) // WINDOW_BINS[0]]
                row[0]["is_new"], row[0]["prior_ions"] = False, 1.0
                row[0]["prior_rate"] = 1 / ((quiet / model.ion_intensity + 0.01) * (end - first))
            else:
                count = _carry(model, row, counts[level]) if level == _ISOTOPES else int64(0)
                wider, wider_count = components[level - 1], counts[level - 1]
                count = _inherit(model, wider, wider_count, row, count, part, ions)
            counts[level], expected = count, row[0]["prior_ions"] / row[0]["prior_rate"]
            is_broad = level < BROAD_LEVELS
            if is_broad and end - first <= 2 * WINDOW_BINS[BROAD_LEVELS]:
                continue
            if level == _NARROWEST and part == 1:
                continue
            is_known = level > BROAD_LEVELS or (not is_broad and widths[0] > 2 * WINDOW_BINS[level])
            if is_known and count == 1 and ions < expected + _EXCESS_SIGMAS * math.sqrt(ions):
                row[0]["ions"] = expected
                continue
            source = own if level > _NARROWEST else pooled
            filled = _pool(model, source, layout, window, first, end, is_broad)
            sharp = 0
            for c in range(counts[_ISOTOPES] if level == _NARROWEST else 0):
                sharp += _is_sharp(model, components[_ISOTOPES, c])
            gain = CROWDED_GAIN if sharp >= CROWD_COMPONENTS else LOG_LIKELIHOOD_GAIN
            count = _fit_window(model, shapes, window, filled, residual, row, count, level, gain)
            counts[level] = count
            if level == _NARROWEST:
                wider, wider_count = components[_ISOTOPES], counts[_ISOTOPES]
                counts[_ISOTOPES] = _promote(shapes, row, count, wider, wider_count)
        end = ends[level]
        if deepest >= 0:
            points = own.start[end] - own.start[column]
            if written + min(points * model.elements, (end - column) * scans) >= len(out):
                ends[level] = column
                break
            row, count = components[deepest], counts[deepest]
            if listed != deepest:
                flat, listed = list_positions(model, shapes, positions, row, count), deepest
            written = share_bins(model, own, positions, flat, column, end, out, written)
            reported = _report(row, count, column, end, ambiguities, reported)
        column = end
    return column, written, reported


@subroutine
def _window_end(layout: Layout, column: int, level: int, wider_end: int) -> int:
    if level > _NARROWEST:
        return wider_end
    end, running = column + WINDOW_BINS[level], layout.running_total
    if level == 0 or end + CUT_BINS // 2 > wider_end:
        return min(end, wider_end) if level == 0 else wider_end
    lowest = math.inf
    for cut in range(end - CUT_BINS + 1, end + 1):
        height = running[cut + 2] - running[cut - 2] + running[cut + 1] - running[cut - 1]
        if height <= lowest:
            end, lowest = cut, height
    return end


@subroutine
def _is_sharp(model: Model, component: Any) -> bool:
    return bool(component["sigma"] < BROAD_WIDTHS * model.peak_sigma_scans)


@subroutine
def _carry(model: Model, components: Records, count: int) -> int:
    """Keep the species of the last window of isotopes, whose heavier ones may follow. Place 0 is
    left for the flat background."""
    kept = 1
    for c in range(1, count):
        component = components[c]
        is_clear = component["ions"] ** 2 * component["curvature"] >= POSITION_Z2
        if (
            is_clear
            and component["row"] > _ISOTOPES * MAX_COMPONENTS
            and kept < MAX_COMPONENTS // 2
        ):
            if not _is_sharp(model, component):
                continue
            component["ions"] /= 2
            component["prior_ions"], component["is_new"], component["turn"] = (
                SHARP_PRIOR_IONS,
                False,
                0,
            )
            component["prior_rate"] = SHARP_PRIOR_IONS / component["ions"]
            components[kept] = component
            kept += 1
    return kept


@subroutine
def _promote(
    shapes: Shapes, components: Records, count: int, wider: Records, wider_count: int
) -> int:
    """Add what the narrowest window has found to the window of isotopes around it."""
    for c in range(count):
        if (
            components[c]["is_new"]
            and components[c]["row"] > 0
            and wider_count < MAX_COMPONENTS - 8
        ):
            old, row = components[c]["row"], free_row(wider, wider_count, int64(_ISOTOPES))
            for t in range(components[c]["length"]):
                shapes.profiles[row, t] = shapes.profiles[old, t]
            for s in range(shapes.patterns.shape[1]):
                shapes.patterns[row, s] = shapes.patterns[old, s]
            wider[wider_count] = components[c]
            wider[wider_count]["row"] = row
            wider_count += 1
    return wider_count


@subroutine
def _inherit(
    model: Model,
    wider: Records,
    wider_count: int,
    components: Records,
    count: int,
    part: float,
    ions: float,
) -> int:
    """Add the components of the wider window to one of `ions`, which is `part` of it."""
    whole, count = 0.0, max(count, 1)
    for c in range(wider_count):
        whole += wider[c]["ions"]
    for c in range(wider_count):
        if c > 0 and (wider[c]["ions"] < FADED_IONS or count == MAX_COMPONENTS):
            continue
        at = count if c else 0
        components[at] = wider[c]
        component, prior, expected = components[at], SHARP_PRIOR_IONS, max(part, 0.5)
        if c == 0:
            prior, expected = FLAT_PRIOR_IONS, part
        elif component["row"] > 0 and not _is_sharp(model, component):
            prior, expected = BROAD_PRIOR_IONS, part
        component["prior_ions"], component["is_new"], component["turn"] = prior, False, 0
        component["prior_rate"] = prior / max(expected * component["ions"], 1e-3)
        component["ions"] = component["ions"] * ions / whole + 1e-3
        count += c > 0
    return count


@subroutine
def _pool(
    model: Model,
    columns: Columns,
    layout: Layout,
    window: Window,
    first_bin: int,
    end_bin: int,
    is_broad: bool,
) -> int:
    """Sum these bins into `window`. Returns the number of scans that hold anything."""
    counts, points, phases = window.counts, columns.points, u(model.phases)
    for s in range(len(counts)):
        counts[s] = 0
    step = BLOCK_BINS if is_broad else end_bin - first_bin
    for column in range(first_bin, end_bin, step):
        block = (column - layout.first_bin) // BLOCK_BINS
        weight = (layout.broad_weight[block] if is_broad else 1.0) / model.ion_intensity
        for at in range(columns.start[column], columns.start[min(column + step, end_bin)]):
            point = points[u(at)]
            counts[u(point["slot"]) * phases + u(point["phase"])] += single(weight * point["value"])
    filled = 0
    if 2 * (columns.start[end_bin] - columns.start[first_bin]) > len(counts):
        # So many scans hold counts that it is faster to visit them all.
        observed = window.vectors[0]
        for s in range(len(counts)):
            observed[s] = counts[s]
        return len(counts)
    for s in range(model.elements * model.phases):
        window.filled[u(filled)] = s
        filled += counts[s] > 0
    for i in range(filled):
        window.vectors[0, i] = counts[u(window.filled[i])]
    for i in range(filled, -(-filled // VECTOR) * VECTOR):
        window.vectors[0, i] = 0
    return filled


@subroutine
def _fit_window(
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
    """Fit, reshape and add components until nothing changes. Returns their number."""
    least_sigma = model.peak_sigma_scans * (BROAD_WIDTHS if level < BROAD_LEVELS else 1.0)
    most_sigma = model.elements * model.phases / 8
    if level >= _NARROWEST:
        most_sigma = min(most_sigma, 2 * BROAD_WIDTHS * least_sigma)
    known, change = 0, math.inf
    large_change = 1.0 if level < BROAD_LEVELS else _LARGE_CHANGE
    for turn in range(MAX_ROUNDS):
        em_steps = 2 if turn == 0 else 1 if count > known else 0
        count = fit_amplitudes(shapes, window, filled, components, count, em_steps, least_gain)
        predict(shapes, residual, components, count)
        is_added = False
        for c in range(count):
            is_added |= components[c]["turn"] == turn
        if (change < large_change and not is_added) or turn == MAX_ROUNDS - 1:
            break
        examine(model, window.counts, residual)
        change = reshape(model, shapes, residual, components, count, level, least_sigma)
        known = count
        # Right after a component is added, its wrong shape would look like more of them.
        if change < large_change or turn % 3 == 0:
            count = propose(
                model, shapes, residual, components, count, level, least_sigma, most_sigma
            )
        for c in range(known, count):
            components[c]["turn"] = turn + 1
        if count == known and change == 0:
            break
    if level >= BROAD_LEVELS and model.mirror[-1] >= 0:
        judge_mirrors(model, shapes, window.counts, residual, components, count, level)
    return count


@subroutine
def _report(
    components: Records,
    count: int,
    first_bin: int,
    end_bin: int,
    ambiguities: Records,
    reported: int,
) -> int:
    for c in range(count):
        component = components[c]
        if (
            component["mirror_probability"] >= AMBIGUOUS_PROBABILITY
            and component["ions"] >= POSITION_Z2
        ):
            entry = ambiguities[reported]
            entry["first_bin"], entry["end_bin"], entry["mirror_shift"] = (
                first_bin,
                end_bin,
                component["mirror_shift"],
            )
            entry["centre"], entry["reach"] = round(component["centre"]), 2 * component["sigma"] + 1
            reported += 1
    return reported
