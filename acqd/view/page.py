"""One open page. It redraws when its feed or its zoom has changed, and the browser is ready."""

import json
from typing import Any

from bokeh import events, models
from bokeh.core.properties import Any as AnyValue
from bokeh.core.properties import Int, String
from bokeh.document import Document
from bokeh.layouts import column
from bokeh.model import DataModel

from acqd.errors import AcqdError, InputError
from acqd.view.chromatogram import parse_mass_ranges
from acqd.view.feed import Actions, Feed, Form
from acqd.view.figures import THEME, ChartFigure, Update
from acqd.view.labels import ENVELOPE_MZ, REFERENCE_COLOUR
from acqd.view.markup import render, web_file
from acqd.view.peak_table import PeakTable
from acqd.view.plots import Plots
from acqd.view.run_list import RunList
from acqd.view.scene import Scene

_TICK_MS = 50
_TEMPLATE: Any = web_file("page.html")
_TEMPLATE_VALUES = {"css": web_file("page.css"), "script": web_file("page.js")}


class Channel(DataModel):
    """The messages between a page and its browser. `web/page.js` is the other end.

    All that changes with a frame goes in one update, and the next waits until that is painted.
    So the plots always show the same frame, and nothing queues for a slow or hidden browser.
    """

    update_sent = AnyValue()
    update_painted = Int(-1)
    request = String("")
    """From the browser, as JSON: an action's name and its form's fields."""


class Page:
    def __init__(self, document: Document, feed: Feed) -> None:
        self._feed = feed
        self._scene: Scene | None = None
        self._reference: Scene | None = None
        self._plots: Plots | None = None
        self._drawn: object = None
        self._chart_drawn: object = None
        self._sections: dict[str, str] = {}
        self._masses_text = ""
        self._refusal = ""
        self._is_closed = False

        self._stage = column(models.Spacer(), name="stage", sizing_mode="stretch_both")
        self._chart = ChartFigure(feed.choose_time)
        self._peaks, self._runs = PeakTable(), RunList()
        nothing = {"number": 0, "columns": [], "sections": []}
        self._channel: Any = Channel(name="channel", update_sent=nothing)
        self._channel.on_change("request", self._take_request)

        document.title, document.theme = "acqd", THEME
        document.template = _TEMPLATE
        document.template_variables.update(_TEMPLATE_VALUES)
        for root in (self._stage, self._chart.plot, self._channel):
            document.add_root(root)
        paint = models.CustomJS(args={"channel": self._channel}, code="paintUpdate(channel)")
        self._channel.js_on_change("update_sent", paint)
        document.js_on_event(events.DocumentReady, paint)
        document.js_on_event(events.ConnectionLost, models.CustomJS(code="awaitViewer()"))
        document.add_periodic_callback(self._tick, _TICK_MS)
        document.on_session_destroyed(lambda context: self.close())

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self._feed.close()
            self._peaks.close()

    def _tick(self) -> None:
        number = self._channel.update_sent["number"]
        if self._is_closed or number != self._channel.update_painted:
            return
        problems, scene, reference, key = [self._refusal], None, None, ""
        try:
            scene, other = self._feed.scene(), self._feed.reference()
            if scene is not None and other is not None:
                key = render("reference", REFERENCE_COLOUR, other, scene.overlay_factor(other))
                reference = other
        except AcqdError as error:
            problems.append(str(error))
        self._peaks.follow(scene, self._feed.is_live)
        columns = self._draw_scene(scene, reference) | self._draw_chart()
        before, self._sections = self._sections, self._write(scene, key, problems)
        changed = [(id_, html) for id_, html in self._sections.items() if html != before.get(id_)]
        if columns or changed:
            self._channel.update_sent = {
                "number": number + 1,
                "columns": list(columns.items()),
                "sections": changed,
            }

    def _draw_scene(self, scene: Scene | None, reference: Scene | None) -> Update:
        self._stage.styles = {"opacity": "0.25" if scene is None else "1"}
        if scene is None:
            return {}
        if self._plots is None or not self._plots.fits(scene):
            self._plots = Plots(scene)
            self._stage.children = [self._plots.layout]
        if (scene, reference) != (self._scene, self._reference):
            self._plots.follow_ions(scene, reference)
        if self._drawn == (wanted := (scene, reference, self._peaks.peaks, self._plots.zoom)):
            return {}
        self._scene, self._reference, self._drawn = scene, reference, wanted
        return self._plots.draw(scene, self._peaks.peaks, reference)

    def _draw_chart(self) -> Update:
        chart = self._feed.chart()
        if chart is None or self._chart_drawn == (wanted := (chart, self._chart.zoom)):
            return {}
        self._chart_drawn = wanted
        return self._chart.show(chart)

    def _write(self, scene: Scene | None, key: str, problems: list[str]) -> dict[str, str]:
        """All the HTML, by the id of the element that it fills."""
        report = self._feed.report()
        warnings = [*report.warnings, *(scene.warnings if scene else ())]
        warnings += self._peaks.peaks.warnings
        has_masses = self._scene is not None and self._scene.header.axes.columns.key == "mz"
        return {
            "headline": render("headline", report),
            "errors": render("messages", "error", [*problems, *report.errors]),
            "details": render("details", report),
            "warnings": render("messages", "warning", warnings),
            "caption": render("caption", scene),
            "reference": key,
            "peaks": self._peaks.html,
            "chart-key": render("chart_key", self._feed.chart()),
            "masses": render("masses", self._masses_text) if has_masses else "",
            "find": render("find") if self._feed.folder else "",
            "runs": self._runs.html,
            **self._feed.sections(),
        }

    def _take_request(self, attr: str, old: str, new: str) -> None:
        request = json.loads(new)
        actions: Actions = {
            "ions": self._show_ions,
            "whole": self._show_whole,
            "peak": self._choose_peak,
            "masses": self._choose_masses,
            "runs": self._list_runs,
            **self._feed.actions(),
        }
        self._refusal = ""
        try:
            if (action := actions.get(request["action"])) is None:
                raise InputError(f"this page cannot {request['action']}")
            action(request["fields"])
        except AcqdError as error:
            self._refusal = str(error)

    def _show_ions(self, form: Form) -> None:
        if self._plots is not None and self._scene is not None:
            self._plots.show_ions(self._scene, self._reference)

    def _show_whole(self, form: Form) -> None:
        self._chart.show_whole()
        self._chart_drawn = None
        if self._plots is not None:
            self._plots.show_whole()

    def _choose_peak(self, form: Form) -> None:
        if self._plots is not None and (peak := self._peaks.peak_in_row(form["row"])):
            self._plots.show_peak(peak)
            limits = [] if peak.mz is None else [peak.mz + reach for reach in ENVELOPE_MZ]
            self._masses_text = ":".join(f"{limit:.2f}" for limit in limits)
            self._feed.choose_ions(parse_mass_ranges(self._masses_text), peak)

    def _choose_masses(self, form: Form) -> None:
        self._feed.choose_ions(parse_mass_ranges(form["masses"]), None)
        self._masses_text = form["masses"]

    def _list_runs(self, form: Form) -> None:
        if folder := self._feed.folder:
            self._runs.refresh(folder)
