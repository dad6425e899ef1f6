"""Reads a UIMF file, with modern or legacy tables."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any
from uuid import NAMESPACE_OID, uuid5

from acqd.errors import FileError
from acqd.frame import Flag, Frame, Intensities, Result
from acqd.header import Axes, DeviceIdentity, Header, Verdict
from acqd.storage.acq.reader import FrameEntry, RunEvent
from acqd.storage.acq.records import ResultSummary
from acqd.storage.recording import Recording, RunMetadata
from acqd.storage.uimf import parameters, schema
from acqd.storage.uimf.database import Database
from acqd.storage.uimf.frame_setup import SCANS_HELD, FrameSetup, first_scan, positive
from acqd.storage.uimf.parameters import Values
from acqd.storage.uimf.scans import FrameRows, ScanIndex

_ADC_BITS = (8, 10, 12, 14, 16)


class UimfFile(Recording):
    def __init__(self, path: Path) -> None:
        self.path = path
        self._entries: dict[int, FrameEntry] = {}
        self._metadata: RunMetadata | None = None
        with self._errors():
            self._db = Database(path)
        self._scans = ScanIndex(self._db)
        try:
            with self._errors():
                self._open()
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
        return Frame(number, self._intensities(number), *timing, entry.flags, entry.facts)

    def result(self, number: int) -> Result:
        entry = self._entries.get(number)
        if entry is None or entry.result is None:
            raise FileError(f"{self.path} holds no decoded frame {number}")
        return entry.result.with_intensities(self._intensities(number))

    def verdict(self) -> tuple[Verdict | None, str]:
        own = self._metadata
        return (own.verdict, own.reason) if own else super().verdict()

    def losses(self) -> dict[int, str]:
        return self._metadata.losses if self._metadata else {}

    def events(self) -> list[RunEvent]:
        return self._metadata.events if self._metadata else []

    def notes(self) -> list[str]:
        *others, last = [_total(entry) for entry in self._entries.values()] or [0]
        if len(others) < 3 or not 0 < last == sum(others) > max(others):
            return []
        *_, before, number = self._entries
        return [
            f"frame {number} holds as many counts as all the others, and may be their sum; "
            f"--frames 1-{before} leaves it out"
        ]

    def _open(self) -> None:
        self._read_globals()
        self._scans.update()  # before the parameters, which a writer stores before the scans
        frames = parameters.read_frames(self._db, self._tables, self._correction_ns)
        if not frames:
            raise ValueError("it holds no frames")
        self._index(frames)

    def _read_globals(self) -> None:
        self._tables = {name.lower() for name in self._db.tables()}
        if "frame_scans" not in self._tables:
            raise ValueError("it is not a UIMF file: it has no Frame_Scans table")
        self._globals = parameters.read_globals(self._db, self._tables)
        self._correction_ns = self._globals.pop("TOFCorrectionTime", 0)
        self._is_one_based = self._globals.pop(schema.ONE_BASED.name, "").lower() in ("1", "true")
        if {"acqd_run", "acqd_frames"} <= self._tables:
            rows = self._db.rows("SELECT Account FROM Acqd_Run LIMIT 1")
            self._metadata = RunMetadata.parse(json.loads(rows[0][0]) if rows else {}, "Acqd_Run")
            self._is_one_based = first_scan(self._metadata.header.axes) == 1

    def _index(self, frames: dict[int, Values]) -> None:
        """Sets the entries and the header. `frames` holds the parameters by FrameNum."""
        if orphans := self._scans.frames.keys() - frames.keys():
            raise ValueError(f"it has scans of a frame {min(orphans)}, but no such frame")
        rows = {stored: self._scans.frames.get(stored, FrameRows()) for stored in frames}
        self._settle_scan_numbers(frames, rows)
        logged = "log_entries" in self._tables and self._logged_demultiplexing()
        is_decoded = any(values.get("Decoded") == 1 for values in frames.values())
        for values in frames.values():
            # Calibration and prescan frames were never encoded, so they belong with the results.
            if logged or (is_decoded and values["FrameType"] > 2):
                values["Decoded"] = 1
        origin_min = next(iter(frames.values())).get("StartTime", 0)
        offset = int(0 in frames)  # the earliest files count their frames from 0
        entries = {
            stored: _entry(stored + offset, values, rows[stored], origin_min)
            for stored, values in frames.items()
        }
        if self._metadata:
            self._restore_entries(entries)
        self._entries = {entry.number: entry for entry in entries.values()}
        self._stored_numbers = {entry.number: stored for stored, entry in entries.items()}
        if len(self._entries) < len(entries):
            raise ValueError("two frames have the same number")
        clipped = [rows[n].highest for n, entry in entries.items() if _clipped(entry, rows[n])]
        by_number = {entries[stored].number: values for stored, values in frames.items()}
        self.header = self._header(by_number, max(clipped, default=None))

    def _settle_scan_numbers(self, frames: dict[int, Values], rows: dict[int, FrameRows]) -> None:
        """Finds whether scans count from 0 or from 1, and which frames hold extra scans."""
        has_zero = any(found.first_scan == 0 for found in rows.values())
        has_last = any(found.last_scan >= frames[n]["Scans"] > 0 for n, found in rows.items())
        self._first_scan = int((has_last or self._is_one_based) and not has_zero)
        for number, values in frames.items():
            values.pop(SCANS_HELD, None)
            held = int(max(rows[number].last_scan - self._first_scan + 1, 1))
            if values["Scans"] < 1:
                values["Scans"] = held
            elif held > values["Scans"]:
                values[SCANS_HELD] = held

    def _logged_demultiplexing(self) -> bool:
        query = (
            "SELECT 1 FROM Log_Entries WHERE Posted_By LIKE '%UIMFDemultiplexer%' "
            "AND Message LIKE '%Finished demultiplexing%' LIMIT 1"
        )
        return bool(self._db.rows(query))

    def _restore_entries(self, entries: dict[int, FrameEntry]) -> None:
        """Gives them back the numbers, flags and summaries that they had in their run."""
        facts = "Facts" if "Facts" in self._db.columns("Acqd_Frames") else "NULL"
        rows = self._db.scan(
            "Acqd_Frames", f"FrameNum, Number, StartSeconds, Flags, Summary, {facts}"
        )
        for _, stored, number, start_s, flags, summary, facts in rows:
            if not (isinstance(number, int) and number > 0 and abs(start_s) < parameters.LARGEST):
                raise ValueError(f"Acqd_Frames is damaged at frame {stored}")
            if entry := entries.get(stored):
                if entry.result and summary:
                    entry = replace(entry, result=ResultSummary.from_json(summary))
                if facts:
                    entry = replace(entry, facts=dict(json.loads(facts)))
                entries[stored] = replace(entry, number=number, start_s=start_s, flags=Flag(flags))

    def _header(self, frames: dict[int, Values], clip_level: float | None) -> Header:
        # Bin number `Bins` is allowed, so a scan has one more than that.
        bins, bin_ns = self._globals["Bins"] + 1, positive(self._globals.get("BinWidth", 0))
        shared = Axes.parse({"scans": 1, "bins": bins, "bin_ns": bin_ns, "clip_level": clip_level})
        every = [FrameSetup.from_parameters(shared, values) for values in frames.values()]
        samples = [setup for setup in every if setup.is_sample] or every[:1]
        longest = shared.model_copy(update={"scans": max(setup.axes.scans for setup in samples)})
        typical = FrameSetup.from_parameters(
            longest, next(v for v, s in zip(frames.values(), every, strict=True) if s is samples[0])
        )
        axes: dict[str, Any] = dict(typical.axes)
        axes["drift_zero_us"] = -self._first_scan * (typical.axes.scan_us or 0.0)
        if self._metadata:
            # The standard parameters still count: another tool may have recalibrated the file.
            header = self._metadata.header
            standard = {"scans", "scan_us", "bin_ns", "mz_slope_per_us", "mz_intercept_us"}
            axes |= header.axes.model_dump(exclude=standard)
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
        with self._errors(f", frame {number}"):
            axes = FrameSetup.of(self.header, number).axes
            return self._scans.intensities(
                self._stored_numbers[number],
                (axes.scans, axes.bins or 0),
                self._first_scan,
                self._globals.get("TOFIntensityType", ""),
            )

    @contextmanager
    def _errors(self, where: str = "") -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OverflowError, RecursionError, TypeError, ValueError) as error:
            raise FileError(f"{self.path}{where}: {error}") from error
        except OSError as error:
            raise FileError(f"cannot read {self.path}: {error.strerror}") from error


def _entry(number: int, values: Values, rows: FrameRows, origin_min: float) -> FrameEntry:
    if number < 1:
        raise ValueError("it has a frame with a negative number")
    start_s = (values.get("StartTime", origin_min) - origin_min) * 60
    if not abs(rows.total) < parameters.LARGEST:
        raise ValueError(f"the TIC of frame {number} is out of range")
    timing = (start_s, values["DurationSeconds"], values["Accumulations"])
    if values.get("Decoded") == 1:
        summary = ResultSummary(decoder="unknown", total=rows.total, unassigned=0)
        return FrameEntry(number, *timing, Flag.NONE, None, summary)
    entry = FrameEntry(number, *timing, Flag.NONE, rows.total, None)
    return replace(entry, flags=Flag.SATURATED) if _clipped(entry, rows) else entry


def _total(entry: FrameEntry) -> float:
    return entry.result.total if entry.result else entry.total or 0.0


def _clipped(entry: FrameEntry, rows: FrameRows) -> bool:
    """The file does not give its digitizer's range, but a clipped frame peaks at exactly that."""
    full_scales = [entry.accumulations * (2**bits - 1) for bits in _ADC_BITS]
    return entry.total is not None and rows.highest in full_scales
