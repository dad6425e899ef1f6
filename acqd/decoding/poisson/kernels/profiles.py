"""Drift profiles g, and the raw patterns E that they give: equation (1)."""

import math
from typing import Any

from acqd.decoding.poisson.kernels.state import Shapes
from acqd.decoding.poisson.model import (
    BROAD_WIDTHS,
    GAUSSIAN_SCANS,
    MAX_COMPONENTS,
    MEMORY_BINS,
    NEW_PRIOR_IONS,
    Model,
)
from acqd.jit import Records, Singles, inlined, single, subroutine
from acqd.jit import unsigned as u


@subroutine
def free_row(components: Records, count: int, level: int) -> int:
    """A row of `Shapes` that belongs to this level, and that no component uses."""
    first, used = 1 + level * MAX_COMPONENTS, 0
    for c in range(count):
        if components[c]["row"] >= first:
            used |= 1 << (components[c]["row"] - first)
    row = 0
    while used >> row & 1:
        row += 1
    return first + row


@subroutine
def gaussian(centre: float, sigma: float, scans: int, profile: Singles) -> tuple[int, int]:
    """Write a Gaussian of sum 1, out to 4σ + 1. Returns its first scan and its length."""
    first = math.ceil(centre - min(4 * sigma + 1, scans / 2))
    length = min(math.floor(centre + 4 * sigma + 1) + 1 - first, scans)
    # Neighbouring values have a ratio that itself changes by a constant factor.
    scale, offset = -0.5 / (sigma * sigma), first - centre
    value, ratio = math.exp(scale * offset * offset), math.exp(scale * (2 * offset + 1))
    factor, total = math.exp(2 * scale), 0.0
    for t in range(length):
        profile[t] = value
        total += value
        value, ratio = value * ratio, ratio * factor
    for t in range(length):
        profile[t] *= single(1 / total)
    return first % scans, length


@subroutine
def encode(model: Model, shapes: Shapes, component: Any) -> None:
    """Make a component's pattern from its profile."""
    scans, length = model.elements * model.phases, component["length"]
    component["rho"] = packet_variance(model, component["sigma"])
    component["peak"] = 1 / len(model.delays) / max(2.5 * component["sigma"], 1.0)
    component["peak"] = max(component["peak"], 1 / scans)
    profile, pattern = shapes.profiles[component["row"]], shapes.patterns[component["row"]]
    for s in range(len(pattern)):
        pattern[s] = 0
    for m in range(len(model.delays)):
        first, share = component["first"] + model.delays[m], model.packets[m]
        first -= scans if first >= scans else 0
        before_wrap = min(length, scans - first)
        for t in range(before_wrap):
            pattern[u(first + t)] += share * profile[t]
        for t in range(length - before_wrap):
            pattern[t] += share * profile[u(before_wrap + t)]


@subroutine
def packet_variance(model: Model, sigma: float) -> float:
    """ρ of equation (2). The scans of one packet share its error, so it does not average out."""
    return model.packet_error**2 * min(max(GAUSSIAN_SCANS * sigma, 1.0), model.phases)


@subroutine
def start_component(component: Any, ions: float, row: int, centre: int, sigma: float) -> None:
    component["ions"], component["row"], component["is_new"] = ions, row, True
    component["centre"], component["sigma"] = centre, sigma
    component["prior_ions"], component["prior_rate"] = NEW_PRIOR_IONS, 0.0
    component["source"], component["last_bin"] = -1, -MEMORY_BINS
    component["first"] = component["length"] = component["mirror_shift"] = 0
    component["mirror_probability"] = component["mirror_share"] = 0.0
    component["mirror_information"] = component["rho"] = 0.0


@inlined
def is_sharp(model: Model, component: Any) -> bool:
    """At the least width of a broad one, it is a sharp one that a wide window could not narrow."""
    return bool(component["sigma"] <= 1.1 * BROAD_WIDTHS * model.peak_sigma_scans)
