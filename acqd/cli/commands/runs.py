"""`acqd list`."""

from pathlib import Path
from typing import Annotated

import typer

from acqd.cli.options import AsJson

app = typer.Typer()


@app.command("list")
def list_folder(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of .acq files.")] = Path(),
    as_json: AsJson = False,
) -> None:
    """List the runs in a folder: time, sample, method, conditions and verdict."""
    from acqd.cli.console import print_json
    from acqd.storage.acq.catalog import HEADINGS, entry_cells, list_runs

    entries = list_runs(folder)
    if as_json:
        print_json(entries)
    elif not entries:
        print(f"{folder} holds no .acq files")
    else:
        # One whole line for each run, so that grep finds it. Rich would also take seconds.
        rows = [HEADINGS, *map(entry_cells, entries)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            print("  ".join(map(str.ljust, row, widths)).rstrip())
