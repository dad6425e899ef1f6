"""Lee et al., J. Phys. Chem. B 2010: overtone mobility of ubiquitin."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from acqd.analysis.calibration import KnownCrossSection, calibrate_cross_sections
from acqd.analysis.listing import list_peaks
from acqd.analysis.overtone import Conformer, fit_conversion_rates
from acqd.analysis.peaks import Peak
from acqd.header import KnownIon

from .pipeline import Measure, Measurement, save, table, through_the_daemon

PARTLY_FOLDED = {"name": "9+", "mz": 952.076, "charge": 9, "ccs_a2": 1508, "ions_per_s": 200e3}
ELONGATED = {"name": "11+", "mz": 779.154, "charge": 11, "ccs_a2": 1879.8, "ions_per_s": 200e3}
RATES_PER_S = ((0, 0), (150, 0), (190, 0), (280, 0), (200, 150))
"""The paper's forward and reverse rates."""
PAIR_A2 = {24_280: 1879.8, 23_470: 1944.7}
"""The paper's frequencies and cross sections for ubiquitin 11+ at m = 17."""


def toml(rows: Iterable[Mapping[str, object]]) -> str:
    tables = (", ".join(f"{key} = {value!r}" for key, value in row.items()) for row in rows)
    return "[{" + "}, {".join(tables) + "}]"


def scan(
    measure: Measure,
    species: Sequence[Mapping[str, object]],
    fundamentals_hz: tuple[float, float],
    overtones: Iterable[int],
) -> Measurement:
    """One scan of the stretches in which ions with fundamentals in that range resonate."""
    low_hz, high_hz = fundamentals_hz
    ranges = [
        {"start_hz": m * low_hz - 300, "stop_hz": m * high_hz + 300, "step_hz": 50}
        for m in overtones
    ]
    settings = (f"detector.species={toml(species)}", f"method.ranges={toml(ranges)}")
    paths_per_s = max(ion["ions_per_s"] for ion in species)
    return measure("sim-overtone", 1, *settings, f"detector.paths_per_s={paths_per_s}")


def peaks(run: Measurement, *, rates: bool = False) -> list[Peak]:
    return list_peaks(run.total(), run.header, rates=rates)


def known_ions(run: Measurement) -> tuple[KnownIon, ...]:
    return run.header.devices["detector"].known_ions


def main_series(found: Iterable[Peak], charge: int) -> list[Peak]:
    return [p for p in found if p.charge == charge and p.overtone and p.overtone % 4 == 1]


def nearest(found: Iterable[Peak], ion: KnownIon) -> Peak:
    return min((p for p in found if p.charge == ion.charge), key=lambda p: abs(p.ccs - ion.ccs_a2))


def drift_tube_peaks(measure: Measure, overtone: Measurement) -> list[Peak]:
    """The same ions in the same tube, with a pulsed gate in place of the phases."""
    detector, tube = overtone.header.config["detector"], overtone.header.drift_tube
    species = [{key: ion[key] for key in PARTLY_FOLDED} for ion in detector["species"]]
    conditions = tube.model_dump(exclude={"lowest_k0_cm2_per_vs"})
    settings = [
        f"detector.species={toml(species)}",
        f"detector.bin_ns={detector['bin_ns']}",
        f"detector.tof.resolving_power={detector['tof']['resolving_power']}",
        "drift_tube.lowest_k0_cm2_per_vs=2.5",
        *(f"{t}.{k}={v}" for t in ("drift_tube", "detector.tube") for k, v in conditions.items()),
    ]
    return peaks(measure("sim-tof", 4, *settings))


def overtone_series(measure: Measure, highest: int, ions_per_s: float) -> list[Peak]:
    ion = ELONGATED | {"ions_per_s": ions_per_s}
    return peaks(scan(measure, [ion], (1363, 1363), range(1, highest + 1, 4)))


def converting_scan(measure: Measure, forward_per_s: float, reverse_per_s: float) -> Measurement:
    ion = PARTLY_FOLDED | {"conversion_per_s": forward_per_s, "reverse_per_s": reverse_per_s}
    return scan(measure, [ion], (1337, 1391), range(1, 26, 4))


def fitted_rates(run: Measurement, reversible: bool) -> Conformer:
    kinetics = fit_conversion_rates(run.total(), run.header, 952.1, reversible=reversible)
    (conformer,) = kinetics.conformers
    return conformer


def papers_pair(measure: Measure, reference: Peak) -> tuple[list[Peak], list[Peak]]:
    """Two 11+ ions that resonate at the paper's frequencies, before and after calibration.

    Frequency goes as one over cross section, so any 11+ peak says how large they must be.
    """
    hz_a2 = 17 * reference.frequency_hz / reference.overtone * reference.ccs
    species = [ELONGATED | {"ccs_a2": hz_a2 / frequency_hz} for frequency_hz in PAIR_A2]
    run = scan(measure, species, (23_470 / 17, 24_280 / 17), (9, 13, 17))
    pair = [peak for peak in reversed(peaks(run)) if peak.overtone == 17]
    known = [KnownCrossSection(PAIR_A2[24_280], position=24_280)]
    return pair, calibrate_cross_sections(pair, known, run.header.drift_tube)


def run(out_dir: Path, measure: Measure = through_the_daemon) -> str:
    survey, bundled = measure("sim-overtone-survey", 1), measure("sim-overtone", 1)
    series, found = overtone_series(measure, 37, 1e6), peaks(bundled, rates=True)
    at_17 = [peak for peak in found if peak.overtone == 17]
    drifted = drift_tube_peaks(measure, bundled)
    scans = {rates: converting_scan(measure, *rates) for rates in RATES_PER_S}
    pair, calibrated = papers_pair(measure, series[4])
    plot_survey(survey, out_dir / "lee-survey.png")
    plot_trends(series, scans, out_dir / "lee-trends.png")

    overtone_rows = [
        (
            f"{peak.overtone}",
            f"{peak.frequency_hz:.0f}",
            f"{peak.frequency_hz / series[0].frequency_hz:.2f}",
            f"{peak.resolving_power:.0f}",
            f"{peak.height / series[0].height:.2f}",
            f"{peak.ccs:.1f}",
        )
        for peak in series
    ]
    ion_rows = [
        (
            ion.name,
            f"{ion.ccs_a2:.1f}",
            f"{(peak := nearest(at_17, ion)).ccs:.1f}",
            f"{nearest(drifted, ion).ccs:.1f}",
            f"{peak.frequency_hz:.0f}",
            f"{peak.conversion_rate_per_s:.0f}" if peak.conversion_rate_per_s else "none",
        )
        for ion in known_ions(bundled)
    ]
    pair_rows = [
        (f"{hz}", f"{ccs}", f"{peak.frequency_hz:.0f}", f"{peak.ccs:.1f}", f"{corrected.ccs:.1f}")
        for (hz, ccs), peak, corrected in zip(PAIR_A2.items(), pair, calibrated, strict=True)
    ]
    columns = ("True CCS, Å²", "Overtone, m = 17", "Drift tube", "Hz", "Fitted rate, /s")
    return "\n\n".join(
        [
            table(("m", "Hz", "Over m = 1", "Resolving power", "Height", "CCS, Å²"), overtone_rows),
            table(("Conformer", *columns), ion_rows),
            table(
                ("Simulated rate, /s", "Reverse", "Fitted rate", "Reverse", "Change of shape"),
                [rate_row(run, *rates) for rates, run in scans.items()],
            ),
            table(("Paper, Hz", "Paper, Å²", "acqd, Hz", "acqd, Å²", "Calibrated"), pair_rows),
        ]
    )


def rate_row(run: Measurement, forward_per_s: float, reverse_per_s: float) -> tuple[str, ...]:
    fit = fitted_rates(run, reversible=bool(reverse_per_s))
    return (
        f"{forward_per_s}",
        f"{reverse_per_s or ''}",
        f"{fit.rate_per_s:.0f} ± {fit.rate_error_per_s:.0f}" if fit.rate_per_s else "none",
        f"{fit.reverse_per_s:.0f}" if fit.reverse_per_s else "",
        f"{100 * fit.shape_change:.1f} %" if fit.shape_change else "",
    )


def spectrum(run: Measurement, mz: float) -> NDArray[np.int64]:
    """The counts of one charge state at each frequency."""
    axes = run.header.axes
    low, high = np.searchsorted(axes.mz(np.arange(axes.bins)), (mz - 0.1, mz + 2))
    return run.total()[:, low:high].sum(axis=1)


def plot_survey(survey: Measurement, path: Path) -> None:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    panels = figure.subplots(3, sharex=True, sharey=True)
    charge_states = {ion.charge: ion.mz for ion in known_ions(survey)}
    for panel, (charge, mz) in zip(panels, charge_states.items(), strict=True):
        counts = spectrum(survey, mz)
        panel.plot(np.array(survey.header.axes.frequency_hz) / 1e3, counts / counts.max(), lw=0.8)
        panel.text(1, 1, f"Ubiquitin {charge}+", ha="right", va="top", transform=panel.transAxes)
    series = main_series(peaks(survey), 12)
    for peak in series:
        top = (peak.frequency_hz / 1e3, peak.height / series[0].height + 0.05)
        panels[-1].annotate(peak.overtone, top, ha="center", fontsize="small")
    panels[-1].set(xlabel="Drive frequency, kHz", xlim=(0, 55), ylim=(0, 1.2))
    figure.supylabel("Relative intensity", fontsize="medium")
    save(figure, path)


def plot_trends(series: list[Peak], scans: dict[tuple[int, int], Measurement], path: Path) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    sharpness, loss = figure.subplots(1, 2)
    sharpness.plot([p.overtone for p in series], [p.resolving_power for p in series], "o-")
    sharpness.plot(33, 220, "k*", markersize=10)
    sharpness.legend(["acqd", "Lee et al."], frameon=False)
    sharpness.set(xlabel="Overtone m", ylabel="Resolving power", xticks=range(1, 38, 4))
    stable = main_series(peaks(scans[0, 0]), 9)
    overtones, resonances_hz = [p.overtone for p in stable], [p.frequency_hz for p in stable]
    for (forward, reverse), run in scans.items():
        counts = np.interp(resonances_hz, run.header.axes.frequency_hz, spectrum(run, 952.076))
        label = f"{forward} /s" + f", back at {reverse} /s" * bool(reverse)
        loss.plot(overtones, counts / counts[0], "o-", label=label if forward else "stable")
    loss.legend(frameon=False, fontsize="small")
    loss.set(xlabel="Overtone m", ylabel="Intensity over that at m = 1", xticks=overtones)
    save(figure, path)
