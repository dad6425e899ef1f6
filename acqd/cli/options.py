"""Arguments and options that mean the same in every command."""

from pathlib import Path
from typing import Annotated

import typer

from acqd.errors import InputError
from acqd.protocol import DEFAULT_CONTROL

__all__ = [
    "DEFAULT_CONTROL",
    "DEFAULT_TIMEOUT_S",
    "AsJson",
    "Charge",
    "Column",
    "ConfigName",
    "Control",
    "DaemonKey",
    "Decoder",
    "Duration",
    "ExternalStart",
    "Force",
    "Frames",
    "InputFile",
    "Key",
    "Lease",
    "Mass",
    "Overrides",
    "Sequence",
    "Sweep",
    "Timeout",
    "Weights",
    "Workers",
    "check_mass",
]

DEFAULT_TIMEOUT_S = 3.0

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
Lease = Annotated[
    str | None, typer.Option(envvar="ACQD_LEASE", metavar="TOKEN", help="From `acqd lease`.")
]
Timeout = Annotated[
    float, typer.Option("--timeout", metavar="SECONDS", min=0.001, max=3600, help="Time to wait.")
]
Duration = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="End the run by time, not by frames.")
]
ExternalStart = Annotated[
    bool, typer.Option("--external-start", help="Wait for the gate's start input.")
]
Workers = Annotated[int, typer.Option(min=0, max=256, help="Local worker processes.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the output if it exists.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
InputFile = Annotated[Path, typer.Argument(help="An .acq, UIMF, CSV, LVM or TDMS file.")]
Frames = Annotated[
    str | None, typer.Option(metavar="LIST", help="Take only these frames, as in 1,5-9,20-.")
]
Column = Annotated[
    str | None,
    typer.Option(metavar="NAME|N", help="The signal's column in a text or TDMS file."),
]
Sequence = Annotated[
    str | None,
    typer.Option(
        metavar="BITS",
        help="Bits, maximal-7, legendre-127 or a file. Needed where the input names none.",
    ),
]
Sweep = Annotated[
    str | None,
    typer.Option(
        metavar="FIRST:LAST",
        help="The trace is Fourier-multiplexed: its rows step evenly over these frequencies in Hz.",
    ),
]
Decoder = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="inverse, validated or poisson. By default the run's own, or else poisson for "
        "counts and inverse for signed signals.",
    ),
]
Weights = Annotated[
    str | None,
    typer.Option(
        metavar="auto|LIST",
        help="Packet sizes: auto to estimate them, equal, one number for each 1, or a file.",
    ),
]
Mass = Annotated[
    float | None, typer.Option(help="The ion's mass in Da, where the data do not give it.")
]
Charge = Annotated[
    int | None, typer.Option(min=1, max=1000, help="The charge, if isotopes do not give it.")
]


def check_mass(mass_da: float | None) -> None:
    if mass_da is not None and not 1 <= mass_da <= 1e10:
        raise InputError(f"--mass takes 1 to 1e10 Da, not {mass_da:g}")
