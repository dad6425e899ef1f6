"""What clients may ask of the daemon."""

import re
from collections import OrderedDict
from datetime import datetime
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

import acqd
from acqd.config import Config, bundled_configs
from acqd.errors import InputError, suggest
from acqd.header import Sample
from acqd.service.daemon import Daemon
from acqd.service.instrument import Instrument
from acqd.service.jsonrpc import Command
from acqd.service.lane import in_thread
from acqd.service.lease import Lease
from acqd.service.states import State, WrongStateError
from acqd.settings import Settings
from acqd.storage.text import read_toml

_RUN_NAME = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)(\.|$))\w[\w .+,=()-]*", re.IGNORECASE)
_MAX_NAME_BYTES = 200
_REMEMBERED_STARTS = 100


class Status(Settings):
    """The state, and the account of the current or last run."""


class GetConfig(Settings):
    """Every setting in force, in the form that `configure` takes."""


class GetHeader(Settings):
    """The header of the current or last run: axes, method, sample and devices."""


class Discover(Settings):
    """These methods, as an OpenRPC document."""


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


class Commands:
    def __init__(self, daemon: Daemon, config: Config, data_dir: Path) -> None:
        self._daemon, self._controller, self._data_dir = daemon, daemon.controller, data_dir
        self._config = self._first_config = config
        self._lease = Lease()
        self._start_tokens: OrderedDict[str, None] = OrderedDict()
        self.table = {
            "status": Command(Status, self._status),
            "config": Command(GetConfig, self._get_config),
            "header": Command(GetHeader, self._get_header),
            "configure": Command(Configure, self._configure),
            "start": Command(Start, self._start),
            "stop": Command(Stop, self._stop),
            "abort": Command(Abort, self._abort),
            "reset": Command(Reset, self._reset),
            "lease": Command(TakeLease, self._take_lease),
            "release": Command(Release, self._release),
            "rpc.discover": Command(Discover, self._discover),
        }

    async def _status(self, _: object = None) -> dict[str, Any]:
        method, lease = self._config.method.name, self._lease.describe()
        return {**self._daemon.status(), "method": method, "lease": lease}

    async def _get_config(self, _: GetConfig) -> dict[str, Any]:
        return self._config.tables()

    async def _get_header(self, _: GetHeader) -> dict[str, Any]:
        if self._controller.progress is None:
            raise WrongStateError("there has been no run yet")
        return self._controller.progress.header.model_dump(mode="json")

    async def _configure(self, params: Configure) -> dict[str, Any]:
        self._permit(params.lease)
        self._daemon.machine.require("configure", State.IDLE, State.FAULT)
        config = await in_thread(partial(self._parse_config, params))
        self._permit(params.lease)
        clock_timeout_s = self._daemon.options.limits.clock_timeout_s
        await self._controller.configure(partial(Instrument, config, clock_timeout_s))
        self._config = config
        return await self._status()

    async def _start(self, params: Start) -> dict[str, Any]:
        self._permit(params.lease)
        if params.token not in self._start_tokens:
            sample = params.sample.model_dump(exclude_unset=True)
            await self._controller.start(self._run_path(params.name), params.frames, sample)
            if params.token is not None:
                self._start_tokens[params.token] = None
                if len(self._start_tokens) > _REMEMBERED_STARTS:
                    self._start_tokens.popitem(last=False)
        return await self._status()

    async def _stop(self, params: Stop) -> dict[str, Any]:
        self._lease.check(params.lease)
        await self._controller.end_run("stopped", "a client stopped it", at_once=False)
        return await self._status()

    async def _abort(self, _: Abort) -> dict[str, Any]:
        await self._controller.end_run("aborted", "a client aborted it", at_once=True)
        return await self._status()

    async def _reset(self, params: Reset) -> dict[str, Any]:
        self._permit(params.lease)
        await self._controller.reset()
        return await self._status()

    async def _take_lease(self, params: TakeLease) -> dict[str, Any]:
        return {"lease": self._lease.take(params.owner, params.seconds, params.lease)}

    async def _release(self, params: Release) -> dict[str, Any]:
        self._lease.release(params.lease)
        return await self._status()

    async def _discover(self, _: Discover) -> dict[str, Any]:
        methods = []
        schemas: dict[str, Any] = {}
        for name, command in self.table.items():
            schema = command.params.model_json_schema(ref_template="#/components/schemas/{model}")
            schemas |= schema.get("$defs", {})
            params = [
                {"name": key, "required": key in schema.get("required", ()), "schema": value}
                for key, value in schema["properties"].items()
            ]
            result = {"name": "result", "schema": {"type": "object"}}
            summary = schema["description"]
            methods.append({"name": name, "summary": summary, "params": params, "result": result})
        info = {"title": "acqd", "version": acqd.__version__}
        components = {"schemas": schemas}
        return {"openrpc": "1.3.2", "info": info, "methods": methods, "components": components}

    def _permit(self, lease: str | None) -> None:
        if self._daemon.exiting.is_set():
            raise WrongStateError("the daemon is shutting down")
        self._lease.check(lease)

    def _run_path(self, name: str | None) -> Path:
        if name is not None:
            return self._data_dir / f"{name.removesuffix('.acq')}.acq"
        stem = f"run-{datetime.now():%Y%m%d-%H%M%S}"
        paths = (self._data_dir / f"{stem}{f'-{n}' if n > 1 else ''}.acq" for n in count(1))
        return next(path for path in paths if not path.exists())

    def _parse_config(self, params: Configure) -> Config:
        trusted, tables = [self._first_config, self._config], params.config
        if tables is None:
            tables = self._config.tables()
        elif isinstance(tables, str):
            if tables not in (bundled := bundled_configs()):
                raise InputError(f"config: none has that name; {suggest(tables, bundled)}")
            tables = read_toml(bundled[tables])
            trusted.append(Config.parse(tables))
        config = Config.parse(tables, params.set)
        for role in ("gate", "detector"):
            _check_local_only(role, getattr(config, role), [getattr(c, role) for c in trusted])
        return config


def _check_local_only(role: str, settings: Settings, trusted: list[Settings]) -> None:
    model = type(settings)
    for name in sorted(model.local_only):
        allowed = [getattr(other, name) for other in trusted if type(other) is model]
        if getattr(settings, name) not in [*allowed, model.model_fields[name].default]:
            raise InputError(
                f"{role}.{name}: names a path or a device, so only the config that the daemon "
                "is started with can set it"
            )
