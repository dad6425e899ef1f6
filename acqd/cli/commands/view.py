"""`acqd view` and `acqd plot`."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from acqd.cli.options import (
    DEFAULT_CONTROL,
    Column,
    Control,
    DaemonKey,
    Decoder,
    Force,
    Frames,
    InputFile,
    Key,
    Sequence,
    Sweep,
)
from acqd.errors import InputError, MissingExtraError

app = typer.Typer()


@app.command()
def view(
    file: Annotated[
        Path | None,
        typer.Argument(help="A recording, or a folder of runs. Default: the daemon, live."),
    ] = None,
    control: Control = DEFAULT_CONTROL,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free one.")] = 5740,
    host: Annotated[
        str, typer.Option(help="Where to listen. Beyond loopback, the page is read-only.")
    ] = "127.0.0.1",
    allow_host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[:PORT]", help="Another name that browsers use. May be repeated."
        ),
    ] = None,
    read_only: Annotated[bool, typer.Option("--read-only", help="Offer no controls.")] = False,
    sequence: Sequence = None,
    sweep: Sweep = None,
    decoder: Decoder = None,
    column: Column = None,
    key: Key = None,
    daemon_key: DaemonKey = None,
) -> None:
    """Serve a page that shows the daemon live, or stored runs."""
    if find_spec("bokeh") is None:
        raise MissingExtraError("acqd view", "view")
    from acqd.cli.reading import following
    from acqd.client import Client
    from acqd.offline.options import decoding_options
    from acqd.protocol.endpoints import is_loopback
    from acqd.runs import Run
    from acqd.view.feed import Feed
    from acqd.view.live import LiveFeed
    from acqd.view.server import Visit, serve
    from acqd.view.stored import StoredFeed, folder_feed
    from acqd.view.watcher import Watcher

    def announce(address: str) -> None:
        print(f"Showing {file or control} at {address} until Ctrl-C", flush=True)

    decoding, where = (
        decoding_options(sequence, decoder, None, sweep),
        (host, port, allow_host or ()),
    )
    if file is not None and file.is_dir():
        open_run = partial(Run, decoding=decoding)
        serve(lambda visit: folder_feed(file, visit.query, open_run), *where, announce)
    elif file is not None:
        open_file = following(file, decoding, column)
        serve(lambda visit: StoredFeed(open_file), *where, announce)
    elif sequence or sweep or decoder:
        raise InputError("decoding options are for a file; a daemon decodes by its config")
    else:
        with Watcher(partial(Client, control, key=key, daemon_key=daemon_key)) as watcher:
            has_controls = not read_only and is_loopback(host)

            def feed(visit: Visit) -> Feed:
                may_drive = has_controls and visit.has_token
                if "run" in visit.query:
                    return folder_feed(watcher.data_dir if may_drive else None, visit.query, Run)
                return LiveFeed(watcher, not may_drive, is_locked=has_controls and not may_drive)

            serve(feed, *where, announce, has_controls)


@app.command()
def plot(
    file: InputFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .png file. Default: beside the input.")
    ] = None,
    frames: Frames = None,
    whole: Annotated[
        bool, typer.Option("--whole", help="Show whole axes, not the part that holds the ions.")
    ] = False,
    mz: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MZ|LOW:HIGH",
            help="Add an extracted ion chromatogram, of MZ ± 0.25 or a range. May be repeated.",
        ),
    ] = None,
    chromatogram: Annotated[
        bool, typer.Option("--chromatogram", help="Draw only the chromatograms, which is quick.")
    ] = False,
    sequence: Sequence = None,
    sweep: Sweep = None,
    decoder: Decoder = None,
    column: Column = None,
    force: Force = False,
) -> None:
    """Draw the sum of a recording's frames as a PNG, raw beside decoded, and its chromatograms."""
    from acqd.cli.console import warn
    from acqd.cli.reading import reading
    from acqd.offline.options import decoding_options
    from acqd.view.chromatogram import parse_mass_ranges
    from acqd.view.picture import save_picture

    ranges = parse_mass_ranges(" ".join(mz or ()))
    with reading(file, frames, decoding_options(sequence, decoder, None, sweep), column) as (
        run,
        chosen,
    ):
        output = output or file.with_suffix(".png")
        warnings = save_picture(
            run,
            output,
            frames=chosen,
            whole=whole,
            force=force,
            mz=ranges,
            only_chromatograms=chromatogram,
        )
    for warning in warnings:
        warn(warning)
    print(output)
