"""Whether a weak ion belongs where it was found, or at its mirror."""

import math

from acqd.decoding.poisson.kernels.profiles import clear_padding, copy_row, encode, free_row
from acqd.decoding.poisson.kernels.residual import predict
from acqd.decoding.poisson.kernels.state import EXPECTED, SCRATCH, VARIANCE, Residual, Shapes
from acqd.decoding.poisson.model import LOG_LIKELIHOOD_GAIN, MAX_COMPONENTS, POSITION_Z2, Model
from acqd.jit import Records, Singles, inlined, subroutine
from acqd.simd import LANES, WIDE, full_wide, load, load_wide, maximum, store, total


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
    by_scan, is_predicted = residual.by_scan, False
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
        if not is_predicted:
            predict(shapes, residual, components, count)
            is_predicted = True
        # How μ would change with the ion at its mirror, and how much of that the counts show.
        shift, row = (mirror - offset) % n * phases, component["row"]
        for s in range(0, shift, LANES):
            store(by_scan, SCRATCH, s, load(shapes.patterns, row, scans - shift + s))
        for s in range(0, scans - shift, LANES):
            store(by_scan, SCRATCH, shift + s, load(shapes.patterns, row, s))
        clear_padding(by_scan, SCRATCH, scans)
        informations, scores = full_wide(0.0), full_wide(0.0)
        for s in range(0, scans, WIDE):
            change = load_wide(by_scan, SCRATCH, s) - load_wide(shapes.patterns, row, s)
            change *= component["ions"]
            weight = change / maximum(load_wide(by_scan, VARIANCE, s) + change * 0.5, 1e-3)
            informations += weight * change
            scores += weight * (load_wide(counts, s) - load_wide(by_scan, EXPECTED, s))
        information, score = total(informations), total(scores)
        if information <= component["mirror_information"]:
            continue  # a wider window saw more of this ion
        share = score / information
        # Isomers lie close together, so the nearer place is the likelier.
        log_odds = score - information / 2
        log_odds += math.log(min(offset, n - offset) / min(mirror, n - mirror))
        if log_odds > 0:
            if component["row"] <= level * MAX_COMPONENTS:
                old, row = component["row"], free_row(components, count, level)
                copy_row(shapes.profiles, old, row, component["length"])
                component["row"] = row
            component["centre"] = (component["centre"] + shift) % scans
            component["first"] = (component["first"] + shift) % scans
            encode(model, shapes, component)
            shift, share, is_predicted = scans - shift, 1 - share, False
        # If the counts clearly want a part of it at each place, there is an ion at both.
        is_both = share > 0 and share * share * information > 2 * LOG_LIKELIHOOD_GAIN
        component["mirror_shift"], component["mirror_information"] = shift, information
        component["mirror_probability"] = 1 / (1 + math.exp(min(abs(log_odds), 30.0)))
        component["mirror_share"] = share if is_both else component["mirror_probability"]


@inlined
def _strong_partner(phases: int, components: Records, count: int, weak: int) -> int:
    """The component with the most ions in the phases of `weak`, if it has more than `weak` does."""
    partner, most = -1, components[weak]["ions"] / components[weak]["sigma"] / math.sqrt(2)
    for c in range(count):
        ions, sigma = components[c]["ions"], components[c]["sigma"]
        width2 = sigma**2 + components[weak]["sigma"] ** 2
        if ions * ions > most * most * width2 and c != weak and sigma <= phases:
            distance = (components[c]["centre"] - components[weak]["centre"]) / phases
            distance = (distance - math.floor(distance + 0.5)) * phases
            overlap = ions / math.sqrt(width2) * math.exp(-0.5 * distance * distance / width2)
            partner, most = (c, overlap) if overlap > most else (partner, most)
    return partner
