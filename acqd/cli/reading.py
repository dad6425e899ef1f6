"""Goes through a file's frames under a progress bar."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from acqd.cli.console import progress_bars
from acqd.offline.options import frames_option, frames_within
from acqd.runs import Run, Track


@contextmanager
def frame_progress(doing: str) -> Iterator[Track]:
    with progress_bars() as bars:
        yield partial(bars.track, description=doing)


@contextmanager
def reading(
    file: Path, frames: str | None, decoding: Mapping[str, Any], column: str | None = None
) -> Iterator[tuple[Run, list[int] | None]]:
    """The run, and those of its frames that `--frames` names, if it was given."""
    spans = frames_option(frames)
    with Run(file, decoding, column) as run, frame_progress("reading") as run.track:
        yield run, None if spans is None else frames_within(run, spans)
