"""The linked plots of one kind of frame. What they show is binned afresh for every zoom."""

from typing import Any

import numpy as np
from bokeh import events, models
from bokeh.models import widgets

from acqd.analysis.peaks import Peak
from acqd.view import marks
from acqd.view.binning import Window
from acqd.view.figures import Line, MapFigure, SpectrumFigure, Update, pixels_of, span_of
from acqd.view.scales import Scale, Span
from acqd.view.scene import Panel, Scene

_PEAK_WIDTHS = 6
_PEAK_MZ = (-1.5, 4.0)
_PEAK_BINS = 200


class Plots:
    def __init__(self, scene: Scene) -> None:
        self._first = scene
        masses, panels = scene.mass_scale, scene.panels
        self._times = [_range(panel.scale, self._role(panel)) for panel in panels]
        self._masses = None if masses is None else _range(masses, "mass")
        self._spectra = [
            SpectrumFigure(
                f"{self._role(panel)}_spectrum",
                times,
                panel.scale,
                scene.unit,
                marks.DECODED_COLOUR if panel is panels[-1] else marks.RAW_COLOUR,
            )
            for panel, times in zip(panels, self._times, strict=True)
        ]
        self._maps: list[MapFigure] = []
        if masses is None:
            rows, columns = [[spectrum.plot for spectrum in self._spectra]], ["1fr"] * len(panels)
        else:
            self._maps = [
                MapFigure(f"{self._role(panel)}_map", times, self._masses, panel.scale, masses)
                for panel, times in zip(panels, self._times, strict=True)
            ]
            self._mass_spectrum = SpectrumFigure(
                "mass_spectrum", self._masses, masses, scene.unit, marks.DECODED_COLOUR, True
            )
            self._mass_spectrum.plot.title.text = "Mass spectrum"
            self._key = widgets.Div(margin=(6, 0, 0, 12))
            rows = [
                [*(figure.plot for figure in self._maps), self._mass_spectrum.plot],
                [*(figure.plot for figure in self._spectra), self._key],
            ]
            columns = [*[f"{5 / len(panels)}fr"] * len(panels), "1.1fr"]
        self.layout = models.GridBox(sizing_mode="stretch_both")
        self.layout.update(
            children=[(plot, y, x) for y, row in enumerate(rows) for x, plot in enumerate(row)],
            rows=[f"minmax(0, {size})" for size in ("5fr", "3fr")[: len(rows)]],
            cols=[f"minmax(0, {size})" for size in columns],
        )
        self._all = [plot for row in rows for plot in row if isinstance(plot, models.Plot)]
        for plot in self._all:
            plot.on_event(events.DoubleTap, self.show_whole)
        self.show_ions(scene)

    def suit(self, scene: Scene) -> bool:
        """Whether the scene has the axes that these plots were made for."""
        return _geometry(scene) == _geometry(self._first)

    @property
    def zoom(self) -> object:
        """Changes whenever the plots need to be binned again."""
        ranges = [*self._times, *([self._masses] if self._masses else [])]
        return [span_of(shown) for shown in ranges], [pixels_of(plot) for plot in self._all]

    def show_whole(self) -> None:
        for shown in (*self._times, self._masses):
            if shown is not None:
                _move(shown, shown.bounds)

    def show_ions(self, scene: Scene) -> None:
        for panel, shown in zip(scene.panels, self._times, strict=True):
            _move(shown, scene.close_up(panel))
        if self._masses is not None:
            _move(self._masses, scene.mass_close_up())

    def show_peak(self, peak: Peak) -> None:
        scale = self._first.panels[-1].scale
        if scale.axis.key != "frequency_hz":
            centre, reach = peak.scan or 0.0, _PEAK_WIDTHS * max(peak.fwhm_scans or 0.0, 1.0)
            span = scale.position(centre - reach), scale.position(centre + reach)
        else:
            centre, reach = peak.frequency_hz or 0.0, _PEAK_WIDTHS * (peak.fwhm_hz or 100.0)
            span = scale.row_at(centre - reach) - 0.5, scale.row_at(centre + reach) + 0.5
        _move(self._times[-1], span)
        if self._masses is not None and peak.mz is not None:
            _move(self._masses, (peak.mz + _PEAK_MZ[0], peak.mz + _PEAK_MZ[1]))
        elif self._masses is not None and peak.bin is not None:
            _move(self._masses, (peak.bin - _PEAK_BINS, peak.bin + _PEAK_BINS))

    def draw(self, scene: Scene, peaks: list[Peak]) -> Update:
        update: Update = {}
        for index, panel in enumerate(scene.panels):
            is_result = panel is scene.panels[-1]
            draw = self._draw_trace if scene.mass_scale is None else self._draw_frame
            update |= draw(index, scene, peaks if is_result else [])
        return update

    def _draw_trace(self, index: int, scene: Scene, peaks: list[Peak]) -> Update:
        panel, spectrum = scene.panels[index], self._spectra[index]
        rows = panel.scale.indices(span_of(self._times[index]))
        line = panel.scale.centres(rows), np.asarray(panel.intensities)[rows]
        spectrum.plot.title.text = panel.title
        return spectrum.show(line, marks.row_labels(peaks, panel.scale, line), {})

    def _draw_frame(self, index: int, scene: Scene, peaks: list[Peak]) -> Update:
        panel, masses, figure = scene.panels[index], scene.mass_scale, self._maps[index]
        assert masses is not None
        frame: Any = panel.intensities
        times, (low, high) = span_of(self._times[index]), span_of(self._masses)
        window = Window(frame, panel.scale, masses, times, (low, high))
        update = figure.show(window.map(*figure.most_cells))
        line = window.row_sums()
        figure.plot.title.text = _title(panel, line)

        ions = marks.strongest_ions(peaks)
        peaks = [
            peak
            for peak in peaks
            if low <= masses.position(peak.bin or 0.0) <= high
            and times[0] <= marks.row_position(peak, panel.scale) <= times[1]
        ]
        ions = [ion for ion in ions if any(map(ion.holds, peaks))]
        traces = {}
        for ion in ions:
            within = max(ion.masses[0], low), min(ion.masses[1], high)
            traces[ion.colour] = Window(frame, panel.scale, masses, times, within).row_sums()
        labels = marks.row_labels(peaks, panel.scale, line)
        update |= self._spectra[index].show(line, labels, traces)
        if panel is scene.panels[-1]:
            line = window.column_sums()
            update |= self._mass_spectrum.show(line, marks.mass_labels(peaks, line), {})
            self._key.text = "<br>".join(
                f'<b style="color: {ion.colour}">━━</b> m/z {ion.label}' for ion in ions
            )
        return update

    def _role(self, panel: Panel) -> str:
        return "decoded" if panel is self._first.panels[-1] else "raw"


def _title(panel: Panel, line: Line) -> str:
    """Says how much a zoom hides, so that an ion that appears outside it is not overlooked."""
    total = float(panel.intensities.sum())
    share = round(100 * float(line[1].sum()) / total) if total > 0 else 100
    return (
        panel.title if share >= 98 else f"{panel.title} ({max(share, 0)} % of the counts in view)"
    )


def _geometry(scene: Scene) -> object:
    return scene.header.axes, [(panel.title, panel.intensities.shape) for panel in scene.panels]


def _range(scale: Scale, role: str) -> Any:
    low, high = scale.span
    return models.Range1d(start=low, end=high, bounds=(low, high), name=f"{role}_range")


def _move(shown: Any, span: Span) -> None:
    shown.update(start=max(span[0], shown.bounds[0]), end=min(span[1], shown.bounds[1]))
