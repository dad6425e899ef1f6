"""The peak list of any recording, and its table for people to read."""

from collections.abc import Sequence
from typing import Any

from acqd.analysis.overtone import find_overtone_peaks
from acqd.analysis.peaks import Peak, PeakList, find_peaks
from acqd.errors import InputError
from acqd.frame import Intensities, Result
from acqd.header import Header

_COLUMNS = {
    "mz": ("m/z", ".4f"),
    "mz_sd": ("±", ".4f"),
    "bin": ("TOF bin", ".1f"),
    "charge": ("z", "d"),
    "drift_ms": ("drift ms", ".3f"),
    "drift_sd_ms": ("±", ".4f"),
    "fwhm_ms": ("FWHM ms", ".3f"),
    "frequency_hz": ("Hz", ".1f"),
    "fwhm_hz": ("FWHM Hz", ".1f"),
    "overtone": ("m", "d"),
    "scan": ("scan", ".2f"),
    "scan_sd": ("±", ".2f"),
    "fwhm_scans": ("FWHM", ".2f"),
    "area": ("area", ".4g"),
    "area_sd": ("±", ".2g"),
    "resolving_power": ("R", ".1f"),
    "snr": ("SNR", ".1f"),
    "k0": ("K0 cm²/Vs", ".4f"),
    "ccs": ("CCS Å²", ".1f"),
    "conversion_rate_per_s": ("rate /s", ".0f"),
}
_REPLACED_BY = {"bin": "mz", "scan": "drift_ms", "scan_sd": "drift_ms", "fwhm_scans": "fwhm_ms"}
_ERRORS = {"mz_sd", "drift_sd_ms", "scan_sd", "area_sd"}
_DRIFT_OPTIONS = {
    "noise_window_ms": "a noise window",
    "drift_range_ms": "a drift range",
    "direction": "the direction of peaks",
}


def list_peaks(
    decoded: "Result | Intensities", header: Header, *, rates: bool = True, **options: Any
) -> PeakList:
    """`find_peaks` for a drift spectrum, and `find_overtone_peaks` for a frequency scan.

    `options` are those of `find_peaks`. A `Result` adds what its decoder knows of the noise and of
    mirrors.
    """
    intensities = decoded.intensities if isinstance(decoded, Result) else decoded
    options = {name: value for name, value in options.items() if value is not None}
    if isinstance(decoded, Result):
        options.setdefault("saturated_bins", decoded.saturated_bins)
    if header.axes.rows.key == "frequency_hz":
        for name in _DRIFT_OPTIONS.keys() & options.keys():
            raise InputError(
                f"{_DRIFT_OPTIONS[name]} is for drift times, and a frequency scan has none"
            )
        return PeakList(find_overtone_peaks(intensities, header, rates=rates, **options))
    if isinstance(decoded, Result):
        is_counted = decoded.noise_model in ("counts", "pulse heights")
        known = {
            "ambiguities": decoded.ambiguities,
            "ion_intensity": decoded.ion_intensity if is_counted else None,
        }
        options = known | options
    options.setdefault("polarity", header.sample.polarity)
    return find_peaks(intensities, header.axes, header.drift_tube, **options)


def peak_table(peaks: Sequence[Peak], errors: bool = False) -> tuple[list[str], list[list[str]]]:
    """Headings and rows of text, with only the columns that some peak fills."""
    present = {name for peak in peaks for name in peak.as_dict()} - (set() if errors else _ERRORS)
    names = [name for name in _COLUMNS if name in present and _REPLACED_BY.get(name) not in present]
    headings = [_COLUMNS[name][0] for name in names]
    rows = [[_cell(peak, name) for name in names] for peak in peaks]
    if any(marks := [_marks(peak) for peak in peaks]):
        return [*headings, ""], [[*row, mark] for row, mark in zip(rows, marks, strict=True)]
    return headings, rows


def _cell(peak: Peak, name: str) -> str:
    if name == "charge" and peak.polarity == "negative":
        return peak.charge_label
    value = getattr(peak, name)
    return "" if value is None else format(value, _COLUMNS[name][1])


def _marks(peak: Peak) -> str:
    marks = ["saturated"] if peak.saturated else []
    if peak.mirror_ms is not None:
        marks.append(f"may be a mirror of {peak.mirror_ms:.2f} ms")
    elif peak.mirror_scan is not None:
        marks.append(f"may be a mirror of scan {peak.mirror_scan:.0f}")
    return ", ".join(marks)
