"""What a page shows of a file: the sum of its frames, or one of them."""

import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import partial

from bokeh.models.widgets import RadioButtonGroup, Slider

from acqd.errors import AcqdError
from acqd.runs import Run
from acqd.runs.totals import flag_warnings
from acqd.view.report import Report, header_facts
from acqd.view.scene import Scene, frame_scene, summed_scene
from acqd.view.totals import Totals

_SUM, _ONE_FRAME = 0, 1
_GROWTH_CHECK_S = 2.0


class StoredFeed:
    """The file is read on a thread of its own, so the page answers during a long sum."""

    is_live = False

    def __init__(self, open_run: Callable[[], Run]) -> None:
        self.totals: Totals | None = None
        self._open_run = open_run
        self._reader = ThreadPoolExecutor(1)
        self._reading: Future[None] | None = None
        self._run: Run | None = None
        self._numbers: list[int] = []
        self._account = Report("opening")
        self._check_at: float | None = 0.0
        self._wanted: tuple[int, ...] = ()
        self._held: tuple[int, ...] | None = None
        self._scene: Scene | None = None
        self._sum: tuple[tuple[int, ...], Scene] | None = None
        self._summed: float | None = None
        self._problem = ""

        self._mode = RadioButtonGroup(labels=["Sum", "One frame"], active=_SUM, name="mode")
        self._slider = Slider(start=1, end=2, value=1, title="Frame", name="frame")
        self._mode.visible = self._slider.visible = False  # until there are frames to choose from
        self._slider.on_change("value", self._choose_frame)
        self.controls = [self._mode, self._slider]

    def scene(self) -> Scene | None:
        numbers = self._numbers
        if len(numbers) > 1:
            self._slider.update(start=numbers[0], end=numbers[-1], visible=True)
            self._mode.visible = True
            if self._slider.value < numbers[0]:
                self._slider.value, self._mode.active = numbers[0], _SUM
        self._wanted = ()
        if self._mode.active == _ONE_FRAME and numbers:
            self._wanted = (numbers[bisect_left(numbers, self._slider.value, hi=len(numbers) - 1)],)
        if self._reading is None or self._reading.done():
            finished, self._reading = self._reading, None
            if finished is not None:
                finished.result()
            if self._check_at is not None and time.monotonic() >= self._check_at:
                self._reading = self._reader.submit(self._guarded, self._survey)
            elif numbers and self._wanted != self._held:
                self._reading = self._reader.submit(self._guarded, self._load)
        return self._scene

    def report(self) -> Report:
        account = self._account
        reason = account.reason if self._summed is None else "adding up the frames"
        errors = [self._problem, *account.errors]
        return Report(
            account.state, reason, self._summed, account.facts, errors, list(account.warnings)
        )

    def close(self) -> None:
        self._wanted = (-1,)
        self._reader.submit(lambda: None if self._run is None else self._run.close())
        self._reader.shutdown(wait=False)

    def _choose_frame(self, attr: str, old: float, new: float) -> None:
        self._mode.active = _ONE_FRAME

    def _guarded(self, read: Callable[[], None]) -> None:
        try:
            read()
        except AcqdError as error:
            self._scene, self._problem = None, str(error)
        except CancelledError:
            self._held = None
        finally:
            self._summed = None

    def _survey(self) -> None:
        self._check_at = None
        run = self._run = self._run or self._open_run()
        verdict, reason = run.recording.verdict()
        entries, lost = list(run.entries.values()), len(run.recording.losses())
        totals = Totals(run.axes.unit)
        for entry in entries:
            total = entry.result.total if entry.total is None and entry.result else entry.total
            totals.add(entry.start_s, total or 0.0, bool(entry.flags))
        facts = {
            "File": run.path.name,
            "Started": f"{run.header.started.astimezone():%Y-%m-%d %H:%M:%S}",
            "Frames": f"{len(entries):,}",
            "Lost": f"{lost:,}",
        }
        self._account = Report(
            verdict or "running",
            reason,
            facts=facts | header_facts(run.header),
            errors=[f"{lost:,} frames were lost"] if lost else [],
            warnings=flag_warnings(entries),
        )
        self.totals, self._numbers = totals, [entry.number for entry in entries]
        if verdict is None:
            self._check_at = time.monotonic() + _GROWTH_CHECK_S
        else:
            self._held = None  # a sum made during the run lacks its last frames

    def _load(self) -> None:
        assert self._run is not None
        wanted = self._held = self._wanted
        self._problem = ""
        if wanted:
            self._scene = frame_scene(self._run, *wanted)
            return
        if self._sum is None or self._sum[0] != tuple(self._numbers):
            self._run.track = partial(self._track, wanted)
            self._sum = tuple(self._numbers), summed_scene(self._run)
        self._scene = self._sum[1]

    def _track(self, wanted: tuple[int, ...], numbers: list[int]) -> Iterator[int]:
        for count, number in enumerate(numbers):
            if self._wanted != wanted:
                raise CancelledError
            self._summed = count / len(numbers)
            yield number
