"""How soon the daemon answers and exits, also while a driver call hangs."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from acqd_sim.daemons import serving
from benchmarks.report import print_table

HANG = {"detector.faults": [{"name": "hang", "at_s": 0.3}]}


def timed(name, action, repeats):
    times_ms = []
    for _ in range(repeats):
        began = time.perf_counter()
        action()
        times_ms.append((time.perf_counter() - began) * 1e3)
    return name, repeats, f"{np.median(times_ms):.1f} ms", f"{max(times_ms):.1f} ms"


def shell(*command):
    return lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def main():
    with tempfile.TemporaryDirectory() as folder, serving(folder) as daemon:
        client, acqd = daemon.client, Path(sys.executable).with_name("acqd")
        client.start()
        rows = [
            timed("`python -c pass`, for comparison", shell(sys.executable, "-c", "pass"), 20),
            timed(
                "`acqd status`, in a run", shell(acqd, "status", "--control", daemon.endpoint), 20
            ),
            timed("`status` request, in a run", client.status, 2000),
        ]
        client.abort()
        client.wait()
        client.configure(overrides=HANG)
        client.start()
        daemon.until(lambda status: status["state"] == "running" and status["acquired_s"] >= 0.3)
        rows.append(timed("`status` request, a driver call hung", client.status, 500))
        rows.append(timed("`abort` request, a driver call hung", client.abort, 500))
        assert client.wait()["state"] == "fault"
        client.configure(overrides={"detector.faults": []})
        with client.subscribe(["frame", "result", "preview"]):
            client.start()
            daemon.until_run(frames_decoded=40)
            rows.append(timed("SIGTERM to exit, a subscriber stalled", daemon.close, 1))
        assert daemon.process.returncode == 0
    print_table(["`sim-tof`", "Tries", "Median", "Worst"], rows)


if __name__ == "__main__":
    main()
