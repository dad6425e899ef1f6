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
from acqd.jit import Records, Singles, inlined, subroutine
from acqd.jit import unsigned as u
from acqd.simd import (
    LANES,
    WIDE,
    count_from,
    full,
    full_wide,
    load,
    load_wide,
    maximum,
    store,
    total,
    where,
)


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
    scale, area = -0.5 / 64 / (sigma * sigma), full(0.0)
    for t in range(0, length, LANES):
        # exp(x) is exp(x / 64) to the power of 64, and the series of that is short.
        offset = count_from(first + t - centre)
        x = maximum(scale * offset * offset, -0.6)
        value = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x / 24)))
        for _ in range(6):
            value *= value
        value = where(count_from(t) < length, value, 0)
        store(profile, t, value)
        area += value
    for t in range(0, length, LANES):
        store(profile, t, load(profile, t) / total(area))
    return first % scans, length


@subroutine
def encode(model: Model, shapes: Shapes, component: Any) -> None:
    """Make a component's pattern from its profile."""
    scans, row, unwrapped = model.elements * model.phases, component["row"], shapes.unwrapped
    component["rho"], component["is_gathered"] = packet_variance(model, component["sigma"]), False
    component["peak"] = 1 / len(model.delays) / max(2.5 * component["sigma"], 1.0)
    component["peak"] = max(component["peak"], 1 / scans)
    for s in range(0, len(unwrapped), WIDE):
        store(unwrapped, s, full_wide(0.0))
    for t in range(0, component["length"], LANES):
        profile, start = load(shapes.profiles, row, t), component["first"] + t
        for m in range(len(model.delays)):
            s = start + model.delays[u(m)]
            s -= scans if s - t >= scans else 0
            store(unwrapped, s, load(unwrapped, s) + model.packets[u(m)] * profile)
    for s in range(0, scans, WIDE):
        store(shapes.patterns, row, s, load_wide(unwrapped, s) + load_wide(unwrapped, scans + s))
    clear_padding(shapes.patterns, row, scans)


@inlined
def clear_padding(rows: Singles, row: int, scans: int) -> None:
    """Zero the rest of the last wide vector."""
    for s in range(scans - scans % LANES, (scans + WIDE - 1) // WIDE * WIDE, LANES):
        store(rows, row, s, where(count_from(s - scans) < 0, load(rows, row, s), 0))


@inlined
def copy_row(rows: Singles, source: int, target: int, length: int) -> None:
    for s in range(0, length, LANES):
        store(rows, target, s, load(rows, source, s))


@inlined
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
    component["mirror_information"] = component["rho"] = component["peak"] = 0.0
    component["is_gathered"] = False


@inlined
def is_sharp(model: Model, component: Any) -> bool:
    """At the least width of a broad one, it is a sharp one that a wide window could not narrow."""
    return bool(component["sigma"] <= 1.1 * BROAD_WIDTHS * model.peak_sigma_scans)
