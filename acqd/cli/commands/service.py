"""`acqd serve`, `worker`, `close-gate` and `keygen`."""

import enum
import os
import socket
from pathlib import Path
from typing import Annotated

import typer

from acqd.cli.options import (
    DEFAULT_CONTROL,
    ConfigName,
    Control,
    DaemonKey,
    Key,
    Overrides,
    Workers,
)

app = typer.Typer()


class _Level(enum.StrEnum):
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


LogLevel = Annotated[_Level, typer.Option(envvar="ACQD_LOG_LEVEL", help="The lowest level logged.")]


@app.command()
def serve(
    config: ConfigName,
    control: Control = DEFAULT_CONTROL,
    data_dir: Annotated[Path, typer.Option(help="Where runs are stored.")] = Path("runs"),
    assignments: Overrides = None,
    workers: Workers = 1,
    events: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="Default: beside --control.")
    ] = None,
    worker_endpoint: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="Default: beside --control.")
    ] = None,
    key: Annotated[Path | None, typer.Option(help="The daemon's secret key, for CURVE.")] = None,
    allow: Annotated[
        list[Path] | None, typer.Option(help="A client's public key, or a folder of them.")
    ] = None,
    metrics_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Serve Prometheus metrics on loopback.")
    ] = None,
    log_level: LogLevel = _Level.INFO,
) -> None:
    """Run the daemon and its local workers, until SIGTERM or Ctrl-C."""
    from acqd.config import load_config
    from acqd.log import configure_logging
    from acqd.service import main
    from acqd.service.options import ServiceOptions, split_assignments

    configure_logging(log_level)
    limits, overrides = split_assignments(assignments)
    options = ServiceOptions(
        control=control,
        events=events,
        worker_endpoint=worker_endpoint,
        data_dir=data_dir.absolute(),
        workers=workers,
        key=key,
        allow=tuple(allow or ()),
        metrics_port=metrics_port,
        limits=limits,
    )
    main.serve(load_config(config, overrides), options)


@app.command()
def worker(
    control: Control = DEFAULT_CONTROL,
    key: Key = None,
    daemon_key: DaemonKey = None,
    log_level: LogLevel = _Level.INFO,
) -> None:
    """Decode frames for a daemon, here or on another host. Reconnects if the daemon restarts."""
    for variable in ("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # as in the daemon's own workers
        os.environ.setdefault(variable, "1")

    from acqd.client import Client
    from acqd.log import configure_logging
    from acqd.protocol.endpoints import ClientKeys, reachable
    from acqd.worker.loop import work

    configure_logging(log_level)
    with Client(control, key=key, daemon_key=daemon_key) as client:
        work(
            f"{socket.gethostname()}-{os.getpid()}",
            lambda: reachable(client.status()["endpoints"]["workers"], control),
            ClientKeys.given(key, daemon_key),
        )


@app.command()
def close_gate(config: ConfigName, assignments: Overrides = None) -> None:
    """After a killed daemon: close the gate, and ramp controls to their shutdown values."""
    from acqd.acquisition.controls import ControlSet
    from acqd.acquisition.locks import claim_devices
    from acqd.config import load_config
    from acqd.service.options import split_assignments

    _, overrides = split_assignments(assignments)
    parsed, controls = load_config(config, overrides), ControlSet()
    gate = parsed.make_gate()
    with claim_devices([gate]):
        try:
            with gate:
                print(f"closed the gate: {gate.identity.model}")
        finally:  # a gate that fails must not leave the high voltage on
            wanted = {name: c for name, c in parsed.controls.items() if c.shutdown is not None}
            controls.open(wanted)
            controls.shut_down()
            for name, settings in wanted.items():
                print(f"set {name} to {settings.shutdown:g} {settings.unit}")


@app.command()
def keygen(
    name: Annotated[Path, typer.Argument(help="Writes NAME.key and NAME.key_secret.")],
) -> None:
    """Make a CURVE key pair, for a daemon or for a client."""
    from acqd.protocol.endpoints import make_keys

    public, secret = make_keys(name)
    print(f"public  {public}\nsecret  {secret}")
