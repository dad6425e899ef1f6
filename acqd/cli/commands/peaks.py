"""`acqd peaks`: the peak list of a recording."""

import csv
import sys
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from acqd.cli.options import (
    AsJson,
    Charge,
    Column,
    Decoder,
    Force,
    Frames,
    InputFile,
    Mass,
    Sequence,
    Sweep,
    Weights,
    check_mass,
)
from acqd.errors import InputError

if TYPE_CHECKING:
    from acqd.analysis.calibration import KnownCrossSection, LineFit
    from acqd.analysis.peaks import Peak
    from acqd.header import DriftTube

app = typer.Typer()


@app.command()
def peaks(
    file: InputFile,
    as_json: AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    threshold: Annotated[
        float | None,
        typer.Option(
            help="Leave out peaks below this share of the largest area. "
            "By default 0.005, or 0.001 where there is an m/z axis."
        ),
    ] = None,
    drift_range: Annotated[
        str | None,
        typer.Option(
            metavar="FROM:TO",
            help="List only these drift times, in ms. By default, all after the gate transient.",
        ),
    ] = None,
    direction: Annotated[
        str | None,
        typer.Option(metavar="up|down", help="Which way a trace's peaks point. Default: detect."),
    ] = None,
    column: Column = None,
    polarity: Annotated[
        str | None,
        typer.Option(metavar="positive|negative", help="The ions' polarity, if not recorded."),
    ] = None,
    noise_window: Annotated[
        str | None,
        typer.Option(metavar="FROM:TO", help="Measure noise between these drift times, in ms."),
    ] = None,
    mass: Mass = None,
    charge: Charge = None,
    calibrate_mz: Annotated[
        list[str] | None,
        typer.Option(metavar="SHOWN=TRUE", help="A known ion's m/z. May be repeated."),
    ] = None,
    calibrate_ccs: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MZ@POSITION=CCS",
            help="A known cross section in Å², of the largest peak at MZ, at @POSITION "
            "(ms or Hz), or at both. May be repeated.",
        ),
    ] = None,
    tune_mix: Annotated[
        bool, typer.Option("--tune-mix", help="Calibrate m/z and cross sections on the tune mix.")
    ] = False,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Use a saved calibration.")
    ] = None,
    save_calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the calibration, for other runs.")
    ] = None,
    force: Force = False,
    frames: Frames = None,
    sequence: Sequence = None,
    sweep: Sweep = None,
    decoder: Decoder = None,
    weights: Weights = None,
    scan_us: Annotated[
        float | None, typer.Option(help="The time between rows, for a file with no time axis.")
    ] = None,
    tube: Annotated[
        str | None,
        typer.Option(metavar="CONFIG", help="Take the drift_tube table from this config."),
    ] = None,
) -> None:
    """List the peaks in the decoded sum of a recording's frames."""
    from acqd.analysis.calibration import Calibrants, Calibration
    from acqd.cli.console import terminal, warn
    from acqd.cli.reading import reading
    from acqd.offline.options import decoding_options
    from acqd.runs import peaks as run_peaks

    if as_json and as_csv:
        raise InputError("choose one of --json and --csv")
    check_mass(mass)
    window = _pair(noise_window, ":", "--noise-window", "20:25") if noise_window else None
    span = _pair(drift_range, ":", "--drift-range", "10:30") if drift_range else None
    known = Calibrants(
        [_pair(text, "=", "--calibrate-mz", "622.1=622.029") for text in calibrate_mz or ()],
        [_known_cross_section(text) for text in calibrate_ccs or ()],
        tune_mix,
    )
    if save_calibration and not (known.mzs or known.cross_sections or tune_mix):
        raise InputError("--save-calibration needs --tune-mix, --calibrate-mz or --calibrate-ccs")
    saved = run_peaks.load_calibration(calibration) if calibration else Calibration()

    decoding = decoding_options(sequence, decoder, weights, sweep)
    with reading(file, frames, decoding, column) as (run, chosen):
        spectrum = run_peaks.SummedSpectrum.read(run, chosen)
        drift_tube = run.conditions(chosen, _drift_tube(tube) if tube else None)
    for warning in spectrum.result.warnings:
        hint = "; if the file is multiplexed, give --sequence" if "no sequence" in warning else ""
        warn(warning + hint)
    header = spectrum.header
    axes, sample = header.axes, header.sample
    if scan_us is not None:
        axes = axes.parse(axes.model_dump() | {"scan_us": scan_us})
    if polarity is not None:
        sample = sample.parse(sample.model_dump() | {"polarity": polarity})
    header = header.model_copy(update={"axes": axes, "sample": sample, "drift_tube": drift_tube})

    found, made, fits = replace(spectrum, header=header).peaks(
        saved,
        known,
        threshold=threshold,
        mass_da=mass,
        charge=charge,
        noise_window_ms=window,
        drift_range_ms=span,
        direction=direction,
    )
    for line in [f"acqd: {note}" for note in found.notes] + [*map(_residuals, fits)]:
        terminal(stderr=True).print(line, soft_wrap=True)
    for warning in found.warnings:
        warn(warning)
    if save_calibration:
        run_peaks.save_calibration(made, save_calibration, force)
    (_print_json if as_json else _print_csv if as_csv else _print_table)(found)


def _positive(text: str) -> float:
    if not 0 < (value := float(text)) < 1e12:
        raise ValueError(text)
    return value


def _pair(text: str, separator: str, option: str, example: str) -> tuple[float, float]:
    try:
        first, second = text.split(separator)
        starts_at_zero = separator == ":" and float(first) == 0
        return 0.0 if starts_at_zero else _positive(first), _positive(second)
    except ValueError:
        raise InputError(f"{option} takes two numbers, as in {example}, not '{text}'") from None


def _known_cross_section(text: str) -> "KnownCrossSection":
    from acqd.analysis.calibration import KnownCrossSection

    try:
        where, ccs = text.split("=")
        mz, _, position = where.partition("@")
        _positive(mz or position)
        return KnownCrossSection(
            _positive(ccs), _positive(mz) if mz else None, _positive(position) if position else None
        )
    except ValueError:
        raise InputError(
            f"--calibrate-ccs takes MZ=CCS, @POSITION=CCS or MZ@POSITION=CCS, not '{text}'"
        ) from None


def _drift_tube(config: str) -> "DriftTube":
    from acqd.config import find_config
    from acqd.header import DriftTube
    from acqd.storage.text import read_toml

    return DriftTube.parse(read_toml(find_config(config)).get("drift_tube", {}), "drift_tube")


def _residuals(fit: "LineFit") -> str:
    lines = [f"acqd: {fit.quantity} calibration: known, calibrated and residual"]
    lines += [
        f"  {ion.true:10.4f}  {ion.calibrated:10.4f}  {fit.format_residual(ion.residual):>12}"
        + ("" if ion.is_used else "  left out")
        for ion in fit.calibrants
    ]
    if len(fit.calibrants) < 3:
        lines.append("  a line fits one or two ions exactly: use three or more to check them")
    return "\n".join(lines)


def _print_json(found: "list[Peak]") -> None:
    from acqd.cli.console import print_json

    print_json([peak.as_dict() for peak in found])


def _print_csv(found: "list[Peak]") -> None:
    from acqd.analysis.peaks import Peak

    rows = [peak.as_dict() for peak in found]
    names = [f.name for f in fields(Peak) if not rows or any(f.name in row for row in rows)]
    writer = csv.DictWriter(sys.stdout, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)


def _print_table(found: "list[Peak]") -> None:
    from acqd.analysis.listing import peak_table
    from acqd.cli.console import print_table

    if found:
        print_table(*peak_table(found, errors=True))
    else:
        print("no peak stands clear of the noise")
