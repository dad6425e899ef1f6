"""A gate on an NI board's analog outputs. The PCI-6711's digital lines cannot follow a clock."""

import math
from contextlib import ExitStack
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from acqd.hal import (
    BufferUnderflowError,
    DeviceError,
    DeviceIdentity,
    Gate,
    GateCapabilities,
    Line,
    NoClockError,
    Program,
    UnsupportedError,
)
from acqd.settings import Settings
from acqd_drivers.clock_watch import ClockWatch
from acqd_drivers.ni.board import Board, NiSettings, Terminal, discover
from acqd_drivers.ni.errors import import_nidaqmx

MAX_TICKS = 2**22
MIN_BUFFER_TICKS = 4096
"""Short programs are repeated to this length, since a tiny buffer needs too many transfers."""

LineName = Literal["gate", "marker", "phase_a", "phase_b", "phase_c", "phase_d"]


class Output(Settings):
    channel: int = Field(ge=0)
    """The analog output: 0 is AO 0."""
    open_v: float = Field(5.0, ge=-10, le=10)
    """The level while the gate is open, the marker raised or the phase on."""
    closed_v: float = Field(0.0, ge=-10, le=10)
    """The level otherwise, and whenever no program plays."""

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        if self.open_v == self.closed_v:
            raise ValueError("open_v and closed_v must differ")
        return self


class NiGateSettings(NiSettings):
    outputs: dict[LineName, Output] = Field(
        {"gate": Output(channel=0), "marker": Output(channel=1)}, min_length=1
    )
    """The output of each line. A PCI-6711 has four."""
    clock_terminal: Terminal = "PFI0"
    """Where the extraction pulse or the ADC's sample clock comes in."""
    clock_edge: Literal["rising", "falling"] = "rising"
    """The edge that steps the gate: `rising` or `falling`."""
    start_line: str | None = Field(None, pattern=r"^port\d+/line\d+$")
    """The digital input for an external start, such as `port0/line0`. It is polled."""
    start_edge: Literal["rising", "falling"] = "falling"
    """`rising` or `falling`. The new level must last 50 ms."""

    @model_validator(mode="after")
    def _check_channels(self) -> Self:
        if len({output.channel for output in self.outputs.values()}) < len(self.outputs):
            raise ValueError("each of the outputs needs a channel of its own")
        return self


class NiGate(Gate[NiGateSettings]):
    settings_model = NiGateSettings

    _capabilities: GateCapabilities
    _program: Program
    _watch: ClockWatch

    def __init__(self, settings: NiGateSettings) -> None:
        super().__init__(settings)
        self._board = Board(settings, "ao")
        self._outputs = {Line[name.upper()]: output for name, output in settings.outputs.items()}
        self._task: Any = None
        self._start_task: Any = None
        self._ticks_played = 0
        self._start_was_active = False

    @classmethod
    def discover(cls) -> list[DeviceIdentity]:
        return discover("ao")

    @property
    def resource(self) -> str:
        return self.settings.resource("ao")

    @property
    def capabilities(self) -> GateCapabilities:
        self._require_open()
        return self._capabilities

    @property
    def has_start_input(self) -> bool:
        return self.settings.start_line is not None

    def _open(self) -> DeviceIdentity:
        with ExitStack() as undo, self._board.errors():
            undo.callback(self._board.disconnect)
            identity = self._board.connect()
            self._board.require_channels(output.channel for output in self._outputs.values())
            self._write_closed_levels()
            device = self._board.device
            if not device.ao_samp_clk_supported:
                raise UnsupportedError(f"the outputs of {identity.model} cannot follow a clock")
            self._capabilities = GateCapabilities(
                Line(sum(self._outputs)), MAX_TICKS, device.ao_max_rate, device.ao_min_rate
            )
            undo.pop_all()
        return identity

    def _close(self) -> None:
        self._board.disconnect()

    def _load(self, program: Program) -> float:
        nidaqmx = import_nidaqmx()
        constants = nidaqmx.constants
        volts = self._buffer(program)
        is_internal = program.clock == "internal"
        with self._board.errors():
            self._clear_task()
            self._task = task = self._board.new_task()
            self._add_channels(task)
            task.timing.cfg_samp_clk_timing(
                program.tick_hz,
                source="" if is_internal else self._board.terminal(self.settings.clock_terminal),
                active_edge=constants.Edge[
                    "RISING" if is_internal else self.settings.clock_edge.upper()
                ],
                sample_mode=constants.AcquisitionType.CONTINUOUS,
                samps_per_chan=volts.shape[1],
            )
            task.out_stream.regen_mode = constants.RegenerationMode.ALLOW_REGENERATION
            writer = nidaqmx.stream_writers.AnalogMultiChannelWriter(task.out_stream, False)
            writer.write_many_sample(volts)
            # Routes are made now, so that a bad one is refused before a run and arming is quick.
            task.control(constants.TaskMode.TASK_COMMIT)
            self._program = program
            return float(task.timing.samp_clk_rate) if is_internal else program.tick_hz

    def _watch_start_input(self) -> None:
        with self._board.errors():
            self._clear_start_task()
            self._start_task = task = self._board.new_task(" start")
            task.di_channels.add_di_chan(f"{self._board.device.name}/{self.settings.start_line}")
            task.start()
        self._start_was_active = self._is_start_active()

    def _has_start_come(self) -> bool:
        was_active, self._start_was_active = self._start_was_active, self._is_start_active()
        return self._start_was_active and not was_active

    def _is_start_active(self) -> bool:
        with self._board.errors():
            readers = import_nidaqmx().stream_readers
            reader = readers.DigitalSingleChannelReader(self._start_task.in_stream)
            return bool(reader.read_one_sample_one_line()) == (self.settings.start_edge == "rising")

    def _clear_start_task(self) -> None:
        task, self._start_task = self._start_task, None
        if task is not None:
            task.close()

    def _arm(self) -> None:
        with self._board.errors():
            self._task.start()
        self._ticks_played = 0
        self._watch = ClockWatch(self._program.tick_hz)

    def _poll(self) -> None:
        with self._board.errors():
            # This call raises the error that stopped a task in the background.
            if self._task.is_task_done():
                raise BufferUnderflowError(f"{self._board.name} has stopped playing its program")
            before = self._ticks_played
            self._ticks_played = self._task.out_stream.total_samp_per_chan_generated
        if self._watch.has_stopped(self._ticks_played != before):
            raise NoClockError(
                f"{self._board.name} has had no clock edge for {self._watch.patience_s:.1f} s; "
                f"check that the detector's clock reaches {self.settings.clock_terminal} "
                "(gate.clock_terminal) at TTL levels, with a common ground"
            )

    def _stop(self) -> None:
        try:
            with self._board.errors():
                self._clear_task()
        finally:
            try:
                with self._board.errors():
                    self._write_closed_levels()
            except DeviceError as error:
                raise type(error)(f"the gate may still be open: {error}") from error
        with self._board.errors():
            self._clear_start_task()

    def _clear_task(self) -> None:
        task, self._task = self._task, None
        if task is None:
            return
        try:
            task.close()
        except import_nidaqmx().errors.DaqError:
            # A task that cannot be cleared keeps the outputs reserved. A device reset frees them.
            self._board.device.reset_device()
            raise

    def _write_closed_levels(self) -> None:
        """Write `closed_v`. An output keeps its voltage when its task ends, and through a reset."""
        closed_v = np.array([output.closed_v for output in self._outputs.values()])
        with self._board.new_task() as task:
            self._add_channels(task)
            writer = import_nidaqmx().stream_writers.AnalogMultiChannelWriter(task.out_stream, True)
            writer.write_one_sample(closed_v)

    def _add_channels(self, task: Any) -> None:
        for output in self._outputs.values():
            low_v, high_v = sorted((output.closed_v, output.open_v))
            task.ao_channels.add_ao_voltage_chan(
                self._board.channel(output.channel), min_val=low_v, max_val=high_v
            )

    def _buffer(self, program: Program) -> NDArray[np.float64]:
        """Channels × samples. Repeats whole periods to reach the even size that the card needs."""
        periods = math.ceil(MIN_BUFFER_TICKS / program.ticks)
        periods += periods * program.ticks * len(self._outputs) % 2
        levels = np.tile(program.levels, periods)
        return np.array(
            [
                np.where(levels & line.value, output.open_v, output.closed_v)
                for line, output in self._outputs.items()
            ]
        )
