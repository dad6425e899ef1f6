"""How clean the decoders' results are, on real measurements and on simulated truth."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter, uniform_filter

import acqd
from acqd.decoding import decode
from benchmarks import decode_data as real
from benchmarks.frames import PHASES, SCANS, SEQUENCE, Species, draw
from benchmarks.report import print_table

DECODERS = ("inverse", "validated", "poisson")
COLUMNS = [f"`{name}`" for name in DECODERS]

SPECIES = 40
SPACING_BINS = 50
BOX = (11, 15)
"""Scans × bins: a little over three standard deviations each way."""
SCENES = {
    # Species in the same segments, and background ions in each segment.
    "Alone": (1, 0.0),
    "Flat background": (1, 0.16),
    "Heavy background": (1, 5.0),
    "Crowded, with flat background": (8, 0.16),
}


def percent(share: float, digits: int = 0) -> str:
    return f"{100 * share:z.{digits}f} %"


def real_ghosts(data: Path) -> None:
    frame, rows = real.uimf_frame(data), []
    results = [decode(frame, real.UIMF_SEQUENCE, name) for name in DECODERS]
    cases = {
        f"UIMF bin {column}": (
            real.trace(frame, column),
            [real.trace(result.intensities, column) for result in results],
            real.UIMF_WINDOW,
        )
        for column in real.UIMF_BINS
    }
    for name in ("622", "1822"):
        raw = real.csv_trace(data, name)
        traces = [acqd.demultiplex(raw, real.CSV_SEQUENCE, decoder) for decoder in DECODERS]
        cases[f"Tune mix, m/z {name}"] = raw, traces, real.CSV_WINDOW
    for name, (raw, traces, window) in cases.items():
        ghosts = [percent(real.ghost(trace, window), 2) for trace in traces]
        rows.append([name, *ghosts, percent(real.area(traces[-1], window) / raw.sum(), 1)])
    print_table(["Largest ghost", *COLUMNS, "`poisson` area / raw total"], rows)
    print(
        f"`poisson` assigns {percent(1 - results[-1].unassigned / frame.sum(), 1)} of the frame.\n"
    )

    weighted, rows = decode(frame, real.UIMF_SEQUENCE, "inverse", weights="auto"), []
    for below in (0.8, 1.0):
        columns = real.strongest_unclipped(frame, below)
        before, after = (real.median_ghost(r.intensities, columns) for r in (results[0], weighted))
        figures = percent(before, 1), percent(after, 1), percent(1 - after / before)
        rows.append([f"Below {percent(below)} of the clip level", *figures])
    print_table(["Median `inverse` ghost, 30 strongest traces", "Equal", "`auto`", "Fall"], rows)
    print("Weights:", *(f"{weight:.2f}" for weight in weighted.weights or ()), end="\n\n")


def overlays(data: Path) -> None:
    raw, found = real.csv_trace(data, "622"), []
    for rows in real.OVERLAYS:
        decoded = acqd.demultiplex(raw + real.OVERLAY * np.roll(raw, rows), real.CSV_SEQUENCE)
        found.append(percent(real.recovered(decoded, rows)))
    print_table(
        ["2 % copy, rolled by", *(f"{rows} rows" for rows in real.OVERLAYS)],
        [["`poisson`", *found], ["Richardson-Lucy", *map(percent, real.OVERLAYS.values())]],
    )


def scene(ions: int, crowd: int, background: float) -> tuple[Species, Any]:
    """Each crowd shares its bins and its phase, and so its segments."""
    rng, crowds = np.random.default_rng(ions), SPECIES // crowd
    if ions > 10**5:
        crowds = max(1, crowds // 5)
    elements = [2 * rng.choice(63, crowd, replace=False) for _ in range(crowds)]
    scans = PHASES * np.array(elements) + rng.uniform(0, PHASES, (crowds, 1))
    columns = np.repeat(SPACING_BINS * (np.arange(crowds) + 0.5) + rng.uniform(0, 4, crowds), crowd)
    species, bins = Species(scans.ravel(), columns, np.full(len(columns), ions)), 2000
    return species, draw(species, round(background * PHASES * bins), bins, rng)


def judge(decoded: NDArray[np.float64], species: Species) -> str:
    """Recall, false peaks, and the median error of the areas.

    A species is recalled if its box holds over half of its ions. A false peak is a local maximum
    of the area in such a box that is as large, and overlaps no species.
    """
    areas = uniform_filter(decoded, BOX, mode="wrap") * np.prod(BOX)
    scans, columns = np.rint(species.scan).astype(int) % SCANS, np.rint(species.bin).astype(int)
    found, ions = areas[scans, columns], species.ions[0]
    is_near = np.zeros(areas.shape, bool)
    is_near[scans, columns] = True
    is_near = maximum_filter(is_near, [2 * size for size in BOX], mode="wrap")
    areas += 1e-6 * ions * np.random.default_rng(0).random(areas.shape)  # one maximum to a plateau
    is_peak = (areas > ions / 2) & (areas == maximum_filter(areas, BOX, mode="wrap"))
    false = np.count_nonzero(is_peak & ~is_near)
    error = np.median(np.abs(found / ions - 1))
    return f"{percent((found > ions / 2).mean())} / {false} / {percent(error, int(error < 0.1))}"


def simulated() -> None:
    print("Recall / false peaks / median area error\n")
    for title, (crowd, background) in SCENES.items():
        rows = []
        for ions in (10, 20, 30, 100, 10**3, 10**4, 10**5, 10**6):
            species, frame = scene(ions, crowd, background)
            decoded = (acqd.demultiplex(frame, SEQUENCE, name).toarray() for name in DECODERS)
            rows.append([f"{ions:,} ions", *(judge(values, species) for values in decoded)])
        print_table([title, *COLUMNS], rows)


def main() -> None:
    if data := real.folder():
        real_ghosts(data)
        overlays(data)
    else:
        print(real.ABSENT, end="\n\n")
    simulated()


if __name__ == "__main__":
    main()
