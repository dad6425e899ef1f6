"""What a page shows of a daemon."""

from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path

from acqd.analysis.peaks import Peak
from acqd.errors import AcqdError
from acqd.frame import Intensities, RunningSum
from acqd.header import Header
from acqd.readings import reading_warnings
from acqd.runs import Run
from acqd.storage.acq.records import ResultSummary
from acqd.view.chromatogram import Chart, Curve, level_label, total_name
from acqd.view.commands import Commands
from acqd.view.feed import Actions, Feed, Form
from acqd.view.ion_history import ExtractedIons, TunedIon
from acqd.view.labels import DECODED_COLOUR
from acqd.view.markup import render
from acqd.view.report import Report, daemon_report, header_facts
from acqd.view.run_reader import RunReader
from acqd.view.scales import Span
from acqd.view.scene import Exposure, Scene, as_measured, frames_caption, packets
from acqd.view.watcher import KEPT_PREVIEWS, Acquisition, Preview, Watcher

_DEPTHS = {"1": "Newest frame"} | {str(n): f"Average of {n}" for n in (5, KEPT_PREVIEWS)}


class LiveFeed(Feed):
    def __init__(self, watcher: Watcher, read_only: bool, is_locked: bool = False) -> None:
        """A locked page is read-only because its address lacks the token."""
        super().__init__()
        self._is_locked = is_locked
        self._watcher = watcher
        self._commands = None if read_only else Commands(watcher)
        self._depth = "1"
        self._shown: list[Preview] = []
        self._scene: Scene | None = None
        self._reference: Scene | None = None
        self._acquisition: Acquisition | None = None
        self._excerpt: RunReader | None = None
        """Reads the frames that the user has dragged over from the run's file."""
        self._ranges: tuple[Span, ...] = ()
        self._ions: ExtractedIons | TunedIon | None = None
        self._tuned_ion: TunedIon | None = None
        self._followed_s = 0.0
        self._charted: object = None
        self._chart: Chart | None = None
        self._problem = ""

    @property
    def is_live(self) -> bool:
        return self._excerpt is None

    def scene(self) -> Scene | None:
        if self._commands is not None:  # a read-only page gets no access to files
            self.folder = self._watcher.data_dir or self.folder
        if (seen := self._watcher.acquisition) is None:
            return None
        if seen is not self._acquisition:
            self._acquisition = seen
            self._close_excerpt()
            self._restart_ions()
        previews = list(seen.previews.copy())
        self._follow_ions(previews, seen)
        if self._excerpt is not None:
            self._excerpt.poll()
            return self._excerpt.scene
        if (previews := _comparable(previews[-int(self._depth) :])) != self._shown:
            self._scene = _average(seen.header, previews) if previews else None
            self._shown = previews
        return self._scene

    def reference(self) -> Scene | None:
        return self._reference

    def chart(self) -> Chart | None:
        if (seen := self._acquisition) is None:
            return None
        summed = None if self._excerpt is None else self._excerpt.span
        if self._charted != (now := (seen, seen.frames_seen, self._ions, self._followed_s, summed)):
            self._charted, self._chart = now, self._make_chart(seen, summed)
        return self._chart

    def report(self) -> Report:
        status, problem = self._watcher.status, self._watcher.problem
        if status is None:
            report = Report("disconnected" if problem else "connecting", errors=[problem])
        else:
            report, current = daemon_report(status), status["tune"] or status["run"]
            shown = self._scene or self._acquisition
            if current and shown and shown.header.run_id == current["id"]:
                report.facts |= header_facts(shown.header)
        if self._excerpt is not None:
            reading = self._excerpt.report()
            report.errors += reading.errors
            if reading.done is not None:
                report.warnings.insert(0, reading.reason)
        if self._is_locked:
            report.warnings.append("to use the controls, open the address that `acqd view` printed")
        report.errors[:0] = [self._commands.refusal if self._commands else "", self._problem]
        return report

    def sections(self) -> dict[str, str]:
        status, may_drive = self._watcher.status, self._commands is not None
        controls = status["controls"] if status else {}
        sections = {
            "forms": render("live_forms", may_drive),
            "controls": render("controls", controls, may_drive),
            "queue": render("queue", status and status["queue"], may_drive),
            "display": render("display", _DEPTHS, self._depth, self._reference, self._excerpt),
        }
        for index, (name, control) in enumerate(controls.items()):
            assert status is not None
            sections[f"reading-{index}"] = render("reading", status["readings"][name], control)
        if self._commands is not None:
            sections |= self._commands.sections()
        return sections

    def actions(self) -> Actions:
        return {
            "depth": self._choose_depth,
            "freeze": self._freeze,
            "live": lambda form: self._close_excerpt(),
            **(self._commands.actions() if self._commands else {}),
        }

    def choose_time(self, span: Span) -> None:
        seen, status = self._acquisition, self._watcher.status
        if seen is None or seen.is_tune or status is None or status["run"] is None:
            return
        if self._excerpt is None and span[0] == span[1]:
            return  # a stray click must not stop the live picture
        self._close_excerpt()
        if self.folder is None:
            self._problem = "this page cannot read the run's file, so it cannot add up its frames"
        else:
            self._excerpt = RunReader(partial(Run, Path(status["run"]["path"])), span)

    def choose_ions(self, ranges: tuple[Span, ...], peak: Peak | None) -> None:
        self._ranges = ranges
        self._tuned_ion = TunedIon(ranges[0] if ranges else None, peak) if ranges or peak else None
        self._restart_ions()

    def close(self) -> None:
        self._close_excerpt()

    def _choose_depth(self, form: Form) -> None:
        self._depth = form["depth"] if form["depth"] in _DEPTHS else self._depth

    def _freeze(self, form: Form) -> None:
        shown = self._scene if self._excerpt is None else self._excerpt.scene
        self._reference = None if self._reference else shown

    def _close_excerpt(self) -> None:
        if self._excerpt is not None:
            self._excerpt.close()
        self._excerpt, self._problem = None, ""

    def _restart_ions(self) -> None:
        self._followed_s, self._problem = 0.0, ""
        if self._ranges and self._acquisition and self._acquisition.header.axes.bins is None:
            self._ranges, self._tuned_ion = (), None  # the detector now has no m/z
        if self._acquisition is not None and self._acquisition.is_tune:
            self._ions = self._tuned_ion
        else:
            self._ions = ExtractedIons(self._ranges) if self._ranges else None

    def _follow_ions(self, previews: list[Preview], seen: Acquisition) -> None:
        try:
            for preview in previews:
                if self._ions is not None and preview.received_s > self._followed_s:
                    self._ions.add(preview, seen)
                    self._followed_s = preview.received_s
        except AcqdError as error:
            self.choose_ions((), None)
            self._problem = f"the chosen ion cannot be followed: {error}"

    def _make_chart(self, seen: Acquisition, summed: Span | None) -> Chart:
        if isinstance(self._ions, TunedIon):
            return self._ions.chart()
        (times, totals, flags), axes = seen.levels(), seen.header.axes
        chart = Chart(
            (Curve(total_name(axes), DECODED_COLOUR, times, totals),),
            level_label(axes),
            self._ions.curves() if self._ions else (),
            "In the m/z range",
            flagged=Curve("Flagged", "", times[flags > 0], totals[flags > 0]),
            summed=summed,
        )
        return replace(chart, time_label="Time (s)") if seen.is_tune else chart


def _comparable(previews: list[Preview]) -> list[Preview]:
    """The newest previews that can be averaged: those since a control last moved."""

    def is_steady(preview: Preview) -> bool:
        is_settled = not preview.event["facts"].get("unsettled")
        return is_settled and preview.setpoints == previews[-1].setpoints

    steady = list(takewhile(is_steady, reversed(previews)))[::-1]
    # As in a stored run, a frame that lost sync is shown alone but never added to others.
    return [p for p in steady if "lost_sync" not in p.event["flags"]] or previews[-1:]


def _average(header: Header, previews: list[Preview]) -> Scene:
    events = [preview.event for preview in previews]
    newest, facts = events[-1], [event["facts"] for event in events]
    flags = sorted({flag for event in events for flag in event["flags"]})
    decoded = _sum([preview.decoded for preview in previews])
    summary = {key: newest[key] for key in ResultSummary.model_fields if key in newest}
    return Scene(
        as_measured(header, facts),
        None if newest["decoder"] == "none" else _sum([preview.raw for preview in previews]),
        decoded,
        newest["decoder"],
        frames_caption([event["number"] for event in events], "Average"),
        (*(f"the frames shown are flagged as {flag}" for flag in flags), *reading_warnings(facts)),
        ResultSummary.parse(summary).with_intensities(decoded),
        Exposure(
            len(events),
            sum(event["accumulations"] for event in events),
            sum(event["duration_s"] for event in events),
            packets(header.method, header.axes),
        ),
        is_average=len(events) > 1,
    )


def _sum(terms: list[Intensities]) -> Intensities:
    total = RunningSum()
    for term in terms:
        total.add(term)
    return total.total()
