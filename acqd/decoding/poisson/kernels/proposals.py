"""Adds components where a window's decoded residual stands out from its noise."""

import math

import numpy as np

from acqd.decoding.poisson.kernels.profiles import (
    encode,
    free_row,
    gaussian,
    start_component,
)
from acqd.decoding.poisson.kernels.state import (
    BEST,
    INFORMATION,
    MEAN,
    NOISE,
    SCRATCH,
    SPARE,
    Residual,
    Shapes,
)
from acqd.decoding.poisson.model import (
    GAUSSIAN_SCANS,
    LOG_LIKELIHOOD_GAIN,
    MAX_COMPONENTS,
    PROPOSAL_Z2,
    SAME_WIDTH,
    Model,
)
from acqd.jit import Records, Singles, int64, single, subroutine
from acqd.jit import unsigned as u

_WIDTH_BITS = 31


@subroutine
def propose(
    model: Model,
    shapes: Shapes,
    residual: Residual,
    components: Records,
    count: int,
    level: int,
    least_sigma: float,
    most_sigma: float,
    rival_share: float,
) -> tuple[int, bool]:
    """Add a component wherever the gradient stands out. Returns the new number of components, and
    whether weaker proposals may have had to wait."""
    phases, scans, vectors = model.phases, model.elements * model.phases, residual.vectors
    best, known = vectors[BEST], count
    slope = noise = 0.0
    for phase in range(phases):
        slope, noise = slope + vectors[MEAN, phase], noise + vectors[NOISE, phase]
    strongest = _score_widths(model, residual, least_sigma, most_sigma)
    least = max(PROPOSAL_Z2, rival_share * strongest)
    while strongest > least and count < MAX_COMPONENTS - 1:
        centre = 0
        while best[centre] < strongest:
            centre += 1
        sigma = math.sqrt((4.0 ** (best.view(np.int32)[centre] & _WIDTH_BITS) - 1) / 6)
        sigma = sigma if sigma > SAME_WIDTH * least_sigma else least_sigma
        component = components[count]
        # One step of Newton's method from zero. Without a background, z² is the number of counts.
        variance = max(GAUSSIAN_SCANS * sigma, 1.0) / vectors[INFORMATION, centre]
        ions = max(strongest, math.sqrt(strongest * variance))
        start_component(component, ions, free_row(components, count, level), centre, sigma)
        profile = shapes.profiles[component["row"]]
        component["first"], component["length"] = gaussian(float(centre), sigma, scans, profile)
        encode(model, shapes, component)
        count += 1
        reach = min(int(3 * sigma + 1), scans // 2)
        for s in range(centre - reach, centre + reach + 1):
            best[s + (scans if s < 0 else -scans if s >= scans else 0)] = 0
        # Its ghosts lie in its own phases.
        for s in range(centre - int(2 * sigma), centre - int(2 * sigma) + phases):
            if s <= centre + int(2 * sigma):
                for ghost in range(s % phases, scans, phases):
                    best[u(ghost)] *= best[u(ghost)] >= strongest / 2
        strongest = _largest(best, scans)
    # More flat background than the wider window has: an ion that leaks through the closed gate.
    flats = 0
    for c in range(count):
        flats += components[c]["row"] == 0
    if count == known < MAX_COMPONENTS and flats < 2 and slope > 0:
        z2 = slope * slope / noise
        if z2 > 2 * LOG_LIKELIHOOD_GAIN:
            start_component(components[count], max(z2, slope / noise), int64(0), int64(0), math.inf)
            count += 1
    return count, least > PROPOSAL_Z2


@subroutine
def _score_widths(model: Model, residual: Residual, least_sigma: float, most_sigma: float) -> float:
    """At each scan, the best z² of a peak of any width. Returns the best of all.

    The gradient is smoothed with (¼, ½, ¼) at spacings of 1, 2, 4, … scans. The number of those
    steps is kept in the last bits of z², so that one comparison keeps both.
    """
    phases, scans, vectors = model.phases, model.elements * model.phases, residual.vectors
    smooth, spare, best = vectors[SCRATCH], vectors[SPARE], vectors[BEST].view(np.int32)
    noise, spare_noise, gradient = vectors[NOISE], vectors[MEAN], residual.gradient
    padded = len(residual.expected)
    for s in range(padded):
        smooth[s], best[s] = gradient[s] - spare_noise[s], 0
    sigma, steps = 0.0, 0
    while True:
        if sigma * SAME_WIDTH >= least_sigma or least_sigma < 0.8:
            scale = single(max(1.0, GAUSSIAN_SCANS * sigma * (1.065 if steps == 1 else 1.03)))
            keep, label = np.int32(~_WIDTH_BITS), np.int32(steps)
            for s in range(padded):
                z2 = scale * smooth[s] * abs(smooth[s]) / (noise[s] + single(1e-20))
                best[s] = max(best[s], np.int32(np.float32(z2).view(np.int32) & keep | label))
        spacing, steps = 1 << steps, steps + 1
        sigma = math.sqrt(sigma * sigma + spacing * spacing / 2)
        if sigma > most_sigma:
            return _largest(vectors[BEST], scans)
        _smooth(smooth, spare, scans, spacing)
        smooth, spare = spare, smooth
        if spacing < phases:
            _smooth(noise, spare_noise, scans, spacing)
            noise, spare_noise = spare_noise, noise


@subroutine
def _smooth(values: Singles, smooth: Singles, scans: int, spacing: int) -> None:
    half, quarter, step = single(0.5), single(0.25), u(spacing)
    for s in range(spacing):
        last = u(scans - spacing + s)
        smooth[s] = half * values[s] + quarter * (values[last] + values[u(s) + step])
        smooth[last] = half * values[last] + quarter * (values[last - step] + values[s])
    for s in range(scans - 2 * spacing):
        middle = u(s) + step
        smooth[middle] = half * values[middle] + quarter * (values[s] + values[middle + step])


@subroutine
def _largest(values: Singles, length: int) -> float:
    """Of values that are not negative, whose bits are ordered as they are."""
    bits, largest = values.view(np.int32), np.int32(0)
    for i in range(length):
        largest = max(largest, bits[i])
    return float(np.int32(largest).view(np.float32))
