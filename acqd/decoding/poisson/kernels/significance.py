"""The two tests that a new component has to pass."""

import math

from acqd.decoding.poisson.kernels.state import AMPLITUDE, EXCESS, RECIPROCAL, Window
from acqd.decoding.poisson.model import LEAST_BACKGROUND_SHARE, POSITION_Z2
from acqd.jit import Records, Singles, inlined, subroutine
from acqd.simd import WIDE, full_wide, load_wide, store, total

_NEGLIGIBLE_EXCESS = 0.1  # of the packets' errors, over the shot noise's variance


@subroutine
def find_weakest(
    design: Singles, window: Window, filled: int, components: Records, count: int, least_gain: float
) -> int:
    """The new component that fails its tests by most, or -1 if all pass."""
    visited, rows, covariance = window.visited, window.rows, window.covariance
    weakest, lowest, most_excess, has_excess = -1, 1.0, 0.0, False
    for c in range(count):
        component = components[c]
        most_excess = max(most_excess, component["rho"] * component["ions"] * component["peak"])
    for c in range(count):
        if not components[c]["is_new"]:
            continue
        # Its variance with every other amplitude free, and what the packets' errors add to that.
        ions, variance = components[c]["ions"], float(covariance[c, c])
        if most_excess >= _NEGLIGIBLE_EXCESS:
            if _score(ions, variance * (1 + 2 * most_excess), least_gain) >= 1:
                continue
            if not has_excess:
                _sum_excess(design, window, filled, components, count)
            has_excess, from_packets = True, full_wide(0.0)
            for i in range(0, filled, WIDE):
                response = full_wide(0.0)
                for d in range(count):
                    response += covariance[c, d] * load_wide(design, rows[d], i)
                from_packets += load_wide(visited, EXCESS, i) * response * response
            variance += total(from_packets)
        score = _score(ions, variance, least_gain)
        if not score >= lowest:
            weakest, lowest = c, score
    return weakest


@inlined
def _sum_excess(
    design: Singles, window: Window, filled: int, components: Records, count: int
) -> None:
    """(v − μ) / μ² at the visited scans."""
    for i in range(0, filled, WIDE):
        excess, reciprocal = full_wide(0.0), load_wide(window.visited, RECIPROCAL, i)
        for c in range(count):
            part = window.by_component[AMPLITUDE, c] * load_wide(design, window.rows[c], i)
            excess += components[c]["rho"] * part * part
        store(window.visited, EXCESS, i, excess * reciprocal * reciprocal)
    store(window.visited, EXCESS, filled, full_wide(0.0))


@inlined
def _score(ions: float, variance: float, least_gain: float) -> float:
    """1 or more if an amplitude passes both tests."""
    # The gain in log-likelihood of so many counts over a background that explains the variance.
    background = max(variance - ions, ions * LEAST_BACKGROUND_SHARE)
    gain = (ions + background) * math.log1p(ions / background) - ions
    return min(ions * ions / variance / POSITION_Z2, gain / least_gain)
