"""`acqd peaks`: the peak list of a recording."""

import csv
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from acqd.cli.options import AsJson, Decoder, Frames, InputFile, Sequence, Sweep, Weights
from acqd.errors import InputError

if TYPE_CHECKING:
    from acqd.analysis.calibration import KnownCrossSection
    from acqd.analysis.peaks import Peak
    from acqd.frame import Intensities, Result
    from acqd.header import DriftTube, Header
    from acqd.runs import Run

app = typer.Typer()


@app.command()
def peaks(
    file: InputFile,
    as_json: AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    threshold: Annotated[
        float | None,
        typer.Option(help="Leave out peaks below this share of the largest area (default 0.005)."),
    ] = None,
    noise_window: Annotated[
        str | None,
        typer.Option(metavar="FROM:TO", help="Measure noise between these drift times, in ms."),
    ] = None,
    mass: Annotated[
        float | None, typer.Option(help="The ion's mass in Da, where the data do not give it.")
    ] = None,
    charge: Annotated[
        int | None, typer.Option(min=1, max=1000, help="Its charge, where isotopes do not give it.")
    ] = None,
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
    from acqd.analysis import calibration
    from acqd.analysis.listing import list_peaks
    from acqd.analysis.peaks import DEFAULT_THRESHOLD
    from acqd.offline.options import decoding_options

    if as_json and as_csv:
        raise InputError("choose one of --json and --csv")
    if mass is not None and not 1 <= mass <= 1e10:
        raise InputError(f"--mass takes 1 to 1e10 Da, not {mass:g}")
    window = _pair(noise_window, ":", "--noise-window", "20:25") if noise_window else None
    known_mzs = [_pair(text, "=", "--calibrate-mz", "622.1=622.029") for text in calibrate_mz or ()]
    known_ccs = [_known_cross_section(text) for text in calibrate_ccs or ()]

    header, result, clipped = _read(
        file, frames, decoding_options(sequence, decoder, weights, sweep)
    )
    axes = header.axes
    if scan_us is not None:
        axes = axes.parse(axes.model_dump() | {"scan_us": scan_us})
    if known_mzs:
        axes = calibration.calibrate_mz(axes, known_mzs)
    header = header.model_copy(
        update={"axes": axes, "drift_tube": _drift_tube(tube) if tube else header.drift_tube}
    )
    found = list_peaks(
        result.intensities,
        header,
        threshold=DEFAULT_THRESHOLD if threshold is None else threshold,
        mass_da=mass,
        charge=charge,
        noise_window_ms=window,
        clipped=clipped,
    )
    if known_ccs:
        found = calibration.calibrate_cross_sections(found, known_ccs, header.drift_tube)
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


def _read(
    file: Path, frames: str | None, decoding: dict[str, Any]
) -> "tuple[Header, Result, Intensities | None]":
    from acqd.cli.console import warn
    from acqd.cli.reading import reading

    with reading(file, frames, decoding) as (run, chosen):
        numbers, _ = run.summable(chosen)
        result = run.result(frames=chosen)
        header = run.header.model_copy(update={"axes": run.frame_axes(numbers[0])})
        clipped = _clipped(run, numbers, result)
    for warning in result.warnings:
        hint = "; if the file is multiplexed, give --sequence" if "no sequence" in warning else ""
        warn(warning + hint)
    return header, result, clipped


def _clipped(run: "Run", numbers: list[int], result: "Result") -> "Intensities | None":
    """Where the raw frames reached the detector's limit."""
    import numpy as np
    from scipy.sparse import csr_array

    from acqd.frame import Flag

    clipped: Intensities | None = None
    entries = run.entries
    for number in numbers:
        if Flag.SATURATED in entries[number].flags and entries[number].total is not None:
            size: Any = abs(run.raw(number).intensities)
            # A detector that names no limit has reached it at its highest values.
            level = run.axes.clip_level or 0.98 * size.max() or math.inf
            clipped = size >= level if clipped is None else clipped + (size >= level)
    if clipped is None or result.decoder == "none":
        return clipped
    # Decoding spreads a clipped value over all drift times.
    anywhere = np.asarray(clipped.sum(axis=0))[np.newaxis]
    return anywhere if anywhere.ndim == 1 else csr_array(anywhere)


def _print_json(found: "list[Peak]") -> None:
    from acqd.cli.console import print_json

    print_json([peak.as_dict() for peak in found])


def _print_csv(found: "list[Peak]") -> None:
    from dataclasses import fields

    from acqd.analysis.peaks import Peak

    rows = [peak.as_dict() for peak in found]
    names = [f.name for f in fields(Peak) if not rows or any(f.name in row for row in rows)]
    writer = csv.DictWriter(sys.stdout, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(row | {"snr": row["snr"] or "undefined"} for row in rows)


def _print_table(found: "list[Peak]") -> None:
    from acqd.analysis.listing import peak_table
    from acqd.cli.console import print_table

    if found:
        print_table(*peak_table(found))
    else:
        print("no peak stands clear of the noise")
