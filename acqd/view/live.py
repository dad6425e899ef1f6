"""What a page shows of a daemon, and the buttons that drive it."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

from bokeh.layouts import column, row
from bokeh.models.widgets import Button, NumericInput, Select, TextInput

from acqd.client import Client
from acqd.errors import AcqdError
from acqd.frame import Intensities, RunningSum
from acqd.header import Header
from acqd.protocol.records import Status
from acqd.view.report import Report, header_facts
from acqd.view.scene import Scene, sum_caption
from acqd.view.totals import Totals
from acqd.view.watcher import KEPT_PREVIEWS, Preview, Watcher

_DEPTHS = {"the newest frame": 1} | {f"the sum of the last {n}": n for n in (5, KEPT_PREVIEWS)}
_LONG_FRAME_S = 2.0
_NOTABLE_DELAY_S = 2.0
_ENABLED_IN = {
    "start": ("idle",),
    "stop": ("arming", "running"),
    # A daemon that is slow to answer may still hear this one.
    "abort": ("arming", "running", "stopping", "disconnected"),
    "reset": ("fault",),
}


class LiveFeed:
    is_live = True

    def __init__(self, watcher: Watcher, read_only: bool, is_locked: bool = False) -> None:
        self._is_locked = is_locked
        self._watcher = watcher
        self._shown: list[Preview] = []
        self._scene: Scene | None = None
        self._depth = Select(title="Show", name="depth")
        self._depth.update(options=list(_DEPTHS), value=next(iter(_DEPTHS)))
        self._panel = None if read_only else _Panel(watcher.connect)
        self.controls = [*(self._panel.rows if self._panel else ()), self._depth]

    @property
    def totals(self) -> Totals | None:
        return None if (run := self._watcher.run) is None else run.totals

    def scene(self) -> Scene | None:
        if (run := self._watcher.run) is None:
            return None
        previews = list(run.previews.copy())[-_DEPTHS.get(self._depth.value, 1) :]
        if previews != self._shown:
            self._scene = _scene(run.header, previews) if previews else None
            self._shown = previews
        return self._scene

    def report(self) -> Report:
        status, run = self._watcher.status, self._watcher.run
        if status is None:
            problem = self._watcher.problem
            report = Report("disconnected" if problem else "connecting", errors=[problem])
        else:
            report = _daemon_report(status)
            if status["run"] and run and run.header.run_id == status["run"]["id"]:
                report.facts |= header_facts(run.header)
        if self._is_locked:
            report.warnings.append("to use the controls, open the address that `acqd view` printed")
        if self._panel is not None:
            self._panel.follow(report.state)
            report.errors.insert(0, self._panel.refusal)
        return report

    def close(self) -> None:
        """The watcher serves other pages too."""


class _Panel:
    def __init__(self, connect: Callable[[], Client]) -> None:
        self.refusal = ""
        self._connect = connect
        self._name = TextInput(title="Run name", placeholder="from the time", name="run_name")
        self._frames = NumericInput(title="Frames", placeholder="no limit", low=1, name="frames")
        self._sample = TextInput(title="Sample", placeholder="as configured", name="sample")
        self._notes = TextInput(title="Notes", name="notes")
        self._buttons = {
            command: Button(label=command.title(), name=command, disabled=True)
            for command in _ENABLED_IN
        }
        self._buttons["start"].button_type = "success"
        self._buttons["abort"].button_type = "danger"
        for command, button in self._buttons.items():
            button.on_click(partial(self._press, command))
        lines = [self._buttons.values(), (self._name, self._frames), (self._sample, self._notes)]
        self.rows = [column([row(*line, sizing_mode="stretch_width") for line in lines])]

    def follow(self, state: str) -> None:
        for command, button in self._buttons.items():
            button.disabled = state not in _ENABLED_IN[command]

    def _press(self, command: str) -> None:
        params: dict[str, Any] = {}
        if command == "start":
            sample = {"name": self._sample.value, "notes": self._notes.value}
            params = {
                "name": self._name.value.strip() or None,
                "frames": self._frames.value,
                "sample": {key: text for key, text in sample.items() if text},
            }
        self.refusal = ""
        # Each has a thread and a socket of its own, so that Abort waits for no other.
        asyncio.get_running_loop().run_in_executor(None, self._send, command, params)

    def _send(self, command: str, params: dict[str, Any]) -> None:
        try:
            with self._connect() as client:
                getattr(client, command)(**params)
        except AcqdError as error:
            self.refusal = f"{command.title()}: {error}"


def _scene(header: Header, previews: list[Preview]) -> Scene:
    newest = previews[-1].facts
    # As in a stored run, a frame that lost sync is shown alone but never added to others.
    previews = [p for p in previews if "lost_sync" not in p.facts["flags"]] or previews[-1:]
    flags = {flag for preview in previews for flag in preview.facts["flags"]}
    return Scene(
        header,
        None if newest["decoder"] == "none" else _sum([preview.raw for preview in previews]),
        _sum([preview.decoded for preview in previews]),
        newest["decoder"],
        sum_caption([preview.facts["number"] for preview in previews]),
        tuple(f"the frames shown are flagged as {flag}" for flag in sorted(flags)),
    )


def _sum(terms: list[Intensities]) -> Intensities:
    total = RunningSum()
    for term in terms:
        total.add(term)
    return total.total()


def _daemon_report(status: Status) -> Report:
    report = Report(status["state"], warnings=list(status["warnings"]))
    if status["state"] == "fault":
        report.errors.append(status["reason"])
    else:
        report.reason = status["reason"]
    if run := status["run"]:
        wanted = run["frames_requested"]
        report.done = _share_done(status)
        report.facts = {
            "Run": run["name"],
            "Verdict": run["verdict"] or "",
            "Acquired": f"{run['frames_acquired']:,}" + (f" of {wanted:,}" if wanted else ""),
            "Stored": f"{run['frames_stored']:,}",
            "Decoded": f"{run['frames_decoded']:,}",
            "Lost": f"{run['frames_lost']:,}",
            "Flagged": f"{run['frames_flagged']:,}",
        }
        report.errors += [f"{n:,} frames lost: {cause}" for cause, n in run["losses"].items()]
        if run["frames_failed"]:
            report.errors.append(f"{run['frames_failed']:,} frames could not be decoded")
        report.warnings += run["warnings"]
    frame_s, lease = status["frame_s"], status["lease"]
    report.facts |= {
        "Method": status["method"] + (f", {frame_s:.3g} s a frame" if frame_s else ""),
        "Workers": str(status["workers"]),
        "Leased to": lease["owner"] if lease else "",
    }
    if not status["workers"]:
        report.warnings.append("no worker: frames are stored, but not decoded or shown")
    elif run and frame_s and (run["backlog"] - 1) * frame_s > _NOTABLE_DELAY_S:
        report.warnings.append(f"decoding is {run['backlog']:,} frames behind, and so is this page")
    return report


def _share_done(status: Status) -> float | None:
    """Of the run or, if that has no end and its frames are long, of the frame in progress."""
    run, frame_s = status["run"], status["frame_s"]
    assert run is not None
    of_frame: float | None = None
    if status["state"] == "running" and frame_s and frame_s >= _LONG_FRAME_S:
        of_frame = min(
            max((status["acquired_s"] or 0.0) / frame_s - run["frames_acquired"], 0.0), 1.0
        )
    if run["frames_requested"] is None:
        return of_frame
    return float((run["frames_acquired"] + (of_frame or 0.0)) / run["frames_requested"])
