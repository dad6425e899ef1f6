"""`acqd list` of a thousand runs, with its start. Exits 1 if it takes much over a second.

The runs are links to one that a daemon made, so they are in the page cache.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from acqd_sim.daemons import ACQD, serving
from benchmarks.report import print_table

RUNS, FRAMES, REPEATS = 1000, 10, 5
MOST_CPU_S = 1.5


def time_listing(folder):
    """Seconds, and seconds of CPU."""
    before, began = os.times(), time.monotonic()
    listed = subprocess.run([*ACQD, "list", folder], check=True, capture_output=True).stdout
    assert listed.count(b"complete") == RUNS
    return time.monotonic() - began, sum(os.times()[2:4]) - sum(before[2:4])


def measure(config):
    with tempfile.TemporaryDirectory() as folder:
        with serving(folder, config, ["detector.paced=false"]) as daemon:
            run = Path(daemon.acquire(FRAMES)["path"])
        for n in range(1, RUNS):
            run.with_name(f"{n}.acq").hardlink_to(run)
        return np.median([time_listing(run.parent) for _ in range(REPEATS)], axis=0)


def main():
    figures = {config: measure(config) for config in ("sim-bench", "sim-digest")}
    print_table(
        [f"{RUNS:,} runs of", "Seconds", "CPU seconds"],
        [[f"`{config}`", *map("{:.2f}".format, pair)] for config, pair in figures.items()],
    )
    if max(cpu_s for _, cpu_s in figures.values()) > MOST_CPU_S:
        sys.exit(f"listing takes more than {MOST_CPU_S} s of CPU")


if __name__ == "__main__":
    main()
