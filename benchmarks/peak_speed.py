"""How the time of a peak list grows with the number of points. Fails if it is too slow."""

import sys
import time

import numpy as np
from scipy.sparse import csr_array

import acqd
from acqd.analysis.peaks import find_peaks
from acqd.header import Axes
from acqd_sim.measurements import ABSENT, folder
from benchmarks.report import print_table

AXES = Axes(scans=360, bins=140_000, scan_us=163, bin_ns=1.0, mz_slope_per_us=0.3477)
MOST_S_PER_100_000_POINTS = 2.0
MOST_GROWTH = 1.5
"""Of the time for each point, from the smallest digest to the largest."""
REAL = ("9pep_mix_1uM_4bit_50_12Dec11_encoded.uimf", "uimfpy-test.uimf")


def digest(peptides):
    """Peptides along a trend line, of about 250 ions each, on a digitizer with stray ions."""
    rng = np.random.default_rng(0)
    mz, charge = rng.uniform(400, 1600, peptides), rng.integers(1, 5, peptides)
    ion = np.repeat(np.arange(peptides), rng.poisson(rng.lognormal(4.8, 1.2, peptides)))
    scan = (60 + 0.1 * mz) * rng.normal(1.3 - 0.1 * charge, 0.05)
    lines = mz[ion] + rng.poisson((mz * charge / 1800)[ion]) * 1.003 / charge[ion]
    strays = rng.uniform(0, [359, 139_999], (len(ion) // 5, 2))
    arrivals = rng.normal([scan[ion], np.sqrt(lines) / 0.3477e-3], [[1.3], [1.2]])
    cells = np.rint(np.hstack([arrivals, strays.T])).astype(int)
    return csr_array((np.ceil(rng.gamma(2, 25, cells.shape[1])), tuple(cells)), (360, 140_000))


def measure(frame, axes):
    began = time.process_time()
    peaks = find_peaks(frame, axes)
    took_s = time.process_time() - began
    return frame.nnz, len(peaks), took_s, took_s / frame.nnz * 1e5


def main():
    results = {f"{n} peptides": measure(digest(n), AXES) for n in (300, 600, 2400)}
    growth = results["2400 peptides"][-1] / results["300 peptides"][-1]
    if (data := folder()) is None:
        print(ABSENT)
    else:
        for name in REAL:
            with acqd.open_run(data / name) as run:
                results[f"`{name}`"] = measure(run.result().intensities, run.axes)
    print_table(
        ["Frame", "Points", "Peaks", "CPU s", "For 100,000 points"],
        [
            (name, f"{points:,}", peaks, f"{took_s:.2f}", f"{rate_s:.2f}")
            for name, (points, peaks, took_s, rate_s) in results.items()
        ],
    )
    slowest_s = max(result[-1] for result in results.values())
    return slowest_s > MOST_S_PER_100_000_POINTS or growth > MOST_GROWTH


if __name__ == "__main__":
    sys.exit(main())
