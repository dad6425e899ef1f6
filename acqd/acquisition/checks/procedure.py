"""`acqd check`: tests each device alone, then both together. The gate stays closed throughout."""

import asyncio
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from acqd.acquisition.checks.findings import (
    Finding,
    Observation,
    judge_clock,
    judge_marker,
    judge_signal,
)
from acqd.acquisition.controls import ControlSet
from acqd.acquisition.device_thread import DeviceThread
from acqd.acquisition.instrument import Instrument
from acqd.acquisition.locks import claim_devices
from acqd.config import Config
from acqd.errors import AcqdError
from acqd.hal import Device, Line, NoClockError, Program

PATIENCE_S = 2.0
"""Added to the listening time, so that a driver can report a missing clock."""
_LONGEST_PROBE_S = 0.5
_MARKERS_WANTED = 3
_READ_TIMEOUT_S = 0.05

Report = Callable[[Finding], object]


def check(config: Config, report: Report, listen_s: float, driver_timeout_s: float) -> None:
    """Report each finding as it is made. A driver call that hangs ends the check."""
    asyncio.run(_check(Instrument(config), report, listen_s, driver_timeout_s))
    _check_controls(config, report)


def _check_controls(config: Config, report: Report) -> None:
    """Read each control once. None is set."""
    controls = ControlSet()
    try:
        controls.open(config.controls)
    except AcqdError as error:
        report(Finding("controls", "problem", str(error)))
    with closing(controls):
        for name, control in controls.threads.items():
            if control.problem:
                report(Finding(name, "problem", control.problem))
            elif control.value is None:
                report(Finding(name, "warning", f"has no value yet: acqd set {name}=VALUE"))
            else:
                report(Finding(name, "ok", f"reads {control.value:.6g} {control.settings.unit}"))


async def _check(instrument: Instrument, report: Report, listen_s: float, timeout_s: float) -> None:
    thread = DeviceThread(instrument, timeout_s)
    devices: dict[str, Device[Any]] = {"gate": instrument.gate, "detector": instrument.detector}
    try:
        verdicts = set()
        for subject, device in devices.items():
            report(opened := await thread.call(partial(_open_alone, instrument, subject, device)))
            verdicts.add(opened.verdict)
        if "problem" in verdicts:
            return

        subject = "method"
        await thread.call(instrument.open)
        fits = f"{instrument.config.method.name} fits both devices"
        report(Finding(subject, "ok", f"{fits}; a frame takes {instrument.frame_s:.3g} s"))
        for warning in instrument.warnings:
            report(Finding(subject, "warning", warning))

        subject = "playing"
        spec, probe = instrument.detector.spec, _probe(instrument.programs[0])
        observed = await thread.call(partial(_listen, instrument, probe, listen_s))
        report(judge_clock(observed, spec))
        if observed.ticks:
            report(judge_marker(observed, spec, probe))
            report(judge_signal(observed, spec))
    except AcqdError as error:
        subject = "clock" if isinstance(error, NoClockError) else subject
        report(Finding(subject, "problem", str(error)))
    finally:
        instrument.interrupt.set()
        try:
            await thread.close()
        except AcqdError as error:
            report(Finding("closing", "problem", str(error)))


def _open_alone(instrument: Instrument, role: str, device: Device[Any]) -> Finding:
    try:
        with (
            instrument.calling(f"opening the {role}", is_slow=True),
            claim_devices([device]),
            device,
        ):
            identity = device.identity
    except AcqdError as error:
        return Finding(role, "problem", str(error))
    serial = identity.serial and f"serial {identity.serial}"
    simulated = "no hardware" if identity.simulated else ""
    details = (identity.model, serial, identity.version, simulated)
    return Finding(role, "ok", ", ".join(filter(None, details)))


def _probe(program: Program) -> Program:
    """The program's marker alone. A long period is cut, so that the check stays short."""
    ticks = max(2, round(_LONGEST_PROBE_S * program.tick_hz))
    return replace(program, levels=program.levels[:ticks] & np.uint8(Line.MARKER))


def _listen(instrument: Instrument, probe: Program, listen_s: float) -> Observation:
    gate, detector, observed = instrument.gate, instrument.detector, Observation()
    spec = detector.spec
    ticks_wanted = max(3, listen_s * 1e6 / spec.tick_us)
    # Without markers, wait the full time, so that the gate can report a missing clock.
    markers_wanted = _MARKERS_WANTED if Line.MARKER in probe.lines else 0
    longest_s = max(listen_s, markers_wanted * probe.ticks / probe.tick_hz) + PATIENCE_S

    def call(name: str, method: Callable[[], Any], is_slow: bool = False) -> Any:
        with instrument.calling(name, is_slow):
            return method()

    with ExitStack() as playing:
        playing.callback(call, "stopping the detector", detector.stop)
        playing.callback(call, "closing the gate", gate.stop)
        call("loading the gate", partial(gate.load, probe), is_slow=True)
        order = [detector.start, gate.arm]
        for begin in reversed(order) if spec.makes_clock else order:
            call("arming", begin)
        deadline_s = time.monotonic() + longest_s
        while time.monotonic() < deadline_s and not instrument.interrupt.is_set():
            observed.add(call("reading the detector", partial(detector.read, _READ_TIMEOUT_S)))
            call("polling the gate", gate.poll)
            if observed.ticks >= ticks_wanted and len(observed.marker_ticks) >= markers_wanted:
                break
    return observed
