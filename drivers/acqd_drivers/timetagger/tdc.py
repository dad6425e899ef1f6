"""The Time Tagger as a TDC: extraction pulses, ions and the gate's marker, each on an input."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import structlog
from numpy.typing import NDArray
from pydantic import Field, model_validator

from acqd.errors import MissingExtraError
from acqd.hal import (
    DetectorSpec,
    DeviceBusyError,
    DeviceError,
    DeviceIdentity,
    DeviceNotFoundError,
    DisconnectedError,
    Flag,
    NoClockError,
    Tdc,
    TdcBlock,
    TdcSettings,
    UnsupportedError,
    VendorLibraryError,
)
from acqd.settings import Settings
from acqd_drivers.clock_watch import ClockWatch
from acqd_drivers.close_gaps import CloseGaps
from acqd_drivers.scans import ScanCutter

FETCH_EVERY_S = 0.01
SYNC_TIMEOUT_MS = 2000

log = structlog.get_logger()


class Input(Settings):
    channel: int
    """The input's number. Negate it to use the falling edge."""
    trigger_v: float = 0.5
    """The trigger level."""
    dead_time_ns: float | None = Field(None, gt=0, le=1e7)
    """Ignore edges for this long after a tag. Default: the tagger's minimum."""


class TimeTaggerSettings(TdcSettings):
    local_only: ClassVar[frozenset[str]] = frozenset({"serial"})

    serial: str = Field("", pattern=r"^[\w-]*$")
    """As `acqd devices` shows it. Not needed if only one is attached."""
    extraction: Input = Input(channel=1)
    """The TOF extraction pulse, which starts each scan."""
    ions: Input = Input(channel=2)
    """The detector's pulses. Set its dead time a little longer than a pulse."""
    more_anodes: tuple[Input, ...] = Field((), max_length=16)
    """Further anodes, added to `ions`. Each must get an equal share of the ions."""
    marker: Input = Input(channel=3)
    """The gate's period marker."""
    buffer_tags: int = Field(2**23, ge=1000, le=2**28)
    """The PC's buffer. Tags beyond it are lost, and flagged."""

    @property
    def anodes(self) -> dict[str, Input]:
        more = {f"more_anodes.{index}": each for index, each in enumerate(self.more_anodes)}
        return {"ions": self.ions} | more

    @property
    def inputs(self) -> dict[str, Input]:
        return {"extraction": self.extraction, **self.anodes, "marker": self.marker}

    @model_validator(mode="after")
    def _check_inputs(self) -> Self:
        if len({abs(each.channel) for each in self.inputs.values()}) < len(self.inputs):
            raise ValueError("extraction, ions and marker each need an input of their own")
        if len({each.dead_time_ns for each in self.anodes.values()}) > 1:
            raise ValueError("ions and more_anodes must all have the same dead_time_ns")
        return self


def _library() -> Any:
    try:
        from Swabian import TimeTagger
    except ModuleNotFoundError as error:
        raise VendorLibraryError(str(MissingExtraError("a Time Tagger", "timetagger"))) from error
    except (ImportError, OSError, RuntimeError) as error:
        raise VendorLibraryError(
            f"Swabian's Time Tagger library does not load; reinstall their software ({error})"
        ) from error
    return TimeTagger


@contextmanager
def _errors(kind: type[DeviceError], advice: str) -> Iterator[None]:
    """Translate the library's errors, which are all built-in exceptions, into `kind`."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        raise kind(f"the Time Tagger {advice} ({error})") from error


_NO_ANSWER = "does not answer; check its USB cable and power"


class TimeTaggerTdc(Tdc[TimeTaggerSettings]):
    settings_model = TimeTaggerSettings

    _tagger: Any = None
    _stream: Any = None
    _cutter: ScanCutter
    _watch: ClockWatch
    _next_fetch_s = 0.0
    _dead_time_ps: int
    _last_marker_ps: int | None
    _gaps: CloseGaps

    @classmethod
    def discover(cls) -> list[DeviceIdentity]:
        library = _library()
        with _errors(DeviceError, "library cannot search USB"):
            found = [entry.partition(",") for entry in library.scanTimeTagger(True)]
        version = library.getVersion()
        return [
            DeviceIdentity(model=model, serial=serial, version=version)
            for serial, _, model in found
        ]

    @property
    def resource(self) -> str:
        return f"timetagger:{self.settings.serial or 'only'}"

    @property
    def spec(self) -> DetectorSpec:
        anodes = len(self.settings.anodes)
        return replace(super().spec, dead_time_ns=self._dead_time_ps / 1e3, anodes=anodes)

    def _open(self) -> DeviceIdentity:
        library, serial = _library(), self._choose_serial()
        with _errors(DeviceBusyError, f"{serial} cannot be opened; close any program that uses it"):
            self._tagger = tagger = library.createTimeTagger(serial)
        with ExitStack() as undo, _errors(DeviceError, "refuses its settings"):
            undo.callback(self._close)
            for name, each in self.settings.inputs.items():
                self._set_up_input(name, each)
            self._dead_time_ps = tagger.getDeadtime(self.settings.ions.channel)
            identity = DeviceIdentity(
                model=tagger.getModel(), serial=tagger.getSerial(), version=library.getVersion()
            )
            undo.pop_all()
        return identity

    def _close(self) -> None:
        tagger, self._tagger = self._tagger, None
        with _errors(DisconnectedError, _NO_ANSWER):
            _library().freeTimeTagger(tagger)

    def _choose_serial(self) -> str:
        wanted, free = self.settings.serial, [found.serial for found in self.discover()]
        if wanted in free or (not wanted and len(free) == 1):
            return wanted or free[0]
        if free:
            raise DeviceNotFoundError(
                f"detector.serial must name one of the free Time Taggers: {', '.join(free)}"
            )
        raise DeviceNotFoundError(
            "no Time Tagger is attached and free; check its USB cable and power, "
            "and close any program that uses it"
        )

    def _set_up_input(self, name: str, each: Input) -> None:
        tagger = self._tagger
        if each.channel not in (channels := tagger.getChannelList()):
            numbers = ", ".join(str(number) for number in sorted(channels) if number > 0)
            raise UnsupportedError(
                f"detector.{name}.channel: the {tagger.getModel()} has no channel {each.channel}; "
                f"its inputs are {numbers}"
            )
        low_v, high_v = tagger.getTriggerLevelRange(each.channel)
        if not low_v <= each.trigger_v <= high_v:
            nearest_v = min(max(each.trigger_v, low_v), high_v)
            raise UnsupportedError(
                f"detector.{name}.trigger_v: the {tagger.getModel()} triggers from {low_v:g} to "
                f"{high_v:g} V; the nearest that works is {nearest_v:g}"
            )
        tagger.setTriggerLevel(each.channel, each.trigger_v)
        if each.dead_time_ns is None:
            return
        if each.dead_time_ns > (longest_ns := tagger.getDeadtimeRange(each.channel)[1] / 1e3):
            raise UnsupportedError(
                f"detector.{name}.dead_time_ns: is too long for the {tagger.getModel()}; "
                f"the nearest that works is {longest_ns:.9g}"
            )
        tagger.setDeadtime(each.channel, round(each.dead_time_ns * 1e3))

    def _start(self) -> None:
        settings = self.settings
        self._cutter, self._gaps = ScanCutter(settings), CloseGaps(self._dead_time_ps)
        self._last_marker_ps = None
        channels = [each.channel for each in settings.inputs.values()]
        self._sync()  # Flushes older tags, and those taken at other trigger levels.
        with _errors(DisconnectedError, _NO_ANSWER):
            self._stream = _library().TimeTagStream(self._tagger, settings.buffer_tags, channels)
        self._sync()  # The inputs must be live before the gate is armed.
        self._watch = ClockWatch(1e6 / settings.period_us)

    def _stop(self) -> None:
        stream, self._stream = self._stream, None
        if stream is None:
            return
        if self._cutter.ions_outside:
            log.info("ions fell outside the TOF bins", ions=self._cutter.ions_outside)
        with _errors(DisconnectedError, _NO_ANSWER):
            stream.stop()

    def _sync(self) -> None:
        with _errors(DisconnectedError, _NO_ANSWER):
            if not self._tagger.sync(SYNC_TIMEOUT_MS):
                raise DisconnectedError(f"the Time Tagger {_NO_ANSWER}")

    def _read(self, timeout_s: float) -> TdcBlock:
        deadline_s = time.monotonic() + timeout_s
        while True:
            time.sleep(max(0.0, min(self._next_fetch_s, deadline_s) - time.monotonic()))
            self._next_fetch_s = time.monotonic() + FETCH_EVERY_S
            block = self._fetch()
            if len(block) or time.monotonic() >= deadline_s:
                break
        if self._watch.has_stopped(len(block) > 0):
            self._sync()
            raise NoClockError(
                f"the Time Tagger has had no extraction pulse for {self._watch.patience_s:.1f} s; "
                f"check that the pulser runs, its cable to input "
                f"{abs(self.settings.extraction.channel)}, and detector.extraction.trigger_v"
            )
        return block

    def _fetch(self) -> TdcBlock:
        with _errors(DisconnectedError, _NO_ANSWER):
            tags = self._stream.getData()
            if not tags.size:
                return TdcBlock.empty()
            times_ps, channels = tags.getTimestamps(), tags.getChannels()
            kinds = tags.getEventTypes()
        if tags.size >= self.settings.buffer_tags:
            log.warning("tags were lost", cause="buffer full", buffer_tags=tags.size)
            self._cutter.note_loss(Flag.OVERFLOW, int(times_ps[-1]))
        is_edge = kinds == int(_library().TagType.TimeTag)
        if not is_edge.all():
            flags = self._report_loss(kinds, channels, tags.getMissedEvents())
            self._cutter.note_loss(flags, int(times_ps[~is_edge][-1]))
            times_ps, channels = times_ps[is_edge], channels[is_edge]
        settings = self.settings
        if self._gaps.is_measuring:
            self._check_dead_time(times_ps[channels == settings.ions.channel])
        is_pulse = channels == settings.extraction.channel
        is_marker = channels == settings.marker.channel
        markers_ps = self._without_ringing(times_ps[is_marker])
        return self._cutter.cut(times_ps[is_pulse], times_ps[~(is_pulse | is_marker)], markers_ps)

    def _without_ringing(self, markers_ps: NDArray[np.int64]) -> NDArray[np.int64]:
        """Drop markers within 1.5 ticks of the last one: they are ringing on its falling edge."""
        kept, blind_ps = [], 1.5e6 * self.settings.period_us
        for time_ps in markers_ps.tolist():
            if self._last_marker_ps is None or time_ps - self._last_marker_ps > blind_ps:
                kept.append(time_ps)
                self._last_marker_ps = time_ps
        return np.array(kept, np.int64)

    def _check_dead_time(self, ions_ps: NDArray[np.int64]) -> None:
        if (measured_ps := self._gaps.longer_dead_time_ps(ions_ps)) is not None:
            log.warning(
                "pulses never come as close as the dead time allows, so too few ions are restored; "
                "set detector.ions.dead_time_ns a little above the measured value",
                measured_ns=measured_ps / 1e3,
                dead_time_ns=self._dead_time_ps / 1e3,
            )

    def _report_loss(
        self, kinds: NDArray[np.uint8], channels: NDArray[np.int32], counts: NDArray[np.uint16]
    ) -> Flag:
        kind, flags = _library().TagType, Flag.OVERFLOW
        if np.isin(kinds, [kind.OverflowBegin, kind.OverflowEnd]).any():
            log.warning("tags were lost", cause="overflow in the Time Tagger")
        if (is_count := kinds == kind.MissedEvents).any():
            missed = {
                name: int(counts[is_count & (channels == each.channel)].sum(dtype=np.int64))
                for name, each in self.settings.inputs.items()
            }
            log.warning("tags were lost", cause="missed events", **missed)
            if missed["extraction"]:
                flags |= Flag.LOST_SYNC
        if (kinds == kind.Error).any():
            log.warning("tags were lost", cause="the Time Tagger's time base is invalid")
            flags |= Flag.LOST_SYNC
        return flags
