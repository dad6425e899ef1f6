"""The daemon's memory over an hour's frames of tuning. Exits 1 if it grows, or a file is kept."""

import argparse
import sys
import tempfile

import psutil

from acqd_sim.daemons import serving, wait_for
from benchmarks.many_runs import SETTINGS
from benchmarks.report import print_table

GROWTH_ALLOWED = 1.03


def usage_by_quarter(frames):
    """Frames decoded, megabytes, threads and files after each quarter of the frames."""
    with tempfile.TemporaryDirectory() as folder, serving(folder, "sim-bench", SETTINGS) as daemon:
        client, process = daemon.client, psutil.Process(daemon.process.pid)
        client.tune()
        for quarter in (1, 2, 3, 4):
            client.set(drift_v=3000 + 1000 * (quarter % 2))
            due = frames * quarter // 4
            wait_for(lambda due=due: client.status()["tune"]["frames_acquired"] >= due, 3600)
            decoded, files = client.status()["tune"]["frames_decoded"], daemon.data_dir.iterdir()
            yield decoded, process.memory_info().rss / 1e6, process.num_threads(), len([*files])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=28_000)
    frames = parser.parse_args().frames
    usage = list(usage_by_quarter(frames))
    print_table(
        ["Frames", "Decoded", "MB", "Threads", "Files"],
        [
            [str(frames * quarter // 4), *"{} {:.1f} {} {}".format(*at).split()]
            for quarter, at in enumerate(usage, 1)
        ],
    )
    if usage[-1][1] > GROWTH_ALLOWED * usage[0][1] or any(files for *_, files in usage):
        sys.exit("tuning uses more and more memory, or keeps a file")


if __name__ == "__main__":
    main()
