"""`acqd info`, `demux` and `export`."""

from contextlib import closing
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from acqd.cli.options import AsJson, Decoder, Force, Frames, InputFile, Sequence, Weights
from acqd.errors import AcqdError

if TYPE_CHECKING:
    from acqd.offline.convert import Conversion, ConversionReport

app = typer.Typer()

Sum = Annotated[
    bool,
    typer.Option("--sum", help="Write a CSV file of the frames' sum. Traces are always summed."),
]


class Format(StrEnum):
    ACQ = "acq"
    UIMF = "uimf"
    CSV = "csv"
    MZML = "mzML"


@app.command()
def info(
    file: InputFile,
    as_json: AsJson = False,
) -> None:
    """Show what a file holds, and how its run went."""
    from acqd.cli import console
    from acqd.offline.info import describe
    from acqd.offline.printout import info_fields
    from acqd.runs import open_run

    with open_run(file) as run:
        facts = describe(run)
    if as_json:
        console.print_json(facts)
        return
    console.print_fields(info_fields(facts))
    for warning in facts["warnings"]:
        console.warn(warning)


@app.command()
def demux(
    inputs: Annotated[
        list[Path], typer.Argument(metavar="INPUT...", help=".acq, UIMF or CSV files, or folders.")
    ],
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", help="An .acq, .uimf, .csv or .mzML file; for many inputs, a folder."
        ),
    ],
    sequence: Sequence = None,
    decoder: Decoder = None,
    weights: Weights = None,
    frames: Frames = None,
    sums: Sum = False,
    to: Annotated[
        Format | None,
        typer.Option(
            "--format",
            case_sensitive=False,
            help="Of the files in an output folder. By default each input's own.",
        ),
    ] = None,
    cores: Annotated[
        int | None, typer.Option("--jobs", min=1, help="Cores to use. By default all.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    force: Force = False,
) -> None:
    """Decode multiplexed files. Run it again to resume an interrupted folder."""
    from acqd.cli.reading import frame_progress
    from acqd.offline import campaign, convert, options, pools

    pools.exit_on_sigterm()
    cores = cores or pools.usable_cores()
    decoding = options.decoding_options(sequence, decoder, weights)
    job = convert.Conversion(
        inputs[0], output, force, options.frames_option(frames), decoding, sums
    )
    if len(inputs) > 1 or inputs[0].is_dir() or output.is_dir() or to:
        _run_campaign(campaign.plan(inputs, job, to and f".{to}"), cores, scheduler)
    elif scheduler is not None:
        _run_campaign([job], cores, scheduler)
    else:
        with frame_progress("decoding") as track:
            report = convert.demux(replace(job, threads=cores), track)
        _print_report(job, report)


@app.command()
def export(
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="An .acq, UIMF or CSV file.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="An .acq, .uimf, .csv or .mzML file.")
    ],
    raw: Annotated[
        bool, typer.Option("--raw", help="Write the raw frames, not the decoded ones.")
    ] = False,
    frames: Frames = None,
    sums: Sum = False,
    force: Force = False,
) -> None:
    """Convert a file to another format, without decoding it again."""
    from acqd.cli.reading import frame_progress
    from acqd.offline import convert, options, pools

    pools.exit_on_sigterm()
    job = convert.Conversion(source, output, force, options.frames_option(frames), sums=sums)
    with frame_progress("exporting") as track:
        report = convert.export(job, raw, track)
    _print_report(job, report)


def _print_report(job: "Conversion", report: "ConversionReport") -> None:
    from acqd.cli import console
    from acqd.offline.printout import report_fields

    console.print_fields(report_fields(job, report))
    for warning in report.warnings:
        console.warn(warning)


def _run_campaign(jobs: list["Conversion"], cores: int, scheduler: str | None) -> None:
    from acqd.cli import console
    from acqd.offline.campaign import run_campaign
    from acqd.offline.printout import outcome_line

    failed: list[str] = []
    kept = 0
    with console.progress_bars() as bars, closing(run_campaign(jobs, cores, scheduler)) as outcomes:
        for outcome in bars.track(outcomes, len(jobs), description="decoding"):
            if outcome.error is not None:
                failed.append(outcome.job.source.name)
                console.terminal(stderr=True).print(
                    outcome_line(outcome), style="red", soft_wrap=True
                )
                continue
            print(outcome_line(outcome), flush=True)
            kept += outcome.report is None
            for warning in outcome.report.warnings if outcome.report else ():
                console.warn(f"{outcome.job.source}: {warning}")
    print(f"{len(jobs) - kept - len(failed)} decoded, {kept} already done, {len(failed)} failed")
    if failed:
        raise AcqdError(f"could not decode {', '.join(sorted(failed))}")
