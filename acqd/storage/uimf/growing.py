"""Follows a UIMF file that another program, such as PNNL's console, is still writing.

Such a writer stores a frame's parameters first. It then appends the scans in batches, in order,
and leaves out the empty ones. Nothing marks the end of a frame, so one counts as whole when
- a later frame has scans, or
- its last scan is in and the file has been quiet for a moment, or
- the file has been quiet for so long that the acquisition is taken to be over.
"""

import time
from dataclasses import replace
from pathlib import Path

from acqd.errors import FileError
from acqd.frame import Flag
from acqd.header import Verdict
from acqd.storage.acq.reader import FrameEntry
from acqd.storage.recording import Follow, NotStartedError
from acqd.storage.uimf import parameters
from acqd.storage.uimf.database import State
from acqd.storage.uimf.frame_setup import FrameSetup
from acqd.storage.uimf.parameters import Values
from acqd.storage.uimf.reader import UimfFile

_SETTLE_S = 1.0
_FULL_SHARE = 0.9
"""Multiplexing spreads ions over all scans, so a frame that ends before this was cut short."""


class GrowingUimf(UimfFile):
    """`entries` lists the frames that are whole by now."""

    def __init__(self, path: Path, follow: Follow) -> None:
        self._idle_s = follow.idle_s
        self._state: State | None = None
        self._frames: dict[int, Values] = {}
        self._whole: list[FrameEntry] = []
        self._indexed: tuple[int, int, bool] | None = None
        self._age_s = max(time.time() - path.stat().st_mtime, 0)
        self._changed_at = time.monotonic() - self._age_s * follow.counts_age
        super().__init__(path)

    def entries(self) -> list[FrameEntry]:
        if self._metadata:
            return super().entries()
        with self._errors():
            self._refresh()
        return self._whole

    def verdict(self) -> tuple[Verdict | None, str]:
        if self._metadata:
            return super().verdict()
        with self._errors():
            return ("complete" if self._refresh() >= self._idle_s else None), ""

    def _open(self) -> None:
        try:
            self._read_globals()
        except ValueError as error:
            if self._age_s < self._idle_s:  # its writer may be creating the tables just now
                raise NotStartedError(f"{self.path}: {error}") from error
            raise
        if self._metadata:  # acqd wrote it, and acqd's outputs appear whole
            super()._open()
            return
        self.may_resume = True
        self._refresh()
        if not self._frames:
            raise NotStartedError(f"{self.path}: it holds no frames")

    def _refresh(self) -> float:
        """Takes in what was written since the last call. Returns how long the file was quiet."""
        if self._db.is_replaced():
            raise FileError(f"{self.path} was replaced or deleted while it was followed")
        state, now = self._db.state(), time.monotonic()
        if state != self._state:
            if self._state is not None:
                if state.size < self._state.size:
                    raise FileError(f"{self.path} has shrunk while it was followed")
                self._changed_at = now
            self._state = state
            self._scans.update()
        quiet_s = now - self._changed_at
        if self._scans.frames:
            self._take_whole_frames(quiet_s)
        return quiet_s

    def _take_whole_frames(self, quiet_s: float) -> None:
        newest = max(self._scans.frames)
        rows = self._scans.frames[newest]
        is_whole = (
            self._indexed == (newest, rows.last_rowid, True)
            or quiet_s >= self._idle_s
            or (quiet_s >= _SETTLE_S and self._has_last_scan(newest))
        )
        # Batches of the newest frame change nothing that is listed, so they cost no new index.
        earlier = max(
            (r.last_rowid for n, r in self._scans.frames.items() if n < newest), default=0
        )
        key = (newest, rows.last_rowid if is_whole else earlier, is_whole)
        if key == self._indexed:
            return
        self._read_parameters(newest)
        self._index(self._frames)
        self._indexed, self._whole = key, [*self._entries.values()]
        last = self._whole.pop()
        if is_whole:
            setup = FrameSetup.of(self.header, last.number)
            if setup.sequence_name and rows.last_scan < _FULL_SHARE * setup.period_scans:
                last = self._entries[last.number] = replace(last, flags=last.flags | Flag.PARTIAL)
            self._whole.append(last)

    def _has_last_scan(self, number: int) -> bool:
        if number not in self._frames:
            return False
        rows, scans = self._scans.frames[number], self._frames[number]["Scans"]
        # Until scan 0 has been seen, the scans may yet turn out to count from 1.
        from_zero = any(found.first_scan == 0 for found in self._scans.frames.values())
        return bool(rows.last_scan >= scans - from_zero > 0)

    def _read_parameters(self, newest: int) -> None:
        """Again for the frame that was the newest: its duration may be stored last."""
        where = f"FrameNum <= {newest}"
        if self._frames:  # the first frame is the origin of start times
            where += f" AND (FrameNum >= {max(self._frames)} OR FrameNum = {min(self._frames)})"
        self._frames |= parameters.read_frames(self._db, self._tables, self._correction_ns, where)
