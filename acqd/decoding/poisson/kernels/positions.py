"""The map of a window, listed by phase for sharing."""

from acqd.decoding.poisson.kernels.state import Positions, Shapes
from acqd.decoding.poisson.model import LEAST_IONS, LEAST_SHARE, SEGMENT_PRIOR_IONS, Model
from acqd.jit import Records, subroutine
from acqd.jit import unsigned as u
from acqd.simd import (
    LANES,
    WIDE,
    bits,
    full,
    full_wide,
    largest,
    load,
    load_wide,
    lowest_bit,
    maximum,
    store,
    total,
    where,
)


@subroutine
def list_positions(
    model: Model, shapes: Shapes, positions: Positions, components: Records, count: int
) -> None:
    """Add the components up, and list the sum."""
    phases, scans, ions = model.phases, model.elements * model.phases, shapes.unwrapped
    flat, lowest, highest = 1e-9, scans, 0
    for s in range(0, len(ions) if count > 1 else 0, WIDE):
        store(ions, s, full_wide(0.0))
    for c in range(count):
        component = components[c]
        flat += component["ions"] / phases if component["row"] == 0 else 0.0
        for is_mirror in range(2 if component["row"] else 0):
            share = component["mirror_share"] if is_mirror else 1 - component["mirror_share"]
            if share >= LEAST_SHARE:
                first = (component["first"] + is_mirror * component["mirror_shift"]) % scans
                lowest, highest = min(lowest, first), max(highest, first + component["length"])
                for t in range(0, component["length"], LANES):
                    part = share * component["ions"] * load(shapes.profiles, component["row"], t)
                    store(ions, first + t, load(ions, first + t) + part)
    if highest > scans:
        for s in range(0, highest - scans, LANES):
            store(ions, s, load(ions, s) + load(ions, scans + s))
        lowest, highest = 0, scans
    first, end = lowest // phases, (highest + phases - 1) // phases
    for phase in range(phases):
        for position in range(first, end):
            positions.by_position[phase, u(position)] = ions[u(position * phases + phase)]
    for phase in range(phases):
        list_row(model, positions, phase, first, end, flat)


@subroutine
def list_row(
    model: Model, positions: Positions, row: int, first: int, end: int, flat: float
) -> None:
    """List what is worth keeping of `by_position[row, first:end]`, and work out its μ."""
    by_position, n, phase = positions.by_position, model.elements, positions.phases[row]
    tallest, whole, squares, listed, blocks = full(flat), full(0.0), full(0.0), 0, 0
    store(by_position, row, end, full(0.0))
    for start in range(first, end, LANES):
        tallest = maximum(tallest, load(by_position, row, start))
    least = min(LEAST_IONS, LEAST_SHARE * largest(tallest))
    while first < end:
        lanes = bits(load(by_position, row, first) > least)
        if not lanes:
            first += LANES
            continue
        first += lowest_bit(lanes)
        ions = load(by_position, row, first)
        ions = where(ions > least, ions, 0)
        store(by_position, row, first, ions)
        whole, squares, lanes = whole + ions, squares + ions * ions, bits(ions > 0)
        while lanes:
            position = positions.position[row, u(listed)] = first + lowest_bit(lanes)
            positions.ions[row, u(listed)] = by_position[row, u(position)]
            listed, lanes = listed + 1, lanes & (lanes - 1)
        positions.blocks[row, u(blocks)] = first
        first, blocks = first + LANES, blocks + 1
    store(positions.ions, row, listed, full(0.0))
    phase["listed"], phase["blocks"], phase["flat"] = listed, blocks, flat
    phase["whole"] = flat + total(whole)
    # The map weighs more if it fills more positions.
    phase["weight"] = SEGMENT_PRIOR_IONS * phase["whole"] ** 2 / (flat * flat / n + total(squares))
    for slot in range(0, n if listed else 0, WIDE):
        expected = full_wide(flat / n)
        for c in range(listed):
            shares = load_wide(model.shares, n - int(positions.position[row, c]) + slot)
            expected += positions.ions[row, c] * shares
        store(positions.expected, row, slot, expected)
