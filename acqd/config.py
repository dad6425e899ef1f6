"""Loads and validates a config: devices, method, drift tube and sample."""

import copy
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import Field, PositiveFloat

from acqd.errors import FileError, InputError, suggest
from acqd.hal import Control, ControlSettings, Detector, Device, DeviceSettings, Gate
from acqd.hal.registry import load_driver
from acqd.header import DriftTube, Sample
from acqd.methods import Method, known_methods, parse_method
from acqd.readings import CONTROL_NAME, TUBE_CONTROLS
from acqd.settings import Settings
from acqd.storage.text import read_toml


class MassCalibration(Settings):
    """Flight time = √(m/z) / slope + intercept."""

    slope_per_us: PositiveFloat
    """√(m/z) gained in a microsecond of flight."""
    intercept_us: float = 0.0
    """The delay from extraction pulse to flight."""


class _Tables(Settings):
    gate: dict[str, Any]
    detector: dict[str, Any]
    method: dict[str, Any]
    drift_tube: DriftTube | None = None
    mass_calibration: MassCalibration | None = None
    sample: Sample = Sample()
    controls: dict[str, dict[str, Any]] = Field(default_factory=dict, max_length=100)


@dataclass(frozen=True)
class Config:
    gate: DeviceSettings
    detector: DeviceSettings
    method: Method
    drift_tube: DriftTube | None
    mass_calibration: MassCalibration | None
    sample: Sample
    controls: Mapping[str, ControlSettings] = field(default_factory=dict)

    @classmethod
    def parse(cls, tables: Mapping[str, Any], overrides: Mapping[str, Any] = {}) -> "Config":
        """Validate a config's tables, after setting each dotted key of `overrides`."""
        parsed = _Tables.parse(_overridden(_for_method(tables, overrides), overrides))
        return cls(
            _device_settings(parsed.gate, "gate", Gate),
            _device_settings(parsed.detector, "detector", Detector),
            parse_method(parsed.method),
            parsed.drift_tube,
            parsed.mass_calibration,
            parsed.sample,
            {name: _control_settings(name, table) for name, table in parsed.controls.items()},
        )

    def tables(self) -> dict[str, Any]:
        """Every setting, defaults included, in the form that `parse` takes."""
        tables = _dumped(vars(self))
        return tables | {"controls": _dumped(self.controls)} if self.controls else tables

    def make_gate(self) -> Gate[Any]:
        gate = load_driver(self.gate.driver)(self.gate)
        assert isinstance(gate, Gate)
        return gate

    def require_start_input(self) -> None:
        if not self.make_gate().has_start_input:
            raise InputError("external_start: the gate has no start input")

    def make_detector(self) -> Detector[Any, Any]:
        detector = load_driver(self.detector.driver)(self.detector)
        assert isinstance(detector, Detector)
        return detector


def make_control(settings: ControlSettings) -> Control[Any]:
    control = load_driver(settings.driver)(settings)
    assert isinstance(control, Control)
    return control


def load_config(name_or_path: str, assignments: Iterable[str] | None = None) -> Config:
    """Read a TOML file or a bundled config, and apply `key=value` assignments."""
    return Config.parse(read_toml(find_config(name_or_path)), parse_assignments(assignments))


def control_names(name_or_path: str) -> list[str]:
    """The names of a config's controls. The config is not validated."""
    controls = read_toml(find_config(name_or_path)).get("controls")
    return list(controls) if isinstance(controls, dict) else []


def bundled_configs() -> dict[str, Path]:
    package = Path(__file__).parent
    # A wheel carries them inside the package, and a checkout beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_config(name_or_path: str) -> Path:
    path, bundled = Path(name_or_path), bundled_configs()
    if path.is_file():
        return path
    if name_or_path in bundled:
        return bundled[name_or_path]
    raise FileError(
        f"'{name_or_path}' is neither a file nor a bundled config; {suggest(name_or_path, bundled)}"
    )


def _dumped(tables: Mapping[str, Any]) -> dict[str, Any]:
    return {k: t.model_dump(mode="json") for k, t in tables.items() if isinstance(t, Settings)}


def _for_method(tables: Mapping[str, Any], overrides: Mapping[str, Any]) -> Mapping[str, Any]:
    """When `method.name` is overridden, drop the keys that only the old method has."""
    table, known = tables.get("method"), known_methods()
    if not isinstance(table, Mapping):
        return tables
    old, new = known.get(str(table.get("name"))), known.get(str(overrides.get("method.name")))
    if old is None or new is None:
        return tables
    dropped = old.model_fields.keys() - new.model_fields.keys()
    return {**tables, "method": {key: table[key] for key in table if key not in dropped}}


def _overridden(tables: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    result = copy.deepcopy(dict(tables))
    for dotted, value in overrides.items():
        *parents, key = dotted.split(".")
        table: Any = result
        try:
            for name in parents:
                if isinstance(table, list):
                    table = table[int(name)]
                else:
                    table[name] = table.get(name) or {}
                    table = table[name]
            table[int(key) if isinstance(table, list) else key] = value
        except (AttributeError, IndexError, TypeError, ValueError):
            raise InputError(f"{dotted}: there is no such table or list entry to set") from None
    return result


def _device_settings(table: dict[str, Any], role: str, kind: type[Any]) -> DeviceSettings:
    if "driver" not in table:
        raise InputError(f"{role}.driver: is missing")
    try:
        driver: type[Device[Any]] = load_driver(str(table["driver"]))
    except InputError as error:
        raise InputError(f"{role}.driver: {error}") from None
    if not issubclass(driver, kind):
        raise InputError(
            f"{role}.driver: '{table['driver']}' does not drive a {kind.__name__.lower()}"
        )
    return driver.settings_model.parse(table, role)


def _control_settings(name: str, table: dict[str, Any]) -> ControlSettings:
    if not CONTROL_NAME.fullmatch(name):
        raise InputError(f"controls.{name[:100]}: a name is a letter, then letters, digits or _")
    settings = _device_settings(table, f"controls.{name}", Control)
    assert isinstance(settings, ControlSettings)
    if (unit := TUBE_CONTROLS.get(name, settings.unit)).lower() != settings.unit.lower():
        raise InputError(
            f"controls.{name}.unit: must be {unit}, as mobilities are computed from it"
        )
    return settings


def parse_assignments(assignments: Iterable[str] | None) -> dict[str, Any]:
    """`a.b=value` as given to `--set`. Lists and tables are TOML, and `null` unsets."""
    overrides = {}
    for assignment in assignments or ():
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set takes KEY=VALUE, not '{assignment}'")
        overrides[key.strip()] = _value(text.strip())
    return overrides


def _value(text: str) -> Any:
    # A bare value stays text until its setting gives it a type: a bit string is not a number.
    if text == "null":
        return None
    if not text.startswith(("[", "{", '"', "'")):
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text
