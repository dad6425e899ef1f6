"""A recording, played as if it were being acquired."""

import time
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from acqd.acquisition.source import OnEvent, Source
from acqd.errors import FileError, InputError
from acqd.frame import Frame
from acqd.header import Header
from acqd.runs import Run, open_when_started
from acqd.storage.recording import UIMF_FACT, Follow
from acqd.storage.uimf.frame_setup import SCANS_HELD

_POLL_S = 0.02


class Replay(Source):
    """Frames keep their numbers, times and flags. They are decoded again."""

    def __init__(self, path: Path, sequence: str | None = None, paced: bool = False) -> None:
        super().__init__()
        self._paced = paced
        self.left_out: list[str] = []
        """A warning for each frame, or part of one, that was not played."""
        self._run = run = self._open_run(path, sequence)
        try:
            self.numbers = self._first_numbers()
            if not self.numbers:
                held = "is already demultiplexed, and holds" if run.entries else "holds"
                raise InputError(f"{run.path} {held} no raw frames")
            self._header = self._make_header()
            self._encoding = self._encoding_of(self.numbers[0])
            for number in self.numbers:
                self._require_alike(number)
            self.method = str((self._header.method or {})["name"])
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
        return Header.parse(self._header.model_dump(exclude={"run_id"}))

    def frames(self, on_event: OnEvent) -> Generator[Frame, None, None]:
        on_event("armed", f"replaying {self._run.path.name}")
        due = time.monotonic()
        for number in self.numbers:
            frame = self._frame(number, on_event)
            due += frame.duration_s * self._paced
            if self.interrupt.wait(max(due - time.monotonic(), 0)):
                return
            yield frame

    def _open_run(self, path: Path, sequence: str | None) -> Run:
        return Run(path, {"sequence": sequence})

    def _first_numbers(self) -> list[int]:
        return [n for n, entry in self._run.entries.items() if entry.total is not None]

    def _make_header(self) -> Header:
        run, first = self._run, self.numbers[0]
        if (method := run.method(first)) is None and not any(map(run.method, self.numbers)):
            raise InputError(f"{run.path} does not name its sequence: give --sequence")
        setup = run.setup(first)
        return run.header.model_copy(
            update={
                "axes": setup.axes.model_copy(update={"scans": setup.period_scans}),
                "method": method,
                "source": run.path.name,
                "uimf_parameters": {n: self._parameters(n) for n in run.header.uimf_parameters},
            }
        )

    def _parameters(self, number: int) -> dict[str, int | float | str]:
        values = self._run.header.uimf_parameters[number]
        return {name: value for name, value in values.items() if name != SCANS_HELD}

    def _encoding_of(self, number: int) -> tuple[object, ...]:
        setup = self._run.setup(number)
        return self._run.method(number), setup.period_scans, setup.axes.drift_zero_us == 0

    def _require_alike(self, number: int) -> None:
        if self._encoding_of(number) != self._encoding:
            raise InputError(
                f"the frames of {self._run.path} are not all encoded alike "
                f"(see frame {number}): use acqd demux"
            )

    def _frame(self, number: int, on_event: OnEvent) -> Frame:
        """A raw frame, cut to one period of the sequence as the workers require."""
        frame, scans = self._run.raw(number), self._header.axes.scans
        if frame.intensities.shape[0] == scans:
            return frame
        if beyond := frame.intensities[scans:].sum():
            self._warn(on_event, f"frame {number}: left out {beyond:,} counts after scan {scans}")
        return replace(frame, intensities=frame.intensities[:scans])

    def _warn(self, on_event: OnEvent, message: str) -> None:
        self.left_out.append(message)
        on_event("warning", message)


class FollowingReplay(Replay):
    """Plays a file that is still being written, each frame as soon as it is whole.

    Creating it waits for the first frame. It ends once the file has been quiet for `idle_s`.
    """

    def __init__(self, path: Path, sequence: str | None, idle_s: float) -> None:
        self._follow = Follow(idle_s)
        super().__init__(path, sequence)

    def frames(self, on_event: OnEvent) -> Generator[Frame, None, None]:
        on_event("armed", f"following {self._run.path.name}")
        for number in self._new_numbers():
            if not (setup := self._run.setup(number)).is_sample:
                self._warn(on_event, f"left out frame {number}: {setup.kind} frame")
                continue
            self._require_alike(number)
            try:
                frame = self._frame(number, on_event)
            except FileError as error:  # one damaged frame must not end the day's decoding
                self._run.recording.verdict()  # this raises if the whole file is gone
                self._warn(on_event, f"left out frame {number}: {error}")
                continue
            if number in self._run.header.uimf_parameters:
                frame = replace(frame, facts={**frame.facts, UIMF_FACT: self._parameters(number)})
            yield frame

    def _open_run(self, path: Path, sequence: str | None) -> Run:
        open_file = partial(Run, path, {"sequence": sequence}, follow=self._follow)
        return open_when_started(open_file, self._follow.idle_s)

    def _first_numbers(self) -> list[int]:
        return next(([n] for n in self._new_numbers() if self._run.setup(n).is_sample), [])

    def _new_numbers(self) -> Iterator[int]:
        """Each raw frame once, as it becomes whole."""
        taken: dict[int, float | None] = {}
        while not self.interrupt.is_set():
            is_over = self._run.verdict is not None  # first, so that no last frame is missed
            for number, entry in list(self._run.entries.items()):
                if number not in taken:
                    taken[number] = entry.total
                    if entry.total is None:
                        raise InputError(f"{self._run.path} is already demultiplexed")
                    if self.interrupt.is_set():
                        return
                    yield number
                elif entry.total != taken[number]:
                    raise FileError(
                        f"{self._run.path}: frame {number} gained scans after it seemed whole, "
                        "so its copy lacks them; decode the finished file with acqd demux"
                    )
            if is_over:
                return
            self.interrupt.wait(_POLL_S)
