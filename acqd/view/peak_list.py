"""The page's table of peaks, which are searched for in the background."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from bokeh import models
from bokeh.models import widgets

from acqd.analysis.listing import peak_table
from acqd.analysis.peaks import Peak
from acqd.errors import AcqdError
from acqd.view.marks import scene_peaks
from acqd.view.scene import Scene

_LEAST_INTERVAL_S = 1.0
_REST_FOR_WORK = 9
"""Live, the search rests this many times as long as it works, to take at most a tenth of a core."""

_STYLE = """
.slick-header-column { background: none !important; color: #5b6773; font-weight: 600; }
.slick-cell { font-variant-numeric: tabular-nums; cursor: pointer; }
"""


class PeakList:
    def __init__(self, on_choice: Callable[[Peak], None], is_live: bool) -> None:
        self.peaks: list[Peak] = []
        self.problem = ""
        self._on_choice, self._is_live = on_choice, is_live
        self._finder = ThreadPoolExecutor(1)
        self._search: Future[list[Peak]] | None = None
        self._searched: Scene | None = None
        self._rest_until = 0.0
        self._rows = models.ColumnDataSource(name="peak_rows")
        self._rows.selected.on_change("indices", self._choose)
        self.table = widgets.DataTable(source=self._rows, name="peaks", sizing_mode="stretch_both")
        self.table.update(index_position=None, sortable=False, reorderable=False, row_height=23)
        self.table.stylesheets = [_STYLE]

    def follow(self, scene: Scene | None) -> None:
        """Call often. `peaks` are of this scene or, live, of a recent one of the same run."""
        if self._searched is not None and not self._may_stand_for(scene, self._searched):
            if self._search is not None:
                self._search.cancel()
            self._search, self._searched, self._rest_until, self.problem = None, None, 0.0, ""
            self._fill([])
        if self._search is not None and self._search.done():
            search, self._search = self._search, None
            try:
                self._fill(search.result())
                self.problem = ""
            except AcqdError as error:
                self._fill([])
                self.problem = f"no peak list: {error}"
        is_resting = self._is_live and time.monotonic() < self._rest_until
        is_free = self._search is None and not is_resting
        if is_free and scene is not None and scene is not self._searched:
            self._search, self._searched = self._finder.submit(self._find, scene), scene

    def close(self) -> None:
        self._finder.shutdown(wait=False, cancel_futures=True)

    def _may_stand_for(self, scene: Scene | None, searched: Scene) -> bool:
        if self._is_live and scene is not None:
            return scene.header is searched.header
        return scene is searched

    def _find(self, scene: Scene) -> list[Peak]:
        began_s = time.thread_time()
        try:
            return scene_peaks(scene)
        finally:
            rest_s = _REST_FOR_WORK * (time.thread_time() - began_s)
            self._rest_until = time.monotonic() + max(rest_s, _LEAST_INTERVAL_S)

    def _fill(self, peaks: list[Peak]) -> None:
        self.peaks = peaks
        headings, rows = peak_table(peaks)
        columns = [[row[n] for row in rows] for n in range(len(headings))]
        self._rows.data = {str(n): cells for n, cells in enumerate(columns)}
        if headings != [column.title for column in self.table.columns]:
            self.table.columns = [
                widgets.TableColumn(field=str(n), title=heading, width=_width(heading, columns[n]))
                for n, heading in enumerate(headings)
            ]

    def _choose(self, attr: str, old: list[int], new: list[int]) -> None:
        if new and new[0] < len(self.peaks):
            self._on_choice(self.peaks[new[0]])
            self._rows.selected.indices = []


def _width(heading: str, cells: list[str]) -> int:
    return 8 * max(map(len, [heading, *cells])) + 20
