"""Reads a UIMF file, with modern or legacy tables."""

import json
import math
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple
from uuid import NAMESPACE_OID, uuid5

from acqd.errors import FileError
from acqd.frame import Flag, Frame, Intensities, Result
from acqd.header import Axes, DeviceIdentity, Header, Verdict
from acqd.storage.acq.reader import Event, FrameEntry
from acqd.storage.acq.records import ResultSummary
from acqd.storage.recording import Recording, RunMetadata
from acqd.storage.uimf import parameters, schema
from acqd.storage.uimf.frame_setup import FrameSetup, positive
from acqd.storage.uimf.parameters import Values

MAX_CELL_BYTES = 2**26

_OTHER_VALUE_TYPES = {"TDC": "<i2", "FOLDED": "<f4"}
_ADC_BITS = (8, 10, 12, 14, 16)


class _Scans(NamedTuple):
    """What a frame's rows of Frame_Scans say, without their blobs."""

    first: float = math.inf
    last: float = -math.inf
    total: float = 0.0
    highest: float = 0.0


class UimfFile(Recording):
    def __init__(self, path: Path) -> None:
        self.path = path
        with self._errors():
            uri = f"{path.absolute().as_uri()}?mode=ro"
            self._db = sqlite3.connect(uri, uri=True, check_same_thread=False)
        try:
            with self._errors():
                self._db.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, MAX_CELL_BYTES)
                self._db.text_factory = lambda text: text.decode(errors="replace")
                self._read_index()
        except BaseException:
            self._db.close()
            raise

    def close(self) -> None:
        self._db.close()

    def entries(self) -> list[FrameEntry]:
        return list(self._entries.values())

    def frame(self, number: int) -> Frame:
        entry = self._entries.get(number)
        if entry is None or entry.total is None:
            raise FileError(f"{self.path} holds no raw frame {number}")
        timing = (entry.start_s, entry.duration_s, entry.accumulations)
        return Frame(number, self._intensities(number), *timing, entry.flags)

    def result(self, number: int) -> Result:
        entry = self._entries.get(number)
        if entry is None or entry.result is None:
            raise FileError(f"{self.path} holds no decoded frame {number}")
        return entry.result.with_intensities(self._intensities(number))

    def verdict(self) -> tuple[Verdict | None, str]:
        return (
            (self._metadata.verdict, self._metadata.reason) if self._metadata else super().verdict()
        )

    def losses(self) -> dict[int, str]:
        return self._metadata.losses if self._metadata else {}

    def events(self) -> list[Event]:
        return self._metadata.events if self._metadata else []

    def _read_index(self) -> None:
        # Only stored tables count: a view of the same name could compute for ever.
        query = "SELECT lower(name) FROM sqlite_master WHERE type = 'table' AND rootpage > 0"
        tables = {name for (name,) in self._db.execute(query)}
        if "frame_scans" not in tables:
            raise ValueError("it is not a UIMF file: it has no Frame_Scans table")
        self._globals = parameters.read_globals(self._db, tables)
        correction_ns = self._globals.pop("TOFCorrectionTime", 0)
        frames = parameters.read_frames(self._db, tables, correction_ns)
        if not frames:
            raise ValueError("it holds no frames")
        is_own = {"acqd_run", "acqd_frames"} <= tables
        self._metadata = self._read_metadata() if is_own else None
        scans = self._survey_scans(frames)
        logged = "log_entries" in tables and self._logged_demultiplexing()
        if any(values.get("Decoded") == 1 for values in frames.values()):
            for values in frames.values():
                if values["FrameType"] > 2:  # never encoded, so they belong with the results
                    values["Decoded"] = 1
        origin_min = next(iter(frames.values())).get("StartTime", 0)
        entries = {
            stored: _entry(stored, values, scans[stored], origin_min, logged)
            for stored, values in frames.items()
        }
        if is_own:
            self._restore_entries(entries)
        self._entries = {entry.number: entry for entry in entries.values()}
        self._stored_numbers = {entry.number: stored for stored, entry in entries.items()}
        if len(self._entries) < len(entries):
            raise ValueError("two frames have the same number")
        clipped = [scans[n].highest for n, entry in entries.items() if _clipped(entry, scans[n])]
        by_number = {entries[stored].number: values for stored, values in frames.items()}
        self.header = self._header(by_number, max(clipped, default=None))

    def _survey_scans(self, frames: dict[int, Values]) -> dict[int, _Scans]:
        """Also settles whether scans count from 0 or from 1."""
        scans = dict.fromkeys(frames, _Scans())
        for number, *figures in self._db.execute(
            "SELECT FrameNum, min(ScanNum), max(ScanNum), total(TIC), ifnull(max(BPI), 0) "
            "FROM Frame_Scans GROUP BY FrameNum"
        ):
            if number not in frames:
                raise ValueError(f"it has scans of a frame {number!r:.20}, but no such frame")
            scans[number] = _Scans(*map(float, figures))
        has_zero = any(found.first == 0 for found in scans.values())
        has_last = any(found.last == frames[n]["Scans"] for n, found in scans.items())
        declared = self._globals.pop(schema.ONE_BASED.name, "").lower() in ("1", "true")
        if self._metadata:
            declared = FrameSetup(self._metadata.header.axes).first_scan == 1
        self._first_scan = int((has_last or declared) and not has_zero)
        if has_zero and has_last:
            for values in frames.values():
                values["Scans"] += 1
        return scans

    def _logged_demultiplexing(self) -> bool:
        query = (
            "SELECT 1 FROM Log_Entries WHERE Posted_By LIKE '%UIMFDemultiplexer%' "
            "AND Message LIKE '%Finished demultiplexing%'"
        )
        return self._db.execute(query).fetchone() is not None

    def _read_metadata(self) -> RunMetadata:
        rows = self._db.execute("SELECT Account FROM Acqd_Run LIMIT 1").fetchall()
        return RunMetadata.parse(json.loads(rows[0][0]) if rows else {}, "Acqd_Run")

    def _restore_entries(self, entries: dict[int, FrameEntry]) -> None:
        """Gives them back the numbers, flags and summaries that they had in their run."""
        query = "SELECT FrameNum, Number, StartSeconds, Flags, Summary FROM Acqd_Frames"
        for stored, number, start_s, flags, summary in self._db.execute(query):
            if not (isinstance(number, int) and number > 0 and abs(start_s) < parameters.LARGEST):
                raise ValueError(f"Acqd_Frames is damaged at frame {stored}")
            if entry := entries.get(stored):
                if entry.result and summary:
                    entry = replace(entry, result=ResultSummary.from_json(summary))
                entries[stored] = replace(entry, number=number, start_s=start_s, flags=Flag(flags))

    def _header(self, frames: dict[int, Values], clip_level: float | None) -> Header:
        # Bin number `Bins` is allowed, so a scan has one more than that.
        bins, bin_ns = self._globals["Bins"] + 1, positive(self._globals.get("BinWidth", 0))
        shared = Axes.parse({"scans": 1, "bins": bins, "bin_ns": bin_ns, "clip_level": clip_level})
        every = [FrameSetup.from_parameters(shared, values) for values in frames.values()]
        typical = next((conditions for conditions in every if conditions.is_sample), every[0])
        axes: dict[str, Any] = dict(typical.axes)
        axes["drift_zero_us"] = -self._first_scan * (typical.axes.scan_us or 0.0)
        if self._metadata:
            # The standard parameters still count: another tool may have recalibrated the file.
            header = self._metadata.header
            axes |= header.axes.model_dump(include={"bins", "unit", "drift_zero_us", "clip_level"})
        else:
            header = self._foreign_header(typical)
        known = {"axes": Axes.parse(axes), "uimf_parameters": {0: self._globals, **frames}}
        return header.model_copy(update=known)

    def _foreign_header(self, typical: FrameSetup) -> Header:
        status, model = self.path.stat(), self._globals.get("InstrumentName")
        started = parameters.parse_date(self._globals.get("DateStarted", ""))
        return Header(
            run_id=uuid5(NAMESPACE_OID, f"{self._globals} {status.st_size}").hex,
            started=started or datetime.fromtimestamp(status.st_mtime),
            axes=typical.axes,
            method=typical.method,
            devices={"detector": DeviceIdentity(model=model)} if model else {},
        )

    def _intensities(self, number: int) -> Intensities:
        from acqd.storage.uimf.blobs import decode_scans

        shape = (int(self.header.uimf_parameters[number]["Scans"]), self.header.axes.bins or 0)
        with self._errors(f", frame {number}"):
            rows, blobs, total = self._read_scans(self._stored_numbers[number], shape[0])
            # PNNL's reader takes values for int32 whatever the file says, so files may say wrong.
            declared = _OTHER_VALUE_TYPES.get(self._globals.get("TOFIntensityType", "").upper())
            if declared:
                rounding = len(rows) * (declared == "<f4") + 1e-6 * total
                with suppress(ValueError):  # then the int32 reading reports any damage
                    intensities = decode_scans(rows, blobs, shape, declared)
                    if abs(intensities.sum() - total) <= rounding:
                        return intensities
            return decode_scans(rows, blobs, shape, "<i4")

    def _read_scans(self, stored: int, scans: int) -> tuple[list[int], list[bytes], float]:
        rows: list[int] = []
        blobs, total = [], 0.0
        for scan, tic, blob in self._db.execute(
            "SELECT ScanNum, TIC, Intensities FROM Frame_Scans "
            "WHERE FrameNum = ? AND length(Intensities) > 0 ORDER BY ScanNum",
            (stored,),
        ):
            if not isinstance(scan, int) or not 0 <= scan - self._first_scan < scans:
                raise ValueError(f"it has {scans} scans, but holds a scan {scan!r:.20}")
            if rows and rows[-1] == scan - self._first_scan:
                raise ValueError(f"it holds scan {scan} twice")
            rows.append(scan - self._first_scan)
            blobs.append(blob)
            total += float(tic or 0)
        return rows, blobs, total

    @contextmanager
    def _errors(self, where: str = "") -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OverflowError, RecursionError, TypeError, ValueError) as error:
            raise FileError(f"{self.path}{where}: {error}") from error


def _entry(
    number: int, values: Values, scans: _Scans, origin_min: float, logged: bool
) -> FrameEntry:
    if number < 1:
        raise ValueError(f"it has a frame {number}, but frames count from 1")
    start_s = (values.get("StartTime", origin_min) - origin_min) * 60
    if not abs(scans.total) < parameters.LARGEST:
        raise ValueError(f"the TIC of frame {number} is out of range")
    timing = (start_s, values["DurationSeconds"], values["Accumulations"])
    if logged or values.get("Decoded") == 1:
        summary = ResultSummary(decoder="unknown", total=scans.total, unassigned=0)
        return FrameEntry(number, *timing, Flag.NONE, None, summary)
    entry = FrameEntry(number, *timing, Flag.NONE, scans.total, None)
    return replace(entry, flags=Flag.SATURATED) if _clipped(entry, scans) else entry


def _clipped(entry: FrameEntry, scans: _Scans) -> bool:
    """The file does not give its digitiser's range, but a clipped frame peaks at exactly that."""
    full_scales = [entry.accumulations * (2**bits - 1) for bits in _ADC_BITS]
    return entry.total is not None and scans.highest in full_scales
