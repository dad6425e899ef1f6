"""Removes the ghost that gate depletion leaves in a linearly decoded trace.

A closing gate destroys the ions that are still near it, for a time that grows with their drift
time. A gate that stays open through a run of 1s loses that slice once for the whole run, so its
packets are not the equal ones that the inverse assumes. With s the gate's state and d the drift
spectrum of the lost slice,

    raw = s * x − closings * d            (* is convolution)
    closings = (s − next s) / 2 + |s − next s| / 2

The first half of `closings` is a multiple of s: it only moves each peak earlier by half the lost
time, as depletion does in signal averaging. The second half, the gate's edges, is what decodes
into a ghost. Both functions here measure d from the data and return that ghost, or zeros if
the data show none.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import scipy  # loads a subpackage on first use, so a daemon starts without them
from numpy.fft import irfft, rfft
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]

_SIGMAS = 5.0
"""A peak, or the ghost as a whole, must stand this far out of the noise."""
_SIGMA_PER_MAD = 1.4826
_LEAST_NOISE = 1e-6
"""Of the tallest peak. It stands in for the noise of a noiseless trace."""
_LEAST_GHOST = 0.002
"""Of the tallest peak. A smaller ghost is not told from a bend in the baseline."""
_BASELINE_WINDOWS = 4
"""The baseline is a running median over one of this many parts of the period."""
_SOLVER_STEPS = 40
_ROUNDS = 4
"""A ghost can hide weak peaks, so they are sought again once it has been removed."""


def edge_ghost(
    bits: NDArray[np.uint8], weights: Sequence[float] | None, scans_per_element: int
) -> Floats:
    """What the edges of a cyclic sequence decode into, for a lost slice of one ion at scan 0."""
    packets, edges = bits.astype(np.float64), (bits != np.roll(bits, 1)) / 2.0
    packets[bits == 1] = weights or 1.0
    kernel = np.zeros(len(bits) * scans_per_element)
    kernel[::scans_per_element] = -irfft(rfft(edges) / rfft(packets), len(bits))
    return kernel


def is_localised(kernel: Floats) -> bool:
    """Whether the ghost is a copy of the spectrum, as with a maximal sequence, or is spread out."""
    return bool(np.abs(kernel).max() ** 2 > 0.5 * np.sum(kernel**2))


def cyclic_ghost(decoded: Floats, kernel: Floats, scans_per_element: int) -> Floats:
    """The ghost in one decoded period. `kernel` is from `edge_ghost`.

    A cyclic frame has no more values than its spectrum, so d is measured where the spectrum has no
    peak. It is first taken to be the peaks times their drift time, with one fitted factor, and is
    then refined scan by scan wherever its ghost stands out of the noise.
    """
    response, ghost = rfft(kernel), np.zeros(len(decoded))
    height = np.abs(decoded - np.median(decoded)).max()
    if not 0 < height < np.inf:
        return ghost

    def ghost_of(lost: Floats) -> Floats:
        return irfft(rfft(lost) * response, len(decoded))

    signal = decoded / height
    polarity = _polarity(signal)
    signal, was_peak = polarity * signal, np.zeros(len(signal), np.bool_)
    for _ in range(_ROUNDS):
        baseline, noise = _baseline_and_noise(signal - ghost)
        peaks = signal - ghost - baseline
        is_peak = peaks > _SIGMAS * noise
        if np.array_equal(is_peak, was_peak):
            break
        was_peak = is_peak
        # The kernel counts from the start of an element, half an element before a peak's middle.
        by_drift_time = np.where(is_peak, peaks, 0.0) * np.arange(1, len(peaks) + 1)
        shifts = (scans_per_element // 2, (scans_per_element + 1) // 2)
        expected = np.mean([np.roll(by_drift_time, -shift) for shift in shifts], axis=0)
        seen = ~scipy.ndimage.maximum_filter1d(is_peak, 3, mode="wrap")
        residual = (signal - baseline) * seen
        expected *= _fitted_factor(ghost_of(expected), residual, seen, noise, scans_per_element)
        if expected.max() / 2 < _LEAST_GHOST:
            return np.zeros(len(decoded))
        spread = scipy.ndimage.maximum_filter1d(expected, 2 * scans_per_element + 1, mode="wrap")
        misfit = residual - ghost_of(expected) * seen
        ghost = ghost_of(expected + _refinement(misfit, seen, response, spread, noise))
    return polarity * float(height) * ghost


def _baseline_and_noise(trace: Floats) -> tuple[Floats, float]:
    baseline: Floats = scipy.ndimage.median_filter(
        trace, len(trace) // _BASELINE_WINDOWS | 1, mode="wrap"
    )
    return baseline, max(_SIGMA_PER_MAD * float(np.median(np.abs(trace - baseline))), _LEAST_NOISE)


def _polarity(trace: Floats) -> float:
    """1 if peaks point up, and −1 if down. A ghost has at most half the area of its peak."""
    baseline, noise = _baseline_and_noise(trace)
    excursions = trace - baseline
    return 1.0 if excursions[np.abs(excursions) > _SIGMAS * noise].sum() >= 0 else -1.0


def _fitted_factor(
    pattern: Floats, residual: Floats, seen: NDArray[np.bool_], noise: float, lag: int
) -> float:
    """How much of `pattern` the `seen` scans of `residual` hold; 0 if that is in any doubt."""
    size = np.linalg.norm(pattern[seen])
    if size <= 0.1 * np.linalg.norm(pattern):
        return 0.0  # it lies under peaks, and cannot be measured by what sticks out
    factor = float(pattern @ residual / size**2)
    if factor <= _SIGMAS * noise / size:
        return 0.0
    # A bend in the baseline can have the pattern's level, but does not have its slopes.
    pairs = seen & np.roll(seen, lag)
    if not pairs.any():
        return 0.0
    expected, found = ((trace - np.roll(trace, lag))[pairs] for trace in (pattern, residual))
    slope_size = np.linalg.norm(expected)
    most = expected @ found + _SIGMAS * _SIGMA_PER_MAD * np.median(np.abs(found)) * slope_size
    return factor if most > factor / 4 * slope_size**2 else 0.0


def _refinement(
    misfit: Floats,
    seen: NDArray[np.bool_],
    response: NDArray[np.complex128],
    spread: Floats,
    noise: float,
) -> Floats:
    """The change of d that best explains `misfit` at the `seen` scans.

    It is ridge regression: each scan of d has a normal prior with the standard deviation `spread`.
    """
    scans = len(misfit)
    model = scipy.sparse.linalg.LinearOperator(
        (scans, scans),
        matvec=lambda change: irfft(rfft(change * spread) * response, scans) * seen,
        rmatvec=lambda error: irfft(rfft(error * seen) * response.conj(), scans) * spread,
        dtype=np.float64,
    )
    return np.asarray(
        spread * scipy.sparse.linalg.lsqr(model, misfit, damp=noise, iter_lim=_SOLVER_STEPS)[0]
    )


def matrix_ghost(
    rows: Floats, starts: Floats, scans_per_element: int, decode: Callable[[Floats], Floats]
) -> Floats:
    """The ghost in `decode(rows)`, for a frame that records each of many patterns by itself.

    `starts` has the shape of `rows`, with a 1 at the first scan of each open element. The rows
    hold far more values than the spectrum, so d follows from what the spectrum leaves unexplained,
    by least squares at each frequency. Nothing is assumed about the spectrum.
    """
    scans = rows.shape[1]
    encoding = rfft(starts) / starts.sum()
    edges = np.abs(starts - np.roll(starts, scans_per_element, axis=1))
    kernel = rfft(decode(edges))
    unexplained_edges = rfft(edges) - encoding * kernel
    unexplained = rfft(rows) - encoding * rfft(decode(rows))
    power = np.sum(np.abs(unexplained_edges) ** 2, axis=0)
    lost = np.sum(unexplained_edges.conj() * unexplained, axis=0) / (power + 1e-12 * power.max())
    # Of white noise, a fit of d explains one row's worth at each frequency, give or take as much.
    residual_power = np.sum(np.abs(unexplained) ** 2, axis=0) + np.finfo(float).tiny
    rows_explained = np.mean(np.abs(lost) ** 2 * power / residual_power) * (len(rows) - 1)
    if rows_explained <= 1 + _SIGMAS / np.sqrt(len(lost)):
        return np.zeros(scans)
    return irfft(kernel * lost, scans)
