"""Moves each component's drift profile towards the counts that it is given."""

import math
from typing import Any

from acqd.decoding.poisson.kernels.profiles import encode, free_row, gaussian, is_sharp
from acqd.decoding.poisson.kernels.state import (
    GRADIENT,
    INFORMATION,
    MEAN,
    SCRATCH,
    SPARE,
    Residual,
    Shapes,
)
from acqd.decoding.poisson.model import (
    ISOTOPE_LEVEL,
    MAX_COMPONENTS,
    OWN_SHAPE_IONS,
    POSITION_Z2,
    RESHAPE_CHI2,
    RESHAPE_IONS,
    RESHAPE_SHARE,
    Model,
)
from acqd.jit import Records, inlined, subroutine
from acqd.jit import unsigned as u
from acqd.simd import LANES, Vector, count_from, full, load, maximum, store, total, where


@subroutine
def reshape(
    model: Model,
    shapes: Shapes,
    residual: Residual,
    components: Records,
    count: int,
    level: int,
    least_sigma: float,
) -> float:
    """Move each profile towards the counts that it is given. Returns the largest change, as a
    multiple of the least that is made."""
    scans, by_scan = model.elements * model.phases, residual.by_scan
    largest, is_smooth = 0.0, least_sigma > model.peak_sigma_scans
    for c in range(count):
        component = components[c]
        ions = component["ions"]
        if component["row"] == 0 or ions < POSITION_Z2:
            continue
        # A width that was only guessed, or that a wide window could not narrow, yields to any
        # evidence. But a few ions cannot improve on a profile that was measured on more.
        if is_sharp(model, component):
            is_rough = component["row"] <= ISOTOPE_LEVEL * MAX_COMPONENTS and not is_smooth
            is_rough |= component["is_new"] and 2 * component["sigma"] >= model.phases
        else:
            is_rough = component["is_new"]
        expected = component["prior_ions"] / component["prior_rate"]
        if not (is_rough or component["is_new"]) and ions < min(expected, RESHAPE_IONS):
            continue
        centre, sigma, shared, gain = _moments(shapes, residual, component)
        narrowest = max(component["sigma"] / 2, least_sigma if is_smooth else least_sigma / 2)
        sigma = min(max(sigma, narrowest), 2 * component["sigma"])
        first, length = gaussian(centre, sigma, scans, by_scan[SPARE])
        area, kept, by_chance, chi2 = full(0.0), full(0.0), full(0.0), full(0.0)
        for t in range(0, length, LANES):
            is_inside, phase = count_from(t) < length, residual.phase_of[u(first + t)]
            old = where(is_inside, _profile_at(shapes, component, first + t, scans), 0)
            # Each scan's own estimate, by one step of Newton's method, and its variance.
            variance = maximum(ions * old, 1 / load(residual.by_phase, INFORMATION, phase))
            common = load(residual.by_phase, MEAN, phase)
            own = variance * (load(by_scan, GRADIENT, first + t) - common)
            own = maximum(own + ions * old * (1 + common), 0)
            smooth = shared * load(by_scan, SPARE, t)
            size = maximum(where(own < 4 * smooth + 1, own, 4 * smooth + 1), smooth)
            trust = size * size / (size * size + OWN_SHAPE_IONS * (variance + 1))
            trust = where(is_inside, (0.0 if is_smooth else 1.0) * trust, 0)
            new = trust * own + (1 - trust) * smooth
            store(by_scan, SCRATCH, t, old)
            store(by_scan, SPARE, t, new)
            by_chance += 2 * trust * trust * variance / (smooth + 1)
            area, kept = area + new, kept + old
        for t in range(0, length, LANES):
            old, new = load(by_scan, SCRATCH, t), load(by_scan, SPARE, t) / total(area)
            chi2 += (new - old) * (new - old) / (new + old + 1e-12)
        least = RESHAPE_CHI2 * gain / 16 if is_rough else RESHAPE_CHI2 * gain + total(by_chance)
        change = 2 * (1 + total(chi2 - kept)) / (least / ions + RESHAPE_SHARE**2)
        if change > 1:
            if component["row"] <= level * MAX_COMPONENTS:
                component["row"] = free_row(components, count, level)
            component["centre"], component["sigma"] = centre % scans, sigma
            component["first"], component["length"] = first, length
            for t in range(0, length, LANES):
                store(shapes.profiles, component["row"], t, load(by_scan, SPARE, t) / total(area))
            encode(model, shapes, component)
            largest = max(largest, change)
    return largest


@inlined
def _moments(
    shapes: Shapes, residual: Residual, component: Any
) -> tuple[float, float, float, float]:
    """The centre, σ and ions of the counts that a component is given, and the gain: over a
    background, sharing moves a profile only 1 / gain of the way."""
    row, first, length = component["row"], component["first"], component["length"]
    information, place, square = full(0.0), full(0.0), full(0.0)
    for t in range(0, length, LANES):
        profile, offset = load(shapes.profiles, row, t), count_from(t - length / 2)
        phase = residual.phase_of[u(first + t)]
        information += profile * profile * load(residual.by_phase, INFORMATION, phase)
        place, square = place + profile * offset, square + profile * offset * offset
    gain = max(1.0, 2 / (total(information) * component["ions"]) - 1)
    centre, variance = length / 2 + total(place), total(square) - total(place) ** 2
    given, moving, widening = full(0.0), full(0.0), full(0.0)
    for t in range(0, length, LANES):
        profile, offset = load(shapes.profiles, row, t), count_from(t - centre)
        gradient = load(residual.by_scan, GRADIENT, first + t)
        # What all positions of a phase have in common is no evidence for this one.
        common = load(residual.by_phase, MEAN, residual.phase_of[u(first + t)])
        change = profile * (common + gain * (gradient - common))
        given, moving = given + profile * gradient, moving + change * offset
        widening += change * (offset * offset - variance)
    share = max(1.0 + total(given), 0.1)
    shift = min(max(total(moving) / share, -component["sigma"]), component["sigma"])
    sigma = math.sqrt(max(variance + total(widening) / share - shift * shift, 0.0))
    return first + centre + shift, sigma, component["ions"] * share, gain


@inlined
def _profile_at(shapes: Shapes, component: Any, scan: int, scans: int) -> Vector:
    values, t = full(0.0), scan - component["first"] + scans
    while t > -LANES:  # a vector can span the end of the period
        if t < component["length"]:
            is_inside = (count_from(t) >= 0) & (count_from(t) < component["length"])
            values += where(is_inside, load(shapes.profiles, component["row"], t), 0)
        t -= scans
    return values
