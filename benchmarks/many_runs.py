"""The daemon's memory over 2,000 short runs. Exits 1 if it, or the count of open files, grows."""

import argparse
import sys
import tempfile

import numpy as np
import psutil

from acqd_sim.daemons import serving
from benchmarks.report import print_table

SETTINGS = ["detector.paced=false", "detector.bin_ns=64", "detector.source_scale=0.01"]
KB_ALLOWED_PER_RUN = 3
"""Less than a header. A run that waits for a worker is rightly remembered, by its path and id."""


def usage_by_quarter(runs, workers):
    """Megabytes, open files and threads after each quarter of the runs."""
    with (
        tempfile.TemporaryDirectory() as folder,
        serving(folder, "sim-tof", SETTINGS, "--workers", workers) as daemon,
    ):
        process = psutil.Process(daemon.process.pid)
        for _ in range(4):
            for _ in range(runs // 4):
                daemon.client.start(frames=1)
                run = daemon.until(lambda status: status["state"] == "idle")["run"]
                assert (run["frames_stored"], run["frames_decoded"]) == (1, workers), run
            yield process.memory_info().rss / 1e6, process.num_fds(), process.num_threads()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    runs = parser.parse_args().runs
    cases = {"With a worker": 1, "With none, so that every run waits to be decoded": 0}
    usage = {name: list(usage_by_quarter(runs, workers)) for name, workers in cases.items()}
    print_table(
        ["MB, open files, threads", *(f"{runs * quarter // 4} runs" for quarter in (1, 2, 3, 4))],
        [[name, *("{:.1f}, {}, {}".format(*at) for at in row)] for name, row in usage.items()],
    )
    for row in usage.values():
        # The median, because Python enlarges its table of interned strings once, by about 2 MB.
        megabytes, files, threads = np.median(np.diff(row, axis=0), axis=0)
        if megabytes * 1e3 / (runs // 4) > KB_ALLOWED_PER_RUN or max(files, threads) > 1:
            sys.exit("the daemon grows from run to run")


if __name__ == "__main__":
    main()
