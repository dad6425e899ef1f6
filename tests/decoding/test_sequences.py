import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import circulant

from acqd.decoding import parse_sequence
from acqd.errors import InputError


def assert_two_level_autocorrelation(bits):
    overlaps = np.rint(np.fft.irfft(np.abs(np.fft.rfft(bits)) ** 2, len(bits)))
    assert overlaps[0] == (len(bits) + 1) / 2
    assert (overlaps[1:] == (len(bits) + 1) / 4).all()


@pytest.mark.parametrize("degree", range(2, 17))
def test_a_maximal_sequence_passes_through_every_state_of_its_register(degree):
    bits = parse_sequence(f"maximal-{degree}")
    states = sum(np.roll(bits, shift).astype(int) << shift for shift in range(degree))
    assert np.array_equal(np.sort(states), np.arange(1, 2**degree))
    assert_two_level_autocorrelation(bits)


@pytest.mark.parametrize("length", [3, 7, 11, 19, 127, 131, 8191, 65519])
def test_a_legendre_sequence_is_closed_at_the_squares(length):
    bits = parse_sequence(f"legendre-{length}")
    assert bits.tolist() == [pow(i, (length - 1) // 2, length) != 1 for i in range(length)]
    assert_two_level_autocorrelation(bits)


@pytest.mark.parametrize(
    "spec", ["110", " 1 1 0\n", "1,1,0", [1, 1, 0], (True, True, False), np.array([1.0, 1, 0])]
)
def test_bits_may_be_written_in_several_ways(spec):
    assert parse_sequence(spec).tolist() == [1, 1, 0]


def test_changing_a_sequence_does_not_change_the_next_one():
    parse_sequence("Maximal-3")[:] = 0
    assert parse_sequence("maximal-3").sum() == 4


@given(st.lists(st.integers(0, 1), min_size=1, max_size=12).filter(any))
def test_exactly_the_singular_sequences_are_refused(bits):
    if np.linalg.matrix_rank(circulant(bits)) == len(bits):
        assert parse_sequence(bits).tolist() == bits
    else:
        with pytest.raises(InputError, match=r"singular.*try legendre-\d+"):
            parse_sequence(bits)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("", "neither a string of 0 and 1"),
        ("10201", "neither a string of 0 and 1"),
        ("000", "never opens"),
        ([], "never opens"),
        ("maximal-1", "from 2 to 16"),
        ("maximal-127", "maximal-7 has 127 elements"),
        ("legendre-13", "the nearest is legendre-11"),
        ("legendre-0", "the nearest is legendre-3"),
        ("legendre-999999999", "the limit is 65535"),
        (None, "flat array of 0 and 1"),
        (110, "flat array of 0 and 1"),
        ([1, -1, 1], "flat array of 0 and 1"),
        ([[1, 0], [1]], "flat array of 0 and 1"),
    ],
)
def test_a_bad_sequence_is_explained(spec, message):
    with pytest.raises(InputError, match=message):
        parse_sequence(spec)
