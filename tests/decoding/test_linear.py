"""`inverse`, `validated`, the Sylvester inverse and rounding."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import hadamard
from scipy.sparse import csr_array

from acqd import demultiplex
from acqd.decoding import decode, invert_sylvester, parse_sequence, round_counts, sylvester_matrix
from acqd.errors import InputError

from . import reference
from .reference import POSTER, generators, sequences

POSTER_RAW = [9163, 2619, 867, 244, 0, 0, 14, 12306, 47, 2, 11944, 5672, 35, 8851, 120]
POSTER_INVERSE = [2288, 13272, 2976, 2604, 33048, 1064, -2356, 51448]
POSTER_INVERSE += [-32676, -13560, -4300, 4400, -3028, -2472, -824]


@pytest.mark.parametrize("kind", [np.array, csr_array])
def test_the_posters_example(kind):
    def decoded(decoder):
        result = decode(kind(np.c_[POSTER_RAW]), POSTER, decoder)
        assert not result.warnings
        return csr_array(result.intensities).toarray().ravel().tolist(), result.unassigned

    assert decoded("inverse") == (POSTER_INVERSE, 0)
    assert decoded("validated") == ([51448 * (j == 7) for j in range(15)], 51884 - 51448)


@pytest.mark.parametrize("decoder", ["inverse", "validated"])
@given(sequences, generators, st.integers(1, 5), st.integers(1, 9), st.booleans(), st.booleans())
def test_against_numpy(decoder, bits, rng, phases, bins, is_weighted, is_signed):
    shape = len(bits) * phases, bins
    raw = rng.integers(-50 * is_signed, 200, shape) * (rng.random(shape) < rng.random(bins))
    weights = rng.uniform(0.8, 1.2, bits.sum()) if is_weighted else None
    expected = getattr(reference, decoder)(raw, bits, weights)
    assert demultiplex(raw, bits, decoder, weights=weights) == pytest.approx(expected, abs=1e-6)
    sparse = demultiplex(csr_array(raw), bits, decoder, weights=weights)
    assert sparse.toarray() == pytest.approx(expected, abs=1e-6)
    assert sparse.has_canonical_format
    assert sparse.data.all()


def test_a_frame_of_many_points_is_regrouped_in_blocks():
    rng, bits = np.random.default_rng(0), parse_sequence(POSTER)
    raw = rng.poisson(0.7, (45, 5001))
    decoded = demultiplex(csr_array(raw), bits, "inverse").toarray()
    assert np.array_equal(decoded, reference.inverse(raw, bits).round())


def peak_bytes(function, *arguments):
    tracemalloc.start()
    try:
        return function(*arguments), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("sequence", ["maximal-13", "legendre-8191", "maximal-16"])
def test_a_long_sequence_is_inverted_without_a_matrix(sequence):
    bits = parse_sequence(sequence).astype(float)
    raw = 3.0 * np.roll(bits, 65) - 0.5 * np.roll(bits, 4000)
    decoded, used = peak_bytes(demultiplex, raw, sequence)
    decoded[[65, 4000]] -= np.array([3.0, -0.5]) * bits.sum()
    assert np.abs(decoded).max() < 1e-7
    assert used < 30 * raw.nbytes


def test_dense_data_are_inverted_without_numba():
    script = (
        "import acqd, sys; acqd.demultiplex([1, -1, 0], '110'); assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("order", [3, 7, 255, 1023])
def test_the_sylvester_inverse_is_exact_and_builds_no_matrix(order):
    opened = hadamard(order + 1)[1:, 1:] == 1
    assert np.array_equal(sylvester_matrix(order), opened)
    spectra = np.random.default_rng(order).normal(size=(order, 4))
    solved, used = peak_bytes(invert_sylvester, opened @ spectra)
    assert solved == pytest.approx(spectra, abs=1e-10)
    assert used < 10_000 + 6 * spectra.nbytes


def test_a_wrong_sylvester_order_names_the_nearest():
    with pytest.raises(InputError, match="the nearest is 255"):
        invert_sylvester(np.zeros(256))


@given(generators, st.sampled_from([0.01, 0.4, 1000.0]), st.sampled_from([np.array, csr_array]))
def test_rounding_keeps_the_area_of_each_bin(rng, scale, kind):
    values = scale * rng.random((60, 5)) * (rng.random((60, 5)) < 0.7)
    counts = csr_array(round_counts(kind(values))).toarray()
    assert counts.dtype == np.int64
    assert np.abs(counts - values).max() < 1
    assert np.abs((counts - values).sum(axis=0)).max() <= 1
