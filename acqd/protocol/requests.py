"""The parameters of each control method. A model's docstring describes its method."""

from typing import Any, ClassVar, Self

from pydantic import Field, model_validator

from acqd.header import Header, Sample
from acqd.protocol.plans import Number, SeriesPlan
from acqd.protocol.records import LeaseToken, Status, WaitingRuns
from acqd.protocol.run_names import RunName
from acqd.settings import Settings


class Request(Settings):
    result_type: ClassVar[Any] = Status


class GetStatus(Request):
    """The state, with the current or last run."""

    run_id: str | None = None
    """Report this run instead, or null if it is not among the last 100."""


class GetConfig(Request):
    """Returns the whole config, as `configure` takes it."""

    result_type = dict[str, Any]


class GetHeader(Request):
    """Returns the header of the tune, or of the current or last run."""

    result_type = Header


class Discover(Request):
    """Returns these methods as an OpenRPC document."""

    result_type = dict[str, Any]


class Abort(Request):
    """Close the gate now, halt rising ramps and pause the queue. Frames are kept."""


class Configure(Request):
    """Change the config. If it is refused, the old one stays."""

    config: dict[str, Any] | str | None = None
    """Whole tables, or a bundled config's name. Default: the current config."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Values by dotted key, applied last."""
    lease: str | None = None


class Start(Request):
    """Start a run, also from tuning. Returns once its file exists."""

    name: RunName | None = None
    """The file's name. Default: the time."""
    frames: int | None = Field(None, ge=1, strict=True)
    """How many. Default: until stopped."""
    sample: Sample = Sample()
    """Overrides keys of `[sample]`."""
    token: str | None = Field(None, max_length=200)
    """Any unique text. The same token never starts a second run."""
    lease: str | None = None
    duration_s: Number | None = Field(None, gt=0)
    """End with the frame that reaches this time."""
    external_start: bool = False
    """Wait for the gate's start input."""

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if self.frames is not None and self.duration_s is not None:
            raise ValueError("give frames or duration_s, not both")
        return self


class Tune(Request):
    """Acquire and publish previews, keeping no file. `configure` and `set` work meanwhile."""

    lease: str | None = None


class SetControls(Request):
    """Start ramping controls. If one value is refused, none moves."""

    values: dict[str, Number] = Field(min_length=1)
    """By control name."""
    lease: str | None = None


class Stop(Request):
    """End the run after the frame in progress, or end the tuning."""

    lease: str | None = None


class AddSeries(Request):
    """Check a plan, and append it to `queue.series`."""

    plan: SeriesPlan
    """The tables of a plan file."""
    lease: str | None = None


class GetQueue(Request):
    """Returns the waiting `runs`, each with its `series` and `values`."""

    result_type = WaitingRuns


class Pause(Request):
    """Pause the queue after the current run."""

    lease: str | None = None


class Resume(Request):
    """Resume the queue, repeating an interrupted run."""

    lease: str | None = None


class Clear(Request):
    """Drop the waiting runs. The current one goes on."""

    lease: str | None = None


class Reset(Request):
    """Reopen the devices, and leave the fault state."""

    lease: str | None = None


class TakeLease(Request):
    """Take or renew exclusive control. Returns the token as `lease`."""

    result_type = LeaseToken

    owner: str = Field(min_length=1, max_length=100)
    """Your name."""
    seconds: float = Field(gt=0, le=7 * 24 * 3600)
    """How long it lasts."""
    lease: str | None = None


class Release(Request):
    """Give the lease back."""

    lease: str | None = None


REQUESTS: dict[str, type[Request]] = {
    "status": GetStatus,
    "config": GetConfig,
    "header": GetHeader,
    "configure": Configure,
    "set": SetControls,
    "tune": Tune,
    "start": Start,
    "stop": Stop,
    "abort": Abort,
    "reset": Reset,
    "series": AddSeries,
    "queue": GetQueue,
    "pause": Pause,
    "resume": Resume,
    "clear": Clear,
    "lease": TakeLease,
    "release": Release,
    "rpc.discover": Discover,
}
