"""Calibration of m/z and of cross section on ions whose values are known."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from acqd.analysis.calibration.cross_section import (
    CcsCalibration,
    KnownCrossSection,
    calibrate_cross_sections,
    fit_cross_sections,
)
from acqd.analysis.calibration.fit import LineFit
from acqd.analysis.calibration.mass import MzCalibration, calibrate_mz, fit_mz
from acqd.analysis.peaks import Peak, PeakList
from acqd.errors import InputError
from acqd.header import Header
from acqd.settings import Settings

__all__ = [
    "TUNE_MIX",
    "Calibrants",
    "Calibration",
    "KnownCrossSection",
    "LineFit",
    "calibrate_cross_sections",
    "calibrate_mz",
    "calibrated_peaks",
]

TUNE_MIX = {
    118.086255: 121.30,
    322.048121: 153.73,
    622.028960: 202.96,
    922.009798: 243.64,
    1221.990637: 282.20,
    1521.971475: 316.96,
}
"""The positive ions of Agilent's ESI tune mix: m/z, and the cross section in nitrogen in Å²
(Stow et al., Anal. Chem. 2017)."""

_TUNE_MIX_REACH = 0.002
"""The largest relative m/z error at which a tune-mix ion is still recognised."""


class Calibration(Settings):
    """The m/z and cross-section calibrations, as `--save-calibration` stores them."""

    mz: MzCalibration | None = None
    ccs: CcsCalibration | None = None

    def to_toml(self) -> str:
        return "\n".join(_toml_lines(self.model_dump(exclude_none=True), "")).lstrip() + "\n"


def _toml_lines(table: Mapping[str, Any], prefix: str) -> Iterator[str]:
    """The lines of a TOML table. Subtables must come after its plain values."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield f"\n[{prefix}{key}]"
            yield from _toml_lines(value, f"{prefix}{key}.")
        else:
            yield f"{key} = {json.dumps(value)}"


@dataclass(frozen=True)
class Calibrants:
    mzs: Sequence[tuple[float, float]] = ()
    """Pairs of shown and true m/z."""
    cross_sections: Sequence[KnownCrossSection] = ()
    tune_mix: bool = False
    """Look for the ions of `TUNE_MIX`, and use them for both calibrations."""


def calibrated_peaks(
    search: Callable[[Header], PeakList], header: Header, saved: Calibration, known: Calibrants
) -> tuple[PeakList, Calibration, list[LineFit]]:
    """The peaks that `search` finds, the calibration that they then have, and its new fits.

    `saved` is applied first, and each part of it is replaced where `known` has ions for that part.
    """
    mz, ccs, fits, tube = saved.mz, saved.ccs, [], header.drift_tube
    mzs, cross_sections, notes = list(known.mzs), list(known.cross_sections), []

    def calibrated_header() -> Header:
        return header.model_copy(update={"axes": mz.calibrated_axes(header.axes)}) if mz else header

    shown = calibrated_header()
    if known.tune_mix:
        if mzs:  # these bring a badly calibrated run within reach of the tune mix
            mz, mzs = fit_mz(shown.axes, mzs)[0], []
            shown = calibrated_header()
        found = _find_tune_mix(search(shown), shown)
        mzs = [(peak.mz or 0.0, true) for true, peak in found.items()]
        if (tube and tube.gas != "N2") or not all(p.drift_ms or p.k0 for p in found.values()):
            notes.append(
                "only m/z was calibrated: the tune mix's cross sections need drift times in N2"
            )
        else:
            cross_sections += [KnownCrossSection(TUNE_MIX[m], m, charge=1) for m in found]
    if mzs:
        mz, fit = fit_mz(shown.axes, mzs)
        fits.append(fit)
        # An m/z outlier is a different ion, so do not use it for cross sections either.
        wrong = [calibrant.true for calibrant in fit.calibrants if not calibrant.is_used]
        cross_sections = [ion for ion in cross_sections if not (known.tune_mix and ion.mz in wrong)]
    listed = search(calibrated_header())
    peaks: Sequence[Peak] = [mz.with_its_error(peak) for peak in listed] if mz else listed
    if cross_sections:
        ccs, fit = fit_cross_sections(peaks, cross_sections, tube)
        fits.append(fit)
    elif ccs:
        notes += ccs.warnings(tube, header.sample.polarity)
    if ccs:
        peaks = ccs.calibrated_peaks(peaks, tube)
    notes += [warning for fit in fits for warning in fit.warnings]
    return (
        PeakList(peaks, listed.notes, [*listed.warnings, *notes]),
        Calibration(mz=mz, ccs=ccs),
        fits,
    )


def _find_tune_mix(peaks: Sequence[Peak], header: Header) -> dict[float, Peak]:
    """The largest peak near each ion's m/z that could be singly charged."""
    if header.sample.polarity != "positive":
        raise InputError("only the tune mix's positive ions are known; name the negative ones")
    if header.axes.columns is None or header.axes.columns.key != "mz":
        raise InputError("the tune mix is recognised by m/z, and this recording has no m/z axis")
    found = {}
    for mz in TUNE_MIX:
        near = [
            p
            for p in peaks
            if abs((p.mz or 0) / mz - 1) <= _TUNE_MIX_REACH and p.charge in (1, None)
        ]
        if near:
            found[mz] = max(near, key=lambda peak: peak.area)
    if len(found) < 3:
        raise InputError(
            f"found {len(found)} of the tune mix's {len(TUNE_MIX)} ions within "
            f"{_TUNE_MIX_REACH:.1%} of their m/z, and it takes 3 to be sure of it"
        )
    return found
