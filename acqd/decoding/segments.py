"""A quick fit of a few strong segments, from which packets and noise are measured."""

import functools
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from acqd.decoding.poisson.model import INVERSE_SIGMAS

Doubles: TypeAlias = NDArray[np.float64]

SHORT_SEQUENCE = 31
"""With fewer elements, the ghosts of unequal packets are nearly as large as weak ions."""

_MOST_MATRIX_ELEMENTS = 255
_LARGEST_TRAP_GHOST = 0.4  # left by packets of half the size after the shortest gap
_MAD_TO_SIGMA = 1.4826


class SparseFit(NamedTuple):
    """Each is segments × slots, or × positions, or × 1."""

    ions: Doubles
    """What stands out in the linear inverse, above its baseline."""
    signal: Doubles
    """The raw values that those ions give."""
    baseline: Doubles
    """Of the raw values."""
    residual: Doubles
    inverse: Doubles
    """Less its median."""
    inverse_noise: Doubles


@functools.cache
def _fourier_matrices(n: int) -> tuple[Doubles, Doubles]:
    forward = np.fft.rfft(np.eye(n)).view(np.float64)
    return forward, np.fft.irfft(np.eye(forward.shape[1]).view(np.complex128), n)


def transform(values: NDArray[Any]) -> NDArray[np.complex128]:
    """`numpy.fft.rfft`. For a short prime length, a matrix product is five times as fast."""
    if values.shape[-1] > _MOST_MATRIX_ELEMENTS:
        return np.fft.rfft(values)
    return np.asarray(values @ _fourier_matrices(values.shape[-1])[0]).view(np.complex128)


def restore(spectra: NDArray[Any], n: int) -> Doubles:
    if n > _MOST_MATRIX_ELEMENTS:
        return np.fft.irfft(spectra, n)
    parts = np.ascontiguousarray(spectra, np.complex128).view(np.float64)
    return np.asarray(parts @ _fourier_matrices(n)[1])


def invert(segments: Doubles, shares: Doubles) -> Doubles:
    return restore(transform(segments) / transform(shares), segments.shape[1])


def robust_sigma(rows: Doubles) -> Doubles:
    """Of each row, from its median absolute deviation."""
    n = rows.shape[1]
    deviations = np.abs(rows - np.sort(rows)[:, [(n - 1) // 2]])
    return np.asarray(_MAD_TO_SIGMA * np.sort(deviations)[:, [n // 2]])


def fit_sparse(segments: Doubles, shares: Doubles, trap_ghost: int = -1) -> SparseFit:
    """`shares` is k, for all segments or for each.

    A small peak `trap_ghost` positions after a broad one is not taken for an ion.
    """
    inverse, n = invert(segments, shares), segments.shape[1]
    before, after = np.arange(-1, n - 1), np.arange(1 - n, 1)
    inverse -= np.sort(inverse)[:, [(n - 1) // 2]]
    noise = robust_sigma(inverse)
    is_ion, tallest = inverse > INVERSE_SIGMAS * noise, inverse.max(axis=1, keepdims=True)
    # In a short sequence, the ghosts of unequal packets could hide even the strongest ion.
    if n < SHORT_SEQUENCE:
        is_ion |= (inverse == tallest) & (inverse > 2 * noise)
    if trap_ghost >= 0:
        is_broad = np.maximum(inverse[:, before], inverse[:, after]) > inverse / 8
        largest = np.roll(_LARGEST_TRAP_GHOST * inverse * is_broad, trap_ghost, axis=1)
        is_ion &= inverse > largest
    for _ in range(n // 8):
        # A peak is followed down its flanks, and into the noise only where it fades into it.
        is_low = is_ion & (inverse < 1.5 * INVERSE_SIGMAS * noise) & (inverse < tallest / 2)
        above = np.where(is_ion, inverse, -np.inf)
        is_below = inverse < np.maximum(above[:, before], above[:, after]) + 2 * noise
        grown = is_below & (inverse > 2.5 * noise)
        grown |= (is_low[:, before] | is_low[:, after]) & (inverse > noise / 2)
        grown &= ~is_ion
        if not grown.any():
            break
        is_ion |= grown
    ions = inverse * is_ion
    signal = restore(transform(ions) * transform(shares), n)
    baseline = (segments - signal).mean(axis=1, keepdims=True)
    return SparseFit(ions, signal, baseline, segments - signal - baseline, inverse, noise)
