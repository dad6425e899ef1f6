"""Checks every run of a plan before the first one starts. No device is touched."""

from collections.abc import Mapping
from itertools import product
from typing import Any

from acqd.acquisition.controls import ControlSet
from acqd.config import Config
from acqd.errors import AcqdError, InputError
from acqd.frame import MAX_SCANS
from acqd.hal import Adc, Tdc
from acqd.protocol.plans import SeriesPlan
from acqd.service.control.configuration import Configuration, OpenDevices


def split_values(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those for controls, and those for config keys, which all have a dot."""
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
    for combination in product(*for_config.values()):
        overrides = dict(zip(for_config, combination, strict=True))
        try:
            config = configuration.parse(None, overrides)
            _check_fit(config, configuration.devices)
            if config.controls != configuration.current.controls:
                raise InputError("a series cannot change the controls")
            if plan.external_start and not config.make_gate().has_start_input:
                raise InputError("external_start: the gate has no start input")
        except AcqdError as error:
            shown = ", ".join(f"{key} = {value!r:.60}" for key, value in overrides.items())
            raise InputError(
                f"plan: with {shown}: {error}" if shown else f"plan: {error}"
            ) from None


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
        nominal: Any = Tdc.spec if isinstance(detector, Tdc) else Adc.spec
        spec = nominal.fget(detector)
    steps = config.method.plan(spec, config.drift_tube).steps
    if (scans := sum(step.rows for step in steps)) > MAX_SCANS:
        raise InputError(f"method: a frame has {scans} scans; the limit is {MAX_SCANS}")
    if config.gate == devices.config.gate:
        for step in steps:
            devices.capabilities.check(step.program)
