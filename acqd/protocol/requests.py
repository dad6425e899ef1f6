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
    """The state, and the counts of the current or last run."""

    run_id: str | None = None
    """Gives this one of the last 100 runs as `run`, or null if it is not among them."""


class GetConfig(Request):
    """Answers with every setting in force, in the form that `configure` takes."""

    result_type = dict[str, Any]


class GetHeader(Request):
    """Answers with the header of the tune, or of the current or last run."""

    result_type = Header


class Discover(Request):
    """Answers with these methods, as an OpenRPC document."""

    result_type = dict[str, Any]


class Abort(Request):
    """Close the gate now, halt rising ramps and pause the queue. Keeps frames. Needs no lease."""


class Configure(Request):
    """Change the config. One that cannot be used is refused, and the old one stays."""

    config: dict[str, Any] | str | None = None
    """Whole tables, or the name of a bundled config. Left out, the config in force."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Values by dotted key, applied last."""
    lease: str | None = None


class Start(Request):
    """Start a run, also from tuning. Answers once its file exists."""

    name: RunName | None = None
    """The file's name in the data directory. Left out, it is made from the time."""
    frames: int | None = Field(None, ge=1, strict=True)
    """Without this or `duration_s`, the run goes on until it is stopped."""
    sample: Sample = Sample()
    """Replaces what the config says of the sample, for this run."""
    token: str | None = Field(None, max_length=200)
    """Any unique text. A repeat of a start with the same token changes nothing."""
    lease: str | None = None
    duration_s: Number | None = Field(None, gt=0)
    """The run ends with the frame that reaches this time."""
    external_start: bool = False
    """Wait for the gate's start input. Times count from then."""

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if self.frames is not None and self.duration_s is not None:
            raise ValueError("give frames or duration_s, not both")
        return self


class Tune(Request):
    """Acquire and publish previews, keeping no file. `configure` and `set` work meanwhile."""

    lease: str | None = None


class SetControls(Request):
    """Start controls towards new values. If one is refused, none moves. Answers at once."""

    values: dict[str, Number] = Field(min_length=1)
    """By the control's name, in its unit."""
    lease: str | None = None


class Stop(Request):
    """End the run after the frame in progress, or end the tuning."""

    lease: str | None = None


class AddSeries(Request):
    """Check a plan, and queue its runs. It is then the last of `queue.series` in the status."""

    plan: SeriesPlan
    """The tables of a plan file."""
    lease: str | None = None


class GetQueue(Request):
    """Answers with the `runs` that wait, in order. Each has its `series` and its `values`."""

    result_type = WaitingRuns


class Pause(Request):
    """Start no more runs from the queue. One that is in progress goes on."""

    lease: str | None = None


class Resume(Request):
    """Go on with the queue. A run that was cut short is made again."""

    lease: str | None = None


class Clear(Request):
    """Drop the runs that wait. One that is in progress goes on."""

    lease: str | None = None


class Reset(Request):
    """Reopen the devices, and leave the fault state."""

    lease: str | None = None


class TakeLease(Request):
    """Take or renew the sole right to change the run. Answers with the token as `lease`."""

    result_type = LeaseToken

    owner: str = Field(min_length=1, max_length=100)
    seconds: float = Field(gt=0, le=7 * 24 * 3600)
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
