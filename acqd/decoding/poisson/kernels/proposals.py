"""Adds components where a window's decoded residual stands out from its noise."""

import math

from acqd.decoding.poisson.kernels.profiles import encode, free_row, gaussian, start_component
from acqd.decoding.poisson.kernels.residual import repeat
from acqd.decoding.poisson.kernels.state import (
    BEST,
    BEST_SIGMA,
    GRADIENT,
    INFORMATION,
    LIMIT,
    MEAN,
    NOISE,
    SCRATCH,
    SMOOTH_NOISE,
    SPARE,
    SPARE_NOISE,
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
from acqd.jit import Records, inlined, int64, subroutine
from acqd.jit import unsigned as u
from acqd.simd import (
    LANES,
    WIDE,
    bits,
    count_from,
    full,
    largest,
    load,
    load_wide,
    lowest_bit,
    maximum,
    store,
    where,
)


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
    by_scan, by_phase, phase_of = residual
    scans, known = model.elements * model.phases, count
    strongest = _score_widths(model, residual, least_sigma, most_sigma)
    least = max(PROPOSAL_Z2, rival_share * strongest)
    while strongest > least and count < MAX_COMPONENTS - 1:
        centre = int64(0)
        while not bits(load(by_scan, BEST, centre) >= strongest):
            centre += LANES
        centre += lowest_bit(bits(load(by_scan, BEST, centre) >= strongest))
        sigma, component = float(by_scan[BEST_SIGMA, centre]), components[count]
        sigma = sigma if sigma > SAME_WIDTH * least_sigma else least_sigma
        # One step of Newton's method from zero. Without a background, z² is the number of counts.
        variance = max(GAUSSIAN_SCANS * sigma, 1.0) / by_phase[INFORMATION, phase_of[centre]]
        ions = max(strongest, math.sqrt(strongest * variance))
        start_component(component, ions, free_row(components, count, level), centre, sigma)
        profile = shapes.profiles[component["row"]]
        component["first"], component["length"] = gaussian(float(centre), sigma, scans, profile)
        encode(model, shapes, component)
        count, strongest = count + 1, _next_best(model, residual, centre, sigma, strongest)
    # More flat background than the wider window has: an ion that leaks through the closed gate.
    flats, slope, noise = 0, 0.0, 0.0
    for c in range(count):
        flats += components[c]["row"] == 0
    for phase in range(model.phases):
        slope, noise = slope + by_phase[MEAN, phase], noise + by_phase[NOISE, phase]
    if count == known < MAX_COMPONENTS and flats < 2 and slope > 0:
        z2 = slope * slope / noise
        if z2 > 2 * LOG_LIKELIHOOD_GAIN:
            start_component(components[count], max(z2, slope / noise), int64(0), int64(0), math.inf)
            count += 1
    return count, least > PROPOSAL_Z2


@inlined
def _next_best(model: Model, residual: Residual, centre: int, sigma: float, z2: float) -> float:
    """Strike out the scores of a peak, and of its ghosts, which lie in its own phases."""
    by_scan, by_phase, phase_of = residual
    phases, scans = model.phases, model.elements * model.phases
    reach, best = min(int(3 * sigma + 1), scans // 2), full(0.0)
    for s in range(centre - reach, centre + reach + 1):
        by_scan[BEST, u(s + (scans if s < 0 else -scans if s >= scans else 0))] = 0
    for phase in range(phases):
        distance = abs(phase - int64(phase_of[centre]))
        by_phase[LIMIT, phase] = z2 / 2 if min(distance, phases - distance) <= 2 * sigma else 0.0
    repeat(by_phase, int64(LIMIT), phases, phases + LANES)
    for s in range(0, scans, LANES):
        scores = load(by_scan, BEST, s)
        scores = where(scores >= load(by_phase, LIMIT, phase_of[u(s)]), scores, 0)
        store(by_scan, BEST, s, scores)
        best = maximum(scores, best)
    return float(largest(best))


@subroutine
def _score_widths(model: Model, residual: Residual, least_sigma: float, most_sigma: float) -> float:
    """At each scan, the best z² of a peak of any width, and that width. Returns the best of all.

    The gradient is smoothed with (¼, ½, ¼) at spacings of 1, 2, 4, … scans.
    """
    by_scan, by_phase, phase_of = residual
    phases, scans = model.phases, model.elements * model.phases
    start = (scans + LANES - 1) // LANES * LANES  # leaves room for a margin that wraps round
    smooth, spare, noise, spare_noise = int64(SCRATCH), int64(SPARE), int64(NOISE), SMOOTH_NOISE
    for s in range(0, scans, LANES):
        common = load(by_phase, MEAN, phase_of[u(s)])
        store(by_scan, smooth, start + s, load(by_scan, GRADIENT, s) - common)
        store(by_scan, BEST, s, full(0.0))
    sigma, spacing, strongest = 0.0, 1, 0.0
    while True:
        if sigma * SAME_WIDTH >= least_sigma or least_sigma < 0.8:
            strongest = max(_score(model, residual, smooth, start, noise, sigma), strongest)
        sigma = math.sqrt(sigma * sigma + spacing * spacing / 2)
        if sigma > most_sigma:
            return strongest
        for s in range(0, spacing, LANES):
            before = load(by_scan, smooth, start + scans - s - LANES)
            store(by_scan, smooth, start - s - LANES, before)
            store(by_scan, smooth, start + scans + s, load(by_scan, smooth, start + s))
        for s in range(start, start + scans, WIDE):
            sides = load_wide(by_scan, smooth, s - spacing)
            sides += load_wide(by_scan, smooth, s + spacing)
            store(by_scan, spare, s, 0.5 * load_wide(by_scan, smooth, s) + 0.25 * sides)
        smooth, spare = spare, smooth
        if spacing < phases:
            for p in range(0, phases, LANES):
                sides = load(by_phase, noise, p + phases - spacing)
                sides += load(by_phase, noise, p + spacing)
                store(by_phase, spare_noise, p, 0.5 * load(by_phase, noise, p) + 0.25 * sides)
            noise, spare_noise = spare_noise, SMOOTH_NOISE + SPARE_NOISE - spare_noise
            repeat(by_phase, noise, phases, 2 * phases + LANES)
        spacing *= 2


@inlined
def _score(
    model: Model, residual: Residual, smooth: int, start: int, noise: int, sigma: float
) -> float:
    """Keep the z² of this width where it is the best so far. Returns the best that is of use."""
    by_scan, by_phase, phase_of = residual
    scans, quietest, strongest = model.elements * model.phases, full(-math.inf), full(0.0)
    # The scans that are averaged. The factors allow for the smoothing not being quite Gaussian.
    scale = max(1.0, GAUSSIAN_SCANS * sigma * (1.065 if sigma < 1 else 1.03))
    for phase in range(0, model.phases, LANES):
        quietest = maximum(0 - load(by_phase, noise, phase), quietest)
    least = math.sqrt(-largest(quietest) * PROPOSAL_Z2 / scale)
    for first in range(0, scans, WIDE):
        if not bits(load_wide(by_scan, smooth, start + first) > least):
            continue
        for s in range(first, first + WIDE, LANES):
            slope, best = load(by_scan, smooth, start + s), load(by_scan, BEST, s)
            z2 = scale * slope * slope / (load(by_phase, noise, phase_of[u(s)]) + 1e-20)
            z2 = where((slope > 0) & (count_from(s - scans) < 0), z2, 0)
            store(by_scan, BEST_SIGMA, s, where(z2 > best, sigma, load(by_scan, BEST_SIGMA, s)))
            store(by_scan, BEST, s, maximum(z2, best))
            strongest = maximum(z2, strongest)
    return float(largest(strongest))
