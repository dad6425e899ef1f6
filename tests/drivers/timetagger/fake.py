"""A Time Tagger Ultra and the TOF that is wired to it. Any process opens it through `shadow`."""

import threading
import time
from contextlib import suppress
from multiprocessing.connection import Client, Listener
from pathlib import Path

import numpy as np
import pytest

from acqd_sim.tdc import SimTdc, SimTdcSettings
from acqd_sim.tof import counted

SHADOW = Path(__file__).parent / "shadow"
TAG = np.dtype([("time_ps", "i8"), ("channel", "i4"), ("kind", "u1"), ("missed", "u2")])
EXTRACTION, IONS, MARKER = 1, -2, 3
ERROR, OVERFLOW_BEGIN, OVERFLOW_END, MISSED_EVENTS = 1, 2, 3, 4
INPUTS = {
    "extraction": {"channel": EXTRACTION, "trigger_v": 1.0},
    "ions": {"channel": IONS, "trigger_v": -0.1},
    "marker": {"channel": MARKER, "trigger_v": 0.12},
}
MARKER_DELAY_PS = 300_000
POWERED_FOR_PS = 86_400 * 10**12
"""A day: beyond what a float holds to the picosecond."""


def tags(times_ps, channel, kind=0, missed=0):
    made = np.zeros(len(times_ps), TAG)
    made["time_ps"], made["channel"], made["kind"], made["missed"] = times_ps, channel, kind, missed
    return made


def merged(*parts):
    joined = np.concatenate(parts)
    return joined[np.argsort(joined["time_ps"], kind="stable")]


def assert_true_peaks(peaks, known_ions):
    """`peaks` is what `acqd peaks --json` gave."""
    truth = sorted(known_ions, key=lambda ion: ion.mz)
    peaks = sorted(peaks, key=lambda peak: peak["mz"])
    assert [peak["mz"] for peak in peaks] == pytest.approx([ion.mz for ion in truth], abs=0.03)
    drifts_ms = [ion.drift_ms for ion in truth]
    assert [peak["drift_ms"] for peak in peaks] == pytest.approx(drifts_ms, abs=0.05)


class Tof:
    """The simulated IMS-TOF, as a source of tags. `edges(n)` steps a gate and gives its lines."""

    def __init__(self, edges, **settings):
        self.edges = edges
        # Every ion makes a pulse, on one wire. It is the tagger that misses some.
        self._settings = SimTdcSettings.parse(
            {"tof": {"dead_time_ns": 0}, "bin_ns": 0.1} | settings
        )
        with SimTdc(self._settings) as simulated:
            self.known_ions = simulated.identity.known_ions
            self._signal = simulated.signal(np.random.default_rng(0))
        self._last_s = time.monotonic()

    def __call__(self):
        # If the reader is late the pulser waits, so that a busy computer fails no test.
        due_s, self._last_s = min(time.monotonic() - self._last_s, 0.1), time.monotonic()
        block = self._signal.respond(self.edges(int(due_s * 1e6 / self._settings.period_us)))
        pulses_ps = POWERED_FOR_PS + block.times_ns * 1000
        flights_ps = np.rint((block.bins + 0.5) * self._settings.bin_ns * 1e3).astype(np.int64)
        return merged(
            tags(pulses_ps, EXTRACTION),
            tags(np.repeat(pulses_ps, np.diff(block.offsets)) + flights_ps, IONS),
            tags(pulses_ps[block.markers] + MARKER_DELAY_PS, MARKER),
        )


class FakeTagger:
    """`source()` gives the tags since its last call.

    A pulse must cross its input's trigger level, and come after its dead time.
    """

    model = "Time Tagger Ultra"

    def __init__(self, source=lambda: tags([], 0)):
        self.source = source
        self.is_plugged_in = True
        self.is_taken = False
        self.pulses_v = {1: 2.0, 2: -0.4, 3: 5.0 * 50 / 1050}
        self.triggers_v = dict.fromkeys(range(1, 5), 0.5)
        self.dead_times_ps = {}

    def __enter__(self):
        self._listener = Listener(("127.0.0.1", 0), authkey=b"tagger")
        self.port = self._listener.address[1]
        self.serial = f"21{self.port:08d}"
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()
        return self

    def __exit__(self, *exception):
        with Client(self._listener.address, authkey=b"tagger") as connection:
            connection.send(None)
        self._thread.join()
        self._listener.close()

    def _serve(self):
        while True:
            # A client may be killed in the middle of a call.
            with suppress(EOFError, ConnectionError), self._listener.accept() as connection:
                if (message := connection.recv()) is None:
                    return
                try:
                    answer = getattr(self, message[0])(*message[1])
                except Exception as error:  # noqa: BLE001  The caller raises it.
                    answer = error
                connection.send(answer)

    def scan(self):
        return (self.serial, self.model) if self.is_plugged_in and not self.is_taken else None

    def take(self):
        self.is_taken = True

    def free(self):
        self.is_taken = False

    def answers(self):
        return self.is_plugged_in

    def channels(self):
        return (*self.triggers_v, *(-number for number in self.triggers_v))

    def trigger_range(self):
        return (-2.5, 2.5)

    def set_trigger(self, channel, volts):
        if channel not in self.channels() or abs(volts) > 2.5:
            raise ValueError("no such channel or level")
        self.triggers_v[abs(channel)] = volts

    def set_dead_time(self, channel, dead_time_ps):
        shortest_ps, longest_ps = self.dead_time_range()
        if dead_time_ps > longest_ps:
            raise ValueError("the dead time is too long")
        self.dead_times_ps[channel] = max(dead_time_ps, shortest_ps)
        return self.dead_times_ps[channel]

    def dead_time(self, channel):
        return self.dead_times_ps.get(channel, self.dead_time_range()[0])

    def dead_time_range(self):
        return (2000, 2_147_000_000)

    def begin(self, channels):
        self._streamed = channels

    def fetch(self):
        came = self.source() if self.is_plugged_in else tags([], 0)
        crossing = [
            channel
            for channel in self._streamed
            if 0 < self.triggers_v[abs(channel)] / self.pulses_v.get(abs(channel), np.inf) < 1
        ]
        seen = came["kind"] != 0
        for channel in crossing:
            if len(edges := np.flatnonzero((came["channel"] == channel) & (came["kind"] == 0))):
                seen[edges] = counted(came["time_ps"][edges], self.dead_time(channel))
        return came[seen]
