import numpy as np
import pytest
from scipy.sparse import csr_array

from acqd.decoding.dead_time import blind_bins, corrected

BINS = 40


def count(ions_a_scan, chances, dead_bins, scans=1, seed=0):
    """A Gaussian line, counted ion by ion. Returns the counts and the ions that came."""
    rng = np.random.default_rng(seed)
    counts, came = np.zeros((2, scans, BINS), np.int64)
    for scan in range(scans):
        for ions in rng.poisson(ions_a_scan, chances):
            free_at = 0.0
            for time in np.sort(rng.normal(20, 1.5, ions)):
                came[scan, int(time)] += 1
                if time >= free_at:
                    counts[scan, int(time)] += 1
                    free_at = time + dead_bins
    return csr_array(counts), came


def centre(frame):
    return np.average(np.arange(BINS), weights=frame.sum(axis=0))


@pytest.mark.parametrize("dead_bins", [0.6, 1.25, 4, 20])
def test_the_area_and_the_place_of_a_line_are_restored(dead_bins):
    counts, came = count(1.5, 10_000, dead_bins)
    ions = corrected(counts, 10_000, dead_bins)
    assert counts.sum() < 0.88 * came.sum()
    assert ions.sum() == pytest.approx(came.sum(), rel=0.02)
    assert centre(ions) == pytest.approx(centre(came), abs=0.04)
    assert ions.dtype == np.int64


def test_with_many_chances_and_a_long_dead_time_it_is_coates_s_formula():
    counts, chances = np.array([[0, 1000, 3000, 2000, 500, 0]]), 10_000
    live = chances - (np.cumsum(counts) - counts)
    expected = -chances * np.log(1 - counts / live)
    assert corrected(csr_array(counts), chances, 50).toarray() == pytest.approx(expected, rel=0.003)


def test_few_chances_bring_no_bias():
    counts, came = count(0.5, 6, 4, scans=3000)
    assert corrected(counts, 6, 4).sum() == pytest.approx(came.sum(), rel=0.015)


def test_lone_counts_and_empty_frames_stay_as_they_are():
    # The last bin of one scan is far from the first of the next.
    for lone in (np.eye(BINS, dtype=int)[::-1], np.eye(2, dtype=int)[::-1], np.zeros((3, 3), int)):
        assert np.array_equal(corrected(csr_array(lone), 2, 5).toarray(), lone)


@pytest.mark.parametrize(("ions_a_scan", "is_blind"), [(1, False), (5, True)])
def test_bins_are_blind_where_nearly_every_chance_is_dead(ions_a_scan, is_blind):
    assert (20 in blind_bins(count(ions_a_scan, 200, 10)[0], 200, 10)) == is_blind
