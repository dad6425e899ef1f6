"""mzML, CSV and .acq outputs."""

import re
import sys
import warnings
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

from acqd import open_run
from acqd.header import Axes
from acqd.storage.mzml import bundled_vocabularies
from tests.recordings import SAMPLE, encoded, names, read_csv, record, spectrum, write_run
from tests.storage.uimf import pnnl


def by_pyteomics(path):
    from pyteomics import mzml

    vocabulary = bundled_vocabularies().load("http://purl.obolibrary.org/obo/ms/psi-ms.obo")
    with mzml.MzML(str(path), cv=vocabulary) as reader:
        for found in reader:
            scan = found["scanList"]["scan"][0]
            drift, start = scan["ion mobility drift time"], scan["scan start time"]
            assert (drift.unit_info, start.unit_info) == ("millisecond", "minute")
            yield found["id"], start * 60, drift, found["m/z array"], found["intensity array"]


def by_openms(path):
    with warnings.catch_warnings(action="ignore"):
        import pyopenms

    experiment = pyopenms.MSExperiment()
    pyopenms.MzMLFile().load(str(path), experiment)
    for found in experiment:
        yield found.getNativeID(), found.getRT(), found.getDriftTime(), *found.get_peaks()


@pytest.mark.parametrize("read", [by_pyteomics, by_openms])
@pytest.mark.parametrize("raw", [False, True])
def test_mzml_reads_back_with_the_same_intensities_and_axes(acqd, run_file, tmp_path, read, raw):
    acqd("demux", run_file, "-o", "both.acq")
    acqd("export", "both.acq", "-o", "out.mzML", *["--raw"] * raw)
    frames = {n: encoded(spectrum(n)) if raw else spectrum(n) for n in (1, 2, 3)}
    scans = [(n, scan) for n in frames for scan in np.flatnonzero(frames[n].any(axis=1))]
    for (number, scan), found in zip(scans, read(tmp_path / "out.mzML"), strict=True):
        name, start_s, drift_ms, mz, intensities = found
        bins = np.flatnonzero(frames[number][scan])
        assert name == f"frame={number} scan={scan} frameType=1"
        assert (start_s, drift_ms) == pytest.approx((number * 6, scan / 10))
        assert mz == pytest.approx((0.4 * np.maximum(bins * 0.2 - 0.1, 0)) ** 2)
        assert intensities == pytest.approx(frames[number][scan, bins], rel=1e-4)
    text = (tmp_path / "out.mzML").read_text(encoding="utf-8")
    assert f'<spectrumList count="{len(scans)}"' in text
    assert "=1+1 &lt;µ&gt;" in text


def test_mzml_is_valid_by_its_schema(acqd, run_file):
    from lxml import etree

    acqd("export", run_file, "-o", "out.mzML")
    (definition,) = Path(files("psims.validation")).glob("xsd/mzML1.1.0.xsd")
    etree.XMLSchema(file=definition).assertValid(etree.parse("out.mzML"))


def test_mzml_keeps_each_frames_level_and_calibration(acqd, tmp_path):
    scans = [(3, 9, 9, pnnl.pack([-250, 9]))]
    second = {"FrameType": 2, "CalibrationSlope": 0.8}
    pnnl.write(tmp_path / "in.uimf", [(scans, {}), (scans, second)])
    acqd("export", "in.uimf", "-o", "out.mzML")
    one, two = by_openms("out.mzML")
    assert two[0] == "frame=2 scan=3 frameType=2"
    assert two[3] == pytest.approx(4 * one[3])
    levels = re.findall(r'name="ms level" value="(\d)"', (tmp_path / "out.mzML").read_text())
    assert levels == ["1", "2"]


def test_mzml_names_its_extra(acqd, run_file, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "psims.mzml.writer", None)
    assert "'mzml' extra" in acqd("export", run_file, "-o", "out.mzML", fails=True).stderr
    assert names(tmp_path) == ["run.acq"]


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
