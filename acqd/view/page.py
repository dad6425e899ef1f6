"""One open page. It redraws when its feed or its zoom has changed, and the browser is ready."""

from html import escape
from importlib.resources import files
from typing import Any, Protocol

from bokeh import events, models
from bokeh.core.properties import Any as AnyValue
from bokeh.core.properties import Int
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.model import DataModel
from bokeh.models import widgets

from acqd.analysis.peaks import Peak
from acqd.errors import AcqdError
from acqd.view.figures import THEME, TotalsFigure, Update, pixels_of
from acqd.view.peak_list import PeakList
from acqd.view.plots import Plots
from acqd.view.report import Report
from acqd.view.scene import Scene
from acqd.view.totals import Totals

_TICK_MS = 50
_WAITING = "The plots appear with the first decoded frame."
_TEMPLATE: Any = files("acqd.view").joinpath("page.html").read_text("utf-8")


class Feed(Protocol):
    """Where a page gets what it shows. Its methods return at once."""

    is_live: bool
    controls: list[Any]

    @property
    def totals(self) -> Totals | None: ...

    def scene(self) -> Scene | None:
        """The same object for as long as nothing has changed."""

    def report(self) -> Report: ...

    def close(self) -> None: ...


class Turns(DataModel):
    """All that changes with a frame goes in one message, and the next waits until it is painted.

    So the plots always show the same frame, and nothing queues for a slow or hidden browser.
    `takeTurn` in page.html is the other half.
    """

    sent = AnyValue()
    painted = Int(-1)


class Page:
    def __init__(self, document: Document, feed: Feed) -> None:
        self._feed = feed
        self._scene: Scene | None = None
        self._plots: Plots | None = None
        self._drawn: object = None
        self._totals_drawn: object = None
        self._texts: dict[str, str] = {}
        self._is_closed = False

        waiting = widgets.Div(text=_WAITING, align="center", margin=(200, 0))
        self._stage = column(waiting, name="stage", sizing_mode="stretch_both")
        self._totals, self._peaks = TotalsFigure(), PeakList(self._show_peak, feed.is_live)
        self._turns: Any = Turns(name="turns", sent={"turn": 0, "columns": [], "texts": []})
        ions = widgets.Button(label="Zoom to the ions", name="ions")
        whole = widgets.Button(label="Show all", name="whole")
        ions.on_click(self._show_ions)
        whole.on_click(self._show_whole)
        controls = column(*feed.controls, name="controls", sizing_mode="stretch_width")
        for part in controls.select({"type": models.LayoutDOM}):
            part.update(sizing_mode="stretch_width", min_width=0)
            if isinstance(part, widgets.Widget):
                part.margin = (3, 2)

        document.title, document.theme = "acqd", THEME
        document.template = _TEMPLATE
        roots: list[Any] = [controls, row(ions, whole, name="zooms"), self._stage]
        roots += [self._totals.plot, self._peaks.table, self._turns]
        for root in roots:
            document.add_root(root)
        answer = models.CustomJS(args={"turns": self._turns}, code="takeTurn(turns)")
        self._turns.js_on_change("sent", answer)
        document.js_on_event(events.DocumentReady, answer)
        document.js_on_event(events.ConnectionLost, models.CustomJS(code="awaitViewer()"))
        document.add_periodic_callback(self._tick, _TICK_MS)
        document.on_session_destroyed(lambda context: self.close())

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self._feed.close()
            self._peaks.close()

    def _tick(self) -> None:
        if self._is_closed or (turn := self._turns.sent["turn"]) != self._turns.painted:
            return
        try:
            scene, problem = self._feed.scene(), ""
        except AcqdError as error:
            scene, problem = None, str(error)
        self._peaks.follow(scene)
        columns = self._draw_scene(scene) | self._draw_totals()
        texts = self._write(scene, problem)
        if columns or texts:
            self._turns.sent = {
                "turn": turn + 1,
                "columns": list(columns.items()),
                "texts": list(texts.items()),
            }

    def _draw_scene(self, scene: Scene | None) -> Update:
        is_stale = scene is None and self._plots is not None
        self._stage.styles = {"opacity": "0.25" if is_stale else "1"}
        if scene is None:
            return {}
        if self._plots is None or not self._plots.suit(scene):
            self._plots = Plots(scene)
            self._stage.children = [self._plots.layout]
        if self._drawn == (wanted := (scene, self._peaks.peaks, self._plots.zoom)):
            return {}
        self._scene, self._drawn = scene, wanted
        return self._plots.draw(scene, self._peaks.peaks)

    def _draw_totals(self) -> Update:
        if (totals := self._feed.totals) is None:
            return {}
        if self._totals_drawn == (wanted := (totals, len(totals), pixels_of(self._totals.plot))):
            return {}
        self._totals_drawn = wanted
        return self._totals.show(totals)

    def _write(self, scene: Scene | None, problem: str) -> dict[str, str]:
        """The HTML that has changed, by the id of its element."""
        report = self._feed.report()
        report.errors.append(problem)
        report.warnings += [*(scene.warnings if scene else ()), self._peaks.problem]
        texts = {
            "headline": report.headline_html(),
            "details": report.details_html(),
            "caption": escape(scene.description if scene else "Waiting for a frame"),
        }
        before, self._texts = self._texts, texts
        return {name: text for name, text in texts.items() if text != before.get(name)}

    def _show_ions(self) -> None:
        if self._plots is not None and self._scene is not None:
            self._plots.show_ions(self._scene)

    def _show_whole(self) -> None:
        if self._plots is not None:
            self._plots.show_whole()

    def _show_peak(self, peak: Peak) -> None:
        if self._plots is not None:
            self._plots.show_peak(peak)
