"""Packet weights, measured from a frame's strongest segments.

Two things are fitted in turn: the ions that stand out in each segment's linear inverse, and, by
least squares, the packet sizes that explain the segments best given those ions. A trap fills while
the gate is closed, so packets that follow equal gaps are alike. Their classes are fitted first,
which takes few ions. Single packets then differ from their class as far as segments agree on it.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg

from acqd.decoding.encoding import Encoding
from acqd.decoding.poisson.model import INVERSE_SIGMAS, LEAST_PACKET_ERROR
from acqd.decoding.sequences import is_singular, mirror_offsets

Doubles: TypeAlias = NDArray[np.float64]

_ROUNDS = 6
_SETTLED = 0.005  # the largest change of a weight in the last round
_GAP_CLASSES = 4  # gaps of this many elements and more are one class
_CLASS_STEPS = (0.3, 0.1, 0.1)  # prior standard deviations from class to class: a trap saturates
_SIGNIFICANT_SIGMAS = 3.0
_FEWEST_AGREEING = 1.5  # segments, each counted by its information
_SHORT = 31  # elements
_FOUND_SIGMAS = 7.0
_CLEAR_SIGMAS = 12.0  # a broad peak this high has only slight flanks hidden in the noise
_LARGEST_TRAP_GHOST = 0.4  # left by packets of half the size after the shortest gap
_SMALLEST_WEIGHT = 0.01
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


def circulate(segments: Doubles, column: Doubles) -> Doubles:
    """The circulant with this first column, times each segment."""
    return np.fft.irfft(np.fft.rfft(segments) * np.fft.rfft(column), segments.shape[1])


def fit_sparse(segments: Doubles, encoding: Encoding, trap_ghost: int = -1) -> SparseFit:
    """A small peak `trap_ghost` positions after a broad one is not taken for an ion."""
    inverse, n = circulate(segments, encoding.inverse), segments.shape[1]
    before, after = np.arange(-1, n - 1), np.arange(1 - n, 1)
    inverse -= np.sort(inverse)[:, [(n - 1) // 2]]
    noise = _MAD_TO_SIGMA * np.sort(np.abs(inverse))[:, [n // 2]]
    is_ion, tallest = inverse > INVERSE_SIGMAS * noise, inverse.max(axis=1, keepdims=True)
    # In a short sequence, the ghosts of unequal packets could hide even the strongest ion.
    if n < _SHORT:
        is_ion |= (inverse == tallest) & (inverse > 2 * noise)
    if trap_ghost >= 0:
        is_broad = np.maximum(inverse[:, before], inverse[:, after]) > inverse / 8
        largest = np.roll(_LARGEST_TRAP_GHOST * inverse * is_broad, trap_ghost, axis=1)
        is_ion &= inverse > largest
    for _ in range(n // 8):
        # A peak is followed down its flanks, and into the noise only where it fades into it.
        is_low = is_ion & (inverse < 1.5 * INVERSE_SIGMAS * noise) & (inverse < tallest / 2)
        grown = (is_ion[:, before] | is_ion[:, after]) & (inverse > 2.5 * noise)
        grown |= (is_low[:, before] | is_low[:, after]) & (inverse > noise / 2)
        grown &= ~is_ion
        if not grown.any():
            break
        is_ion |= grown
    ions = inverse * is_ion
    signal = circulate(ions, encoding.shares)
    baseline = (segments - signal).mean(axis=1, keepdims=True)
    return SparseFit(ions, signal, baseline, segments - signal - baseline, inverse, noise)


def measure_weights(segments: Doubles, equal: Encoding) -> tuple[Encoding, float]:
    """The encoding with measured weights, and the standard error of a class's weight."""
    opened, encoding, error = np.flatnonzero(equal.bits), equal, np.inf
    gaps = np.minimum(np.diff(opened, prepend=opened[-1] - len(equal.bits)), _GAP_CLASSES)
    classes = (np.unique(gaps)[1:, np.newaxis] <= gaps).astype(float)
    contrasts = classes - classes.mean(axis=1, keepdims=True)
    # With a maximal sequence, smaller packets after the shortest gap look just like an ion here.
    trap_ghost = int(mirror_offsets(equal.bits)[1 % len(equal.bits)])
    for _ in range(_ROUNDS):
        fit = fit_sparse(segments, encoding, trap_ghost)
        # A peak that barely stands out is only partly found, and its rest would pass for packets.
        least = _FOUND_SIGMAS * fit.inverse_noise[:, 0] * (len(equal.bits) >= _SHORT)
        is_usable = fit.ions.max(axis=1, initial=0) > least
        if not is_usable.any():
            break
        problem = _LeastSquares(SparseFit(*(part[is_usable] for part in fit)), encoding)
        weights = problem.fit_classes(contrasts)
        weights = np.maximum(1 + weights + problem.fit_packets(weights), _SMALLEST_WEIGHT)
        if is_singular(problem.spread(weights)):
            break
        change = np.abs(weights / weights.mean() - (encoding.weights or 1.0)).max()
        encoding, error = Encoding.weighted(equal.bits, weights), problem.error
        if change < _SETTLED:
            break
    return encoding, error


class _LeastSquares:
    """For weights minus one, with the ions held fixed. A circulant is diagonal in Fourier space."""

    def __init__(self, fit: SparseFit, encoding: Encoding) -> None:
        self._bits, self._opened = encoding.bits, np.flatnonzero(encoding.bits)
        ions, signal, _, residual, _, noise = fit
        # Shot noise is where the signal is, so the residual's variance is averaged over that.
        variance = (residual**2 * signal).sum(axis=1) / signal.sum(axis=1)
        variance = np.maximum(variance, (residual**2).mean(axis=1))
        trust = 1 / (variance + LEAST_PACKET_ERROR**2 * (signal**2).mean(axis=1))
        spectra = np.fft.rfft(ions / len(self._opened))
        self._information = trust[:, np.newaxis] * np.abs(spectra) ** 2
        now = np.array(encoding.weights or np.ones(len(self._opened))) - 1
        slopes = trust[:, np.newaxis] * np.fft.rfft(residual) * spectra.conj()
        self._gradients = self._at_packets(slopes) + self._times(self._information, now)
        """Of each segment, at equal weights."""
        tallest = ions.max(axis=1)
        is_sharp = tallest > ions.sum(axis=1) / 2
        self._is_clear = is_sharp | (tallest > _CLEAR_SIGMAS * noise[:, 0])
        self.error = np.inf

    def spread(self, weights: Doubles) -> Doubles:
        by_element = np.zeros((*weights.shape[:-1], len(self._bits)))
        by_element[..., self._opened] = weights
        return by_element

    def fit_classes(self, contrasts: Doubles) -> Doubles:
        """Shrunk towards equal, by the part of their spread that noise accounts for."""
        count, information = len(contrasts), self._information.sum(axis=0)
        if not count:
            self.error = float(np.fft.irfft(information, len(self._bits))[0] ** -0.5)
            return np.zeros(len(self._opened))
        hessian = self._times(information, contrasts) @ contrasts.T
        covariance = np.linalg.inv(hessian + np.diag(np.array(_CLASS_STEPS[:count]) ** -2))
        slopes = contrasts @ self._gradients.sum(axis=0)
        self.error = float(np.sqrt(covariance[0, 0]) / 2)
        chi2 = max(slopes @ covariance @ slopes, count)
        return np.asarray(slopes @ covariance @ contrasts * (1 - count / chi2))

    def fit_packets(self, by_class: Doubles) -> Doubles:
        n, opens, each = len(self._bits), len(self._opened), self._information[self._is_clear]
        shares = each.sum(axis=1) / max(each.sum(), 1e-300)
        if not len(shares) or shares @ shares > 1 / _FEWEST_AGREEING:
            return np.zeros(opens)
        gradients = self._gradients[self._is_clear] - self._times(each, by_class)
        gradients -= gradients.mean(axis=1, keepdims=True)
        gradient, information = gradients.sum(axis=0), each.sum(axis=0)
        # The noise of the sum follows from how the segments scatter about it.
        noise = ((gradients - np.outer(shares, gradient)) ** 2).sum() / (1 - shares @ shares)
        if gradient @ gradient <= noise * (1 + _SIGNIFICANT_SIGMAS * np.sqrt(2 / opens)):
            return np.zeros(opens)
        curvature = np.fft.irfft(information, n)
        overlaps = np.fft.irfft(np.abs(np.fft.rfft(self._bits)) ** 2, n)
        prior_variance = (gradient @ gradient - noise) / (curvature**2 @ overlaps)
        ridge = noise / opens / curvature[0] / prior_variance
        hessian = LinearOperator(
            (opens, opens), lambda w: self._times(information, w) + ridge * w, dtype=np.float64
        )
        return np.asarray(cg(hessian, gradient, rtol=1e-2, maxiter=12)[0])

    def _times(self, information: Doubles, weights: Doubles) -> Doubles:
        return self._at_packets(information * np.fft.rfft(self.spread(weights)))

    def _at_packets(self, spectra: NDArray[np.complex128]) -> Doubles:
        return np.asarray(np.fft.irfft(spectra, len(self._bits))[..., self._opened])
