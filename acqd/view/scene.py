"""What is drawn: raw and decoded intensities with their axes. The PNG and the page share it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from acqd.frame import Intensities
from acqd.header import Header
from acqd.runs import Run
from acqd.view.scales import Floats, Scale, Span, column_scale, row_scale

_NOTABLE_SHARE = 0.01
_RAW_LENGTHS = 3
"""A close-up of raw data is at most this many decoded spectra long."""


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    intensities: Intensities
    scale: Scale


@dataclass(frozen=True, eq=False)
class Scene:
    header: Header
    raw: "Intensities | None"
    """None in a file that holds only decoded frames."""
    decoded: Intensities
    decoder: str
    caption: str
    """Which frames these are."""
    warnings: tuple[str, ...] = ()

    @cached_property
    def panels(self) -> tuple[Panel, ...]:
        """Raw and then decoded, or just one where there is nothing to compare."""
        axes = self.header.axes
        scale = row_scale(axes, self.decoded.shape[0])
        if self.decoder == "none":
            title = "Frequency scan" if axes.rows.is_stepped else "As recorded"
            return (Panel(title, self.decoded, scale),)
        decoded = Panel("Decoded", self.decoded, scale)
        if self.raw is None:
            return (decoded,)
        return Panel("Raw", self.raw, row_scale(axes, self.raw.shape[0], encoded=True)), decoded

    @cached_property
    def mass_scale(self) -> Scale | None:
        """None for a trace."""
        if self.decoded.ndim == 1:
            return None
        return column_scale(self.header.axes, self.decoded.shape[1])

    @property
    def unit(self) -> str:
        return self.header.axes.intensity_label

    @property
    def description(self) -> str:
        method = (self.header.method or {}).get("name")
        decoder = None if self.decoder in ("none", "unknown") else f"{self.decoder} decoder"
        return " · ".join(str(part) for part in (self.caption, method, decoder) if part)

    def close_up(self, panel: Panel) -> Span:
        """The part of a panel's drift axis that is worth a look."""
        scale, rows = panel.scale, self.decoded.shape[0]
        if panel is not self.panels[-1]:
            # All of a long sequence at once is a smear.
            shown = min(panel.intensities.shape[0], _RAW_LENGTHS * rows)
            return scale.span[0], float(scale.edges[shown])
        if self.mass_scale is None or scale.axis.is_stepped:
            return scale.span
        return _occupied(scale, np.asarray(self.decoded.sum(axis=1)), margin_share=0.3)

    def mass_close_up(self) -> Span:
        assert self.mass_scale is not None
        return _occupied(self.mass_scale, np.asarray(self.decoded.sum(axis=0)), margin_share=0.12)


def summed_scene(run: Run, frames: Iterable[int] | None = None) -> Scene:
    """The sum of a run's frames, decoded as `acqd peaks` decodes it."""
    # By number from here on, because a run that is being acquired grows meanwhile.
    numbers, warnings = run.summable(frames)
    entries, result = run.entries, run.result(None, numbers)
    has_raw = all(entries[number].total is not None for number in numbers)
    return Scene(
        _header_at(run, numbers[0]),
        run.raw_sum(numbers) if has_raw and result.decoder != "none" else None,
        result.intensities,
        result.decoder,
        sum_caption(numbers),
        tuple(dict.fromkeys([*warnings, *result.warnings])),
    )


def frame_scene(run: Run, number: int) -> Scene:
    result, entry = run.decoded(number), run.entries[number]
    return Scene(
        _header_at(run, number),
        None if entry.total is None else run.raw(number).intensities,
        result.intensities,
        result.decoder,
        sum_caption([number]),
        (*(f"flagged as {flag}" for flag in entry.flags.names()), *result.warnings),
    )


def sum_caption(numbers: list[int]) -> str:
    if len(numbers) == 1:
        return f"Frame {numbers[0]}"
    return f"Sum of {len(numbers)} frames from {numbers[0]} to {numbers[-1]}"


def _header_at(run: Run, number: int) -> Header:
    return run.header.model_copy(update={"axes": run.frame_axes(number)})


def _occupied(scale: Scale, spectrum: Floats, margin_share: float) -> Span:
    """The stretch that holds everything of note, with a margin."""
    if not spectrum.max() > 0:
        return scale.span
    notable = np.flatnonzero(spectrum >= _NOTABLE_SHARE * spectrum.max())
    low, high = scale.edges[[notable[0], notable[-1] + 1]].tolist()
    least, most = scale.span
    margin = max(margin_share * (high - low), 0.01 * (most - least))
    return max(low - margin, least), min(high + margin, most)
