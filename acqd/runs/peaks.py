"""The peak list of a recording: its frames summed, decoded and searched."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from acqd.analysis.listing import list_peaks
from acqd.analysis.peaks import Peak

if TYPE_CHECKING:
    from acqd.runs import Run


def run_peaks(run: "Run", frames: Iterable[int] | None = None, **options: Any) -> list[Peak]:
    """The peaks in the decoded sum of `frames`. `options` are those of `find_peaks`."""
    chosen = None if frames is None else list(frames)
    numbers, _ = run.summable(chosen)
    header = run.header.model_copy(update={"axes": run.frame_axes(numbers[0])})
    return list_peaks(run.result(frames=chosen).intensities, header, **options)
