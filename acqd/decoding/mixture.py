"""Explains N counts as a few ions over a flat background, by maximum Poisson likelihood.

A position is the element in which an ion arrives. `fit` finds how many ions each of the chosen
positions holds. Everything works in a `Mixture`, and allocates nothing.
"""

import math
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from acqd.decoding.compiled import Floats, inlined, routine, step
from acqd.decoding.encoding import Encoding

Singles: TypeAlias = NDArray[np.float32]

# Evidence is a log-likelihood ratio. Beyond the ln N that trying N positions costs, it takes:
_SURE = 5.0
_LIKELY = 1.5

_TURNS = 40
_FEWEST_NEGATIVES = 50  # values of an inverse, to measure its noise by
_FLOOR = 1e-9  # of the total: it keeps every expected count above zero


class Code(NamedTuple):
    """An encoding, laid out for loops. Rows are padded to whole vector registers."""

    elements: int
    opens: int
    most: int
    """With more positions than this, a segment is not a few ions over a background."""
    by_slot: Floats
    """From index N − j, the share of position j in each slot. The background comes last."""
    by_position: Singles
    """From index N − i, the share of each position in slot i."""
    flat: Floats
    """The background's share in each slot."""
    inverse: Floats
    """From index N − j, the row of the inverse for position j."""
    contrast: float
    """The variance of the shares, times N."""
    sure: float
    """The evidence that a position needs."""
    likely: float
    """What is enough where a few counts are far too many to be background."""
    fewest_sure: float
    """No fewer ions can give that evidence."""
    fewest_likely: float
    skew: float
    """The evidence of an ion without background, over its Gaussian approximation."""
    adjacent: float
    """The evidence needed by a position that adjoins an ion, and may be the same peak."""
    is_coarse: bool
    """Whether an element has so few scans that a peak spans several."""

    @classmethod
    def of(cls, encoding: Encoding, phases: int) -> Self:
        shares, elements, opens = encoding.shares, len(encoding.bits), int(encoding.bits.sum())
        width = -(-elements // 16) * 16
        forwards = np.arange(elements + width) % elements
        sure, likely = math.log(elements) + _SURE, math.log(elements) + _LIKELY
        nats = math.log(max(elements / opens, 1.01))
        flat = (np.arange(width) < elements) / elements
        return cls(
            elements,
            opens,
            min(elements // 2, 16 + elements // 5, 160),
            np.append(shares[forwards], flat),
            shares[-forwards].astype(np.float32),
            flat,
            encoding.inverse[-forwards],
            float(shares.var() * elements),
            sure,
            likely,
            sure / nats,
            likely / nats,
            2 * nats / math.expm1(nats),
            0.5 * min(phases, 6),
            phases < 3,
        )


class Mixture(NamedTuple):
    """Component 0 is the background. Functions take and return the number of components."""

    counts: Floats
    """By slot, in ions."""
    position: NDArray[np.int64]
    ions: Floats
    prior: Floats
    """Ions that each component is credited with, beyond those in `counts`."""
    gain: Floats
    """Richardson-Lucy's factor for each component: 1 at the maximum, or less for an empty one."""
    expected: Floats
    ratio: Floats
    scratch: Floats
    """Rows that any step may overwrite, as it may the three arrays below."""
    sums: Singles
    filled: NDArray[Any]
    hessian: Floats

    @classmethod
    def empty(cls, code: Code) -> Self:
        counts, ions, prior, gain, expected, ratio = np.zeros((6, len(code.flat) + 16))
        width, most = len(code.flat), code.most + 1
        position = np.zeros(width + 2, np.int64)
        position[0] = -width  # which finds the background in `by_slot`
        return cls(
            counts[:width],
            position,
            ions,
            prior,
            gain,
            expected[:width],
            ratio[:width],
            np.zeros((4, width + 16)),
            np.zeros(width, np.float32),
            np.zeros(width + 4, [("ratio", "f4"), ("start", "u4")]),
            np.zeros((most, most + 1)),
        )


@step
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@step
def solve_exactly(code: Code, mix: Mixture, total: float) -> int:
    """If the inverse is nowhere negative, it is the maximum. Returns 0 components if not."""
    size, rounding = 1, 2e-7 * total  # the input may have been float32
    for j in range(code.elements):
        ions = dot(mix.counts, code.inverse[code.elements - j :])
        if ions < -rounding:
            return 0
        if ions > rounding:
            mix.position[size], mix.ions[size] = j, ions
            size += 1
    return size


@routine
def weigh(code: Code, mix: Mixture, size: int) -> None:
    """Bring `expected`, `ratio` and `gain` up to date with `ions`."""
    counts, expected, ratio = mix.counts, mix.expected, mix.ratio
    background = mix.ions[0] / code.elements
    for i in range(len(expected)):
        expected[i] = background
    for c in range(1, size):
        ions, shares = mix.ions[c], code.by_slot[code.elements - mix.position[c] :]
        for i in range(len(expected)):
            expected[i] += ions * shares[i]
    for i in range(len(ratio)):
        ratio[i] = counts[i] / expected[i]
    for c in range(size):
        mix.gain[c] = dot(ratio, code.by_slot[code.elements - mix.position[c] :])


@inlined
def fit(code: Code, mix: Mixture, size: int, total: float) -> None:
    """Maximise the likelihood over the components that there are, from the present `ions`."""
    if size > 2:
        _iterate(code, mix, size, total)
    elif size == 2:
        fit_lone(code, mix, total)
    else:
        mix.ions[0], mix.gain[0] = total, 1.0


@step
def fit_lone(code: Code, mix: Mixture, total: float) -> None:
    """The closed slots of a lone ion hold only background."""
    counts, shares, outside = mix.counts, code.by_slot[code.elements - mix.position[1] :], 0.0
    for i in range(len(counts)):
        outside += counts[i] * (shares[i] == 0)
    background = outside * code.elements / max(code.elements - code.opens, 1)
    mix.ions[0], mix.gain[0] = max(background, _FLOOR * total), 1.0
    mix.ions[1], mix.gain[1] = max(total - background, _FLOOR * total), 1.0


@routine
def _iterate(code: Code, mix: Mixture, size: int, total: float) -> None:
    ions, floor = mix.ions, _FLOOR * total
    is_done = False
    for turn in range(_TURNS + 1):
        weigh(code, mix, size)
        if is_done or turn == _TURNS:
            break
        # A Richardson-Lucy step is safe from anywhere, and Newton's is fast from nearby.
        if turn % 4:
            is_done = _newton_step(code, mix, size, floor) < 0.05
        else:
            for c in range(size):
                ions[c] = max(ions[c] * mix.gain[c] + mix.prior[c], floor)
            is_done = total < 8  # so few counts say little that the prior does not


@step
def _keep_above(mix: Mixture, elements: int, least: float, total: float) -> int:
    size, kept = 1, 0.0
    for c in range(1, elements + 1):
        if mix.ions[c] > least:
            mix.position[size], mix.ions[size] = mix.position[c], mix.ions[c]
            size, kept = size + 1, kept + mix.ions[c]
    for c in range(1, size):
        mix.ions[c] *= min(total / kept, 1.0)
    return size


@inlined
def fit_everything(code: Code, mix: Mixture, total: float) -> int:
    """Richardson-Lucy over all positions, from the inverse, which is nearly right for a crowd."""
    n = code.elements
    negatives, squares = 0, 0.0
    for j in range(n):
        ions = dot(mix.counts, code.inverse[n - j :])
        mix.position[j + 1], mix.ions[j + 1] = j, ions
        negatives, squares = negatives + (ions < 0), squares + min(ions, 0.0) ** 2
    if negatives >= max(_FEWEST_NEGATIVES, 0.4 * n):
        # Most positions are empty, so this is no crowd, but more noise than Poisson's.
        return _keep_above(mix, n, math.sqrt(2 * code.sure * squares / negatives), total)
    mix.ions[0] = _FLOOR * total
    for c in range(1, n + 1):
        mix.ions[c] = max(mix.ions[c], 0.01 * total / n)
    for _ in range(8 + 2000 // max(n, 20)):
        weigh(code, mix, n + 1)
        for c in range(1, n + 1):
            mix.ions[c] *= mix.gain[c]
    return n + 1


@inlined
def _newton_step(code: Code, mix: Mixture, size: int, floor: float) -> float:
    """Returns twice the log-likelihood that the step should gain."""
    system, ions = mix.hessian, mix.ions
    curvature, weighted, slope = mix.scratch[0], mix.scratch[1][: len(mix.counts)], mix.scratch[2]
    for i in range(len(weighted)):
        curvature[i] = mix.ratio[i] / mix.expected[i]
    for c in range(size):
        shares = code.by_slot[code.elements - mix.position[c] :]
        for i in range(len(weighted)):
            weighted[i] = curvature[i] * shares[i]
        for d in range(c, size):
            system[c, d] = dot(weighted, code.by_slot[code.elements - mix.position[d] :])
        pull = mix.prior[c] / ions[c]
        system[c, size] = slope[c] = mix.gain[c] + pull - 1
        # A falling component is made to land on zero, not beyond it (Coleman and Li's scaling).
        system[c, c] += (pull + max(-slope[c], 0.0) + 1e-7) / ions[c]
    for c in range(size):
        for d in range(c + 1, size):
            factor = system[c, d] / system[c, c]
            for e in range(d, size + 1):
                system[d, e] -= factor * system[c, e]
    promised = 0.0
    for c in range(size - 1, -1, -1):
        change = system[c, size]
        for d in range(c + 1, size):
            change -= system[c, d] * system[d, size]
        system[c, size] = change = change / system[c, c]
        promised += change * slope[c]
        ions[c] = max(ions[c] + change, 0.02 * ions[c], floor)
    return promised
