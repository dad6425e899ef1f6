"""A gate and a detector, driven by a method."""

import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from itertools import count, islice
from typing import Any

import numpy as np
import scipy.sparse

from acqd.acquisition.folding import PeriodAccumulator, StepSum
from acqd.acquisition.locks import claim_devices
from acqd.acquisition.periods import TickStream
from acqd.acquisition.source import OnEvent, Source
from acqd.clock import awake_s
from acqd.config import Config
from acqd.errors import InputError
from acqd.frame import MAX_SCANS, Flag, Frame
from acqd.hal import Block, DeviceError, NoClockError, Program
from acqd.header import Axes, Header
from acqd.methods import Plan, Step

_UNITS = {"tdc": "counts", "digitizer": "pulse heights", "adc": "volts"}
_READ_TIMEOUT_S = 0.05
_START_POLL_S = 0.005


class _InterruptedError(Exception):
    pass


def frame_scans(plan: Plan) -> int:
    """Raises `InputError` if they are more than a frame can hold."""
    if (scans := sum(step.rows for step in plan.steps)) > MAX_SCANS:
        raise InputError(f"method: a frame has {scans} scans; the limit is {MAX_SCANS}")
    return scans


class Instrument(Source):
    def __init__(self, config: Config, clock_timeout_s: float = 2.0) -> None:
        super().__init__()
        self.config, self.method = config, config.method.name
        self.controls = config.controls
        self.gate = config.make_gate()
        self.detector = config.make_detector()
        self._clock_timeout_s = clock_timeout_s
        self._claims = ExitStack()

    def open(self) -> None:
        """Open the devices, and load each program once to check it. The gate stays closed."""
        with ExitStack() as undo:
            undo.callback(self.close)
            self._claims.enter_context(claim_devices([self.gate, self.detector]))
            with self.calling("opening the gate", is_slow=True):
                self.gate.open()
            with self.calling("opening the detector", is_slow=True):
                self.detector.open()
            self._spec = self.detector.spec
            self._plan = self.config.method.plan(self._spec, self.config.drift_tube)
            steps = self._plan.steps
            self._scans = frame_scans(self._plan)
            self.programs = [self._load(step.program) for step in steps]
            undo.pop_all()
        self.real_time, self.warnings = self._spec.real_time, self._plan.warnings
        ticks = sum(step.record_ticks + step.discard_ticks * (len(steps) > 1) for step in steps)
        self.frame_s = ticks * self._spec.tick_us / 1e6

    def close(self) -> None:
        with self._claims, self.calling("closing the devices"), closing(self.detector):
            self.gate.close()

    def abandon(self) -> None:
        self.interrupt.set()
        with closing(self.detector), self._claims:  # the detector last: it may hang again
            self.gate.close()

    def header(self) -> Header:
        config = self.config
        return Header(
            axes=self._axes(),
            method=config.method.model_dump(mode="json"),
            sample=config.sample,
            drift_tube=config.drift_tube,
            config=config.tables(),
            devices={"gate": self.gate.identity, "detector": self.detector.identity},
        )

    def frames(self, on_event: OnEvent) -> Generator[Frame, None, None]:
        self.ticks_discarded, self.acquired_s = 0, 0.0
        self._on_event = on_event
        self._accumulator: PeriodAccumulator | None = None
        self._sums: list[StepSum] = []
        self._numbers = count(1)
        with suppress(_InterruptedError):
            yield from self._repeat_step() if len(self._plan.steps) == 1 else self._cycle_steps()

    def unfinished(self) -> Frame | None:
        if self._accumulator and (step_sum := self._accumulator.unfinished()):
            self._keep(step_sum)
        return self._assemble() if self._sums else None

    def _repeat_step(self) -> Iterator[Frame]:
        with self._playing(0) as accumulator:
            while True:
                self._keep(accumulator.next_sum())
                yield self._assemble()

    def _cycle_steps(self) -> Iterator[Frame]:
        while True:
            for index in range(len(self._plan.steps)):
                with self._playing(index) as accumulator:
                    self._keep(accumulator.next_sum())
            yield self._assemble()

    @contextmanager
    def _playing(self, index: int) -> Iterator[PeriodAccumulator]:
        step = self._plan.steps[index]
        with ExitStack() as playing:
            playing.callback(self._halt)
            if self._load(step.program).tick_hz != self.programs[index].tick_hz:
                raise DeviceError("the gate's tick rate has changed since it was configured")
            if self.external_start and self._accumulator is None:
                self._wait_for_start()
            self._arm(step)
            assert self._accumulator is not None
            yield self._accumulator

    def _wait_for_start(self) -> None:
        with self.calling("watching the start input"):
            self.gate.watch_start_input()
        self._on_event("waiting", "waiting for the external start")
        while not self.interrupt.wait(_START_POLL_S):
            with self.calling("reading the start input"):
                if self.gate.has_start_come():
                    return
        raise _InterruptedError

    def _arm(self, step: Step) -> None:
        # Whichever makes the clock goes last, so that the other sees its first edge.
        order = [self.detector.start, self.gate.arm]
        with self.calling("arming"):
            for begin in reversed(order) if self._spec.makes_clock else order:
                begin()
        if self._accumulator is None:
            self._run_began = time.monotonic()
            self._on_event("armed", "the gate and the detector are armed")
        self._stream_began_s = time.monotonic() - self._run_began
        self._accumulator = PeriodAccumulator(
            step, TickStream(self._read, self._spec), self._on_event
        )

    def _halt(self) -> None:
        try:
            with self.calling("closing the gate"):
                self.gate.stop()
        finally:
            with self.calling("stopping the detector"):
                self.detector.stop()

    def _load(self, program: Program) -> Program:
        with self.calling("loading the gate", is_slow=True):
            return replace(program, tick_hz=self.gate.load(program))

    def _read(self) -> Block:
        waiting_since = awake_s()
        while not self.interrupt.is_set():
            with self.calling("reading the detector"):
                block: Block = self.detector.read(_READ_TIMEOUT_S)
            with self.calling("polling the gate"):
                self.gate.poll()
            self.ticks_discarded += len(block)  # `_keep` subtracts those that reach a frame
            self.acquired_s += len(block) * self._spec.tick_us / 1e6
            if len(block) or block.flags:
                return block
            if awake_s() - waiting_since > self._clock_timeout_s + self._spec.tick_us / 1e6:
                clock = "extraction pulse" if self._spec.has_tof else "sample"
                raise NoClockError(
                    f"no {clock} for {self._clock_timeout_s:g} s: check the trigger and its cable"
                )
        raise _InterruptedError

    def _keep(self, step_sum: StepSum) -> None:
        if not self._sums:
            self._start_s = self._stream_began_s + step_sum.first_tick * self._spec.tick_us / 1e6
        self._sums.append(step_sum)
        self.ticks_discarded -= step_sum.ticks

    def _assemble(self) -> Frame:
        sums, self._sums = self._sums, []
        parts: list[Any] = [step_sum.rows.total() for step_sum in sums]
        flags = Flag(int(np.bitwise_or.reduce([step_sum.flags for step_sum in sums])))
        if missing := self._scans - sum(part.shape[0] for part in parts):
            flags |= Flag.PARTIAL
            bins = self._spec.bins
            empty = scipy.sparse.csr_array((missing, bins), dtype=np.int64) if bins else None
            parts.append(np.zeros(missing) if empty is None else empty)
        if len(parts) > 1:
            parts = [
                scipy.sparse.vstack(parts, "csr") if self._spec.bins else np.concatenate(parts)
            ]
        duration_s = sum(step_sum.ticks for step_sum in sums) * self._spec.tick_us / 1e6
        accumulations = max(sums[0].periods, 1)
        return Frame(next(self._numbers), parts[0], self._start_s, duration_s, accumulations, flags)

    def _axes(self) -> Axes:
        spec, calibration = self._spec, self.config.mass_calibration
        extractions = self._plan.steps[0].record_ticks // self._plan.steps[0].rows
        axes: dict[str, Any] = {"unit": _UNITS[spec.kind]}
        if spec.dead_time_ns:
            axes.update(dead_time_ns=spec.dead_time_ns, anodes=spec.anodes, extractions=extractions)
        if spec.full_scale:
            axes["clip_level"] = spec.full_scale * extractions
        if all(program.clock == "internal" for program in self.programs):
            rates_hz = [program.tick_hz for program in self.programs]
            axes["frequency_hz"] = np.repeat(rates_hz, [s.rows for s in self._plan.steps]).tolist()
        else:
            axes.update(scan_us=spec.tick_us, drift_zero_us=self._plan.open_us / 2)
        if calibration and spec.bin_ns:
            # A bin's m/z is that of its middle.
            axes["mz_intercept_us"] = calibration.intercept_us - spec.bin_ns / 2e3
            axes["mz_slope_per_us"] = calibration.slope_per_us
        return Axes(scans=self._scans, bins=spec.bins, bin_ns=spec.bin_ns, **axes)


def acquire(config: Config, frames: int) -> tuple[Header, list[Frame]]:
    """A few raw frames, acquired in this process and kept in memory."""
    with Instrument(config) as instrument, closing(instrument.frames(lambda *_: None)) as run:
        return instrument.header(), list(islice(run, frames))
