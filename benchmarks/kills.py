"""Kills the daemon at random moments of its runs. Exits 1 if a frame reported as stored is lost."""

import argparse
import random
import sqlite3
import sys
import tempfile
from collections import Counter, deque
from contextlib import closing
from pathlib import Path

from acqd import open_run
from acqd_sim.daemons import serving
from benchmarks.report import print_table

# Unpaced, the daemon is nearly always within a commit. A frame is several database pages.
SETTINGS = ["detector.paced=false", "detector.bin_ns=16", "detector.source_scale=0.1"]
KEPT_RUNS = 3
"""Left for the next daemons to recover, so that some kills also fall within a recovery."""


def check_and_delete(run, counts):
    with open_run(run["path"]) as stored:
        numbers = stored.frame_numbers
        assert (stored.verdict, numbers) == ("interrupted", list(range(1, len(numbers) + 1))), run
        for number, entry in stored.entries.items():
            assert stored.raw(number).intensities.sum() == entry.total, run
    with closing(sqlite3.connect(run["path"])) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)], run
    counts["Kills"] += 1
    counts["Frames reported as stored"] += run["frames_stored"]
    counts["Frames found"] += len(numbers)
    counts["Frames lost"] += max(run["frames_stored"] - len(numbers), 0)
    Path(run["path"]).unlink()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    counts, runs = Counter(), deque()
    with (
        tempfile.TemporaryDirectory() as folder,
        serving(folder, "sim-tof", SETTINGS, "--workers", 0) as daemon,
    ):
        daemon.kill()
        for run in daemon.killed_runs(options.kills, random.Random(options.seed)):
            runs.append(run)
            if len(runs) > KEPT_RUNS:
                check_and_delete(runs.popleft(), counts)
        for run in runs:
            check_and_delete(run, counts)
    print_table(list(counts), [list(counts.values())])
    if counts["Frames lost"]:
        sys.exit("frames that were reported as stored are gone")


if __name__ == "__main__":
    main()
