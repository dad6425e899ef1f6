"""The parameters of each control method. A model's docstring describes its method."""

import re
from typing import Any

from pydantic import Field, field_validator

from acqd.header import Sample
from acqd.settings import Settings

_RUN_NAME = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)(\.|$))\w[\w .+,=()-]*", re.IGNORECASE)
_MAX_NAME_BYTES = 200


class GetStatus(Settings):
    """The state, and the account of the current or last run."""


class GetConfig(Settings):
    """Answers with every setting in force, in the form that `configure` takes."""


class GetHeader(Settings):
    """Answers with the header of the current or last run: axes, method, sample and devices."""


class Discover(Settings):
    """Answers with these methods, as an OpenRPC document."""


class Abort(Settings):
    """Close the gate now. What has been acquired is kept. Needs no lease."""


class Configure(Settings):
    """Change the config. One that cannot be used is refused, and the old one stays."""

    config: dict[str, Any] | str | None = None
    """Whole tables, or the name of a bundled config. Left out, the config in force."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Values by dotted key, applied last."""
    lease: str | None = None


class Start(Settings):
    """Start a run. Answers once its file exists."""

    name: str | None = None
    """The file's name in the data directory. Left out, it is made from the time."""
    frames: int | None = Field(None, ge=1, strict=True)
    """Left out, the run goes on until it is stopped."""
    sample: Sample = Sample()
    """Replaces what the config says of the sample, for this run."""
    token: str | None = Field(None, max_length=200)
    """Any unique text. A repeat of a start with the same token changes nothing."""
    lease: str | None = None

    @field_validator("name")
    @classmethod
    def _stays_in_the_folder(cls, name: str | None) -> str | None:
        if name is not None and (
            len(name.encode()) > _MAX_NAME_BYTES or not _RUN_NAME.fullmatch(name)
        ):
            raise ValueError(
                f"must be a plain file name of at most {_MAX_NAME_BYTES} bytes: a letter or digit, "
                "then letters, digits, spaces or . _ + - , = ( )"
            )
        return name


class Stop(Settings):
    """End the run after the frame in progress."""

    lease: str | None = None


class Reset(Settings):
    """Open the devices afresh, and leave the fault state."""

    lease: str | None = None


class TakeLease(Settings):
    """Take or renew the sole right to change the run. Answers with the token as `lease`."""

    owner: str = Field(min_length=1, max_length=100)
    seconds: float = Field(gt=0, le=7 * 24 * 3600)
    lease: str | None = None


class Release(Settings):
    """Give the lease back."""

    lease: str | None = None


PARAMETERS: dict[str, type[Settings]] = {
    "status": GetStatus,
    "config": GetConfig,
    "header": GetHeader,
    "configure": Configure,
    "start": Start,
    "stop": Stop,
    "abort": Abort,
    "reset": Reset,
    "lease": TakeLease,
    "release": Release,
    "rpc.discover": Discover,
}
