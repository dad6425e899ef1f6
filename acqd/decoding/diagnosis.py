"""What the data say against a result: a sequence that does not fit them, or a clipped detector."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acqd.decoding.encoding import Encoding
from acqd.decoding.sequences import Bits, as_text, is_maximal

SEGMENTS = 24
"""How many of a frame's strongest segments are asked."""

MISFIT = "the sequence does not fit the data, so the result is wrong"

_LONGEST_PRINTED = 511
_SHORTEST = 15  # with fewer elements, noise repeats itself too often by chance


def find_clip_level(values: NDArray[Any], largest: float, opens: int) -> float | None:
    """The largest value, if values pile up there as they do at a digitiser's limit."""
    if largest < 100:
        return None
    repeats = np.unique(values[values > 0.7 * largest], return_counts=True)[1]
    if len(repeats) < 9:
        return None
    usual = np.median(repeats[-9:-1])
    is_noiseless = np.median(repeats[-9:] % opens) == 0  # every packet gives the same value
    return largest if repeats[-1] >= 5 * usual and not is_noiseless else None


def clipping_warnings(values: NDArray[Any], largest: float, level: float | None) -> tuple[str, ...]:
    if level is None or largest < level:
        return ()
    return (
        f"{np.count_nonzero(values >= level):,} values are clipped at {level:,.6g}: "
        "the areas of the strongest ions are too low",
    )


def misfit_warnings(
    segments: NDArray[np.float64], encoding: Encoding, is_signed: bool
) -> tuple[str, ...]:
    """`segments` is segments × slots: the strongest of a frame."""
    if not segments.any():
        return ()
    backwards = Encoding(encoding.bits[::-1])
    if is_signed:
        # Neither polarity nor baseline is known, so a fit can only be compared with another.
        is_reversed = len(encoding.bits) >= _SHORTEST and (
            _sharpness(segments, backwards) > 3 * _sharpness(segments, encoding)
        )
        if not is_reversed:
            return ()
    elif _misfits(segments, encoding):
        is_reversed = not _misfits(segments, backwards)
    else:
        return ()
    advice = "check its bits and its length against the gate's"
    return (f"{MISFIT}: {_reversal_advice(encoding.bits) if is_reversed else advice}",)


def _reversal_advice(bits: Bits) -> str:
    """Every rotation of a sequence fits equally well, so only convention can say where it starts.

    Bits that were typed backwards need only reversing. But a maximal sequence that starts with its
    run of ones came from a register with mirrored taps, and says nothing of the gate's own seed.
    """
    backwards, degree = "".join(map(str, bits[::-1])), len(bits).bit_length()
    choices = [backwards]
    if is_maximal(bits):
        doubled, seeds = backwards * 2, ("0" * (degree - 1) + "1", "1" * degree)
        seeded = [doubled[doubled.index(seed) :][: len(bits)] for seed in seeds]
        choices = seeded + choices if bits[:degree].all() else choices + seeded
    best, *others = dict.fromkeys(choices)
    if len(bits) > _LONGEST_PRINTED:
        best, others = as_text(np.array(list(best), np.uint8)), []
    return (
        f"it fits when reversed, as {best}. The data cannot show at which element the gate "
        "started, and another start shifts every drift time, so check a known ion"
        + (f"; other usual starts are {' and '.join(others)}" if others else "")
    )


def _circulate(segments: NDArray[np.float64], response: NDArray[Any]) -> NDArray[np.float64]:
    return np.fft.irfft(np.fft.rfft(segments) * response, segments.shape[1])


def _sharpness(segments: NDArray[np.float64], encoding: Encoding) -> float:
    """The kurtosis of the inverse: 3 for noise, and more for peaks."""
    decoded = _circulate(segments / np.abs(segments).max(), np.fft.rfft(encoding.inverse))
    squares = (decoded - decoded.mean(axis=1, keepdims=True)) ** 2
    return float((squares**2).mean() / squares.mean() ** 2) if squares.max() > 1e-20 else 3.0


def _misfits(segments: NDArray[np.float64], encoding: Encoding) -> bool:
    """Whether most segments hold a real pattern that no positive spectrum gives."""
    n, opens = len(encoding.bits), int(encoding.bits.sum())
    totals = segments.sum(axis=1)
    strong = totals >= 0.05 * totals.max()
    y = segments[strong] / totals[strong, np.newaxis]
    level = (y**2).sum(axis=1, keepdims=True)  # of an open slot, if there is one ion
    ions_a_slot = level[:, 0] * totals[strong] if totals.max() % 1 == 0 else np.inf
    is_real = (ions_a_slot >= 5) & (level[:, 0] <= 3 / opens)
    best = _circulate(y, np.fft.rfft(encoding.shares).conj()).argmax(axis=1)
    shares = encoding.shares[(np.arange(n) - best[:, np.newaxis]) % n]
    on, off = y > 0.3 * level, y < 0.1 * level
    differs = ((on & (shares == 0)) | (off & (shares > 0.5 / opens))).any(axis=1)
    leaks = (y * (shares == 0)).sum(axis=1) > 0.15
    if (is_real & (differs | leaks)).mean() <= 0.5:
        return False
    decoded, is_repeated = _circulate(y, np.fft.rfft(encoding.inverse)), _is_repeated(y)

    # A wrong sequence: what a fit without negative ions must leave is near half of the inverse.
    residual = (np.minimum(decoded, 0) ** 2).sum(axis=1)
    is_wrong = residual > 0.25 * decoded.var(axis=1) * n + 1e-12
    is_wrong &= is_repeated & leaks

    # A few wrong bits: one ion shows the gate's pattern plainly, and it is not the sequence.
    is_even = np.abs(y / level - 1).mean(axis=1, where=on) < 0.15
    is_plain = (on | off).mean(axis=1) >= 0.95
    is_plain &= 3 * opens <= 2 * n  # or two ions would look like one
    is_plain &= np.abs(on.sum(axis=1) - opens) <= 0.15 * opens
    is_plain &= is_repeated | (is_even & (ions_a_slot >= 20))
    is_miswired = is_plain & differs & (decoded.min(axis=1) < -0.5 * level[:, 0])

    return bool((is_real & (is_wrong | is_miswired)).mean() > 0.5)


def _is_repeated(y: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which rows have a pattern that another shares, as a peak's segments do and noise does not."""
    n = y.shape[1]
    if n < _SHORTEST:
        return np.zeros(len(y), bool)
    patterns = y - 1 / n
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True) + 1e-12
    correlations = patterns @ patterns.T - np.eye(len(y))
    return np.asarray(correlations.max(axis=1) > max(0.7, math.tanh(4.5 / math.sqrt(n - 3))))
