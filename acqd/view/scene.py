"""A scene is what the PNG and the page draw: raw and decoded intensities, with their axes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from acqd.errors import InputError
from acqd.frame import Intensities, Result
from acqd.header import Axes, Header
from acqd.methods import known_methods, parse_method
from acqd.readings import Facts, measured_tube
from acqd.runs import Run
from acqd.storage.uimf.frame_setup import never_multiplexed
from acqd.view.binning import Window
from acqd.view.scales import Floats, Line, Scale, Span, column_scale, row_scale

ROW_MARGIN, MASS_MARGIN = 0.3, 0.12
"""The room on each side of a close-up, as a share of what it holds."""

_NOTABLE_SHARE = 0.01
_RAW_LENGTHS = 3
"""A close-up of raw data is at most this many decoded spectra long."""


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    intensities: Intensities
    scale: Scale

    def line(self, span: Span) -> Line:
        """The part of a trace that lies in a span."""
        rows = self.scale.indices(span)
        return self.scale.centres(rows), np.asarray(self.intensities)[rows]


class Exposure(NamedTuple):
    """How much was added up."""

    frames: int = 1
    accumulations: int = 1
    duration_s: float = 0.0
    packets: int = 1
    """Decoded volts are divided by this, to give the signal of one opening of the gate."""


_ONE_FRAME = Exposure()


@dataclass(frozen=True, eq=False)
class Scene:
    header: Header
    """With the axes and the measured conditions of these frames."""
    raw: "Intensities | None"
    """None in a file that holds only decoded frames."""
    decoded: Intensities
    decoder: str
    caption: str
    """Which frames these are."""
    warnings: tuple[str, ...] = ()
    result: Result | None = None
    """`decoded`, with all that the decoder said of it."""
    exposure: Exposure = _ONE_FRAME
    is_average: bool = False
    """Whether counts are drawn for one frame. `raw` and `decoded` are sums in any case."""

    @property
    def gain(self) -> float:
        """From the raw sums to what is drawn. Volts are always drawn as a mean."""
        if self.header.axes.unit == "volts":
            return 1 / max(self.exposure.accumulations, 1)
        return 1 / self.exposure.frames if self.is_average else 1.0

    @cached_property
    def panels(self) -> tuple[Panel, ...]:
        """Raw and then decoded, or just one where there is nothing to compare."""
        axes = self.header.axes
        scale = row_scale(axes, self.decoded.shape[0])
        decoded = Panel(
            self._title(), _scaled(self.decoded, self.gain / self.exposure.packets), scale
        )
        if self.raw is None or self.decoder == "none":
            return (decoded,)
        raw_scale = row_scale(axes, self.raw.shape[0], encoded=True)
        return Panel("Raw", _scaled(self.raw, self.gain), raw_scale), decoded

    @cached_property
    def mass_scale(self) -> Scale | None:
        """None for a trace."""
        if self.decoded.ndim == 1:
            return None
        return column_scale(self.header.axes, self.decoded.shape[1])

    @property
    def unit(self) -> str:
        axes = self.header.axes
        if axes.unit == "volts":
            return "Mean signal (V)"
        return f"{axes.intensity_label} a frame" if self.is_average else axes.intensity_label

    @property
    def description(self) -> str:
        method = (self.header.method or {}).get("name")
        decoder = None if self.decoder in ("none", "unknown") else f"{self.decoder} decoder"
        return " · ".join(str(part) for part in (self.caption, method, decoder) if part)

    def window(self, panel: Panel, times: Span, masses: Span) -> Window:
        assert self.mass_scale is not None
        assert not isinstance(panel.intensities, np.ndarray)
        return Window(panel.intensities, panel.scale, self.mass_scale, times, masses)

    def close_up(self, panel: Panel) -> Span:
        """The part of a panel's drift axis that is worth a look."""
        scale, rows = panel.scale, self.decoded.shape[0]
        if panel is not self.panels[-1]:
            # A long sequence, shown whole, is too dense to read.
            shown = min(panel.intensities.shape[0], _RAW_LENGTHS * rows)
            return scale.span[0], float(scale.edges[shown])
        return with_margin(scale, self.occupied_rows, ROW_MARGIN)

    def mass_close_up(self) -> Span:
        assert self.mass_scale is not None
        return with_margin(self.mass_scale, self.occupied_masses, MASS_MARGIN)

    @cached_property
    def occupied_rows(self) -> Span | None:
        """The drift times that hold ions. None for an empty frame, or an axis shown whole."""
        scale = self.panels[-1].scale
        if self.mass_scale is None or scale.axis.is_stepped:
            return None
        return _occupied(scale, np.asarray(self.decoded.sum(axis=1)))

    @cached_property
    def occupied_masses(self) -> Span | None:
        if self.mass_scale is None:
            return None
        return _occupied(self.mass_scale, np.asarray(self.decoded.sum(axis=0)))

    def overlay_factor(self, other: "Scene") -> float:
        """Scales what `other` draws to this scene's acquisition time, so that heights compare."""
        if _kind(self) != _kind(other):
            raise InputError("the reference is not drawn: its axes or its unit are different")
        if self.header.axes.unit == "volts":
            return 1.0
        mine, theirs = self.exposure, other.exposure
        ratio = mine.frames / theirs.frames
        if mine.duration_s and theirs.duration_s:
            ratio = mine.duration_s / theirs.duration_s
        return ratio * self.gain / other.gain

    def _title(self) -> str:
        if self.decoder != "none":
            return "Decoded elsewhere" if self.decoder == "unknown" else "Decoded"
        if self.header.axes.rows.is_stepped:
            return "Frequency scan"
        is_known = self.header.method is not None or never_multiplexed(self.header)
        return "Not multiplexed" if is_known else "As recorded"


def summed_scene(run: Run, frames: Iterable[int] | None = None) -> Scene:
    """The sum of a run's frames, decoded as `acqd peaks` decodes it."""
    # The frames are listed first, because a run that is being acquired grows meanwhile.
    numbers, warnings = run.summable(frames)
    result = run.result(None, numbers)
    return _stored_scene(run, numbers, replace(result, warnings=(*warnings, *result.warnings)))


def frame_scene(run: Run, number: int) -> Scene:
    """One frame, with its stored result if it has one."""
    result = run.decoded(number)
    warnings = run.summable([number])[1]
    return _stored_scene(run, [number], replace(result, warnings=(*warnings, *result.warnings)))


def frames_caption(numbers: list[int], combined: str = "Sum") -> str:
    if len(numbers) == 1:
        return f"Frame {numbers[0]}"
    return f"{combined} of {len(numbers):,} frames from {numbers[0]} to {numbers[-1]}"


def packets(method: dict[str, Any] | None, axes: Axes) -> int:
    """For volts, which are drawn for one packet. 1 if the method is not known here."""
    if axes.unit != "volts" or method is None or method.get("name") not in known_methods():
        return 1
    return parse_method(method).packets(axes)


def as_measured(header: Header, facts: Sequence[Facts]) -> Header:
    """The header with the conditions that were read during these frames."""
    return header.model_copy(update={"drift_tube": measured_tube(header.drift_tube, facts)})


def _stored_scene(run: Run, numbers: list[int], result: Result) -> Scene:
    listed = run.entries
    entries = [listed[number] for number in numbers]
    facts = [entry.facts for entry in entries]
    has_raw = all(entry.total is not None for entry in entries)
    return Scene(
        as_measured(run.header.model_copy(update={"axes": run.frame_axes(numbers[0])}), facts),
        run.raw_sum(numbers) if has_raw and result.decoder != "none" else None,
        result.intensities,
        result.decoder,
        frames_caption(numbers),
        tuple(dict.fromkeys(result.warnings)),
        result,
        Exposure(
            len(entries),
            sum(entry.accumulations for entry in entries),
            sum(entry.duration_s for entry in entries),
            packets(run.method(numbers[0]), run.frame_axes(numbers[0])),
        ),
    )


def _scaled(sums: Intensities, factor: float) -> Intensities:
    return sums if factor == 1 else sums * factor


def _kind(scene: Scene) -> object:
    """Scenes of one kind can be drawn on the same plots."""
    axes, masses = scene.header.axes, scene.mass_scale
    steps = axes.rows.at(np.arange(axes.scans)).tolist() if axes.rows.is_stepped else None
    return axes.unit, axes.rows.key, steps, masses and masses.axis.key


def _occupied(scale: Scale, spectrum: Floats) -> Span | None:
    if not spectrum.max() > 0:
        return None
    notable = np.flatnonzero(spectrum >= _NOTABLE_SHARE * spectrum.max())
    return float(scale.edges[notable[0]]), float(scale.edges[notable[-1] + 1])


def with_margin(scale: Scale, span: Span | None, margin_share: float) -> Span:
    if span is None:
        return scale.span
    (low, high), (least, most) = span, scale.span
    margin = max(margin_share * (high - low), 0.01 * (most - least))
    return max(low - margin, least), min(high + margin, most)
