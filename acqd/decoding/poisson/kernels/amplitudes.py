"""The amplitudes of a window's components: equation (3), by Newton's method.

Only the scans that hold counts need a visit. An empty one adds −E to the gradient, and E sums to 1.
"""

from acqd.decoding.poisson.kernels.significance import find_weakest
from acqd.decoding.poisson.kernels.state import (
    AMPLITUDE,
    CURVATURE,
    OBSERVED,
    RATIO,
    RECIPROCAL,
    SLOPE,
    STEP,
    WEIGHT,
    Shapes,
    Window,
)
from acqd.decoding.poisson.model import (
    MAX_NEWTON_STEPS,
    SHARP_PRIOR_IONS,
)
from acqd.jit import Records, Singles, inlined, int64, subroutine
from acqd.jit import unsigned as u
from acqd.simd import (
    LANES,
    WIDE,
    Vector,
    count_from,
    full,
    full_wide,
    load,
    load_wide,
    store,
    total,
    where,
)

_CONVERGED_CHI2 = 12.0  # of a step, after which the next would be far below the noise
_STALE_CURVATURE = 0.15  # the Hessian is summed again once its diagonal has changed by this share
_RIDGE = 1e-5  # keeps the Hessian positive, though it is in single precision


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
    is_dense, values, hessian = filled == len(window.counts), window.by_component, window.hessian
    design = shapes.patterns if is_dense else window.gathered
    for c in range(count):
        row = window.rows[c] = components[c]["row"]
        for i in range(0 if is_dense or components[c]["is_gathered"] else filled):
            design[u(row), i] = shapes.patterns[u(row), window.filled[i]]
        components[c]["is_gathered"], values[AMPLITUDE, c] = True, components[c]["ions"]
    step, is_stale = -em_steps, True
    while True:
        _gradient(design, window, filled, count, is_dense)
        step += 1
        for c in range(count - 1, 0, -1):
            # The counts would put it at zero or below, and only its prior holds it up.
            is_absent = (values[SLOPE, c] < 0) & (components[c]["prior_ions"] <= SHARP_PRIOR_IONS)
            is_absent &= values[AMPLITUDE, c] ** 2 * values[CURVATURE, c] < SHARP_PRIOR_IONS
            if is_absent & (step > 1 - em_steps):
                count = _drop(window, components, count, c)
        if step <= 0:
            for c in range(count):
                ions = values[AMPLITUDE, c] * (1 + values[SLOPE, c]) + components[c]["prior_ions"]
                values[AMPLITUDE, c] = ions / (1 + components[c]["prior_rate"])
            continue
        for c in range(count):
            is_stale |= abs(values[CURVATURE, c] - hessian[c, c]) > _STALE_CURVATURE * hessian[c, c]
        if is_stale:
            _hessian(design, window, filled, count)
            is_stale = False
        if _newton_step(window, components, count) < _CONVERGED_CHI2 or step >= MAX_NEWTON_STEPS:
            weakest = find_weakest(design, window, filled, components, count, least_gain)
            if weakest < 0:
                return count
            count, step = _drop(window, components, count, weakest), int64(0)


@subroutine
def _drop(window: Window, components: Records, count: int, c: int) -> int:
    """The last component takes its place."""
    last, hessian = count - 1, window.hessian
    components[c], window.rows[c] = components[last], window.rows[last]
    for row in range(len(window.by_component)):
        window.by_component[row, c] = window.by_component[row, last]
    for d in range(last):
        hessian[c, d] = hessian[d, c] = hessian[last, d]
    hessian[c, c] = hessian[last, last]
    return last


@subroutine
def _gradient(design: Singles, window: Window, filled: int, count: int, is_dense: bool) -> None:
    """Each component's slope and curvature, and each scan's weight in the Hessian."""
    visited, rows, values = window.visited, window.rows, window.by_component
    # Where every scan is visited, the 1 is taken off there, which keeps single precision enough.
    one = 1.0 if is_dense else 0.0
    for i in range(0, filled, WIDE):
        expected = full_wide(1e-9)
        for c in range(count):
            expected += values[AMPLITUDE, c] * load_wide(design, rows[c], i)
        reciprocal = 1 / expected
        ratio = load_wide(visited, OBSERVED, i) * reciprocal
        store(visited, RECIPROCAL, i, reciprocal)
        store(visited, RATIO, i, ratio - one)
        store(visited, WEIGHT, i, ratio * reciprocal)
    for c in range(0, count, 3):  # three at a time is twice as fast
        r0, r1, r2 = rows[c], rows[c + 1], rows[c + 2]
        g0 = g1 = g2 = h0 = h1 = h2 = full(0.0)
        for i in range(0, filled, LANES):
            e0, e1, e2 = load(design, r0, i), load(design, r1, i), load(design, r2, i)
            ratio, weight = load(visited, RATIO, i), load(visited, WEIGHT, i)
            g0, g1, g2 = g0 + e0 * ratio, g1 + e1 * ratio, g2 + e2 * ratio
            h0, h1, h2 = h0 + e0 * e0 * weight, h1 + e1 * e1 * weight, h2 + e2 * e2 * weight
        values[SLOPE, c], values[CURVATURE, c] = total(g0) + one - 1, total(h0)
        values[SLOPE, c + 1], values[CURVATURE, c + 1] = total(g1) + one - 1, total(h1)
        values[SLOPE, c + 2], values[CURVATURE, c + 2] = total(g2) + one - 1, total(h2)


@subroutine
def _hessian(design: Singles, window: Window, filled: int, count: int) -> None:
    """Σ weight · E_c · E_d, in blocks of three by three."""
    rows, hessian = window.rows, window.hessian
    for c in range(0, count, 3):
        for d in range(0, c + 1, 3):
            h00 = h01 = h02 = h10 = h11 = h12 = h20 = h21 = h22 = full(0.0)
            for i in range(0, filled, LANES):
                weight = load(window.visited, WEIGHT, i)
                c0, d0 = load(design, rows[u(c)], i), weight * load(design, rows[u(d)], i)
                c1, d1 = load(design, rows[u(c + 1)], i), weight * load(design, rows[u(d + 1)], i)
                c2, d2 = load(design, rows[u(c + 2)], i), weight * load(design, rows[u(d + 2)], i)
                h00, h01, h02 = h00 + c0 * d0, h01 + c0 * d1, h02 + c0 * d2
                h10, h11, h12 = h10 + c1 * d0, h11 + c1 * d1, h12 + c1 * d2
                h20, h21, h22 = h20 + c2 * d0, h21 + c2 * d1, h22 + c2 * d2
            _set_three(hessian, c, d, total(h00), total(h01), total(h02))
            _set_three(hessian, c + 1, d, total(h10), total(h11), total(h12))
            _set_three(hessian, c + 2, d, total(h20), total(h21), total(h22))


@inlined
def _set_three(symmetric: Singles, c: int, d: int, a0: float, a1: float, a2: float) -> None:
    symmetric[u(c), u(d)] = symmetric[u(d), u(c)] = a0
    symmetric[u(c), u(d + 1)] = symmetric[u(d + 1), u(c)] = a1
    symmetric[u(c), u(d + 2)] = symmetric[u(d + 2), u(c)] = a2


@subroutine
def _newton_step(window: Window, components: Records, count: int) -> float:
    """Move the amplitudes, and leave their covariance. Returns the χ² of the step."""
    values, matrix = window.by_component, window.covariance
    for c in range(count):
        ions, prior = values[AMPLITUDE, c], components[c]["prior_ions"]
        slope = values[SLOPE, c] = values[SLOPE, c] + prior / ions - components[c]["prior_rate"]
        # The last term keeps a falling amplitude from stepping below zero.
        more = _RIDGE * window.hessian[c, c] + (prior / ions + max(-slope, 0.0)) / ions
        for d in range(0, count, LANES):
            row = where(count_from(d) < count, load(window.hessian, c, d), 0)
            store(matrix, c, d, row + more * _unit(c, d))
    # Gauss-Jordan elimination in place. A positive matrix needs no pivoting.
    for pivot in range(count):
        scale = 1 / max(matrix[pivot, pivot], 1e-30)
        for c in range(count):
            values[STEP, c] = matrix[c, pivot]
        for d in range(0, count, LANES):
            others = 1 - _unit(pivot, d)
            row = (load(matrix, pivot, d) * others + _unit(pivot, d)) * scale
            for c in range(count):
                store(matrix, c, d, load(matrix, c, d) * others - values[STEP, c] * row)
            store(matrix, pivot, d, row)
    for d in range(0, count, LANES):
        change = full(0.0)
        for c in range(count):
            change += values[SLOPE, c] * load(matrix, c, d)
        store(values, STEP, d, change)
    chi2 = 0.0
    for c in range(count):
        ions, component = values[AMPLITUDE, c], components[c]
        component["ions"] = values[AMPLITUDE, c] = max(ions + values[STEP, c], ions / 10)
        component["curvature"] = values[CURVATURE, c]
        chi2 += values[STEP, c] * values[SLOPE, c]
    return chi2


@inlined
def _unit(one: int, first: int) -> Vector:
    """The vector from `first` on, of a row that is 1 at `one` and 0 elsewhere."""
    offset = count_from(first - one)
    return where(offset * offset < 0.5, full(1.0), 0)
