"""`acqd demux` and `acqd info` on one file."""

import json
import os
import re
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from acqd import open_run
from acqd.frame import Flag
from acqd.storage.acq.writer import RunWriter
from tests.recordings import (
    BITS,
    encoded,
    header,
    names,
    read_csv,
    record,
    spectrum,
    write_run,
    write_trace,
)
from tests.storage.uimf import pnnl

POSTER = [9163, 2619, 867, 244, 0, 0, 14, 12306, 47, 2, 11944, 5672, 35, 8851, 120]
POSTER_INVERSE = [2288, 13272, 2976, 2604, 33048, 1064, -2356, 51448]
POSTER_INVERSE += [-32676, -13560, -4300, 4400, -3028, -2472, -824]
IONS = spectrum()[:, 250]
WEIGHTS = [1.2, 1.1, 0.9, 1.1, 1.1, 0.9, 0.9, 0.8]


@pytest.fixture
def trace(tmp_path):
    return write_trace(tmp_path / "trace.csv", encoded(IONS))


def reported(done, field):
    return re.search(rf"^{field} +(.*)", done.stdout, re.MULTILINE)[1]


@pytest.mark.parametrize(
    ("decoder", "expected", "unassigned"),
    [("inverse", POSTER_INVERSE, "0"), ("validated", [0] * 7 + [51448] + [0] * 7, "436")],
)
def test_the_posters_example(acqd, tmp_path, decoder, expected, unassigned):
    write_trace(tmp_path / "in.csv", POSTER)
    done = acqd("demux", "in.csv", "-o", "out.csv", "--sequence", BITS, "--decoder", decoder)
    assert (tmp_path / "out.csv").read_text().splitlines()[0].endswith(",intensity")
    assert read_csv("out.csv")["intensity"].tolist() == expected
    assert reported(done, "unassigned").split()[0] == unassigned


def test_a_run_is_decoded_by_its_own_method_and_keeps_its_raw_frames(acqd, run_file):
    before = run_file.read_bytes()
    assert reported(acqd("demux", run_file, "-o", "out.acq"), "decoder") == "poisson"
    with open_run("out.acq") as run:
        for number in (1, 2, 3):
            assert run.decoded(number).intensities.toarray() == pytest.approx(spectrum(number))
            assert run.raw(number).intensities.sum() == spectrum(number).sum()
    facts = json.loads(acqd("info", "out.acq", "--json").stdout)
    assert (facts["frames"], facts["decoded"], facts["verdict"]) == (3, 3, "stopped")
    assert run_file.read_bytes() == before


def test_the_output_does_not_depend_on_the_number_of_cores(acqd, run_file, tmp_path):
    for cores in (1, 3):
        acqd("demux", run_file, "-o", f"{cores}.csv", "--jobs", cores)
    assert (tmp_path / "1.csv").read_bytes() == (tmp_path / "3.csv").read_bytes()


def test_signed_signals_go_to_the_inverse(acqd, tmp_path):
    write_trace(tmp_path / "in.csv", encoded(IONS) * 1e-12 - 1e-12)
    done = acqd("demux", "in.csv", "-o", "out.csv", "--sequence", BITS)
    assert reported(done, "decoder") == "inverse"
    assert read_csv("out.csv")["intensity"] * 1e12 == pytest.approx(IONS - 1)


@pytest.mark.parametrize("sequence", ["1110010", "maximal-3", "bits.txt"])
def test_a_sequence_is_bits_a_name_or_a_file(acqd, tmp_path, sequence):
    (tmp_path / "bits.txt").write_text("1\n1\n1\n0\n1\n0\n0\n")
    bits = sequence if sequence.isdigit() else "1110100"
    write_trace(tmp_path / "in.csv", encoded(IONS[:56], bits))
    acqd("demux", "in.csv", "-o", "out.csv", "--sequence", sequence, "--decoder", "inverse")
    assert read_csv("out.csv")["intensity"] == pytest.approx(IONS[:56], abs=1e-6)


@pytest.mark.parametrize("weights", [",".join(map(str, WEIGHTS)), "weights.txt", "auto"])
def test_weights_are_used_and_reported(acqd, tmp_path, weights):
    (tmp_path / "weights.txt").write_text("weight\n" + "\n".join(map(str, WEIGHTS)))
    ions = spectrum(100)
    ions[np.arange(40), np.arange(10, 170, 4)] = 80_000
    write_run(tmp_path / "run.acq", [record(1, encoded(ions, weights=WEIGHTS))])
    done = acqd("demux", "run.acq", "-o", "out.acq", "--weights", weights, "--decoder", "inverse")
    shown = [float(weight) for weight in reported(done, "weights").split()]
    assert shown == pytest.approx(WEIGHTS, abs=0.011)
    with open_run("out.acq") as run:
        assert run.decoded(1).intensities.toarray() == pytest.approx(ions, abs=0.002 * ions.max())
    assert reported(acqd("info", "out.acq"), "weights") == reported(done, "weights")


def test_a_sequence_that_does_not_fit_is_said_to(acqd, tmp_path):
    write_trace(tmp_path / "in.csv", encoded(IONS * 100))
    assert not acqd("demux", "in.csv", "-o", "right.csv", "--sequence", BITS).stderr
    assert "revers" in acqd("demux", "in.csv", "-o", "wrong.csv", "--sequence", BITS[::-1]).stderr


def test_losses_and_flags_are_reported(acqd, tmp_path):
    write_run(tmp_path / "run.acq", [record(1, flags=Flag.OVERFLOW)], losses=[(2, "disk full")])
    warnings = acqd("demux", "run.acq", "-o", "out.acq").stderr
    assert "the run lost frame 2" in warnings
    assert "frame 1 flagged as overflow" in warnings
    shown = acqd("info", "out.acq")
    assert reported(shown, "lost") == "frame 2: disk full"
    assert reported(shown, "drift tube") == "2.1 m, 2000 V/m, 4 Torr N2, 300 K"
    assert "\x1b" not in shown.stdout  # from the notes


@pytest.mark.parametrize("output", ["once.csv", "once.uimf"])
def test_acqd_knows_its_own_results(acqd, trace, run_file, output):
    acqd("demux", trace if ".csv" in output else run_file, "-o", output, "--sequence", BITS)
    refusal = acqd("demux", output, "-o", "twice.acq", "--sequence", BITS, fails=True)
    assert "already demultiplexed" in refusal.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("trace.csv -o out.csv", "give one with --sequence"),
        ("trace.csv -o out.csv --sequence 1110100", "trace.csv: 60 scans do not fit .* 56 and 63"),
        ("trace.csv -o out.csv --sequence 1010", "singular"),
        ("trace.csv -o out.csv --sequence 1021", "neither a string of 0 and 1"),
        ("trace.csv -o out.csv --sequence bits.txt", "bits.txt: no such file"),
        ("run.acq -o out.csv --decoder poison", "did you mean 'poisson'"),
        ("run.acq -o out.csv --weights 1,2", "8 positive numbers"),
        ("run.acq -o out.csv --weights heavy", "--weights takes"),
        ("run.acq -o out.csv --frames 3-1", "--frames takes"),
        ("run.acq -o out.csv --frames 1,9", "none of the frames"),
        ("run.acq -o out.xlsx", "must end in"),
        ("run.acq -o nowhere/out.csv", "no folder nowhere"),
        ("run.acq -o trace.csv", "already exists; use --force"),
        ("run.acq -o run.acq --force", "the input itself"),
        ("absent.acq -o out.csv", "no such file"),
    ],
)
def test_a_bad_request_gets_one_message_and_changes_nothing(
    acqd, trace, run_file, tmp_path, arguments, message
):
    before = trace.read_bytes(), run_file.read_bytes()
    assert re.fullmatch(
        f"acqd: error: .*{message}.*\n", acqd("demux", *arguments.split(), fails=True).stderr
    )
    assert names(tmp_path) == ["run.acq", "trace.csv"]
    assert (trace.read_bytes(), run_file.read_bytes()) == before


@pytest.mark.parametrize("output", ["out.acq", "out.uimf", "out.csv", "out.mzML"])
def test_damage_in_the_last_frame_leaves_the_old_output(acqd, tmp_path, output):
    good = pnnl.scans_of(encoded(spectrum()))
    pnnl.write(tmp_path / "in.uimf", [(good, {}), (good, {}), ([(0, 1, 1, b"\xff")], {})])
    (tmp_path / output).write_text("old")
    assert "frame 3" in acqd("demux", "in.uimf", "-o", output, "--force", fails=True).stderr
    assert names(tmp_path) == ["in.uimf", output]
    assert (tmp_path / output).read_text() == "old"
    acqd("demux", "in.uimf", "-o", output, "--force", "--frames", "1-2")
    assert (tmp_path / output).stat().st_size > 100


@pytest.mark.parametrize("output", ["out.acq", "out.uimf", "out.csv", "out.mzML"])
def test_a_full_disk_leaves_nothing(acqd, run_file, tmp_path, output):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    acqd("export", run_file, "-o", output)  # so that no kernel is cached under the limit
    (tmp_path / output).unlink()
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        refusal = acqd("export", run_file, "-o", output, fails=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot" in refusal.stderr
    assert names(tmp_path) == ["run.acq"]


def test_a_run_in_progress_is_copied_but_never_replaced(acqd, run_file, tmp_path):
    with RunWriter.create(tmp_path / "live.acq", header()) as writer:
        writer.add_frame(record(1))
        assert json.loads(acqd("info", "live.acq", "--json").stdout)["verdict"] is None
        assert "still being acquired" in acqd("demux", "live.acq", "-o", "out.acq").stderr
        refusal = acqd("demux", run_file, "-o", "live.acq", "--force", fails=True)
        assert "being written" in refusal.stderr
    assert json.loads(acqd("info", "live.acq", "--json").stdout)["verdict"] == "interrupted"


def test_a_terminal_shows_progress(run_file, tmp_path):
    ours, theirs = pytest.importorskip("pty").openpty()
    command = [sys.executable, "-m", "acqd", "export", run_file, "-o", tmp_path / "out.csv"]
    shown = b""
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        with suppress(OSError):  # how Linux says that the other side has closed
            while more := os.read(ours, 4096):
                shown += more
    os.close(ours)
    assert re.search(rb"exporting.*3/3", shown)
