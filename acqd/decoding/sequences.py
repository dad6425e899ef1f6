"""Gate sequences: maximal, Legendre, or any bits that can be inverted."""

import functools
import math
import re
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from acqd.errors import InputError

Bits: TypeAlias = NDArray[np.uint8]

MAX_ELEMENTS = 2**16 - 1

# The middle exponents of one primitive polynomial of each degree.
_TAPS = {
    2: (1,),
    3: (2,),
    4: (3,),
    5: (3,),
    6: (5,),
    7: (6,),
    8: (7, 6, 1),
    9: (5,),
    10: (7,),
    11: (9,),
    12: (11, 10, 4),
    13: (12, 11, 8),
    14: (13, 12, 2),
    15: (14,),
    16: (15, 13, 4),
}


def parse_sequence(spec: str | ArrayLike) -> Bits:
    """The elements of `"maximal-7"`, `"legendre-127"`, a string of 0 and 1, or an array of them.

    Raises `InputError` for a sequence that cannot be decoded.
    """
    bits = _from_text(spec) if isinstance(spec, str) else _from_array(spec)
    if not bits.any():
        raise InputError("the sequence never opens the gate: it needs at least one 1")
    if is_singular(bits):
        raise InputError(
            f"the sequence {as_text(bits)} is singular: different spectra give the same signal, "
            f"so it cannot be decoded; try legendre-{_nearest_legendre_length(len(bits))}"
        )
    return bits


def is_singular(packets: NDArray[np.uint8] | NDArray[np.float64]) -> bool:
    """Whether a circulant with this first column has no inverse, to within rounding."""
    gains = np.abs(np.fft.rfft(packets))
    return bool(gains.min() <= 1e-11 * gains.max())


def mirror_offsets(bits: Bits) -> NDArray[np.int64]:
    """For each shift d, the shift that equals the XOR of shifts 0 and d, or -1 if none does.

    Only a maximal sequence has such mirrors. Each of its shifts starts with a different word of
    log₂(N + 1) bits, so the XOR of two shifts is found from the XOR of their words.
    """
    return _mirror_offsets(bits.tobytes())


@functools.lru_cache(maxsize=8)
def _mirror_offsets(packed: bytes) -> NDArray[np.int64]:
    bits = np.frombuffer(packed, np.uint8)
    n, none = len(bits), np.full(len(bits), -1, np.int64)
    starts = (np.arange(n.bit_length()) - np.arange(n)[:, np.newaxis]) % n
    words = bits[starts].astype(np.int64) @ (1 << np.arange(n.bit_length()))
    if n < 7 or not np.array_equal(np.sort(words), np.arange(1, 2 ** n.bit_length())):
        return none
    offsets = np.append(-1, np.argsort(words))[words ^ words[0]]
    return offsets if np.array_equal(np.roll(bits, offsets[1]), bits ^ np.roll(bits, 1)) else none


def is_maximal(bits: Bits) -> bool:
    return bool(mirror_offsets(bits)[-1] >= 0)


def as_text(bits: Bits) -> str:
    """The bits for a message, cut short if there are many."""
    return "".join(map(str, bits[:40])) + ("…" if len(bits) > 40 else "")


def _from_text(spec: str) -> Bits:
    if named := re.fullmatch(r"(maximal|legendre)-([0-9]{1,18})", spec.strip().lower()):
        make = _maximal if named[1] == "maximal" else _legendre
        return make(int(named[2])).copy()
    digits = re.sub(r"[\s,]", "", spec)
    if not re.fullmatch("[01]+", digits):
        raise InputError(
            f"the sequence {spec!r:.60} is neither a string of 0 and 1 "
            "nor a name such as maximal-7 or legendre-127"
        )
    _check_length(len(digits))
    return np.frombuffer(digits.encode(), np.uint8) - np.uint8(ord("0"))


def _from_array(spec: ArrayLike) -> Bits:
    problem = InputError("the sequence must be a name, or a string or flat array of 0 and 1")
    try:
        values = np.asarray(spec)
    except ValueError:
        raise problem from None
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        raise problem
    _check_length(len(values))
    if not np.isin(values, (0, 1)).all():
        raise problem
    return values.astype(np.uint8)


def _check_length(elements: int) -> None:
    if elements > MAX_ELEMENTS:
        raise InputError(f"the sequence has {elements} elements; the limit is {MAX_ELEMENTS}")


@functools.cache
def _maximal(degree: int) -> Bits:
    if degree not in _TAPS:
        raise InputError(
            f"there is no sequence maximal-{degree}: the number is the register's bits, "
            "from 2 to 16 (maximal-7 has 127 elements)"
        )
    bits = [1] * degree
    for start in range(2**degree - 1 - degree):
        bits.append((bits[start] + sum(bits[start + tap] for tap in _TAPS[degree])) % 2)
    return np.array(bits, np.uint8)


def _legendre(length: int) -> Bits:
    _check_length(length)
    if not _is_legendre_length(length):
        raise InputError(
            f"there is no sequence legendre-{length}: the length must be a prime that leaves 3 "
            f"when divided by 4; the nearest is legendre-{_nearest_legendre_length(length)}"
        )
    bits = np.ones(length, np.uint8)
    bits[np.arange(1, length, dtype=np.int64) ** 2 % length] = 0
    return bits


def _is_legendre_length(length: int) -> bool:
    return (
        3 <= length <= MAX_ELEMENTS
        and length % 4 == 3
        and all(length % divisor for divisor in range(3, math.isqrt(length) + 1, 2))
    )


def _nearest_legendre_length(length: int) -> int:
    nearby = (length + sign * step for step in range(MAX_ELEMENTS) for sign in (1, -1))
    return next(filter(_is_legendre_length, nearby))
