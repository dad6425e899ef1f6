"""The total of each raw frame, over the time of a run."""

from array import array

import numpy as np

from acqd.view.binning import outline
from acqd.view.scales import Floats


class Totals:
    """One thread may add while another reads."""

    def __init__(self, unit: str = "counts") -> None:
        self.unit = unit
        self._rows = array("d")

    def __len__(self) -> int:
        return len(self._rows) // 3

    def add(self, start_s: float, total: float, is_flagged: bool) -> None:
        self._rows.extend(array("d", (start_s, total, is_flagged)))

    def lines(self, most: int) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
        """Times and totals of all frames, and of the flagged ones, each in `most` points."""
        start_s, totals, flags = np.array(self._rows[:]).reshape(-1, 3).T
        flagged = flags > 0
        return outline(start_s, totals, most), outline(start_s[flagged], totals[flagged], most)
