"""Packet weights, estimated from a frame's strong ions."""

import numpy as np
from scipy.sparse import csr_array

from acqd.decoding import poisson
from acqd.decoding.compiled import Floats
from acqd.decoding.encoding import Encoding
from acqd.decoding.sequences import Bits, is_singular
from acqd.decoding.strips import LANES, Strips, split
from acqd.decoding.survey import Strays, strongest_segments

_SEGMENTS = 512
_MOST_VALUES = 2**18
_FEWEST_IONS_A_PACKET = 25
# A sum of accumulations is flattened well below its ceiling, since each of them clips alone.
_UNCLIPPED = 2 / 3


def calibrate(strips: Strips, bits: Bits, ion: float, clip_level: float | None) -> Encoding | None:
    """Fit ions and weights in turn. None if the frame has too few ions to tell."""
    count = min(_SEGMENTS, max(4, _MOST_VALUES // len(bits)))
    segments = strongest_segments(strips, count, _UNCLIPPED * (clip_level or np.inf)) / ion
    if not len(segments):
        return None
    # Far enough apart to share no evidence.
    spacing, stored = 2 * LANES, csr_array(segments.T)
    shape = len(bits), len(segments) * spacing
    apart = split(
        csr_array((stored.data, stored.indices * spacing, stored.indptr), shape), len(bits)
    )
    encoding, is_open = Encoding(bits), bits == 1
    for _ in range(10):
        ions = poisson.solve(apart, encoding, Strays())[:, ::spacing].toarray().T
        ions_a_packet = ions.sum() / is_open.sum()
        if ions_a_packet < _FEWEST_IONS_A_PACKET:
            return None
        shares = _fit_shares(segments, ions, encoding.shares)
        weights = _shrink(shares[is_open] * is_open.sum(), 1 / ions_a_packet)
        shares[is_open] = weights
        if is_singular(shares):
            return None
        change = np.abs(weights - (encoding.weights or 1.0)).max()
        encoding = Encoding.weighted(bits, weights)
        if change < 0.002:
            break
    return encoding


def _fit_shares(segments: Floats, ions: Floats, shares: Floats) -> Floats:
    """Richardson-Lucy, with the roles of spectrum and sequence exchanged."""
    n, spectra = len(shares), np.fft.rfft(ions)
    background = np.maximum((segments - ions).mean(axis=1, keepdims=True), 1e-6)
    for _ in range(4):
        expected = np.fft.irfft(spectra * np.fft.rfft(shares), n) + background
        gain = np.fft.irfft((np.fft.rfft(segments / expected) * spectra.conj()).sum(axis=0), n)
        shares = shares * np.maximum(gain / ions.sum(), 1e-3)
        shares /= shares.sum()
    return shares


def _shrink(weights: Floats, noise_variance: float) -> Floats:
    """Towards equal, by the part of their spread that shot noise accounts for (James and Stein)."""
    trusted = max(1 - noise_variance / max(weights.var(), 1e-300), 0.0)
    return np.asarray(np.maximum(1 + trusted * (weights - 1), 1e-3))
