"""The real measurements that decoders are judged on, and how they are judged.

The UIMF frame is from Pacific Northwest National Laboratory's UIMF-Library (ECL-2.0), and the two
traces from Brian H. Clowers's DAMS (MIT).
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from acqd_sim.scenes import area, ghost

UIMF_FILE = "9pep_mix_1uM_4bit_50_12Dec11_encoded.uimf"
UIMF_SEQUENCE = "100110101111000"
UIMF_BINS = (59874, 67991, 68709, 70503, 76801, 79782)
UIMF_WINDOW = 16
CSV_SEQUENCE = "0000100101100111110001101110101"
CSV_WINDOW = 100
OVERLAY = 0.02
OVERLAYS = (1200, 3400, 4600, 1230, 2100)
"""Rows by which a weak copy of a trace is rolled. The first three are whole elements."""
ABSENT = "Real data skipped: set ACQD_TEST_DATA to their folder (see CONTRIBUTING.md)."

Trace = NDArray[np.float64]


def folder() -> Path | None:
    name = os.environ.get("ACQD_TEST_DATA")
    return Path(name) if name and Path(name).is_dir() else None


def csv_trace(data: Path, name: str) -> Trace:
    return np.loadtxt(data / f"Raw_{name}.csv", delimiter=",", encoding="utf-8")[:, 1]


def trace(frame: Any, column: int) -> Trace:
    return np.asarray(frame[:, column - 6 : column + 7].sum(axis=1))


def recovered(decoded: Trace, rows: int) -> float:
    """The share of an overlaid copy that is where it should be."""
    apex = int(decoded.argmax())
    return area(decoded, apex + rows, 40) / (OVERLAY * area(decoded, apex, 40))


def strongest_unclipped(frame: Any, below: float = 0.8) -> NDArray[np.int64]:
    """The 30 highest peaks of the mass spectrum whose traces stay below this share of the limit."""
    totals, highest = frame.sum(axis=0), maximum_filter1d(frame.max(axis=0).toarray(), 13)
    is_usable = (totals == maximum_filter1d(totals, 27)) & (highest < below * highest.max())
    return np.argsort(-totals * is_usable, kind="stable")[:30]


def median_ghost(decoded: Any, columns: NDArray[np.int64]) -> float:
    by_bin = decoded.tocsc()
    return float(np.median([ghost(trace(by_bin, column), UIMF_WINDOW) for column in columns]))


def isomer_errors(
    frame: Any, decode: Callable[[Any], Any], rng: np.random.Generator
) -> tuple[float, float]:
    """Give each of the strongest unclipped ions a 20 % copy of itself, 1 to 5 elements later.

    Returns the share of copies that lose half their area, and of ions that gain 5 % elsewhere.
    """
    columns, changed = strongest_unclipped(frame, 0.6), frame.tolil()
    phases = frame.shape[0] // len(UIMF_SEQUENCE)
    shifts = rng.integers(1, 6, len(columns))
    for column, shift in zip(columns, shifts, strict=True):
        ion = frame[:, column - 6 : column + 7].toarray()
        changed[:, column - 6 : column + 7] = ion + np.roll(ion, shift * phases, axis=0) // 5
    before, after = decode(frame).tocsc(), decode(changed.tocsr()).tocsc()
    lost, false = [], []
    for column, shift in zip(columns, shifts, strict=True):
        old, new = trace(before, column), trace(after, column)
        places = old.argmax() + phases * np.arange(len(UIMF_SEQUENCE))
        gains = np.array([area(new - old, place, 6) for place in places]) / area(old, places[0], 6)
        lost.append(gains[shift] < 0.1)
        false.append(np.delete(gains, [0, shift]).max() > 0.05)
    return float(np.mean(lost)), float(np.mean(false))
