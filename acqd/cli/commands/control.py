"""Commands that drive a running daemon."""

import getpass
import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from acqd.cli.options import DEFAULT_CONTROL, AsJson, Control, DaemonKey, Key, Overrides
from acqd.client import Client
from acqd.errors import AcqdError

if TYPE_CHECKING:
    from acqd.protocol.records import Status

app = typer.Typer()

Lease = Annotated[
    str | None, typer.Option(envvar="ACQD_LEASE", metavar="TOKEN", help="From `acqd lease`.")
]
Timeout = Annotated[
    float, typer.Option("--timeout", metavar="SECONDS", min=0.001, max=3600, help="For an answer.")
]
Wait = Annotated[bool, typer.Option("--wait", help="Return only when the run has ended.")]

_TIMEOUT_S = 3.0
_POLL_S = 0.1


@app.command()
def status(
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    timeout_s: Timeout = _TIMEOUT_S,
    as_json: AsJson = False,
) -> None:
    """Show the daemon's state, and the counts of its current or last run."""
    with Client(control, timeout_s, key=key, daemon_key=daemon_key) as client:
        _show(client.status(), as_json)


@app.command()
def configure(
    config: Annotated[
        str | None,
        typer.Argument(help="A TOML file or a bundled config. Left out, the config in force."),
    ] = None,
    assignments: Overrides = None,
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    lease: Lease = None,
    timeout_s: Timeout = _TIMEOUT_S,
    as_json: AsJson = False,
) -> None:
    """Change the daemon's config. One that cannot be used is refused, and the old one stays."""
    from acqd.config import find_config, parse_assignments
    from acqd.storage.text import read_toml

    tables: Any = config
    if config is not None and find_config(config) == Path(config):
        # TOML has dates and JSON has none: the daemon then names the key that holds one.
        tables = json.loads(json.dumps(read_toml(Path(config)), default=str))
    with Client(control, timeout_s, key=key, daemon_key=daemon_key, lease=lease) as client:
        _show(client.configure(tables, parse_assignments(assignments)), as_json)


@app.command()
def start(
    name: Annotated[str | None, typer.Option(help="Of the file. Default: the time.")] = None,
    frames: Annotated[int | None, typer.Option(min=1, help="Default: until stopped.")] = None,
    sample: Annotated[str | None, typer.Option(help="The sample's name.")] = None,
    operator: Annotated[str | None, typer.Option(help="Who measures it.")] = None,
    notes: Annotated[str | None, typer.Option(help="Free text, kept with the run.")] = None,
    wait: Wait = False,
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    lease: Lease = None,
    timeout_s: Timeout = _TIMEOUT_S,
    as_json: AsJson = False,
) -> None:
    """Start a run."""
    given = {"name": sample, "operator": operator, "notes": notes}
    about = {field: text for field, text in given.items() if text is not None}
    with Client(control, timeout_s, key=key, daemon_key=daemon_key, lease=lease) as client:
        _follow(client, client.start(name, frames, sample=about), wait, as_json)


@app.command()
def stop(
    wait: Wait = False,
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    lease: Lease = None,
    timeout_s: Timeout = _TIMEOUT_S,
    as_json: AsJson = False,
) -> None:
    """End the run after the frame in progress."""
    with Client(control, timeout_s, key=key, daemon_key=daemon_key, lease=lease) as client:
        _follow(client, client.stop(), wait, as_json)


@app.command()
def abort(
    wait: Wait = False,
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    timeout_s: Timeout = _TIMEOUT_S,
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
    timeout_s: Timeout = _TIMEOUT_S,
    as_json: AsJson = False,
) -> None:
    """Reopen the devices, and leave the fault state."""
    with Client(control, timeout_s, key=key, daemon_key=daemon_key, lease=lease) as client:
        _show(client.reset(), as_json)


@app.command(name="lease")
def take_lease(
    minutes: Annotated[float, typer.Option(help="How long it lasts.")] = 60,
    owner: Annotated[str | None, typer.Option(help="Default: your user name.")] = None,
    release: Annotated[bool, typer.Option("--release", help="Give it back.")] = False,
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    lease: Lease = None,
    timeout_s: Timeout = _TIMEOUT_S,
) -> None:
    """Take or renew the sole right to change the run, and print its token."""
    with Client(control, timeout_s, key=key, daemon_key=daemon_key, lease=lease) as client:
        if release:
            client.release()
        else:
            print(client.lease(owner or getpass.getuser(), minutes * 60))


def _follow(client: Client, status: "Status", wait: bool, as_json: bool) -> None:
    from acqd.cli.run_status import require_no_losses, run_bars

    if wait:
        with run_bars() as show:
            while (status := client.status())["state"] not in ("idle", "fault"):
                if status["run"]:
                    show(status["run"] | {"warnings": []})  # they are listed at the end
                time.sleep(_POLL_S)
    _show(status, as_json)
    if wait and status["state"] == "fault":
        raise AcqdError(status["reason"])
    if wait and status["run"]:
        require_no_losses(status["run"])


def _show(status: "Status", as_json: bool) -> None:
    from acqd.cli.console import print_fields, print_json, warn
    from acqd.cli.run_status import run_fields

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
            **(run_fields(run) if run else {}),
        }
    )
    for warning in dict.fromkeys([*status["warnings"], *(run["warnings"] if run else [])]):
        warn(warning)
