"""A PNG of a stepped-field fit: the lines, and the points' distances from them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from acqd.analysis.stepped_field import IonFit
from acqd.storage.atomic import atomic_output

_MOST_IONS = 10
"""As many as matplotlib has colours."""


def save_fit_picture(fits: Sequence[IonFit], path: Path, force: bool) -> None:
    with atomic_output(path, force) as temporary:
        draw_fits(fits).savefig(temporary, format="png")


def draw_fits(fits: Sequence[IonFit]) -> Figure:
    figure = Figure(figsize=(11, 7), dpi=110, layout="constrained")
    lines, residuals = figure.subplots(2, 1, sharex=True, height_ratios=(3, 1))
    strongest = sorted(fits, key=lambda fit: -fit.area)[:_MOST_IONS]
    for fit in sorted(strongest, key=lambda fit: fit.k0 or 0.0):  # the legend in the lines' order
        unit_ms, arrival_ms, sd_ms, residual_ms = np.array([point[2:] for point in fit.points]).T
        marker = "x" if fit.warning else "o"
        (dots,) = lines.plot(unit_ms, arrival_ms, marker, markersize=5, label=_label(fit))
        colour, fitted_ms = dots.get_color(), arrival_ms - residual_ms
        lines.plot([0, *unit_ms], [fit.t0_ms, *fitted_ms], color=colour, linewidth=1)
        percent = 100 / arrival_ms
        residuals.errorbar(
            unit_ms, residual_ms * percent, sd_ms * percent, fmt=marker, markersize=4, color=colour
        )
    shown = f": the {_MOST_IONS} largest of {len(fits)} ions" if len(fits) > _MOST_IONS else ""
    lines.set_title(f"Stepped-field fit{shown}", loc="left", fontweight="bold")
    lines.set(ylabel="arrival time, ms", xlim=(0, None))
    if fits:
        lines.legend(frameon=False, loc="upper left")
    residuals.axhline(0, color="grey", linewidth=0.8)
    residuals.set(
        xlabel="(L² / V) · (P / 760 Torr) · (273.15 K / T), in ms · cm²/Vs", ylabel="residual, %"
    )
    return figure


def _label(fit: IonFit) -> str:
    parts = [
        fit.mz and f"m/z {fit.mz:.2f}",
        f"{fit.ccs:.1f} ± {fit.ccs_sd:.1f} Å²" if fit.ccs else fit.k0 and f"K0 {fit.k0:.4f}",
        f"t0 {fit.t0_ms:.2f} ms",
        fit.warning and fit.warning.split(":")[0],
    ]
    return ", ".join(str(part) for part in parts if part)
