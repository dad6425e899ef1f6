"""A digitizer's pulse heights through the daemon and a worker, at 10⁷ points/s in real time.

Simulating that many takes more than a core, so a few periods of `sim-digitizer` are made first and
then played in a loop.
"""

import os
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

import acqd
from acqd.config import load_config
from acqd_sim.daemons import serving
from acqd_sim.digitizer import SimDigitizer
from benchmarks.report import print_table

SETTINGS = ("detector.source_scale=2.2", "detector.driver=looped-digitizer")
FRAME_S, FRAMES = 0.127, 160
_PERIODS, _SCANS_A_READ = 3, 127


class LoopedDigitizer(SimDigitizer):
    def _open(self):
        config = load_config("sim-digitizer")
        (step,) = config.method.plan(self.spec, None).steps
        signal = self.signal(np.random.default_rng(0))
        periods = [signal.respond(step.program.levels) for _ in range(1 + _PERIODS)][1:]
        starts = range(0, step.rows, _SCANS_A_READ)
        self._blocks = [period.cut(i, i + _SCANS_A_READ) for period in periods for i in starts]
        return super()._open()

    def _start(self):
        self._reads, self._began = 0, time.monotonic()

    def _read(self, timeout_s):
        scans = self._reads * _SCANS_A_READ + np.arange(_SCANS_A_READ)
        times_ns = scans * round(self.settings.period_us * 1e3)
        time.sleep(max(self._began + times_ns[-1] / 1e9 - time.monotonic(), 0))
        self._reads += 1
        return replace(self._blocks[(self._reads - 1) % len(self._blocks)], times_ns=times_ns)


def environment(folder):
    """One in which a daemon finds the looped digitizer."""
    (metadata := folder / "looped-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: looped\nVersion: 1\n")
    entry_point = "looped-digitizer = benchmarks.digitizer:LoopedDigitizer"
    (metadata / "entry_points.txt").write_text(f"[acqd.drivers]\n{entry_point}")
    search_path = os.pathsep.join([str(folder), str(Path(__file__).parents[1])])
    return {**os.environ, "PYTHONPATH": search_path}


def main():
    with tempfile.TemporaryDirectory() as name:
        env = environment(folder := Path(name))
        with serving(folder, "sim-digitizer", SETTINGS, "--workers", 2, env=env) as daemon:
            daemon.acquire(4)
            daemon.until_run(frames_decoded=4)  # so the workers are ready
            processes = [psutil.Process(daemon.process.pid), *daemon.children()]
            before_s = np.array([sum(p.cpu_times()[:2]) for p in processes])
            began = time.monotonic()
            daemon.acquire(FRAMES)
            run = daemon.until(lambda status: not status["backlog"])["run"]
            late_s = time.monotonic() - began - (FRAMES + 1) * FRAME_S
            used_s = np.array([sum(p.cpu_times()[:2]) for p in processes]) - before_s
        with acqd.open_run(run["path"]) as stored:
            points_per_s = stored.raw(1).intensities.nnz / FRAME_S
    cores = used_s / (FRAMES * FRAME_S)
    rows = [
        ("Points/s", f"{points_per_s:.3g}"),
        ("Frames decoded, lost", f"{run['frames_decoded']}, {run['frames_lost']}"),
        ("Last result after the last frame", f"{late_s:.1f} s"),
        ("Cores needed by daemon, workers", f"{cores[0]:.2f}, {cores[1:].sum():.2f}"),
    ]
    print_table([f"{FRAMES * FRAME_S:.0f} s in real time", "Digitizer"], rows)
    if run["frames_lost"] or late_s > 2:
        sys.exit("the pipeline fell behind or lost frames")


if __name__ == "__main__":
    main()
