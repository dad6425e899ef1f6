"""Moves each component's drift profile towards the counts that it is given."""

import math

from acqd.decoding.poisson.kernels.profiles import (
    encode,
    free_row,
    gaussian,
    is_sharp,
)
from acqd.decoding.poisson.kernels.state import (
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
from acqd.jit import Records, single, subroutine
from acqd.jit import unsigned as u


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
    scans, gradient, vectors = model.elements * model.phases, residual.gradient, residual.vectors
    largest, is_smooth = 0.0, least_sigma > model.peak_sigma_scans
    for c in range(count):
        component = components[c]
        ions, first, length = component["ions"], component["first"], component["length"]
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
        profile, information = shapes.profiles[component["row"]], single(0)
        for t in range(length):
            information += profile[t] * profile[t] * vectors[INFORMATION, u(first + t)]
        # Over a background, sharing moves a profile only this much of the way: 1 / gain.
        gain = max(1.0, 2 / (information * ions) - 1)
        # The mean and variance of the profile, and how the counts that it is given would move them.
        centre = square = 0.0
        for t in range(length):
            centre, square = centre + profile[t] * t, square + profile[t] * t * t
        square -= centre * centre
        shared = shift = widening = 0.0
        for t in range(length):
            # What all positions of a phase have in common is no evidence for this one.
            common = vectors[MEAN, u(first + t)]
            change = profile[t] * (common + gain * (gradient[u(first + t)] - common))
            shared, shift = (
                shared + profile[t] * gradient[u(first + t)],
                shift + change * (t - centre),
            )
            widening += change * ((t - centre) ** 2 - square)
        shared = max(1 + shared, 0.1)
        shift = min(max(shift / shared, -component["sigma"]), component["sigma"])
        sigma = math.sqrt(max(square + widening / shared - shift * shift, 0.0))
        centre, shared = centre + shift, ions * shared
        narrowest = max(component["sigma"] / 2, least_sigma if is_smooth else least_sigma / 2)
        sigma = min(max(sigma, narrowest), 2 * component["sigma"])
        new = vectors[SPARE]
        new_first, new_length = gaussian(first + centre, sigma, scans, new)
        total, chi2, left, by_chance = 0.0, 0.0, 1.0, 0.0
        for t in range(new_length):
            at = new_first + t - first
            at += scans if at < 0 else -scans if at >= scans else 0
            old = vectors[SCRATCH, t] = profile[u(at)] if at < length else single(0)
            # This scan's own estimate, by one step of Newton's method, and its variance.
            variance = max(ions * old, 1 / vectors[INFORMATION, u(new_first + t)])
            common = vectors[MEAN, u(new_first + t)]
            own = ions * old * (1 + common) + variance * (gradient[u(new_first + t)] - common)
            own = max(own, 0.0)
            smooth = shared * new[t]
            size = max(min(own, 4 * smooth + 1), smooth) ** 2
            trust = 0.0 if is_smooth else size / (size + OWN_SHAPE_IONS * (variance + 1))
            new[t] = trust * own + (1 - trust) * smooth
            by_chance += 2 * trust * trust * variance / (smooth + 1)
            total, left = total + new[t], left - old
        for t in range(new_length):
            new[t] /= total
            chi2 += (new[t] - vectors[SCRATCH, t]) ** 2 / (new[t] + vectors[SCRATCH, t] + 1e-12)
        least = RESHAPE_CHI2 * gain / 16 if is_rough else RESHAPE_CHI2 * gain + by_chance
        size = 2 * (chi2 + left) / (least / ions + RESHAPE_SHARE**2)
        if size > 1:
            if component["row"] <= level * MAX_COMPONENTS:
                component["row"] = free_row(components, count, level)
            component["centre"], component["sigma"] = (first + centre) % scans, sigma
            component["first"], component["length"] = new_first, new_length
            for t in range(new_length):
                shapes.profiles[component["row"], t] = new[t]
            encode(model, shapes, component)
            largest = max(largest, size)
    return largest
