"""Follows a daemon as any client could, on one thread for all open pages."""

import threading
import time
from array import array
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from acqd.client import Client, Event, RefusedError
from acqd.errors import AcqdError
from acqd.frame import Intensities
from acqd.header import Header
from acqd.protocol.endpoints import is_loopback, tcp_host
from acqd.protocol.records import Status
from acqd.storage.acq import codec
from acqd.view.chromatogram import frame_level
from acqd.view.scales import Floats

KEPT_PREVIEWS = 20
TUNE_POINTS = 3000
"""A tune's charts keep this many previews, which is ten minutes or more."""

_STATUS_INTERVAL_S = 0.3
_SILENCE_S = 2.5
_RETRY_S = 0.5


@dataclass(eq=False)
class Preview:
    """Unpacked only if a page shows it."""

    event: dict[str, Any]
    blobs: tuple[bytes, ...]
    setpoints: tuple[float | None, ...] = ()
    """Those of the controls when it arrived."""
    received_s: float = field(default_factory=time.monotonic)

    @cached_property
    def raw(self) -> Intensities:
        return codec.decode(self.blobs[0])

    @cached_property
    def decoded(self) -> Intensities:
        return codec.decode(self.blobs[1])


@dataclass(eq=False)
class Acquisition:
    """What has arrived of a run, or of a tune. One thread may add while others read."""

    header: Header
    is_tune: bool = False
    previews: deque[Preview] = field(default_factory=lambda: deque(maxlen=KEPT_PREVIEWS))
    frames_seen: int = 0
    _levels: "array[float]" = field(default_factory=lambda: array("d"))

    def add_frame(self, event: dict[str, Any]) -> None:
        level = frame_level(event["raw_total"], event["accumulations"], self.header.axes)
        self._levels.extend(array("d", (event["start_s"], level, bool(event["flags"]))))
        if self.is_tune:
            del self._levels[: -3 * TUNE_POINTS]
        self.frames_seen += 1

    def levels(self) -> Floats:
        """Three rows: each frame's start, its total, and whether it is flagged."""
        return np.array(self._levels[:]).reshape(-1, 3).T


class Watcher:
    def __init__(self, connect: Callable[[], Client]) -> None:
        self.connect = connect
        self.status: Status | None = None
        """None while the daemon does not answer."""
        self.problem = ""
        self.acquisition: Acquisition | None = None
        self.method: dict[str, Any] | None = None
        """The `[method]` table in force."""
        self._last_run_id = ""
        self._client = connect()
        self._client.timeout_s = _SILENCE_S
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="watcher", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing.set()
        self._thread.join()  # or the interpreter's exit closes its sockets under it

    @property
    def data_dir(self) -> Path | None:
        """The daemon's folder of runs, if that is on this computer."""
        status, host = self.status, tcp_host(self._client.endpoint)
        if status is None or not status["data_dir"] or not (host is None or is_loopback(host)):
            return None
        return Path(status["data_dir"])

    def _watch(self) -> None:
        with self._client:
            try:
                while not self._closing.is_set():
                    try:
                        self._follow()
                    except AcqdError as error:
                        self.status, self.problem = None, str(error)
                        self._closing.wait(_RETRY_S)
            except Exception as error:  # or the page would show the last state for ever
                self.status, self.problem = None, f"restart acqd view: unexpected {error!r}"
                raise

    def _follow(self) -> None:
        """Returns when the events move to another endpoint, as after a restart."""
        endpoints = self._client.status()["endpoints"]
        with self._client.subscribe(("state", "frame", "preview")) as events:
            while not self._closing.is_set() and self._ask()["endpoints"] == endpoints:
                due = time.monotonic() + _STATUS_INTERVAL_S
                while (left_s := due - time.monotonic()) > 0 and (event := events.receive(left_s)):
                    self._take(event)

    def _ask(self) -> Status:
        status = self._client.status()
        tune, run = status["tune"], status["run"]
        if tune is not None:
            if self.acquisition is None or self.acquisition.header.run_id != tune["id"]:
                self._take_header(tune["id"], is_tune=True)
        # Once a tune has ended, its last frame stays, although the status is of an earlier run.
        elif run and run["id"] != self._last_run_id and self._take_header(run["id"], is_tune=False):
            self._last_run_id = run["id"]
        if tune is not None and run is not None:
            self._last_run_id = run["id"]
        try:
            self.method = self._client.call("config").get("method")
        except RefusedError:  # a replay has no config
            self.method = None
        self.status = status
        return status

    def _take_header(self, run_id: str, is_tune: bool) -> bool:
        """False if the daemon has moved on since it named `run_id`."""
        try:
            header = Header.parse(self._client.call("header"))
        except RefusedError:
            return False
        if header.run_id == run_id:
            self.acquisition = Acquisition(header, is_tune)
        return header.run_id == run_id

    def _take(self, event: Event) -> None:
        data, seen = event.data, self.acquisition
        is_known = seen is not None and data.get("run_id") == seen.header.run_id
        if event.topic == "state" or (event.topic == "preview" and not is_known):
            self._ask()
        if (seen := self.acquisition) is None or data.get("run_id") != seen.header.run_id:
            return
        if event.topic == "frame" or seen.is_tune:  # a tune sends only previews
            seen.add_frame(data)
        if event.topic == "preview":
            controls = self.status["controls"].values() if self.status else ()
            setpoints = tuple(control["setpoint"] for control in controls)
            seen.previews.append(Preview(data, event.blobs, setpoints))
