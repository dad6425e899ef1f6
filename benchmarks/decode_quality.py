"""How true the decoders' results are, on real measurements and on simulated truth."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import acqd
from acqd.decoding import decode, parse_sequence
from acqd_sim import measurements as real
from acqd_sim.papers.sequences import SEQUENCES, compare
from acqd_sim.scenes import ISOTOPE_BINS, MEAN_PULSE, Scene, area, ghost, weak_features
from benchmarks.frames import real_frame
from benchmarks.report import print_table

DECODERS = ("inverse", "validated", "poisson")
INSTRUMENTS = {real.UIMF_SEQUENCE: (24, 0.75), "maximal-7": (10, 0.75), "legendre-127": (10, 1.0)}
"""Scans to an element, and the size of a packet that follows another directly."""
SEEDS = 3


def percent(share: float, digits: int = 0) -> str:
    return f"{100 * share:z.{digits}f} %"


def real_ghosts(frame: Any, data: Path) -> None:
    results, rows = [decode(frame, real.UIMF_SEQUENCE, name) for name in DECODERS], []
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
        kept = area(traces[-1], traces[-1].argmax(), window) / raw.sum()
        rows.append(
            [name, *(percent(ghost(trace, window), 2) for trace in traces), percent(kept, 1)]
        )
    headings = [f"`{name}`" for name in DECODERS]
    print_table(["Largest ghost", *headings, "`poisson` area / raw total"], rows)
    print(f"`poisson` assigns {percent(1 - results[-1].unassigned / frame.sum(), 1)} of the frame.")
    print("Weights:", *(f"{weight:.2f}" for weight in results[-1].weights or ()))
    decoder = partial(acqd.demultiplex, sequence=real.UIMF_SEQUENCE)
    errors = [real.isomer_errors(frame, decoder, np.random.default_rng(s)) for s in range(SEEDS)]
    lost, false = map(percent, np.mean(errors, axis=0))
    print(f"Of 20 % isomers, {lost} lose half their area, and {false} leave a false one.\n")


def figures(scene: Scene) -> Iterator[tuple[str, float]]:
    def decoded(raw: Any) -> Any:
        return acqd.demultiplex(raw, scene.bits).tocsc()

    def box(frame: Any, scan: float, column: float) -> float:
        return area(frame[:, round(column) - 5 : round(column) + 6].sum(axis=1), scan, 4)

    scan, sigma = 0.35 * scene.scans, 0.03 * scene.scans
    raw, _ = scene.record(300, scene.peak(3000, scan, 150, sigma, 25))
    yield "Protein of 3,000 ions: area", area(decoded(raw).sum(axis=1), scan, 3 * sigma) / raw.sum()
    raw, _ = scene.record(1000, scene.band(100, scan, sigma, 1000), digitizer=True)
    yield "Chemical noise: area", area(decoded(raw).sum(axis=1), scan, 3 * sigma) / raw.sum()

    starts = 250 * np.arange(48) + 20
    noise = scene.band(10, 1.15 * scan, 0.07 * scan, 12_000)
    raw, true = scene.record(12_000, noise, *(scene.peptide(200, scan, start) for start in starts))
    found, actual = (
        np.array([sum(box(f, scan, b + i * ISOTOPE_BINS / 2) for b in starts) for i in range(3)])
        for f in (decoded(raw), true.tocsc())
    )
    yield "Peptides of 200 ions on chemical noise: area", found.sum() / actual.sum()
    yield "Their third isotope, over the first", found[2] / found[0] * actual[0] / actual[2]

    gaps = np.arange(10, 70, 2)
    peaks = [(1e5, scan, 40 * i + 20) for i in range(2 * len(gaps))]
    isomers = [(5e3, scan + gap, 40 * i + 20) for i, gap in enumerate(gaps)]
    result = decoded(scene.record(2400, *(scene.peak(*p) for p in peaks + isomers))[0])
    errors = [abs(box(result, *place) / ions - 1) for ions, *place in isomers]
    yield "5 % isomers over 20 % off", float(np.mean(np.array(errors) > 0.2))

    bands = [scene.band(1.5, f * scene.scans, 0.028 * scene.scans, 12_000) for f in (0.35, 0.45)]
    raw, true = scene.record(12_000, scene.digest(400, 1e5, 0, 12_000), *bands, digitizer=True)
    lost, false = weak_features(decoded(raw), true, MEAN_PULSE)
    yield "Digest: features of 30 to 100 ions that lose half", lost
    yield "Digest: features that are false", false


def simulated() -> None:
    table: dict[str, dict[str, list[float]]] = {}
    for sequence, (phases, short_fill) in INSTRUMENTS.items():
        for seed in range(SEEDS):
            scene = Scene(parse_sequence(sequence), phases, np.random.default_rng(seed), short_fill)
            for name, figure in figures(scene):
                table.setdefault(name, {}).setdefault(sequence, []).append(figure)
    rows = [[name, *(percent(np.mean(v), 1) for v in row.values())] for name, row in table.items()]
    print_table(["`poisson`", "15 elements", "`maximal-7`", "`legendre-127`"], rows)


def sequence_choice() -> None:
    rows = [
        [
            f"`{sequence}`",
            *map(percent, (*compare(sequence, 0.02, 30), *compare(sequence, 0.002, 30))),
        ]
        for sequence in SEQUENCES
    ]
    headings = ["2 % ion misplaced", "Its median area", "0.2 % ion misplaced", "Its median area"]
    print_table(["Sequence", *headings], rows)


def main() -> None:
    if (frame := real_frame()) is not None:
        real_ghosts(frame, real.folder())
    simulated()
    sequence_choice()


if __name__ == "__main__":
    main()
