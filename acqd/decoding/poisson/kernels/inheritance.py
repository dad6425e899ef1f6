"""How components pass from wide windows to narrow ones, and from an ion to its next isotopes."""

from typing import Any

from acqd.decoding.poisson.kernels.profiles import copy_row, free_row, is_sharp
from acqd.decoding.poisson.kernels.state import Shapes
from acqd.decoding.poisson.model import (
    BROAD_PRIOR_IONS,
    FADED_IONS,
    FLAT_PRIOR_IONS,
    FLAT_SIGMAS,
    GAUSSIAN_SCANS,
    ISOTOPE_LEVEL,
    MAX_COMPONENTS,
    MEMORY_BINS,
    POSITION_Z2,
    SHARP_PRIOR_IONS,
    SHARP_SHARE,
    Model,
)
from acqd.jit import Records, int64, subroutine

_MOST_REMEMBERED = 2 * MAX_COMPONENTS // 3  # which leaves room for what a window finds itself


@subroutine
def inherit(
    model: Model,
    wider: Records,
    wider_count: int,
    components: Records,
    count: int,
    part: float,
    ions: float,
) -> int:
    """Add the wider window's components to the `count` of this one, which is `part` of it and holds
    `ions`. The flat background is always the first. Returns the new count."""
    whole = 0.0
    for c in range(wider_count):
        whole += wider[c]["ions"]
    for c in range(wider_count):
        if c > 0 and (wider[c]["ions"] < FADED_IONS or count == MAX_COMPONENTS):
            continue
        at = count if c else 0
        components[at] = wider[c]
        component, prior, share = components[at], SHARP_PRIOR_IONS, max(part, SHARP_SHARE)
        if c == 0:
            prior, share = FLAT_PRIOR_IONS, part
        elif component["row"] > 0 and not is_sharp(model, component):
            prior, share = BROAD_PRIOR_IONS, part
        set_prior(component, prior, share * component["ions"])
        component["ions"], component["source"] = component["ions"] * ions / whole + 1e-3, c
        count += c > 0
    return count


@subroutine
def set_prior(component: Any, prior_ions: float, expected_ions: float) -> None:
    component["prior_ions"], component["is_new"], component["turn"] = prior_ions, False, 0
    component["prior_rate"] = prior_ions / max(expected_ions, 1e-3)
    component["is_gathered"] = False


@subroutine
def doubt_flat(model: Model, components: Records, count: int) -> None:
    """Shrink a background that broad features hide. Each position that they fill adds a variance
    equal to the window's ions."""
    ions = positions = 0.0
    for c in range(count):
        ions += components[c]["ions"]
        if components[c]["row"] > 0:
            positions += max(GAUSSIAN_SCANS * components[c]["sigma"] / model.phases - 1, 0.0)
    flat = components[0]["ions"]
    components[0]["ions"] *= max(1 - FLAT_SIGMAS**2 * positions * ions / flat**2, 0.2)


@subroutine
def is_clear(component: Any) -> bool:
    return bool(component["ions"] ** 2 * component["curvature"] >= POSITION_Z2)


@subroutine
def carry(model: Model, components: Records, count: int, column: int) -> int:
    """Keep the last window's recent species, whose heavier isotopes may follow. Returns their
    number plus one, since place 0 is left for the flat background."""
    kept = 1
    for c in range(1, count):
        component = components[c]
        is_own = component["row"] > ISOTOPE_LEVEL * MAX_COMPONENTS and is_sharp(model, component)
        if is_own and component["last_bin"] + MEMORY_BINS > column and kept < _MOST_REMEMBERED:
            component["ions"] *= SHARP_SHARE
            set_prior(component, SHARP_PRIOR_IONS, component["ions"])
            components[kept] = component
            kept += 1
    return kept


@subroutine
def remember(
    shapes: Shapes, components: Records, count: int, wider: Records, wider_count: int, column: int
) -> int:
    """Tell the window of isotopes what the peak that ends at `column` holds. Returns its count."""
    for c in range(1, count):
        component, at = components[c], components[c]["source"]
        if component["row"] == 0 or not (at < 0 or is_clear(component)):
            continue
        if at < 0 and wider_count < _MOST_REMEMBERED:
            at, wider_count = wider_count, wider_count + 1
        elif at < 0:
            continue
        elif component["ions"] < wider[at]["ions"]:
            wider[at]["last_bin"] = column
            continue
        row = component["row"]
        if row > (ISOTOPE_LEVEL + 1) * MAX_COMPONENTS:
            wider[at]["row"] = 0
            old, row = row, free_row(wider, wider_count, int64(ISOTOPE_LEVEL))
            copy_row(shapes.profiles, old, row, component["length"])
            copy_row(shapes.patterns, old, row, shapes.patterns.shape[1])
        wider[at] = component
        wider[at]["row"], wider[at]["last_bin"] = row, column
    return wider_count
