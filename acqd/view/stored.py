"""What a page shows of a file, and of a second one that is overlaid on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from acqd.analysis.peaks import Peak
from acqd.errors import InputError
from acqd.runs import Run
from acqd.view.chromatogram import Chart
from acqd.view.feed import Actions, Feed, Form
from acqd.view.labels import REFERENCE_COLOUR
from acqd.view.markup import render
from acqd.view.report import Report
from acqd.view.run_list import run_in
from acqd.view.run_reader import WHOLE_RUN, RunReader
from acqd.view.scales import Span
from acqd.view.scene import Scene


class StoredFeed(Feed):
    def __init__(
        self,
        open_run: Callable[[], Run],
        open_overlay: Callable[[], Run] | None = None,
        folder: Path | None = None,
    ) -> None:
        super().__init__(folder)
        self._reader = RunReader(open_run)
        self._overlay = None if open_overlay is None else RunReader(open_overlay)
        self._readers = [reader for reader in (self._reader, self._overlay) if reader]
        self._overlaid: Scene | None = None
        self._reference: Scene | None = None
        """The same, with the name of its file."""
        self._charts: tuple[Chart | None, ...] = ()
        self._chart: Chart | None = None

    @property
    def is_live(self) -> bool:
        return self._reader.is_growing and self._reader.span == WHOLE_RUN

    def scene(self) -> Scene | None:
        for reader in self._readers:
            reader.poll()
        return self._reader.scene

    def reference(self) -> Scene | None:
        if self._overlay is not None and (scene := self._overlay.scene) is not self._overlaid:
            name, self._overlaid = self._overlay.report().facts.get("File"), scene
            self._reference = scene and replace(scene, caption=f"{name} · {scene.caption}")
        return self._reference

    def chart(self) -> Chart | None:
        if self._charts != (charts := tuple(reader.chart for reader in self._readers)):
            self._charts, self._chart = charts, _combined(*charts)
        return self._chart

    def report(self) -> Report:
        report = self._reader.report()
        if self._overlay is not None:
            other, scene = self._overlay.report(), self._overlay.scene
            warnings = [*other.warnings, *(scene.warnings if scene else ())]
            report.errors = [*report.errors, *(f"overlay: {text}" for text in other.errors)]
            report.warnings = [*report.warnings, *(f"overlay: {text}" for text in warnings)]
        return report

    def sections(self) -> dict[str, str]:
        chromatograms, shown = self._reader.chromatograms, self._reader.shown
        if chromatograms is None or len(chromatograms.entries) < 2 or not shown:
            return {}
        first, last = chromatograms.entries[0].number, chromatograms.entries[-1].number
        return {"forms": render("frame_choice", first, last, shown[0], shown[-1])}

    def actions(self) -> Actions:
        return {"sum": self._choose_frames, "all": lambda form: self.choose_time(WHOLE_RUN)}

    def choose_time(self, span: Span) -> None:
        for reader in self._readers:
            reader.span = span

    def choose_ions(self, ranges: tuple[Span, ...], peak: Peak | None) -> None:
        for reader in self._readers:
            reader.ions = ranges

    def close(self) -> None:
        for reader in self._readers:
            reader.close()

    def _choose_frames(self, form: Form) -> None:
        if (chromatograms := self._reader.chromatograms) is None:
            return
        first, last = form["first"], form.get("last", form["first"])
        if not (first.isdecimal() and last.isdecimal()):
            raise InputError("give the numbers of the first and the last frame")
        low, high = sorted((int(first), int(last)))
        numbers = [e.number for e in chromatograms.entries if low <= e.number <= high]
        if not numbers:
            raise InputError(f"the file holds no frame from {low} to {high}")
        self.choose_time(chromatograms.span_of(numbers))


def _combined(chart: Chart | None, other: Chart | None = None) -> Chart | None:
    """The first run's chart, with the second's curves too if its axes are the same."""
    if chart is None or other is None:
        return chart
    if (chart.left_label, chart.time_label) != (other.left_label, other.time_label):
        return chart
    total = replace(other.left[0], name="Overlay", colour=REFERENCE_COLOUR)
    faded = [replace(curve, name="", colour=f"{curve.colour}66") for curve in other.right]
    note = chart.note or (other.note and f"overlay: {other.note}")
    return replace(chart, left=(*chart.left, total), right=(*chart.right, *faded), note=note)


def folder_feed(
    folder: Path | None, query: dict[str, list[str]], open_run: Callable[[Path], Run]
) -> Feed:
    """For a page whose address may name a `run` in a folder, and an `overlay` for it."""
    names = [query[key][0] for key in ("run", "overlay") if key in query]
    try:
        openers = [partial(open_run, run_in(folder, name)) for name in names]
    except InputError as error:
        return Feed(folder, str(error))
    if not openers:
        return Feed(folder)
    return StoredFeed(openers[0], openers[1] if len(openers) > 1 else None, folder)
