"""`acqd init`: a config to start from."""

from pathlib import Path
from typing import Annotated

import typer

from acqd.cli.options import Force
from acqd.errors import FileError, InputError, suggest

app = typer.Typer()


@app.command()
def init(
    name: Annotated[str, typer.Argument(help="A bundled config to copy, or a name of your own.")],
    like: Annotated[
        str | None, typer.Option(help="The bundled config to copy. Default: NAME, or sim-tof.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: NAME.toml.")
    ] = None,
    force: Force = False,
) -> None:
    """Write a commented config to start from."""
    from acqd.config import bundled_configs

    bundled = bundled_configs()
    stem = name.removesuffix(".toml")
    like = like or (stem if stem in bundled else "sim-tof")
    if like not in bundled:
        raise InputError(f"--like: no bundled config is called '{like}'; {suggest(like, bundled)}")
    path = output or Path(f"{stem}.toml")
    try:
        with path.open("wb" if force else "xb") as file:
            file.write(bundled[like].read_bytes())
    except FileExistsError:
        raise FileError(f"{path} already exists; use --force to replace it") from None
    print(f"Wrote {path}, a copy of {like}. Edit it, then try: acqd check {path}")
    print(f"Others to start from, with --like: {', '.join(sorted(set(bundled) - {like}))}")
