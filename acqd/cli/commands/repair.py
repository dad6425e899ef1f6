"""`acqd repair`."""

from pathlib import Path
from typing import Annotated

import typer

from acqd.cli.options import AsJson, Force
from acqd.errors import FileError

app = typer.Typer()


@app.command()
def repair(
    file: Annotated[Path, typer.Argument(help="A damaged .acq file. It is never changed.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The new .acq file.")],
    like: Annotated[
        Path | None,
        typer.Option(metavar="RUN", help="A run with the same config, in case the header is lost."),
    ] = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Recover the intact frames of a damaged run file, and say which are missing."""
    from acqd.cli.console import print_fields, print_json, warn
    from acqd.storage.acq import repair
    from acqd.storage.acq.reader import RunFile
    from acqd.storage.atomic import atomic_output, check_not_input, check_run_suffix

    if not file.is_file():
        raise FileError(f"{file}: no such file")
    check_not_input(output, file)
    check_run_suffix(output)
    header = None
    if like is not None:
        with RunFile(like) as other:
            header = other.header
    with atomic_output(output, force) as temporary:
        report = repair.repair(file, temporary, header)
    if as_json:
        print_json(report)
        return
    saved = f"{report['frames']} frames, {report['results']} with their results"
    missing = _as_ranges(report["missing"])
    print_fields({"wrote": output, "saved": saved, "missing": missing and f"frames {missing}"})
    for warning in report["warnings"]:
        warn(warning)


def _as_ranges(numbers: list[int]) -> str:
    """Such as `3, 7-12`."""
    known = set(numbers)
    firsts = (n for n in numbers if n - 1 not in known)
    lasts = (n for n in numbers if n + 1 not in known)
    return ", ".join(f"{a}" if a == b else f"{a}-{b}" for a, b in zip(firsts, lasts, strict=True))
