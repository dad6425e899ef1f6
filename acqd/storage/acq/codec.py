"""Intensities as bytes, the same on disk and on the wire. `docs/run-file.md` gives the layout."""

import struct
from typing import Any

import numpy as np
import zstandard
from numpy.typing import NDArray

from acqd.errors import FileError, InputError
from acqd.frame import MAX_BINS, MAX_POINTS, MAX_SCANS, Intensities

_PREFIX = struct.Struct("<III4s")  # scans, bins (0 for a trace), points, type of the values
_VALUE_TYPES = {f"<{code}\0".encode() for code in ("u1", "u2", "u4", "i8", "f4", "f8")}
_MAX_BYTES = _PREFIX.size + 4 * MAX_SCANS + 12 * MAX_POINTS


def encode(intensities: Intensities) -> bytes:
    """Lossless. Integers come back as int64, and floats as float64."""
    parts: list[NDArray[Any]]
    if isinstance(intensities, np.ndarray):
        scans, bins, parts = len(intensities), 0, [_narrow(intensities)]
    else:
        scans, bins = intensities.shape
        # Differences wrap round at the start of a scan, and the running sum wraps back.
        columns = intensities.indices.astype(_column_type(bins))
        steps = np.diff(columns, prepend=columns.dtype.type(0))
        parts = [np.diff(intensities.indptr).astype("<u4"), steps, _narrow(intensities.data)]
    values = parts[-1]
    if scans > MAX_SCANS or bins > MAX_BINS or len(values) > MAX_POINTS:
        raise InputError(
            f"a frame of {scans} scans, {bins} bins and {len(values)} points is too large; "
            f"the limits are {MAX_SCANS}, {MAX_BINS} and {MAX_POINTS}"
        )
    prefix = _PREFIX.pack(scans, bins, len(values), b"<" + values.dtype.str[1:].encode())
    packed = b"".join([prefix, *(part.tobytes() for part in parts)])
    return zstandard.ZstdCompressor(level=1, write_checksum=True).compress(packed)


def decode(blob: bytes) -> Intensities:
    """Raises `FileError` for anything that `encode` did not write."""
    try:
        return _unpack(_decompress(blob))
    except (zstandard.ZstdError, struct.error, TypeError, ValueError) as error:
        raise FileError(f"damaged frame data ({error})") from error


def _narrow(values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype.kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):
            single = values.astype("<f4")  # which compresses three times as fast
            return single if np.array_equal(single, values) else values.astype("<f8", copy=False)
    if values.min(initial=0) >= 0 and (largest := int(values.max(initial=0))) < 2**32:
        return values.astype(np.min_scalar_type(largest).newbyteorder("<"))
    return values.astype("<i8", copy=False)


def _column_type(bins: int) -> np.dtype[Any]:
    return np.dtype("<u2" if bins <= 2**16 else "<u4")


def _decompress(blob: bytes) -> bytes:
    frame = zstandard.get_frame_parameters(blob)
    if frame.content_size > _MAX_BYTES or not frame.has_checksum:
        raise ValueError("its size or checksum is missing, or it is too large")
    # The prefix is read first, so that a false size is refused before it is allocated.
    with zstandard.ZstdDecompressor().stream_reader(blob) as reader:
        scans, bins, points, value_type = _PREFIX.unpack(reader.read(_PREFIX.size))
    if value_type not in _VALUE_TYPES or not 0 < scans <= MAX_SCANS or bins > MAX_BINS:
        raise ValueError("its shape or value type is impossible")
    size = _PREFIX.size + points * (value_type[2] - ord("0"))
    if bins:
        size += 4 * scans + points * _column_type(bins).itemsize
    if size != frame.content_size or points > min(MAX_POINTS, scans * max(bins, 1)):
        raise ValueError("its size does not match its shape")
    return zstandard.ZstdDecompressor().decompress(blob, allow_extra_data=False)


def _unpack(packed: bytes) -> Intensities:
    from scipy.sparse import csr_array  # slow to import, and a listing reads no frame

    scans, bins, points, value_type = _PREFIX.unpack_from(packed)
    stored = np.dtype(value_type.rstrip(b"\0").decode())
    values = np.frombuffer(packed, stored, points, len(packed) - points * stored.itemsize)
    with np.errstate(invalid="ignore"):  # a signalling NaN stays a NaN
        values = values.astype(np.float64 if stored.kind == "f" else np.int64)
    if not bins:
        if points != scans:
            raise ValueError("its size does not match its shape")
        return values
    lengths = np.frombuffer(packed, "<u4", scans, _PREFIX.size)
    steps = np.frombuffer(packed, _column_type(bins), points, _PREFIX.size + 4 * scans)
    columns = np.cumsum(steps, dtype=steps.dtype)
    if lengths.sum(dtype=np.int64) != points or columns.max(initial=0) >= bins:
        raise ValueError("it has points outside its shape")
    offsets = np.zeros(scans + 1, np.int32)
    np.cumsum(lengths, out=offsets[1:])
    return csr_array((values, columns.astype(np.int32), offsets), shape=(scans, bins))
