"""How a daemon is set up. No client can change any of it."""

from collections.abc import Sequence
from pathlib import Path

from pydantic import Field, PositiveFloat

from acqd.config import parse_assignments
from acqd.settings import Settings


class Limits(Settings):
    """Given as `--set service.KEY=VALUE` to `acqd serve`, `run` or `replay`."""

    min_free_mb: float = Field(200, ge=0)
    """The free disk space that a run needs."""
    queue_mb: PositiveFloat = 128
    """The buffer for a slow disk. Frames beyond it are lost."""
    clock_timeout_s: PositiveFloat = 2
    """How long triggers may be missing before the run ends in a fault."""
    driver_timeout_s: PositiveFloat = 3
    """How long a driver call may take. Opening and loading get 20 times this."""
    decode_timeout_s: PositiveFloat = 30
    """How long a worker may take over a frame before another gets it."""
    worker_timeout_s: PositiveFloat = 180
    """How long a local worker may take to start, compiling included."""
    drain_timeout_s: float = Field(10, ge=0)
    """How long an ended run waits for its results. The rest are decoded in the background."""


class ServiceOptions(Settings):
    control: str | None = None
    """None for a private daemon, which has no control or event socket."""
    events: str | None = None
    worker_endpoint: str | None = None
    data_dir: Path | None = None
    workers: int = Field(1, ge=0, le=256)
    key: Path | None = None
    allow: tuple[Path, ...] = ()
    metrics_port: int | None = Field(None, ge=0, lt=2**16)
    limits: Limits = Limits()


def split_assignments(assignments: Sequence[str] | None) -> tuple[Limits, list[str]]:
    """The limits among `--set` assignments, and the rest, which belong to a config."""
    own = [text for text in assignments or () if text.startswith("service.")]
    limits = parse_assignments(text.removeprefix("service.") for text in own)
    return Limits.parse(limits, "service"), [text for text in assignments or () if text not in own]
