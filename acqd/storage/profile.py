"""Restores the zeros that make sparse points a profile spectrum."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def with_zeros_beside(
    bins: NDArray[Any], values: NDArray[Any], bin_count: int
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Adds a zero on each side of every run of adjacent bins. `bins` must ascend.

    Without them, a plot or a peak picker joins each peak to the next with a straight line.
    """
    beside = np.sort(np.concatenate([bins - 1, bins, bins + 1]).astype(np.int64), kind="stable")
    beside = beside[(np.diff(beside, prepend=-1) > 0) & (beside < bin_count)]
    filled = np.zeros(len(beside))
    filled[np.searchsorted(beside, bins)] = values
    return beside, filled
