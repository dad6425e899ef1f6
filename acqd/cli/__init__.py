"""The `acqd` command. Its modules import late, so that `acqd status` answers at once."""

import atexit
import gc
import io
import pkgutil
import sys
from importlib import import_module
from typing import Annotated

import typer

import acqd
from acqd.cli import commands
from acqd.errors import AcqdError

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, name="acqd"
)
for _module in pkgutil.iter_modules(commands.__path__):
    app.add_typer(import_module(f"{commands.__name__}.{_module.name}").app)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"acqd {acqd.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Acquire and demultiplex ion mobility spectra."""


def main() -> None:
    atexit.register(gc.freeze)  # or the exit would search all of SciPy and numba for garbage
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may hold what it cannot show
    try:
        app(prog_name="acqd")
    except (AcqdError, OSError) as error:
        print(f"acqd: error: {error}", file=sys.stderr)
        sys.exit(1)
