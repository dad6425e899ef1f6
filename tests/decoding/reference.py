"""The model and the three decoders in plain NumPy, for the compiled ones to be checked against."""

import numpy as np
from hypothesis import strategies as st
from scipy.linalg import circulant

from acqd.decoding import parse_sequence

POSTER = "100110101111000"
SEQUENCES = ["1", "100", "110", "1110100", "legendre-11", POSTER, "101101100", "maximal-5"]

sequences = st.sampled_from(SEQUENCES).map(parse_sequence)
generators = st.integers(0, 2**32).map(np.random.default_rng)


def matrix(bits, weights=None):
    """Column j is the share of an ion at position j that each slot receives."""
    packets = np.array(bits, float)
    packets[packets > 0] = 1 if weights is None else weights
    return circulant(packets / packets.sum())


def encode(ions, bits, weights=None):
    return (matrix(bits, weights) @ ions.reshape(len(bits), -1)).reshape(ions.shape)


def inverse(raw, bits, weights=None):
    return np.linalg.solve(matrix(bits, weights), raw.reshape(len(bits), -1)).reshape(raw.shape)


def validated(raw, bits, weights=None):
    opened, segments = circulant(bits).astype(float), raw.reshape(len(bits), -1).astype(float)
    decoded = inverse(segments, bits, weights).round(9)
    for y, d in zip(segments.T, decoded.T, strict=True):
        keep = np.abs(d) == y.sum().round(9)
        if keep.sum() > 1:
            keep[:] = False
        elif not keep.any():
            working = y.copy()
            while (scores := np.where((d > 0) & ~keep, working @ opened, -1)).max() >= 0:
                keep[scores.argmax()] = True
                working -= y[scores.argmax()] * opened[:, scores.argmax()]
        d[~keep] = 0
    return decoded.reshape(raw.shape)


def richardson_lucy(raw, bits, weights=None, steps=1000):
    shares, y = matrix(bits, weights), raw.reshape(len(bits), -1)
    ions = np.ones(y.shape)
    for _ in range(steps):
        ions *= shares.T @ (y / (shares @ ions + 1e-300))
    return ions.reshape(raw.shape)


def peak(shape, scan, column, ions, scans_sigma=1.5, bins_sigma=2.0):
    """A Gaussian of this many ions, wrapping round in drift time."""
    scans = (np.arange(shape[0]) - scan + shape[0] / 2) % shape[0] - shape[0] / 2
    bins = np.arange(shape[1]) - column
    heights = np.exp(-0.5 * np.add.outer((scans / scans_sigma) ** 2, (bins / bins_sigma) ** 2))
    return ions * heights / heights.sum()
