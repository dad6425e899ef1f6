"""The clock of a simulated detector: it steps the gate, keeps real time, and injects faults."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from acqd.hal import (
    AdcBlock,
    Detector,
    DetectorSpec,
    DeviceSettings,
    DigitizerBlock,
    Line,
    TdcBlock,
)
from acqd_sim.bench import Clocked, Floats, Levels, Played, bench
from acqd_sim.faults import DetectorFault

B = TypeVar("B", DigitizerBlock, TdcBlock, AdcBlock)

# Time is simulated in stretches of a fixed length, so that no result depends on when it is read.
_STRETCH_S = 0.025
_MAX_STRETCH_TICKS = 4096
_MAX_STRETCHES_A_READ = 20


class SimDetectorSettings(DeviceSettings):
    bench: str = Field("default", max_length=100)
    """Connects the simulated devices that give the same name."""
    seed: int = Field(0, ge=0, lt=2**63)
    """The same seed gives the same series of runs."""
    paced: bool = True
    """Keep to real time, instead of running at full speed."""
    buffer_s: float = Field(5.0, ge=0.1, le=3600)
    """If paced, data left unread this long is lost."""
    source_scale: float = Field(1.0, ge=0, le=1000)
    """Multiplies the ion current of every species."""
    faults: tuple[DetectorFault, ...] = ()


class Signal(ABC, Generic[B]):
    """The physics from the gate's lines to the detector's data, starting with an empty tube."""

    block: type[B]

    def __init__(self, tick_s: float) -> None:
        self.tick_s = tick_s
        self.ticks = 0
        self._fed = np.empty(0, np.uint8)
        self._feed = Clocked(lambda _: self._fed)

    def upcoming_s(self, ticks: int) -> Floats:
        """When each of the next ticks begins, and when the last one ends."""
        return np.arange(self.ticks, self.ticks + ticks + 1, dtype=np.float64) * self.tick_s

    def record(self, played: Played, ticks: int) -> B:
        """The next ticks, during which the gate played this."""
        ticks_s = self.upcoming_s(ticks)
        self.ticks += ticks
        markers = np.zeros(ticks, np.bool_)
        markers[np.searchsorted(ticks_s[:-1], played.rises_s(Line.MARKER), "right") - 1] = True
        return self._record(played, ticks_s, markers)

    def respond(self, levels: Levels) -> B:
        """The next ticks, given the level that each put out. For use without a bench."""
        blocks = [self.block.empty()]
        for start in range(0, len(levels), _MAX_STRETCH_TICKS):
            self._fed = levels[start : start + _MAX_STRETCH_TICKS]
            ticks_s = self.upcoming_s(len(self._fed))
            played = self._feed.play(ticks_s[:-1], ticks_s[0], ticks_s[-1])
            blocks.append(self.record(played, len(self._fed)))
        return self.block.join(blocks)

    @abstractmethod
    def _record(self, played: Played, ticks_s: Floats, markers: NDArray[np.bool_]) -> B: ...

    @abstractmethod
    def lose(self, block: B, lost: NDArray[np.bool_]) -> B:
        """The block after a buffer overflow in the `lost` ticks."""

    @abstractmethod
    def doubled(self, tick: B) -> B:
        """The two ticks that the detector sees when this one's clock pulse rings."""


class Stream(Generic[B]):
    """One run of a detector, from `start` to `stop`."""

    def __init__(self, signal: Signal[B], settings: SimDetectorSettings) -> None:
        self._signal: Signal[B] = signal
        self._settings = settings
        self._ticks = min(max(round(_STRETCH_S / signal.tick_s), 1), _MAX_STRETCH_TICKS)
        self._hangs = sorted(self._faults("hang"), key=lambda fault: fault.at_s)
        self._gate_ticks = 0
        self._held: B | None = None
        self._bench = bench(settings.bench)
        self._bench.clock = self._token = object()
        self._started_s = time.monotonic()

    def read(self, timeout_s: float) -> B:
        signal = self._signal
        if self._hangs and self._hangs[0].at_s <= signal.ticks * signal.tick_s:
            time.sleep(self._hangs.pop(0).lasts_s)
        deadline_s = time.monotonic() + timeout_s
        while True:
            if self._settings.paced and self._held is None:
                time.sleep(max(0.0, min(-self._overdue_s(), deadline_s - time.monotonic())))
            block = self._collect() if self._settings.paced else self._simulate()
            if len(block) or time.monotonic() >= deadline_s:
                return block
            if not self._settings.paced:
                # No triggers come, so wait instead of spinning.
                time.sleep(max(0.0, min(_STRETCH_S, deadline_s - time.monotonic())))

    def _overdue_s(self) -> float:
        """How long ago the next stretch ended in real time."""
        ends_s = (self._signal.ticks + self._ticks) * self._signal.tick_s
        return time.monotonic() - self._started_s - ends_s

    def _collect(self) -> B:
        """The stretches that are due, as far as their flags agree: a flag covers a whole block."""
        blocks: list[B] = [] if self._held is None else [self._held]
        self._held = None
        while len(blocks) < _MAX_STRETCHES_A_READ and self._overdue_s() >= 0:
            block = self._simulate()
            if blocks and block.flags != blocks[0].flags:
                self._held = block
                break
            blocks.append(block)
        if len(blocks) == 1:
            return blocks[0]
        return self._signal.block.join(blocks or [self._signal.block.empty()])

    def _simulate(self) -> B:
        signal = self._signal
        stale = self._settings.paced and self._overdue_s() > self._settings.buffer_s
        ticks = signal.ticks + np.arange(self._ticks)
        start_s, stop_s = signal.upcoming_s(self._ticks)[[0, -1]]
        played = self._bench.play(self._token, self._gate_edges_s(stop_s), start_s, stop_s)
        block = signal.record(played, self._ticks)
        lost = self._struck(ticks, "overflow", "overrun") | stale
        if lost.any():
            block = signal.lose(block, lost)
        unseen = self._struck(ticks, "missed-pulse", "skipped-extraction", "triggers-stop")
        return self._as_seen(block, unseen, self._struck(ticks, "doubled-pulse"))

    def _gate_edges_s(self, stop_s: float) -> Floats:
        """The clock edges that reach the gate from the last stretch's end until `stop_s`."""
        ticks = self._gate_ticks + np.arange(2 * self._ticks + 1)
        edges_s = ticks * self._signal.tick_s
        for fault in self._faults("clock-drift"):
            edges_s = edges_s + np.maximum(edges_s - fault.at_s, 0) * fault.ppm * 1e-6
        due = edges_s < stop_s
        self._gate_ticks += int(due.sum())
        start_s = self._signal.ticks * self._signal.tick_s
        arriving = due & ~self._struck(ticks, "skipped-extraction", "triggers-stop")
        return np.asarray(np.maximum(edges_s[arriving], start_s))

    def _as_seen(self, block: B, unseen: NDArray[np.bool_], doubled: NDArray[np.bool_]) -> B:
        if unseen.all():
            return self._signal.block.empty()
        pieces: list[B] = []
        start = 0
        for tick in np.flatnonzero(unseen | doubled).tolist():
            pieces.append(block.cut(start, tick))
            if not unseen[tick]:
                pieces.append(self._signal.doubled(block.cut(tick, tick + 1)))
            start = tick + 1
        pieces.append(block.cut(start, len(block)))
        return block.join(pieces) if start else block

    def _faults(self, *names: str) -> Sequence[DetectorFault]:
        return [fault for fault in self._settings.faults if fault.name in names]

    def _struck(self, ticks: NDArray[np.int64], *names: str) -> NDArray[np.bool_]:
        struck = np.zeros(len(ticks), np.bool_)
        for fault in self._faults(*names):
            first = round(fault.at_s / self._signal.tick_s)
            lasting = fault.name in ("triggers-stop", "overflow")
            count = max(1, round(fault.lasts_s / self._signal.tick_s)) if lasting else 1
            struck |= (ticks >= first) & (ticks < first + count)
        return struck


S = TypeVar("S", bound=SimDetectorSettings)


class SimDetector(Detector[S, B]):
    """What the simulated TDCs and the simulated ADC have in common."""

    _streams = 0
    _stream: Stream[B]

    @abstractmethod
    def signal(self, rng: np.random.Generator) -> Signal[B]:
        """The physics of a new stream."""

    def _paced(self, spec: DetectorSpec) -> DetectorSpec:
        return replace(spec, real_time=self.settings.paced)

    def _start(self) -> None:
        rng = np.random.default_rng([self.settings.seed, self._streams])
        self._streams += 1
        self._stream = Stream(self.signal(rng), self.settings)

    def _read(self, timeout_s: float) -> B:
        return self._stream.read(timeout_s)

    def _stop(self) -> None:
        """Nothing runs in the background, so there is nothing to stop."""

    def _close(self) -> None:
        """There is no hardware to release."""
