"""`acqd export` to CSV and .acq."""

import re

import numpy as np
import pytest

from acqd import open_run
from acqd.header import Axes
from tests.recordings import SAMPLE, encoded, read_csv, record, spectrum, write_run


def test_csv_lists_every_point_and_no_text_that_could_be_a_formula(acqd, run_file, tmp_path):
    acqd("export", run_file, "-o", "out.csv")
    heading, *rows = (tmp_path / "out.csv").read_text().splitlines()
    assert heading == "frame,scan,drift_ms,bin,mz,intensity"
    assert all(re.fullmatch(r"[\d.,]+", row) for row in rows)
    points, frames = read_csv("out.csv"), np.zeros((3, 60, 400))
    number, scan, place = (points[name].astype(int) for name in ("frame", "scan", "bin"))
    frames[number - 1, scan, place] = points["intensity"]
    np.testing.assert_array_equal(frames, [encoded(spectrum(n)) for n in (1, 2, 3)])
    assert points["drift_ms"] == pytest.approx(scan / 10)


def test_csv_of_a_sum_of_chosen_frames(acqd, run_file):
    acqd("export", run_file, "-o", "out.csv", "--sum", "--frames", "1,3-")
    assert sorted(read_csv("out.csv")["intensity"]) == sorted(
        (raw := encoded(spectrum(4)))[raw > 0]
    )
    assert ".csv" in acqd("export", run_file, "-o", "out.uimf", "--sum", fails=True).stderr


def test_traces_are_summed_and_read_again_with_their_times(acqd, tmp_path):
    volts = [encoded(spectrum(n))[:, 250] * 1e-9 - 1e-9 for n in (1, 2)]
    axes = Axes(scans=60, unit="volts", scan_us=100, drift_zero_us=50)
    write_run(tmp_path / "run.acq", [record(1, volts[0]), record(2, volts[1])], axes=axes)
    assert "2 raw frames, summed" in acqd("export", "run.acq", "-o", "out.csv").stdout
    with open_run("out.csv") as run:
        np.testing.assert_allclose(run.raw(1).intensities, sum(volts), rtol=1e-11)
        assert run.drift_ms[:2] == pytest.approx([-0.05, 0.05])
    for output in ("out.uimf", "out.mzML"):
        assert "write .csv or .acq" in acqd("export", "run.acq", "-o", output, fails=True).stderr


def test_export_copies_results_and_does_not_decode_again(acqd, run_file):
    acqd("demux", run_file, "-o", "both.acq", "--decoder", "inverse", "--sequence", "110")
    acqd("export", "both.acq", "-o", "copy.acq", "--frames", "2")
    acqd("export", "both.acq", "-o", "raw.acq", "--raw")
    with open_run("both.acq") as both, open_run("copy.acq") as copy, open_run("raw.acq") as raw:
        assert (copy.frame_numbers, copy.header.sample) == ([2], SAMPLE)
        assert (copy.decoded(2).intensities != both.decoded(2).intensities).nnz == 0
        assert [entry.result for entry in raw.entries.values()] == [None] * 3


def test_a_space_does_not_join_two_frame_numbers(acqd, run_file):
    refused = acqd("export", run_file, "-o", "out.csv", "--frames", "0 2", fails=True)
    assert "--frames takes" in refused.stderr
    acqd("export", run_file, "-o", "out.csv", "--frames", " 1, 3 - ")
    assert set(read_csv("out.csv")["frame"]) == {1, 3}
