import struct

import numpy as np
import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.sparse import csr_array

from acqd.errors import FileError
from acqd.storage.acq import codec
from tests.service.checks import unpack

VALUES = arrays(st.sampled_from(["u1", "i4", "i8", "f4", "f8"]), st.integers(1, 30))


@st.composite
def frames(draw):
    values, bins = draw(VALUES), draw(st.sampled_from([30, 2**16, 2**16 + 1, 2**26]))
    places = st.lists(
        st.integers(0, 4 * bins - 1), min_size=len(values), max_size=len(values), unique=True
    )
    return csr_array((values, np.divmod(draw(places), bins)), shape=(4, bins))


def parts(intensities):
    if isinstance(intensities, np.ndarray):
        return [intensities]
    return [intensities.shape, intensities.indptr, intensities.indices, intensities.data]


@given(frames() | VALUES)
def test_every_value_comes_back_and_the_manual_s_reader_agrees(intensities):
    blob = codec.encode(intensities)
    np.testing.assert_equal(parts(codec.decode(blob)), parts(intensities))
    with np.errstate(invalid="ignore"):
        np.testing.assert_equal(parts(unpack(blob)), parts(intensities.astype(float)))


def test_any_flipped_bit_or_lost_tail_is_noticed():
    frame = csr_array(np.random.default_rng(0).poisson(0.3, (6, 20)))
    blob = codec.encode(frame)
    for position in range(len(blob)):
        with pytest.raises(FileError):
            codec.decode(blob[:position])
        for bit in range(8):
            damaged = bytearray(blob)
            damaged[position] ^= 1 << bit
            try:
                assert (codec.decode(bytes(damaged)) != frame).nnz == 0  # zstd has unused bits
            except FileError:
                continue


@settings(max_examples=400)
@given(
    st.tuples(*[st.integers(0, 3) | st.sampled_from([2**24, 2**32 - 1])] * 3),
    st.sampled_from([b"<u1\0", b"<f8\0", b"O\0\0\0"]),
    st.data(),
)
def test_a_forged_blob_is_refused_or_is_a_sound_frame(shape, value_type, data):
    scans, bins, points = (min(n, 4) for n in shape)
    size = points * (8 if b"8" in value_type else 1) + (4 * scans + 2 * points) * bool(bins)
    body = bytes(
        data.draw(st.lists(st.sampled_from([0, 0, 0, 1, 255]), min_size=size, max_size=size))
    )
    packed = struct.pack("<III4s", *shape, value_type) + body
    try:
        intensities = codec.decode(zstandard.ZstdCompressor(write_checksum=True).compress(packed))
    except FileError:
        return
    assert intensities.shape == (shape[:2] if shape[1] else shape[:1])
    if shape[1]:
        intensities.check_format()
