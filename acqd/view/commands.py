"""The buttons and forms that drive a daemon. A read-only page has none of this."""

import threading
import tomllib
from functools import partial
from typing import Any

from acqd.errors import AcqdError, InputError
from acqd.methods import known_methods
from acqd.view.feed import Actions, Form
from acqd.view.markup import render
from acqd.view.method_form import method_fields, method_table
from acqd.view.watcher import Watcher

_ENABLED_IN = {
    "tune": ("idle",),
    "start": ("idle", "tuning"),
    "stop": ("arming", "tuning", "running"),
    # A daemon that is slow to answer may still hear this one.
    "abort": ("arming", "tuning", "running", "stopping", "disconnected"),
    "reset": ("fault",),
}


class Commands:
    def __init__(self, watcher: Watcher) -> None:
        self.refusal = ""
        """Why the daemon refused the last command."""
        self._watcher = watcher
        self._method_in_force: dict[str, Any] | None = None
        self._method_form = ""

    def sections(self) -> dict[str, str]:
        if (method := self._watcher.method) is not None and method != self._method_in_force:
            self._method_in_force = method
            self._show_method({"name": method["name"]})
        status = self._watcher.status
        state = status["state"] if status else "disconnected"
        enabled = {command: state in states for command, states in _ENABLED_IN.items()}
        if status and status["queue"]["active"]:  # which is idle between its runs
            enabled |= {"tune": False, "start": False, "abort": True}
        if status and any(control["state"] != "steady" for control in status["controls"].values()):
            enabled["abort"] = True  # which halts a ramp
        return {"buttons": render("buttons", enabled), "method": self._method_form}

    def actions(self) -> Actions:
        plain = ("tune", "stop", "abort", "reset", "pause", "resume", "clear")
        return {
            **{name: partial(self._press, name) for name in plain},
            "start": self._start,
            "set": self._set,
            "method": self._show_method,
            "configure": lambda form: self._send("configure", None, {"method": method_table(form)}),
            "series": self._queue_series,
        }

    def _press(self, command: str, form: Form) -> None:
        self._send(command)

    def _start(self, form: Form) -> None:
        sample = {"name": form["sample"], "notes": form["notes"]}
        self._send(
            "start",
            form["name"].strip() or None,
            _number(form, "frames", int),
            duration_s=_number(form, "seconds", float),
            external_start="external_start" in form,
            sample={key: text for key, text in sample.items() if text},
        )

    def _set(self, form: Form) -> None:
        values = {name: _number(form, name, float) for name in form if form[name].strip()}
        if not values:
            raise InputError("type a new value beside a control, and then press Set")
        self._send("set", values)

    def _show_method(self, form: Form) -> None:
        if in_force := self._method_in_force:
            names = sorted({*known_methods(), in_force["name"]})
            fields = method_fields(form["name"], in_force)
            self._method_form = render("method", names, form["name"], fields)

    def _queue_series(self, form: Form) -> None:
        try:
            plan = tomllib.loads(form["plan"])
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"the plan is not valid TOML: {error}") from None
        self._send("series", plan)

    def _send(self, command: str, *arguments: Any, **options: Any) -> None:
        def call() -> None:
            try:
                with self._watcher.connect() as client:
                    getattr(client, command)(*arguments, **options)
            except AcqdError as error:
                self.refusal = f"{command.title()}: {error}"

        self.refusal = ""
        # Each command has a thread and a socket of its own, so that Abort waits for no other.
        threading.Thread(target=call, name=command, daemon=True).start()


def _number(form: Form, name: str, kind: type[int] | type[float]) -> float | None:
    try:
        return kind(form[name]) if form[name].strip() else None
    except ValueError:
        wanted = "a whole number" if kind is int else "a number"
        raise InputError(f"{name} must be {wanted}, not {form[name]!r:.40}") from None
