"""A scan's intensities: LZF over values in which −n skips n bins and any other fills one."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from acqd.storage.uimf import lzf

MAX_FRAME_BYTES = 2**28
"""Of one frame's scans, unpacked: at least 33 million points."""

_INT16_SKIP = -32768


def decode_scans(
    rows: Sequence[int], blobs: Sequence[bytes], shape: tuple[int, int], value_type: str
) -> "csr_array[Any, tuple[int, int]]":
    """`rows` ascend within `shape`. Raises `ValueError` for a malformed blob."""
    stored = np.dtype(value_type)
    most_bytes = min(MAX_FRAME_BYTES, len(blobs) * (2 * shape[1] + 16) * stored.itemsize)
    offsets = np.cumsum([0, *map(len, blobs)], dtype=np.int64)
    data, ends = lzf.decompress(np.frombuffer(b"".join(blobs), np.uint8), offsets, most_bytes)
    if (ends % stored.itemsize).any():
        raise ValueError("a scan ends in the middle of a value")
    values, ends = data.view(stored), ends // stored.itemsize
    if stored.kind == "f" and not (np.abs(values) < 2.0**53).all():
        raise ValueError("a scan holds a value that is not a usable number")

    passed = _bins_passed(values, ends)
    points = np.flatnonzero(values > 0)
    lengths = np.diff(np.searchsorted(points, ends))
    columns = passed[points] - np.repeat(passed[ends[:-1]], lengths)
    if columns.min(initial=0) < 0 or columns.max(initial=0) >= shape[1]:
        raise ValueError(f"a scan runs to bin {columns.max()}, past the file's last")
    indptr = np.zeros(shape[0] + 1, np.int32)
    indptr[np.asarray(rows, np.intp) + 1] = lengths
    np.cumsum(indptr, out=indptr)
    intensities = values[points].astype(np.float64 if stored.kind == "f" else np.int64)
    return csr_array((intensities, columns.astype(np.int32), indptr), shape=shape)


def _bins_passed(values: NDArray[Any], ends: NDArray[np.int64]) -> NDArray[np.int64]:
    """Before each value, counted on from one scan to the next."""
    passed = np.zeros(len(values) + 1, np.int64)
    steps = passed[1:]
    steps[:] = values
    np.negative(steps, out=steps)
    np.maximum(steps, 1, out=steps)
    # Writers before 3.6.0 put a zero that fills no bin after a skip of the largest size.
    zeros = np.setdiff1d(np.flatnonzero(values == 0), ends)
    steps[zeros[np.isin(values[zeros - 1], (_INT16_SKIP, -(2**31)))]] = 0
    return np.cumsum(passed, out=passed)


def encode_scans(counts: "csr_array[Any, tuple[int, int]]") -> list[bytes]:
    """One blob for each row of positive int32 counts, in order of bin. Empty rows get none."""
    starts = counts.indptr[:-1][np.diff(counts.indptr) > 0]
    gaps = np.diff(counts.indices, prepend=-1) - 1
    gaps[starts] = counts.indices[starts]
    # A skip of no bins is left out: readers would take it for an intensity.
    places = np.cumsum(1 + (gaps > 0), dtype=np.int64)
    values = np.empty(places[-1] if len(places) else 0, "<i4")
    values[places - 1] = counts.data
    values[places[gaps > 0] - 2] = -gaps[gaps > 0]
    offsets = np.concatenate([[0], places])[[*starts, len(places)]] * values.itemsize
    packed, ends = lzf.compress(values.view(np.uint8), offsets)
    return [packed[start:end].tobytes() for start, end in pairwise(ends)]
