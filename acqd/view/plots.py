"""The linked plots of one kind of frame. What they show is binned afresh for every zoom."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from bokeh import events, models
from bokeh.models.widgets import Div

from acqd.analysis.peaks import Peak
from acqd.header import DriftTube
from acqd.view import labels
from acqd.view.figures import MapFigure, SpectrumFigure, Update, pixels_of, span_of
from acqd.view.scales import Line, Scale, Span
from acqd.view.scene import MASS_MARGIN, ROW_MARGIN, Panel, Scene, with_margin

_PEAK_WIDTHS = 6
_PEAK_MZ = (-1.5, 4.0)
_PEAK_BINS = 200
_LOOSE_ZOOM = 3
"""An automatic zoom is renewed once it is this many times wider than the ions need."""
_NEW_CONDITIONS = 0.02
"""Conditions that move drift times by this share end a zoom on drift time made by hand."""


class Plots:
    def __init__(self, scene: Scene) -> None:
        self._first = scene
        self._automatic: dict[Any, Span] = {}
        """The last automatic zoom of each range. One that is elsewhere now was moved by hand."""
        self._zoomed_at = scene.header.drift_tube
        masses, panels = scene.mass_scale, scene.panels
        self._times = [_range(panel.scale, self._role(panel)) for panel in panels]
        self._masses = None if masses is None else _range(masses, "mass")
        self._spectra = [
            SpectrumFigure(
                f"{self._role(panel)}_spectrum",
                times,
                panel.scale,
                labels.DECODED_COLOUR if panel is panels[-1] else labels.RAW_COLOUR,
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
                "mass_spectrum", self._masses, masses, labels.DECODED_COLOUR, True
            )
            self._mass_spectrum.plot.title.text = "Mass spectrum"
            self._key = Div(margin=(6, 0, 0, 12))
            rows = [
                [*(figure.plot for figure in self._maps), self._mass_spectrum.plot],
                [*(figure.plot for figure in self._spectra), self._key],
            ]
            columns = [*[f"{5 / len(panels)}fr"] * len(panels), "1.25fr"]
        self.layout = models.GridBox(sizing_mode="stretch_both")
        self.layout.update(
            children=[(plot, y, x) for y, row in enumerate(rows) for x, plot in enumerate(row)],
            rows=[f"minmax(0, {size})" for size in ("5fr", "3fr")[: len(rows)]],
            cols=[f"minmax(0, {size})" for size in columns],
        )
        self._all = [plot for row in rows for plot in row if isinstance(plot, models.Plot)]
        for plot in self._all:
            plot.on_event(events.DoubleTap, self.show_whole)
        self.show_ions(scene, None)

    def fits(self, scene: Scene) -> bool:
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
        self._automatic = {}

    def show_ions(self, scene: Scene, reference: Scene | None) -> None:
        """Zoom to the ions of both scenes, and go on following them."""
        for panel, shown in zip(scene.panels[:-1], self._times, strict=False):
            _move(shown, scene.close_up(panel))
        for shown, _, close_up in self._ion_spans(scene, reference):
            self._zoom(shown, close_up)

    def follow_ions(self, scene: Scene, reference: Scene | None) -> None:
        """Keep the ions in view, on each axis that the user has not zoomed by hand."""
        times, tube = self._times[-1], scene.header.drift_tube
        if span_of(times) in (self._automatic.get(times), times.bounds):
            self._zoomed_at = tube
        elif abs(_drift_ratio(tube, self._zoomed_at) - 1) > _NEW_CONDITIONS:
            self._automatic[times] = span_of(times)
        for shown, occupied, close_up in self._ion_spans(scene, reference):
            low, high = span_of(shown)
            if occupied is not None and self._automatic.get(shown) == (low, high):
                is_loose = high - low > _LOOSE_ZOOM * (close_up[1] - close_up[0])
                if is_loose or occupied[0] < low or occupied[1] > high:
                    self._zoom(shown, close_up)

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

    def draw(self, scene: Scene, peaks: list[Peak], reference: Scene | None) -> Update:
        """`reference` is drawn behind the decoded spectra. It must be of the same kind."""
        update: Update = {}
        draw = self._draw_trace if scene.mass_scale is None else self._draw_frame
        for index, panel in enumerate(scene.panels):
            self._spectra[index].plot.yaxis.axis_label = scene.unit
            is_result = panel is scene.panels[-1]
            update |= draw(index, scene, *((peaks, reference) if is_result else ([], None)))
        return update

    def _draw_trace(
        self, index: int, scene: Scene, peaks: list[Peak], reference: Scene | None
    ) -> Update:
        panel, spectrum, times = scene.panels[index], self._spectra[index], self._times[index]
        spectrum.plot.title.text = panel.title
        behind = None
        if reference is not None:
            behind = _scaled(reference.panels[-1].line(span_of(times)), scene, reference)
        make_labels = partial(labels.row_labels, peaks, panel.scale)
        return spectrum.show(panel.line(span_of(times)), make_labels, {}, behind)

    def _draw_frame(
        self, index: int, scene: Scene, peaks: list[Peak], reference: Scene | None
    ) -> Update:
        panel, masses, figure = scene.panels[index], scene.mass_scale, self._maps[index]
        assert masses is not None
        times, (low, high) = span_of(self._times[index]), span_of(self._masses)
        window = scene.window(panel, times, (low, high))
        update = figure.show(window.map(*figure.most_cells))
        line = window.row_sums()
        figure.plot.title.text = _title(panel, line)

        ions = labels.strongest_ions(peaks)
        peaks = [
            peak
            for peak in peaks
            if low <= masses.position(peak.bin or 0.0) <= high
            and times[0] <= labels.row_position(peak, panel.scale) <= times[1]
        ]
        ions = [ion for ion in ions if any(map(ion.holds, peaks))]
        traces = {}
        for ion in ions:
            within = max(ion.masses[0], low), min(ion.masses[1], high)
            traces[ion.colour] = scene.window(panel, times, within).row_sums()
        rows_behind = masses_behind = None
        if reference is not None:
            behind = reference.window(reference.panels[-1], times, (low, high))
            rows_behind = _scaled(behind.row_sums(), scene, reference)
            masses_behind = _scaled(behind.column_sums(), scene, reference)
        make_labels = partial(labels.row_labels, peaks, panel.scale)
        update |= self._spectra[index].show(line, make_labels, traces, rows_behind)
        if panel is scene.panels[-1]:
            make_labels = partial(labels.mass_labels, peaks)
            update |= self._mass_spectrum.show(window.column_sums(), make_labels, {}, masses_behind)
            self._key.text = "<br>".join(
                f'<b style="color: {ion.colour}">━━</b> m/z {ion.label}' for ion in ions
            )
        return update

    def _zoom(self, shown: Any, span: Span) -> None:
        _move(shown, span)
        self._automatic[shown] = span_of(shown)

    def _ion_spans(
        self, scene: Scene, reference: Scene | None
    ) -> Iterator[tuple[Any, Span | None, Span]]:
        """For each decoded axis: its range, the span that holds ions, and that with a margin."""
        both, times = [scene, *([reference] if reference else [])], self._times[-1]
        occupied = _covering([one.occupied_rows for one in both], times)
        yield times, occupied, with_margin(scene.panels[-1].scale, occupied, ROW_MARGIN)
        if scene.mass_scale is not None:
            occupied = _covering([one.occupied_masses for one in both], self._masses)
            yield self._masses, occupied, with_margin(scene.mass_scale, occupied, MASS_MARGIN)

    def _role(self, panel: Panel) -> str:
        return "decoded" if panel is self._first.panels[-1] else "raw"


def _title(panel: Panel, line: Line) -> str:
    """Says how much a zoom hides, so that an ion that appears outside it is not overlooked."""
    total = float(panel.intensities.sum())
    share = round(100 * float(line[1].sum()) / total) if total > 0 else 100
    return panel.title if share >= 98 else f"{panel.title} ({max(share, 0)} % is in view)"


def _covering(spans: list[Span | None], shown: Any) -> Span | None:
    if not (limits := [limit for span in spans for limit in span or ()]):
        return None
    return max(min(limits), shown.bounds[0]), min(max(limits), shown.bounds[1])


def _scaled(line: Line, scene: Scene, reference: Scene) -> Line:
    return line[0], line[1] * scene.overlay_factor(reference)


def _drift_ratio(now: DriftTube | None, before: DriftTube | None) -> float:
    """By how much the change of conditions has lengthened drift times."""
    if now is None or before is None:
        return 1.0
    first, second = (t.pressure_torr / t.temperature_k / t.field_v_per_m for t in (before, now))
    return second / first


def _geometry(scene: Scene) -> object:
    return scene.header.axes, [(panel.title, panel.intensities.shape) for panel in scene.panels]


def _range(scale: Scale, role: str) -> Any:
    low, high = scale.span
    return models.Range1d(start=low, end=high, bounds=(low, high), name=f"{role}_range")


def _move(shown: Any, span: Span) -> None:
    shown.update(start=max(span[0], shown.bounds[0]), end=min(span[1], shown.bounds[1]))
