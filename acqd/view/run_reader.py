"""Reads a stored run for a page on a thread of its own, so the page answers during a long sum."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial

from acqd.errors import AcqdError
from acqd.runs import Run
from acqd.runs.totals import flag_warnings, left_out_warnings
from acqd.storage.acq.reader import FrameEntry
from acqd.view.chromatogram import Chart, Chromatograms, bins_within
from acqd.view.report import Report, header_facts
from acqd.view.scales import Span
from acqd.view.scene import Scene, as_measured, frame_scene, summed_scene

WHOLE_RUN: Span = (-math.inf, math.inf)

_GROWTH_CHECK_S = 0.25
_REST_FOR_WORK = 2
"""A growing file is read again after this many times as long as the last reading took."""
_ION_STEP_S = 0.5
"""Extracted ion chromatograms are read for this long between two looks at what else is wanted."""
_LARGE_FILE_BYTES = 100_000_000
"""A larger file opens at its strongest frame, because its sum would take more than seconds."""


class RunReader:
    """The page sets `span` and `ions`, calls `poll` often, and reads the other attributes."""

    def __init__(self, open_run: Callable[[], Run], span: Span | None = None) -> None:
        self.span = span
        """The frames to show, on the chromatogram's axis. None leaves the choice to the reader."""
        self.ions: tuple[Span, ...] = ()
        self.scene: Scene | None = None
        self.chart: Chart | None = None
        self.chromatograms: Chromatograms | None = None
        self.shown: list[int] = []
        """The numbers of the frames that `span` chose."""
        self.is_growing = False
        self._open_run = open_run
        self._thread = ThreadPoolExecutor(1)
        self._task: Future[None] | None = None
        self._run: Run | None = None
        self._report = Report("opening")
        self._check_at: float | None = 0.0
        self._loaded_span: Span | None = None
        self._last_time = -math.inf
        self._loaded_ions: tuple[Span, ...] = ()
        self._has_unread_ions = False
        self._summed: float | None = None
        self._problems: dict[str, str] = {}

    def poll(self) -> None:
        """Start the most urgent task, unless one is under way."""
        if self._task is not None:
            if not self._task.done():
                return
            finished, self._task = self._task, None
            finished.result()
        has_frames = self.chromatograms is not None and bool(self.chromatograms.entries)
        if has_frames and self.span != self._loaded_span:
            self._start(self._load_scene)
        elif self._check_at is not None and time.monotonic() >= self._check_at:
            self._start(self._list_frames)
        elif has_frames and (self.ions != self._loaded_ions or self._has_unread_ions):
            self._start(self._read_ions)

    def report(self) -> Report:
        report = replace(self._report, done=self._summed)
        report.errors = [*self._problems.copy().values(), *report.errors]
        if self._summed is not None:
            doing = "decoding the sum of" if self._summed == 1 else "adding up"
            report.reason = f"{doing} {len(self.shown):,} frames"
        if self.scene is not None:
            report.facts = report.facts | header_facts(self.scene.header)
        return report

    def close(self) -> None:
        self.span = None  # which ends a sum in progress
        self._thread.submit(lambda: None if self._run is None else self._run.close())
        self._thread.shutdown(wait=False)

    def _start(self, task: Callable[[], None]) -> None:
        def run_task() -> None:
            self._problems.pop(task.__name__, None)
            try:
                task()
            except AcqdError as error:
                self._problems[task.__name__] = str(error)

        self._task = self._thread.submit(run_task)

    def _list_frames(self) -> None:
        self._check_at, began = None, time.monotonic()
        run = self._run = self._run or self._open_run()
        verdict, reason = run.recording.verdict()
        chromatograms = self.chromatograms or Chromatograms(run)
        is_new = self.chromatograms is None or chromatograms.refresh()
        self._report = _file_report(run, chromatograms.entries, verdict or "running", reason)
        if self.span is None and chromatograms.entries:
            self.span = _opening_span(run, chromatograms)
        if is_new:
            self._has_unread_ions = bool(self.ions)
            self.chromatograms, self.chart = chromatograms, chromatograms.chart(self.shown)
            if self.span is not None and self.span[0] < self.span[1] >= self._last_time:
                self._loaded_span = None  # it reaches the frames that have come since
            self._last_time = chromatograms.times.max(initial=-math.inf)
        self.is_growing = verdict is None
        if verdict is None or run.recording.may_resume:
            self._check_at = time.monotonic() + _rest_s(began)

    def _load_scene(self) -> None:
        run, chromatograms, span = self._run, self.chromatograms, self.span
        if run is None or chromatograms is None or span is None:
            return
        self._loaded_span, began = span, time.monotonic()
        numbers = self.shown = chromatograms.frames_within(span)
        self.chart = chromatograms.chart(numbers)
        try:
            run.track = iter
            if len(numbers) == 1 and span != WHOLE_RUN:
                self.scene = frame_scene(run, numbers[0])
                return
            run.track, self._summed = partial(self._track, span), 0.0
            unfit = run.left_out()
            left_out = {number: unfit[number] for number in numbers if number in unfit}
            scene = summed_scene(run, [number for number in numbers if number not in left_out])
            self.scene = replace(scene, warnings=(*left_out_warnings(left_out), *scene.warnings))
        except CancelledError:
            self._loaded_span = None
        except AcqdError:
            self.scene = None
            raise
        finally:
            self._summed = None
            if self._check_at is not None:
                self._check_at = max(self._check_at, time.monotonic() + _rest_s(began))

    def _track(self, span: Span, numbers: list[int]) -> Iterator[int]:
        for count, number in enumerate(numbers):
            if self.span != span:
                raise CancelledError
            self._summed = count / len(numbers)
            yield number
        self._summed = 1.0

    def _read_ions(self) -> None:
        assert self._run is not None
        assert self.chromatograms is not None
        self._loaded_ions, self._has_unread_ions = self.ions, False
        for masses in self._loaded_ions:
            bins_within(self._run.axes, masses)  # which raises for a range that holds no bin
        self.chromatograms.choose_ions(self._loaded_ions)
        try:
            self.chromatograms.read_ions(self.chromatograms.unread(), _ION_STEP_S)
            self._has_unread_ions = bool(self.chromatograms.unread())
        finally:
            self.chart = self.chromatograms.chart(self.shown)


def _rest_s(began: float) -> float:
    return max(_GROWTH_CHECK_S, _REST_FOR_WORK * (time.monotonic() - began))


def _opening_span(run: Run, chromatograms: Chromatograms) -> Span:
    if len(chromatograms.entries) == 1 or run.path.stat().st_size <= _LARGE_FILE_BYTES:
        return WHOLE_RUN
    strongest = float(chromatograms.times[chromatograms.totals.argmax()])
    return strongest, strongest


def _file_report(run: Run, entries: list[FrameEntry], state: str, reason: str) -> Report:
    lost = len(run.recording.losses())
    facts = {
        "File": run.path.name,
        "Started": f"{run.header.started.astimezone():%Y-%m-%d %H:%M:%S}",
        "Frames": f"{len(entries):,}",
        "Lost": f"{lost:,}",
    }
    return Report(
        state,
        reason,
        facts=facts | header_facts(as_measured(run.header, [e.facts for e in entries[:1]])),
        errors=[f"{lost:,} frames were lost"] if lost else [],
        warnings=flag_warnings(entries),
    )
