"""The whole pipeline in real processes: does it keep up, how late is a result, do workers scale?"""

import argparse
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from acqd_sim.daemons import serving
from benchmarks import prepared
from benchmarks.report import print_table

FRAME_S = 0.127
FRAMES = round(30 / FRAME_S)
BACKLOG_FRAMES = 60


def cpu_s(process):
    return sum(process.cpu_times()[:2])


def peak_mb(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def live(daemon, start_file=None):
    """One run in real time, as a column of figures, and whether it kept up."""
    processes = [psutil.Process(daemon.process.pid), *daemon.children()]
    delays_s, backlogs, events = [], [], 0
    with daemon.client.subscribe(["result"]) as results:
        daemon.acquire(1)  # by whose end the subscription is connected
        while results.receive(0.1):
            pass
        used_s, began = np.array([*map(cpu_s, processes)]), time.monotonic()
        daemon.client.start(frames=FRAMES)
        for _ in range(FRAMES):
            result = results.receive(30).data
            delays_s.append(result["delay_s"])
            if start_file:  # from the frame's last scan, so that reading and folding count too
                end = float(start_file.read_text()) + (result["number"] + 1) * FRAME_S
                delays_s[-1] = time.monotonic() - end
            backlogs.append(daemon.client.status()["backlog"])
            events += result["raw_total"]
    took_s = time.monotonic() - began
    load = (np.array([*map(cpu_s, processes)]) - used_s) / took_s
    status = daemon.client.wait()
    run, half = status["run"], FRAMES // 2
    column = {
        "Events/s": f"{events / (FRAMES * FRAME_S):.3g}",
        "Frames acquired, decoded": f"{run['frames_acquired']}, {run['frames_decoded']}",
        "Frames lost, flagged": f"{run['frames_lost']}, {run['frames_flagged']}",
        "Largest backlog, first and second half": f"{max(backlogs[:half])}, {max(backlogs[half:])}",
        "Delay to a stored result: median, 99 %": "{:.0f} ms, {:.0f} ms".format(
            *np.percentile(delays_s, [50, 99]) * 1e3
        ),
        "Median delay / frame period": f"{np.median(delays_s) / FRAME_S:.2f}",
        "Mean time to encode, store, decode": ", ".join(
            f"{status['timing'][stage]['mean_s'] * 1e3:.0f} ms"
            for stage in ("encode", "store", "decode")
        ),
        "Cores used by daemon, workers": f"{load[0]:.2f}, {load[1:].sum():.2f}",
        "Peak memory of daemon, a worker": f"{peak_mb(processes[0]):.0f} MB, "
        f"{max(map(peak_mb, processes[1:])):.0f} MB",
        "File": f"{Path(run['path']).stat().st_size / 1e6 / (FRAMES * FRAME_S):.1f} MB/s",
    }
    kept_up = run["frames_lost"] == run["frames_flagged"] == 0 and np.median(delays_s[-20:]) < 1
    return column, kept_up and max(map(peak_mb, processes)) < 500


def backlog_frames_per_s(undecoded, workers):
    """How fast stored frames are decoded, once every worker has joined."""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "data").mkdir()
        shutil.copy(undecoded, Path(folder) / "data")
        with serving(folder, "sim-tof", (), "--workers", workers) as daemon:
            with daemon.client.subscribe(["result"]) as results:
                times = []
                while results.receive(3):
                    times.append(time.monotonic())
            return (len(times) - 1) / (times[-1] - times[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events-per-s", type=float, default=1e7, help="of the prepared digest")
    events_per_s = parser.parse_args().events_per_s
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with serving(folder, "sim-digest", (), "--workers", 2) as daemon:
            simulated, simulated_kept_up = live(daemon)
        config, env = prepared.install(folder, events_per_s)
        with serving(folder, config, (), "--workers", 2, env=env) as daemon:
            full, full_kept_up = live(daemon, folder / "start")
        rows = [(figure, simulated[figure], full[figure]) for figure in simulated]
        print_table(["30 s in real time", "`sim-digest`", "Prepared"], rows)

        with serving(folder, config, (), "--workers", 0, env=env) as daemon:
            undecoded = daemon.acquire(BACKLOG_FRAMES)["path"]
        rates = [[backlog_frames_per_s(undecoded, n) for n in (1, 2)] for _ in range(3)]
        one, two = np.median(rates, axis=0)
        row = (f"{one:.1f} frames/s", f"{two:.1f} frames/s", f"{two / one:.2f}")
        print_table(["One worker", "Two workers", "Ratio"], [row])
    if not (simulated_kept_up and full_kept_up):
        sys.exit("the pipeline fell behind, lost frames or took more than 500 MB")


if __name__ == "__main__":
    main()
