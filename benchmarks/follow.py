"""How far `acqd replay --follow` lags behind a program that is writing a UIMF file.

Run as `python -m benchmarks.follow`. The frames are those of `sim-digest`. The lag is the time
from a frame's last scan being committed to its result being in the run file, in frame periods.
"""

import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.report import print_table

FRAMES, FRAME_S = 20, 1.0
START_UP_FRAMES = 2
"""The writer is paused after these until the follower has started, and they are not counted."""
MOST_LAG = 2
ACQD = [sys.executable, "-m", "acqd"]


def decoded_numbers(path: Path) -> list[int]:
    with (
        suppress(sqlite3.OperationalError),  # it does not exist yet
        closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db,
    ):
        return [number for (number,) in db.execute("SELECT number FROM results")]
    return []


def lags(finished: Path, journal: str) -> np.ndarray:
    growing, output = finished.with_stem(journal), finished.with_name(f"{journal}.acq")
    follow = [*ACQD, "replay", growing, "-o", output, "--follow", "--idle-s=120"]
    follow += ["--sequence=maximal-7"]
    write = [sys.executable, "-m", "acqd_sim.uimf_console", finished, growing]
    write += [f"--frame-s={FRAME_S}", *["--wal"] * (journal == "WAL")]
    decoded_at: dict[int, float] = {}
    with (
        subprocess.Popen(follow, stdout=subprocess.DEVNULL) as follower,
        subprocess.Popen(write, stdout=subprocess.PIPE, text=True) as writer,
    ):
        for _ in range(START_UP_FRAMES):
            writer.stdout.readline()
        paused = psutil.Process(writer.pid)
        paused.suspend()
        while follower.poll() is None and not decoded_numbers(output):
            time.sleep(0.1)
        paused.resume()
        while follower.poll() is None and len(decoded_at) < FRAMES:
            decoded_at = dict.fromkeys(decoded_numbers(output), time.time()) | decoded_at
            time.sleep(0.02)
        follower.terminate()
        written = np.loadtxt(writer.stdout)
    if writer.returncode or len(decoded_at) != FRAMES:
        sys.exit("the writer or the follower failed")
    return np.array([decoded_at[number] - at for number, at in written]) / FRAME_S


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        run, finished = Path(folder, "run.acq"), Path(folder, "finished.uimf")
        for command in (
            ["run", "sim-digest", f"--frames={FRAMES}", "-o", run, "--workers=0"],
            ["export", run, "-o", finished],
            ["demux", finished, "--frames=1", "-o", Path(folder, "compiled.acq")],
        ):
            subprocess.run([*ACQD, *command], check=True, stdout=subprocess.DEVNULL)
        found = {journal: lags(finished, journal) for journal in ("Rollback", "WAL")}
    rows = [(name, f"{np.median(lag):.2f}", f"{lag.max():.2f}") for name, lag in found.items()]
    print_table(["Journal", "Median lag (frames)", "Worst"], rows)
    if max(lag.max() for lag in found.values()) > MOST_LAG:
        sys.exit(f"it fell more than {MOST_LAG} frames behind")


if __name__ == "__main__":
    main()
