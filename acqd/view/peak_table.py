"""The page's table of peaks, which are searched for in the background."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from heapq import nlargest

from acqd.analysis.listing import peak_table
from acqd.analysis.peaks import Peak, PeakList
from acqd.errors import AcqdError
from acqd.view.labels import scene_peaks
from acqd.view.markup import render
from acqd.view.scene import Scene

_MOST_ROWS = 200
_REST_S = (0.5, 5.0)
_REST_FOR_WORK = 4
"""Live, the search rests this many times as long as it works, within the limits of `_REST_S`."""


class PeakTable:
    def __init__(self) -> None:
        self.peaks = PeakList()
        self.html = ""
        self._is_live = False
        self._finder = ThreadPoolExecutor(1)
        self._search: Future[PeakList] | None = None
        self._searched: Scene | None = None
        self._rest_until = 0.0
        self._rows: dict[str, Peak] = {}
        """The last few tables' peaks by row id, since a click may be on one that was replaced."""
        self._tables = 0

    def follow(self, scene: Scene | None, is_live: bool) -> None:
        """Call often. `peaks` are of this scene or, live, of a recent one of the same run."""
        self._is_live = is_live
        if self._searched is not None and not self._may_stand_for(scene, self._searched):
            if self._search is not None:
                self._search.cancel()
            self._search, self._searched, self._rest_until = None, None, 0.0
            self.peaks, self.html = PeakList(), ""
        if self._search is not None and self._search.done():
            search, self._search = self._search, None
            try:
                self._fill(search.result())
            except AcqdError as error:
                self._fill(PeakList(warnings=[f"no peak list: {error}"]))
        is_resting = self._is_live and time.monotonic() < self._rest_until
        is_free = self._search is None and not is_resting
        if is_free and scene is not None and scene is not self._searched:
            self._search, self._searched = self._finder.submit(self._find, scene), scene

    def peak_in_row(self, row_id: str) -> Peak | None:
        return self._rows.get(row_id)

    def close(self) -> None:
        self._finder.shutdown(wait=False, cancel_futures=True)

    def _may_stand_for(self, scene: Scene | None, searched: Scene) -> bool:
        if self._is_live and scene is not None:
            return scene.header.run_id == searched.header.run_id
        return scene is searched

    def _find(self, scene: Scene) -> PeakList:
        began_s = time.thread_time()
        try:
            return scene_peaks(scene)
        finally:
            rest_s = _REST_FOR_WORK * (time.thread_time() - began_s)
            self._rest_until = time.monotonic() + min(max(rest_s, _REST_S[0]), _REST_S[1])

    def _fill(self, peaks: PeakList) -> None:
        assert self._searched is not None
        self.peaks, self._tables = peaks, self._tables + 1
        largest = nlargest(_MOST_ROWS, range(len(peaks)), key=lambda n: peaks[n].area)
        shown = {f"{self._tables}.{n}": peaks[n] for n in sorted(largest)}
        self._rows = dict([*self._rows.items(), *shown.items()][-5 * _MOST_ROWS :])
        headings, rows = peak_table(list(shown.values()))
        by_id = dict(zip(shown, rows, strict=True))
        self.html = render("peaks", self._searched.caption, len(peaks), headings, by_id)
