"""A PNG of a run: raw beside decoded, above its chromatograms."""

import os
import textwrap
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure, FigureBase

from acqd.analysis.peaks import Peak
from acqd.errors import FileError, InputError
from acqd.printable import printable
from acqd.runs import Run
from acqd.storage.atomic import atomic_output
from acqd.view import labels
from acqd.view.binning import Window, outline
from acqd.view.chromatogram import Chart, Chromatograms, Curve
from acqd.view.labels import Room
from acqd.view.scales import Line, Scale, Span
from acqd.view.scene import Panel, Scene, summed_scene

__all__ = ["draw", "save_picture"]

_MAP_CELLS = (260, 150)
"""For each of two maps. A cell is two or three pixels wide, so that a single one can be seen."""
_LINE_POINTS = 4000
_SMALL = 8.5
_CHART_INCHES = 1.8
_ROW_ROOM, _MASS_ROOM = Room(900, 170), Room(340, 100)
"""The sizes of the spectra, in pixels of the page, whose labels are smaller."""


def save_picture(
    run: Run,
    path: str | os.PathLike[str],
    *,
    frames: Iterable[int] | None = None,
    whole: bool = False,
    force: bool = True,
    mz: Iterable[Span] = (),
    only_chromatograms: bool = False,
) -> tuple[str, ...]:
    """Draw the sum of `frames`, or of the run. Returns the warnings that the picture shows.

    With `whole`, no axis is cut to the ions. Without `force`, an existing file is an error.
    Each (low, high) in `mz` adds an extracted ion chromatogram.
    """
    if Path(path).suffix.lower() != ".png":
        raise FileError(f"{path}: a picture's name must end in .png")
    with atomic_output(Path(path), force) as temporary:
        if only_chromatograms:
            figure = _titled_figure(4.2, (run.path.name, run.header.sample.name), ())
            _draw_chart(figure.subplots(), _chart(run, frames, tuple(mz)))
            notes: tuple[str, ...] = ()
        else:
            figure, notes = draw_run(run, frames, whole, tuple(mz))
        with warnings.catch_warnings():
            # A letter that the font lacks is drawn as a box, which says as much.
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            figure.savefig(temporary, format="png")
    return notes


def draw_run(
    run: Run, frames: Iterable[int] | None, whole: bool, ranges: tuple[Span, ...] = ()
) -> tuple[Figure, tuple[str, ...]]:
    """The sum of some frames above the run's chromatograms, and the warnings that it shows."""
    chosen = None if frames is None else list(frames)
    chart = _chart(run, chosen, ranges) if ranges or len(run.entries) > 1 else None
    scene = summed_scene(run, chosen)
    return draw(scene, run.path.name, whole, chart), scene.warnings


def draw(scene: Scene, name: str, whole: bool = False, chart: Chart | None = None) -> Figure:
    is_trace = scene.mass_scale is None
    heights = [5.2 if is_trace else 8, *([_CHART_INCHES] if chart else [])]
    titles = name, scene.header.sample.name, scene.description
    spectra: FigureBase
    spectra = figure = _titled_figure(sum(heights), titles, scene.warnings)
    if chart is not None:
        spectra, below = figure.subfigures(2, height_ratios=heights, squeeze=False).flat
        _draw_chart(below.subplots(), chart)
    (_draw_traces if is_trace else _draw_frames)(spectra, scene, labels.scene_peaks(scene), whole)
    return figure


def _titled_figure(inches: float, titles: Iterable[str], notes: tuple[str, ...]) -> Figure:
    figure = Figure(figsize=(14, inches), dpi=110, layout="constrained")
    heading = _one_line(" · ".join(filter(None, titles)), 140)
    figure.suptitle(heading, x=0.008, ha="left", fontsize=12, parse_math=False)
    if notes:
        note = _one_line("; ".join(notes), 200)
        figure.supxlabel(
            note, x=0.008, ha="left", fontsize=_SMALL, color="#a15c00", parse_math=False
        )
    return figure


def _chart(run: Run, frames: Iterable[int] | None, ranges: tuple[Span, ...]) -> Chart:
    if len(ranges) > len(labels.ION_COLOURS):
        raise InputError(f"at most {len(labels.ION_COLOURS)} m/z ranges can be drawn")
    chromatograms = Chromatograms(run)
    if not chromatograms.entries:
        raise InputError(f"{run.path} holds no frames")
    summed = [] if frames is None else run.summable(frames)[0]
    chromatograms.choose_ions(ranges)
    chromatograms.read_ions(run.track(sorted(chromatograms.unread())))
    return chromatograms.chart(summed)


def _draw_chart(plot: Axes, chart: Chart) -> None:
    def draw_curves(plot: Axes, curves: tuple[Curve, ...], label: str) -> list[Any]:
        lines = []
        for curve in curves:
            points = outline(curve.times, curve.values, _LINE_POINTS)
            marker = "." if len(curve.times) < 60 else ""
            lines += plot.plot(*points, color=curve.colour, lw=1.1, marker=marker, label=curve.name)
        plot.update_datalim([(0, 0)], updatex=False)
        plot.set(ylabel=label, xmargin=0.01, ymargin=0.06)
        plot.spines["top"].set_visible(False)
        return lines

    plot.set_xlabel(chart.time_label)
    plot.spines["right"].set_visible(False)
    lines = draw_curves(plot, chart.left, chart.left_label)
    if chart.right:
        lines += draw_curves(plot.twinx(), chart.right, chart.right_label)
    if chart.flagged is not None and len(chart.flagged.times):
        points = chart.flagged.times, chart.flagged.values
        lines += plot.plot(*points, "x", color="#b3261e", label=chart.flagged.name)
    if chart.summed is not None:
        lines.append(plot.axvspan(*chart.summed, color="#f2b134", alpha=0.3, label="Frames chosen"))
    plot.legend(handles=lines, ncols=9, loc="lower left", bbox_to_anchor=(0, 0.96), frameon=False)


def _draw_traces(figure: FigureBase, scene: Scene, peaks: list[Peak], whole: bool) -> None:
    plots = figure.subplots(1, len(scene.panels), squeeze=False)[0]
    for panel, plot in zip(scene.panels, plots, strict=True):
        plot.set_title(panel.title, loc="left", fontweight="bold")
        times = panel.scale.span if whole else scene.close_up(panel)
        _draw_spectrum(plot, scene, panel, panel.line(times), peaks)
        plot.set_xlim(times)


def _draw_frames(figure: FigureBase, scene: Scene, peaks: list[Peak], whole: bool) -> None:
    masses, count = scene.mass_scale, len(scene.panels)
    assert masses is not None
    grid = figure.add_gridspec(2, count + 1, width_ratios=[*[5 / count] * count, 1])
    grid.set_height_ratios([5, 3])
    shown = masses.span if whole else scene.mass_close_up()
    for column, panel in enumerate(scene.panels):
        times = panel.scale.span if whole else scene.close_up(panel)
        window = scene.window(panel, times, shown)
        above = figure.add_subplot(grid[0, column], ylabel=masses.label)
        _draw_map(above, panel, window, _MAP_CELLS[0] * 2 // count)
        above.set(xlim=times, ylim=shown)
        below = figure.add_subplot(grid[1, column], sharex=above)
        _draw_spectrum(below, scene, panel, window.row_sums(), peaks)

    ions = labels.strongest_ions(peaks)
    for ion in ions:
        line = scene.window(panel, times, ion.masses).row_sums()
        below.plot(*outline(*line, _LINE_POINTS), color=ion.colour, lw=1.1, label=ion.label)
    if ions:
        key = figure.add_subplot(grid[1, count])
        key.set_axis_off()
        key.legend(*below.get_legend_handles_labels(), title="m/z", loc="upper left", frameon=False)
    beside = figure.add_subplot(grid[0, count], sharey=above, xlabel=scene.unit)
    _draw_masses(beside, window.column_sums(), peaks)


def _draw_map(plot: Axes, panel: Panel, window: Window, x_cells: int) -> None:
    cells = window.map(x_cells, _MAP_CELLS[1])
    lowest, highest = cells.colour_span
    image = plot.imshow(
        np.maximum(cells.sums, lowest),
        cmap="inferno",
        norm=LogNorm(lowest, highest),
        extent=(*cells.x_span, *cells.y_span),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    plot.set_title(panel.title, loc="left", fontweight="bold", y=1.0)
    plot.tick_params(labelbottom=False)
    bar = plot.figure.colorbar(image, plot.inset_axes((0.7, 1.015, 0.3, 0.02)), location="top")
    bar.ax.tick_params(labelsize=_SMALL, pad=0)
    bar.minorticks_off()
    _mark_gaps(plot, panel.scale)


def _draw_spectrum(plot: Axes, scene: Scene, panel: Panel, line: Line, peaks: list[Peak]) -> None:
    is_result = panel is scene.panels[-1]
    colour = labels.DECODED_COLOUR if is_result else labels.RAW_COLOUR
    plot.plot(*outline(*line, _LINE_POINTS), color=colour, lw=1.1 if is_result else 0.6)
    plot.set(xlabel=panel.scale.label, ylabel=scene.unit, ymargin=0.08)
    plot.spines[["top", "right"]].set_visible(False)
    if panel.scale.axis.is_stepped:
        ticks = panel.scale.ticks(panel.scale.span)
        plot.set_xticks(list(ticks), list(ticks.values()))
        _mark_gaps(plot, panel.scale)
    room = Room(_ROW_ROOM.along_px / len(scene.panels), _ROW_ROOM.tallest_px)
    for label in labels.row_labels(peaks if is_result else [], panel.scale, line, room):
        _annotate(plot, label.text, (label.position, label.height), (0, 3), ha="center")


def _draw_masses(plot: Axes, line: Line, peaks: list[Peak]) -> None:
    positions, values = outline(*line, _LINE_POINTS)
    plot.plot(values, positions, color=labels.DECODED_COLOUR, lw=0.8)
    plot.set_title("Mass spectrum", loc="left", fontweight="bold")
    plot.set_xlim(right=1.9 * values.max(initial=1))
    plot.tick_params(labelleft=False)
    plot.locator_params("x", nbins=3)
    plot.spines[["top", "right"]].set_visible(False)
    for label in labels.mass_labels(peaks, line, _MASS_ROOM):
        _annotate(plot, label.text, (label.height, label.position), (3, 0), va="center")


def _annotate(
    plot: Axes, text: str, at: tuple[float, float], offset: tuple[int, int], **alignment: Any
) -> None:
    plot.annotate(text, at, offset, textcoords="offset points", fontsize=_SMALL, **alignment)


def _mark_gaps(plot: Axes, scale: Scale) -> None:
    for gap in scale.gaps():
        plot.axvline(gap, color="#9aa4af", lw=0.6, ls=":")


def _one_line(text: str, width: int) -> str:
    return textwrap.shorten(printable(text), width, placeholder=" …")
