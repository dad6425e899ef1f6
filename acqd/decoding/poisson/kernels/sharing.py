"""Shares the raw values of each segment among drift times: equation (4)."""

import math

import numpy as np

from acqd.decoding.columns import Columns
from acqd.decoding.poisson.kernels.positions import list_row
from acqd.decoding.poisson.kernels.state import Positions, Segment
from acqd.decoding.poisson.model import (
    INVERSE_SIGMAS,
    LEAST_PACKET_ERROR,
    LEAST_SHARE,
    LUMP_IONS,
    MAX_SHARING_STEPS,
    MISFIT_FLAT_SHARE,
    MISFIT_PACKET_SIGMAS,
    MISFIT_SIGMAS,
    SEGMENT_PRIOR_IONS,
    SETTLED_CHI2,
    Model,
)
from acqd.jit import Records, Singles, inlined, int64, single, subroutine
from acqd.jit import unsigned as u
from acqd.simd import (
    LANES,
    WIDE,
    bits,
    count_from,
    floor,
    full,
    full_wide,
    last,
    load,
    load_wide,
    lowest_bit,
    previous,
    running_total,
    store,
    total,
    where,
)

# Rows of `Segment.vectors`, and of `Segment.queue`.
_VALUES, _COUNTS, _RATIO, _IONS = range(4)
_SHARE, _SCAN = range(2)
_KEPT_BITS = -(2**29)  # single precision is far below the noise, and more would not compress
_BELOW_ROUNDING = 1 - 1e-6  # so that rounding never makes a bin hold more than was recorded
# Multiples of these fill the unit interval evenly.
_GOLDEN, _SILVER = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1


@subroutine
def share_bins(
    model: Model,
    columns: Columns,
    positions: Positions,
    segment: Segment,
    origin: int,
    first_bin: int,
    end_bin: int,
    out: Records,
    written: int,
) -> int:
    """Write the decoded points of these bins. Returns the new number of points in `out`."""
    points, slot_of, phases, queue = columns.points, positions.slot_of, model.phases, segment.queue
    scale, least_points = single(1 / model.ion_intensity), (len(model.delays) + 1) // 2
    for column in range(first_bin, end_bin):
        at, end, queued = columns.start[u(column)], columns.start[u(column + 1)], int64(0)
        while at < end:
            slot = int64(slot_of[points[u(at)]["scan"]])
            phase, count, ions = points[u(at)]["scan"] - slot * phases, int64(0), 0.0
            while points[u(at)]["scan"] == slot * phases + phase:
                value = single(points[u(at)]["value"] * scale)
                segment.slots[u(count)], segment.vectors[_VALUES, u(count)] = slot, value
                at, count, ions = at + 1, count + 1, ions + value
                if at == end:
                    break
                slot = int64(slot_of[points[u(at)]["scan"]])
            if count >= least_points:
                more = _share_by_counts(model, positions, segment, count, phase, ions, queued)
            elif positions.phases[u(phase)]["listed"]:
                more = _share_by_map(model, positions, segment, count, phase, queued)
            else:
                continue
            start = (column - origin + 0.5) * _GOLDEN + phase * _SILVER
            _lump(queue, queued, more, LUMP_IONS * min(ions, 1.0), start - math.floor(start))
            queued = more
        store(queue, _SHARE, queued, full_wide(0.0))
        for first in range(0, queued, WIDE):
            lanes = bits(load_wide(queue, _SHARE, first) > 0)
            while lanes:
                lane, point = u(first + lowest_bit(lanes)), out[u(written)]
                decoded = np.float64(queue[_SHARE, lane] * (model.ion_intensity * _BELOW_ROUNDING))
                point["value"] = np.int64(decoded.view(np.int64) & _KEPT_BITS).view(np.float64)
                point["bin"], point["scan"] = column, int(queue[_SCAN, lane])
                written, lanes = written + 1, lanes & (lanes - 1)
    return written


@inlined
def _lump(queue: Singles, first: int, end: int, lump: float, start: float) -> None:
    """Gather the shares below `lump` into fewer, by systematic sampling. `start` varies evenly
    from segment to segment, so that each position gets its due on average."""
    smalls = full(0.0)
    for at in range(first, end, LANES):
        shares = load(queue, _SHARE, at)
        smalls += where(shares < lump, shares, 0)
    small = full(total(smalls))
    lumps = floor(small * (1 / lump) + (1 - LEAST_SHARE))
    size, density = small / (lumps + 1e-30), lumps / (small + 1e-30)
    # Kept clear of a whole number, where rounding could add or lose a lump.
    owed, given = full(0.001 + 0.998 * start), full(0.0)
    for at in range(first, end, LANES):
        shares = load(queue, _SHARE, at)
        owed = last(owed) + density * running_total(where(shares < lump, shares, 0))
        new, given = floor(owed) - previous(given, floor(owed)), floor(owed)
        is_small = shares < lump
        store(queue, _SHARE, at, where(is_small, where(new > 0, new * size, 0), shares))


@inlined
def _share_by_map(
    model: Model, positions: Positions, segment: Segment, count: int, phase: int, queued: int
) -> int:
    """For a segment too sparse to disagree with the map. Returns the new length of the queue."""
    vectors, slots, n = segment.vectors, segment.slots, model.elements
    for block in range(positions.phases[u(phase)]["blocks"]):
        first, gathered = positions.blocks[u(phase), block], full(0.0)
        for i in range(count):
            ratio = vectors[_VALUES, i] / positions.expected[u(phase), u(slots[i])]
            gathered += ratio * load(model.shares_by_position, n - slots[i] + first)
        store(segment.queue, _SHARE, queued, gathered * load(positions.by_position, phase, first))
        store(segment.queue, _SCAN, queued, count_from(first) * model.phases + phase)
        queued += LANES
    return queued


@subroutine
def _share_by_counts(
    model: Model,
    positions: Positions,
    segment: Segment,
    count: int,
    phase: int,
    ions: float,
    queued: int,
) -> int:
    """Repeat equation (4) until it settles. Returns the new length of the queue."""
    n, vectors, queue, row, step = model.elements, segment.vectors, segment.queue, phase, 0
    clip_level = model.clip_level / model.ion_intensity * _BELOW_ROUNDING
    for slot in range(0, n, WIDE):
        store(vectors, _COUNTS, slot, full_wide(0.0))
        store(vectors, _RATIO, slot, full_wide(0.0))
    for i in range(count):
        vectors[_COUNTS, u(segment.slots[i])] = vectors[_VALUES, i]
    while True:
        prior, position = positions.phases[u(row)], positions.position[u(row)]
        listed, whole, weight = prior["listed"], prior["whole"], prior["weight"]
        if step == 0:
            for c in range(0, listed, LANES):
                store(vectors, _IONS, c, load(positions.ions, row, c) * (ions / whole))
                store(queue, _SHARE, queued + c, full(0.0))
            level = prior["flat"] * ions / whole / n + 1e-20
        # Packet errors excuse no misfit if the background takes much, and average out in a crowd.
        error = model.packet_error if level * n < MISFIT_FLAT_SHARE * ions else LEAST_PACKET_ERROR
        rho = (MISFIT_PACKET_SIGMAS * error) ** 2 * min(2 * SEGMENT_PRIOR_IONS / weight, 1.0)
        for slot in range(0, n, WIDE):
            expected = full_wide(level)
            for c in range(listed):
                expected += vectors[_IONS, c] * load_wide(model.shares, n - int(position[c]) + slot)
            store(vectors, _RATIO, slot, expected)
        ratios, misfits, losses = full(0.0), full(0.0), full(0.0)
        for slot in range(0, n, LANES):
            y, mu = load(vectors, _COUNTS, slot), load(vectors, _RATIO, slot)
            # A clipped value is a lower bound, so it is taken to be at least what is expected.
            lost = where((y >= clip_level) & (mu > y), mu - y, 0)
            excess, ratio = where(y > 0, y + lost - mu, 0), (y + lost) / mu
            misfits += excess * excess / (1 + mu + rho * (mu - level) * (mu - level))
            store(vectors, _RATIO, slot, ratio)
            ratios, losses = ratios + ratio, losses + lost
        unassigned, missing = level * total(ratios), total(losses)
        for c in range(listed):
            gathered, offset = full(0.0), n - int(position[c])
            for slot in range(0, n, LANES):
                gathered += load(vectors, _RATIO, slot) * load(model.shares, offset + slot)
            queue[_SHARE, u(queued + c)] = vectors[_IONS, c] * total(gathered)
        blend, chi2, shared = (ions + missing) / (ions + missing + weight), full(0.0), full(0.0)
        for c in range(0, listed, LANES):
            old, shares = load(vectors, _IONS, c), load(queue, _SHARE, queued + c)
            new = blend * (shares + weight / whole * load(positions.ions, row, c))
            chi2, shared = chi2 + 2 * (new - old) * (new - old) / (new + old + 1), shared + shares
            store(vectors, _IONS, c, new)
        level, step = blend * (unassigned + weight / whole * prior["flat"]) / n + 1e-20, step + 1
        if total(chi2) > SETTLED_CHI2 and step < MAX_SHARING_STEPS:
            continue
        if row == model.phases or total(misfits) < n + MISFIT_SIGMAS * math.sqrt(2 * n):
            break
        _list_inverse(model, positions, segment, count, phase)
        row, step = model.phases, 0
    whole = unassigned + total(shared)
    if missing > 0 and listed > 0:
        # What clipping took is missing from the ion that caused it: the total stays as recorded.
        tallest = queued
        for c in range(queued, queued + listed):
            tallest = c if queue[_SHARE, c] > queue[_SHARE, tallest] else tallest
        missing = min(missing, queue[_SHARE, tallest] / 2)
        queue[_SHARE, tallest], whole = queue[_SHARE, tallest] - missing, whole - missing
    for c in range(0, listed, LANES):
        store(queue, _SHARE, queued, load(queue, _SHARE, queued) * (ions / whole))
        store(queue, _SCAN, queued, load(positions.position, row, c) * model.phases + phase)
        queued += LANES
    return queued


@subroutine
def _list_inverse(
    model: Model, positions: Positions, segment: Segment, count: int, phase: int
) -> None:
    """For a segment that the map cannot explain, list in the last row of `positions` the ions that
    stand out in its linear inverse, and the map's."""
    n, inverse = model.elements, positions.by_position[model.phases]
    ions, squares, lowest = 0.0, 0.0, math.inf
    for j in range(0, n, LANES):
        values = full(0.0)
        for i in range(count):
            values += segment.vectors[_VALUES, i] * load(model.inverse, n - segment.slots[i] + j)
        store(inverse, j, values)
    for j in range(n):
        lowest, squares = min(lowest, inverse[j]), squares + inverse[j] ** 2
        ions += inverse[j]
    noise = math.sqrt(abs(ions) + model.packet_error**2 * squares / len(model.delays))
    level = low = 0.0
    for j in range(n):
        if inverse[j] <= lowest + INVERSE_SIGMAS * noise:
            level, low = level + inverse[j], low + 1
    # No ion is negative, so a value far below zero is noise that the model does not know of.
    level, least = max(level / low, 0.0), max(INVERSE_SIGMAS * noise, -1.5 * lowest)
    for j in range(n):
        inverse[j] = inverse[j] - level if inverse[j] > level + least else 0.0
    for c in range(positions.phases[phase]["listed"]):
        j = int(positions.position[phase, c])
        inverse[j] = max(inverse[j], min(positions.ions[phase, c], noise))
    flat = max(level * n, min(positions.phases[phase]["flat"], noise))
    list_row(model, positions, model.phases, int64(0), n, flat)
