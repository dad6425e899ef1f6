"""Chen, Li and Li, Sensors 2023: averaging, Hadamard and Sylvester on a Faraday plate."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from acqd_sim.papers.chen import MODES, distortion, noiseless_starts, summarise, white_noise_gains
from acqd_sim.papers.measurement import Measure, Measurement, through_the_daemon

from .output import save, table

FRAMES = 10
PAPER_SNR_AND_RATIO = {
    "Averaging": ("201.4", "0.72"),
    "Hadamard, cold, baseline fit": ("289.1", "0.81"),
    "Sylvester": ("651.9", "0.97"),
}


def run(out_dir: Path, measure: Measure = through_the_daemon) -> str:
    gains, starts = white_noise_gains(measure, FRAMES), noiseless_starts(measure)
    modes = {name: measure(config, FRAMES, *keys) for name, (config, *keys) in MODES.items()}
    plot(starts, out_dir / "chen-starts.png", None)
    plot(modes, out_dir / "chen-modes.png", 0.02)
    gain_rows = [
        ("First Sylvester row over one pulse", f"{gains['first row']:.2f}", "7.98", "8.06"),
        ("Sylvester over averaging", f"{gains['sylvester']:.2f}", "6.8", ""),
        ("Primed Hadamard over averaging", f"{gains['hadamard']:.2f}", "8.0", ""),
    ]
    start_rows = [(name, f"{100 * distortion(start):.3f} %") for name, start in starts.items()]
    mode_rows = []
    for name, measurement in modes.items():
        mode = summarise(measurement)
        paper_snr, paper_ratio = PAPER_SNR_AND_RATIO.get(name, ("", ""))
        ratio, power = f"{mode.product_over_reactant:.2f}", f"{mode.resolving_power:.1f}"
        baseline = f"{100 * distortion(measurement):.2f} %"
        mode_rows.append((name, f"{mode.snr:.0f}", paper_snr, ratio, paper_ratio, power, baseline))
    columns = ("SNR", "Paper", "Product / reactant", "Paper", "Resolving power", "Worst baseline")
    return "\n\n".join(
        [
            table(("SNR gain", "acqd", "Theory", "Paper"), gain_rows),
            table(("Start", "Worst baseline"), start_rows),
            table(("Mode", *columns), mode_rows),
        ]
    )


def plot(runs: dict[str, Measurement], path: Path, zoom: float | None) -> None:
    figure = Figure(figsize=(9, 0.6 + 1.15 * len(runs)), layout="constrained")
    panels = figure.subplots(len(runs), sharex=True, sharey=True)
    for panel, (name, measurement) in zip(panels, runs.items(), strict=True):
        spectrum = measurement.decoded[0]
        drift_ms = measurement.header.axes.drift_ms(np.arange(len(spectrum)))
        panel.plot(drift_ms, spectrum / spectrum.max(), lw=0.8)
        panel.text(1, 1, name, ha="right", va="top", transform=panel.transAxes)
    panels[-1].set(xlabel="Drift time, ms", xlim=(0, 25.4), ylim=zoom and (-zoom, zoom))
    figure.supylabel("Relative to the tallest peak", fontsize="medium")
    save(figure, path)
