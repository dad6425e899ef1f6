"""`poisson` against Richardson-Lucy, and against the ions that were put in."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from acqd import demultiplex
from acqd.decoding import decode, parse_sequence
from acqd.decoding.sequences import is_maximal

from .reference import POSTER, encode, generators, peak, richardson_lucy, sequences

BITS = parse_sequence("maximal-7")


def counted(ions, seed=0, background=0.0, bits=BITS):
    return np.random.default_rng(seed).poisson(encode(ions, bits) + background)


@given(
    sequences,
    generators,
    st.integers(1, 40),
    st.integers(1, 9),
    st.sampled_from([0.01, 0.2, 1.0]),
    st.sampled_from([1e-30, 1e-3, 1.0, 1e12]),
    st.booleans(),
)
def test_noiseless_frames_are_recovered(bits, rng, phases, bins, density, scale, is_weighted):
    shape = len(bits) * phases, bins
    ions = scale * bits.sum() * rng.integers(1, 1000, shape) * (rng.random(shape) < density)
    weights = rng.uniform(0.8, 1.2, bits.sum()) if is_weighted else None
    result = decode(encode(ions, bits, weights), bits, weights=weights)
    assert np.allclose(result.intensities, ions, rtol=1e-8, atol=0)
    assert result.unassigned == 0


@pytest.mark.parametrize("sequence", ["110", "1110100", POSTER, "maximal-7"])
def test_one_count_in_each_packet_is_an_ion(sequence):
    bits = parse_sequence(sequence)
    assert demultiplex(np.roll(bits, 2), bits) == pytest.approx(np.eye(len(bits))[2] * bits.sum())


@given(
    st.sampled_from([POSTER, "legendre-31", "legendre-67", "maximal-7"]).map(parse_sequence),
    generators,
    st.integers(1, 6),
    st.booleans(),
)
def test_strong_ions_agree_with_richardson_lucy(bits, rng, crowd, is_weighted):
    ions = np.zeros((len(bits), 6))  # neighbours that have nothing in common
    crowd = 1 if is_maximal(bits) else min(crowd, len(bits) // 10)  # mirrors are tested apart
    for segment in ions.T:
        segment[rng.choice(len(bits), crowd, replace=False)] = rng.uniform(3e3, 3e4, crowd)
    weights = rng.uniform(0.5, 1.5, bits.sum()) if is_weighted else None
    raw = rng.poisson(encode(ions, bits, weights))
    result = decode(raw, bits, weights=weights)
    # They differ by the noise that Richardson-Lucy fits at empty positions.
    noise = np.sqrt(raw.sum(axis=0))
    assert (np.abs(result.intensities - richardson_lucy(raw, bits, weights)) < 8 * noise).all()
    assert 0 <= result.unassigned < 0.02 * raw.sum()
    assert not result.warnings


@given(sequences, generators, st.integers(1, 40), st.integers(1, 20), st.sampled_from([1, 37.5]))
def test_any_counts_are_accounted_for(bits, rng, phases, bins, gain):
    shape = len(bits) * phases, bins
    raw = gain * rng.poisson(10 ** rng.uniform(-2, 4, shape)) * (rng.random(shape) < rng.random())
    result = decode(csr_array(raw), bits)
    decoded = result.intensities.toarray()
    assert decoded.min() >= 0
    assert (decoded.sum(axis=0) <= raw.sum(axis=0) * (1 + 1e-6)).all()
    assert decoded.sum() + result.unassigned == pytest.approx(raw.sum())
    assert result.intensities.has_canonical_format


@pytest.mark.parametrize("strays", [[1], [1, 1], [5000], [5000, 4000]])
def test_one_or_two_values_are_unassigned_however_large(strays):
    raw = np.zeros(127)
    raw[: len(strays)] = strays
    result = decode(raw, BITS)
    assert not result.intensities.any()
    assert result.unassigned == sum(strays)


@pytest.mark.parametrize("scan", [0, 505, 509, 1269])
def test_an_ion_too_weak_for_any_segment_is_found_by_its_neighbours(scan):
    ions = sum(peak((1270, 400), scan, column, 60) for column in range(20, 400, 41))
    raw = counted(ions, background=0.001)
    assert raw.reshape(127, -1).sum(axis=0).max() < 11
    decoded = np.roll(demultiplex(raw, BITS), 6 - scan, axis=0)
    at_peaks = sum(decoded[:13, column - 7 : column + 8].sum() for column in range(20, 400, 41))
    assert at_peaks == pytest.approx(ions.sum(), rel=0.12)
    assert decoded[13:].sum() < 0.05 * ions.sum()


@pytest.mark.parametrize("background", [0.001, 0.05, 1.0])
def test_a_flat_background_is_unassigned_and_adds_nothing_to_a_peak(background):
    ions = peak((1270, 200), 300, 100, 5e4)
    result = decode(counted(ions, background=background), BITS)
    assert result.intensities[290:311, 88:113].sum() == pytest.approx(5e4, rel=0.025)
    assert result.unassigned == pytest.approx(background * ions.size, rel=0.2)
    assert not result.warnings


def test_a_third_ion_is_found_in_the_slots_of_two_others():
    pair = BITS | np.roll(BITS, 30)
    (mirror,) = [j for j in range(1, 127) if j != 30 and (np.roll(BITS, j) <= pair).all()]
    ions = np.zeros(127)
    ions[[0, 30, mirror]] = 1e5, 1e5, 5e3
    assert demultiplex(counted(ions), BITS)[mirror] == pytest.approx(5e3, rel=0.25)


def test_with_a_legendre_sequence_a_weak_ion_stays_beside_one_500_times_stronger():
    bits, ions = parse_sequence("legendre-127"), np.zeros(127)
    ions[[10, 47]] = 1e5, 200
    decoded = demultiplex(counted(ions, bits=bits), bits)
    assert np.flatnonzero(decoded > 1).tolist() == [10, 47]
    assert decoded[47] == pytest.approx(200, rel=0.3)


def test_a_peak_that_spans_many_elements_keeps_its_area():
    bits = parse_sequence("maximal-9")
    ions = peak((511, 1), 200, 0, 1e6, scans_sigma=15)
    raw = counted(ions, bits=bits)
    # Richardson-Lucy loses more, to the noise that it fits at all the other positions.
    assert richardson_lucy(raw, bits)[140:261].sum() < demultiplex(raw, bits)[140:261].sum() <= 1e6


def test_a_digitisers_gain_does_not_turn_its_noise_into_ions():
    raw = counted(peak((1270, 300), 300, 100, 1e4), background=0.01)
    assert demultiplex(40 * raw, BITS) == pytest.approx(40 * demultiplex(raw, BITS), 1e-6, 1e-3)


def test_a_long_faint_tail_keeps_its_ions():
    bits, ions = parse_sequence("maximal-5"), peak((6200, 1), 1000, 0, 5e5, scans_sigma=10).ravel()
    ions[1030:1110] += 30
    decoded = demultiplex(counted(ions, background=0.05, bits=bits), bits)
    assert decoded[1050:1105].mean() == pytest.approx(30, rel=0.08)
    assert decoded[1050:1105].std() < np.sqrt(30)


@pytest.mark.parametrize("crowd", [12, 30, 100])
def test_crowded_segments_keep_all_their_ions(crowd):
    rng, ions = np.random.default_rng(crowd), np.zeros((127 * 4, 30))
    for column in ions.T:
        column[4 * rng.choice(127, crowd, replace=False) + rng.integers(4)] = 1e5
    assert demultiplex(counted(ions), BITS) == pytest.approx(ions, abs=2e4)


def test_weak_peaks_that_span_several_elements_are_found():
    ions = sum(peak((127, 1000), 50, column, 150, scans_sigma=1) for column in range(20, 1000, 41))
    assert demultiplex(counted(ions), BITS)[46:55].sum() == pytest.approx(ions.sum(), rel=0.15)


def test_packet_noise_on_a_long_sequence_is_not_spread_as_ions():
    rng, bits = np.random.default_rng(0), parse_sequence("maximal-13")
    areas = {900: 1e8, 4500: 3e7, 6500: 2e6}
    ions = sum(peak((8191, 1), scan, 0, area, 2) for scan, area in areas.items()).ravel()
    packets = bits * rng.normal(1, 0.08, 8191) / bits.sum()
    arrivals = np.fft.irfft(np.fft.rfft(ions) * np.fft.rfft(packets), 8191)
    decoded = demultiplex(rng.poisson(arrivals + 20), bits)
    assert decoded[890:911].sum() == pytest.approx(1e8, rel=0.05)
    assert decoded[ions < 1].sum() < 0.05 * ions.sum()
