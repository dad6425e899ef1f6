"""What the windows need to know of a frame's mass spectrum."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acqd.decoding.poisson.model import WINDOW_BINS

BLOCK_BINS = 8
_ION_STEPS = 256
_QUIET_BLOCKS = 4
_QUIET_QUANTILE = 0.1
_LEAST_FLAT_IONS = 0.01  # in a bin: even an empty stretch does not rule that out
_TYPICAL_FACTOR = 2.0
_FULL_WEIGHT_IONS = 5.0  # in a bin


class Layout(NamedTuple):
    first_bin: int
    """The first that holds anything. Windows count from here, so empty margins change nothing."""
    end_bin: int
    running_ions: NDArray[np.float64]
    """The ions below each bin."""
    broad_weight: NDArray[np.float64]
    """Of each block of `BLOCK_BINS`, in the search for broad features. A strong ion would drown
    them in its noise, so no block counts for more than twice a typical one."""
    quiet_ions: NDArray[np.float64]
    """Of a bin in the emptier stretches of each widest window. The flat background is no more."""
    has_neighbours: bool


def make_layout(
    totals: NDArray[np.float64], first: int, end: int, ion_intensity: float, has_neighbours: bool
) -> Layout:
    running = np.zeros(len(totals) + 1)
    # Rounded to what floats add exactly, so that equal stretches are equal in any unit.
    ions = np.rint(totals[first:end] * (_ION_STEPS / ion_intensity)) / _ION_STEPS
    np.cumsum(ions, out=running[first + 1 : end + 1])
    widest = WINDOW_BINS[0]
    windows = -(-(end - first) // widest)

    def densities(width: int) -> NDArray[np.float64]:
        """The mean bin of each block of this width, by widest window. NaN beyond the last bin."""
        edges = np.minimum(first + width * np.arange(windows * widest // width + 1), end)
        bins = np.diff(edges).astype(float)
        bins[bins == 0] = np.nan
        return np.asarray(np.diff(running[edges]) / bins).reshape(windows, -1)

    blocks = densities(BLOCK_BINS)
    cap = _TYPICAL_FACTOR * _quantile(blocks, 0.5) + _FULL_WEIGHT_IONS
    weights = cap[:, np.newaxis] / np.fmax(blocks, cap[:, np.newaxis])
    quiet = _quantile(densities(_QUIET_BLOCKS * BLOCK_BINS), _QUIET_QUANTILE)
    return Layout(
        first,
        end,
        running,
        weights.ravel(),
        quiet + _LEAST_FLAT_IONS,
        has_neighbours,
    )


def _quantile(rows: NDArray[np.float64], share: float) -> NDArray[np.float64]:
    ranks = (share * np.isfinite(rows).sum(axis=1)).astype(int)
    return np.asarray(np.sort(rows, axis=1)[np.arange(len(rows)), ranks])
