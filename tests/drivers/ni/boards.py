"""A PCI-6711 and a USB-6210 as NI-DAQmx presents them, with their limits and their cables."""

import time
from dataclasses import dataclass, field

import numpy as np
from nidaqmx.error_codes import DAQmxErrors as Code

from acqd.hal import Line

TIMEBASE_HZ = 20e6
RISING, CONTINUOUS, ALLOW_REGENERATION, SAMPLE_CLOCK = 10280, 10123, 10097, 12487


class DaqmxError(Exception):
    def __init__(self, code):
        self.code = Code(code)


def require(condition, code):
    if not condition:
        raise DaqmxError(code)


@dataclass
class Task:
    name: str
    board: "Board | None" = None
    channels: list = field(default_factory=list)
    """(number, lowest volts, highest volts), in scan order."""
    digital_line: tuple | None = None
    """The board and the line's number. Such a task reserves no analog channel."""
    wirings: list = field(default_factory=list)
    rate_hz: float | None = None
    clock_source: str = ""
    clock_edge: int = RISING
    clock_export: str = ""
    buffer_samples: int = 0
    regenerates: bool = True
    buffer: np.ndarray | None = None
    """Samples × channels."""
    started_s: float | None = None
    samples: int = 0
    """Generated or taken since the start."""
    error: int | None = None
    """What stopped it in the background."""

    @property
    def numbers(self):
        return [number for number, _, _ in self.channels]

    @property
    def is_running(self):
        return self.started_s is not None and self.error is None


class Board:
    def __init__(self, name):
        self.name = name
        self.is_plugged_in = True
        self.owner = None
        """The task that has reserved it. Any other object stands for another program."""

    @property
    def running_task(self):
        return self.owner if getattr(self.owner, "is_running", False) else None

    def fail(self, code):
        """Stop the running task in the background, as an underflow or overflow does."""
        self.owner.error = code

    def add_channel(self, task, number, low_v, high_v):
        require(number < self.channel_count, Code.PHYSICAL_CHAN_DOES_NOT_EXIST)
        require(number not in task.numbers, Code.CHAN_ALREADY_IN_TASK)
        require(-10 <= low_v < high_v <= 10, Code.INVALID_ATTRIBUTE_VALUE)
        task.board = self
        task.channels.append((number, low_v, high_v))

    def verify(self, task):
        if task.rate_hz is not None:
            fastest_hz = self.fastest_hz(len(task.channels))
            require(self.slowest_hz <= task.rate_hz <= fastest_hz, Code.INVALID_ATTRIBUTE_VALUE)

    def real_rate_hz(self, task):
        self.verify(task)
        if task.clock_source:
            return task.rate_hz
        return TIMEBASE_HZ / round(TIMEBASE_HZ / task.rate_hz)

    def reserve(self, task):
        self.verify(task)
        require(self.owner is None or self.owner is task, Code.PAL_RESOURCE_RESERVED)
        self.owner = task

    def commit(self, task):
        routes = ["", *(f"/{self.name}/{terminal}" for terminal in self.clock_terminals)]
        for terminal in (task.clock_source, task.clock_export):
            require(terminal in routes, Code.ROUTE_NOT_SUPPORTED_BY_HW_ROUTING)
        self.reserve(task)

    def start(self, task):
        require(task.started_s is None, Code.CAN_NOT_PERFORM_OP_WHILE_TASK_RUNNING)
        self.commit(task)
        task.started_s, task.samples, task.error = time.monotonic(), 0, None

    def release(self, task):
        if self.owner is task:
            self.owner = None


class Pci6711(Board):
    product, kind, channel_count, serial = "PCI-6711", "ao", 4, 0x10A6711
    slowest_hz = TIMEBASE_HZ / 2**24
    clock_terminals = (*(f"PFI{n}" for n in range(10)), *(f"RTSI{n}" for n in range(7)))

    def __init__(self, name="Dev1"):
        super().__init__(name)
        self.volts = np.zeros(4)
        """The outputs. Nothing but a write or a clock edge changes them."""
        self.digital_lines = [True] * 8
        self.clock_input = "PFI0"
        """Where the clock cable is plugged in."""

    def fastest_hz(self, channels):
        return 1e6

    def write(self, task, volts, auto_start):
        for (_, low_v, high_v), column in zip(task.channels, volts.T, strict=True):
            require(low_v <= column.min() and column.max() <= high_v, Code.INVALID_AO_DATA_WRITE)
        volts = np.round(volts * 2048 / 10).clip(-2048, 2047) * 10 / 2048
        if task.rate_hz is None:
            require(auto_start, Code.CANNOT_WRITE_WHEN_AUTO_START_FALSE_AND_TASK_NOT_RUNNING)
            self.reserve(task)
            self.volts[task.numbers] = volts[-1]
            self.release(task)
            return
        require(len(volts) >= 2, Code.OUTPUT_BUF_SIZE_TOO_SMALL_TO_START_GEN)
        require(volts.size % 2 == 0, Code.ODD_TOTAL_NUM_SAMPS_TO_WRITE)
        self.reserve(task)
        task.buffer = volts
        if auto_start:
            self.start(task)

    def start(self, task):
        require(task.buffer is not None, Code.OUTPUT_BUFFER_EMPTY)
        super().start(task)

    def generated(self, task):
        if task.is_running and not task.clock_source:
            return int((time.monotonic() - task.started_s) * self.real_rate_hz(task))
        return task.samples

    def step(self, edges):
        """The outputs after each of so many edges, from the cable or from the board's own clock."""
        volts = np.tile(self.volts, (edges, 1))
        task = self.running_task
        if edges and task and task.clock_source in ("", f"/{self.name}/{self.clock_input}"):
            rows = task.samples + np.arange(edges)
            if not task.regenerates and rows[-1] >= len(task.buffer):
                self.fail(Code.GEN_STOPPED_TO_PREVENT_REGEN_OF_OLD_SAMPLES)
            volts[:, task.numbers] = task.buffer[rows % len(task.buffer)]
            task.samples += edges
            self.volts = volts[-1].copy()
        return volts

    def edges(self, edges, lines=(Line.GATE, Line.MARKER)):
        """`step`, as `Line` bits at TTL inputs that are wired to AO 0 and up."""
        return as_lines(self.step(edges), lines)


def as_lines(volts, lines=(Line.GATE, Line.MARKER)):
    return ((volts[..., : len(lines)] > 2.0) @ np.array(lines)).astype(np.uint8)


class Usb6210(Board):
    """PFI4 clocks a gate, AI 0 reads a Faraday plate and AI 1 the gate's marker.

    `edges(n)` gives the gate's `Line` bits after each of n clock edges, and `plate(lines)` the
    amplifier's voltage at those edges. `speed` is how much faster than life the clock runs.
    """

    product, kind, channel_count, serial = "USB-6210", "ai", 16, 0x10A6210
    slowest_hz = 0.005
    clock_terminals = ("PFI4", "PFI5", "PFI6", "PFI7")
    ranges_v = (0.2, 1.0, 5.0, 10.0)

    def __init__(self, name="Dev1", edges=None, plate=None, speed=1.0):
        super().__init__(name)
        self.edges = edges or (lambda n: np.zeros(n, np.uint8))
        self.plate = plate or (lambda lines: np.zeros(len(lines)))
        self.speed = speed
        self.marker_v = 3.3
        self._lines = 0

    def fastest_hz(self, channels):
        return 250e3 / channels

    def start(self, task):
        super().start(task)
        task.buffer = np.empty((0, len(task.channels)))

    def available(self, task):
        if task.is_running:
            due = int((time.monotonic() - task.started_s) * self.speed * self.real_rate_hz(task))
            # At speed, the clock waits for a slow reader. The buffer overflows only in real time.
            if self.speed > 1:
                due = min(due, task.samples + task.buffer_samples // 10 - len(task.buffer))
            if due - task.samples + len(task.buffer) > task.buffer_samples:
                self.fail(Code.SAMPLES_NO_LONGER_AVAILABLE)
            elif due > task.samples:
                task.buffer = np.concatenate([task.buffer, self._take(task, due - task.samples)])
                task.samples = due
        return len(task.buffer)

    def read(self, task, samples):
        require(task.error is None, task.error or 0)
        require(len(task.buffer) >= samples, Code.SAMPLES_NOT_YET_AVAILABLE)
        volts, task.buffer = task.buffer[:samples], task.buffer[samples:]
        return volts

    def _take(self, task, samples):
        is_clocking = task.clock_export == f"/{self.name}/PFI4"
        lines = self.edges(samples) if is_clocking else np.zeros(samples, np.uint8)
        before, self._lines = np.append(self._lines, lines[:-1]), lines[-1]
        plate_v, volts = self.plate(lines), np.zeros((samples, len(task.channels)))
        for place, (number, low_v, high_v) in enumerate(task.channels):
            # The first input of a scan is converted before the gate has answered the clock edge.
            is_marked = (lines if place else before) & Line.MARKER.value > 0
            range_v = next(volts for volts in self.ranges_v if volts >= max(high_v, -low_v))
            step_v = 1.05 * range_v / 2**15
            input_v = {0: plate_v, 1: is_marked * self.marker_v}.get(number, 0.0)
            volts[:, place] = np.clip(np.round(input_v / step_v), -(2**15), 2**15 - 1) * step_v
        return volts
