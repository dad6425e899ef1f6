"""Bokeh figures in the page's style: a map, a spectrum, and total ions over time."""

import math
from typing import Any, TypeAlias

import numpy as np
from bokeh import models
from bokeh.core.property.descriptors import UnsetValueError
from bokeh.models.annotations.legends import ColorBar
from bokeh.palettes import Inferno256
from bokeh.plotting import figure
from bokeh.themes import Theme

from acqd.view import marks
from acqd.view.binning import Map, outline
from acqd.view.scales import Floats, Scale, Span
from acqd.view.totals import Totals

Line: TypeAlias = tuple[Floats, Floats]
Update: TypeAlias = dict[str, dict[str, Any]]
"""New columns, by the id of their data source. The page sends them all in one message."""

_LINE_POINTS = 1400
_PIXELS_A_CELL = (2, 3)
"""Across and down. A single pixel would be overlooked."""
_TEXT, _RULE = "#3d4752", "#9aa4af"

THEME = Theme(
    json={
        "attrs": {
            "Plot": {
                "min_border_left": 62,
                "min_border_right": 52,
                "min_border_top": 6,
                "outline_line_color": None,
            },
            "Axis": {
                "axis_label_text_color": _TEXT,
                "axis_label_text_font_size": "12px",
                "axis_label_text_font_style": "normal",
                "axis_line_color": _RULE,
                "major_tick_in": 0,
                "major_tick_line_color": _RULE,
                "minor_tick_line_color": None,
            },
            "Grid": {"grid_line_color": "#eef1f4"},
            "Title": {"text_color": _TEXT, "text_font_size": "13px"},
        }
    }
)


class MapFigure:
    def __init__(self, name: str, x: Any, y: Any, rows: Scale, masses: Scale) -> None:
        self.plot = plot = _figure(name, x, y, "both")
        plot.background_fill_color, plot.yaxis.axis_label = Inferno256[0], masses.label
        plot.grid.visible = False
        plot.xaxis.visible = False
        self._colours: Any = models.LogColorMapper(palette=Inferno256, low=1, high=1000)
        self._cells = models.ColumnDataSource(
            {"image": [], "x": [], "y": [], "dw": [], "dh": []}, name=f"{name}_cells"
        )
        image = plot.image(source=self._cells, color_mapper=self._colours)
        bar = ColorBar(color_mapper=self._colours, width=8, padding=4, label_standoff=4)
        bar.update(major_label_text_font_size="10px", major_tick_line_color=None)
        plot.add_layout(bar, "right")
        tips = [(masses.label, "$y{0.000}"), ("In this cell", "@image{0,0.[0]}")]
        if not rows.axis.is_stepped:
            tips.insert(0, (rows.label, "$x{0.00}"))
        plot.add_tools(models.HoverTool(renderers=[image], tooltips=tips, visible=False))
        _mark_gaps(plot, rows)

    @property
    def most_cells(self) -> tuple[int, int]:
        cells = np.floor_divide(pixels_of(self.plot), _PIXELS_A_CELL)
        across, down = np.clip(cells, 20, 600).tolist()
        return across, down

    def show(self, cells: Map) -> Update:
        lowest, highest = cells.colour_span
        if not 0.5 * self._colours.high < highest < 1.3 * self._colours.high:
            self._colours.update(low=lowest, high=highest)
        (left, right), (bottom, top) = cells.x_span, cells.y_span
        place = {"x": [left], "y": [bottom], "dw": [right - left], "dh": [top - bottom]}
        return {self._cells.id: {"image": [cells.sums.astype(np.float32)], **place}}


class SpectrumFigure:
    """Intensity against `scale`, which runs across, or upwards beside a map."""

    def __init__(
        self, name: str, shared: Any, scale: Scale, unit: str, colour: str, upright: bool = False
    ) -> None:
        self._scale, self._upright, self._heights = scale, upright, models.Range1d()
        if upright:
            self.plot = plot = _figure(name, self._heights, shared, "height")
            plot.update(min_border_left=8, min_border_right=12)
            plot.xaxis.axis_label = unit
            plot.yaxis.major_label_text_font_size = "0px"
            plot.xaxis.ticker.desired_num_ticks = 3
        else:
            self.plot = plot = _figure(name, shared, self._heights, "width")
            plot.xaxis.axis_label, plot.yaxis.axis_label = scale.label, unit
            _mark_gaps(plot, scale)
        (plot.xaxis if upright else plot.yaxis).formatter = _short_numbers()
        if scale.axis.is_stepped:
            plot.xaxis.ticker = models.FixedTicker()
            plot.xgrid.visible = False

        x, y = ("height", "position") if upright else ("position", "height")
        self._line = models.ColumnDataSource({"position": [], "height": []}, name=f"{name}_line")
        self._ions = models.ColumnDataSource({"position": [], "height": [], "colour": []})
        self._labels = models.ColumnDataSource({"position": [], "height": [], "text": []})
        plot.line(x, y, source=self._line, color=colour, line_width=1.2, line_join="round")
        plot.multi_line(x, y, source=self._ions, color="colour", line_width=1.5, line_join="round")
        placing: dict[str, Any] = (
            {"x_offset": 4, "text_baseline": "middle"}
            if upright
            else {"y_offset": -3, "text_align": "center"}
        )
        plot.text(x, y, source=self._labels, text_font_size="11px", text_color=_TEXT, **placing)

    def show(self, line: Line, labels: list[marks.Label], ions: dict[str, Line]) -> Update:
        """`ions` are further lines, by colour."""
        positions, heights = outline(*line, _LINE_POINTS)
        _fit(self._heights, heights, 1.7 if self._upright else 1.2)
        if self._scale.axis.is_stepped:
            ticks = self._scale.ticks(span_of(self.plot.x_range))
            self.plot.xaxis.ticker.ticks = list(ticks)
            self.plot.xaxis.major_label_overrides = ticks
        lines = [outline(*ion, _LINE_POINTS // 2) for ion in ions.values()]
        return {
            self._line.id: {"position": positions, "height": heights},
            self._ions.id: {
                "position": [ion[0] for ion in lines],
                "height": [ion[1] for ion in lines],
                "colour": list(ions),
            },
            self._labels.id: {
                key: [getattr(label, key) for label in labels] for key in self._labels.data
            },
        }


class TotalsFigure:
    def __init__(self) -> None:
        self._times, self._heights = models.Range1d(), models.Range1d()
        self.plot = plot = _figure("totals", self._times, self._heights, None)
        plot.xaxis.axis_label, plot.min_border_right = "Time in the run (s)", 20
        plot.title.text = "Total ions"
        plot.yaxis.formatter = _short_numbers()
        self._all = models.ColumnDataSource({"x": [], "y": []}, name="totals_line")
        self._flagged = models.ColumnDataSource({"x": [], "y": []}, name="totals_flagged")
        plot.line(source=self._all, x="x", y="y", color=marks.DECODED_COLOUR, line_width=1.2)
        self._dots = plot.scatter(source=self._all, color=marks.DECODED_COLOUR, size=4)
        plot.scatter(source=self._flagged, color="#b3261e", marker="x", size=8, line_width=2)

    def show(self, totals: Totals) -> Update:
        (times_s, heights), flagged = totals.lines(_LINE_POINTS // 2)
        self._dots.visible = len(times_s) < 60
        self.plot.yaxis.axis_label = "Sum (V)" if totals.unit == "volts" else "Counts a frame"
        _fit(self._times, np.append(times_s, 1.0), 1.25)
        _fit(self._heights, heights, 1.25)
        return {
            self._all.id: {"x": times_s, "y": heights},
            self._flagged.id: {"x": flagged[0], "y": flagged[1]},
        }


def span_of(shown: Any) -> Span:
    low, high = sorted((shown.start, shown.end))
    return low, high


def pixels_of(plot: Any) -> tuple[int, int]:
    try:
        return plot.inner_width, plot.inner_height
    except UnsetValueError:  # the browser has not laid it out yet
        return 0, 0


def _figure(name: str, x: Any, y: Any, zooms: Any) -> Any:
    plot: Any = figure(name=name, x_range=x, y_range=y, tools=[], toolbar_location=None, title="")
    plot.sizing_mode = "stretch_both"
    if zooms is not None:
        box = models.BoxZoomTool(dimensions=zooms)
        wheel = models.WheelZoomTool(dimensions=zooms, zoom_on_axis=zooms == "both")
        wheel.maintain_focus = False
        plot.add_tools(box, wheel)
        plot.toolbar.update(active_drag=box, active_scroll=wheel)
    return plot


def _fit(shown: Any, values: Floats, headroom: float) -> None:
    """Rescale only when the line outgrows its axis or shrinks well away, so that change shows."""
    low, high = float(values.min(initial=0)), float(values.max(initial=0))
    size = high - low or 1.0
    if not math.isfinite(size):
        return
    start, end = low - 0.04 * size, high + (headroom - 1) * size
    fits = shown.start <= low and high + 0.55 * (headroom - 1) * size <= shown.end
    if not fits or shown.end - shown.start > 1.5 * (end - start):
        shown.update(start=start, end=end)


def _mark_gaps(plot: Any, scale: Scale) -> None:
    if gaps := scale.gaps():
        plot.vspan(x=gaps, line_color=_RULE, line_dash="dotted")


def _short_numbers() -> Any:
    """As in 250k and 1.2M."""
    return models.CustomJSTickFormatter(
        code="""
        const power = Math.min(Math.max(Math.floor(Math.log10(Math.abs(tick)) / 3), 0), 4)
        return +(tick / 1000**power).toPrecision(4) + ["", "k", "M", "G", "T"][power]
        """
    )
