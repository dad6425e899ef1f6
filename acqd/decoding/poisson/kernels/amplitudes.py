"""The amplitudes of a window's components: equation (3), by Newton's method.

Only the scans that hold counts are visited. An empty scan adds −E to the gradient, and E sums to 1.
"""

import math

from acqd.decoding.poisson.kernels.state import Shapes, Window
from acqd.decoding.poisson.model import (
    LEAST_BACKGROUND_SHARE,
    MAX_NEWTON_STEPS,
    POSITION_Z2,
    SHARP_PRIOR_IONS,
    VECTOR,
)
from acqd.jit import Doubles, Records, int64, single, subroutine
from acqd.jit import unsigned as u

_CONVERGED_CHI2 = 12.0  # of a step, after which the next would be far below the noise
_NEGLIGIBLE_EXCESS = 0.1  # of the packets' errors, over the shot noise's variance
_RIDGE = 1e-5  # keeps the Hessian positive, though it is summed in single precision


@subroutine
def fit_amplitudes(
    shapes: Shapes,
    window: Window,
    filled: int,
    components: Records,
    count: int,
    em_steps: int,
    least_gain: float,
) -> int:
    """Fit, and drop the components that are absent, or new and do not stand out.

    Returns how many are left. `em_steps` of expectation-maximisation come first, which bring the
    amplitudes near enough for Newton's method.
    """
    design, hessian, padded = window.design, window.hessian, -(-filled // VECTOR) * VECTOR
    is_dense = filled == len(window.counts)
    for c in range(count):
        pattern, row = shapes.patterns[components[c]["row"]], design[c]
        for i in range(filled if is_dense else 0):
            row[i] = pattern[i]
        for i in range(0 if is_dense else filled):
            row[i] = pattern[u(window.filled[i])]
        for i in range(filled, padded):
            row[u(i)] = 0
    step, change = -em_steps, hessian[len(hessian) - 1]
    while True:
        _gradient(window, padded, components, count, is_dense)
        step += 1
        for c in range(count - 1, 0, -1):
            component = components[c]
            # The counts would put it at zero or below, and only its prior holds it up.
            is_absent = component["slope"] < 0 and component["prior_ions"] <= SHARP_PRIOR_IONS
            is_absent &= component["ions"] ** 2 * component["curvature"] < SHARP_PRIOR_IONS
            if is_absent and step > 1 - em_steps:
                count = _drop(window, padded, components, count, c)
        if step <= 0:
            for c in range(count):
                component = components[c]
                ions = component["ions"] * (1 + component["slope"]) + component["prior_ions"]
                component["ions"] = ions / (1 + component["prior_rate"])
            continue
        _hessian(window, padded, count)
        for c in range(count):
            ions, prior = components[c]["ions"], components[c]["prior_ions"]
            slope = components[c]["slope"] + prior / ions - components[c]["prior_rate"]
            components[c]["slope"] = change[c] = slope
            # The last term keeps a falling amplitude from stepping below zero.
            hessian[c, c] += _RIDGE * hessian[c, c] + (prior / ions + max(-slope, 0.0)) / ions
        _factorise(hessian, count)
        _solve(hessian, count)
        chi2 = 0.0
        for c in range(count):
            ions = components[c]["ions"]
            components[c]["ions"] = max(ions + change[c], ions / 10)
            chi2 += change[c] * components[c]["slope"]
        if chi2 < _CONVERGED_CHI2 or step >= MAX_NEWTON_STEPS:
            weakest = _weakest(window, padded, components, count, least_gain)
            if weakest < 0:
                return count
            count, step = _drop(window, padded, components, count, weakest), int64(0)


@subroutine
def _drop(window: Window, padded: int, components: Records, count: int, c: int) -> int:
    components[c] = components[count - 1]
    row, last = window.design[c], window.design[count - 1]
    for i in range(padded):
        row[i] = last[i]
    return count - 1


@subroutine
def _gradient(window: Window, padded: int, components: Records, count: int, is_dense: bool) -> None:
    """Each component's slope and curvature, and each scan's weight in the Hessian.

    Components are taken three at a time, which is twice as fast. Spare ones get no ions.
    """
    design, vectors = window.design, window.vectors
    observed, expected, ratio, weight = vectors[0], vectors[1], vectors[2], vectors[3]
    for i in range(padded):
        expected[i] = 1e-9
    for c in range(0, count, 3):
        a0 = single(components[c]["ions"])
        a1 = single(components[c + 1]["ions"] if c + 1 < count else 0.0)
        a2 = single(components[c + 2]["ions"] if c + 2 < count else 0.0)
        e0, e1, e2 = design[c], design[c + 1], design[c + 2]
        for i in range(padded):
            expected[i] += a0 * e0[i] + a1 * e1[i] + a2 * e2[i]
    # Where every scan is visited, the 1 is taken off there, which keeps single precision enough.
    one, rest = single(is_dense), 1.0 - is_dense
    for i in range(padded):
        reciprocal = expected[i] = single(1) / expected[i]
        ratio[i], weight[i] = observed[i] * reciprocal - one, observed[i] * reciprocal * reciprocal
    for c in range(0, count, 3):
        e0, e1, e2 = design[c], design[c + 1], design[c + 2]
        g0 = g1 = g2 = h0 = h1 = h2 = single(0)
        for i in range(padded):
            g0, h0 = g0 + e0[i] * ratio[i], h0 + e0[i] * e0[i] * weight[i]
            g1, h1 = g1 + e1[i] * ratio[i], h1 + e1[i] * e1[i] * weight[i]
            g2, h2 = g2 + e2[i] * ratio[i], h2 + e2[i] * e2[i] * weight[i]
        components[c]["slope"], components[c]["curvature"] = g0 - rest, h0
        components[c + 1]["slope"], components[c + 1]["curvature"] = g1 - rest, h1
        components[c + 2]["slope"], components[c + 2]["curvature"] = g2 - rest, h2


@subroutine
def _hessian(window: Window, padded: int, count: int) -> None:
    """Σ weight · E_c · E_d for d ≤ c, in blocks of three by three."""
    design, hessian, weight = window.design, window.hessian, window.vectors[3]
    for c in range(0, count, 3):
        for d in range(0, c + 1, 3):
            h00 = h01 = h02 = h10 = h11 = h12 = h20 = h21 = h22 = single(0)
            for i in range(padded):
                c0, c1, c2 = design[u(c), i], design[u(c + 1), i], design[u(c + 2), i]
                d0, d1, d2 = design[u(d), i], design[u(d + 1), i], design[u(d + 2), i]
                d0, d1, d2 = d0 * weight[i], d1 * weight[i], d2 * weight[i]
                h00, h01, h02 = h00 + c0 * d0, h01 + c0 * d1, h02 + c0 * d2
                h10, h11, h12 = h10 + c1 * d0, h11 + c1 * d1, h12 + c1 * d2
                h20, h21, h22 = h20 + c2 * d0, h21 + c2 * d1, h22 + c2 * d2
            top, middle, bottom = hessian[u(c)], hessian[u(c + 1)], hessian[u(c + 2)]
            top[u(d)], top[u(d + 1)], top[u(d + 2)] = h00, h01, h02
            middle[u(d)], middle[u(d + 1)], middle[u(d + 2)] = h10, h11, h12
            bottom[u(d)], bottom[u(d + 1)], bottom[u(d + 2)] = h20, h21, h22


@subroutine
def _factorise(hessian: Doubles, count: int) -> None:
    """Cholesky's method, in place. The factor's diagonal is stored as its reciprocal."""
    for c in range(count):
        hessian[c, c] = 1 / math.sqrt(max(hessian[c, c], 1e-30))
        for row in range(c + 1, count):
            hessian[u(row), c] *= hessian[c, c]
            hessian[c, u(row)] = hessian[u(row), c]
        for row in range(c + 1, count):
            for k in range(row - c):
                column = u(c + 1 + k)
                hessian[u(row), column] -= hessian[c, u(row)] * hessian[c, column]


@subroutine
def _solve(factor: Doubles, count: int) -> None:
    """Replace the last row of `factor` by the inverse Hessian times it."""
    x = factor[len(factor) - 1]
    for c in range(count):
        rest = x[c]
        for k in range(c):
            rest -= factor[c, k] * x[k]
        x[c] = rest * factor[c, c]
    for c in range(count - 1, -1, -1):
        solved = x[u(c)] = x[u(c)] * factor[u(c), u(c)]
        for k in range(c):
            x[k] -= factor[u(c), k] * solved


@subroutine
def _weakest(
    window: Window, padded: int, components: Records, count: int, least_gain: float
) -> int:
    """The new component that fails its tests by most, or -1 if all pass."""
    design, covariance = window.design, window.hessian[len(window.hessian) - 1]
    reciprocal, excess, response = window.vectors[1], window.vectors[2], window.vectors[4]
    weakest, lowest, has_excess, largest = -1, 1.0, False, 0.0
    for c in range(count):
        largest = max(largest, components[c]["rho"] * components[c]["ions"] * components[c]["peak"])
    if largest < _NEGLIGIBLE_EXCESS:
        padded = 0  # which skips the sums over scans
    for c in range(count):
        if not components[c]["is_new"]:
            continue
        if not has_excess:
            has_excess = True
            for i in range(padded):
                excess[i] = 0
            for d in range(count):
                scale = single(components[d]["rho"] * components[d]["ions"] ** 2)
                for i in range(padded):
                    excess[i] += scale * design[d, i] * design[d, i]
        for d in range(count):
            covariance[d] = d == c
        _solve(window.hessian, count)
        # Its variance with every other amplitude free, and what the packets' errors add to that.
        for i in range(padded):
            response[i] = 0
        for d in range(count):
            scale = single(covariance[d])
            for i in range(padded):
                response[i] += scale * design[d, i]
        ions, from_packets = components[c]["ions"], single(0)
        for i in range(padded):
            from_packets += excess[i] * (response[i] * reciprocal[i]) ** 2
        variance = covariance[c] + from_packets
        # The gain in log-likelihood of so many counts over a background that explains the variance.
        background = max(variance - ions, ions * LEAST_BACKGROUND_SHARE)
        gain = (ions + background) * math.log1p(ions / background) - ions
        score = min(ions * ions / variance / POSITION_Z2, gain / least_gain)
        if not score >= lowest:
            weakest, lowest = c, score
    return weakest
