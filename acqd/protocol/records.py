"""What the daemon tells its clients. The manual's tables and the OpenRPC results come from here."""

import enum
from typing import Any, Literal, Self

from pydantic import ConfigDict, with_config
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from acqd.header import Verdict
from acqd.settings import Settings
from acqd.storage.acq.records import FrameRecord, ResultSummary

_documented = with_config(ConfigDict(use_attribute_docstrings=True))


class State(enum.StrEnum):
    IDLE = "idle"
    ARMING = "arming"
    """Devices are being opened for a config, or armed for a run, which may wait for a start."""
    TUNING = "tuning"
    """Frames are acquired and shown, and not kept."""
    RUNNING = "running"
    STOPPING = "stopping"
    """The last frame is being finished, stored or decoded."""
    FAULT = "fault"


@_documented
class RunStatus(TypedDict):
    id: str
    """The `run_id` of its header."""
    name: str
    """Its file's name, without `.acq`."""
    path: str
    """Its file, on the daemon's machine."""
    frames_requested: int | None
    """The `frames` given to `start`, or null."""
    duration_requested_s: float | None
    """The `duration_s` given to `start`, or null."""
    frames_acquired: int
    """Once the run has ended, this is stored + lost."""
    frames_stored: int
    """Committed to the disk. This is decoded + failed + backlog."""
    frames_decoded: int
    """Stored, with a result."""
    frames_lost: int
    """Acquired, but not stored."""
    frames_flagged: int
    """Stored frames that carry a flag."""
    frames_failed: int
    """Stored frames that no worker could decode."""
    backlog: int
    """Stored frames that wait for a worker."""
    losses: dict[str, int]
    """Lost frames by cause: `disk_too_slow` or `write_failed`."""
    ticks_discarded: int
    """Ticks spent on priming or settling, or left in an unfinished period."""
    warnings: list[str]
    """From the method, the decoder and the run file."""
    verdict: Verdict | None
    """How the run ended. Null until then."""
    reason: str
    """Why it ended."""


@_documented
class TuneStatus(TypedDict):
    id: str
    """The `run_id` of its header and events. A change of config makes a new one."""
    frames_acquired: int
    """Frames since the last change of config."""
    frames_decoded: int
    """Frames that a worker has decoded."""
    frames_skipped: int
    """Frames replaced by a newer one before a worker was free."""
    warnings: list[str]
    """From the decoder, about the newest frame."""


@_documented
class ControlStatus(TypedDict):
    unit: str
    """The unit of its values."""
    settable: bool
    """False for a gauge."""
    minimum: float | None
    """The lowest value that `set` takes."""
    maximum: float | None
    """The highest value that `set` takes."""
    setpoint: float | None
    """The last value set, or else the device's own setpoint."""
    state: Literal["steady", "ramping", "settling", "failed"]
    """`steady`, `ramping`, `settling`, or `failed` if it is off its setpoint."""
    stale: bool
    """Whether it has stopped answering."""
    problem: str
    """Why it is stale or has failed."""


class SeriesStatus(TypedDict):
    id: str
    name: str
    runs: int
    done: int
    seed: int | None
    frames_lost: int


@_documented
class QueueStatus(TypedDict):
    active: bool
    """Whether it is making runs. `start`, `tune`, `configure` and `reset` are then refused."""
    paused: bool
    """Whether it waits for `resume`."""
    reason: str
    """Why it is paused, or what last went wrong."""
    waiting: int
    """Runs that have not begun."""
    series: list[SeriesStatus]
    """In order, each with `id`, `name`, `runs`, `done`, `seed` and `frames_lost`."""
    ended: list[SeriesStatus]
    """Recently completed or cleared series."""


class QueuedRun(TypedDict):
    series: str
    values: dict[str, Any]


class WaitingRuns(TypedDict):
    runs: list[QueuedRun]


class LeaseStatus(TypedDict):
    owner: str
    expires_in_s: float


class LeaseToken(TypedDict):
    lease: str


class StageTiming(TypedDict):
    last_s: float
    mean_s: float
    worst_s: float


@_documented
class Status(TypedDict):
    state: State
    """`idle`, `arming`, `tuning`, `running`, `stopping` or `fault`."""
    reason: str
    """Why the daemon is in that state."""
    method: str
    """The name of the configured method."""
    warnings: list[str]
    """About the config, the data directory, the workers and unfinished run files."""
    run: RunStatus | None
    """The current or last run."""
    tune: TuneStatus | None
    """Null unless it is tuning."""
    queue: QueueStatus
    """The series that wait or are in progress."""
    readings: dict[str, float | None]
    """Each control's last value, by name. Null until it has one."""
    controls: dict[str, ControlStatus]
    """Each control's limits and state, by name."""
    data_dir: str | None
    """Where runs are stored, on the daemon's machine."""
    frame_s: float | None
    """How long a frame takes."""
    acquired_s: float | None
    """Detector time read so far in this run."""
    workers: int
    """Workers that are connected."""
    backlog: int
    """Frames that wait for a worker, over all runs."""
    timing: dict[str, StageTiming]
    """`last_s`, `mean_s` and `worst_s` of `encode`, `store`, `decode` and the whole `delay`."""
    endpoints: dict[str, str]
    """The addresses of the `control`, `events` and `workers` sockets, and of `metrics`."""
    lease: LeaseStatus | None
    """Its `owner` and `expires_in_s`, while one is held."""


class FrameEvent(Settings):
    run_id: str
    """The run that the frame belongs to."""
    number: int
    """From 1, in order of acquisition."""
    start_s: float
    """Since the start of the run."""
    duration_s: float
    """Detector time in the frame."""
    accumulations: int
    """Periods summed."""
    flags: list[str]
    """The names of its flags."""
    raw_total: float
    """The sum of the raw frame."""
    facts: dict[str, Any]
    """The controls' `readings` by name, and lists of any that were `stale` or `unsettled`."""

    @classmethod
    def for_frame(cls, run_id: str, frame: FrameRecord) -> Self:
        return cls(
            run_id=run_id,
            number=frame.number,
            start_s=frame.start_s,
            duration_s=frame.duration_s,
            accumulations=frame.accumulations,
            flags=frame.flags.names(),
            raw_total=frame.total,
            facts=dict(frame.facts),
        )


class ResultEvent(ResultSummary, FrameEvent):
    delay_s: float | None
    """From the frame's end to the commit of its result. Null if it was decoded after its run."""
