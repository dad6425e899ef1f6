import numpy as np
import pytest
from matplotlib.image import imread

from acqd import open_run
from acqd.errors import InputError
from acqd.view.chromatogram import Chromatograms, parse_mass_ranges
from acqd.view.picture import draw
from acqd.view.scene import summed_scene
from tests.recordings import AXES, BINS, SCANS, record, write_run

MASSES = (390.0, 410.0)


@pytest.fixture
def frames():
    return np.random.default_rng(0).poisson(0.2, (20, SCANS, BINS))


@pytest.fixture
def path(tmp_path, frames):
    return write_run(tmp_path / "lc.acq", [record(n, f) for n, f in enumerate(frames, 1)])


def extracted(frames):
    mz = (AXES.mz_slope_per_us * (np.arange(BINS) * 0.2 - AXES.mz_intercept_us)) ** 2
    return frames[:, :, (mz >= MASSES[0]) & (mz <= MASSES[1])].sum(axis=(1, 2)).tolist()


def test_an_ion_is_read_coarse_to_fine_and_says_how_far_it_is(path, frames):
    with open_run(path) as run:
        chromatograms = Chromatograms(run)
        chromatograms.choose_ions([MASSES])
        chromatograms.read_ions(chromatograms.unread()[:5])
        early = chromatograms.chart()
        chromatograms.read_ions(chromatograms.unread())
        chart = chromatograms.chart()
    assert (early.note, chart.note) == ("5 of 20 frames read", "")
    assert early.right[0].values.tolist() == extracted(frames)[3::4]
    assert chart.right[0].values.tolist() == extracted(frames)
    assert chart.left[0].values.tolist() == frames.sum(axis=(1, 2)).tolist()


def test_the_picture_marks_the_frames_that_it_sums(path, frames):
    with open_run(path) as run:
        figure = draw(summed_scene(run, [3, 4]), "lc", chart=Chromatograms(run).chart([3, 4]))
    (plot,) = [plot for plot in figure.axes if plot.get_xlabel() == "Time in the run (s)"]
    assert plot.lines[0].get_ydata().tolist() == frames.sum(axis=(1, 2)).tolist()
    assert (plot.patches[0].get_x(), plot.patches[0].get_width()) == (18, 6)


def test_the_command_draws_chromatograms_alone_and_names_a_bad_range(acqd, path):
    acqd("plot", path, "--chromatogram", "--mz", "390:410", "--mz", "398.4")
    assert imread(path.with_suffix(".png")).shape[0] < 500
    assert "no TOF bin" in acqd("plot", path, "--mz", "9000", "--force", fails=True).stderr


def test_mass_ranges_are_read_as_people_type_them():
    assert parse_mass_ranges(" 530.75, 432 : 434;100 ") == (
        (530.5, 531),
        (432, 434),
        (99.75, 100.25),
    )
    for text in ("530,78", "5:3", "nan", "inf", "1:2:3", "-4", "abc", "1 2 3 4 5 6 7"):
        with pytest.raises(InputError, match="m/z"):
            parse_mass_ranges(text)
