"""What callers may hand to `acqd.demultiplex`, and what they are told about the rest."""

import copy

import numpy as np
import pytest
from numba.core import event
from scipy import sparse

from acqd import demultiplex
from acqd.decoding import compile_kernels, decode
from acqd.decoding.poisson.kernels import windows
from acqd.errors import InputError

from .reference import encode

SEQUENCE = "1110100"
IONS = np.zeros((14, 3))
IONS[5, 0], IONS[8, 2] = 400, 120
RAW = encode(IONS, [1, 1, 1, 0, 1, 0, 0])

decoders = pytest.mark.parametrize("decoder", ["inverse", "validated", "poisson"])


@decoders
@pytest.mark.parametrize("suffix", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
def test_each_sparse_kind_comes_back_as_itself(layout, suffix, decoder):
    frame = getattr(sparse, f"{layout}_{suffix}")(RAW.astype(np.uint8))
    decoded = demultiplex(frame, SEQUENCE, decoder)
    assert type(decoded) is type(frame)
    assert decoded.toarray() == pytest.approx(IONS)
    assert np.array_equal(frame.toarray(), RAW)


@decoders
@pytest.mark.parametrize("kind", [list, np.array, sparse.coo_array, sparse.csr_array])
def test_a_trace_comes_back_as_a_trace(kind, decoder):
    decoded = demultiplex(kind(RAW[:, 0]), SEQUENCE, decoder)
    assert type(decoded) is (np.ndarray if kind in (list, np.array) else kind)
    assert (decoded.toarray() if sparse.issparse(decoded) else decoded) == pytest.approx(IONS[:, 0])


@decoders
@pytest.mark.parametrize("dtype", ["i1", "u1", ">u2", "i4", "u8", "f2", "f4", "g"])
def test_any_real_type_and_layout_is_read_and_left_alone(dtype, decoder):
    frame = np.asfortranarray(np.repeat(RAW, 2, axis=1), dtype)[:, ::2]
    frame.flags.writeable = False
    decoded = demultiplex(frame, SEQUENCE, decoder)
    assert decoded.dtype == np.float64
    assert decoded == pytest.approx(IONS)


@decoders
def test_duplicates_stored_zeros_and_unsorted_rows_are_not_tidied_in_place(decoder):
    rows = sparse.csr_array(RAW)
    row = np.repeat(np.arange(14), np.diff(rows.indptr))
    order = np.argsort(np.tile(row, 3), kind="stable")
    values = np.concatenate([rows.data / 2, 0 * rows.data, rows.data / 2])[order]
    columns = np.concatenate([rows.indices, 0 * rows.indices + 1, rows.indices])[order]
    frame = sparse.csr_array((values, columns, 3 * rows.indptr), RAW.shape)
    before = copy.deepcopy(frame)
    assert demultiplex(frame, SEQUENCE, decoder).toarray() == pytest.approx(IONS)
    for part in ("data", "indices", "indptr"):
        assert np.array_equal(getattr(frame, part), getattr(before, part))


@decoders
@pytest.mark.parametrize("kind", [np.zeros, sparse.csr_array])
@pytest.mark.parametrize("bins", [0, 1, 5])
def test_an_empty_frame_decodes_to_nothing(bins, kind, decoder):
    result = decode(kind((14, bins)), SEQUENCE, decoder)
    assert result.intensities.shape == (14, bins)
    assert (result.intensities.sum(), result.unassigned, result.warnings) == (0, 0, ())


def test_the_default_decoder_follows_the_sign():
    assert decode(RAW, SEQUENCE).decoder == "poisson"
    assert decode(RAW - 1, SEQUENCE).decoder == "inverse"


def outside_its_shape():
    frame = sparse.csr_array(RAW)
    frame.indices[-1] = 1000
    return frame


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (RAW[:13], {}, "13 scans do not fit a sequence of 7 elements.*7 and 14"),
        (RAW.T, {}, "transpose it"),
        ([], {}, "0 scans"),
        (5, {}, "0 dimensions"),
        (np.zeros((7, 2, 2)), {}, "3 dimensions"),
        ([[1, 2], [3]], {}, "differ in length"),
        ("frame.csv", {}, "real numbers"),
        (None, {}, "real numbers"),
        (RAW * 1j, {}, "real numbers"),
        (RAW * np.nan, {}, "NaN or infinite"),
        (sparse.csr_array(RAW) * np.inf, {}, "NaN or infinite"),
        (outside_its_shape(), {}, "outside its 3 bins"),
        (RAW - 1, {"decoder": "poisson"}, "negative values; use inverse"),
        (RAW - 1, {"weights": "auto"}, "automatic weights need counts"),
        (RAW, {"decoder": "poison"}, "did you mean 'poisson'"),
        (RAW, {"weights": "fit"}, "'auto' or 4 positive numbers"),
        (RAW, {"weights": [1] * 7}, "7 were given"),
        (RAW, {"weights": [1, 1, 0, 1]}, "one is 0"),
        (RAW, {"weights": [1, 1, np.nan, 1]}, "one is nan"),
    ],
)
def test_bad_input_is_explained(frame, options, message):
    with pytest.raises(InputError, match=message):
        demultiplex(frame, SEQUENCE, **options)


def test_nothing_is_left_to_compile_after_compile_kernels():
    compile_kernels()
    with event.install_recorder("numba:compile") as compiled:
        for dtype in (np.uint8, np.int64, np.float32, np.float64):
            raw = np.random.default_rng(0).poisson(np.tile(RAW, (40, 9)) + 0.1)
            frame = sparse.csr_array(raw.astype(dtype))
            frame.indices, frame.indptr = frame.indices.astype(int), frame.indptr.astype(int)
            frame.data.flags.writeable = False
            decode(frame, SEQUENCE, clip_level=255, neighbours=frame)
            decode(raw[:, 0].astype(dtype), SEQUENCE)
    assert not compiled.buffer
    assert len(windows.decode_bins.signatures()) == 1
