"""Files as PNNL's tools have written them over the years."""

from datetime import datetime

import numpy as np
import pytest

from acqd import open_run
from acqd.errors import FileError, InputError
from acqd.frame import Flag
from tests.recordings import BINS, BITS, encoded, spectrum
from tests.storage.uimf import pnnl

RAW = encoded(spectrum())
SCANS = pnnl.scans_of(RAW)
LOG = """CREATE TABLE Log_Entries (Message, Posted_By);
    INSERT INTO Log_Entries VALUES ('Finished demultiplexing all frames', 'UIMFDemultiplexer')"""


@pytest.fixture
def opened(tmp_path):
    runs = []

    def make(scans=SCANS, *changes, **options):
        frames = [(scans, change) for change in changes or [{}]]
        runs.append(open_run(pnnl.write(tmp_path / f"{len(runs)}.uimf", frames, **options)))
        return runs[-1]

    yield make
    for run in runs:
        run.close()


def first_scan(run):
    row = run.raw(1).intensities[[0]].tocoo()
    return dict(zip(row.col.tolist(), row.data.tolist(), strict=True))


@pytest.mark.parametrize("tables", ["legacy", "modern", "both"])
def test_either_generation_gives_the_frame_its_axes_and_its_sequence(opened, tables):
    run = opened(tables=tables)
    np.testing.assert_array_equal(run.raw(1).intensities.toarray()[:, :BINS], RAW)
    assert run.drift_ms[21] == pytest.approx(2.1)
    assert run.mz[250] == pytest.approx((0.4 * (50 - 0.1)) ** 2)
    assert run.header.method["sequence"] == BITS
    assert run.header.started == datetime(2011, 12, 12, 22, 50, 22)


def test_modern_tables_win(opened):
    run = opened(tables="both", sql="UPDATE Global_Parameters SET BinWidth = 1")
    assert run.axes.bin_ns == 200


@pytest.mark.parametrize(
    ("blob", "points"),
    [
        (bytes.fromhex("08fbffffff0700000009200300fe200b00032007"), {5: 7, 6: 9, 9: 3}),
        (pnnl.pack([0, 4, 0, 0, 5]), {1: 4, 4: 5}),
        (pnnl.pack([-32768, 0, -2, 6]), {32770: 6}),
        (pnnl.pack([-32767, 0, 6]), {32768: 6}),
        (pnnl.pack([-40000, 1]), {40000: 1}),
        (pnnl.pack([-9]), {}),
        (b"", {}),
        (None, {}),
    ],
    ids=["known", "zeros", "old zero", "true zero", "bin Bins", "only a skip", "empty", "null"],
)
def test_blobs(opened, blob, points):
    assert first_scan(opened([(0, 9, 9, blob)], Bins=40000)) == points


@pytest.mark.parametrize(
    ("declared", "kind"), [("TDC", "<i2"), ("FOLDED", "<f4"), ("TDC", "<i4"), ("FOLDED", "<i4")]
)
def test_value_types_whether_truly_declared_or_not(opened, declared, kind):
    run = opened(pnnl.scans_of(RAW, kind=kind), TOFIntensityType=declared)
    np.testing.assert_array_equal(run.raw(1).intensities.toarray()[:, :BINS], RAW)


def test_scans_that_count_from_one_keep_their_drift_times(opened):
    run = opened(pnnl.scans_of(RAW, first=1))
    np.testing.assert_array_equal(run.raw(1).intensities.toarray()[:, :BINS], RAW)
    assert run.drift_ms[[0, -1]] == pytest.approx([0.1, 6.0])


def test_scans_count_from_zero_unless_the_file_shows_otherwise(opened):
    scans = [(1, 9, 9, pnnl.pack([9]))]
    assert first_scan(opened(scans)) == {}
    declared = "INSERT INTO Global_Params VALUES (21, 'True'), (999, 'unknown')"
    assert first_scan(opened(scans, tables="modern", sql=declared)) == {0: 9}


def test_the_offset_is_already_in_the_bins_and_the_correction_is_not(opened):
    run = opened(TimeOffset=10000, TOFCorrectionTime=500)
    assert run.mz[250] == pytest.approx((0.4 * (50 - 0.5 - 0.1)) ** 2)


def test_numbers_as_text(opened):
    changes = {"Scans": "60.0", "CalibrationSlope": "0,4", "CalibrationIntercept": ""}
    axes = opened(SCANS, changes, tables="modern").axes
    assert (axes.scans, axes.mz_slope_per_us, axes.mz_intercept_us) == (60, 0.4, 0)


@pytest.mark.parametrize("starts", [(-479.99, -479.49), (6.3e17, 6.3e17 + 3e8)])
def test_start_times_count_from_the_first_frame(opened, starts):
    run = opened(SCANS, *({"StartTime": start} for start in starts))
    assert [entry.start_s for entry in run.entries.values()] == pytest.approx([0, 30])


def test_durations_in_milliseconds_and_dates_in_ticks(opened):
    run = opened(SCANS, {"Duration": 6}, DateStarted="129682038220000000")
    assert run.entries[1].duration_s == 0.006
    assert run.header.started.date() == datetime(2011, 12, 12).date()


def test_pressures_in_millitorr(opened):
    legacy = opened(SCANS, {"RearIonFunnelPressure": 4000})
    units = "INSERT INTO Frame_Params VALUES (1, 51, '1')"
    modern = opened(SCANS, {"RearIonFunnelPressure": 4000}, tables="modern", sql=units)
    for run in (legacy, modern):
        assert run.header.uimf_parameters[1]["RearIonFunnelPressure"] == 4


def test_a_frame_that_peaks_at_full_scale_is_saturated(opened):
    scans = [(0, 12750, 12750, pnnl.pack([12750]))]
    run = opened(scans, {"Accumulations": 50}, {"Accumulations": 51})
    assert [entry.flags for entry in run.entries.values()] == [Flag.SATURATED, Flag.NONE]


def test_sums_take_only_ms1_frames_that_are_alike(opened):
    run = opened(SCANS, {"FrameType": 0}, {"FrameType": 2}, {"FrameType": 3}, {})
    assert run.raw_sum().sum() == 2 * RAW.sum()
    with pytest.raises(InputError, match="differ in m/z calibration"):
        opened(SCANS, {}, {"CalibrationSlope": 0.41}).raw_sum()


@pytest.mark.parametrize(("changes", "sql"), [({"Decoded": 1}, ""), ({}, LOG)])
def test_a_demultiplexed_file_is_exported_but_not_decoded(acqd, tmp_path, changes, sql):
    pnnl.write(tmp_path / "in.uimf", [(pnnl.scans_of(spectrum()), changes)], sql=sql)
    refusal = acqd("demux", "in.uimf", "-o", "out.uimf", fails=True)
    assert "already demultiplexed" in refusal.stderr
    acqd("export", "in.uimf", "-o", "between.acq")
    acqd("export", "between.acq", "-o", "out.uimf")
    np.testing.assert_array_equal(pnnl.dense("out.uimf"), spectrum())
    assert pnnl.query("out.uimf", "SELECT Decoded FROM Frame_Parameters") == [(1,)]


@pytest.mark.parametrize(
    ("name", "message"),
    [("", "names no sequence"), ("continuous", "names no sequence"), ("14bit.txt", "'14bit.txt'")],
)
def test_a_sequence_that_is_not_known_must_be_given(acqd, tmp_path, name, message):
    pnnl.write(tmp_path / "in.uimf", [(SCANS, {"IMFProfile": name})])
    assert message in acqd("demux", "in.uimf", "-o", "out.uimf", fails=True).stderr
    acqd("demux", "in.uimf", "-o", "out.uimf", "--sequence", BITS)
    np.testing.assert_array_equal(pnnl.dense("out.uimf"), spectrum())


def test_each_frame_is_decoded_by_its_own_sequence_and_calibrations_are_passed_on(acqd, tmp_path):
    ions = spectrum()[:56]
    other = (pnnl.scans_of(encoded(ions, "1011100")), {"IMFProfile": "3bit", "Scans": 56})
    pnnl.write(tmp_path / "in.uimf", [(SCANS, {"FrameType": 3}), (SCANS, {}), other])
    acqd("demux", "in.uimf", "-o", "out.uimf")
    np.testing.assert_array_equal(pnnl.dense("out.uimf", 1), RAW)
    np.testing.assert_array_equal(pnnl.dense("out.uimf", 2), spectrum())
    np.testing.assert_array_equal(pnnl.dense("out.uimf", 3, ions.shape), ions)
    assert "holds one size" in acqd("demux", "in.uimf", "-o", "out.acq", fails=True).stderr


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("DROP TABLE Frame_Scans", "not a UIMF file"),
        ("DELETE FROM Frame_Params", "no frames"),
        ("INSERT INTO Global_Params VALUES (15, '1')", "ppm"),
        ("UPDATE Global_Params SET ParamValue = 10 WHERE ParamID = 6", "past the file's last"),
        ("UPDATE Frame_Scans SET ScanNum = -1 WHERE rowid = 3", "a scan -1"),
        ("UPDATE Frame_Params SET ParamValue = 2e9 WHERE ParamID = 7", "scans"),
        ("INSERT INTO Frame_Scans SELECT * FROM Frame_Scans", "twice"),
        ("UPDATE Frame_Scans SET Intensities = x'e0ff00'", "not valid LZF"),
        ("UPDATE Frame_Scans SET Intensities = x'0007'", "middle of a value"),
    ],
)
def test_damage_is_named(opened, sql, message):
    with pytest.raises(FileError, match=message):
        opened(tables="modern", sql=sql).raw(1)


PLAIN = {"IMFProfile": ""}


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("declared", [0, 50, 59])
def test_scans_beyond_the_declared_number_are_kept(acqd, tmp_path, first, declared):
    pnnl.write(tmp_path / "in.uimf", [(pnnl.scans_of(RAW, first), PLAIN | {"Scans": declared})])
    acqd("export", "in.uimf", "-o", "between.acq")
    acqd("export", "between.acq", "-o", "out.uimf")
    np.testing.assert_array_equal(pnnl.dense("out.uimf", shape=(61, BINS))[first:][:60], RAW)
    ((scans,),) = pnnl.query("out.uimf", "SELECT Scans FROM Frame_Parameters")
    assert scans >= 59 + first  # or PNNL's reader would skip the last ones


def test_scans_beyond_the_period_of_a_sequence_are_unassigned(opened):
    result = opened([*SCANS, (62, 7, 7, pnnl.pack([7]))]).result()
    assert result.intensities.argmax() == np.ravel_multi_index((45, 300), (60, BINS + 1))
    assert result.intensities.sum() + result.unassigned == pytest.approx(RAW.sum() + 7)
    assert "7 counts lie beyond the 60 scans" in result.warnings[-1]


def test_frames_of_unequal_length_add_up_and_keep_their_lengths(acqd, tmp_path):
    lengths = (40, 60, 50)
    frames = [(pnnl.scans_of(RAW[:n]), PLAIN | {"Scans": n}) for n in lengths]
    with open_run(pnnl.write(tmp_path / "in.uimf", frames)) as run:
        result = run.result()
        assert (len(run.drift_ms), result.warnings) == (60, ())
    terms = sum(np.arange(60) < n for n in lengths)
    np.testing.assert_array_equal(result.intensities.toarray()[:, :BINS], RAW * terms[:, None])
    acqd("export", "in.uimf", "-o", "between.acq")
    acqd("export", "between.acq", "-o", "out.uimf")
    assert pnnl.query("out.uimf", "SELECT Scans FROM Frame_Parameters") == [(n,) for n in lengths]
    refusal = acqd("spectrum", "in.uimf", "-o", "out.csv", "--sequence", BITS, fails=True)
    assert "differ in number of scans" in refusal.stderr


def test_frames_that_were_each_recalibrated_add_up_by_mz(tmp_path):
    frames = [
        ([(5, 9, 9, pnnl.pack([-40_000 - shift, 9]))], PLAIN | {"CalibrationIntercept": shift / 5})
        for shift in (0, 3, -2)
    ]
    with open_run(pnnl.write(tmp_path / "in.uimf", frames, Bins=50_000)) as run:
        assert run.raw_sum()[5, 40_000] == 27


def test_frames_that_count_from_zero(opened):
    sql = "UPDATE Frame_Scans SET FrameNum = 0; UPDATE Frame_Parameters SET FrameNum = 0"
    assert opened(sql=sql).raw(1).intensities.sum() == RAW.sum()


def test_a_last_frame_that_is_the_sum_of_the_others_is_pointed_out(opened):
    run = opened(SCANS, *[PLAIN] * 4, sql="UPDATE Frame_Scans SET TIC = 3 * TIC WHERE FrameNum = 4")
    assert "--frames 1-3" in run.result().warnings[0]
