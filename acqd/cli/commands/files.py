"""`acqd info`, `demux`, `export` and `spectrum`."""

from contextlib import closing
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from acqd.cli.options import (
    AsJson,
    Column,
    Decoder,
    Force,
    Frames,
    InputFile,
    Sequence,
    Sweep,
    Weights,
)
from acqd.errors import AcqdError

if TYPE_CHECKING:
    from acqd.offline.convert import Conversion, ConversionReport

app = typer.Typer()


class Sign(StrEnum):
    POSITIVE = "positive"
    NEGATIVE = "negative"


class Axis(StrEnum):
    DRIFT = "drift"
    MZ = "mz"


Sum = Annotated[
    bool,
    typer.Option("--sum", help="Write a CSV file of the frames' sum. Traces are always summed."),
]
Neighbours = Annotated[
    int | None,
    typer.Option(
        min=0,
        max=1000,
        metavar="N",
        help="Frames on each side that help to locate weak ions (default 8). With 0, demux "
        "decodes each frame alone, and export copies stored results as they are.",
    ),
]
Polarity = Annotated[
    Sign | None,
    typer.Option(help="The ions' polarity, if the input lacks it. By default positive."),
]


@app.command()
def info(
    file: InputFile,
    as_json: AsJson = False,
    column: Column = None,
) -> None:
    """Show what a file holds, and how its run went."""
    from acqd.cli import console
    from acqd.offline.info import describe
    from acqd.offline.printout import info_fields
    from acqd.runs import open_run

    with open_run(file, column=column) as run:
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
        list[Path], typer.Argument(metavar="INPUT...", help="Recordings, or folders of them.")
    ],
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", help="An .acq, .uimf, .csv or .mzML file; for many inputs, a folder."
        ),
    ],
    sequence: Sequence = None,
    sweep: Sweep = None,
    decoder: Decoder = None,
    weights: Weights = None,
    frames: Frames = None,
    sums: Sum = False,
    column: Column = None,
    polarity: Polarity = None,
    neighbours: Neighbours = None,
    to: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="SUFFIX",
            help="The format of the files in an output folder, such as mzML. By default each "
            "input's own.",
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
    decoding = options.decoding_options(sequence, decoder, weights, sweep)
    job = convert.Conversion(
        inputs[0], output, force, options.frames_option(frames), decoding, sums
    )
    job = _with_options(job, column, polarity, neighbours)
    if len(inputs) > 1 or inputs[0].is_dir() or output.is_dir() or to:
        _run_campaign(campaign.plan(inputs, job, to), cores, scheduler)
    elif scheduler is not None:
        _run_campaign([job], cores, scheduler)
    else:
        pools.limit_decoder_threads(cores)
        with frame_progress("decoding") as track:
            report = convert.demux(replace(job, threads=cores), track)
        _print_report(job, report)


@app.command()
def export(
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="An .acq, UIMF, CSV, LVM or TDMS file.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="An .acq, .uimf, .csv or .mzML file.")
    ],
    raw: Annotated[
        bool, typer.Option("--raw", help="Write the raw frames, not the decoded ones.")
    ] = False,
    frames: Frames = None,
    sums: Sum = False,
    column: Column = None,
    polarity: Polarity = None,
    neighbours: Neighbours = None,
    force: Force = False,
) -> None:
    """Write the decoded frames of a file, or its raw ones, in another format."""
    from acqd.cli.reading import frame_progress
    from acqd.offline import convert, options, pools

    pools.exit_on_sigterm()
    job = convert.Conversion(source, output, force, options.frames_option(frames), sums=sums)
    job = _with_options(job, column, polarity, neighbours)
    with frame_progress("exporting") as track:
        report = convert.export(replace(job, threads=pools.usable_cores()), raw, track)
    _print_report(job, report)


@app.command()
def spectrum(
    file: InputFile,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .csv file.")],
    axis: Annotated[Axis, typer.Option(help="A drift spectrum, or a mass spectrum.")] = Axis.DRIFT,
    mz: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="Take only this range of m/z.")
    ] = None,
    drift_ms: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="Take only these drift times.")
    ] = None,
    frames: Frames = None,
    sequence: Sequence = None,
    sweep: Sweep = None,
    decoder: Decoder = None,
    weights: Weights = None,
    column: Column = None,
    force: Force = False,
) -> None:
    """Write the drift or mass spectrum of the decoded sum, as two columns for a spreadsheet."""
    from acqd.cli.console import warn
    from acqd.cli.reading import reading
    from acqd.offline.options import decoding_options, window_option
    from acqd.offline.spectrum import write_spectrum

    masses, times = window_option(mz, "--mz"), window_option(drift_ms, "--drift-ms")
    decoding = decoding_options(sequence, decoder, weights, sweep)
    with reading(file, frames, decoding, column) as (run, chosen):
        warnings = write_spectrum(
            run,
            output,
            of_masses=axis is Axis.MZ,
            frames=chosen,
            drift_ms=times,
            mz=masses,
            force=force,
        )
    for warning in warnings:
        warn(warning)
    print(output)


def _with_options(
    job: "Conversion", column: str | None, polarity: Sign | None, neighbours: int | None
) -> "Conversion":
    return replace(
        job,
        column=column,
        polarity=None if polarity is None else polarity.value,
        neighbours=job.neighbours if neighbours is None else neighbours,
    )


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
