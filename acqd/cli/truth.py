"""Prints a simulated run's peaks beside the simulator's true values."""

from acqd.analysis.peaks import Peak, find_peaks
from acqd.cli.console import print_table
from acqd.header import KnownIon
from acqd.runs import Run

_SAME_MZ = 0.1
_SAME_DRIFT_MS = 1.0


def print_found_beside_truth(run: Run) -> None:
    """One row for each true ion, and one for each peak that matches none."""
    peaks = find_peaks(run.decoded_sum().intensities, run.axes, run.header.drift_tube)
    rows = []
    for ion in run.header.devices["detector"].known_ions:
        peak = max((p for p in peaks if _is_of(p, ion)), key=lambda p: p.area, default=None)
        rows.append(_row(f"{ion.name} {ion.charge}+", ion, peak))
        if peak is not None:
            peaks.remove(peak)
    rows += [_row("(not put in)", None, peak) for peak in peaks]
    print_table(["ion", "m/z", "found", "drift ms", "found", "CCS Å²", "found", "ions"], rows)


def _is_of(peak: Peak, ion: KnownIon) -> bool:
    return (
        abs((peak.mz or 0) - (ion.mz or 0)) < _SAME_MZ
        and abs((peak.drift_ms or 0) - (ion.drift_ms or 0)) < _SAME_DRIFT_MS
    )


def _row(name: str, ion: KnownIon | None, peak: Peak | None) -> list[str]:
    figures = [
        (ion and ion.mz, ".3f"),
        (peak and peak.mz, ".3f"),
        (ion and ion.drift_ms, ".2f"),
        (peak and peak.drift_ms, ".2f"),
        (ion and ion.ccs_a2, ".1f"),
        (peak and peak.ccs, ".1f"),
        (peak and peak.area, ",.0f"),
    ]
    return [name, *("-" if value is None else format(value, form) for value, form in figures)]
