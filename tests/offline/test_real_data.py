"""The real command on other people's measurements."""

import re

import numpy as np
import pytest
from scipy.sparse import csr_array

from acqd import open_run
from tests.recordings import read_csv
from tests.storage.uimf import pnnl

UIMF = "9pep_mix_1uM_4bit_50_12Dec11_encoded.uimf"
TOTAL = 126_118_062
APEXES = {59874: 108, 67991: 120, 68709: 121, 70503: 125, 76801: 129, 79782: 139}
TRACE_BITS = "0000100101100111110001101110101"


def ghost(trace, half_width):
    around_apex = np.roll(trace, half_width - trace.argmax())
    return np.abs(around_apex[2 * half_width + 1 :]).max() / trace.max()


def frame_of(path):
    scans, bins, values = np.array(list(pnnl.points(path))).T
    return csr_array((values, (scans, bins)), shape=(360, 148_001))


def test_pnnls_peptides_with_no_options(acqd_cli, real_data, tmp_path):
    done = acqd_cli("demux", real_data / UIMF, "-o", tmp_path / "out.uimf")
    decoded = frame_of(tmp_path / "out.uimf")
    for centre, apex in APEXES.items():
        trace = decoded[:, centre - 6 : centre + 7].sum(axis=1)
        assert abs(trace.argmax() - apex) <= 1
        assert ghost(trace, 16) <= 0.002
    assert decoded.sum() >= 0.94 * TOTAL
    unassigned = int(re.search(r"unassigned +([\d,]+)", done.stdout)[1].replace(",", ""))
    assert decoded.sum() + unassigned == pytest.approx(TOTAL, rel=1e-6)
    assert "saturated" in done.stderr
    assert "fit" not in done.stderr


@pytest.mark.parametrize(("name", "apex"), [("Raw_622.csv", 1705), ("Raw_1822.csv", 5878)])
def test_clowers_traces(acqd_cli, real_data, tmp_path, name, apex):
    acqd_cli("demux", real_data / name, "-o", tmp_path / "out.csv", "--sequence", TRACE_BITS)
    trace = read_csv(tmp_path / "out.csv")["intensity"]
    assert abs(trace.argmax() - apex) <= 1
    assert ghost(trace, 100) <= 0.01


def test_pnnls_file_is_read_and_rewritten_point_for_point(acqd, real_data):
    with open_run(real_data / UIMF) as run:
        raw = run.raw(1).intensities
        assert run.mz[65856] == pytest.approx(523.776, abs=1e-3)
    assert (raw.nnz, raw.sum()) == (265_064, TOTAL)
    acqd("export", real_data / UIMF, "-o", "between.acq")
    acqd("export", "between.acq", "-o", "out.uimf")
    assert (frame_of("out.uimf") != raw).nnz == 0
    for sql in (
        "SELECT ScanNum, NonZeroCount, BPI, TIC FROM Frame_Scans ORDER BY ScanNum",
        "SELECT Bins, BinWidth, TimeOffset FROM Global_Parameters",
        "SELECT StartTime, Accumulations, CalibrationSlope, PressureBack FROM Frame_Parameters",
    ):
        assert pnnl.query("out.uimf", sql) == pnnl.query(real_data / UIMF, sql)


@pytest.mark.parametrize(
    ("name", "total"), [("uimfpy-test.uimf", 9_710_477), ("slim-aligned.uimf", 340_834)]
)
def test_files_with_extra_scans_and_unequal_frames_keep_every_count(acqd, real_data, name, total):
    path = real_data / name
    assert f"{total:,}" in acqd("info", path).stdout
    acqd("spectrum", path, "-o", "drift.csv")
    assert read_csv("drift.csv")["intensity"].sum() == total
    acqd("export", path, "-o", "sum.csv", "--sum")
    assert np.loadtxt("sum.csv", delimiter=",", skiprows=1, usecols=-1).sum() == total
    acqd("export", path, "-o", "out.uimf")
    sql = "SELECT FrameNum, ScanNum, TIC FROM Frame_Scans WHERE TIC ORDER BY FrameNum, ScanNum"
    assert pnnl.query("out.uimf", sql) == pnnl.query(path, sql)
    assert "sequence" not in acqd("plot", path, "-o", "out.png").stderr
