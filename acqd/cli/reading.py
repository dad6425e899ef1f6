"""Opens a command's input file."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from acqd.cli.console import progress_bars
from acqd.offline.options import frames_option, frames_within
from acqd.runs import Run, Track, open_when_started
from acqd.storage.recording import Follow, NotStartedError

_VIEW_IDLE_S = 10.0
"""The last frame of a growing UIMF file is shown once nothing has been added for this long."""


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


def following(file: Path, decoding: Mapping[str, Any], column: str | None) -> Callable[[], Run]:
    """A function that opens a file which may be growing. A bad file is reported at once."""
    open_file = partial(Run, file, decoding, column, Follow(_VIEW_IDLE_S, counts_age=True))
    try:
        open_file().close()
    except NotStartedError as error:
        if not (file.is_file() and file.stat().st_size):
            raise
        print(f"{error}; waiting for its writer until Ctrl-C", flush=True)
        open_when_started(open_file, math.inf).close()
    return open_file
