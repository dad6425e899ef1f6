"""`acqd demux` on many files, with real processes."""

import os
import subprocess
import sys
from contextlib import suppress

import numpy as np
import psutil
import pytest

from acqd import open_run
from acqd.offline.campaign import attempt
from acqd.offline.convert import Conversion
from tests.daemons import has_ended, running, wait_for
from tests.recordings import BITS, encoded, names, record, spectrum, write_run, write_trace
from tests.storage.uimf import pnnl


@pytest.fixture
def folder(tmp_path):
    raw = tmp_path / "raw"
    raw.mkdir()
    write_run(raw / "a.acq")
    (raw / "b.uimf").write_text("not a database")
    pnnl.write(raw / "c.UIMF", [(pnnl.scans_of(encoded(spectrum())), {})])
    write_trace(raw / "d.csv", encoded(spectrum())[:, 250])
    (raw / "notes.md").write_text("not a measurement")
    return raw


def test_a_bad_file_stops_no_other_and_dask_gives_the_same(acqd, folder, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = acqd("demux", folder, "-o", "local", "--sequence", BITS, "--jobs", 2, fails=True)
    with distributed.LocalCluster(
        1, 2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        options = ["--sequence", BITS, "--scheduler", cluster.scheduler_address]
        remote = acqd("demux", "raw", "-o", "dask", *options, fails=True)
        assert cluster.scheduler.n_tasks == 4
    for done, output in ((local, tmp_path / "local"), (remote, tmp_path / "dask")):
        assert "b.uimf: file is not a database" in done.stderr
        assert "3 decoded, 0 already done, 1 failed" in done.stdout
        assert names(output) == ["a.acq", "c.UIMF", "d.csv"]
        np.testing.assert_array_equal(pnnl.dense(output / "c.UIMF"), spectrum())
    for name in ("a.acq", "d.csv"):
        assert (tmp_path / "local" / name).read_bytes() == (tmp_path / "dask" / name).read_bytes()


@pytest.mark.parametrize(("asked", "made"), [("MZML", "a.mzML"), (".uimf", "a.uimf")])
def test_the_outputs_format_can_be_chosen(acqd, folder, tmp_path, asked, made):
    acqd("demux", folder / "a.acq", "-o", "out", "--format", asked, "--jobs", 1)
    assert names(tmp_path / "out") == [made]


def test_a_killed_campaign_leaves_no_process_and_resumes(acqd, tmp_path):
    raw, out = tmp_path / "raw", tmp_path / "out"
    raw.mkdir()
    write_run(raw / "a.acq")
    write_run(raw / "b.acq", [record(n, encoded(spectrum())) for n in range(1, 201)])
    with running("demux", raw, "-o", out, "--jobs", 1, stdout=subprocess.DEVNULL) as campaign:
        wait_for((out / ".b.acq.part").exists)
        children = psutil.Process(campaign.pid).children()
        campaign.kill()
    wait_for(lambda: all(map(has_ended, children)))
    assert "b.acq" not in names(out)
    first = (out / "a.acq").stat()
    assert "1 decoded, 1 already done" in acqd("demux", raw, "-o", out).stdout
    assert names(out) == ["a.acq", "b.acq"]
    assert (out / "a.acq").stat().st_mtime_ns == first.st_mtime_ns
    with open_run(out / "b.acq") as run:
        assert sum(entry.result is not None for entry in run.entries.values()) == 200


@pytest.mark.parametrize("suffix", [".acq", ".uimf", ".csv", ".mzML"])
def test_an_output_counts_as_done_only_for_the_same_input_and_settings(run_file, tmp_path, suffix):
    job = Conversion(run_file, tmp_path / f"out{suffix}")
    assert attempt(job).report.frames == 3
    made = job.output.read_bytes()
    again = attempt(job)
    assert (again.report, again.error) == (None, None)
    other = write_run(tmp_path / "other.acq", [record(1, encoded(spectrum(5)))])
    for changed in (
        Conversion(other, job.output),
        Conversion(run_file, job.output, decoding={"sequence": "110"}),
    ):
        assert "use --force" in attempt(changed).error
    assert job.output.read_bytes() == made


@pytest.mark.parametrize("suffix", [".acq", ".uimf", ".csv", ".mzML"])
def test_an_output_counts_as_done_only_with_the_same_frames(tmp_path, suffix):
    """Frame 2 is empty, so CSV and mzML have no trace of it."""
    frames = [record(1), record(2, spectrum(0)), record(3), record(4)]
    source, output = write_run(tmp_path / "run.acq", frames), tmp_path / f"out{suffix}"
    job = Conversion(source, output, frames=(range(1, 4),))
    assert attempt(job).report.frames == 3
    assert attempt(job).error is None
    for other in (None, (range(1, 2),), (range(3, 4),)):
        assert "use --force" in attempt(Conversion(source, output, frames=other)).error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("raw -o raw --force", "would replace an input"),
        ("raw -o out.csv", "-o names a folder"),
        ("raw/a.acq other/A.acq -o out", "would both be written"),
        ("raw -o out --format xlsx", "mzML"),
        ("empty -o out", "holds no files"),
        ("raw -o out --scheduler nonsense://x", "cannot reach a Dask scheduler"),
    ],
)
def test_a_bad_campaign_is_refused_before_any_work(acqd, folder, tmp_path, arguments, message):
    (tmp_path / "empty").mkdir()
    assert message in acqd("demux", *arguments.split(), fails=True).stderr
    assert not list(tmp_path.glob("out/*"))


def pool_processes(campaign):
    for child in psutil.Process(campaign.pid).children():
        with suppress(psutil.NoSuchProcess):
            if "spawn_main" in str(child.cmdline()):
                yield child


@pytest.mark.skipif(sys.platform == "win32", reason="needs a named pipe")
def test_a_file_whose_process_dies_stops_no_other(tmp_path):
    """The process is held on a pipe that stands in an output's place, and killed there."""
    raw, out = tmp_path / "raw", tmp_path / "out"
    raw.mkdir(), out.mkdir()
    for name in ("a.csv", "b.csv"):
        write_trace(raw / name, encoded(spectrum())[:, 250])
    os.mkfifo(out / "a.csv")
    options = ["--sequence", BITS, "--decoder", "inverse", "--jobs", 1]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with running("demux", raw, "-o", out, *options, **pipes) as campaign:
        for _ in ("in the pool", "and again alone"):
            with (out / "a.csv").open("wb"):
                (held,) = pool_processes(campaign)
                held.kill()
                wait_for(lambda process=held: not process.is_running())
        printed = campaign.communicate()[0]
    assert "a.csv: the process that decoded it died" in printed
    assert "1 decoded, 0 already done, 1 failed" in printed
