"""The `poisson` decoder: find ions in pooled neighbourhoods, then count them in each segment.

A tile's window is the tile and its eight neighbours. Encoding commutes with pooling, so the sum of
a window is a segment too, with the evidence of all its members. What is found there is the start,
and a weak prior, for the fit of each segment in the tile.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from acqd.decoding.compiled import Floats, inlined, loop, step, wide
from acqd.decoding.encoding import Encoding
from acqd.decoding.flanks import FEWEST_PHASES, level_flanks
from acqd.decoding.mixture import (
    Code,
    Mixture,
    dot,
    fit,
    fit_everything,
    fit_lone,
    solve_exactly,
)
from acqd.decoding.search import search
from acqd.decoding.strips import LANES, Strips, collect, has_room, write
from acqd.decoding.survey import Strays

_PRIOR_IONS = 2.0  # what a window's proportions weigh against the counts of one of its segments
_PLAIN = 4.0  # ions that make up for one of background, when an ion is taken without a search
_LEAST_IONS = 0.02  # less than this is not worth a point in the result

_TILE = np.dtype([("total", "f8"), ("squares", "f8"), ("points", "i8"), ("end", "i8")])
_CELL = np.dtype([("total", "f8"), ("outside", "f8"), ("points", "i8")])


class _Window(NamedTuple):
    pooled: Floats
    """Tiles × slots, summed over three strips. Tile t is row t + 1."""
    tiles: NDArray[Any]
    """The tallies of the last four strips' tiles, in the same rows. Strip s is at s mod 4."""
    cells: NDArray[Any]
    """The tallies of one strip's segments. `outside` is in the closed slots of the first ion."""
    position: NDArray[np.int64]
    share: Floats
    """Of the window's counts, for each component."""
    segments: float
    """How many a window sums."""


def solve(strips: Strips, encoding: Encoding, strays: Strays) -> Any:
    code = Code.of(encoding, strips.phases)
    mix = Mixture.empty(code)
    window = _Window(
        np.zeros((strips.tiles + 2, len(mix.counts))),
        np.zeros((4, strips.tiles + 2), _TILE),
        np.zeros(LANES * strips.phases, _CELL),
        mix.position.copy(),
        mix.ions.copy(),
        min(3 * LANES, strips.bins) * strips.phases * min(3 / strips.tiles, 1.0),
    )
    background = strays.per_segment * window.segments
    # An ion that can be told from the background by its pattern also stands out by its total.
    least = max(code.fewest_likely, background + 2.5 * math.sqrt(background))
    limits = strays.ion, float(least), background + 5 * math.sqrt(background)
    decoded = collect(strips, lambda s, out: _solve(strips, code, mix, window, *limits, s, out))
    if strays.is_measured and strips.phases >= FEWEST_PHASES:
        return level_flanks(decoded, strays.ion)
    return decoded


@loop
def _solve(
    strips: Strips,
    code: Code,
    mix: Mixture,
    window: _Window,
    ion: float,
    least: float,
    stray_limit: float,
    strip: int,
    out: NDArray[Any],
) -> tuple[int, int]:
    """Decode from `strip` on. A window of fewer than `least` ions is not searched."""
    start, tallies, count = strips.start, window.tiles, len(strips.total)
    written, tallied = wide(0), -2
    full = max(code.opens, stray_limit)  # points that may be an exact pattern, however faint
    for s in range(strip, count):
        below, above = max(s - 1, 0), min(s + 2, count)
        total = strips.total[below] + strips.total[s] + strips.total[above - 1]
        ions = max(total / ion, start[above] - start[below])
        if (start[s] == start[s + 1]) | (ions < min(least, full)):
            continue
        if not has_room(
            start[s + 1] - start[s], strips.elements, strips.phases, len(out) - written
        ):
            return s, written
        for near in range(max(s - 1, tallied + 1), s + 2):
            members = strips.points[start[max(near, 0)] : start[min(near + 1, count)]]
            _tally(members, tallies[near & 3])
        left, own, right = tallies[(s - 1) & 3], tallies[s & 3], tallies[(s + 1) & 3]
        tallied = s + 1
        is_pooled, end = False, wide(start[s])
        for tile in range(strips.tiles):
            filled = own[tile + 1]["points"]
            end += filled
            total = squares = 0.0
            for row in range(tile, tile + 3):
                total += left[row]["total"] + own[row]["total"] + right[row]["total"]
                squares += left[row]["squares"] + own[row]["squares"] + right[row]["squares"]
            # `|` and `&` make one branch, where `or` and `and` make several unpredictable ones.
            has_ions = (total >= least * ion) | (total * total >= least * squares)
            if not ((filled > 0) & has_ions) | (filled >= full):
                continue
            if not is_pooled:
                _pool(strips.points[start[below] : start[above]], window.pooled, code.elements)
                is_pooled = True
            size = _find_ions(code, mix, window, tile, ion, stray_limit)
            ions = max(own[tile + 1]["total"] / ion, filled)
            if size > 1 or ions >= min(code.fewest_sure, code.opens):
                points = strips.points[end - filled : end]
                written = _count_ions(
                    points,
                    code,
                    mix,
                    window,
                    size,
                    total,
                    ion,
                    strips.phases,
                    s * LANES,
                    out,
                    written,
                )
    return count, written


@step
def _tally(points: NDArray[Any], tallies: NDArray[Any]) -> None:
    """The first and last rows wrap round, unless there is just one tile."""
    # Running sums, and then their differences: unlike a loop for each tile, this has no branches.
    rows, total, squares, count = tallies[1:-1], 0.0, 0.0, 0
    for point in points:
        row, value = rows[point["tile"]], point["value"]
        total, squares, count = total + value, squares + value * value, count + 1
        row["total"], row["squares"], row["end"] = total, squares, count
    total, squares, count = 0.0, 0.0, 0
    for row in rows:
        is_filled = row["end"] > 0
        row["total"] = (row["total"] - total) * is_filled
        row["squares"] = (row["squares"] - squares) * is_filled
        row["points"], row["end"] = (row["end"] - count) * is_filled, 0
        total, squares, count = (
            total + row["total"],
            squares + row["squares"],
            count + row["points"],
        )
    if len(rows) > 1:
        tallies[0], tallies[-1] = rows[-1], rows[0]


@step
def _pool(points: NDArray[Any], pooled: Floats, elements: int) -> None:
    """The first and last rows continue into the neighbouring elements, unless there is one tile."""
    tiles = len(pooled) - 2
    for row in range(1, tiles + 1):
        for i in range(pooled.shape[1]):
            pooled[row, i] = 0.0
    members = pooled[1:]
    for point in points:
        members[point["tile"], point["slot"]] += point["value"]
    if tiles > 1:
        before, last, first, after = pooled[0][1:], pooled[tiles], pooled[1][1:], pooled[tiles + 1]
        for i in range(elements - 1):
            before[i], after[i] = last[i], first[i]
        pooled[0, 0], after[elements - 1] = last[elements - 1], pooled[1, 0]


@step
def _read_window(pooled: Floats, tile: int, ion: float, counts: Floats) -> float:
    """Fill `counts`, in ions, and return their sum."""
    before, own, after = pooled[tile], pooled[tile + 1], pooled[tile + 2]
    total = squares = 0.0
    for i in range(len(counts)):
        counts[i] = (before[i] + own[i] + after[i]) / ion
        total += counts[i]
        squares += counts[i] * counts[i]
    if squares >= total:
        return total
    # Each value is at least one ion, so these pulses are smaller than the frame's.
    scale = total / max(squares, 1e-300)
    for i in range(len(counts)):
        counts[i] *= scale
    return total * scale


@inlined
def _find_ions(
    code: Code, mix: Mixture, window: _Window, tile: int, ion: float, stray_limit: float
) -> int:
    """Search a tile's window, and leave its components in `window`."""
    total = _read_window(window.pooled, tile, ion, mix.counts)
    size, window.share[0] = wide(1), 1.0
    if total < code.fewest_likely:
        return size
    # Most windows hold the ion that the last one did, and then there is nothing to search for.
    mix.position[1], mix.prior[0], mix.prior[1] = window.position[1], 0.0, 0.0
    fit_lone(code, mix, total)
    is_spread = total * total >= min(code.opens / 2, code.fewest_sure) * dot(mix.counts, mix.counts)
    if is_spread and mix.ions[0] * _PLAIN < total - code.fewest_sure:
        size = 2
    else:
        mix.ions[0] = total
    if size == 1 or mix.ions[0] >= 2 * code.fewest_likely:
        size = search(code, mix, size, total, stray_limit)
    for c in range(size):
        window.position[c] = mix.position[c]
        window.share[c] = mix.ions[c] * mix.gain[c] / total
    return max(size, 1)


@inlined
def _count_ions(
    points: NDArray[Any],
    code: Code,
    mix: Mixture,
    window: _Window,
    size: int,
    pooled: float,
    ion: float,
    phases: int,
    first_bin: int,
    out: NDArray[Any],
    written: int,
) -> int:
    """Decode the segments of one tile, whose window holds the intensity `pooled`."""
    cells, n, opens, end = window.cells, code.elements, code.opens, 0
    _tally_cells(points, code.by_slot[n - window.position[1] :], size > 1, cells)
    while end < len(points):
        phase, first = wide(points[end]["cell"] // LANES), end
        for cell in range(phase * LANES, (phase + 1) * LANES):
            end += cells[cell]["points"]
        for cell in range(phase * LANES, (phase + 1) * LANES):
            tally = cells[cell]
            total, outside, filled = tally["total"], tally["outside"], tally["points"]
            if not filled:
                continue
            tally["total"], tally["outside"], tally["points"] = 0.0, 0.0, 0
            unit, column = min(ion, total / filled), first_bin + cell % LANES
            is_full, is_simple = filled >= opens, size <= 2 and outside < code.fewest_sure * unit
            found, is_exact = 0, is_full and not outside
            if not is_simple or (is_full and not is_exact):
                _read_segment(points[first:end], cell, unit, mix.counts)
                found = solve_exactly(code, mix, total / unit) if is_full else 0
                is_exact = found > 0
                if not is_exact and not is_simple:
                    background = window.share[0] * pooled / window.segments / unit
                    found = _fit_segment(code, mix, window, size, total / unit, background)
            if not found and size == 2:
                # A lone ion: its closed slots tell how much in its open ones is background.
                inside, prior = total - outside, 0.0 if is_full else _PRIOR_IONS * unit
                closed = prior * window.share[0] * (n - opens) / n
                level = (outside + closed) / (inside + prior - closed)
                mix.ions[1] = inside * (1 - level * opens / max(n - opens, 1)) / unit
                found, mix.position[1] = 2, window.position[1]
            for c in range(1, found):
                if is_exact or mix.ions[c] > _LEAST_IONS:
                    scan = mix.position[c] * phases + phase
                    write(out[written], scan, column, mix.ions[c] * unit)
                    written += 1
    return written


@step
def _tally_cells(points: NDArray[Any], shares: Floats, has_ion: bool, cells: NDArray[Any]) -> None:
    for point in points:
        tally = cells[point["cell"]]
        tally["total"] += point["value"]
        tally["outside"] += point["value"] * (not has_ion or shares[point["slot"]] == 0)
        tally["points"] += 1


@step
def _read_segment(points: NDArray[Any], cell: int, unit: float, counts: Floats) -> None:
    for i in range(len(counts)):
        counts[i] = 0.0
    for point in points:
        if point["cell"] == cell:
            counts[point["slot"]] = point["value"] / unit


@inlined
def _fit_segment(
    code: Code, mix: Mixture, window: _Window, size: int, total: float, background: float
) -> int:
    """Share `mix.counts` among the window's components, and any that only this segment shows."""
    if total >= code.fewest_sure:
        # Where peaks overlap, most segments still lie wholly in the slots of one of them.
        for c in range(1, size):
            mix.position[1] = window.position[c]
            fit_lone(code, mix, total)
            if mix.ions[0] < _LEAST_IONS:
                return 2
    for c in range(size):
        mix.position[c], mix.prior[c] = window.position[c], _PRIOR_IONS * window.share[c]
        mix.ions[c] = total * (window.share[c] + 1e-3)
    fit(code, mix, size, total)
    size, occupied = search(code, mix, size, total, math.inf), 0
    if not size:
        return fit_everything(code, mix, total)
    for c in range(size):
        mix.ions[c] *= mix.gain[c]
        occupied += c > 0 and mix.ions[c] > 1
    # A crowd leaves few closed slots to measure the background in, and noise can only raise it.
    excess = mix.ions[0] - background
    if occupied >= 4 and 0 < excess < min(2 * math.sqrt(occupied * total), total / 3):
        for c in range(1, size):
            mix.ions[c] *= 1 + excess / (total - mix.ions[0])
    return size
