"""A scene's peaks, and what the plots make of them: labels and a trace for each strong ion."""

from dataclasses import dataclass

import numpy as np

from acqd.analysis.listing import list_peaks
from acqd.analysis.peaks import Peak
from acqd.view.scales import Floats, Scale, Span
from acqd.view.scene import Scene

RAW_COLOUR = "#6b7785"
DECODED_COLOUR = "#14467a"
ION_COLOURS = ("#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b4fb5")

_ENVELOPE_MZ = (-0.25, 2.25)
"""An ion's trace sums this far around its lightest isotope."""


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


def scene_peaks(scene: Scene) -> list[Peak]:
    return list_peaks(scene.decoded, scene.header, rates=False)


def strongest_ions(peaks: list[Peak]) -> list[Ion]:
    """In order of m/z, so that an ion keeps its colour while the same ones are strongest."""
    chosen: list[float] = []
    below, above = _ENVELOPE_MZ
    for peak in sorted(peaks, key=lambda peak: -peak.area):
        if peak.mz is not None and all(abs(peak.mz - mz) > above for mz in chosen):
            chosen.append(peak.mz)
    return [
        Ion(f"{mz:.1f}", (mz + below, mz + above), colour)
        for mz, colour in zip(sorted(chosen[: len(ION_COLOURS)]), ION_COLOURS, strict=False)
    ]


def row_position(peak: Peak, scale: Scale) -> float:
    if scale.axis.is_stepped:
        return scale.row_at(getattr(peak, scale.axis.key))
    return scale.position(peak.scan or 0.0)


def row_labels(peaks: list[Peak], scale: Scale, line: tuple[Floats, Floats]) -> list[Label]:
    """Drift times, or overtone numbers, for the tallest peaks of a line."""
    texts = {row_position(peak, scale): _row_text(peak, scale) for peak in peaks}
    reach = 0.003 * float(np.ptp(line[0])) if len(line[0]) else 0.0
    return _spaced(texts, line, share=0.047, reach=(-reach, reach))


def mass_labels(peaks: list[Peak], line: tuple[Floats, Floats]) -> list[Label]:
    texts = {
        peak.mz: f"{peak.mz:.2f}" + (f" ({peak.charge}+)" if peak.charge else "")
        for peak in peaks
        if peak.mz is not None
    }
    return _spaced(texts, line, share=0.035, reach=_ENVELOPE_MZ)


def _row_text(peak: Peak, scale: Scale) -> str:
    if scale.axis.key == "frequency_hz":
        return f"m = {peak.overtone}" if peak.overtone else f"{peak.frequency_hz:.0f}"
    return f"{peak.scan:.0f}" if peak.drift_ms is None else f"{peak.drift_ms:.2f}"


def _spaced(
    texts: dict[float, str], line: tuple[Floats, Floats], share: float, reach: Span
) -> list[Label]:
    """Labels that stand on the line. Of two within `share` of its length, the taller stays."""
    positions, values = line
    if not len(positions):
        return []
    room = share * (positions[-1] - positions[0])

    def tallest(position: float, around: Span) -> float:
        start, stop = np.searchsorted(positions, np.add(position, around))
        return float(values[max(start - 1, 0) : stop + 1].max())

    labels = [
        Label(position, height, text)
        for position, text in texts.items()
        if positions[0] <= position <= positions[-1]
        # One in the shadow of a taller peak would be written across it.
        and 1.1 * (height := tallest(position, reach)) >= tallest(position, (-room / 2, room / 2))
    ]
    kept: list[Label] = []
    for label in sorted(labels, key=lambda label: -label.height):
        if all(abs(label.position - other.position) > room for other in kept):
            kept.append(label)
    return kept
