"""Decodes many files. Outputs are written atomically, so one that exists is complete."""

from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, replace
from pathlib import Path

from acqd.errors import AcqdError, FileError, InputError
from acqd.offline.convert import Conversion, ConversionReport, demux
from acqd.offline.pools import dask_pool, local_pool
from acqd.offline.resume import require_done
from acqd.storage.formats import READABLE, WRITABLE, output_format

_IN_FOLDERS = [suffix for suffix in READABLE if suffix != ".txt"]  # .txt is mostly notes


@dataclass(frozen=True)
class Outcome:
    """The result of one job. If it has neither report nor error, its output already existed."""

    job: Conversion
    report: ConversionReport | None = None
    error: str | None = None


def plan(inputs: Sequence[Path], template: Conversion, suffix: str | None) -> list[Conversion]:
    """A job like `template` for each file, with an output of the same name in its output folder."""
    folder = template.output
    if folder.is_file() or (folder.suffix.lower() in WRITABLE and not folder.is_dir()):
        raise InputError(f"with several inputs, -o names a folder, and {folder} is a file's name")
    if suffix:
        suffix = output_format(folder / f"*.{suffix.lstrip('.')}").suffixes[0]
    sources = {source.resolve(): source for path in inputs for source in _files(path)}
    jobs: dict[str, Conversion] = {}
    for source in sources.values():
        own = source.suffix if source.suffix.lower() in WRITABLE else ".csv"
        output = folder / (source.stem + (suffix or own))
        if output.resolve() in sources:
            raise InputError(f"{output} would replace an input; choose another output folder")
        # Names that differ only in case are one file on Windows and macOS.
        if other := jobs.get(output.name.casefold()):
            raise InputError(f"{other.source} and {source} would both be written to {output}")
        jobs[output.name.casefold()] = replace(template, source=source, output=output)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"cannot create {folder}: {error.strerror}") from error
    return list(jobs.values())


def run_campaign(
    jobs: Sequence[Conversion], cores: int, scheduler: str | None
) -> Generator[Outcome, None, None]:
    """Yield each job's outcome as it finishes. A failed job does not stop the others."""
    if scheduler is not None:
        anywhere = [
            replace(j, source=j.source.absolute(), output=j.output.absolute()) for j in jobs
        ]
        with dask_pool(scheduler) as pool:
            yield from _outcomes(pool, anywhere, [])
        return
    processes = min(cores, len(jobs))
    threads = cores // processes
    shared = [replace(job, threads=threads) for job in jobs]
    while shared:
        unfinished: list[Conversion] = []
        with local_pool(processes, threads) as pool:
            yield from _outcomes(pool, shared, unfinished)
        # A dead process fails every job in its pool. Those under way are tried again, each alone.
        unfinished.sort(key=shared.index)
        suspects, shared = unfinished[:processes], unfinished[processes:]
        for job in suspects:
            died: list[Conversion] = []
            with local_pool(1, threads) as pool:
                yield from _outcomes(pool, [job], died)
            if died:
                yield Outcome(job, error="the process that decoded it died, perhaps out of memory")


def attempt(job: Conversion) -> Outcome:
    try:
        if job.output.exists() and not job.force:
            require_done(job)
            return Outcome(job)
        return Outcome(job, demux(job))
    except (AcqdError, OSError) as error:
        return Outcome(job, error=str(error))


def _outcomes(
    pool: Executor, jobs: Sequence[Conversion], unfinished: list[Conversion]
) -> Iterator[Outcome]:
    futures = {}
    for job in jobs:
        try:
            futures[pool.submit(attempt, job)] = job
        except BrokenProcessPool:
            unfinished.append(job)
    for future in as_completed(futures):
        job = futures.pop(future)
        error = (
            ConnectionError("the scheduler is gone") if future.cancelled() else future.exception()
        )
        if isinstance(error, BrokenProcessPool):
            unfinished.append(job)
        elif error is not None:
            yield Outcome(job, error=f"{type(error).__name__}: {error}")
        else:
            yield future.result()


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = [file for file in sorted(path.iterdir()) if file.suffix.lower() in _IN_FOLDERS]
    found = [file for file in found if not file.name.startswith(".") and not file.is_dir()]
    if not found:
        raise FileError(f"{path} holds no files that end in {', '.join(_IN_FOLDERS)}")
    return found
