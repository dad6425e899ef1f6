"""An NI board's analog input behind a Faraday plate. Its sample clock goes out to the gate."""

import dataclasses
import math
import time
from contextlib import ExitStack
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat, model_validator

from acqd.hal import (
    Adc,
    AdcBlock,
    AdcSettings,
    DetectorSpec,
    DeviceIdentity,
    Flag,
    NoClockError,
    UnsupportedError,
)
from acqd_drivers.clock_watch import ClockWatch
from acqd_drivers.ni.board import Board, NiSettings, Terminal, discover
from acqd_drivers.ni.errors import import_nidaqmx

BUFFER_S = 10.0
BLOCK_S = 0.02
CLIPPED_FRACTION = 0.999
"""This share of the range counts as clipped, since the last code can fall short of the limit."""

_WIRINGS = {"differential": "DIFF", "rse": "RSE", "nrse": "NRSE"}


class NiAdcSettings(NiSettings, AdcSettings):
    channel: int = Field(0, ge=0)
    """The analog input of the amplifier: 0 is AI 0."""
    wiring: Literal["differential", "rse", "nrse"] = "differential"
    """The reference: channel + 8 for `differential`, AI GND for `rse`, AI SENSE for `nrse`."""
    range_v: PositiveFloat = 10.0
    """The input range, ± this. A USB-6210 has 10, 5, 1 and 0.2."""
    invert: bool = False
    """Change the signal's sign, for an amplifier whose peaks point down."""
    marker_channel: int | None = Field(None, ge=0)
    """The analog input of the gate's marker, against AI GND. Without it, lost sync goes unseen."""
    marker_threshold_v: float = Field(1.5, gt=-10, lt=10)
    """The marker is raised above this level."""
    clock_terminal: Terminal = "PFI4"
    """Where the sample clock goes out to the gate. A USB-6210 has PFI4 to PFI7."""

    @model_validator(mode="after")
    def _check_marker_channel(self) -> Self:
        taken = (
            [self.channel, self.channel + 8] if self.wiring == "differential" else [self.channel]
        )
        if self.marker_channel in taken:
            raise ValueError(f"marker_channel: the signal already uses AI {self.marker_channel}")
        return self

    @property
    def channels(self) -> list[int]:
        return [self.channel] + ([] if self.marker_channel is None else [self.marker_channel])


class NiAdc(Adc[NiAdcSettings]):
    settings_model = NiAdcSettings

    _watch: ClockWatch

    def __init__(self, settings: NiAdcSettings) -> None:
        super().__init__(settings)
        self._board = Board(settings, "ai")
        self._task: Any = None
        self._marker_was_high = False

    @classmethod
    def discover(cls) -> list[DeviceIdentity]:
        return discover("ai")

    @property
    def resource(self) -> str:
        return self.settings.resource("ai")

    @property
    def spec(self) -> DetectorSpec:
        has_marker = self.settings.marker_channel is not None
        return dataclasses.replace(super().spec, records_marker=has_marker)

    def _open(self) -> DeviceIdentity:
        with ExitStack() as undo, self._board.errors():
            undo.callback(self._close)
            identity = self._board.connect()
            self._board.require_channels(self.settings.channels)
            self._check_range()
            self._task = self._board.new_task()
            self._add_channels()
            self._set_clock()
            # The clock terminal starts to be driven here, so no armed gate can count that edge.
            self._task.control(import_nidaqmx().constants.TaskMode.TASK_COMMIT)
            undo.pop_all()
        return identity

    def _close(self) -> None:
        task, self._task = self._task, None
        try:
            if task is not None:
                with self._board.errors():
                    task.close()
        finally:
            self._board.disconnect()

    def _check_range(self) -> None:
        wanted_v = self.settings.range_v
        ranges_v = sorted(set(self._board.device.ai_voltage_rngs[1::2]))
        if not any(math.isclose(wanted_v, range_v, rel_tol=1e-6) for range_v in ranges_v):
            nearest_v = next((range_v for range_v in ranges_v if range_v > wanted_v), ranges_v[-1])
            raise UnsupportedError(
                f"detector.range_v: {self._board.name} has no range of ±{wanted_v:g} V; "
                f"the nearest that works is {nearest_v:g}"
            )

    def _add_channels(self) -> None:
        settings = self.settings
        self._add_channel(settings.channel, settings.wiring, settings.range_v)
        # Inputs are converted in turn, 4 µs or more apart. Coming second, the marker has had time
        # to rise, and is read in the same sample as the clock edge that raised it.
        if settings.marker_channel is not None:
            widest_v = max(self._board.device.ai_voltage_rngs)
            self._add_channel(settings.marker_channel, "rse", widest_v)

    def _add_channel(self, number: int, wiring: str, range_v: float) -> None:
        self._task.ai_channels.add_ai_voltage_chan(
            self._board.channel(number),
            terminal_config=import_nidaqmx().constants.TerminalConfiguration[_WIRINGS[wiring]],
            min_val=-range_v,
            max_val=range_v,
        )

    def _set_clock(self) -> None:
        constants, device = import_nidaqmx().constants, self._board.device
        wanted_hz, inputs = self.settings.sample_rate_hz, len(self.settings.channels)
        fastest_hz = (
            device.ai_max_single_chan_rate
            if inputs == 1
            else device.ai_max_multi_chan_rate / inputs
        )
        asked_hz = min(max(wanted_hz, device.ai_min_rate), fastest_hz)
        self._task.timing.cfg_samp_clk_timing(
            asked_hz,
            sample_mode=constants.AcquisitionType.CONTINUOUS,
            samps_per_chan=2 * math.ceil(asked_hz * BUFFER_S / 2),
        )
        # The board divides a timebase by a whole number, and rounds the rate silently.
        real_hz = self._task.timing.samp_clk_rate
        if not math.isclose(real_hz, wanted_hz, rel_tol=1e-6):
            raise UnsupportedError(
                f"detector.sample_rate_hz: {self._board.name} cannot sample at {wanted_hz:.9g} Hz; "
                f"the nearest that works is {real_hz:.9g}"
            )
        self._task.export_signals.export_signal(
            constants.Signal.SAMPLE_CLOCK, self._board.terminal(self.settings.clock_terminal)
        )

    def _start(self) -> None:
        self._marker_was_high = False
        with self._board.errors():
            self._task.start()
        self._watch = ClockWatch(self.settings.sample_rate_hz)

    def _stop(self) -> None:
        with self._board.errors():
            self._task.stop()

    def _read(self, timeout_s: float) -> AdcBlock:
        with self._board.errors():
            if samples := self._wait_for_samples(timeout_s):
                volts = np.empty((len(self.settings.channels), samples))
                readers = import_nidaqmx().stream_readers
                readers.AnalogMultiChannelReader(self._task.in_stream).read_many_sample(
                    volts, samples
                )
            else:
                self._task.is_task_done()  # Raises the error that stopped it, if one did.
        if self._watch.has_stopped(samples > 0):
            raise NoClockError(
                f"{self._board.name} has taken no sample for {self._watch.patience_s:.1f} s; "
                "check its cable, and run its self-test in NI MAX"
            )
        return self._block(volts) if samples else AdcBlock.empty()

    def _wait_for_samples(self, timeout_s: float) -> int:
        """Wait for a block of samples or for the timeout, and return how many can be read."""
        deadline_s = time.monotonic() + timeout_s
        while True:
            samples: int = self._task.in_stream.avail_samp_per_chan
            missing_s = BLOCK_S - samples / self.settings.sample_rate_hz
            left_s = deadline_s - time.monotonic()
            if missing_s <= 0 or left_s <= 0:
                return samples
            time.sleep(min(missing_s, left_s))

    def _block(self, volts: NDArray[np.float64]) -> AdcBlock:
        settings, signal_v = self.settings, volts[0]
        markers = np.zeros(len(signal_v), np.bool_)
        if settings.marker_channel is not None:
            is_high = volts[1] > settings.marker_threshold_v
            markers = is_high & ~np.append(self._marker_was_high, is_high[:-1])
            self._marker_was_high = bool(is_high[-1])
        is_clipped = np.abs(signal_v).max() >= CLIPPED_FRACTION * settings.range_v
        return AdcBlock(
            -signal_v if settings.invert else signal_v,
            markers,
            Flag.SATURATED if is_clipped else Flag.NONE,
        )
