"""Which positions hold ions: a score test adds them to a mixture, and a fit weeds them out."""

import math
from typing import Any

from numpy.typing import NDArray

from acqd.decoding.compiled import Floats, inlined, routine, step
from acqd.decoding.mixture import Code, Mixture, Singles, dot, fit, weigh

_FEW_IONS = 40.0  # of background. With more, an ion is either plain or not there.
_TIED = 0.6  # of the best evidence. Ties enter together, and the fit shares the counts among them.


@routine
def search(code: Code, mix: Mixture, size: int, total: float, stray_limit: float) -> int:
    """Add positions to a fitted mixture until the counts demand no more; 0 if they demand too many.

    Background of more than `stray_limit` ions is more than the frame's stray counts explain.
    """
    for _ in range(64):
        background = mix.ions[0]
        is_lenient = stray_limit < background < _FEW_IONS
        usual = code.elements + 3 * math.sqrt(code.elements) - 4 * size  # χ², if the fit is good
        fewest = code.fewest_likely if is_lenient else code.fewest_sure
        # A missing ion shows as background, or in χ² if two others cover all its slots.
        if background < min(size, 2) * fewest and (
            size <= 2 or total < 3 * fewest or dot(mix.counts, mix.ratio) - total < usual
        ):
            break
        _score(code, mix, size)
        grown = _add_positions(code, mix, size, total, code.likely if is_lenient else code.sure)
        if grown == size:
            break
        if grown > code.most + 1:
            return 0
        fit(code, mix, grown, total)
        size, before = _drop_refuted(mix, grown), size
        if size <= before and is_lenient:
            break
    return size


@step
def _add_positions(code: Code, mix: Mixture, size: int, total: float, needed: float) -> int:
    evidence, estimate, n = mix.scratch[0], mix.scratch[1], code.elements
    for c in range(1, size):
        evidence[mix.position[c]] = 0.0
    best, likely = 0.0, 0
    for j in range(n):
        best = max(best, evidence[j])
        likely += evidence[j] >= code.likely
    if best >= code.sure:
        needed = max(_TIED * best, code.sure)
    elif likely >= 3 and mix.ions[0] >= _FEW_IONS:
        needed = code.likely  # chance gives one such position now and then, but not a crowd
    else:
        needed = max(needed, best - 0.5)
    grown = size
    if best >= needed:
        for j in range(n):
            if evidence[j] >= needed:
                mix.position[grown] = j
                grown += 1
    if best < code.sure and mix.ions[0] < _FEW_IONS and grown > size + 1:
        grown = size  # a few counts that fit several positions
    if grown == size and code.is_coarse:
        mix.position[grown] = _widest_peak(evidence[:n], code.sure)
        grown += mix.position[grown] >= 0
    if grown == size:
        for c in range(1, size):
            for side in range(-1, 2, 2):
                j = (mix.position[c] + side) % n
                if evidence[j] >= code.adjacent:
                    mix.position[grown], evidence[j] = j, 0.0
                    grown += 1
    added = 0.0
    for c in range(size, grown):
        mix.ions[c], mix.prior[c] = min(estimate[mix.position[c]], total), 0.0
        added += mix.ions[c]
    mix.ions[0] = max(mix.ions[0] - added, 0.05 * mix.ions[0])
    return grown


@inlined
def _score(code: Code, mix: Mixture, size: int) -> None:
    """Rao's score test of every position: its evidence and its ions, in the first scratch rows."""
    n, width = code.elements, len(mix.counts)
    evidence, estimate, weight = mix.scratch[0], mix.scratch[1], mix.scratch[2]
    gain, sums = mix.scratch[3], mix.sums
    if size == 1:
        scale = n / mix.ions[0]
        for i in range(width):
            mix.ratio[i] = mix.counts[i] * scale
    elif size == 2:
        weigh(code, mix, size)
    # One or two large values fit half of all positions, so they count as no more than the next,
    # unless there is a crowd already, and ions may indeed be in half of all positions.
    cap = _largest(mix.ratio, min(2, code.opens // 4) if size <= 8 else 0)
    ratios, weights = _correlate(mix.ratio[:n], cap, code.by_position, mix.filled, sums), 0.0
    # What more background could do as well is no evidence, so it is projected out.
    if size == 1:
        information = code.contrast * n / mix.ions[0]
        for j in range(width):
            gain[j] = max(sums[j] - ratios / n, 0.0)
            estimate[j] = gain[j] / information
    else:
        for i in range(width):
            weight[i] = code.flat[i] * n / mix.expected[i]
            weights += weight[i]
        for j in range(n):
            excess = estimate[j] = 0.0
            if sums[j] > 1:
                shares, overlap, information = code.by_slot[n - j :], 0.0, 0.0
                for i in range(width):
                    overlap += weight[i] * shares[i]
                    information += weight[i] * shares[i] * shares[i]
                excess = max(sums[j] - 1 - overlap / weights * (ratios - n), 0.0)
                estimate[j] = excess / (information * (1 + 1e-9) - overlap * overlap / weights)
            gain[j] = excess
    # Where an ion would leave no background, z² / 2 is off the likelihood ratio by `skew`.
    skew, background = code.skew, mix.ions[0]
    for j in range(width):
        purity = min(estimate[j] / background, 1.0)
        evidence[j] = gain[j] * estimate[j] / 2 * min(skew, 1 + (skew - 1) * purity**4)


@step
def _widest_peak(evidence: Floats, needed: float) -> int:
    """The middle of the three neighbouring positions with most evidence together, or −1."""
    middle = -1
    for j in range(len(evidence)):
        before, own, after = evidence[j - 2], evidence[j - 1], evidence[j]
        together = (math.sqrt(before) + math.sqrt(own) + math.sqrt(after)) ** 2 / 3
        if together > needed and own > 0:
            middle, needed = (j - 1) % len(evidence), together
    return middle


@step
def _correlate(
    ratio: Floats, cap: float, shares: Singles, filled: NDArray[Any], sums: Singles
) -> float:
    """Each position's shares times the capped ratios, summed over slots. Returns Σ ratios."""
    count, total = 0, 0.0
    for i in range(len(ratio)):
        filled[count]["ratio"], filled[count]["start"] = min(ratio[i], cap), len(ratio) - i
        total += filled[count]["ratio"]
        count += ratio[i] > 0
    for spare in filled[count : count + 3]:
        spare["ratio"] = 0.0
    for j in range(len(sums)):
        sums[j] = 0.0
    # Four slots at a time, since writing the sums is most of the cost.
    for at in range(0, count, 4):
        a, b, c, d = filled[at], filled[at + 1], filled[at + 2], filled[at + 3]
        ra, rb, rc, rd = a["ratio"], b["ratio"], c["ratio"], d["ratio"]
        sa, sb = shares[a["start"] :], shares[b["start"] :]
        sc, sd = shares[c["start"] :], shares[d["start"] :]
        for j in range(len(sums)):
            sums[j] += ra * sa[j] + rb * sb[j] + rc * sc[j] + rd * sd[j]
    return total


@step
def _largest(values: Floats, skipped: int) -> float:
    """The largest value but for 0, 1 or 2."""
    first = second = third = 0.0
    for value in values:
        third = max(third, min(second, value))
        second = max(second, min(first, value))
        first = max(first, value)
    return first if skipped == 0 else second if skipped == 1 else third


@step
def _drop_refuted(mix: Mixture, size: int) -> int:
    """An empty position stays if it fits almost as well as another, as a mirror does."""
    kept = 1
    for c in range(1, size):
        if mix.ions[c] > 1 or mix.gain[c] > 0.9:
            mix.position[kept], mix.ions[kept] = mix.position[c], mix.ions[c]
            mix.prior[kept], mix.gain[kept] = mix.prior[c], mix.gain[c]
            kept += 1
    return kept
