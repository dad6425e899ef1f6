"""The interface between a page and the source of what it shows."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeAlias

from acqd.analysis.peaks import Peak
from acqd.view.chromatogram import Chart
from acqd.view.report import Report
from acqd.view.scales import Span
from acqd.view.scene import Scene

Form: TypeAlias = Mapping[str, str]
Actions: TypeAlias = dict[str, Callable[[Form], None]]
"""What a page may ask for, by the name that its buttons give. Each gets its form's fields."""


class Feed:
    """Every method returns at once. This base class shows nothing, as before a run is chosen."""

    def __init__(self, folder: Path | None = None, problem: str = "") -> None:
        self.folder = folder
        """The folder whose runs the page may list and open."""
        self._problem = problem

    @property
    def is_live(self) -> bool:
        """Whether each scene is a later look at the same thing, so its peaks may lag a little."""
        return False

    def scene(self) -> Scene | None:
        """The same object for as long as nothing has changed. The page calls it on every tick."""
        return None

    def reference(self) -> Scene | None:
        """A scene to draw behind the first, for comparison."""
        return None

    def chart(self) -> Chart | None:
        """The same object for as long as nothing has changed."""
        return None

    def report(self) -> Report:
        return Report("no run", errors=[self._problem])

    def sections(self) -> dict[str, str]:
        """HTML, by the id of the element that it fills."""
        return {}

    def actions(self) -> Actions:
        return {}

    def choose_time(self, span: Span) -> None:
        """The user has dragged over the chart."""

    def choose_ions(self, ranges: tuple[Span, ...], peak: Peak | None) -> None:
        """The user has typed m/z ranges, or has clicked a peak."""

    def close(self) -> None:
        pass
