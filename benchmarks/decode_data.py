"""The real measurements that decoders are judged on, and how they are judged.

The UIMF frame is from Pacific Northwest National Laboratory's UIMF-Library (ECL-2.0), and the two
traces from Brian H. Clowers's DAMS (MIT).
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

import acqd

UIMF_SEQUENCE = "100110101111000"
UIMF_BINS = (59874, 67991, 68709, 70503, 76801, 79782)
UIMF_WINDOW = 16
CSV_SEQUENCE = "0000100101100111110001101110101"
CSV_WINDOW = 100
OVERLAY = 0.02
OVERLAYS = {1200: 0.49, 3400: 0.26, 4600: 0.57, 1230: 0.97, 2100: 0.97}
"""Rows by which a weak copy of a trace is rolled, and how much plain Richardson-Lucy recovers."""
ABSENT = "Real data skipped: set ACQD_TEST_DATA to their folder (see CONTRIBUTING.md)."

Trace = NDArray[np.float64]


def folder() -> Path | None:
    name = os.environ.get("ACQD_TEST_DATA")
    return Path(name) if name and Path(name).is_dir() else None


def uimf_frame(data: Path) -> Any:
    with acqd.open_run(data / "9pep_mix_1uM_4bit_50_12Dec11_encoded.uimf") as run:
        return run.raw(1).intensities


def csv_trace(data: Path, name: str) -> Trace:
    return np.loadtxt(data / f"Raw_{name}.csv", delimiter=",")[:, 1]


def trace(frame: Any, column: int) -> Trace:
    return np.asarray(frame[:, column - 6 : column + 7].sum(axis=1))


def ghost(values: Trace, window: int) -> float:
    """The largest magnitude further than `window` from the apex, over the apex."""
    return float(
        np.abs(np.roll(values, window - values.argmax())[2 * window + 1 :]).max() / values.max()
    )


def area(values: Trace, window: int, offset: int = 0) -> float:
    return float(np.roll(values, window - values.argmax() - offset)[: 2 * window + 1].sum())


def recovered(decoded: Trace, rows: int) -> float:
    """The share of an overlaid copy that is where it should be."""
    return area(decoded, 40, rows) / (OVERLAY * area(decoded, 40))


def strongest_unclipped(frame: Any, below: float = 0.8) -> NDArray[np.int64]:
    """The 30 highest peaks of the mass spectrum whose traces stay below this share of the limit."""
    totals, highest = frame.sum(axis=0), maximum_filter1d(frame.max(axis=0).toarray(), 13)
    is_usable = (totals == maximum_filter1d(totals, 27)) & (highest < below * highest.max())
    return np.argsort(-totals * is_usable, kind="stable")[:30]


def median_ghost(decoded: Any, columns: NDArray[np.int64]) -> float:
    by_bin = decoded.tocsc()
    return float(np.median([ghost(trace(by_bin, column), UIMF_WINDOW) for column in columns]))
