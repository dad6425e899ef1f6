"""The Frame_Scans table: an index of its rows, and a frame's intensities."""

import math
from contextlib import suppress
from dataclasses import dataclass

from acqd.frame import Intensities
from acqd.storage.uimf.database import Database

_OTHER_VALUE_TYPES = {"TDC": "<i2", "FOLDED": "<f4"}
_BLOBS_PER_QUERY = 512


@dataclass
class FrameRows:
    """What a frame's rows say, without their blobs."""

    first_scan: float = math.inf
    last_scan: float = -math.inf
    total: float = 0.0
    highest: float = 0.0
    first_rowid: int = 0
    last_rowid: int = -1


class ScanIndex:
    def __init__(self, db: Database) -> None:
        self.frames: dict[int, FrameRows] = {}
        """By FrameNum."""
        self._db = db
        self._last_row: tuple[object, ...] | None = None
        self._last_rowid = -(2**63)

    def update(self) -> None:
        """Takes in the rows that were appended since the last call."""
        columns = "FrameNum, ScanNum, ifnull(TIC, 0), ifnull(BPI, 0)"
        if self._last_row is not None:
            query = f"SELECT rowid, {columns} FROM Frame_Scans WHERE rowid = ?"
            if self._db.rows(query, self._last_rowid) != [self._last_row]:
                raise ValueError("it has shrunk or was rewritten: scans that it held are gone")
        for row in self._db.scan("Frame_Scans", columns, after=self._last_rowid):
            rowid, number, scan, total, highest = row
            if not (isinstance(number, int) and isinstance(scan, int) and scan >= 0):
                raise ValueError(f"it holds a scan {scan!r:.20} of a frame {number!r:.20}")
            if (rows := self.frames.get(number)) is None:
                rows = self.frames[number] = FrameRows(first_rowid=rowid)
            rows.first_scan, rows.last_scan = min(rows.first_scan, scan), max(rows.last_scan, scan)
            rows.total, rows.highest = rows.total + float(total), max(rows.highest, float(highest))
            rows.last_rowid = self._last_rowid = rowid
            self._last_row = row

    def intensities(
        self, number: int, shape: tuple[int, int], first_scan: int, value_type: str
    ) -> Intensities:
        """`value_type` is the file's TOFIntensityType."""
        from acqd.storage.uimf.blobs import decode_scans

        known = self.frames.get(number, FrameRows())
        # The + keeps SQLite off the index of frames, which would have it sort all the blobs.
        where = f"rowid <= {known.last_rowid} AND +FrameNum = {number} AND length(Intensities) > 0"
        by_row: dict[int, bytes] = {}
        for _, scan, blob in self._db.scan(
            "Frame_Scans", "ScanNum, Intensities", where, known.first_rowid - 1, _BLOBS_PER_QUERY
        ):
            if not 0 <= scan - first_scan < shape[0]:
                raise ValueError(f"it has {shape[0]} scans, but holds a scan {scan}")
            if scan - first_scan in by_row:
                raise ValueError(f"it holds scan {scan} twice")
            by_row[scan - first_scan] = blob
        rows = sorted(by_row)
        blobs = [by_row[row] for row in rows]
        # PNNL's reader takes values for int32 whatever the file says, so files may say wrong.
        if declared := _OTHER_VALUE_TYPES.get(value_type.upper()):
            rounding = len(rows) * (declared == "<f4") + 1e-6 * known.total
            with suppress(ValueError):  # then the int32 reading reports any damage
                intensities = decode_scans(rows, blobs, shape, declared)
                if abs(intensities.sum() - known.total) <= rounding:
                    return intensities
        return decode_scans(rows, blobs, shape, "<i4")
