"""The peak list of any recording, and its table for people to read."""

from collections.abc import Sequence

from acqd.analysis.overtone import find_overtone_peaks
from acqd.analysis.peaks import DEFAULT_THRESHOLD, find_peaks
from acqd.analysis.peaks.peak import Peak
from acqd.errors import InputError
from acqd.frame import Intensities
from acqd.header import Header

_COLUMNS = {
    "mz": ("m/z", ".4f"),
    "bin": ("TOF bin", ".1f"),
    "charge": ("z", "d"),
    "drift_ms": ("drift ms", ".3f"),
    "fwhm_ms": ("FWHM ms", ".3f"),
    "frequency_hz": ("Hz", ".1f"),
    "fwhm_hz": ("FWHM Hz", ".1f"),
    "overtone": ("m", "d"),
    "scan": ("scan", ".2f"),
    "fwhm_scans": ("FWHM", ".2f"),
    "area": ("area", ".4g"),
    "resolving_power": ("R", ".1f"),
    "snr": ("SNR", ".1f"),
    "k0": ("K0 cm²/Vs", ".4f"),
    "ccs": ("CCS Å²", ".1f"),
    "conversion_rate_per_s": ("rate /s", ".0f"),
}
_REPLACED_BY = {"bin": "mz", "scan": "drift_ms", "fwhm_scans": "fwhm_ms"}


def list_peaks(
    intensities: Intensities,
    header: Header,
    *,
    threshold: float = DEFAULT_THRESHOLD,
    mass_da: float | None = None,
    charge: int | None = None,
    noise_window_ms: tuple[float, float] | None = None,
    clipped: "Intensities | None" = None,
    rates: bool = True,
) -> list[Peak]:
    """`find_peaks` for a drift spectrum, and `find_overtone_peaks` for a frequency scan."""
    if header.axes.rows.key != "frequency_hz":
        return find_peaks(
            intensities,
            header.axes,
            header.drift_tube,
            threshold=threshold,
            mass_da=mass_da,
            charge=charge,
            noise_window_ms=noise_window_ms,
            clipped=clipped,
        )
    if noise_window_ms is not None:
        raise InputError("a noise window is in drift time, and a frequency scan has none")
    return find_overtone_peaks(
        intensities, header, threshold=threshold, mass_da=mass_da, charge=charge, rates=rates
    )


def peak_table(peaks: Sequence[Peak]) -> tuple[list[str], list[list[str]]]:
    """Headings and rows of text, with only the columns that some peak fills."""
    present = {name for peak in peaks for name in peak.as_dict()}
    names = [name for name in _COLUMNS if name in present and _REPLACED_BY.get(name) not in present]
    headings = [_COLUMNS[name][0] for name in names]
    rows = [[_cell(peak, name) for name in names] for peak in peaks]
    if any(peak.saturated for peak in peaks):
        headings.append("")
        for row, peak in zip(rows, peaks, strict=True):
            row.append("saturated" if peak.saturated else "")
    return headings, rows


def _cell(peak: Peak, name: str) -> str:
    if (value := getattr(peak, name)) is None:
        return "undefined" if name == "snr" else ""
    return format(value, _COLUMNS[name][1])
