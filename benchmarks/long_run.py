"""Browses one hour of `sim-digest` in Chromium.

It simulates 30 s, and repeats those raw frames, with the first one's result, to fill a real file.
After the first 30 s the results are thinned. The frames that it shows singly have a whole one.
Where the system allows, the file is dropped from the page cache before the viewer opens it.
"""

import argparse
import os
import re
import shutil
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from acqd.acquisition.instrument import acquire
from acqd.config import load_config
from acqd.methods import parse_method
from acqd.storage.acq.records import FrameRecord, ResultRecord
from acqd.storage.acq.writer import RunWriter
from acqd_sim.browser import open_chromium, viewing
from benchmarks.report import print_table

DISTINCT_FRAMES = 236
THINNED_POINTS = 5000
FRAME_S = 0.127


def simulate(config, count):
    """A header, raw frames, and the first one's result."""
    header, frames = acquire(load_config(config, ["detector.paced=false"]), count)
    result = parse_method(header.method).decode_frame(frames[0].intensities, header.axes)
    return header, [FrameRecord.pack(frame) for frame in frames], ResultRecord.pack(1, result)


def thinned(result):
    """To save disk: only its largest points."""
    whole = result.unpack()
    kept = whole.intensities.copy()
    kept.data[np.argsort(kept.data)[:-THINNED_POINTS]] = 0
    kept.eliminate_zeros()
    return ResultRecord.pack(result.number, replace(whole, intensities=kept))


def write_run(path, count, header, frames, result):
    small = thinned(result)
    needed = count * (len(frames[0].blob) + len(small.blob)) + len(frames) * len(result.blob)
    if shutil.disk_usage(path.parent).free < 1.3 * needed:
        raise SystemExit(f"the file takes {needed / 1e9:.0f} GB; give --folder or fewer --minutes")
    with RunWriter.create(path, header) as writer:
        for first in range(1, count + 1, 100):
            with writer.transaction():
                for n in range(first, min(first + 100, count + 1)):
                    frame = frames[(n - 1) % len(frames)]
                    writer.add_frame(replace(frame, number=n, start_s=n * FRAME_S))
                    writer.add_result(replace(result if n <= len(frames) else small, number=n))
        writer.set_verdict("complete")


def drop_from_cache(path):
    if hasattr(os, "posix_fadvise"):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class Meter:
    """Samples the viewer's memory, and gives a row of the table for each step."""

    def __init__(self, pid, began):
        self.rows, self._process = [], psutil.Process(pid)
        self._began, self._cpu_s, self._most_bytes = began, 0.0, 0
        threading.Thread(target=self._sample, daemon=True).start()

    def step(self, name, is_done):
        while not is_done():
            time.sleep(0.2)
        now, cpu_s = time.monotonic(), sum(self._process.cpu_times()[:2])
        figures = now - self._began, cpu_s - self._cpu_s, self._most_bytes / 1e9
        self.rows.append([name, *map("{:.1f}".format, figures)])
        print(*self.rows[-1], sep=", ", file=sys.stderr)
        self._began, self._cpu_s, self._most_bytes = now, cpu_s, 0

    def _sample(self):
        with suppress(psutil.NoSuchProcess):
            while True:
                self._most_bytes = max(self._most_bytes, self._process.memory_info().rss)
                time.sleep(0.02)


def browse(path, frames, ion_frames, sums_s):
    def text(element):
        errors = browser.execute_script("return document.getElementById('errors').innerText")
        assert not errors, errors
        return browser.execute_script(f"return document.getElementById('{element}').innerText")

    def ion_frames_read():
        if partly := re.search(r"([\d,]+) of", key := text("chart-key")):
            return int(partly[1].replace(",", ""))
        return frames if "m/z" in key else 0

    def ask(action, **fields):
        browser.execute_script("send(...arguments)", action, fields)

    with open_chromium() as browser:
        began = time.monotonic()
        with viewing(path) as viewer:
            meter = Meter(viewer.process.pid, began)
            browser.get(viewer.url)
            name = "Start `acqd view`, until the chromatogram and the first frame show"
            meter.step(name, lambda: text("caption").startswith("Frame"))
            meter.step("Then its peak table", lambda: text("peaks"))
            ask("sum", first=str(DISTINCT_FRAMES // 3))
            meter.step("Another frame", lambda: f"Frame {DISTINCT_FRAMES // 3} " in text("caption"))
            ask("masses", masses="700:705")
            meter.step("An extracted ion chromatogram's first points", ion_frames_read)
            name = f"Then {min(ion_frames, frames):,} points, spread over the run"
            meter.step(name, lambda: ion_frames_read() >= min(ion_frames, frames))
            ask("masses", masses="")
            for seconds in sums_s:
                last = min(round(seconds / FRAME_S), frames)
                ask("sum", first="1", last=str(last))
                name = f"The decoded sum of {seconds:g} s ({last:,} frames)"
                meter.step(name, lambda last=last: f" to {last} " in text("caption"))
                meter.step("Then its peak table", lambda last=last: f"1 to {last}" in text("peaks"))
            browser.get("about:blank")
    return meter.rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--sums", type=float, nargs="*", default=[5, 30], help="in seconds")
    parser.add_argument("--ion-frames", type=int, default=1000, help="to wait for")
    parser.add_argument("--folder", help="where to put the file, which is deleted afterwards")
    options = parser.parse_args()
    frames = round(options.minutes * 60 / FRAME_S)
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name)
        write_run(path := folder / "long.acq", frames, *simulate("sim-digest", DISTINCT_FRAMES))
        print(f"{frames:,} frames, {path.stat().st_size / 1e9:.1f} GB", flush=True)
        drop_from_cache(path)
        rows = browse(path, frames, options.ion_frames, options.sums)
    print_table(["", "Seconds", "CPU seconds", "Most memory (GB)"], rows)


if __name__ == "__main__":
    main()
