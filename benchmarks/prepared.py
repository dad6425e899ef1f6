"""A TDC that plays prepared events in real time, so that the simulator's cost is left out."""

import os
import time
from pathlib import Path

import numpy as np

from acqd.hal import DeviceIdentity, Tdc, TdcBlock, TdcSettings
from benchmarks.frames import digest_frame

_PERIODS = 3
_SCANS_A_READ = 127


class PreparedSettings(TdcSettings):
    events_per_s: float
    start_file: str
    """Gets the monotonic time of the first scan, from which every frame's end follows."""


class PreparedTdc(Tdc):
    settings_model = PreparedSettings

    def _open(self):
        self._blocks = []
        for seed in range(_PERIODS):
            frame = digest_frame(self.settings.events_per_s * 0.127, seed)
            scans, counts = frame.shape[0], frame.data.astype(np.int64)
            period = TdcBlock(
                np.zeros(scans, np.int64),
                np.arange(scans) == 0,
                np.concatenate([[0], np.cumsum(counts)])[frame.indptr],
                np.repeat(frame.indices, counts).astype(np.int32),
            )
            starts = range(0, scans, _SCANS_A_READ)
            self._blocks += [period.cut(start, start + _SCANS_A_READ) for start in starts]
        return DeviceIdentity(model="Prepared events", simulated=True)

    def _start(self):
        self._reads, self._began = 0, time.monotonic()
        Path(self.settings.start_file).write_text(repr(self._began))

    def _read(self, timeout_s):
        scans = self._reads * _SCANS_A_READ + np.arange(_SCANS_A_READ)
        due = self._began + (scans[-1] + 1) * self.settings.period_us / 1e6
        time.sleep(max(due - time.monotonic(), 0))
        block = self._blocks[self._reads % len(self._blocks)]
        self._reads += 1
        times_ns = scans * round(self.settings.period_us * 1e3)
        return TdcBlock(times_ns, block.markers, block.offsets, block.bins)

    def _stop(self):
        pass

    def _close(self):
        pass


def install(folder, events_per_s):
    """A config for this TDC, and the environment in which a daemon finds it."""
    (metadata := folder / "prepared-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: prepared\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(f"[acqd.drivers]\nprepared = {__name__}:PreparedTdc")
    (config := folder / "prepared.toml").write_text(
        f"""
        gate = {{ driver = "sim-gate" }}
        method = {{ name = "hadamard", sequence = "maximal-7", scans_per_element = 10 }}
        [detector]
        driver = "prepared"
        period_us = 100
        bin_ns = 1.6
        events_per_s = {events_per_s}
        start_file = '{folder / "start"}'
        """
    )
    search_path = os.pathsep.join([str(folder), str(Path(__file__).parents[1])])
    return config, {**os.environ, "PYTHONPATH": search_path}
