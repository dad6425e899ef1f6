"""Frame-by-frame output of a chromatographic run."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from acqd import open_run
from acqd.decoding import parse_sequence
from acqd.frame import Flag
from acqd.header import Axes
from acqd.runs.neighbours import with_neighbours
from tests.recordings import encoded, read_csv, record, spectrum, write_run
from tests.storage.uimf import pnnl

METHOD = {"name": "hadamard", "sequence": "maximal-5", "scans_per_element": 4}
AXES = Axes(scans=124, bins=200, scan_us=100, bin_ns=200, mz_slope_per_us=0.4)
FRAMES, ION_BINS, ION_SCAN = 40, np.arange(20, 200, 20), 50
NEAR_BINS = (ION_BINS[:, np.newaxis] + np.arange(-3, 4)).ravel()
NEAR = slice(ION_SCAN - 3, ION_SCAN + 4)


@pytest.fixture(scope="module")
def eluting(tmp_path_factory):
    """Nine species that peak at four ions a frame, among dark counts; and their ions by frame."""
    random = np.random.default_rng(1)
    packets = 4 * np.flatnonzero(parse_sequence("maximal-5"))
    records, truth = [], []
    for number in range(1, FRAMES + 1):
        counts = random.poisson(0.002, (AXES.scans, AXES.bins))
        ions = random.poisson(4 * np.exp(-0.5 * ((number - 20) / 5) ** 2), len(ION_BINS))
        bins = np.repeat(ION_BINS, ions)
        bins += np.rint(random.normal(0, 0.7, len(bins))).astype(int)
        drifts = np.rint(random.normal(ION_SCAN, 0.8, len(bins))).astype(int)
        np.add.at(counts, ((drifts + random.choice(packets, len(bins))) % AXES.scans, bins), 1)
        records.append(record(number, counts))
        truth.append(ions.sum())
    path = tmp_path_factory.mktemp("eluting") / "run.acq"
    return write_run(path, records, axes=AXES, method=METHOD), np.array(truth)


def chromatogram(path):
    """The counts at the species' drift time and m/z, in each frame."""
    if path.endswith(".csv"):
        points = read_csv(path)
        near = np.isin(points["bin"], NEAR_BINS) & (abs(points["decoded_scan"] - ION_SCAN) <= 3)
        frames = points["frame"][near].astype(int) - 1
        return np.bincount(frames, points["intensity"][near], FRAMES)
    with open_run(path) as run:
        frames = (run.decoded(number).intensities for number in run.frame_numbers)
        return np.array([frame[NEAR][:, NEAR_BINS].sum() for frame in frames])


def assert_kept(found, truth):
    assert found.sum() == pytest.approx(truth.sum(), rel=0.15)
    # Each frame keeps its own counts: a smoothed chromatogram would miss their scatter.
    assert np.abs(found - truth).sum() < 0.2 * truth.sum()


@pytest.mark.parametrize("output", ["out.acq", "out.uimf", "out.csv"])
def test_demux_keeps_a_weak_ions_chromatogram(acqd, eluting, output):
    path, truth = eluting
    acqd("demux", path, "-o", output)
    assert_kept(chromatogram(output), truth)


def test_export_decodes_again_what_was_decoded_one_frame_at_a_time(acqd, eluting):
    path, truth = eluting
    acqd("demux", path, "-o", "alone.acq", "--neighbours=0")
    alone = chromatogram("alone.acq")
    assert alone.sum() < 0.7 * truth.sum()
    acqd("export", "alone.acq", "-o", "again.csv")
    assert_kept(chromatogram("again.csv"), truth)
    acqd("export", "alone.acq", "-o", "copy.csv", "--neighbours=0")
    assert chromatogram("copy.csv") == pytest.approx(alone)


def test_every_sum_is_the_decoded_sum(acqd, eluting, tmp_path):
    path, truth = eluting
    acqd("demux", path, "-o", "alone.acq", "--neighbours=0")
    for command in ("demux", "export"):
        acqd(command, "alone.acq", "-o", f"{command}.csv", "--sum")
    assert (tmp_path / "export.csv").read_text() == (tmp_path / "demux.csv").read_text()
    assert chromatogram("export.csv").sum() == pytest.approx(truth.sum(), rel=0.2)
    with open_run("alone.acq") as run:
        assert run.decoded_sum().intensities.sum() == pytest.approx(
            read_csv("export.csv")["intensity"].sum()
        )


def test_a_frames_result_does_not_depend_on_which_others_are_asked_for(eluting):
    with open_run(eluting[0]) as run:
        ((_, alone),) = run.decode_frames([20], neighbours=3)
        among = dict(run.decode_frames([30, 18, 19, 20], neighbours=3))[20]
    assert (alone.neighbours, (alone.intensities != among.intensities).nnz) == (6, 0)


def test_only_sound_frames_of_the_same_kind_are_neighbours(tmp_path):
    scales, kinds = [1, 2, 4, 8, 16], [1, 2, 1, 1, 1]
    frames = [
        (pnnl.scans_of(encoded(spectrum(scale))), {"FrameType": kind})
        for scale, kind in zip(scales, kinds, strict=True)
    ]
    damage = "UPDATE Frame_Scans SET Intensities = x'ff' WHERE FrameNum = 5"
    with open_run(pnnl.write(tmp_path / "in.uimf", frames, sql=damage)) as run:
        found = [
            n and n.total.sum() / spectrum().sum() for _, n in with_neighbours(run, [1, 2, 3, 4], 1)
        ]
    assert found == [4, None, 1 + 8, 4]


def test_a_frame_that_lost_sync_informs_no_other(tmp_path):
    records = [record(1), record(2, flags=Flag.LOST_SYNC), record(3)]
    with open_run(write_run(tmp_path / "run.acq", records)) as run:
        first, second, _ = (neighbours for _, neighbours in with_neighbours(run, [1, 2, 3], 1))
    assert (first.total != csr_array(encoded(spectrum(3)))).nnz == 0
    assert second is None
