"""A window's residual, and its gradient: the residual decoded back to drift times."""

from acqd.decoding.poisson.kernels.state import INFORMATION, MEAN, NOISE, SCRATCH, Residual, Shapes
from acqd.decoding.poisson.model import (
    Model,
)
from acqd.jit import Records, Singles, single, subroutine
from acqd.jit import unsigned as u


@subroutine
def predict(shapes: Shapes, residual: Residual, components: Records, count: int) -> None:
    """μ and v at every scan."""
    expected, variance = residual.expected, residual.variance
    for s in range(len(expected)):
        expected[s], variance[s] = 1e-9, 1e-9
    for c in range(count):
        ions, row = single(components[c]["ions"]), u(components[c]["row"])
        rho = single(components[c]["rho"])
        for s in range(len(expected)):
            part = ions * shapes.patterns[row, s]
            expected[s] += part
            variance[s] += part + rho * part * part


@subroutine
def examine(model: Model, counts: Singles, residual: Residual) -> None:
    """The gradient at every drift time, and its mean, noise and information in each phase."""
    expected, variance, gradient, vectors = residual
    n, phases, padded = model.elements, model.phases, len(expected)
    scans, delays, packets = n * phases, model.delays, model.packets
    mean, noise, information = vectors[MEAN], vectors[NOISE], vectors[INFORMATION]
    for s in range(padded):
        weight = single(1) / expected[s]
        mean[s], information[s] = (counts[s] - expected[s]) * weight, weight
    # The count itself stands for its variance, so one stray count never reaches z = 2.
    for s in range(padded):
        noise[s] = (counts[s] + (variance[s] - expected[s])) * information[s] * information[s]
    ratios, m = vectors[SCRATCH], 0
    for s in range(padded):
        ratios[s], gradient[s] = mean[s], 0
    _repeat(ratios, scans, 2 * scans)
    while m + 4 <= len(delays):
        d0, d1, d2, d3 = u(delays[m]), u(delays[m + 1]), u(delays[m + 2]), u(delays[m + 3])
        k0, k1, k2, k3 = packets[m], packets[m + 1], packets[m + 2], packets[m + 3]
        for s in range(padded):
            early = k0 * ratios[d0 + u(s)] + k1 * ratios[d1 + u(s)]
            gradient[s] += early + k2 * ratios[d2 + u(s)] + k3 * ratios[d3 + u(s)]
        m += 4
    for last in range(m, len(delays)):
        d0, k0 = u(delays[last]), packets[last]
        for s in range(padded):
            gradient[s] += k0 * ratios[d0 + u(s)]
    _repeat(gradient, scans, 2 * scans)
    contrast = single(-1 / n)
    for m in range(len(packets)):
        contrast += packets[m] * packets[m]
    for row in (MEAN, NOISE, INFORMATION):
        # Sum over the slots by folding the frame in half, again and again.
        values, slots = vectors[row], n
        while slots > 1:
            kept = (slots + 1) // 2
            _add(values, values[kept * phases :], (slots - kept) * phases)
            slots = kept
        for phase in range(phases):
            values[phase] *= single((1 if row == MEAN else contrast) / n)
        _repeat(values, phases, scans if row == NOISE else 2 * scans)


@subroutine
def _add(to: Singles, values: Singles, length: int) -> None:
    for i in range(length):
        to[i] += values[i]


@subroutine
def _repeat(values: Singles, period: int, length: int) -> None:
    while period < length:
        later = values[period:]
        for i in range(min(period, length - period)):
            later[i] = values[i]
        period *= 2
