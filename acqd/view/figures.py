"""Bokeh figures in the page's style: a map, a spectrum, and a chart against time."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from bokeh import events, models
from bokeh.core.property.descriptors import UnsetValueError
from bokeh.models.annotations.legends import ColorBar
from bokeh.palettes import Inferno256
from bokeh.plotting import figure
from bokeh.themes import Theme

from acqd.view.binning import Map, outline
from acqd.view.chromatogram import Chart, Curve
from acqd.view.labels import MASS_LABEL_PX, REFERENCE_COLOUR, Label, Room
from acqd.view.scales import Floats, Line, Scale, Span

Update: TypeAlias = dict[str, dict[str, Any]]
"""New columns, by the id of their data source. The page sends them all in one message."""

_LINE_POINTS = 1400
_PIXELS_A_CELL = (2, 3)
"""The width and height of a map's cell. A cell of one pixel would be overlooked."""
_FEW_FRAMES = 60
"""Below this, a chart draws each frame as a dot."""
_CHART_HEADROOM = {"left": 1.05, "right": 1.4}
"""They differ, so that two steady curves do not lie on each other."""
_SLACK = 0.08
"""An axis is made this much longer than it must be, so that it need not move with every frame."""
_SHORT_NUMBER = """
const power = Math.min(Math.max(Math.floor(Math.log10(Math.abs(tick)) / 3), 0), 4)
return +(tick / 1000**power).toPrecision(4) + ["", "k", "M", "G", "T"][power]
"""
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
                "axis_label_standoff": 3,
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
        self, name: str, shared: Any, scale: Scale, colour: str, upright: bool = False
    ) -> None:
        self._scale, self._upright, self._heights = scale, upright, models.Range1d()
        if upright:
            self.plot = plot = _figure(name, self._heights, shared, "height")
            plot.update(min_border_left=8, min_border_right=12)
            plot.yaxis.major_label_text_font_size = "0px"
        else:
            self.plot = plot = _figure(name, shared, self._heights, "width")
            plot.xaxis.axis_label = scale.label
            _mark_gaps(plot, scale)
        _number_axis(plot.xaxis if upright else plot.yaxis)
        if scale.axis.is_stepped:
            plot.xaxis.ticker = models.FixedTicker()
            plot.xgrid.visible = False

        x, y = ("height", "position") if upright else ("position", "height")
        self._line, self._reference, self._ions, self._labels = (
            models.ColumnDataSource({key: [] for key in ("position", "height", *more)}, name=role)
            for role, more in (
                (f"{name}_line", ()),
                (f"{name}_reference", ()),
                (f"{name}_ions", ("colour",)),
                (f"{name}_labels", ("text",)),
            )
        )
        plot.line(x, y, source=self._reference, color=REFERENCE_COLOUR, line_width=2.4, alpha=0.5)
        plot.line(x, y, source=self._line, color=colour, line_width=1.2, line_join="round")
        plot.multi_line(x, y, source=self._ions, color="colour", line_width=1.5, line_join="round")
        placing: dict[str, Any] = (
            {"x_offset": 4, "text_baseline": "middle"}
            if upright
            else {"y_offset": -3, "text_align": "center"}
        )
        plot.text(x, y, source=self._labels, text_font_size="11px", text_color=_TEXT, **placing)

    def show(
        self,
        line: Line,
        make_labels: Callable[[Line, Room], list[Label]],
        ions: dict[str, Line],
        reference: Line | None,
    ) -> Update:
        """`ions` are further lines, by colour."""
        positions, heights = outline(*line, _LINE_POINTS)
        behind = outline(*reference, _LINE_POINTS) if reference else (np.empty(0), np.empty(0))
        along_px, across_px = pixels_of(self.plot)[:: -1 if self._upright else 1]
        label_px = MASS_LABEL_PX + 4 if self._upright else 18
        free_share = min(label_px / max(across_px, 1), 0.65)
        _fit(self._heights, np.append(heights, behind[1]), 1 / (1 - free_share))
        tallest_share = heights.max(initial=0) / float(np.ptp(span_of(self._heights)))
        labels = make_labels(line, Room(along_px, tallest_share * across_px))
        if self._scale.axis.is_stepped:
            ticks = self._scale.ticks(span_of(self.plot.x_range), max(along_px // 75, 2))
            self.plot.xaxis.ticker.ticks = list(ticks)
            self.plot.xaxis.major_label_overrides = ticks
        lines = [outline(*ion, _LINE_POINTS // 2) for ion in ions.values()]
        return {
            self._line.id: {"position": positions, "height": heights},
            self._reference.id: {"position": behind[0], "height": behind[1]},
            self._ions.id: {
                "position": [ion[0] for ion in lines],
                "height": [ion[1] for ion in lines],
                "colour": list(ions),
            },
            self._labels.id: {
                key: [getattr(label, key) for label in labels] for key in self._labels.data
            },
        }


class ChartFigure:
    """Dragging or clicking calls `on_choice` with a span of time, and scrolling zooms."""

    def __init__(self, on_choice: Callable[[Span], None]) -> None:
        self._times = models.Range1d(name="chart_range")
        self._heights = {"left": models.Range1d(), "right": models.Range1d()}
        self._fitted = span_of(self._times)
        self.plot = plot = _figure("chart", self._times, self._heights["left"], None)
        plot.update(title=None, min_border_right=14)
        plot.extra_y_ranges = {"right": self._heights["right"]}
        self._right_axis = models.LinearAxis(y_range_name="right", visible=False)
        plot.add_layout(self._right_axis, "right")
        _number_axis(plot.yaxis)

        self._summed = models.ColumnDataSource({"x0": [], "x1": []}, name="chart_summed")
        plot.vstrip(source=self._summed, color="#f2b134", fill_alpha=0.25, line_width=2)
        self._curves, self._dots = {}, {}
        for side, y_range in (("left", "default"), ("right", "right")):
            lines = models.ColumnDataSource(
                {"xs": [], "ys": [], "colour": []}, name=f"chart_{side}"
            )
            dots = models.ColumnDataSource({"x": [], "y": [], "colour": []})
            plot.multi_line(source=lines, color="colour", line_width=1.3, y_range_name=y_range)
            plot.scatter(source=dots, color="colour", size=4, y_range_name=y_range)
            self._curves[side], self._dots[side] = lines, dots
        self._flagged = models.ColumnDataSource({"x": [], "y": []}, name="chart_flagged")
        plot.scatter(source=self._flagged, color="#b3261e", marker="x", size=8, line_width=2)

        select = models.BoxSelectTool(dimensions="width", renderers=[])
        wheel = models.WheelZoomTool(dimensions="width", zoom_on_axis=False)
        plot.add_tools(select, wheel)
        plot.toolbar.update(active_drag=select, active_scroll=wheel)

        def on_drag(event: Any) -> None:
            if event.final:
                low, high = sorted((event.geometry["x0"], event.geometry["x1"]))
                on_choice((low, high))

        def on_click(event: Any) -> None:
            on_choice((event.x, event.x))

        plot.on_event(events.SelectionGeometry, on_drag)
        plot.on_event(events.Tap, on_click)

    @property
    def zoom(self) -> object:
        return span_of(self._times), self._fitted, pixels_of(self.plot)

    def show_whole(self) -> None:
        self._fitted = span_of(self._times)

    def show(self, chart: Chart) -> Update:
        self.plot.xaxis.axis_label = chart.time_label
        self.plot.left[0].axis_label = chart.left_label
        self._right_axis.update(axis_label=chart.right_label, visible=bool(chart.right))
        if span_of(self._times) == self._fitted:  # the user has not zoomed
            times = np.concatenate([np.empty(0), *(curve.times for curve in chart.left)])
            first = float(times[0]) if len(times) else 0.0
            _fit(self._times, np.append(times, first + 1.0), 1.01, origin=first)
            self._fitted = span_of(self._times)
        update: Update = {}
        for side, curves in (("left", chart.left), ("right", chart.right)):
            lines, colours = [*map(self._in_view, curves)], [curve.colour for curve in curves]
            heights = np.concatenate([np.empty(0), *(line[1] for line in lines)])
            _fit(self._heights[side], heights[np.isfinite(heights)], _CHART_HEADROOM[side])
            xs, ys = [line[0] for line in lines], [line[1] for line in lines]
            update[self._curves[side].id] = {"xs": xs, "ys": ys, "colour": colours}
            dots = [
                (x, y, colour)
                for line, colour in zip(lines, colours, strict=True)
                if len(line[0]) < _FEW_FRAMES
                for x, y in zip(*line, strict=True)
                if math.isfinite(y)
            ]
            update[self._dots[side].id] = {
                key: [dot[n] for dot in dots] for n, key in enumerate(("x", "y", "colour"))
            }
        x, y = self._in_view(chart.flagged) if chart.flagged else ([], [])
        update[self._flagged.id] = {"x": x, "y": y}
        summed = [chart.summed] if chart.summed else []
        update[self._summed.id] = {"x0": [s[0] for s in summed], "x1": [s[1] for s in summed]}
        return update

    def _in_view(self, curve: Curve) -> Line:
        start, stop = np.searchsorted(curve.times, span_of(self._times))
        shown = slice(max(start - 1, 0), stop + 1)
        return outline(curve.times[shown], curve.values[shown], _LINE_POINTS // 2)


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


def _fit(shown: Any, values: Floats, headroom: float, origin: float = 0.0) -> None:
    """Make an axis hold `origin` and the values, with `headroom` times their extent.

    It moves only when they outgrow it or shrink well away from it, so that changes can be seen.
    """
    low, high = float(values.min(initial=origin)), float(values.max(initial=origin))
    size = high - low or 1.0
    if not math.isfinite(size):
        return
    start, end = low - 0.04 * size, low + headroom * size
    if not (shown.start <= low and end <= shown.end <= shown.start + 1.6 * (end - start)):
        shown.update(start=start, end=end + _SLACK * (end - low))


def _mark_gaps(plot: Any, scale: Scale) -> None:
    if gaps := scale.gaps():
        plot.vspan(x=gaps, line_color=_RULE, line_dash="dotted")


def _number_axis(axes: Any) -> None:
    """Give intensity axes a few short ticks, as in 250k and 1.2M."""
    for axis in axes:
        axis.ticker = models.BasicTicker(desired_num_ticks=3)
        axis.formatter = models.CustomJSTickFormatter(code=_SHORT_NUMBER)
