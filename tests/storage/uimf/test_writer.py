"""What PNNL's reader and ProteoWizard need of a file, checked without acqd's reader."""

import json
import re
from datetime import datetime

import imagecodecs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from acqd import open_run
from acqd.frame import Flag
from acqd.storage.uimf import lzf
from tests.recordings import AXES, SAMPLE, TUBE, encoded, record, spectrum, write_run
from tests.storage.uimf import pnnl
from tests.storage.uimf.pnnl import query

NUMBERS = (1, 3, 4)


@pytest.fixture
def written(acqd, tmp_path):
    """From a run that lost frame 2, and whose frame 4 is empty."""
    records = [record(1), record(3, flags=Flag.OVERFLOW), record(4, spectrum(0))]
    write_run(tmp_path / "run.acq", records, losses=[(2, "disk")])
    acqd("export", "run.acq", "-o", "raw.uimf")
    return tmp_path / "raw.uimf"


def test_frames_are_numbered_without_gaps_in_both_generations(written):
    shared = dict(query(written, "SELECT ParamID, ParamValue FROM Global_Params"))
    assert (shared[3], shared[5], shared[6], shared[8]) == ("3", "200.0", "400", "ADC")
    assert query(written, "SELECT NumFrames, BinWidth, Bins FROM Global_Parameters") == [
        (3, 200, 400)
    ]
    legacy = "SELECT FrameNum, StartTime, FrameType, Scans, AverageTOFLength FROM Frame_Parameters"
    assert query(written, legacy) == [(n + 1, k / 10, 1, 60, 1e5) for n, k in enumerate(NUMBERS)]
    for number, *values in query(written, legacy):
        sql = "SELECT ParamID, ParamValue FROM V_Frame_Params WHERE FrameNum = ?"
        modern = dict(query(written, sql, number))
        assert [float(modern[id]) for id in (1, 4, 7, 11)] == values


def test_parameters_are_of_the_kinds_that_open(written):
    shared = query(written, "SELECT ParamID, ParamValue, ParamDataType FROM Global_Params")
    own = query(written, "SELECT ParamID, ParamValue, ParamDataType FROM V_Frame_Params")
    assert len(own) == query(written, "SELECT count(*) FROM Frame_Params")[0][0]
    assert 21 not in {id for id, *_ in shared}
    assert {id for id, *_ in own} <= set(range(1, 53)) - {51}
    for _, value, kind in shared + own:
        assert re.fullmatch(r"-?\d+" if kind == "System.Int32" else ".*", value)
    for table in ("Global_Parameters", "Frame_Parameters", "Frame_Scans"):
        assert not any(None in row for row in query(written, f"SELECT * FROM {table}"))
    ((started,),) = query(written, "SELECT DateStarted FROM Global_Parameters")
    assert re.fullmatch(r"\d{4}-\d\d-\d\d (0\d|1[0-2]):\d\d:\d\d [AP]M", started)
    ((version, entered),) = query(written, "SELECT File_Version, Entered FROM Version_Info")
    assert version == "3.8"
    assert datetime.strptime(entered, "%Y-%m-%d %H:%M:%S")
    assert written.read_bytes()[18:20] == b"\1\1"  # a rollback journal, not WAL


def test_scans_hold_the_counts_and_true_figures(written):
    np.testing.assert_array_equal(pnnl.dense(written, 2), encoded(spectrum(3)))
    raw = encoded(spectrum())
    rows = query(written, "SELECT * FROM Frame_Scans WHERE FrameNum = 1")
    assert [row[1] for row in rows] == np.flatnonzero(raw.any(axis=1)).tolist()
    for _, scan, points, highest, highest_mz, total, blob in rows:
        assert pnnl.unpack(blob) == pnnl.with_skips(raw[scan])
        assert (points, highest, total) == ((raw[scan] > 0).sum(), raw[scan].max(), raw[scan].sum())
        flight_us = max(raw[scan].argmax() * 0.2 - 0.1, 0)
        assert highest_mz == pytest.approx((0.4 * flight_us) ** 2)
    assert query(written, "SELECT * FROM Frame_Scans WHERE FrameNum = 3") == []


def test_the_account_of_the_run_survives(acqd, written):
    with open_run(written) as run:
        assert run.frame_numbers == list(NUMBERS)
        assert (run.header.sample, run.header.drift_tube, run.axes) == (SAMPLE, TUBE, AXES)
    facts = json.loads(acqd("info", written, "--json").stdout)
    assert (facts["verdict"], facts["lost"], facts["flagged"]) == ("stopped", 1, {"overflow": [3]})


def test_a_sequence_of_ones_own_is_not_named_as_pnnls_but_is_found_again(acqd, tmp_path):
    bits = "111100010011010"
    method = {"name": "hadamard", "sequence": bits}
    write_run(tmp_path / "run.acq", [record(1, encoded(spectrum(), bits))], method=method)
    acqd("export", "run.acq", "-o", "raw.uimf")
    assert "bit" not in query("raw.uimf", "SELECT IMFProfile FROM Frame_Parameters")[0][0]
    acqd("demux", "raw.uimf", "-o", "out.uimf")
    np.testing.assert_array_equal(pnnl.dense("out.uimf"), spectrum())


def test_scans_that_counted_from_one_keep_their_numbers_and_times(acqd, tmp_path):
    ions = spectrum()[::-1].copy()
    ions[0] = 0
    raw = [*pnnl.scans_of(encoded(ions), first=1), (60, 0, 0, b"")]
    pnnl.write(tmp_path / "in.uimf", [(raw, {})])
    acqd("demux", "in.uimf", "-o", "out.uimf")
    np.testing.assert_array_equal(pnnl.dense("out.uimf", shape=(61, 400))[1:], ions)
    with open_run("out.uimf") as run:
        assert run.drift_ms[run.trace().argmax()] == pytest.approx(1.5)


def test_weak_signal_is_not_rounded_away(acqd, tmp_path):
    raw = np.zeros((60, 400), np.int64)
    raw[::4] = 1  # a flat background, which a sequence of mostly ones decodes to thin fractions
    raw[0] = 2
    method = {"name": "hadamard", "sequence": "110" * 4 + "111", "decoder": "inverse"}
    write_run(tmp_path / "run.acq", [record(1, raw)], method=method)
    done = acqd("demux", "run.acq", "-o", "out.uimf")
    acqd("demux", "run.acq", "-o", "out.acq")
    with open_run("out.acq") as run:
        exact = run.decoded(1).intensities.toarray()
    kept = np.maximum(exact, 0).sum(axis=0)
    assert abs(np.rint(np.maximum(exact, 0)).sum() - kept.sum()) > 50
    assert np.abs(pnnl.dense("out.uimf").sum(axis=0) - kept).max() <= 1
    assert ("no negative values" in done.stderr) == (exact.min() < 0)


def test_counts_that_do_not_fit_are_refused(acqd, tmp_path):
    write_run(tmp_path / "run.acq", [record(1, spectrum(2**21))])
    assert "UIMF's limit" in acqd("export", "run.acq", "-o", "out.uimf", fails=True).stderr


_pieces = st.tuples(st.binary(min_size=1, max_size=70), st.sampled_from([1, 1, 2, 5, 300]))


@given(st.lists(_pieces, min_size=1, max_size=6))
def test_lzf_agrees_with_another_codec_both_ways(pieces):
    data = b"".join(piece * times for piece, times in pieces)
    ours, _ = lzf.compress(np.frombuffer(data, np.uint8), np.array([0, len(data)]))
    assert imagecodecs.lzf_decode(ours.tobytes(), out=len(data)) == data
    theirs = np.frombuffer(bytes(imagecodecs.lzf_encode(data, out=2 * len(data) + 64)), np.uint8)
    assert lzf.decompress(theirs, np.array([0, len(theirs)]), len(data))[0].tobytes() == data


@pytest.mark.parametrize("torr", [4.0, 3.9, 760.0])
def test_the_pressure_is_written_where_it_does_not_rescale_drift_times(acqd, tmp_path, torr):
    write_run(tmp_path / "run.acq", drift_tube=TUBE.model_copy(update={"pressure_torr": torr}))
    acqd("export", "run.acq", "-o", "out.uimf")
    own = dict(query("out.uimf", "SELECT ParamID, ParamValue + 0 FROM Frame_Params"))
    # PNNL's reader takes the first of these, and ProteoWizard multiplies by 4 Torr over it.
    pressure = own.get(41) or own.get(44) or own.get(43) or 0
    assert (own[40], pressure) == (torr, 4.0 if torr == 4 else 0)


@pytest.mark.parametrize("command", ["export", "demux"])
@pytest.mark.parametrize("tables", ["legacy", "modern"])
def test_uimf_to_uimf_keeps_other_tables_and_pressures(acqd, tmp_path, command, tables):
    sql = """
        CREATE TABLE Log_Entries (Entry_ID INTEGER PRIMARY KEY, Posted_By STRING, Message STRING);
        INSERT INTO Log_Entries VALUES (7, 'Falkor', 'started');
        CREATE TABLE "Calib 01" (FileText BLOB); INSERT INTO "Calib 01" VALUES (x'00ff');
        CREATE TABLE Shifts (FrameNum, Shift); INSERT INTO Shifts VALUES (1, 0.1), (2, 0.2);
        CREATE TABLE Bin_Intensities (MZ_BIN, INTENSITIES)"""
    frame = (pnnl.scans_of(encoded(spectrum())), {"RearIonFunnelPressure": 3.95})
    pnnl.write(tmp_path / "in.uimf", [frame, frame], tables, sql)
    acqd(command, "in.uimf", "-o", "out.uimf", "--frames=2")
    assert query("out.uimf", "SELECT * FROM Log_Entries") == [(7, "Falkor", "started")]
    assert query("out.uimf", 'SELECT * FROM "Calib 01"') == [(b"\0\xff",)]
    assert query("out.uimf", "SELECT * FROM Shifts") == [(1, 0.2)]
    assert not query("out.uimf", "SELECT 1 FROM sqlite_master WHERE name = 'Bin_Intensities'")
    assert query("out.uimf", "SELECT RearIonFunnelPressure FROM Frame_Parameters") == [(3.95,)]
    assert query("out.uimf", "SELECT ParamValue FROM Frame_Params WHERE ParamID = 44") == [
        ("3.95",)
    ]
