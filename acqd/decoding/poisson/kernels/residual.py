"""A window's residual, and its gradient: the residual decoded back to drift times."""

from acqd.decoding.poisson.kernels.state import (
    EXPECTED,
    GRADIENT,
    INFORMATION,
    MEAN,
    NOISE,
    SCRATCH,
    SPARE,
    THIRD,
    VARIANCE,
    Residual,
    Shapes,
)
from acqd.decoding.poisson.model import Model
from acqd.jit import Records, Singles, inlined, subroutine
from acqd.simd import LANES, WIDE, full, full_wide, load, load_wide, store


@subroutine
def predict(shapes: Shapes, residual: Residual, components: Records, count: int) -> None:
    """μ and v at every scan."""
    for s in range(0, shapes.patterns.shape[1] - LANES, WIDE):
        expected, excess = full_wide(1e-9), full_wide(0.0)
        for c in range(count):
            part = components[c]["ions"] * load_wide(shapes.patterns, components[c]["row"], s)
            expected, excess = expected + part, excess + components[c]["rho"] * part * part
        store(residual.by_scan, EXPECTED, s, expected)
        store(residual.by_scan, VARIANCE, s, expected + excess)


@subroutine
def examine(model: Model, counts: Singles, residual: Residual) -> None:
    """The gradient at every drift time, and its mean, noise and information in each phase."""
    by_scan, by_phase, _ = residual
    n, phases, scans = model.elements, model.phases, model.elements * model.phases
    for s in range(0, scans, LANES):
        y, expected = load(counts, s), load(by_scan, EXPECTED, s)
        weight = 1 / expected
        store(by_scan, SCRATCH, s, (y - expected) * weight)
        # The count itself stands for its variance, so one stray count never reaches z = 2.
        store(by_scan, SPARE, s, (y + (load(by_scan, VARIANCE, s) - expected)) * weight * weight)
        store(by_scan, THIRD, s, weight)
    repeat(by_scan, SCRATCH, scans, 2 * scans)
    for s in range(0, scans, 2 * WIDE):
        early, late = full_wide(0.0), full_wide(0.0)
        for m in range(len(model.delays)):
            early += model.packets[m] * load_wide(by_scan, SCRATCH, s + model.delays[m])
            late += model.packets[m] * load_wide(by_scan, SCRATCH, s + model.delays[m] + WIDE)
        store(by_scan, GRADIENT, s, early)
        store(by_scan, GRADIENT, s + WIDE, late)
    repeat(by_scan, GRADIENT, scans, 2 * scans + LANES)
    contrast = -1 / n
    for packet in model.packets:
        contrast += packet * packet
    for phase in range(0, phases, LANES):
        mean, noise, information = full(0.0), full(0.0), full(0.0)
        for s in range(phase, scans, phases):
            mean, noise = mean + load(by_scan, SCRATCH, s), noise + load(by_scan, SPARE, s)
            information += load(by_scan, THIRD, s)
        store(by_phase, MEAN, phase, mean / n)
        store(by_phase, NOISE, phase, noise * (contrast / n))
        store(by_phase, INFORMATION, phase, information * (contrast / n))
    for row in range(MEAN, INFORMATION + 1):
        repeat(by_phase, row, phases, 2 * phases + LANES)


@inlined
def repeat(rows: Singles, row: int, period: int, length: int) -> None:
    """Repeat a row's first `period` values up to `length`."""
    while period < length:
        for s in range(0, min(period, length - period), LANES):
            store(rows, row, period + s, load(rows, row, s))
        period *= 2
