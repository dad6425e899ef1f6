"""`inverse` on dense frames, where every segment holds something. It needs no compiled code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from acqd.decoding.encoding import Encoding

_MOST_MATRIX_ELEMENTS = 255  # up to here, a product is faster than a Fourier transform
_BLOCK_VALUES = 2**18


def invert(raw: NDArray[Any], encoding: Encoding) -> NDArray[np.float64]:
    n, inverse = len(encoding.bits), encoding.inverse
    segments = raw.reshape(n, raw.size // n)
    decoded = np.empty(segments.shape)
    is_short = n <= _MOST_MATRIX_ELEMENTS
    operator = inverse[np.subtract.outer(range(n), range(n))] if is_short else np.fft.rfft(inverse)
    is_whole = raw.dtype.kind != "f" and (inverse == np.rint(inverse)).all()
    width = max(1, _BLOCK_VALUES // n)
    for first in range(0, segments.shape[1], width):
        block: Any = segments[:, first : first + width].astype(np.float64)
        block = operator @ block if is_short else np.fft.irfft(np.fft.rfft(block.T) * operator, n).T
        decoded[:, first : first + width] = np.rint(block) if is_whole else block
    return decoded.reshape(raw.shape)


def strongest_segments(
    raw: NDArray[Any], elements: int, count: int, is_signed: bool
) -> NDArray[np.float64]:
    """Segments × slots."""
    segments = raw.reshape(elements, raw.size // elements)
    if is_signed:
        strength = segments.max(axis=0).astype(np.float64) - segments.min(axis=0)
    else:
        strength = segments.sum(axis=0, dtype=np.float64)
    chosen = np.argpartition(strength, -count)[-count:] if len(strength) > count else slice(None)
    return segments[:, chosen].T.astype(np.float64)
