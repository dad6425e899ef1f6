"""Prints the daemon's status and a run's counts, and shows a run's progress."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from acqd.cli.console import print_fields, print_json, progress_bars, warn
from acqd.errors import AcqdError, InputError

if TYPE_CHECKING:
    from acqd.protocol.records import QueueStatus, Status


def run_fields(run: Mapping[str, Any]) -> dict[str, Any]:
    counts = [f"{run[f'frames_{stage}']} {stage}" for stage in ("acquired", "stored", "decoded")]
    counts.append(f"{run['frames_lost']} lost")
    counts += [f"{n} {stage}" for stage in ("flagged", "failed") if (n := run[f"frames_{stage}"])]
    return {
        "run": run["path"],
        "frames": ", ".join(counts),
        "losses": ", ".join(f"{frames} {cause}" for cause, frames in run["losses"].items()),
        "verdict": ": ".join(filter(None, [run["verdict"], run["reason"]])),
    }


def require_no_losses(run: Mapping[str, Any]) -> None:
    if run["frames_lost"]:
        raise AcqdError(f"{run['frames_lost']} frames were lost: {', '.join(run['losses'])}")


@contextmanager
def run_bars() -> Iterator[Callable[[Mapping[str, Any]], None]]:
    """Yields a function that shows a run's progress and each of its warnings, once."""
    warned: set[str] = set()
    with progress_bars() as bars:
        waiting = bars.add_task(
            "starting (the first time, compiling takes up to a minute)", total=None
        )
        stages = {stage: bars.add_task(stage, visible=False) for stage in ("stored", "decoded")}

        def show(run: Mapping[str, Any]) -> None:
            for warning in run["warnings"]:
                if warning not in warned:
                    warned.add(warning)
                    warn(warning)
            bars.update(waiting, visible=False)
            total = run["frames_requested"] or run["frames_acquired"] + 1
            for stage, task in stages.items():
                bars.update(task, visible=True, total=total, completed=run[f"frames_{stage}"])

        yield show


def show_status(status: "Status", as_json: bool) -> None:
    if as_json:
        print_json(status)
        return
    run, lease = status["run"], status["lease"]
    print_fields(
        {
            "state": ": ".join(filter(None, [status["state"], status["reason"]])),
            "method": status["method"],
            "workers": status["workers"],
            "backlog": status["backlog"] or None,
            "lease": lease and f"{lease['owner']}, for another {lease['expires_in_s']:.0f} s",
            "queue": queue_line(status["queue"]),
            **{name: _control_line(status, name) for name in status["controls"]},
            **(run_fields(run) if run else {}),
        }
    )
    for warning in dict.fromkeys([*status["warnings"], *(run["warnings"] if run else [])]):
        warn(warning)


def queue_line(queue: "QueueStatus") -> str:
    series = [f"{s['name']} ({s['done']} of {s['runs']} runs done)" for s in queue["series"]]
    reason = f"paused: {queue['reason']}" if queue["paused"] else queue["reason"]
    return "; ".join(filter(None, [", ".join(series), reason]))


def parse_control_values(assignments: Iterable[str]) -> dict[str, float]:
    values: dict[str, float] = {}
    for assignment in assignments:
        name, _, text = (part.strip() for part in assignment.partition("="))
        if name in values:
            raise InputError(f"{name} is given twice")
        try:
            values[name] = float(text)
        except ValueError:
            raise InputError(f"'{assignment}' is not NAME=NUMBER") from None
        if not math.isfinite(values[name]):
            raise InputError(f"{name}: {text} is not a finite number")
    return values


def _control_line(status: "Status", name: str) -> str:
    control, value = status["controls"][name], status["readings"][name]
    notes = ["no reading" if value is None else f"{value:.6g} {control['unit']}"]
    if control["state"] in ("ramping", "settling"):
        notes.append(f"{control['state']}, set to {control['setpoint']:.6g}")
    elif control["state"] == "failed":
        notes.append("failed")
    return ", ".join([*notes, "stale"] if control["stale"] else notes)
