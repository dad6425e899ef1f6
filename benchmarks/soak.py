"""One daemon at full size, through run after run with random faults. Exits 1 if a check fails."""

import argparse
import random
import sqlite3
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

from acqd import open_run
from acqd_sim.daemons import has_ended, serving, wait_for
from benchmarks.report import print_table

SURVIVED = ["missed-pulse", "doubled-pulse", "skipped-extraction", "clock-drift", "overflow"]
FATAL = {"triggers-stop": "detector", "hang": "detector", "unplug": "gate", "underflow": "gate"}
MISHAPS = ["worker killed", "worker frozen", "disk stalled", "subscriber stalled", "abort", "none"]
TROUBLES = [*SURVIVED, *FATAL, *MISHAPS]
GROWTH_ALLOWED = 1.10
WARM_UP = 0.25


def one_run(daemon, trouble, frames, strikes_at):
    """Returns the run's status, having checked every frame of its file."""
    client, faults = daemon.client, {"detector.faults": [], "gate.faults": []}
    if trouble not in MISHAPS:
        fault = {"name": trouble, "at_s": strikes_at * 0.127}
        if trouble == "hang":
            fault["for_s"] = 10
        faults[f"{FATAL.get(trouble, 'detector')}.faults"] = [fault]
    client.configure(overrides=faults)
    with client.subscribe(["frame", "preview"] if trouble == "subscriber stalled" else []):
        path = client.start(frames=None if trouble in (*FATAL, "abort") else frames)["run"]["path"]
        if trouble in MISHAPS:
            daemon.until_run(frames_stored=strikes_at)
            strike(daemon, trouble, path, frames)
        verdict = "fault" if trouble in FATAL else "aborted" if trouble == "abort" else "complete"
        run = client.wait(120)["run"]
    assert run["verdict"] == verdict, run
    assert (daemon.log_path.parent / "gate").read_text() == "closed"
    daemon.until(lambda status: status["backlog"] == 0 and status["workers"] == 1)
    wait_for(lambda: not Path(f"{path}.lock").exists())
    with open_run(path) as stored:
        assert (stored.verdict, stored.recording.losses()) == (verdict, {}), run
        assert stored.frame_numbers == list(range(1, run["frames_acquired"] + 1)), run
        for number, entry in stored.entries.items():
            assert stored.raw(number).intensities.sum() == entry.total
            decoded = stored.recording.result(number).intensities
            assert np.isclose(decoded.sum(dtype=float), entry.result.total)
    assert bool(run["frames_flagged"]) == (trouble in SURVIVED), run
    Path(path).unlink()
    return run


def strike(daemon, mishap, path, frames):
    if mishap.startswith("worker"):
        (worker,) = daemon.children()
        worker.kill() if mishap == "worker killed" else worker.suspend()
        wait_for(lambda: has_ended(worker))
    elif mishap == "disk stalled":
        with closing(sqlite3.connect(path, isolation_level=None, timeout=60)) as db:
            db.execute("BEGIN IMMEDIATE")
            acquired = daemon.client.status()["run"]["frames_acquired"]
            daemon.until_run(frames_acquired=min(acquired + 24, frames))
    elif mishap == "abort":
        daemon.client.abort()


def soak(daemon, minutes, longest_frames, chance):
    process = psutil.Process(daemon.process.pid)
    deadline, troubles = time.monotonic() + minutes * 60, []
    runs, counts, usage = Counter(), Counter(), []
    while time.monotonic() < deadline or len(runs) < len(TROUBLES):
        troubles = troubles or chance.sample(TROUBLES, len(TROUBLES))
        trouble, frames = troubles.pop(), chance.randint(30, longest_frames)
        run = one_run(daemon, trouble, frames, chance.randint(3, frames - 25))
        runs[trouble] += 1
        counts.update(
            {key: run[f"frames_{key}"] for key in ("acquired", "stored", "lost", "flagged")}
        )
        (worker,) = daemon.children()
        usage.append([p.memory_info().rss / 1e6 for p in (process, worker)] + [process.num_fds()])
        print(f"{trouble}: {run['verdict']}, {np.round(usage[-1])}", file=sys.stderr)
    return runs, counts, np.array(usage)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30, help="0 meets each trouble once.")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    longest_frames = max(32, round(options.minutes * 12))
    with tempfile.TemporaryDirectory() as folder:
        settings = [f"gate.state_file={folder}/gate"]
        with serving(folder, "sim-tof", settings) as daemon:
            chance = random.Random(options.seed)
            runs, counts, usage = soak(daemon, options.minutes, longest_frames, chance)
    print(f"{runs.total()} runs, {len(runs)} kinds of trouble\n")
    print_table([f"Frames {key}" for key in counts], [list(counts.values())])
    parts = np.array_split(usage[round(len(usage) * WARM_UP) :], 3)
    medians = np.array([np.median(part, axis=0) for part in parts]).T
    names = ["Daemon's memory, MB", "Worker's memory, MB", "Daemon's file descriptors"]
    rows = [
        (name, *(f"{value:.0f}" for value in row)) for name, row in zip(names, medians, strict=True)
    ]
    print_table(["Median between runs", "Second quarter", "Third", "Fourth"], rows)
    if counts["lost"] or (medians[:, -1] > GROWTH_ALLOWED * medians[:, 0]).any():
        sys.exit("frames were lost, or memory or file descriptors grew")


if __name__ == "__main__":
    main()
