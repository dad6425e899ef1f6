"""All the controls of an instrument."""

import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

from acqd.acquisition.controls.control_thread import ControlThread
from acqd.acquisition.locks import claim_devices
from acqd.clock import awake_s
from acqd.config import make_control
from acqd.errors import InputError, suggest
from acqd.hal import ControlSettings, DeviceError

_FIRST_READING_S = 2.0
_CLOSING_S = 0.5
_CHECK_S = 0.02
_SHUTDOWN_ATTEMPTS = 2


class ControlSet:
    """Only `open`, `shut_down` and `close` block. No control moves unless it is told to."""

    def __init__(self) -> None:
        self.threads: dict[str, ControlThread] = {}
        self._claims = ExitStack()
        self._shutting_down = threading.Lock()

    def open(self, wanted: Mapping[str, ControlSettings]) -> None:
        """Change to these controls. If they differ from the present ones, those are shut down.

        A device that does not answer is no error: it is stale, and is tried again.
        """
        if wanted == {name: thread.settings for name, thread in self.threads.items()}:
            return
        self.shut_down()
        controls = {name: make_control(settings) for name, settings in wanted.items()}
        self._claims.enter_context(claim_devices(controls.values()))
        threads = {name: ControlThread(name, control) for name, control in controls.items()}
        deadline = awake_s() + _FIRST_READING_S
        for thread in threads.values():
            thread.has_tried.wait(max(deadline - awake_s(), 0))
        self.threads = threads

    def check(self, name: str, value: float) -> None:
        """Raise `InputError` unless this control may be set to this value."""
        if name not in self.threads:
            known = suggest(name, self.threads) if self.threads else "the config has none"
            raise InputError(f"there is no control '{name[:100]}'; {known}")
        try:
            self.threads[name].settings.check(value)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def set(self, values: Mapping[str, float]) -> None:
        """Start ramping to all of these values. If one is refused, none moves."""
        for name, value in values.items():
            self.check(name, value)
        if self._shutting_down.locked():
            raise DeviceError("the controls are being shut down")
        for name in values:
            if (thread := self.threads[name]).is_stale:
                raise DeviceError(f"{name} cannot be set: {thread.problem}")
        for name, value in values.items():
            self.threads[name].go_to(value)

    def moving(self) -> list[str]:
        """The controls that are ramping or settling."""
        return [name for name, t in self.threads.items() if t.state in ("ramping", "settling")]

    def failed(self) -> list[str]:
        return [name for name, thread in self.threads.items() if thread.state == "failed"]

    def require_no_failure(self, names: Iterable[str]) -> None:
        for name in names:
            if (thread := self.threads[name]).state == "failed":
                raise DeviceError(f"{name}: {thread.problem}")

    def problems(self) -> list[str]:
        return [f"{name}: {problem}" for name, t in self.threads.items() if (problem := t.problem)]

    def halt_rises(self, reason: str) -> None:
        for thread in self.threads.values():
            thread.halt_rise(reason)

    def on_fault(self) -> None:
        self.halt_rises("the daemon had a fault")
        for thread in self.threads.values():
            if thread.settings.shutdown_on_fault and thread.settings.shutdown is not None:
                thread.go_to(thread.settings.shutdown)

    def frame_facts(self, since: float) -> dict[str, Any]:
        """The readings for a frame that has just ended. `since` is its start, on `awake_s`."""
        threads = self.threads.items()
        means = {name: thread.mean_since(since) for name, thread in threads}
        facts = {
            "readings": {name: mean for name, mean in means.items() if mean is not None},
            "stale": [name for name, thread in threads if thread.is_stale],
            "unsettled": [name for name, thread in threads if thread.was_unsettled_since(since)],
        }
        return {key: held for key, held in facts.items() if held}

    def shut_down(self) -> None:
        """Ramp each control to its shutdown value, however long that takes, and close them all.

        If one cannot be brought there, this raises and leaves them open.
        """
        with self._shutting_down:
            self._ramp_down()
            self.close()

    def _ramp_down(self) -> None:
        self.halt_rises("acqd is shutting down")
        left = {t: t.settings.shutdown for t in self.threads.values()}
        targets = {thread: value for thread, value in left.items() if value is not None}
        for _ in range(_SHUTDOWN_ATTEMPTS):  # a device that has failed is reopened for the next
            for thread, value in targets.items():
                thread.go_to(value)
            while any(thread.state == "ramping" for thread in targets):
                time.sleep(_CHECK_S)
            targets = {t: value for t, value in targets.items() if not t.has_reached(value)}
        if targets:
            causes = "; ".join(f"{thread.name}: {thread.problem}" for thread in targets)
            raise DeviceError(f"not at its shutdown value, so CHECK THE SUPPLY: {causes}")

    def close(self) -> None:
        """Close the devices without changing their outputs."""
        threads, self.threads = self.threads.values(), {}
        for thread in threads:
            thread.close()
        deadline = awake_s() + _CLOSING_S
        for thread in threads:
            thread.join(max(deadline - awake_s(), 0))
        self._claims.close()
