"""Whole counts from decoded intensities, for formats that store nothing else."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from acqd.decoding.arrays import as_intensities
from acqd.frame import Intensities


def round_counts(intensities: Intensities) -> Intensities:
    """Non-negative 64-bit integers, each within one of its value. Negative values become 0.

    What rounding takes from one scan is carried to the next, and from the end of one bin to the
    next bin. So a peak keeps its area to within one count, however thinly it is spread.
    """
    checked = as_intensities(intensities)
    if isinstance(checked, np.ndarray):
        return _diffuse(checked.ravel("F")).reshape(checked.shape, order="F")
    by_bin = checked.tocsc()
    counts = csc_array((_diffuse(by_bin.data), by_bin.indices, by_bin.indptr), by_bin.shape)
    counts.eliminate_zeros()
    return counts.tocsr()


def _diffuse(values: NDArray[np.float64]) -> NDArray[np.int64]:
    fractions, wholes = np.modf(np.maximum(values, 0, dtype=np.float64))
    carried = np.diff(np.floor(np.cumsum(fractions) + 0.5), prepend=0)
    counts: NDArray[np.int64] = (wholes + carried).astype(np.int64)
    return counts
