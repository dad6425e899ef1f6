"""Belov et al., Anal. Chem. 2007: trap multiplexing against averaging, at equal time."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from acqd.header import Header
from acqd_sim.papers.belov import (
    DECODINGS,
    first_ion_profile,
    ghost,
    known_ions,
    peak_rows,
    precision_gain,
    snr_gain,
    summarise,
)
from acqd_sim.papers.measurement import Measure, through_the_daemon

from .output import save, table

FRAMES = 200


def run(out_dir: Path, measure: Measure = through_the_daemon) -> str:
    multiplexed, averaged = measure("sim-tof", FRAMES), measure("sim-tof-averaging", FRAMES)
    fixed_fill = measure("sim-tof-fixed-fill", FRAMES // 5)
    many, one = summarise(multiplexed), summarise(averaged)
    profiles = {name: first_ion_profile(multiplexed, **keys) for name, keys in DECODINGS.items()}
    profiles["`inverse`, fixed fill"] = first_ion_profile(fixed_fill, decoder="inverse")
    plot(multiplexed.header, profiles, first_ion_profile(averaged), out_dir / "belov.png")
    overall = [
        ("Ion use, multiplexed", f"{100 * many.ion_use:.1f} %", "above 50 %"),
        ("Ion use, fixed fill", f"{100 * summarise(fixed_fill).ion_use:.1f} %", ""),
        ("Ion use, averaging", f"{100 * one.ion_use:.2f} %", ""),
        ("Peak-area precision over averaging", f"{precision_gain(many, one):.2f} ×", ""),
        ("SNR over averaging, `inverse`", f"{snr_gain(multiplexed, averaged):.2f} ×", "8 to 10 ×"),
    ]
    by_ion = [
        (
            ion.name,
            f"{ion.drift_ms:.3f}",
            f"{peak.drift_ms:.3f} / {single.drift_ms:.3f}",
            f"{peak.fwhm_ms:.3f} / {single.fwhm_ms:.3f}",
            f"{peak.resolving_power:.0f}",
            f"{100 * scatter:.2f} / {100 * single_scatter:.2f}",
        )
        for ion, peak, single, scatter, single_scatter in zip(
            known_ions(multiplexed.header),
            *(many.peaks, one.peaks, many.area_scatter, one.area_scatter),
            strict=True,
        )
    ]
    ghosts = [(name, f"{100 * ghost(multiplexed.header, p):.3f} %") for name, p in profiles.items()]
    columns = (
        "Ion",
        "True drift, ms",
        "Drift, ms",
        "FWHM, ms",
        "Resolving power",
        "Area scatter, %",
    )
    return "\n\n".join(
        [
            table(("", "acqd", "Paper"), overall),
            table(columns, by_ion),
            table(("Decoding", "Largest ghost"), ghosts),
        ]
    )


def plot(
    header: Header,
    profiles: dict[str, NDArray[np.float64]],
    averaged: NDArray[np.float64],
    path: Path,
) -> None:
    drift_ms, ion = header.axes.drift_ms(np.arange(header.axes.scans)), known_ions(header)[0]
    equal, weighted, poisson, _ = profiles.values()
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    shape, ghosts = figure.subplots(1, 2, width_ratios=(1, 2))
    near = peak_rows(header, ion)
    shape.plot(drift_ms[near], poisson[near] / poisson.max(), label="multiplexed")
    shape.plot(drift_ms[near], averaged[near] / averaged.max(), "k.", label="averaging")
    shape.set(title="The same peak shape", xlabel="Drift time, ms", ylabel="Relative intensity")
    ghosts.plot(drift_ms, equal / equal.max(), "C1", lw=0.8, label="packets taken as equal")
    ghosts.plot(drift_ms, weighted / weighted.max(), "C0", lw=0.8, label="trap weights")
    ghosts.set(title=f"{ion.name}, decoded with inverse", xlabel="Drift time, ms", xlim=(25, 65))
    shape.legend(frameon=False, loc="upper left", fontsize="small", handlelength=1)
    ghosts.legend(frameon=False)
    save(figure, path)
