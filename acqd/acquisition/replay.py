"""A recording, played as if it were being acquired."""

import time
from collections.abc import Generator
from pathlib import Path

from acqd.acquisition.source import OnEvent, Source
from acqd.errors import InputError
from acqd.frame import Frame
from acqd.header import Header
from acqd.runs import Run


class Replay(Source):
    """Frames keep their numbers, times and flags. They are decoded again."""

    def __init__(self, path: Path, sequence: str | None = None, paced: bool = False) -> None:
        super().__init__()
        self._paced = paced
        self._run = run = Run(path, {"sequence": sequence})
        try:
            self.numbers = [n for n, entry in run.entries.items() if entry.total is not None]
            self._method = self._one_method()
            self.method = str(self._method["name"])
            self.programs = run.recording.programs()
        except BaseException:
            run.close()
            raise

    def open(self) -> None:
        pass

    def close(self) -> None:
        self._run.close()

    def abandon(self) -> None:
        self.interrupt.set()

    def header(self) -> Header:
        kept = self._run.header.model_dump(exclude={"run_id"})
        return Header.parse(kept | {"method": self._method, "source": self._run.path.name})

    def frames(self, on_event: OnEvent) -> Generator[Frame, None, None]:
        on_event("armed", f"replaying {self._run.path.name}")
        due = time.monotonic()
        for number in self.numbers:
            frame = self._run.raw(number)
            due += frame.duration_s * self._paced
            if self.interrupt.wait(max(due - time.monotonic(), 0)):
                return
            yield frame

    def _one_method(self) -> dict[str, object]:
        run = self._run
        if not self.numbers:
            held = "is already demultiplexed, and holds" if run.entries else "holds"
            raise InputError(f"{run.path} {held} no raw frames")
        method = run.method(self.numbers[0])
        if any(run.method(number) != method for number in self.numbers):
            raise InputError(f"the frames of {run.path} are not all encoded alike: use acqd demux")
        if method is None:
            raise InputError(f"{run.path} does not name its sequence: give --sequence")
        return method
