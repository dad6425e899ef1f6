"""`acqd.Client`: sends a daemon JSON-RPC requests."""

import json
import math
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

import zmq

from acqd.client.events import Subscription
from acqd.errors import AcqdError, InputError
from acqd.protocol import DEFAULT_CONTROL
from acqd.protocol.endpoints import ClientKeys, connect, reachable

if TYPE_CHECKING:  # it imports pydantic and NumPy
    from acqd.protocol.records import SeriesStatus, Status, WaitingRuns

_POLL_S = 0.05
_SLOW_COMMAND_S = 300.0


class NoAnswerError(AcqdError, TimeoutError):
    """The daemon did not answer in time. It may still have acted on the request."""


class RefusedError(AcqdError):
    """The daemon answered with an error. `code` is its JSON-RPC code."""

    def __init__(self, message: str, code: int = -32000) -> None:
        super().__init__(message)
        self.code = code


class Client:
    """Commands return the daemon's status. No request is ever sent twice.

    After a timeout the same client works again, as soon as there is a daemon.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_CONTROL,
        timeout_s: float = 5.0,
        *,
        key: Path | str | None = None,
        daemon_key: Path | str | None = None,
        lease: str | None = None,
    ) -> None:
        self.endpoint = endpoint
        self.timeout_s = timeout_s
        self._keys = ClientKeys.given(key, daemon_key)
        self._lease = lease
        self._started: str | None = None
        """The id of the run that this client has started, and not yet waited for."""
        self._in_use = threading.Lock()
        # This only checks the endpoint and the keys. ZeroMQ never retries a refused handshake, so
        # a connection made ahead of the first request could be dead by then.
        self._connect()
        self._disconnect()

    def status(self, run_id: str | None = None) -> "Status":
        """With `run_id`, `run` describes that run, or is None if it is not among the last 100."""
        return cast("Status", self.call("status", run_id=run_id))

    def config(self) -> dict[str, Any]:
        """Every setting in force, as tables that `configure` takes."""
        return self.call("config")

    def header(self) -> dict[str, Any]:
        """The header of the tune, or of the current or last run."""
        return self.call("header")

    def discover(self) -> dict[str, Any]:
        """The daemon's methods, as an OpenRPC document."""
        return self.call("rpc.discover")

    def configure(
        self,
        config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        overrides: Mapping[str, Any] | None = None,
        *,
        set: Mapping[str, Any] | None = None,
    ) -> "Status":
        """Change to a TOML file, a bundled config or whole tables, and then set dotted keys.

        A file is read here, not by the daemon. `overrides` is another name for `set`.
        """
        if isinstance(config, os.PathLike) or (isinstance(config, str) and _is_path(config)):
            config = _read_tables(config)
        keys = {**(overrides or {}), **(set or {})}
        return self._slow_command("configure", config=config, set=keys)

    def set(self, values: Mapping[str, float] | None = None, **named: float) -> "Status":
        """Start ramping controls, as in `set(drift_v=3000)`. See `wait_settled`."""
        return self._command("set", values={**(values or {}), **named})

    def tune(self) -> "Status":
        """Acquire and publish `preview` events, keeping no file, until `stop` or `start`."""
        return self._command("tune")

    def start(
        self,
        name: str | None = None,
        frames: int | None = None,
        *,
        sample: Mapping[str, str] | None = None,
        token: str | None = None,
        duration_s: float | None = None,
        external_start: bool = False,
    ) -> "Status":
        """Start a run. Repeating a call with the same name or token never starts a second."""
        status = self._command(
            "start",
            name=name,
            frames=frames,
            sample=sample,
            token=token,
            duration_s=duration_s,
            external_start=external_start or None,
        )
        self._started = status["run"]["id"] if status["run"] else None
        return status

    def stop(self) -> "Status":
        """End the run after the frame in progress, or end the tuning."""
        return self._command("stop")

    def abort(self) -> "Status":
        """Close the gate now. What has been acquired is kept."""
        return cast("Status", self.call("abort"))

    def reset(self) -> "Status":
        """Reopen the devices, and leave the fault state."""
        return self._slow_command("reset")

    def series(self, plan: str | os.PathLike[str] | Mapping[str, Any]) -> "Status":
        """Queue the runs of a plan: a TOML file, or its tables. See `wait_series`."""
        tables = plan if isinstance(plan, Mapping) else _read_tables(plan)
        self._started = None
        return self._slow_command("series", plan=tables)

    def queue(self) -> "WaitingRuns":
        """The runs that wait, in order. The status says whether the queue is paused."""
        return cast("WaitingRuns", self.call("queue"))

    def pause(self) -> "Status":
        """Start no more runs from the queue. One that is in progress goes on."""
        return self._command("pause")

    def resume(self) -> "Status":
        """Go on with the queue. A run that was cut short is made again."""
        return self._command("resume")

    def clear(self) -> "Status":
        """Drop the runs that wait. One that is in progress goes on."""
        return self._command("clear")

    def lease(self, owner: str, seconds: float) -> str:
        """Take or renew exclusive control of the daemon. Returns the lease's token."""
        self._lease = str(
            self.call("lease", owner=owner, seconds=seconds, lease=self._lease)["lease"]
        )
        return self._lease

    def release(self) -> "Status":
        return self._command("release")

    def wait(
        self,
        timeout_s: float = math.inf,
        *,
        run_id: str | None = None,
        on_status: Callable[["Status"], object] = lambda status: None,
    ) -> "Status":
        """Wait for run `run_id`, or else for the one that this client started, or else until idle.

        The status returned describes that run, even if another has followed it.
        """
        deadline, run_id = time.monotonic() + timeout_s, run_id or self._started
        while True:
            status = self.status()
            is_followed = run_id and status["run"] and status["run"]["id"] != run_id
            if is_followed and (own := self.status(run_id))["run"]:
                status = own
                break
            in_series = not run_id and "queue" in status and status["queue"]["active"]
            if status["state"] in ("idle", "fault") and not in_series:
                break
            if time.monotonic() > deadline:
                raise NoAnswerError(f"the daemon is still {status['state']} after {timeout_s:g} s")
            on_status(status)
            time.sleep(_POLL_S)
        self._started = None
        return status

    def wait_series(
        self,
        series_id: str | None = None,
        on_progress: Callable[["SeriesStatus"], object] = lambda series: None,
    ) -> "Status":
        """Wait for a series, by default the last queued. Raises if runs or frames are missing."""
        while True:
            queue = (status := self.status())["queue"]
            known = {series["id"]: series for series in (*queue["ended"], *queue["series"])}
            if (series := known.get(series_id := series_id or next(reversed(known), ""))) is None:
                raise AcqdError("the daemon knows no such series")
            on_progress(series)
            # Once the last series has ended, the queue stays active until the config is restored.
            if not queue["active"] or (series in queue["ended"] and queue["series"]):
                break
            time.sleep(_POLL_S)
        if series["done"] < series["runs"]:
            cause = "cleared" if series in queue["ended"] else f"paused: {queue['reason']}"
            raise AcqdError(
                f"after {series['done']} of {series['runs']} runs, the queue was {cause}"
            )
        if series["frames_lost"]:
            raise AcqdError(f"{series['frames_lost']} frames were lost; see `acqd list`")
        if queue["reason"] and not queue["series"]:
            raise AcqdError(queue["reason"])
        return status

    def wait_settled(self, *names: str) -> "Status":
        """Wait until these controls, or all, have settled. Raises if one of them fails."""
        while True:
            status = self.status()
            controls = {n: c for n, c in status["controls"].items() if n in names or not names}
            if unknown := [name for name in names if name not in controls]:
                raise InputError(f"the daemon has no control '{unknown[0]}'")
            for name, control in controls.items():
                if control["state"] == "failed":
                    raise AcqdError(f"{name}: {control['problem']}")
            if all(control["state"] == "steady" for control in controls.values()):
                return status
            time.sleep(_POLL_S)

    def subscribe(self, topics: Iterable[str] = ("state", "frame", "result")) -> Subscription:
        """Listen to events. The topic `preview` carries whole frames."""
        endpoint = reachable(self.status()["endpoints"]["events"], self.endpoint)
        socket = connect(zmq.SUB, endpoint, self._keys, rcvhwm=100)
        for topic in topics:
            socket.subscribe(topic)
        return Subscription(socket)

    def call(self, method: str, **params: Any) -> dict[str, Any]:
        """Any JSON-RPC method."""
        return self._request(method, params, self.timeout_s)

    def close(self) -> None:
        self._disconnect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _command(self, method: str, **params: Any) -> "Status":
        if method not in ("stop", "set"):
            self._started = None
        return cast("Status", self.call(method, lease=self._lease, **params))

    def _slow_command(self, method: str, **params: Any) -> "Status":
        # Opening devices or checking a plan can take long, but a missing daemon must show at once.
        self.status()
        params["lease"] = self._lease
        return cast("Status", self._request(method, params, max(self.timeout_s, _SLOW_COMMAND_S)))

    def _request(self, method: str, params: dict[str, Any], timeout_s: float) -> dict[str, Any]:
        given = {name: value for name, value in params.items() if value is not None}
        request = json.dumps(
            {"jsonrpc": "2.0", "id": 1, "method": method, "params": given}, default=_plain
        )
        with self._in_use:
            if self._socket.closed:
                self._connect()
            try:
                self._socket.send_string(request)
                if not self._socket.poll(math.ceil(timeout_s * 1e3)):
                    raise NoAnswerError(
                        f"no answer from {self.endpoint} within {timeout_s:g} s: is `acqd serve` "
                        f"running there{', and does it allow this key' if self._keys else ''}?"
                    )
                reply = json.loads(self._socket.recv())
            except BaseException:
                self._disconnect()  # or the request could still be delivered, long after
                raise
        if "error" in reply:
            raise RefusedError(reply["error"]["message"], reply["error"]["code"])
        return dict(reply["result"])

    def _connect(self) -> None:
        self._socket = connect(zmq.REQ, self.endpoint, self._keys)
        self._disconnect = weakref.finalize(self, self._socket.close)


def _is_path(name: str) -> bool:
    """Whether `name` is a file, rather than a bundled config."""
    return Path(name).is_file() or name.lower().endswith(".toml")


def _read_tables(path: str | os.PathLike[str]) -> dict[str, Any]:
    from acqd.storage.text import read_toml  # late, because it imports NumPy

    # TOML has dates and JSON has none: the daemon then names the key that holds one.
    return dict(json.loads(json.dumps(read_toml(Path(path)), default=str)))


def _plain(value: Any) -> Any:
    """Convert a NumPy number or array, a range or a mapping to a JSON type."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, range):
        return list(value)
    raise InputError(f"cannot send a {type(value).__name__} to the daemon")
