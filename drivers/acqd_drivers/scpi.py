"""A supply or gauge that takes text commands, through PyVISA. The config gives the commands."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from acqd.errors import MissingExtraError
from acqd.hal import (
    Control,
    ControlSettings,
    DeviceError,
    DeviceIdentity,
    DeviceNotFoundError,
    DisconnectedError,
    VendorLibraryError,
)
from acqd_drivers.shared_link import CommandRefusedError, SharedLink

Command = Annotated[str, Field(pattern=r"^[ -~]{1,500}$")]

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NOT_A_VALUE = 9.9e37
"""SCPI's code for infinity. Its code for "not a number" is slightly larger."""
_MAX_OLD_ERRORS = 100


class ScpiSettings(ControlSettings):
    address: str = Field(min_length=1, max_length=500)
    """Its VISA name, such as `TCPIP::10.0.0.5::INSTR` or `ASRL3::INSTR`. Controls may share one."""
    read: Command
    """The query for the measured value, such as `MEAS:VOLT?`."""
    write: Command | None = None
    """The command that sets it, with `{value}` in it, such as `VOLT {value:.1f}`."""
    read_setpoint: Command | None = None
    """The query for its setpoint. Without it, a ramp starts from the measured value."""
    read_error: Command | None = None
    """A query such as `SYST:ERR?`, which must return 0 after each write."""
    identify: Command | Literal[""] | None = "*IDN?"
    """The query for its name. Empty for an instrument that has none."""
    reply_pattern: str = Field(r"{number}\s*[A-Za-z]*", max_length=500)
    """A regular expression for a whole reply, in which `{number}` stands for the value."""
    scale: float = 1.0
    """Value in `unit` = the instrument's number × scale + offset."""
    offset: float = 0.0
    """See `scale`."""
    read_termination: str = Field("\n", max_length=4)
    """What ends a reply."""
    write_termination: str = Field("\n", max_length=4)
    """What ends a command."""
    baud_rate: int | None = Field(None, ge=50)
    """For a serial port. Default: VISA's."""
    timeout_s: float = Field(1.0, ge=0.05, le=60)
    """How long to wait for a reply."""
    visa_library: str = Field("", max_length=1000)
    """As PyVISA's `ResourceManager` takes it. By default the installed VISA, or else `@py`."""

    @property
    def reply_regex(self) -> re.Pattern[str]:
        return re.compile(self.reply_pattern.replace("{number}", f"(?P<number>{_NUMBER})"))

    @model_validator(mode="after")
    def _check_commands(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be zero")
        if (self.write is not None) != self.is_settable:
            raise ValueError("write and the limits, minimum and maximum, go together")
        try:
            if "number" not in self.reply_regex.groupindex:
                raise ValueError("reply_pattern must hold {number}")
        except re.error as error:
            raise ValueError(f"reply_pattern is no regular expression: {error}") from None
        try:
            if self.write is None or self.write.format(value=1.0) != self.write.format(value=2.0):
                return self
        except (AttributeError, LookupError, TypeError, ValueError):
            pass
        raise ValueError("write must hold {value} or {value:.1f}, and no other braces")


class _Instrument:
    def __init__(self, settings: ScpiSettings) -> None:
        self._address = settings.address
        self._visa = _import_pyvisa()
        try:
            manager = self._visa.ResourceManager(settings.visa_library)
        except (OSError, ValueError) as error:
            raise VendorLibraryError(f"no VISA library could be loaded: {error}") from error
        try:
            self._resource = manager.open_resource(settings.address)
        except Exception as error:  # each backend has errors of its own, some plain `Exception`
            raise DeviceNotFoundError(
                f"cannot open {settings.address}; check its cable and address ({error})"
            ) from error
        with ExitStack() as undo, self._errors("opening it"):
            undo.callback(self.close)
            self._resource.timeout = settings.timeout_s * 1e3
            self._resource.read_termination = settings.read_termination
            self._resource.write_termination = settings.write_termination
            if settings.baud_rate is not None:
                self._resource.baud_rate = settings.baud_rate
            self.name = self.query(settings.identify) if settings.identify else settings.address
            if settings.identify and (not self.name or re.fullmatch(_NUMBER, self.name)):
                # A late reply to an earlier query: every reading would be one question behind.
                raise DeviceError(f"{settings.address} gave {self.name!r:.80} as its name")
            undo.pop_all()

    def close(self) -> None:
        self._resource.close()

    def query(self, text: str) -> str:
        with self._errors(text):
            return str(self._resource.query(text)).strip()

    def write(self, text: str) -> None:
        with self._errors(text):
            self._resource.write(text)

    @contextmanager
    def _errors(self, doing: str) -> Iterator[None]:
        try:
            yield
        except (self._visa.Error, OSError, UnicodeError) as error:
            raise DisconnectedError(
                f"{self._address} failed at {doing}; check its cable, and the command ({error})"
            ) from error


_links: defaultdict[tuple[str, str], SharedLink[_Instrument]] = defaultdict(SharedLink)


class ScpiControl(Control[ScpiSettings]):
    settings_model = ScpiSettings

    def __init__(self, settings: ScpiSettings) -> None:
        super().__init__(settings)
        _import_pyvisa()  # fail now: later, a missing extra would look like a dead gauge
        self._link = _links[settings.visa_library, self.resource]

    @property
    def resource(self) -> str:
        return f"visa:{self.settings.address.upper()}"

    def _open(self) -> DeviceIdentity:
        with self._link.use(self, self._connect) as instrument:
            for _ in range(_MAX_OLD_ERRORS):  # clear old errors, or the first write would fail
                if not self._next_error(instrument):
                    break
            fields = [field.strip() for field in instrument.name.split(",")]
        if len(fields) == 4:  # as IEEE 488.2 has it
            return DeviceIdentity(model=" ".join(fields[:2]), serial=fields[2], version=fields[3])
        return DeviceIdentity(model=instrument.name)

    def _close(self) -> None:
        self._link.leave(self)

    def _read(self) -> float:
        return self._query(self.settings.read)

    def _setpoint(self) -> float:
        return self._query(self.settings.read_setpoint or self.settings.read)

    def _write(self, value: float) -> None:
        settings = self.settings
        assert settings.write is not None
        text = settings.write.format(value=(value - settings.offset) / settings.scale)
        with self._link.use(self, self._connect) as instrument:
            instrument.write(text)
            if error := self._next_error(instrument):
                raise CommandRefusedError(f"{settings.address} refused {text}: {error}")

    def _next_error(self, instrument: _Instrument) -> str | None:
        if self.settings.read_error is None:
            return None
        reply = instrument.query(self.settings.read_error)
        return None if re.match(r"[-+]?0+\s*(,|$)", reply) else reply or "no error code"

    def _query(self, text: str) -> float:
        settings = self.settings
        with self._link.use(self, self._connect) as instrument:
            match = settings.reply_regex.fullmatch(reply := instrument.query(text))
            if match is None:
                raise DeviceError(f"{settings.address} answered {reply!r:.80} to {text}")
        if abs(number := float(match["number"])) >= _NOT_A_VALUE:
            raise DeviceError(f"{settings.address} is out of range: it answered {reply} to {text}")
        return number * settings.scale + settings.offset

    def _connect(self) -> _Instrument:
        return _Instrument(self.settings)


def _import_pyvisa() -> Any:
    try:
        import pyvisa
    except ImportError as error:
        raise MissingExtraError("the scpi driver", "scpi") from error
    return pyvisa
