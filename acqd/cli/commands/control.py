"""Commands that drive a running daemon."""

import getpass
from typing import TYPE_CHECKING, Annotated

import typer

from acqd.cli.console import warn
from acqd.cli.options import (
    DEFAULT_CONTROL,
    DEFAULT_TIMEOUT_S,
    AsJson,
    Control,
    DaemonKey,
    Duration,
    ExternalStart,
    Key,
    Lease,
    Overrides,
    Timeout,
)
from acqd.cli.run_status import require_no_losses, run_bars, show_status
from acqd.client import Client
from acqd.errors import AcqdError

if TYPE_CHECKING:
    from acqd.protocol.records import RunStatus, Status

app = typer.Typer()

Wait = Annotated[bool, typer.Option("--wait", help="Return only when the run has ended.")]


@app.command()
def status(
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    timeout_s: Timeout = DEFAULT_TIMEOUT_S,
    as_json: AsJson = False,
) -> None:
    """Show the daemon's state, and the counts of its current or last run."""
    with Client(control, timeout_s, key=key, daemon_key=daemon_key) as client:
        show_status(client.status(), as_json)


@app.command()
def configure(
    config: Annotated[
        str | None,
        typer.Argument(help="A TOML file or a bundled config. Default: the current one."),
    ] = None,
    assignments: Overrides = None,
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    lease: Lease = None,
    timeout_s: Timeout = DEFAULT_TIMEOUT_S,
    as_json: AsJson = False,
) -> None:
    """Change the daemon's config. One that cannot be used is refused, and the old one stays."""
    from acqd.config import parse_assignments

    with Client(control, timeout_s, key=key, daemon_key=daemon_key, lease=lease) as client:
        show_status(client.configure(config, set=parse_assignments(assignments)), as_json)


@app.command()
def start(
    name: Annotated[str | None, typer.Option(help="The file's name. Default: the time.")] = None,
    frames: Annotated[int | None, typer.Option(min=1, help="Default: until stopped.")] = None,
    duration_s: Duration = None,
    external_start: ExternalStart = False,
    sample: Annotated[str | None, typer.Option(help="The sample's name.")] = None,
    operator: Annotated[str | None, typer.Option(help="Who measures it.")] = None,
    notes: Annotated[str | None, typer.Option(help="Free text, kept with the run.")] = None,
    wait: Wait = False,
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    lease: Lease = None,
    timeout_s: Timeout = DEFAULT_TIMEOUT_S,
    as_json: AsJson = False,
) -> None:
    """Start a run."""
    given = {"name": sample, "operator": operator, "notes": notes}
    about = {field: text for field, text in given.items() if text is not None}
    with Client(control, timeout_s, key=key, daemon_key=daemon_key, lease=lease) as client:
        started = client.start(
            name, frames, sample=about, duration_s=duration_s, external_start=external_start
        )
        run = _follow(client, started, wait, as_json)["run"]
    if wait and run and run["verdict"] == "aborted":
        raise AcqdError(f"the run was aborted after {run['frames_acquired']} frames")


@app.command()
def stop(
    wait: Wait = False,
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    lease: Lease = None,
    timeout_s: Timeout = DEFAULT_TIMEOUT_S,
    as_json: AsJson = False,
) -> None:
    """End the run after the frame in progress, or end the tuning."""
    with Client(control, timeout_s, key=key, daemon_key=daemon_key, lease=lease) as client:
        _follow(client, client.stop(), wait, as_json)


@app.command()
def abort(
    wait: Wait = False,
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    timeout_s: Timeout = DEFAULT_TIMEOUT_S,
    as_json: AsJson = False,
) -> None:
    """Close the gate now. What has been acquired is kept."""
    with Client(control, timeout_s, key=key, daemon_key=daemon_key) as client:
        _follow(client, client.abort(), wait, as_json)


@app.command()
def reset(
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    lease: Lease = None,
    timeout_s: Timeout = DEFAULT_TIMEOUT_S,
    as_json: AsJson = False,
) -> None:
    """Reopen the devices, and leave the fault state."""
    with Client(control, timeout_s, key=key, daemon_key=daemon_key, lease=lease) as client:
        show_status(client.reset(), as_json)


@app.command(name="lease")
def take_lease(
    minutes: Annotated[float, typer.Option(help="How long it lasts.")] = 60,
    owner: Annotated[str | None, typer.Option(help="Default: your user name.")] = None,
    release: Annotated[bool, typer.Option("--release", help="Give it back.")] = False,
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    lease: Lease = None,
    timeout_s: Timeout = DEFAULT_TIMEOUT_S,
) -> None:
    """Take or renew exclusive control of the daemon, and print the lease's token."""
    with Client(control, timeout_s, key=key, daemon_key=daemon_key, lease=lease) as client:
        if release:
            client.release()
        else:
            print(client.lease(owner or getpass.getuser(), minutes * 60))


def _follow(client: Client, status: "Status", wait: bool, as_json: bool) -> "Status":
    """Print the status. With `wait`, do so once its run has ended, and raise if that went wrong."""
    was_going_on = status["state"] != "idle"
    run = None if status.get("tune") else status["run"]  # in a tune, that is an earlier one
    if wait and run:
        status = _wait_for_end(client, run)
        run = status["run"]
    elif wait:
        status = client.wait()
    show_status(status, as_json)
    if wait:
        if run and run["verdict"] == "fault" and was_going_on:
            raise AcqdError(run["reason"])
        if status["state"] == "fault":
            raise AcqdError(status["reason"])
        if run:
            require_no_losses(run)
    return status


def _wait_for_end(client: Client, run: "RunStatus") -> "Status":
    try:
        with run_bars() as show:
            status = client.wait(
                run_id=run["id"],
                # Warnings are listed at the end.
                on_status=lambda now: show((now["run"] or run) | {"warnings": []}),
            )
    except KeyboardInterrupt:
        warn(f"the run {run['name']} is still going on; end it with `acqd stop` or `acqd abort`")
        raise typer.Exit(130) from None
    if not status["run"] or status["run"]["id"] != run["id"]:
        raise AcqdError(f"the daemon was restarted during the run; see `acqd info {run['path']}`")
    return status
