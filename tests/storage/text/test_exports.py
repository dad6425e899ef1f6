"""Traces in the layouts that oscilloscopes, LabVIEW and labs' own programs write."""

import numpy as np
import pytest

from acqd import open_run
from acqd.errors import AcqdError, FileError
from tests.recordings import read_csv

SIGNAL = np.round(np.random.default_rng(0).normal(0, 0.2, 40), 5)
GATE = (np.arange(40) % 9 == 0) * 5.0
MS = np.arange(40) * 0.05 - 0.25


def rows(template, *columns):
    return "".join(template.format(*cells) + "\n" for cells in zip(*columns, strict=True))


def beside(settings, template):
    return rows("{}" + template, settings + [",,"] * (40 - len(settings)), MS / 1e3, SIGNAL)


def labview(*segments, separator="Tab", mark=".", x_columns="One"):
    head = (
        f"LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\t{separator}\nDecimal_Separator\t.\n"
        f"X_Columns\t{x_columns}\nDate\t2026/03/12\n***End_of_Header***\t\n\t\n"
    )
    segment = (
        "Channels\t1\t\nSamples\t40\t\nY_Unit_Label\tVolts\t\nX_Dimension\tTime\t\n"
        "X0\t-2.5000000000000000E-4\t\nDelta_X\t5.000000E-5\t\n***End_of_Header***\t\t\n"
        "X_Value\tFaraday\tComment\n"
    )
    text = head + "".join(segment + numbers + "\t\n" for numbers in segments)
    return text.replace(".", mark).replace("\t", "," if separator == "Comma" else "\t")


SECONDS = rows("{:.6e},{}", MS / 1e3, SIGNAL)
LVM_ROWS = rows("{:.6f}\t{:.6f}", MS / 1e3, SIGNAL)
EXPORTS = {
    "Keysight": "x-axis,1\nsecond,Volt\n" + SECONDS,
    "Keysight Infiniium": "Points:,40\nXInc:,5E-05\nXOrg:,-2.5E-04\nXUnits:,second\nData:,\n"
    + rows("{}", SIGNAL),
    "LeCroy": "LECROYHDO4034,1,Waveform\nSegments,1,SegmentSize,40\nSegment,TrigTime,Since\n"
    "#1,12-Mar-2026 10:15:02,0\nTime,Ampl\n" + SECONDS,
    "PicoScope": "Time;Channel A\n(ms);(V)\n\n" + rows("{:.4f};{}", MS, SIGNAL).replace(".", ","),
    "Rigol": "X,CH1,Start,Increment,\nSequence,Volt,-3.5e-04,5e-05\n"
    + rows("{},{},", range(2, 42), SIGNAL),
    "Rigol MSO": "CH1(V),t0 = -0.00025s, tInc = 5e-05,\n" + rows("{},,", SIGNAL),
    "Rohde & Schwarz": "in s,C1 in V\n" + SECONDS,
    "Siglent": "Record Length,Analog:40\nHorizontal Scale,0.001\nSecond,Value\n" + SECONDS,
    "Tektronix TDS": beside(
        ["Record Length,40,", "Sample Interval,5e-05,", "Source,CH1,"], ",{:.9f},{},"
    ),
    "Tektronix DPO": beside(
        ['"Record Length",40,"Points"', '"Sample Interval",5e-05,s'], ",{:e},{}"
    ),
    "Tektronix MSO": "Model,MSO54\nHorizontal Units,s\nRecord Length,40\n\nTIME,CH1\n" + SECONDS,
    "a rate in a comment": "# Sample rate: 20 kHz\n# t0: -0.25 ms\n" + rows("{}", SIGNAL),
    "headings with spaces": "Drift time (ms) Faraday plate (V)\n" + rows("{:.2f} {}", MS, SIGNAL),
    "the gate beside it": "Time (ms),Gate voltage,Plate\n" + rows("{:.2f},{},{}", MS, GATE, SIGNAL),
    "time last": "Untitled,Time value (ms)\n" + rows("{},{:.2f}", SIGNAL, MS),
    "across the page": "".join(
        f"{label}\t" + "\t".join(map("{:.5f}".format, values)) + "\n"
        for label, values in (("Time (ms)", MS), ("Plate", SIGNAL))
    ),
    "LabVIEW": labview(LVM_ROWS),
    "LabVIEW with commas": labview(LVM_ROWS, separator="Comma"),
    "LabVIEW in German": labview(LVM_ROWS, mark=","),
    "LabVIEW without times": labview(rows("\t{:.6f}", SIGNAL), x_columns="No"),
    "LabVIEW with a comment": labview(LVM_ROWS.replace("\n", "\tblank run\n", 1)),
}


@pytest.fixture
def opened(tmp_path):
    def open_text(text, name="saved.csv", **options):
        (tmp_path / name).write_text(text, encoding="utf-8", newline="\r\n")
        return open_run(tmp_path / name, **options)

    return open_text


@pytest.mark.parametrize("layout", EXPORTS)
def test_an_export_gives_its_signal_and_its_times(opened, layout):
    run = opened(EXPORTS[layout])
    assert run.raw(1).intensities == pytest.approx(SIGNAL)
    assert run.drift_ms == pytest.approx(MS, abs=1e-9)


@pytest.mark.parametrize(
    ("headings", "per_ms"),
    [
        (["t/s", "Time (sec)", "Seconds", "Zeit in Sekunden", "time_s"], 1e-3),
        (["Drift time (msec)", "ms", "timeMs", "Time [milliseconds]", "TIME (MS)", "ms time"], 1),
        (["Time (µs)", "Time (\u03bcs)", "t_us", "usec", "Time (uS)", "microseconds"], 1e3),
        (["Time (ns)", "nsec"], 1e6),
    ],
)
def test_any_usual_spelling_of_the_unit(opened, headings, per_ms):
    for heading in headings:
        run = opened(f"{heading},Counts/s\n" + rows("{:g},{}", MS * per_ms, SIGNAL))
        assert run.drift_ms == pytest.approx(MS), heading


def test_times_without_a_unit_are_not_guessed(opened):
    run = opened("Time,Signal\n" + rows("{:g},{}", MS, SIGNAL))
    assert run.axes.scan_us is None
    assert "names no unit" in run.result().warnings[0]


def test_times_saved_with_too_few_digits(opened):
    run = opened("Time (ms),y\n" + rows("{:.1f},{}", np.arange(40) * 0.0513, SIGNAL))
    assert run.raw(1).intensities == pytest.approx(SIGNAL)
    assert run.axes.scan_us == pytest.approx(51.3, rel=0.01)


@pytest.mark.parametrize(
    "text",
    [
        labview(LVM_ROWS, LVM_ROWS),
        labview(LVM_ROWS + rows("{:.6f}\t{:.6f}", MS / 1e3 + 1, SIGNAL)),
        labview(*[rows("\t{:.6f}", SIGNAL)] * 2, x_columns="No"),
        "t (s),y\n" + SECONDS * 2,
    ],
    ids=["segments", "one header", "no times", "csv"],
)
def test_sweeps_one_after_another_are_frames(opened, text):
    run = opened(text, "saved.lvm")
    assert run.frame_numbers == [1, 2]
    assert run.raw_sum() == pytest.approx(2 * SIGNAL)
    assert run.drift_ms == pytest.approx(MS)


def test_segments_that_run_on_are_one_trace(opened):
    run = opened(labview(LVM_ROWS, rows("{:.6f}\t{:.6f}", MS / 1e3 + 0.002, SIGNAL)))
    assert (run.frame_numbers, run.axes.scans) == ([1], 80)


REPEATS = [SIGNAL + GATE, SIGNAL - GATE / 2, SIGNAL - GATE[::-1], SIGNAL - GATE / 2 + GATE[::-1]]


@pytest.mark.parametrize(
    ("heading", "columns", "said"),
    [
        ("t,Iteration 1,Iteration 2,AVG", [SIGNAL + GATE, SIGNAL - GATE, SIGNAL], "4 'AVG'"),
        ("t,Mean,Std,Signal 1", [SIGNAL, GATE, SIGNAL + GATE], "2 'Mean'"),
        ("", [*REPEATS[:2], SIGNAL, *REPEATS[2:]], "column 4, the average"),
        ("t,Run 1,Run 2,Run 3,Run 4", REPEATS, "averaged the repeats"),
    ],
)
def test_the_average_is_chosen_among_repeats_and_said_to_be(opened, heading, columns, said):
    result = opened(f"{heading}\n" + rows("{:g}" + ",{:.5f}" * len(columns), MS, *columns)).result()
    assert result.intensities == pytest.approx(SIGNAL)
    assert said in result.warnings[0]


def test_two_channels_need_a_choice(acqd, opened):
    text = "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,0,5e-05\n"
    text += rows("{},{},{},", range(40), GATE, SIGNAL)
    with pytest.raises(FileError, match=r"columns 2 'CH1 Volt', 3 'CH2 Volt' could .* --column"):
        opened(text)
    for column in ("ch2", 3):
        acqd("export", "saved.csv", "-o", "out.csv", "--column", column, "--force")
        assert read_csv("out.csv")["intensity"] == pytest.approx(SIGNAL)
    with pytest.raises(AcqdError, match="--column CH does not name one of its columns: 1 "):
        opened(text, column="CH")


@pytest.mark.parametrize(
    "damaged", ["0.0O12", "O.0012", "0.00 12", "1.2.3", "--0.1", "0.12\ufffd", "#VALUE!", "OVLD"]
)
@pytest.mark.parametrize("place", [0, 20, 39])
@pytest.mark.parametrize("template", ["{1}", "{0},{1}", "{1},{0}"])
@pytest.mark.parametrize("heading", ["", "Sample 7\n"])
def test_a_damaged_row_is_never_a_heading_or_a_footer(opened, damaged, place, template, heading):
    cells = [damaged if row == place else value for row, value in enumerate(SIGNAL)]
    with pytest.raises(FileError, match=f"line {place + 1 + bool(heading)}:"):
        opened(heading + rows(template, np.round(MS, 2), cells))


@pytest.mark.parametrize(
    "heading", ["CH1", "ai0", "Dev1/ai0", "2024-05-01", "12:30:01", "3 ions, 12 March"]
)
def test_a_heading_with_digits_is_still_a_heading(opened, heading):
    assert opened(f"{heading}\n" + rows("{}", SIGNAL)).axes.scans == 40


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rows("{:g}", MS), "no signal"),
        (labview(rows("{:.6f}\t", MS / 1e3)), "no signal"),
        ("t (s),y\n" + SECONDS + SECONDS[:100].rpartition("\n")[0], "line 42: .* runs backwards"),
        ("t (s),y\n" + SECONDS.partition("\n")[0] + "\n" + SECONDS, "line 3: the row .* repeats"),
    ],
    ids=["only times", "an empty channel", "a second sweep cut short", "a row twice"],
)
def test_times_that_are_not_those_of_one_trace(opened, text, message):
    with pytest.raises(FileError, match=message):
        opened(text)


def test_text_after_the_numbers_is_not_ignored_silently(opened):
    assert "line 41" in opened(rows("{}", SIGNAL) + "aborted\n").result().warnings[0]


def test_the_real_faraday_spectra(real_data):
    for path in sorted((real_data / "faraday").glob("*.csv")):
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        with open_run(path) as run:
            assert run.raw(1).intensities.tolist() == table[:, -1].tolist()
            assert run.drift_ms == pytest.approx(table[:, 0])
