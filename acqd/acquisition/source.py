"""Where a run's frames come from: the instrument, or a recording."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self, TypeAlias

from acqd.clock import awake_s
from acqd.frame import Frame
from acqd.hal import ControlSettings, Program
from acqd.header import Header

OnEvent: TypeAlias = Callable[[str, str], object]
"""Reports a run's event by kind and message. The kind `armed` comes once, before any frame."""


@dataclass(frozen=True)
class DriverCall:
    name: str
    since: float
    is_slow: bool
    """Opening a device or uploading a program may normally take many seconds."""


class Source(ABC):
    """Its methods block, and run on one thread. Its attributes may be used from any other."""

    def __init__(self) -> None:
        self.interrupt = threading.Event()
        """Set it to end `frames` at once."""
        self.call: DriverCall | None = None
        self.real_time = False
        """Whether data is lost while nobody asks for the next frame."""
        self.method = ""
        """The name of the method that encodes the frames."""
        self.frame_s: float | None = None
        self.programs: list[Program] = []
        self.warnings: tuple[str, ...] = ()
        self.controls: Mapping[str, ControlSettings] = {}
        """The settings of its controls. The daemon opens those, since they outlive a source."""
        self.external_start = False
        """Set it to have `frames` wait for the gate's start input."""
        self.acquired_s = 0.0
        """The detector's time read in this run. It shows progress within a long frame."""
        self.ticks_discarded = 0
        """Ticks of this run spent priming, settling, finding the marker or in a partial period."""

    @abstractmethod
    def open(self) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def header(self) -> Header:
        """The header of a run that starts now."""

    @abstractmethod
    def frames(self, on_event: OnEvent) -> Generator[Frame, None, None]:
        """The frames of one run. The gate is closed however the generator ends."""

    def unfinished(self) -> Frame | None:
        """The partial frame that is left after `frames` has failed or was interrupted."""
        return None

    @abstractmethod
    def abandon(self) -> None:
        """Close the gate and the devices from another thread, when a driver call hangs."""

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @contextmanager
    def calling(self, name: str, is_slow: bool = False) -> Iterator[None]:
        """Record which driver call is in progress, so that another thread can tell if it hangs."""
        self.call = DriverCall(name, awake_s(), is_slow)
        try:
            yield
        finally:
            self.call = None
