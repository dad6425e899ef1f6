"""A UIMF file that another process is still writing."""

import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from functools import partial

import numpy as np
import pytest

from acqd import open_run
from acqd.acquisition.replay import FollowingReplay
from acqd.errors import AcqdError, FileError
from acqd.frame import Flag
from acqd.runs import Run, open_when_started
from acqd.storage.recording import Follow
from tests.daemons import running, wait_for
from tests.recordings import BINS, encoded, spectrum
from tests.storage.uimf import pnnl

RAW = encoded(spectrum())
SCANS = pnnl.scans_of(RAW)


@contextmanager
def console(finished, growing, *options):
    command = [sys.executable, "-m", "acqd_sim.uimf_console", finished, growing, *options]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            yield process
            assert process.wait(60) == 0  # it fails at the first lock that it meets
        finally:
            process.kill()


def execute(path, sql, *rows):
    with closing(sqlite3.connect(path, timeout=0)) as db, db:
        db.executemany(sql, rows) if rows else db.executescript(sql)


def append(path, number, scans):
    execute(path, f"INSERT INTO Frame_Scans VALUES ({number}, ?, ?, ?, ?)", *scans)


@pytest.fixture
def begun(tmp_path):
    """Frame 1 is whole and frame 2 has begun. Frame 3 has only its parameters."""
    return pnnl.write(tmp_path / "in.uimf", [(SCANS, {}), (SCANS[:9], {}), ([], {})], "modern")


@pytest.mark.parametrize("options", [[], ["--wal"]])
def test_a_busy_writer_never_fails_and_no_frame_is_seen_in_part(tmp_path, options):
    random = np.random.default_rng(0)
    frames = [random.poisson(0.5, RAW.shape) for _ in range(30)]
    finished = pnnl.write(tmp_path / "all.uimf", [(pnnl.scans_of(f), {}) for f in frames], "both")
    execute(finished, "CREATE UNIQUE INDEX by_scan ON Frame_Scans (FrameNum, ScanNum)")
    with open_run(finished) as run:
        run.raw(1)  # compiles the kernels before the race begins
    path, seen_early = tmp_path / "in.uimf", set()
    with (
        console(finished, path, "--frame-s=0.05", "--batches=20", *options) as writer,
        open_when_started(partial(Run, path, follow=Follow(60)), 60) as run,
    ):
        while len(numbers := run.frame_numbers) < len(frames):  # as fast as it can
            for number in numbers[-1:]:
                found = run.raw(number).intensities.toarray()[:, :BINS]
                np.testing.assert_array_equal(found, frames[number - 1])
                seen_early |= {number} if writer.poll() is None else set()
            assert writer.poll() in (None, 0)
    assert len(seen_early) > 3


def test_replay_decodes_every_frame_and_leaves_the_file_alone(tmp_path):
    frames = [
        (pnnl.scans_of(encoded(spectrum(n))), {"CalibrationIntercept": n / 100})
        for n in range(1, 7)
    ]
    finished = pnnl.write(tmp_path / "all.uimf", frames, "modern")
    path, output = tmp_path / "in.uimf", tmp_path / "out.acq"
    options = ["--follow", "--idle-s=4", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with running("replay", path, "-o", output, *options, **pipes) as replay:
        assert "waiting" in replay.stderr.readline()
        with console(finished, path, "--frame-s=0.3"):
            pass
        written = path.read_bytes()
        status = json.loads(replay.communicate()[0])
    assert (replay.returncode, status["verdict"], status["frames_decoded"]) == (0, "complete", 6)
    assert path.read_bytes() == written
    with open_run(output) as run:
        for number in run.frame_numbers:
            decoded = run.decoded(number).intensities.toarray()[:, :BINS]
            assert decoded == pytest.approx(spectrum(number), abs=0.01 * spectrum(number).max())
            assert run.frame_axes(number).mz_intercept_us == number / 100


def test_a_frame_is_whole_only_once_a_later_one_has_scans(begun):
    with Run(begun, follow=Follow(60)) as run:
        assert (run.frame_numbers, run.verdict) == ([1], None)
        append(begun, 2, SCANS[9:-1])
        assert run.frame_numbers == [1]
        append(begun, 3, SCANS[:1])
        assert run.frame_numbers == [1, 2]
        assert run.raw(2).intensities.sum() == RAW[:-1].sum()


def test_a_frame_whose_last_scan_is_in_does_not_wait_for_the_next(begun):
    with Run(begun, follow=Follow(600)) as run:
        append(begun, 2, SCANS[9:])
        wait_for(lambda: run.frame_numbers == [1, 2])
        execute(begun, "INSERT INTO Frame_Params VALUES (4, 7, '60')")
        assert (run.frame_numbers, run.verdict) == ([1, 2], None)


def test_a_frame_that_its_writer_left_unfinished_is_flagged(begun):
    with FollowingReplay(begun, None, 0.2) as replay:
        flags = [frame.flags for frame in replay.frames(lambda *_: None)]
    assert flags == [Flag.NONE, Flag.PARTIAL]


def test_damaged_and_calibration_frames_are_left_out_with_a_warning(tmp_path):
    frames = [(SCANS, {"FrameType": 3}), (SCANS, {}), ([(0, 1, 1, b"\xff")], {}), (SCANS, {})]
    with FollowingReplay(pnnl.write(tmp_path / "in.uimf", frames), None, 0.2) as replay:
        assert [frame.number for frame in replay.frames(lambda *_: None)] == [2, 4]
    assert [warning[:16] for warning in replay.left_out] == ["left out frame 1", "left out frame 3"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda path: shutil.copy(path, f"{path}.new") and shutil.move(f"{path}.new", path),
            "replaced",
        ),
        (lambda path: path.unlink(), "deleted"),
        (lambda path: path.write_bytes(path.read_bytes()[:4096]), "shrunk"),
        (lambda path: execute(path, "DELETE FROM Frame_Scans WHERE FrameNum = 2"), "shrunk"),
        (lambda path: append(path, 1, [(60, 1, 1, pnnl.pack([1]))]), "frame 1 gained scans"),
    ],
)
def test_a_file_that_changes_otherwise_is_reported(begun, change, message):
    with FollowingReplay(begun, None, 60) as replay:
        frames = replay.frames(lambda *_: None)
        assert next(frames).number == 1
        change(begun)
        with pytest.raises(FileError, match=message):
            next(frames)


def test_a_file_that_never_starts_is_given_up(tmp_path):
    with pytest.raises(AcqdError, match=r"no such file, after 0\.1 s"):
        FollowingReplay(tmp_path / "in.uimf", None, 0.1)


def test_a_write_that_is_not_committed_is_not_read(begun):
    with Run(begun, follow=Follow(60)) as run, closing(sqlite3.connect(begun, timeout=0)) as db:
        db.executemany("INSERT INTO Frame_Scans VALUES (3, ?, ?, ?, ?)", SCANS)
        assert run.frame_numbers == [1]
        db.commit()
        assert run.frame_numbers == [1, 2]
