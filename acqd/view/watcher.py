"""Follows a daemon as any client could, on one thread for all open pages."""

import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

from acqd.client import Client, Event
from acqd.errors import AcqdError
from acqd.frame import Intensities
from acqd.header import Header
from acqd.protocol.records import Status
from acqd.storage.acq import codec
from acqd.view.totals import Totals

KEPT_PREVIEWS = 20

_STATUS_INTERVAL_S = 0.3
_SILENCE_S = 2.5
_RETRY_S = 0.5


@dataclass(eq=False)
class Preview:
    """Unpacked only if a page shows it."""

    facts: dict[str, Any]
    blobs: tuple[bytes, ...]

    @cached_property
    def raw(self) -> Intensities:
        return codec.decode(self.blobs[0])

    @cached_property
    def decoded(self) -> Intensities:
        return codec.decode(self.blobs[1])


@dataclass(eq=False)
class SeenRun:
    header: Header
    totals: Totals
    previews: deque[Preview] = field(default_factory=lambda: deque(maxlen=KEPT_PREVIEWS))


class Watcher:
    def __init__(self, connect: Callable[[], Client]) -> None:
        self.connect = connect
        self.status: Status | None = None
        """None while the daemon does not answer."""
        self.problem = ""
        self.run: SeenRun | None = None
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
            while not self._closing.is_set():
                self._take_status(status := self._client.status())
                if status["endpoints"] != endpoints:
                    return
                due = time.monotonic() + _STATUS_INTERVAL_S
                while (left_s := due - time.monotonic()) > 0 and (event := events.receive(left_s)):
                    self._take(event)

    def _take_status(self, status: Status) -> None:
        if status["run"] and (self.run is None or self.run.header.run_id != status["run"]["id"]):
            header = Header.parse(self._client.call("header"))
            if self.run is None or self.run.header.run_id != header.run_id:
                self.run = SeenRun(header, Totals(header.axes.unit))
        self.status = status

    def _take(self, event: Event) -> None:
        facts, run = event.data, self.run
        if event.topic == "state":
            self._take_status(self._client.status())
        elif run is not None and facts["run_id"] == run.header.run_id:
            if event.topic == "frame":
                run.totals.add(facts["start_s"], facts["raw_total"], bool(facts["flags"]))
            else:
                run.previews.append(Preview(facts, event.blobs))
