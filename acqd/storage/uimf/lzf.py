"""Bare LZF streams, many at a call: stream i is `data[offsets[i]:offsets[i + 1]]`.

A control byte below 32 is followed by that many literal bytes and one more. Any other holds a
length in its top three bits (7: add the next byte) and, with one more byte, a distance back.
"""

import numpy as np
from numpy.typing import NDArray

from acqd.jit import kernel

Bytes = NDArray[np.uint8]
Offsets = NDArray[np.int64]

_LONGEST_LITERAL = 32
_LONGEST_MATCH = 264
_FARTHEST_MATCH = 8192
_HASH_SLOTS = 2**14


def compress(data: Bytes, offsets: Offsets) -> tuple[Bytes, Offsets]:
    packed = np.empty(len(data) + len(data) // _LONGEST_LITERAL + len(offsets), np.uint8)
    ends = np.zeros(len(offsets), np.int64)
    _compress(data, offsets, np.full(_HASH_SLOTS, -1, np.int64), packed, ends)
    return packed[: ends[-1]], ends


def decompress(packed: Bytes, offsets: Offsets, most_bytes: int) -> tuple[Bytes, Offsets]:
    """Raises `ValueError`, before allocating, if a stream is malformed or they are too large."""
    ends = np.zeros(len(offsets), np.int64)
    if not _expand(packed, offsets, np.empty(0, np.uint8), ends):
        raise ValueError("a scan is not valid LZF data")
    if ends[-1] > most_bytes:
        raise ValueError(f"its scans unpack to {ends[-1]} bytes, and the limit is {most_bytes}")
    data = np.empty(ends[-1], np.uint8)
    _expand(packed, offsets, data, ends)
    return data, ends


@kernel
def _expand(packed: Bytes, offsets: Offsets, data: Bytes, ends: Offsets) -> bool:
    """Checks and measures the streams. Fills `data` too, unless that is empty."""
    fill, written = len(data) > 0, 0
    for stream in range(len(offsets) - 1):
        at, end = offsets[stream], offsets[stream + 1]
        while at < end:
            control = np.int64(packed[at])
            at += 1
            if control < _LONGEST_LITERAL:
                length = control + 1
                if at + length > end:
                    return False
                for step in range(length if fill else 0):
                    data[written + step] = packed[at + step]
                at += length
            else:
                length = (control >> 5) + 2
                if length == 9 and at < end:
                    length += packed[at]
                    at += 1
                if at >= end:
                    return False
                source = written - ((control & 31) << 8) - packed[at] - 1
                at += 1
                if source < ends[stream]:
                    return False
                for step in range(length if fill else 0):
                    data[written + step] = data[source + step]
            written += int(length)
        ends[stream + 1] = written
    return True


@kernel
def _compress(data: Bytes, offsets: Offsets, seen: Offsets, packed: Bytes, ends: Offsets) -> None:
    written = 0
    for stream in range(len(offsets) - 1):
        start, end = offsets[stream], offsets[stream + 1]
        at, literals = start, 0
        while at < end:
            length, source = 0, -1
            if at + 2 < end:
                triple = np.int64(data[at]) << 16 | np.int64(data[at + 1]) << 8 | data[at + 2]
                slot = (triple * 2654435761 >> 16) & (_HASH_SLOTS - 1)
                source, seen[slot] = seen[slot], at
            if source >= start and at - source <= _FARTHEST_MATCH:
                longest = min(_LONGEST_MATCH, end - at)
                while length < longest and data[source + length] == data[at + length]:
                    length += 1
            if length >= 3:
                distance = at - source - 1
                packed[written] = min(length - 2, 7) << 5 | distance >> 8
                if length >= 9:
                    written += 1
                    packed[written] = length - 9
                packed[written + 1] = distance & 255
                written, at, literals = written + 2, at + length, 0
            else:
                if literals == 0:
                    written += 1  # room for the control byte
                packed[written] = data[at]
                packed[written - literals - 1] = literals
                written, at, literals = written + 1, at + 1, (literals + 1) % _LONGEST_LITERAL
        ends[stream + 1] = written
