"""A PNG of a run: raw beside decoded."""

import os
import textwrap
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from acqd.analysis.peaks import Peak
from acqd.errors import FileError
from acqd.runs import Run
from acqd.storage.atomic import atomic_output
from acqd.view import marks
from acqd.view.binning import Window, outline
from acqd.view.scales import Floats, Scale
from acqd.view.scene import Panel, Scene, summed_scene

__all__ = ["draw", "save_picture"]

_MAP_CELLS = (260, 150)
"""For each of two maps. A cell is two or three pixels wide, so that a single one can be seen."""
_LINE_POINTS = 4000
_SMALL = 8.5


def save_picture(
    run: Run,
    path: str | os.PathLike[str],
    *,
    frames: Iterable[int] | None = None,
    whole: bool = False,
    force: bool = True,
) -> tuple[str, ...]:
    """Draw the sum of `frames`, or of the run. Returns the warnings that the picture shows.

    With `whole`, no axis is cut to the ions. Without `force`, an existing file is an error.
    """
    if Path(path).suffix.lower() != ".png":
        raise FileError(f"{path}: a picture's name must end in .png")
    with atomic_output(Path(path), force) as draft:
        scene = summed_scene(run, frames)
        figure = draw(scene, run.path.name, whole)
        with warnings.catch_warnings():
            # A letter that the font lacks is drawn as a box, which says as much.
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            figure.savefig(draft, format="png")
    return scene.warnings


def draw(scene: Scene, name: str, whole: bool = False) -> Figure:
    is_trace = scene.mass_scale is None
    figure = Figure(figsize=(14, 5.2 if is_trace else 8), dpi=110, layout="constrained")
    heading = " · ".join(filter(None, (name, scene.header.sample.name, scene.description)))
    figure.suptitle(_one_line(heading, 140), x=0.008, ha="left", fontsize=12, parse_math=False)
    if scene.warnings:
        note = _one_line("; ".join(scene.warnings), 200)
        figure.supxlabel(
            note, x=0.008, ha="left", fontsize=_SMALL, color="#a15c00", parse_math=False
        )
    (_draw_traces if is_trace else _draw_frames)(figure, scene, marks.scene_peaks(scene), whole)
    return figure


def _draw_traces(figure: Figure, scene: Scene, peaks: list[Peak], whole: bool) -> None:
    plots = figure.subplots(1, len(scene.panels), squeeze=False)[0]
    for panel, plot in zip(scene.panels, plots, strict=True):
        plot.set_title(panel.title, loc="left", fontweight="bold")
        times = panel.scale.span if whole else scene.close_up(panel)
        rows = panel.scale.indices(times)
        line = panel.scale.centres(rows), np.asarray(panel.intensities)[rows]
        _draw_spectrum(plot, scene, panel, line, peaks)
        plot.set_xlim(times)


def _draw_frames(figure: Figure, scene: Scene, peaks: list[Peak], whole: bool) -> None:
    masses, count = scene.mass_scale, len(scene.panels)
    assert masses is not None
    grid = figure.add_gridspec(2, count + 1, width_ratios=[*[5 / count] * count, 1])
    grid.set_height_ratios([5, 3])
    shown = masses.span if whole else scene.mass_close_up()
    for column, panel in enumerate(scene.panels):
        frame: Any = panel.intensities
        times = panel.scale.span if whole else scene.close_up(panel)
        window = Window(frame, panel.scale, masses, times, shown)
        above = figure.add_subplot(grid[0, column], ylabel=masses.label)
        _draw_map(above, panel, window, _MAP_CELLS[0] * 2 // count)
        above.set(xlim=times, ylim=shown)
        below = figure.add_subplot(grid[1, column], sharex=above)
        _draw_spectrum(below, scene, panel, window.row_sums(), peaks)

    ions = marks.strongest_ions(peaks)
    for ion in ions:
        line = Window(frame, panel.scale, masses, times, ion.masses).row_sums()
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


def _draw_spectrum(
    plot: Axes, scene: Scene, panel: Panel, line: tuple[Floats, Floats], peaks: list[Peak]
) -> None:
    is_result = panel is scene.panels[-1]
    colour = marks.DECODED_COLOUR if is_result else marks.RAW_COLOUR
    plot.plot(*outline(*line, _LINE_POINTS), color=colour, lw=1.1 if is_result else 0.6)
    plot.set(xlabel=panel.scale.label, ylabel=scene.unit, ymargin=0.08)
    plot.spines[["top", "right"]].set_visible(False)
    if panel.scale.axis.is_stepped:
        ticks = panel.scale.ticks(panel.scale.span)
        plot.set_xticks(list(ticks), list(ticks.values()))
        _mark_gaps(plot, panel.scale)
    for label in marks.row_labels(peaks if is_result else [], panel.scale, line):
        _annotate(plot, label.text, (label.position, label.height), (0, 3), ha="center")


def _draw_masses(plot: Axes, line: tuple[Floats, Floats], peaks: list[Peak]) -> None:
    positions, values = outline(*line, _LINE_POINTS)
    plot.plot(values, positions, color=marks.DECODED_COLOUR, lw=0.8)
    plot.set_title("Mass spectrum", loc="left", fontweight="bold")
    plot.set_xlim(right=1.6 * values.max(initial=1))
    plot.tick_params(labelleft=False)
    plot.locator_params("x", nbins=3)
    plot.spines[["top", "right"]].set_visible(False)
    for label in marks.mass_labels(peaks, line):
        _annotate(plot, label.text, (label.height, label.position), (3, 0), va="center")


def _annotate(
    plot: Axes, text: str, at: tuple[float, float], offset: tuple[int, int], **alignment: Any
) -> None:
    plot.annotate(text, at, offset, textcoords="offset points", fontsize=_SMALL, **alignment)


def _mark_gaps(plot: Axes, scale: Scale) -> None:
    for gap in scale.gaps():
        plot.axvline(gap, color="#9aa4af", lw=0.6, ls=":")


def _one_line(text: str, width: int) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.shorten(printable, width, placeholder=" …")
