"""Pools the faint flanks of finely sampled peaks along drift time. No ion is added or removed.

Where an element lasts many scans, a peak's tail has a few ions in each of them, and its shot noise
looks like a row of small peaks. Scans that the counts cannot tell apart are given their mean.
"""

import math
from typing import Any

import numpy as np

from acqd.decoding.compiled import Floats

FEWEST_PHASES = 32
_FEWEST_SCANS = 16
_FAINT = 0.01  # of the bin's highest value


def level_flanks(decoded: Any, ion: float) -> Any:
    by_bin = decoded.tocsc()
    values, lengths = by_bin.data, np.diff(by_bin.indptr)
    is_faint = values < _FAINT * np.repeat(decoded.max(axis=0).toarray().ravel(), lengths)
    places = np.repeat(np.arange(len(lengths)) * (decoded.shape[0] + 1), lengths) + by_bin.indices
    # Padded, so that entry i says whether point i adjoins the one before it.
    adjoins = np.concatenate([[False], np.diff(places) == 1, [False]])
    continues = adjoins & np.concatenate([[False], is_faint[1:] & is_faint[:-1], [False]])
    starts = np.flatnonzero(is_faint & ~continues[:-1])
    ends = np.flatnonzero(is_faint & ~continues[1:]) + 1
    # A faint run that adjoins nothing is a weak peak of its own, and keeps its shape.
    is_flank = (ends - starts >= _FEWEST_SCANS) & (adjoins[starts] | adjoins[ends])
    for start, end in zip(starts[is_flank], ends[is_flank], strict=True):
        _level(values[start:end], ion * math.log(end - start))
    return by_bin.tocsr()


def _level(values: Floats, penalty: float) -> None:
    """Split in two wherever that gains more than `penalty` in log-likelihood; average the rest."""
    blocks = [values]
    while blocks:
        block = blocks.pop()
        if len(block) < 2:
            continue
        scans, mean = np.arange(1, len(block)), block.mean()
        before, after = np.cumsum(block)[:-1], np.cumsum(block[::-1])[-2::-1]
        gains = before * np.log(before / scans / mean) + after * np.log(after / scans[::-1] / mean)
        if gains.max() > penalty:
            blocks += np.split(block, [gains.argmax() + 1])
        else:
            block[:] = mean
