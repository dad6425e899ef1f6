"""Packet weights, measured from a frame's strongest segments.

Two things are fitted in turn: the ions that stand out in each segment's linear inverse, and, by
least squares, the packet sizes that explain the segments best given those ions. A trap fills while
the gate is closed, so packets that follow equal gaps are alike. Their classes are fitted first,
which takes few ions. Single packets then differ from their class as far as segments agree on it.
A trap also fills at a rate that depends on m/z, so the classes are fitted again along the spectrum.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg

from acqd.decoding.encoding import Encoding
from acqd.decoding.poisson.model import LEAST_PACKET_ERROR
from acqd.decoding.segments import SHORT_SEQUENCE, Doubles, fit_sparse, restore, transform
from acqd.decoding.sequences import Bits, is_singular, mirror_offsets

_ROUNDS = 12
_TREND_ROUNDS = 3
_SETTLED = 0.005  # the largest change of a weight in the last round
_CLASS_STEPS = np.array([0.3, 0.1, 0.1])
"""Prior standard deviations of the step from a gap of 1 element to 2, from 2 to 3, and from 3 to
any more: a trap saturates."""
_SIGNIFICANT_SIGMAS = 3.0
_FEWEST_AGREEING = 1.5  # segments, each counted by its information
_ONE_ION = 0.8  # of the information, within two neighbouring positions
_FOUND_SIGMAS = 7.0  # a lower peak is only partly found, and its rest would pass for packets
_CLEAR_SIGMAS = 12.0  # a broad peak this high has only slight flanks hidden in the noise
_FILLED_PACKETS = 0.6
_SMALLEST_WEIGHT = 0.02


def measure_weights(
    segments: Doubles, equal: Encoding, trusts_one_ion: bool
) -> tuple[Encoding, float]:
    """The encoding with measured weights, and the standard error of a class's weight.

    The single packets of one ion cannot be told from a weak ion beside it, or from that one's
    mirror. So they are fitted only if several ions show them, or if `trusts_one_ion`.
    """
    encoding, error = equal, np.inf
    for _ in range(_ROUNDS):
        problem = _LeastSquares(segments, equal.bits, encoding.shares)
        if not problem.is_usable.any():
            break
        by_class, errors = problem.fit_classes(np.ones((1, len(segments))), np.ones(problem.opens))
        weights = by_class[0]
        if trusts_one_ion or problem.has_several_ions():
            weights = weights + problem.fit_packets(weights)
        weights = np.maximum(weights, _SMALLEST_WEIGHT)
        if is_singular(problem.by_element(weights)):
            break
        change = np.abs(weights / weights.mean() - (encoding.weights or 1.0)).max()
        encoding, error = Encoding.weighted(equal.bits, weights), float(errors[0])
        if change < max(_SETTLED, error / 2):
            break
    return encoding, error


def measure_trend(
    segments: Doubles, zone: NDArray[np.int64], nearness: Doubles, overall: Encoding
) -> list[Encoding]:
    """The weights of each zone of the spectrum: `overall` itself, unless the zone clearly differs.

    `zone` gives each segment's, and `nearness` is zones × segments, from 0 to 1.
    """
    usual, encodings = np.array(overall.weights), [overall] * len(nearness)
    for _ in range(_TREND_ROUNDS):
        shares = np.array([encoding.shares for encoding in encodings])[zone]
        problem = _LeastSquares(segments, overall.bits, shares)
        weights = np.maximum(problem.fit_classes(nearness, usual)[0], _SMALLEST_WEIGHT)
        differs = np.abs(weights - usual).max(axis=1) > LEAST_PACKET_ERROR
        encodings = [
            Encoding(overall.bits, tuple((own / own.mean()).tolist()))
            if is_own and not is_singular(problem.by_element(own))
            else overall
            for own, is_own in zip(weights, differs, strict=True)
        ]
        if not differs.any():
            break
    return encodings


class _LeastSquares:
    """For the weights, with the ions held fixed. A circulant is diagonal in Fourier space."""

    def __init__(self, segments: Doubles, bits: Bits, shares: Doubles) -> None:
        self._bits, self._opened, n = bits, np.flatnonzero(bits), len(bits)
        self.opens = len(self._opened)
        # With a maximal sequence, small packets after the shortest gap look just like an ion here.
        trap_ghost = int(mirror_offsets(bits)[1 % n])
        ions, signal, _, residual, _, noise = fit_sparse(segments, shares, trap_ghost)
        tallest, noise = ions.max(axis=1, initial=0), noise[:, 0]
        self.is_usable = tallest > _FOUND_SIGMAS * noise * (n >= SHORT_SEQUENCE)
        # A few stray counts are fitted exactly, and would be trusted most.
        self.is_usable &= np.count_nonzero(segments, axis=1) >= _FILLED_PACKETS * self.opens
        is_sharp = tallest > ions.sum(axis=1) / 2
        self._is_sharp = 2 * (is_sharp & self.is_usable).sum() >= self.is_usable.sum()
        self._positions = ions.argmax(axis=1)
        self._is_clear = self.is_usable & (is_sharp | (tallest > _CLEAR_SIGMAS * noise))
        # Shot noise is where the signal is, so the residual's variance is averaged over that.
        squares, tiny = residual**2, np.finfo(float).tiny
        variance = (squares * signal).sum(axis=1) / np.maximum(signal.sum(axis=1), tiny)
        variance = np.maximum(variance, squares.mean(axis=1))
        variance += LEAST_PACKET_ERROR**2 * (signal**2).mean(axis=1)
        trust = (self.is_usable / np.maximum(variance, tiny))[:, np.newaxis]
        spectra = transform(ions / self.opens)
        self._information = trust * np.abs(spectra) ** 2
        slopes = trust * transform(residual) * spectra.conj()
        self._at_zero = self._at_packets(
            slopes + self._information * transform(shares * self.opens)
        )
        """Each segment's gradient if all weights were zero."""

    def has_several_ions(self) -> bool:
        information = self._information.sum(axis=1) * self._is_clear
        by_position = np.bincount(self._positions, information, len(self._bits))
        return bool((by_position + np.roll(by_position, 1)).max() < _ONE_ION * by_position.sum())

    def by_element(self, weights: Doubles) -> Doubles:
        spread = np.zeros((*weights.shape[:-1], len(self._bits)))
        spread[..., self._opened] = weights
        return spread

    def fit_classes(self, nearness: Doubles, usual: Doubles) -> tuple[Doubles, Doubles]:
        """For each row of `nearness`, by which segments count: weights, and their standard error.

        They are shrunk towards `usual`, by the part of the difference that noise accounts for.
        """
        gaps = np.diff(self._opened, prepend=self._opened[-1] - len(self._bits))
        # Broad peaks blur the steps together, and show only the first, which is the largest.
        most = len(_CLASS_STEPS) if self._is_sharp else 1
        steps = (np.unique(gaps)[1 : most + 1, np.newaxis] <= gaps).astype(float)
        steps -= steps.mean(axis=1, keepdims=True)
        count, information = len(steps), nearness @ self._information
        if not count:
            return np.tile(usual, (len(nearness), 1)), restore(information, len(self._bits))[
                :, 0
            ] ** -0.5
        hessian = self._times(information[:, np.newaxis], steps) @ steps.T
        covariance = np.linalg.inv(hessian + np.diag(_CLASS_STEPS[:count] ** -2))
        slopes = (nearness @ self._at_zero - self._times(information, usual)) @ steps.T
        effects = np.einsum("zij,zj->zi", covariance, slopes)
        chi2 = np.maximum((effects * slopes).sum(axis=1, keepdims=True), count)
        return usual + (1 - count / chi2) * effects @ steps, np.sqrt(covariance[:, 0, 0]) / 2

    def fit_packets(self, by_class: Doubles) -> Doubles:
        """What each packet differs from its class by."""
        n, opens, each = len(self._bits), self.opens, self._information[self._is_clear]
        shares = each.sum(axis=1) / max(each.sum(), 1e-300)
        if not len(shares) or shares @ shares > 1 / _FEWEST_AGREEING:
            return np.zeros(opens)
        gradients = self._at_zero[self._is_clear] - self._times(each, by_class)
        gradients -= gradients.mean(axis=1, keepdims=True)
        gradient, information = gradients.sum(axis=0), each.sum(axis=0)
        # The noise of the sum follows from how the segments scatter about it.
        noise = ((gradients - np.outer(shares, gradient)) ** 2).sum() / (1 - shares @ shares)
        if gradient @ gradient <= noise * (1 + _SIGNIFICANT_SIGMAS * np.sqrt(2 / opens)):
            return np.zeros(opens)
        curvature = restore(information, n)
        overlaps = restore(np.abs(transform(self._bits)) ** 2, n)
        prior_variance = (gradient @ gradient - noise) / (curvature**2 @ overlaps)
        ridge = noise / opens / curvature[0] / prior_variance
        hessian = LinearOperator(
            (opens, opens), lambda w: self._times(information, w) + ridge * w, dtype=np.float64
        )
        return np.asarray(cg(hessian, gradient, rtol=1e-2, maxiter=12)[0])

    def _times(self, information: Doubles, weights: Doubles) -> Doubles:
        return self._at_packets(information * transform(self.by_element(weights)))

    def _at_packets(self, spectra: NDArray[np.complex128]) -> Doubles:
        return np.asarray(restore(spectra, len(self._bits))[..., self._opened])
