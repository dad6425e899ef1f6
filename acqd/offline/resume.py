"""Checks whether an existing output is the one that a conversion would write, so it can be kept."""

import re
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from acqd.errors import FileError
from acqd.offline.convert import Conversion, choose_frames, demux, demux_metadata, fit_to_run
from acqd.runs import Run
from acqd.storage.formats import output_format


def require_done(job: Conversion) -> None:
    """Raise `FileError` unless the existing output matches this job's input and settings."""
    with Run(job.source, job.decoding, job.column) as run:
        job = fit_to_run(job, run)
        numbers = choose_frames(run, job)[0]
        wanted = demux_metadata(run, job, numbers).header
    if (frame_line := output_format(job.output).frame_line) is None:
        is_done = _contents(job.output) == (wanted.run_id, wanted.method, numbers)
    else:
        is_done = _begins_alike(job, numbers[0]) and (
            job.sums or _holds_frames(job, numbers, frame_line)
        )
    if not is_done:
        raise FileError(
            f"{job.output} already exists, but was not made from this input with these "
            "settings; use --force to replace it"
        )


def _contents(path: Path) -> tuple[object, ...]:
    try:
        with Run(path) as made:
            decoded = [number for number, entry in made.entries.items() if entry.result]
            return made.header.run_id, made.header.method, decoded
    except FileError as error:
        raise FileError(f"{error}; use --force to replace it") from error


def _begins_alike(job: Conversion, first: int) -> bool:
    """acqd reads no settings from CSV or mzML, so their first frame is made again to compare."""
    # An mzML file names its run and method before it counts its spectra.
    start = _remade(job, first).partition(b"<spectrumList")[0]
    with job.output.open("rb") as file:
        return file.read(len(start)) == start


def _holds_frames(job: Conversion, numbers: list[int], frame_line: re.Pattern[bytes]) -> bool:
    """A frame that decodes to nothing leaves no line, so one that is absent is made again."""
    with job.output.open("rb") as file:
        held = {int(match[1]) for match in map(frame_line.match, file) if match}
    absent = (_remade(job, number).splitlines() for number in numbers if number not in held)
    return held <= set(numbers) and not any(any(map(frame_line.match, lines)) for lines in absent)


def _remade(job: Conversion, number: int) -> bytes:
    """The job's output for one frame or, if it sums them, for all."""
    frames = job.frames if job.sums else (range(number, number + 1),)
    with TemporaryDirectory() as folder:
        sample = replace(job, output=Path(folder, job.output.name), frames=frames)
        demux(sample)
        return sample.output.read_bytes()
