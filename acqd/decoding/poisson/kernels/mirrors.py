"""Whether a weak ion belongs where it was found, or at its mirror."""

import math

from acqd.decoding.poisson.kernels.profiles import encode, free_row
from acqd.decoding.poisson.kernels.state import Residual, Shapes
from acqd.decoding.poisson.model import (
    LOG_LIKELIHOOD_GAIN,
    MAX_COMPONENTS,
    POSITION_Z2,
    Model,
)
from acqd.jit import Records, Singles, single, subroutine
from acqd.jit import unsigned as u


@subroutine
def judge_mirrors(
    model: Model,
    shapes: Shapes,
    counts: Singles,
    residual: Residual,
    components: Records,
    count: int,
    level: int,
) -> None:
    """Move each weak component to the likelier of its two places, and note the other's odds."""
    n, phases, scans = model.elements, model.phases, model.elements * model.phases
    expected, variance, change = residual.expected, residual.variance, residual.vectors[0]
    for c in range(count):
        component = components[c]
        if component["sigma"] > phases or component["ions"] < POSITION_Z2:
            continue
        strong = _strong_partner(phases, components, count, c)
        if strong < 0:
            continue
        offset = round((component["centre"] - components[strong]["centre"]) / phases) % n
        mirror = model.mirror[offset]
        if mirror < 0:
            continue
        # How μ would change with the ion at its mirror, and how much of that the counts show.
        shift, ions = (mirror - offset) % n * phases, single(component["ions"])
        pattern = shapes.patterns[component["row"]]
        for s in range(shift):
            change[s] = ions * (pattern[u(scans - shift + s)] - pattern[s])
        for s in range(scans - shift):
            change[u(shift + s)] = ions * (pattern[s] - pattern[u(shift + s)])
        information = score = single(0)
        for s in range(scans):
            weight = change[s] / max(variance[s] + change[s] * single(0.5), single(1e-3))
            information += weight * change[s]
            score += weight * (counts[s] - expected[s])
        if information <= component["mirror_information"]:
            continue  # a wider window saw more of this ion
        share = score / information
        # Isomers lie close together, so the nearer place is the likelier.
        log_odds = score - information / 2
        log_odds += math.log(min(offset, n - offset) / min(mirror, n - mirror))
        if log_odds > 0:
            if component["row"] <= level * MAX_COMPONENTS:
                old, row = component["row"], free_row(components, count, level)
                for t in range(component["length"]):
                    shapes.profiles[row, t] = shapes.profiles[old, t]
                component["row"] = row
            component["centre"] = (component["centre"] + shift) % scans
            component["first"] = (component["first"] + shift) % scans
            encode(model, shapes, component)
            for s in range(scans):
                expected[s] += change[s]
                variance[s] = max(variance[s] + change[s], expected[s])
            shift, share = scans - shift, 1 - share
        # If the counts clearly want a part of it at each place, there is an ion at both.
        is_both = share > 0 and share * share * information > 2 * LOG_LIKELIHOOD_GAIN
        component["mirror_shift"], component["mirror_information"] = shift, information
        component["mirror_probability"] = 1 / (1 + math.exp(min(abs(log_odds), 30.0)))
        component["mirror_share"] = share if is_both else component["mirror_probability"]


@subroutine
def _strong_partner(phases: int, components: Records, count: int, weak: int) -> int:
    """The component with the most ions in the phases of `weak`, if it has more than `weak` does."""
    partner, most = -1, components[weak]["ions"] / components[weak]["sigma"] / math.sqrt(2)
    for c in range(count):
        if c != weak and components[c]["sigma"] <= phases:
            distance = (components[c]["centre"] - components[weak]["centre"]) / phases
            distance = (distance - round(distance)) * phases
            width2 = components[c]["sigma"] ** 2 + components[weak]["sigma"] ** 2
            height = components[c]["ions"] / math.sqrt(width2)
            if height > most:
                overlap = height * math.exp(-0.5 * distance * distance / width2)
                partner, most = (c, overlap) if overlap > most else (partner, most)
    return partner
