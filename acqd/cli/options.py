"""Arguments and options that mean the same in every command."""

from pathlib import Path
from typing import Annotated

import typer

from acqd.protocol import DEFAULT_CONTROL

__all__ = [
    "DEFAULT_CONTROL",
    "AsJson",
    "ConfigName",
    "Control",
    "DaemonKey",
    "Force",
    "Key",
    "Overrides",
    "Workers",
]

ConfigName = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A TOML file, or the name of a bundled config.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override one setting. May be repeated."),
]
Control = Annotated[
    str, typer.Option(envvar="ACQD_CONTROL", metavar="ENDPOINT", help="The daemon's endpoint.")
]
Key = Annotated[
    Path | None,
    typer.Option(envvar="ACQD_KEY", help="Your secret key, for a daemon that asks for one."),
]
DaemonKey = Annotated[
    Path | None, typer.Option(envvar="ACQD_DAEMON_KEY", help="The daemon's public key.")
]
Workers = Annotated[int, typer.Option(min=0, max=256, help="Local worker processes.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the output if it exists.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
