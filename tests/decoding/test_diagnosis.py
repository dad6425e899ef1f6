"""Estimated weights, sequences that do not fit, and clipping."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from acqd import demultiplex
from acqd.acquisition.instrument import acquire
from acqd.config import load_config
from acqd.decoding import MisfitWarning, decode, parse_sequence

from .reference import POSTER, encode, generators, peak

SEQUENCES = [POSTER, "maximal-5", "legendre-43", "maximal-7"]


def spectrum(bits, rng, ions=1e5, species=4, bins=120):
    shape = len(bits) * 8, bins
    return sum(peak(shape, *(rng.random(2) * shape), ions) for _ in range(species))


@pytest.mark.parametrize("sequence", SEQUENCES)
@pytest.mark.parametrize("bins", [120, 1])
def test_weights_are_estimated(sequence, bins):
    rng, bits = np.random.default_rng(1), parse_sequence(sequence)
    weights = rng.uniform(0.4, 1.6, bits.sum())
    raw = rng.poisson(encode(spectrum(bits, rng, 1e6, 3, bins), bits, weights) + 0.01)
    result = decode(raw, bits, "inverse", weights="auto")
    assert result.weights == pytest.approx(weights / weights.mean(), abs=0.03 if bins > 1 else 0.05)
    assert result.intensities == pytest.approx(
        demultiplex(raw, bits, "inverse", weights=result.weights)
    )


def test_estimated_weights_show_how_the_simulated_trap_fills():
    config = load_config("sim-tof", ["detector.paced=false", "detector.source_scale=4"])
    header, (frame,) = acquire(config, 1)
    known = config.method.decode(frame.intensities, header.axes)
    fitted = config.method.model_copy(update={"weights": "auto"}).decode(
        frame.intensities, header.axes
    )
    assert fitted.weights == pytest.approx(known.weights, abs=0.09)
    assert not known.warnings + fitted.warnings + decode(frame.intensities, "maximal-7").warnings


@pytest.mark.parametrize("ions", [0, 20])
def test_too_few_ions_leave_the_weights_equal_and_say_so(ions):
    rng, bits = np.random.default_rng(2), parse_sequence("maximal-7")
    result = decode(rng.poisson(encode(spectrum(bits, rng, ions), bits)), bits, weights="auto")
    assert result.weights is None
    assert "too few strong" in result.warnings[0]


def wrong(bits, fault):
    if fault == "reversed":
        return bits[::-1]
    if fault == "shuffled":
        return np.random.default_rng(3).permutation(bits)
    return bits ^ (np.arange(len(bits)) == np.flatnonzero(bits == (fault == "one more"))[2])


@pytest.mark.parametrize("sequence", SEQUENCES)
@pytest.mark.parametrize("fault", ["reversed", "shuffled", "one more", "one less"])
def test_a_sequence_that_is_not_the_gates_is_named(sequence, fault):
    rng, bits = np.random.default_rng(4), parse_sequence(sequence)
    raw = rng.poisson(encode(spectrum(bits, rng), wrong(bits, fault)) + 0.01)
    advice = "it fits when reversed" if fault == "reversed" else "check its bits"
    with pytest.warns(MisfitWarning, match=f"does not fit the data.*{advice}"):
        demultiplex(csr_array(raw), bits)
    for decoder in ("inverse", "validated"):
        assert advice in decode(raw, bits, decoder).warnings[0]


@pytest.mark.parametrize("polarity", [1, -1])
def test_a_reversed_sequence_is_seen_in_volts(polarity):
    rng, bits = np.random.default_rng(5), parse_sequence("maximal-9")
    volts = polarity * encode(peak((511, 1), 60, 0, 100), bits) + rng.normal(-0.1, 0.02, (511, 1))
    assert not decode(volts, bits).warnings
    assert "it fits when reversed" in decode(volts, bits[::-1]).warnings[0]


@pytest.mark.parametrize("sequence", ["1110100", *SEQUENCES])
@given(
    generators,
    st.sampled_from([0, 10, 300, 1e4, 1e6]),
    st.sampled_from([0, 0.01, 0.7, 30]),
    st.sampled_from([1, 5, 40]),
    st.sampled_from([1, 30]),
    st.booleans(),
)
def test_the_right_sequence_raises_no_alarm(sequence, rng, ions, background, species, bins, is_adc):
    bits = parse_sequence(sequence)
    packets = rng.uniform(0.4, 1.6, bits.sum())  # which the decoder is not told
    raw = rng.poisson(encode(spectrum(bits, rng, ions, species, bins), bits, packets) + background)
    if is_adc:
        raw = np.rint(rng.gamma(raw, 30))
    assert not decode(raw, bits, "inverse").warnings


@pytest.mark.parametrize("level", [None, 255])
def test_clipping_is_flagged_and_left_out_of_the_weights(level):
    rng, bits = np.random.default_rng(6), parse_sequence(POSTER)
    weights = np.array([1.3, 1.3, 0.7, 1.3, 1.3, 0.7, 0.7, 0.7])
    raw = rng.poisson(encode(spectrum(bits, rng, 1e5, 8, 300), bits, weights))
    assert not decode(raw, bits).warnings
    result = decode(np.minimum(raw, 255), bits, weights="auto", clip_level=level)
    assert f"{np.count_nonzero(raw >= 255):,} values are clipped at 255" in result.warnings[0]
    assert result.weights == pytest.approx(weights, abs=0.04)


def test_the_repeated_values_of_a_noiseless_frame_are_not_clipping():
    bits = parse_sequence("maximal-5")
    assert not decode(encode(spectrum(bits, np.random.default_rng(7)), bits).round(), bits).warnings
