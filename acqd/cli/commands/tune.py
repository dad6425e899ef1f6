"""Commands that tune the instrument and set its controls."""

from typing import Annotated

import typer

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
from acqd.cli.run_status import parse_control_values, show_status
from acqd.client import Client

app = typer.Typer()


@app.command()
def tune(
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    lease: Lease = None,
    timeout_s: Timeout = DEFAULT_TIMEOUT_S,
    as_json: AsJson = False,
) -> None:
    """Acquire for `acqd view` to show, and keep no file. `acqd stop` or `acqd start` ends it."""
    with Client(control, timeout_s, key=key, daemon_key=daemon_key, lease=lease) as client:
        show_status(client.tune(), as_json)


@app.command(name="set")
def set_controls(
    assignments: Annotated[
        list[str], typer.Argument(metavar="NAME=VALUE...", help="Each in its control's unit.")
    ],
    wait: Annotated[bool, typer.Option("--wait", help="Return once they have settled.")] = False,
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    lease: Lease = None,
    timeout_s: Timeout = DEFAULT_TIMEOUT_S,
    as_json: AsJson = False,
) -> None:
    """Ramp controls to new values. If one value is refused, nothing moves."""
    values = parse_control_values(assignments)
    with Client(control, timeout_s, key=key, daemon_key=daemon_key, lease=lease) as client:
        status = client.set(values)
        show_status(client.wait_settled(*values) if wait else status, as_json)
