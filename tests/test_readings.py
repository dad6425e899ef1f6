"""Stored readings, on their way to mobilities, `info` and the exports."""

import json
import sqlite3
from contextlib import closing
from xml.etree import ElementTree

import numpy as np
import pytest

from acqd import open_run
from acqd.header import Axes
from acqd.readings import measured_tube, reading_warnings
from tests.recordings import SCANS, TUBE, encoded, read_csv, record, spectrum, write_run

CONFIG = {"controls": {"drift_v": {"unit": "V"}, "pressure_torr": {"unit": "Torr"}}}


def facts(volts=-2100.0, torr=3.0, **doubts):
    return {"readings": {"drift_v": volts, "pressure_torr": torr}, **doubts}


@pytest.fixture
def measured(tmp_path):
    frames = [record(n, facts=facts(torr=3 + n / 1000)) for n in (1, 2, 3)]
    return write_run(tmp_path / "measured.acq", frames, config=CONFIG)


def test_readings_replace_only_their_own_values_and_stale_ones_come_last():
    frames = [facts(torr=3.0), facts(torr=3.02), facts(torr=9.0, stale=["pressure_torr"])]
    tube = measured_tube(TUBE, frames)
    assert (tube.field_v_per_m, tube.temperature_k) == (1000, 300)
    assert tube.pressure_torr == pytest.approx(3.01)
    assert measured_tube(TUBE, frames[2:]).pressure_torr == 9
    assert measured_tube(TUBE, [{}]) == TUBE
    assert measured_tube(TUBE, [facts(volts=0.0)]) is None


@pytest.mark.parametrize(
    ("frames", "warning"),
    [
        ([facts(), facts(volts=-2200.0)], "drift_v went from -2200 to -2100 V"),
        ([facts(), facts(unsettled=["drift_v"])], "had not settled in 1 of 2"),
        ([facts(stale=["pressure_torr"])], "its last known value is used"),
        ([{"stale": ["temperature_k"]}], "never read"),
        ([facts(volts=0.0)], "gives no mobility"),
    ],
)
def test_doubtful_conditions_are_named(frames, warning):
    (given,) = reading_warnings(frames)
    assert warning in given


def test_mobilities_come_from_the_readings(acqd, measured, run_file):
    def strongest_k0(*arguments):
        peaks = json.loads(acqd("peaks", *arguments, "--json").stdout)
        return max(peaks, key=lambda peak: peak["area"])["k0"]

    expected = strongest_k0(run_file) * (4200 / 2100) * (3.002 / 4)
    assert strongest_k0(measured) == pytest.approx(expected, rel=1e-4)
    assert strongest_k0(measured, "--tube", "sim-tof") == pytest.approx(expected, rel=1e-4)


def test_info_gives_their_mean_and_range(acqd, measured):
    assert "3.002 Torr (3.001 to 3.003)" in acqd("info", measured).stdout
    info = json.loads(acqd("info", measured, "--json").stdout)
    assert (info["readings"]["drift_v"]["mean"], info["warnings"]) == (-2100, [])


def test_every_export_keeps_each_frames_readings(acqd, measured, tmp_path):
    expected = [3.001, 3.002, 3.003]
    for suffix in ("acq", "uimf", "mzML", "csv"):
        acqd("export", measured, "-o", f"out.{suffix}")
    for suffix in ("acq", "uimf"):
        with open_run(tmp_path / f"out.{suffix}") as run:
            assert [run.conditions([n]).pressure_torr for n in (1, 2, 3)] == expected
    with closing(sqlite3.connect(tmp_path / "out.uimf")) as db:
        stored = db.execute("SELECT PressureFront FROM Frame_Parameters").fetchall()
    assert [torr for (torr,) in stored] == pytest.approx(expected)
    stored = ElementTree.parse(tmp_path / "out.mzML").findall(".//{*}scan/*[@name='pressure_torr']")
    assert sorted({float(parameter.get("value")) for parameter in stored}) == expected
    assert np.unique(read_csv(tmp_path / "out.csv")["pressure_torr"]).tolist() == expected


def test_a_sum_gets_the_mean_and_a_trace_with_readings_reads_back(acqd, tmp_path):
    trace = encoded(spectrum()).sum(axis=1).astype(float)
    frames = [record(n, trace, facts=facts(torr=3 + n / 1000)) for n in (1, 2, 3)]
    write_run(tmp_path / "trace.acq", frames, config=CONFIG, axes=Axes(scans=SCANS, scan_us=100))
    acqd("export", "trace.acq", "-o", "sum.csv")
    table = read_csv(tmp_path / "sum.csv")
    assert table["pressure_torr"] == pytest.approx(3.002)
    with open_run(tmp_path / "sum.csv") as run:
        assert run.result().intensities == pytest.approx(table["intensity"])
