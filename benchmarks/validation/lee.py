"""Lee et al., J. Phys. Chem. B 2010: overtone mobility of ubiquitin."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from acqd.analysis.peaks import Peak
from acqd_sim.papers.lee import (
    PAIR_A2,
    converting_scan,
    drift_tube_peaks,
    fitted_rates,
    known_ions,
    main_series,
    nearest,
    overtone_series,
    papers_pair,
    peaks,
)
from acqd_sim.papers.measurement import Measure, Measurement, through_the_daemon

from .output import save, table

RATES_PER_S = ((0, 0), (150, 0), (190, 0), (280, 0), (200, 150))
"""The paper's forward and reverse rates."""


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
