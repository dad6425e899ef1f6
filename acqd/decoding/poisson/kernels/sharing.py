"""Shares the raw values of each segment among drift times: equation (4)."""

import math

import numpy as np

from acqd.decoding.columns import Columns, end_of_segment
from acqd.decoding.poisson.kernels.state import Positions, Shapes
from acqd.decoding.poisson.model import (
    INVERSE_SIGMAS,
    LEAST_IONS,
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
from acqd.jit import Doubles, Records, inlined, int64, single, subroutine
from acqd.jit import unsigned as u

# Rows of `Positions.vectors`.
_MAP, _IONS, _SHARED, _PART = range(4)
_KEPT_BITS = -(2**24)  # eight digits are far below the noise, and the rest would not compress
# Multiples of these fill the unit interval evenly.
_GOLDEN, _SILVER = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1


@subroutine
def list_positions(
    model: Model, shapes: Shapes, positions: Positions, components: Records, count: int
) -> float:
    """Add the components up, and list the map by phase. Returns a segment's flat background."""
    phases, scans, ions = model.phases, model.elements * model.phases, positions.vectors[_MAP]
    flat = 1e-9
    for phase in range(phases):
        positions.listed[phase] = 0
    for is_listing in (False, True):
        for c in range(count):
            component = components[c]
            if component["row"] == 0 and not is_listing:
                flat += component["ions"] / phases
            for is_mirror in (False, True):
                share = component["mirror_share"] if is_mirror else 1 - component["mirror_share"]
                if share < LEAST_SHARE:
                    continue
                s = (component["first"] + is_mirror * component["mirror_shift"]) % scans
                position, phase = divmod(s, phases)
                for t in range(component["length"]):
                    if not is_listing:
                        ions[u(s)] += (
                            share * component["ions"] * shapes.profiles[component["row"], t]
                        )
                    elif ions[u(s)] > 0:
                        listed = u(positions.listed[u(phase)])
                        positions.position[u(phase), listed] = position
                        positions.ions[u(phase), listed], ions[u(s)] = ions[u(s)], 0.0
                        positions.listed[u(phase)] += 1
                    s, phase = s + 1, phase + 1
                    if phase == phases:
                        position, phase = position + 1, 0
                        if s == scans:
                            s = position = 0
    for phase in range(phases):
        largest, kept = flat, 0
        for c in range(positions.listed[phase]):
            largest = max(largest, positions.ions[phase, c])
        least = min(LEAST_IONS, LEAST_SHARE * largest)
        for c in range(positions.listed[phase]):
            positions.position[phase, u(kept)] = positions.position[phase, c]
            positions.ions[phase, u(kept)] = positions.ions[phase, c]
            kept += positions.ions[phase, c] > least
        positions.listed[phase] = kept
        _weigh(model, positions, phase, flat)
    return flat


@inlined
def _weigh(model: Model, positions: Positions, row: int, flat: float) -> None:
    """The map of a phase weighs more if it fills more positions."""
    whole, squares = flat, flat * flat / model.elements
    for c in range(positions.listed[row]):
        whole, squares = whole + positions.ions[row, c], squares + positions.ions[row, c] ** 2
    positions.priors[row, 0] = whole
    positions.priors[row, 1] = SEGMENT_PRIOR_IONS * whole * whole / squares


@subroutine
def share_bins(
    model: Model,
    columns: Columns,
    positions: Positions,
    flat: float,
    origin: int,
    first_bin: int,
    end_bin: int,
    out: Records,
    written: int,
) -> int:
    """Write the decoded points of these bins. Returns the new number of points in `out`."""
    points, shared = columns.points, positions.vectors[_SHARED]
    end, column, scale = columns.start[first_bin], first_bin, 1 / model.ion_intensity
    while end < columns.start[u(end_bin)]:
        while end == columns.start[u(column + 1)]:
            column += 1
        first, end = end, end_of_segment(points, end, columns.start[u(column + 1)])
        row = phase = int64(points[u(first)]["phase"])
        count, can_be_an_ion = positions.listed[u(row)], 2 * (end - first) >= len(model.delays)
        if count == 0 and not can_be_an_ion:
            continue
        total = 0.0
        for at in range(first, end):
            total += points[u(at)]["value"] * scale
        if not can_be_an_ion:
            unassigned = _share_by_map(model, points, first, end, positions, row, flat)
        else:
            unassigned, row = _share_by_counts(
                model, points, first, end, positions, row, flat, total
            )
            count = positions.listed[u(row)]
        shared_out = unassigned
        for c in range(count):
            shared_out += shared[c]
        lump = LUMP_IONS * min(total, 1.0) * shared_out / total
        _lump(shared, count, lump, (column - origin + 0.5) * _GOLDEN + phase * _SILVER)
        for c in range(count):
            decoded = out[u(written)]
            value = np.float64(shared[c] * (model.ion_intensity * total / shared_out))
            decoded["value"] = np.int64(value.view(np.int64) & _KEPT_BITS).view(np.float64)
            decoded["bin"], decoded["scan"] = (
                column,
                positions.position[u(row), c] * model.phases + phase,
            )
            written += shared[c] > 0
    return written


@inlined
def _lump(shared: Doubles, count: int, lump: float, start: float) -> None:
    """Gather the shares below `lump` into fewer, by systematic sampling. `start` varies evenly
    from segment to segment, so that each position gets its due on average."""
    small = 0.0
    for c in range(count):
        small += shared[c] if shared[c] < lump else 0.0
    is_negligible = small < LEAST_SHARE * lump
    size = small / max(math.ceil(small / lump), 1)
    owed = size * (start - math.floor(start))
    for c in range(count):
        if shared[c] < lump:
            owed += shared[c]
            shared[c] = 0.0
            while owed >= size and not is_negligible:
                shared[c], owed = shared[c] + size, owed - size


@inlined
def _share_by_map(
    model: Model, points: Records, first: int, end: int, positions: Positions, row: int, flat: float
) -> float:
    """For a segment too sparse to disagree with the map. Returns the background's share."""
    n, count, shared = model.elements, positions.listed[u(row)], positions.vectors[_SHARED]
    position, ions, part = positions.position[row], positions.ions[row], positions.vectors[_PART]
    unassigned, level = 0.0, flat / n
    for at in range(first, end):
        slot, mu = n + points[u(at)]["slot"], level
        for c in range(count):
            part[c] = ions[c] * model.shares[u(slot - position[c])]
            mu += part[c]
        ratio = points[u(at)]["value"] / (mu * model.ion_intensity)
        for c in range(count):
            shared[c] = (shared[c] if at > first else 0.0) + part[c] * ratio
        unassigned += level * ratio
    return unassigned


@inlined
def _share_by_counts(
    model: Model,
    points: Records,
    first: int,
    end: int,
    positions: Positions,
    row: int,
    flat: float,
    total: float,
) -> tuple[float, int]:
    """Repeat equation (4) until it settles. Returns the background's share, and the row of
    `positions` that was used in the end."""
    n, vectors, scale = model.elements, positions.vectors, 1 / model.ion_intensity
    ions, shared = vectors[_IONS], vectors[_SHARED]
    counts, ratio, slots = positions.slots[0], positions.slots[1], positions.slots.shape[1]
    clip_level, step = single(model.clip_level * scale), 0
    for i in range(slots):
        counts[i] = 0
    for at in range(first, end):
        counts[points[u(at)]["slot"]] = points[u(at)]["value"] * scale
    while True:
        count, position, prior = positions.listed[row], positions.position[row], positions.ions[row]
        whole, weight = positions.priors[row, 0], positions.priors[row, 1]
        if step == 0:
            for c in range(count):
                ions[c] = prior[c] * (total / whole)
            level = single(flat * total / whole / n + 1e-20)
        # Packet errors excuse no misfit if the background takes much, and average out in a crowd.
        error = model.packet_error if level * n < MISFIT_FLAT_SHARE * total else LEAST_PACKET_ERROR
        rho = single(
            (MISFIT_PACKET_SIGMAS * error) ** 2 * min(2 * SEGMENT_PRIOR_IONS / weight, 1.0)
        )
        for i in range(slots):
            ratio[i] = level
        for c in range(count):
            amount, offset = single(ions[c]), u(n - position[c])
            for i in range(slots):
                ratio[i] += amount * model.shares[offset + u(i)]
        unassigned = misfit = missing = single(0)
        for i in range(slots):
            y, mu = counts[i], ratio[i]
            # A clipped value is a lower bound, so it is taken to be at least what is expected.
            lost = mu - y if (y >= clip_level) & (mu > y) else single(0)
            excess = y + lost - mu if y > 0 else single(0)
            misfit += excess * excess / (single(1) + mu + rho * (mu - level) * (mu - level))
            ratio[i] = (y + lost) / mu
            unassigned, missing = unassigned + level * ratio[i], missing + lost
        chi2, blend = 0.0, (total + missing) / (total + missing + weight)
        for c in range(count):
            gathered, offset = single(0), u(n - position[c])
            for i in range(slots):
                gathered += ratio[i] * model.shares[offset + u(i)]
            shared[c] = ions[c] * gathered
            new = blend * (shared[c] + weight / whole * prior[c])
            chi2, ions[c] = chi2 + 2 * (new - ions[c]) ** 2 / (new + ions[c] + 1), new
        level, step = single(blend * (unassigned + weight / whole * flat) / n + 1e-20), step + 1
        if chi2 > SETTLED_CHI2 and step < MAX_SHARING_STEPS:
            continue
        if row == model.phases or misfit < n + MISFIT_SIGMAS * math.sqrt(2 * n):
            break
        flat = _add_inverse(model, points[first:end], positions, row, flat)
        row, step = model.phases, 0
    if missing > 0 and count > 0:
        # What clipping took is missing from the ion that caused it: the total stays as recorded.
        largest = 0
        for c in range(count):
            largest = c if shared[c] > shared[largest] else largest
        shared[largest] -= min(float(missing), shared[largest] / 2)
    return float(unassigned), row


@subroutine
def _add_inverse(
    model: Model, segment: Records, positions: Positions, phase: int, flat: float
) -> float:
    """For a segment that the map cannot explain, list in the last row of `positions` the ions that
    stand out in its linear inverse, and the map's. Returns its background."""
    n, inverse, own = model.elements, positions.vectors[_IONS], model.phases
    total = squares = 0.0
    for j in range(n):
        inverse[j] = 0.0
    for at in range(len(segment)):
        y, first = segment[at]["value"] / model.ion_intensity, n - segment[at]["slot"]
        for j in range(n):
            inverse[j] += y * model.inverse[u(first + j)]
        total += y
    lowest = math.inf
    for j in range(n):
        lowest, squares = min(lowest, inverse[j]), squares + inverse[j] ** 2
    noise = math.sqrt(total + model.packet_error**2 * squares / len(model.delays))
    level = low = 0.0
    for j in range(n):
        if inverse[j] <= lowest + INVERSE_SIGMAS * noise:
            level, low = level + inverse[j], low + 1
    # No ion is negative, so a value far below zero is noise that the model does not know of.
    level, least = max(level / low, 0.0), max(INVERSE_SIGMAS * noise, -1.5 * lowest)
    for j in range(n):
        inverse[j] = inverse[j] - level if inverse[j] > level + least else 0.0
    for c in range(positions.listed[phase]):
        j = positions.position[phase, c]
        inverse[j] = max(inverse[j], min(positions.ions[phase, c], noise))
    count = 0
    for j in range(n):
        positions.position[own, count], positions.ions[own, count] = j, inverse[j]
        count += inverse[j] > 0
    positions.listed[own], flat = count, max(level * n, min(flat, noise))
    _weigh(model, positions, own, flat)
    return flat
