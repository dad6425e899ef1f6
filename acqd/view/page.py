"""One open page. It redraws when its feed or its zoom has changed, and the browser is ready."""

from html import escape
from importlib.resources import files
from typing import Any, Protocol

from bokeh import events, models
from bokeh.core.properties import Int
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.model import DataModel

from acqd.analysis.peak import Peak
from acqd.errors import AcqdError
from acqd.view import report
from acqd.view.figures import THEME, TotalsFigure
from acqd.view.peak_list import PeakList
from acqd.view.plots import Plots
from acqd.view.scene import Scene
from acqd.view.totals import Totals

_TICK_MS = 50
_AFTER_PAINTING = "const sent = turns.sent; requestAnimationFrame(() => { turns.painted = sent })"


class Feed(Protocol):
    """Where a page gets what it shows. Its methods return at once."""

    controls: list[Any]

    @property
    def totals(self) -> Totals | None: ...

    def scene(self) -> Scene | None:
        """The same object for as long as nothing has changed."""

    def report(self) -> report.Report: ...

    def close(self) -> None: ...


class Turns(DataModel):
    """An update waits until the last is painted: nothing queues for a slow or hidden browser."""

    sent = Int(0)
    painted = Int(-1)


class Page:
    def __init__(self, document: Document, feed: Feed) -> None:
        self._feed = feed
        self._scene: Scene | None = None
        self._plots: Plots | None = None
        self._drawn: object = None
        self._totals_drawn: object = None
        self._is_closed = False

        self._headline, self._details = _text("headline"), _text("details")
        self._caption = _text("caption")
        self._stage = column(models.Spacer(), name="stage", sizing_mode="stretch_both")
        self._totals, self._peaks = TotalsFigure(), PeakList(self._show_peak)
        self._turns: Any = Turns(name="turns")
        ions = models.Button(label="Zoom to the ions", name="ions")
        whole = models.Button(label="Show all", name="whole")
        ions.on_click(self._show_ions)
        whole.on_click(self._show_whole)
        controls = column(*feed.controls, name="controls", sizing_mode="stretch_width")
        for part in controls.select({"type": models.LayoutDOM}):
            part.update(sizing_mode="stretch_width", min_width=0)
            if isinstance(part, models.Widget):
                part.margin = (3, 2)

        document.title, document.theme = "acqd", THEME
        document.template = files(__package__).joinpath("page.html").read_text("utf-8")
        roots = [self._headline, controls, self._details, self._caption, self._stage]
        roots += [row(ions, whole, name="zooms"), self._totals.plot, self._peaks.table, self._turns]
        for root in roots:
            document.add_root(root)
        answer = models.CustomJS(args={"turns": self._turns}, code=_AFTER_PAINTING)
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
        if self._is_closed or self._turns.painted != self._turns.sent:
            return
        problem = ""
        try:
            scene = self._feed.scene()
        except AcqdError as error:
            scene, problem = None, str(error)
        self._peaks.follow(scene)
        changes = [self._draw_scene(scene), self._draw_totals(), self._write(scene, problem)]
        if any(changes):
            self._turns.sent += 1

    def _draw_scene(self, scene: Scene | None) -> bool:
        self._stage.styles = {"opacity": "0.25" if scene is None else "1"}
        if scene is None:
            return False
        if self._plots is None or not self._plots.suit(scene):
            self._plots = Plots(scene)
            self._plots.draw(scene, self._peaks.peaks)
            self._stage.children = [self._plots.layout]
        wanted = (scene, self._peaks.peaks, self._plots.zoom)
        if wanted == self._drawn:
            return False
        self._scene, self._drawn = scene, wanted
        self._plots.draw(scene, self._peaks.peaks)
        return True

    def _draw_totals(self) -> bool:
        totals = self._feed.totals
        if totals is None or self._totals_drawn == (wanted := (totals, len(totals))):
            return False
        self._totals_drawn = wanted
        self._totals.show(totals)
        return True

    def _write(self, scene: Scene | None, problem: str) -> bool:
        told = self._feed.report()
        told.errors.append(problem)
        told.warnings += [*(scene.warnings if scene else ()), self._peaks.problem]
        texts = {
            self._headline: told.headline_html(),
            self._details: told.details_html(),
            self._caption: escape(scene.description if scene else "Waiting for a frame"),
        }
        is_new = any(element.text != text for element, text in texts.items())
        for element, text in texts.items():
            element.text = text
        return is_new

    def _show_ions(self) -> None:
        if self._plots is not None and self._scene is not None:
            self._plots.show_ions(self._scene)

    def _show_whole(self) -> None:
        if self._plots is not None:
            self._plots.show_whole()

    def _show_peak(self, peak: Peak) -> None:
        if self._plots is not None:
            self._plots.show_peak(peak)


def _text(name: str) -> Any:
    return models.Div(name=name, disable_math=True, margin=0, stylesheets=[report.STYLE])
