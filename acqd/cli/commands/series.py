"""Commands that queue series of runs in the daemon, and manage that queue."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from acqd.cli.console import print_json, print_table, progress_bars, warn
from acqd.cli.options import (
    DEFAULT_CONTROL,
    DEFAULT_TIMEOUT_S,
    AsJson,
    Control,
    DaemonKey,
    Key,
    Lease,
    Timeout,
)
from acqd.cli.run_status import queue_line, show_status
from acqd.client import Client
from acqd.errors import InputError

if TYPE_CHECKING:
    from acqd.protocol.records import Status

app = typer.Typer()

_SHOWN_RUNS = 20


@app.command()
def series(
    plan: Annotated[Path, typer.Argument(metavar="PLAN.toml", help="The runs to make.")],
    wait: Annotated[bool, typer.Option("--wait", help="Return after its last run.")] = False,
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    lease: Lease = None,
    timeout_s: Timeout = DEFAULT_TIMEOUT_S,
    as_json: AsJson = False,
) -> None:
    """Check a plan, and queue its runs in the daemon."""
    with Client(control, timeout_s, key=key, daemon_key=daemon_key, lease=lease) as client:
        status = client.series(plan)
        if status["queue"]["paused"]:
            warn("the queue is paused, so this series waits too; see `acqd queue`")
        show_status(_wait(client, status["queue"]["series"][-1]["id"]) if wait else status, as_json)


@app.command()
def queue(
    pause: Annotated[bool, typer.Option("--pause", help="Pause after the current run.")] = False,
    resume: Annotated[bool, typer.Option("--resume", help="Resume. Controls will move.")] = False,
    clear: Annotated[bool, typer.Option("--clear", help="Drop the runs that wait.")] = False,
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    lease: Lease = None,
    timeout_s: Timeout = DEFAULT_TIMEOUT_S,
    as_json: AsJson = False,
) -> None:
    """Show the runs that wait in the daemon, or pause, resume or clear them."""
    if pause + resume + clear > 1:
        raise InputError("choose one of --pause, --resume and --clear")
    with Client(control, timeout_s, key=key, daemon_key=daemon_key, lease=lease) as client:
        command = client.pause if pause else client.resume if resume else client.clear
        status = command() if pause or resume or clear else client.status()
        runs = client.queue()["runs"]
    if as_json:
        print_json({**status["queue"], "runs": runs})
        return
    print(queue_line(status["queue"]) or "empty")
    if runs:
        rows = [
            (run["series"], ", ".join(f"{name}={value}" for name, value in run["values"].items()))
            for run in runs[:_SHOWN_RUNS]
        ]
        print_table(("series", "values"), rows)
    if len(runs) > _SHOWN_RUNS:
        print(f"and {len(runs) - _SHOWN_RUNS:,} more")


def _wait(client: Client, series_id: str) -> "Status":
    try:
        with progress_bars() as bars:
            task = bars.add_task("runs", total=None)
            return client.wait_series(
                series_id, lambda now: bars.update(task, total=now["runs"], completed=now["done"])
            )
    except KeyboardInterrupt:
        warn("the series is still going on; see `acqd queue`, or end it with `acqd stop`")
        raise typer.Exit(130) from None
