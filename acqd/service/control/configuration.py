"""The config in force, and what a client may change in it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from acqd.acquisition.instrument import Instrument
from acqd.config import Config, bundled_configs
from acqd.errors import InputError, suggest
from acqd.hal import ControlSettings, DetectorSpec, GateCapabilities
from acqd.service.control.controller import Controller
from acqd.service.options import Limits
from acqd.settings import Settings
from acqd.storage.text import read_toml


class OpenDevices(NamedTuple):
    """The open devices' capabilities, and the config that they were opened with."""

    config: Config
    spec: DetectorSpec
    capabilities: GateCapabilities


class Configuration:
    def __init__(self, controller: Controller, config: Config, limits: Limits) -> None:
        self.current = self._first = config
        """The config that the daemon started with, or that a client last set."""
        self.in_force = config
        """`current`, with any overrides from a series in progress."""
        self._controller, self._limits = controller, limits
        self.devices = self._describe_devices()

    async def apply(self, config: Config) -> None:
        await self._open(config)
        self.current, self.devices = config, self._describe_devices()

    async def vary(self, config: Config) -> None:
        """Use another config until `restore`."""
        if config != self.in_force:
            await self._open(config)

    async def restore(self) -> None:
        await self.vary(self.current)

    def _describe_devices(self) -> OpenDevices:
        source = self._controller.devices and self._controller.devices.source
        assert isinstance(source, Instrument)
        return OpenDevices(source.config, source.detector.spec, source.gate.capabilities)

    async def _open(self, config: Config) -> None:
        await self._controller.configure(partial(Instrument, config, self._limits.clock_timeout_s))
        self.in_force = config

    def parse(self, tables: Mapping[str, Any] | str | None, overrides: Mapping[str, Any]) -> Config:
        """A client's config: whole tables, a bundled one's name, or None for the one in force."""
        trusted = [self._first, self.current]
        if tables is None:
            tables = self.current.tables()
        elif isinstance(tables, str):
            if tables not in (bundled := bundled_configs()):
                raise InputError(f"config: none has that name; {suggest(tables, bundled)}")
            tables = read_toml(bundled[tables])
            trusted.append(Config.parse(tables))
        config = Config.parse(tables, overrides)
        for role in ("gate", "detector"):
            _check_local_only(role, getattr(config, role), [getattr(c, role) for c in trusted])
        if not config.controls and not all(c.is_simulated for c in self._first.controls.values()):
            # Keep real controls, or a supply would stay on with its voltage unrecorded.
            config = replace(config, controls=self._first.controls)
        if config.controls:
            # Not even a bundled config may replace the limits that the daemon was started with.
            allowed = [self._first] if self._first.controls else trusted
            _check_controls(config.controls, [other.controls for other in allowed])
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


def _check_controls(
    controls: Mapping[str, ControlSettings], allowed: list[Mapping[str, ControlSettings]]
) -> None:
    if controls in allowed:
        return
    given, fixed = _by_dotted_key(controls), _by_dotted_key(allowed[-1])
    changed = [key for key in given | fixed if given.get(key) != fixed.get(key)]
    raise InputError(
        f"controls.{changed[0]}: a client cannot change the controls, their limits or their "
        "commands; edit the daemon's config file and restart it"
    )


def _by_dotted_key(controls: Mapping[str, ControlSettings]) -> dict[str, Any]:
    return {f"{name}.{key}": value for name, table in controls.items() for key, value in table}
