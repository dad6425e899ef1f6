"""The frames around each frame, whose sum tells the decoder where weak ions are.

One frame may hold too few ions of a species to show its drift time. Its neighbours hold more of
the same, so they inform the decoding, while the frame keeps its own counts.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from acqd.errors import FileError
from acqd.frame import Flag, Frame, Intensities

if TYPE_CHECKING:
    from acqd.runs.run import Run

DEFAULT_NEIGHBOURS = 8
"""On each side of a frame."""


class Neighbours(NamedTuple):
    total: Intensities
    """The sum of their raw frames."""
    frames: int


def with_neighbours(
    run: "Run", numbers: list[int], reach: int
) -> Iterator[tuple[Frame, Neighbours | None]]:
    """Each raw frame of `numbers`, with up to `reach` frames on each side of it.

    They are taken from the whole run, so a frame's result does not depend on which are asked for.
    Only frames of the same kind and encoding serve, and none that lost sync.
    """
    alike: dict[object, list[int]] = {}
    for number, entry in run.entries.items() if reach > 0 else ():
        if entry.total is not None and Flag.LOST_SYNC not in entry.flags:
            setup = run.setup(number)
            key = (setup.kind, setup.sequence_name, setup.period_scans, setup.axes.scans)
            alike.setdefault(key, []).append(number)
    windows: dict[int, _SlidingWindow] = {}
    for group in alike.values():
        windows |= dict.fromkeys(group, _SlidingWindow(run.raw, group, reach))
    for number in run.track(numbers):
        yield windows[number].around(number) if number in windows else (run.raw(number), None)


class _SlidingWindow:
    """Holds only the frames within reach of the last one asked for, and their sum."""

    def __init__(self, read: Callable[[int], Frame], numbers: list[int], reach: int) -> None:
        """`numbers` ascend, and are the frames that may serve as neighbours of one another."""
        self._read, self._numbers, self._reach = read, numbers, reach
        self._held: dict[int, Frame | None] = {}
        self._total: Intensities | None = None

    def around(self, number: int) -> tuple[Frame, Neighbours | None]:
        """A frame, and its neighbours if it has any."""
        place = bisect_left(self._numbers, number)
        wanted = self._numbers[max(place - self._reach, 0) : place + self._reach + 1]
        for old in self._held.keys() - set(wanted):
            self._add(self._held.pop(old), -1)
        for new in wanted:
            if new not in self._held:
                self._held[new] = self._read_or_none(new)
                self._add(self._held[new], +1)
        frame = self._held[number] or self._read(number)  # which raises its error again
        others = [held for held in self._held.values() if held is not None and held is not frame]
        if not others or self._total is None:
            return frame, None
        if frame.intensities.dtype.kind == "f":  # subtracting floats would leave a residue
            total = sum((other.intensities for other in others[1:]), others[0].intensities)
        else:
            total = self._total - frame.intensities
        return frame, Neighbours(total, len(others))

    def _read_or_none(self, number: int) -> Frame | None:
        try:
            return self._read(number)
        except FileError:  # it is reported if that frame itself is asked for
            return None

    def _add(self, frame: Frame | None, sign: int) -> None:
        if frame is not None:
            term: Any = frame.intensities * sign
            self._total = term if self._total is None else self._total + term
