"""Shares the raw values of each segment among drift times: equation (4)."""

import math

from acqd.decoding.columns import Columns, end_of_segment
from acqd.decoding.poisson.kernels.state import Positions, Shapes
from acqd.decoding.poisson.model import (
    INVERSE_SIGMAS,
    LEAST_POINT_IONS,
    LEAST_SHARE,
    MAX_SHARING_STEPS,
    MISFIT_SIGMAS,
    SEGMENT_PRIOR_IONS,
    Model,
)
from acqd.jit import Records, subroutine
from acqd.jit import unsigned as u

# Rows of `Positions.vectors`.
_MAP, _IONS, _SHARED, _PART = range(4)
_SETTLED_CHI2 = 1.0


@subroutine
def list_positions(
    model: Model, shapes: Shapes, positions: Positions, components: Records, count: int
) -> float:
    """Add the components up, and list the map by phase. Returns a segment's flat background."""
    phases, scans, ions = model.phases, model.elements * model.phases, positions.vectors[_MAP]
    flat = 1e-9
    for phase in range(phases):
        positions.count[phase] = 0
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
                        listed = u(positions.count[u(phase)])
                        positions.position[u(phase), listed] = position
                        positions.ions[u(phase), listed], ions[u(s)] = ions[u(s)], 0.0
                        positions.count[u(phase)] += 1
                    s, phase = s + 1, phase + 1
                    if phase == phases:
                        position, phase = position + 1, 0
                        if s == scans:
                            s = position = 0
    for phase in range(phases):
        total, kept = flat, 0
        for c in range(positions.count[phase]):
            total += positions.ions[phase, c]
        for c in range(positions.count[phase]):
            positions.position[phase, u(kept)] = positions.position[phase, c]
            positions.ions[phase, u(kept)] = positions.ions[phase, c]
            kept += positions.ions[phase, c] > LEAST_SHARE * total
        positions.count[phase] = kept
    return flat


@subroutine
def share_bins(
    model: Model,
    columns: Columns,
    positions: Positions,
    flat: float,
    first_bin: int,
    end_bin: int,
    out: Records,
    written: int,
) -> int:
    """Write the decoded points of these bins. Returns the new number of points in `out`."""
    points, vectors, n, shares = columns.points, positions.vectors, model.elements, model.shares
    position, prior = positions.position, positions.ions
    end, column = columns.start[first_bin], first_bin
    scale, misfit_limit = 1 / model.ion_intensity, n + MISFIT_SIGMAS * math.sqrt(2 * n)
    rho = (3 * model.packet_error) ** 2
    while end < columns.start[u(end_bin)]:
        while end == columns.start[u(column + 1)]:
            column += 1
        first, end = end, end_of_segment(points, end, columns.start[u(column + 1)])
        phase = points[u(first)]["phase"]
        row, is_restarted = u(phase), False
        count, prior_flat = positions.count[row], flat
        if count == 0 and 2 * (end - first) < len(model.delays):
            continue
        total = 0.0
        for at in range(first, end):
            total += points[u(at)]["value"] * scale
        step = 0
        while True:
            if step == 0:
                # The map, scaled to this segment. It weighs more if it fills more positions.
                whole, squares = prior_flat, prior_flat * prior_flat / n
                for c in range(count):
                    whole, squares = whole + prior[row, c], squares + prior[row, c] ** 2
                for c in range(count):
                    vectors[_IONS, c] = prior[row, c] * (total / whole)
                background, weight = (
                    prior_flat * total / whole,
                    SEGMENT_PRIOR_IONS * whole / squares,
                )
            for c in range(count):
                vectors[_SHARED, c] = 0.0
            unassigned = misfit = missing = 0.0
            for at in range(first, end):
                point, mu = points[u(at)], background / n
                slot, y = n + point["slot"], point["value"] * scale
                for c in range(count):
                    vectors[_PART, c] = vectors[_IONS, c] * shares[u(slot - position[row, c])]
                    mu += vectors[_PART, c]
                if point["value"] >= model.clip_level:  # a lower bound, so expect what μ does
                    missing, y = missing + max(mu - y, 0.0), max(mu, y)
                elif y > 2:
                    misfit += (y - mu) ** 2 / (1 + mu + rho * (mu - background / n) ** 2)
                for c in range(count):
                    vectors[_SHARED, c] += vectors[_PART, c] * (y / mu)
                unassigned += background / n * (y / mu)
            step += 1
            if end - first == 1:
                break
            chi2, blend = 0.0, (total + missing) / (total + missing + weight * whole)
            for c in range(count):
                ions = blend * (vectors[_SHARED, c] + weight * prior[row, c])
                chi2 += (ions - vectors[_IONS, c]) ** 2 / (ions + vectors[_IONS, c] + 1)
                vectors[_IONS, c] = ions
            background = blend * (unassigned + weight * prior_flat)
            if 2 * chi2 > _SETTLED_CHI2 and step < MAX_SHARING_STEPS:
                continue
            if misfit < misfit_limit or is_restarted or 2 * (end - first) < len(model.delays):
                break
            count, prior_flat = _add_inverse(model, points[first:end], positions, phase, flat)
            row, is_restarted, step = u(model.phases), True, 0
        # What clipping took is missing from the ion that caused it, so the total stays as recorded.
        largest, slight, kept = 0, 0.0, unassigned
        for c in range(count):
            largest = c if vectors[_SHARED, c] > vectors[_SHARED, u(largest)] else largest
            is_slight = vectors[_SHARED, c] < LEAST_POINT_IONS * min(total, 1.0)
            slight, kept = slight + is_slight * vectors[_SHARED, c], kept + vectors[_SHARED, c]
            vectors[_SHARED, c] *= not is_slight
        if missing > 0 and count > 0:
            missing = min(missing, vectors[_SHARED, u(largest)] / 2)
            vectors[_SHARED, u(largest)] -= missing
            kept -= missing
        factor = model.ion_intensity * total / (kept - slight)
        for c in range(count):
            decoded = out[u(written)]
            decoded["value"], decoded["bin"] = factor * vectors[_SHARED, c], column
            decoded["scan"] = position[row, c] * model.phases + phase
            written += vectors[_SHARED, c] > 0
    return written


@subroutine
def _add_inverse(
    model: Model, segment: Records, positions: Positions, phase: int, flat: float
) -> tuple[int, float]:
    """For a segment that the map cannot explain, list in the last row of `positions` the ions that
    stand out in its linear inverse, and the map's. Returns their number, and its background."""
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
    for c in range(positions.count[phase]):
        j = positions.position[phase, c]
        inverse[j] = max(inverse[j], min(positions.ions[phase, c], noise))
    count = 0
    for j in range(n):
        positions.position[own, count], positions.ions[own, count] = j, inverse[j]
        count += inverse[j] > 0
    return count, max(level * n, min(flat, noise))
