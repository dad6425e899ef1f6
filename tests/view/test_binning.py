import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array, random_array

from acqd.header import Axes
from acqd.view.binning import Window, outline
from acqd.view.scales import column_scale, row_scale

AXES = Axes(scans=1270, bins=62_500, scan_us=100, bin_ns=1.6, mz_slope_per_us=0.2**0.5)
TIMES, MASSES = row_scale(AXES, 1270), column_scale(AXES, 62_500)


def window(frame, times=TIMES.span, masses=MASSES.span):
    return Window(frame, TIMES, MASSES, times, masses)


@given(st.integers(0, 1269), st.integers(0, 62_499), st.integers(20, 600), st.integers(20, 600))
def test_one_count_lights_the_cell_at_its_drift_time_and_mass(scan, tof_bin, across, down):
    cells = window(csr_array(([1], ([scan], [tof_bin])), shape=(1270, 62_500))).map(across, down)
    ((y,), (x,)), (height, width) = np.nonzero(cells.sums), cells.sums.shape
    x_edges, y_edges = np.linspace(*cells.x_span, width + 1), np.linspace(*cells.y_span, height + 1)
    assert width <= across
    assert height <= down
    assert x_edges[x] <= scan * 0.1 <= x_edges[x + 1]
    assert y_edges[y] - 1e-5 <= 0.2 * (tof_bin * 1.6e-3) ** 2 <= y_edges[y + 1] + 1e-5
    assert cells.colour_span[0] < cells.sums[y, x]


def test_a_zoom_holds_exactly_the_points_within_it():
    frame = random_array((1270, 62_500), density=1e-3, format="csr", rng=0)
    points = frame.tocoo()
    mz = 0.2 * (points.col * 1.6e-3) ** 2
    inside = (points.row >= 300) & (points.row <= 499) & (points.col >= 30_000) & (mz <= 720)
    zoomed = window(frame, (29.96, 49.94), (460.8, 720))
    for sums in (zoomed.map(77, 131).sums, zoomed.row_sums()[1], zoomed.column_sums()[1]):
        assert sums.sum() == pytest.approx(points.data[inside].sum())
    assert zoomed.row_sums()[1] == pytest.approx(
        np.bincount(points.row[inside] - 300, points.data[inside])
    )


def test_an_even_signal_shows_no_stripes_whatever_the_size_of_the_plot():
    frame = csr_array((np.ones(1270), (np.arange(1270), [40_000] * 1270)), shape=(1270, 62_500))
    for across in (200, 333, 600):
        assert len(set(window(frame).map(across, 50).sums.sum(axis=0)[:-1])) == 1


def test_bins_wider_than_a_cell_leave_no_holes():
    coarse = column_scale(AXES.model_copy(update={"bin_ns": 1000}), 100)
    cells = Window(csr_array(np.ones((1270, 100))), TIMES, coarse, TIMES.span, coarse.span)
    assert cells.map(127, 300).sums.min() == 10


@pytest.mark.parametrize("times", [(-9, -8), (500, 600), (3.05, 3.05)])
def test_a_zoom_on_nothing_is_empty(times):
    assert window(csr_array((1270, 62_500)), times).map(50, 50).sums.sum() == 0


@given(st.integers(0, 90_524), st.sampled_from([-5.0, 5.0]))
def test_a_thinned_line_keeps_a_spike_of_one_sample(at, height):
    values = np.zeros(90_525)
    values[at] = height
    positions, kept = outline(np.arange(90_525.0), values, 1400)
    assert len(kept) <= 1400
    assert (np.diff(positions) >= 0).all()
    assert positions[kept == height].tolist() == [at]


def test_a_long_run_keeps_its_one_dropout():
    totals = np.where(np.arange(20_000) == 12_345, 0, 1000)
    times_s, heights = outline(np.arange(20_000) * 0.127, totals, 500)
    assert times_s[heights == 0] == pytest.approx([12_345 * 0.127])


def test_a_frequency_scan_is_labelled_with_the_frequencies_that_it_has():
    frequencies = np.r_[900:1741:40, 5760:7261:60, 43_260:43_711:50] * 1.0001
    scale = row_scale(Axes(scans=len(frequencies), frequency_hz=frequencies.tolist()), 58)
    assert scale.gaps() == [21.5, 47.5]
    for span in (scale.span, (24, 30)):
        ticks = scale.ticks(span)
        assert len(ticks) >= 5
        for row, label in ticks.items():
            assert float(label) == pytest.approx(frequencies[round(row)], abs=31)
