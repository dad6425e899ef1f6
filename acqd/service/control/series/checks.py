"""Checks every run of a plan before the first one starts. No device is touched."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from typing import Any

from acqd.acquisition.controls import ControlSet
from acqd.acquisition.instrument import frame_scans
from acqd.config import Config
from acqd.errors import AcqdError, InputError
from acqd.hal import Adc, Digitizer, Tdc
from acqd.protocol.plans import SeriesPlan
from acqd.service.control.configuration import Configuration, OpenDevices

_FITTED_TABLES = ("method", "gate", "detector", "drift_tube")


def split_values(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split a run's values into those for controls and those for dotted config keys."""
    for_config = {key: value for key, value in values.items() if "." in key}
    return {key: value for key, value in values.items() if key not in for_config}, for_config


def check_plan(plan: SeriesPlan, configuration: Configuration, controls: ControlSet) -> None:
    """Raise `InputError` for the first value or combination that could not be run."""
    for_controls, for_config = split_values(plan.vary)
    for name, values in for_controls.items():
        for value in values:
            _check_control(controls, "vary", name, value)
    for name, value in plan.after.items():
        _check_control(controls, "after", name, value)
    # Tables are validated alone, so only the fit of method and devices needs every combination.
    by_table: dict[str, dict[str, list[Any]]] = {}
    for key, values in for_config.items():
        by_table.setdefault(key.partition(".")[0], {})[key] = values
    variants = {table: _variants(table, keys, configuration) for table, keys in by_table.items()}
    fitted = [table for table in variants if table in _FITTED_TABLES]
    for combination in product(*(variants[table] for table in fitted)):
        overrides = {key: value for keys, _ in combination for key, value in keys.items()}
        tables = {name: table for name, (_, table) in zip(fitted, combination, strict=True)}
        with _blaming(overrides):
            config = replace(configuration.current, **tables)
            _check_fit(config, configuration.devices)
            if plan.external_start:
                config.require_start_input()


def _variants(
    table: str, keys: Mapping[str, list[Any]], configuration: Configuration
) -> list[tuple[dict[str, Any], Any]]:
    """Each combination of values for the keys of one table, with that table as parsed."""
    variants = []
    for combination in product(*keys.values()):
        with _blaming(overrides := dict(zip(keys, combination, strict=True))):
            if table == "controls":
                raise InputError("a series cannot change a control's settings; vary it by its name")
            variants.append((overrides, getattr(configuration.parse(None, overrides), table)))
    return variants


@contextmanager
def _blaming(overrides: Mapping[str, Any]) -> Iterator[None]:
    try:
        yield
    except AcqdError as error:
        shown = ", ".join(f"{key} = {value!r:.60}" for key, value in overrides.items())
        raise InputError(f"plan: with {shown}: {error}" if shown else f"plan: {error}") from None


def _check_control(controls: ControlSet, table: str, name: str, value: Any) -> None:
    try:
        if name in controls.threads:
            if isinstance(value, bool) or not isinstance(value, int | float):
                raise InputError(f"{name}: {value!r:.60} is not a number")
            if controls.threads[name].settings.is_manual:
                raise InputError(f"{name} is set by hand, so a series cannot change it")
        controls.check(name, value)
    except (InputError, OverflowError) as error:
        raise InputError(f"plan.{table}: {error}") from None


def _check_fit(config: Config, devices: OpenDevices) -> None:
    """Whether the method fits the devices, as far as that can be told without opening others."""
    if config.detector == devices.config.detector:
        spec = devices.spec
    else:
        detector = config.make_detector()
        # A driver's `spec` may need an open device. Its base class's needs only the settings.
        kind: Any = next(kind for kind in (Tdc, Digitizer, Adc) if isinstance(detector, kind))
        spec = kind.spec.fget(detector)
    plan = config.method.plan(spec, config.drift_tube)
    frame_scans(plan)
    if config.gate == devices.config.gate:
        for step in plan.steps:
            devices.capabilities.check(step.program)
