"""A scene's peaks on its plots: their labels, and a coloured trace for each strong ion."""

from dataclasses import dataclass

import numpy as np

from acqd.analysis.listing import list_peaks
from acqd.analysis.peaks import Peak, PeakList
from acqd.view.scales import Line, Scale, Span
from acqd.view.scene import Scene

RAW_COLOUR = "#6b7785"
DECODED_COLOUR = "#14467a"
REFERENCE_COLOUR = "#8a94a0"
ION_COLOURS = ("#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b4fb5")

ENVELOPE_MZ = (-0.25, 2.25)
"""An ion's trace sums this far around its lightest isotope."""

MASS_LABEL_PX = 72.0

_LETTER_PX = (6.2, 13.0)
"""The width and height of a letter in a label."""


@dataclass(frozen=True)
class Ion:
    label: str
    masses: Span
    colour: str

    def holds(self, peak: Peak) -> bool:
        return peak.mz is not None and self.masses[0] <= peak.mz <= self.masses[1]


@dataclass(frozen=True)
class Label:
    position: float
    height: float
    text: str


@dataclass(frozen=True)
class Room:
    """The size of a spectrum's plot in pixels, which decides how many labels fit."""

    along_px: float
    tallest_px: float
    """From zero to the top of the tallest peak."""


def scene_peaks(scene: Scene) -> PeakList:
    return list_peaks(scene.result or scene.decoded, scene.header, rates=False)


def strongest_ions(peaks: list[Peak]) -> list[Ion]:
    """In order of m/z, so that an ion keeps its colour while the same ones are strongest."""
    chosen: list[float] = []
    below, above = ENVELOPE_MZ
    for peak in _strongest_first(peaks):
        if len(chosen) == len(ION_COLOURS):
            break
        if peak.mz is not None and all(abs(peak.mz - mz) > above for mz in chosen):
            chosen.append(peak.mz)
    return [
        Ion(f"{mz:.1f}", (mz + below, mz + above), colour)
        for mz, colour in zip(sorted(chosen), ION_COLOURS, strict=False)
    ]


def row_position(peak: Peak, scale: Scale) -> float:
    if scale.axis.is_stepped:
        return scale.row_at(getattr(peak, scale.axis.key))
    return scale.position(peak.scan or 0.0)


def row_labels(peaks: list[Peak], scale: Scale, line: Line, room: Room) -> list[Label]:
    """Drift times, or overtone numbers, for the tallest peaks of a line."""
    texts = {row_position(peak, scale): _row_text(peak, scale) for peak in _strongest_first(peaks)}
    reach = 0.003 * float(np.ptp(line[0])) if len(line[0]) else 0.0
    size_px = _LETTER_PX[0] * max(map(len, texts.values()), default=0) + 1, _LETTER_PX[1]
    return _spaced(texts, line, (-reach, reach), room, size_px)


def mass_labels(peaks: list[Peak], line: Line, room: Room) -> list[Label]:
    """For a spectrum that runs upwards, so that the labels stand beside its peaks."""
    texts = {
        peak.mz: f"{peak.mz:.2f}" + (f" ({peak.charge_label})" if peak.charge else "")
        for peak in _strongest_first(peaks)
        if peak.mz is not None
    }
    return _spaced(texts, line, ENVELOPE_MZ, room, (_LETTER_PX[1] - 2, MASS_LABEL_PX))


def _strongest_first(peaks: list[Peak]) -> list[Peak]:
    return sorted(peaks, key=lambda peak: -peak.area)


def _row_text(peak: Peak, scale: Scale) -> str:
    if scale.axis.key == "frequency_hz":
        return f"m = {peak.overtone}" if peak.overtone else f"{peak.frequency_hz:.0f}"
    return f"{peak.scan:.0f}" if peak.drift_ms is None else f"{peak.drift_ms:.2f}"


def _spaced(
    texts: dict[float, str], line: Line, reach: Span, room: Room, size_px: tuple[float, float]
) -> list[Label]:
    """The labels that fit, tallest first. Each stands on the line's highest point within `reach`.

    Of those that share a point, the first in `texts` wins. `size_px` is that of one label, along
    the line and across it.
    """
    positions, values = line
    if not len(positions):
        return []
    along = size_px[0] / max(room.along_px, 1) * (positions[-1] - positions[0])
    across = size_px[1] / max(room.tallest_px, 1) * values.max()

    def tallest(position: float, around: Span) -> int:
        start, stop = np.searchsorted(positions, np.add(position, around))
        start = max(start - 1, 0)
        return int(start + values[start : stop + 1].argmax())

    on_point: dict[int, Label] = {}
    for position, text in texts.items():
        point = tallest(position, reach)
        on_point.setdefault(point, Label(position, float(values[point]), text))
    labels = [
        label
        for label in on_point.values()
        # One at the edge would be cut off, and one beside a taller peak written across it.
        if positions[0] + along / 2 <= label.position <= positions[-1] - along / 2
        and 1.1 * label.height >= values[tallest(label.position, (-along / 2, along / 2))]
    ]
    kept: list[Label] = []
    for label in sorted(labels, key=lambda label: -label.height):
        if all(
            abs(label.position - other.position) > along or other.height - label.height > across
            for other in kept
        ):
            kept.append(label)
    return kept
