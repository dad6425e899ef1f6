"""Converts a file: `demux` decodes its raw frames, and `export` writes what it already holds."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from acqd.errors import InputError
from acqd.frame import Frame, Result
from acqd.header import Header, Polarity
from acqd.methods import parse_method
from acqd.offline.options import frames_within
from acqd.readings import READING_FACTS, summed_facts
from acqd.runs import Run, Track
from acqd.runs.decoding import USES_NEIGHBOURS
from acqd.runs.neighbours import DEFAULT_NEIGHBOURS, with_neighbours
from acqd.runs.totals import ResultTotals, count_frames, flag_warnings, left_out_warnings
from acqd.storage.acq.reader import FrameEntry
from acqd.storage.formats import CSV, check_output, output_format, write_recording
from acqd.storage.recording import OutputFrame, RunMetadata


@dataclass(frozen=True)
class Conversion:
    source: Path
    output: Path
    force: bool = False
    frames: tuple[range, ...] | None = None
    decoding: Mapping[str, Any] = field(default_factory=dict)
    """Keys of the source's method to replace."""
    sums: bool = False
    threads: int = 1
    neighbours: int = DEFAULT_NEIGHBOURS
    """The frames on each side that inform the decoding of a frame."""
    column: str | None = None
    polarity: Polarity | None = None
    """Replaces the source's, which UIMF and CSV files do not record."""

    @property
    def to_csv(self) -> bool:
        return output_format(self.output) is CSV

    @property
    def keeps_raw(self) -> bool:
        return output_format(self.output).holds_raw_and_decoded


@dataclass(frozen=True)
class ConversionReport:
    frames: int
    summed: bool
    totals: ResultTotals
    """Of the decoded frames that were written."""
    warnings: list[str]


def demux(job: Conversion, track: Track = iter) -> ConversionReport:
    check_output(job.output, job.source, job.force)
    with Run(job.source, job.decoding, job.column) as run:
        run.track, job = track, fit_to_run(job, run)
        numbers, warnings = choose_frames(run, job)
        metadata = demux_metadata(run, job, numbers)
        items: Iterable[OutputFrame]
        if job.sums:
            with _naming(run.path):
                items = [OutputFrame(run.entries[numbers[0]], None, run.result(None, numbers))]
        else:
            warnings += flag_warnings(map(run.entries.__getitem__, numbers))
            items = _decode_each(run, numbers, job)
        return _write(job, metadata, items, len(numbers), warnings)


def export(job: Conversion, raw: bool = False, track: Track = iter) -> ConversionReport:
    """The decoded frames, or the raw ones if they are asked for or are all there is.

    Results that were made live, one frame at a time, are made again with the frames around.
    """
    check_output(job.output, job.source, job.force)
    with Run(job.source, column=job.column) as run:
        run.track, job = track, fit_to_run(job, run)
        numbers, warnings = choose_frames(run, job)
        entries = run.entries
        decoded = not raw and any(entries[number].result for number in numbers)
        if raw or not (job.keeps_raw or (job.sums and decoded)):
            held = [
                n
                for n in numbers
                if (entries[n].result if decoded else entries[n].total) is not None
            ]
            if not held:
                raise InputError(f"{job.source} is already demultiplexed, and holds no raw frames")
            if missing := sorted(set(numbers) - set(held)):
                kind = "not decoded" if decoded else "no raw data"
                warnings.append(f"left out {count_frames(missing)}: {kind}")
            numbers = held
        if not (job.sums and decoded):  # a decoded sum says so itself
            warnings += flag_warnings(entries[number] for number in numbers)
        metadata = _metadata(run, job, numbers, run.recording.failures() if decoded else {})
        items = _sum(run, numbers, decoded) if job.sums else _copy_each(run, numbers, decoded, job)
        return _write(job, metadata, items, len(numbers), warnings)


def fit_to_run(job: Conversion, run: Run) -> Conversion:
    """Turn on summing for traces that go to CSV, so that the file reads back as one trace."""
    if job.sums and not job.to_csv:
        raise InputError(f"--sum writes a .csv file, which {job.output} is not")
    return replace(job, sums=True) if job.to_csv and run.axes.bins is None else job


def choose_frames(run: Run, job: Conversion) -> tuple[list[int], list[str]]:
    """The frames that a job takes from a run, and warnings about the rest."""
    if not run.entries:
        raise InputError(f"{run.path} holds no frames")
    numbers = frames_within(run, job.frames) if job.frames else run.frame_numbers
    warnings = [*run.recording.notes()]
    if run.verdict is None:
        warnings.append(f"the run is still being acquired: took its frames up to {numbers[-1]}")
    if losses := run.recording.losses():
        warnings.append(f"the run lost {count_frames(list(losses))}")
    if job.sums and not job.frames:
        warnings += left_out_warnings(run.left_out())
        numbers = run.summable()[0]
    if job.keeps_raw:
        scans = run.frame_axes(_typical(run, numbers)).scans
        setups = ((n, run.setup(n)) for n in numbers)
        if odd := [n for n, c in setups if not c.is_sample and c.axes.scans != scans]:
            warnings.append(f"left out {count_frames(odd)}: calibration or prescan of another size")
            numbers = [number for number in numbers if number not in odd]
    return numbers, warnings


def demux_metadata(run: Run, job: Conversion, numbers: list[int]) -> RunMetadata:
    """The output's metadata. Raises `InputError` unless the frames can be decoded."""
    entries, typical = run.entries, _typical(run, numbers)
    if any(entries[number].total is None for number in numbers):
        raise InputError(
            f"{run.path} is already demultiplexed, and holds no raw frames to decode; "
            "`acqd export` converts it"
        )
    # Frames that name no sequence are passed on, but only beside frames that are decoded.
    for number in numbers if run.header.uimf_parameters else [typical]:
        setup = run.setup(number)
        named = setup.sequence_name if setup.is_sample else ""
        if (named or number == typical) and run.method(number) is None:
            says = f"names the unknown sequence {named!r}" if named else "names no sequence"
            raise InputError(f"{run.path} {says}; if it is multiplexed, give one with --sequence")
    parse_method(run.method(typical) or {})
    return _metadata(run, job, numbers, failures={})


def _typical(run: Run, numbers: list[int]) -> int:
    return next((n for n in numbers if run.setup(n).is_sample), numbers[0])


def _metadata(
    run: Run, job: Conversion, numbers: list[int], failures: dict[int, str]
) -> RunMetadata:
    recording, typical, chosen = run.recording, _typical(run, numbers), {0, *numbers}
    polarity = job.polarity or run.header.sample.polarity
    header: Header = run.header.model_copy(
        update={
            "axes": run.frame_axes(typical),
            "method": run.method(typical),
            "sample": run.header.sample.model_copy(update={"polarity": polarity}),
            "source": run.path.name.encode(errors="replace").decode(),
            "uimf_parameters": {n: v for n, v in run.header.uimf_parameters.items() if n in chosen},
        }
    )
    verdict, reason = recording.verdict()
    return RunMetadata.parse(
        {
            "header": header,
            "verdict": verdict or "interrupted",
            "reason": reason if verdict else "copied while it was being acquired",
            "losses": recording.losses(),
            "events": recording.events(),
            "failures": {number: cause for number, cause in failures.items() if number in chosen},
            "programs": recording.programs(),
            "source": run.path,
        },
        str(run.path),
    )


def _decode_each(
    run: Run, numbers: list[int], job: Conversion
) -> Generator[OutputFrame, None, None]:
    """Decode frames in parallel and yield them in order, holding one frame for each thread."""
    entries = run.entries
    waiting: deque[tuple[Frame, Future[Result]]] = deque()

    def oldest() -> OutputFrame:
        frame, decoding = waiting.popleft()
        with _naming(f"{run.path}, frame {frame.number}" if len(entries) > 1 else run.path):
            return OutputFrame(entries[frame.number], frame, decoding.result())

    with ThreadPoolExecutor(job.threads) as pool:
        for frame, neighbours in with_neighbours(run, numbers, job.neighbours):
            waiting.append((frame, pool.submit(run.decode, frame, neighbours)))
            if len(waiting) >= job.threads:
                yield oldest()
        while waiting:
            yield oldest()


@contextmanager
def _naming(where: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(where)):
            raise
        raise InputError(f"{where}: {error}") from error


def _copy_each(
    run: Run, numbers: list[int], decoded: bool, job: Conversion
) -> Iterator[OutputFrame]:
    entries = run.entries
    can_improve = decoded and job.neighbours > 0 and len(entries) > 1
    again = [n for n in numbers if can_improve and _was_decoded_alone(entries[n])]
    track, run.track = run.track, iter  # one progress bar is enough
    with closing(_decode_each(run, again, job)) as improved:
        is_improved = set(again)
        for number in track(numbers):
            if number in is_improved:
                yield next(improved)
                continue
            entry = entries[number]
            result = run.decoded(number) if decoded and entry.result else None
            wants_raw = entry.total is not None and (result is None or job.keeps_raw)
            yield OutputFrame(entry, run.raw(number) if wants_raw else None, result)


def _was_decoded_alone(entry: FrameEntry) -> bool:
    """Whether neighbours could improve its stored result."""
    if entry.result is None or entry.total is None:
        return False
    return entry.result.decoder == USES_NEIGHBOURS and not entry.result.neighbours


def _sum(run: Run, numbers: list[int], decoded: bool) -> list[OutputFrame]:
    entries = run.entries
    first = entries[numbers[0]]
    others = {key: fact for key, fact in first.facts.items() if key not in READING_FACTS}
    entry = replace(first, facts=others | summed_facts(entries[n].facts for n in numbers))
    if decoded:
        return [OutputFrame(entry, None, run.result(None, numbers))]
    return [OutputFrame(entry, Frame(numbers[0], run.raw_sum(numbers), facts=entry.facts), None)]


def _write(
    job: Conversion,
    metadata: RunMetadata,
    items: Iterable[OutputFrame],
    frames: int,
    warnings: list[str],
) -> ConversionReport:
    totals = ResultTotals()

    def counted() -> Iterator[OutputFrame]:
        for item in items:
            if item.result is not None:
                totals.add(item.entry.number, item.result)
            yield item

    written = write_recording(job.output, metadata, counted(), job.force)
    return ConversionReport(
        frames, job.sums, totals, [*dict.fromkeys(warnings + totals.warnings + written)]
    )
