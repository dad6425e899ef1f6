"""Copies every whole frame of a damaged run file into a new one, and says what is missing."""

import json
import math
import sqlite3
from collections import Counter
from contextlib import closing, suppress
from datetime import datetime
from pathlib import Path
from typing import Any, TypedDict, get_args

import numpy as np
import pydantic_core
import zstandard

from acqd.errors import AcqdError, FileError
from acqd.frame import Flag, Intensities
from acqd.hal import Program
from acqd.header import Axes, Header, Verdict
from acqd.storage.acq import codec
from acqd.storage.acq.pages import Pages, Row
from acqd.storage.acq.reader import FrameEntry, RunEvent, connect, has_logged_commits
from acqd.storage.acq.records import FrameRecord, ResultRecord, ResultSummary
from acqd.storage.acq.writer import RunWriter

_HEADER_START = '{"run_id"'
_LOSS_CAUSES = ("disk_too_slow", "write_failed", "damaged")
_MAX_FRAME_NUMBER = 10**7


class RepairReport(TypedDict):
    """What `acqd repair --json` prints."""

    frames: int
    """Saved."""
    results: int
    missing: list[int]
    """Frames that the damage has cost, as far as they can be told."""
    warnings: list[str]


def repair(source: Path, output: Path, like: Header | None = None) -> RepairReport:
    """`like` is the header of a similar run. It replaces what is unreadable of this one's."""
    with Pages(source) as pages:
        found = _Salvage(pages)
        if not found.frames:
            raise FileError(f"{source} holds no whole frame")
        header = found.header(like)
        last = _last_frame_number(source)
        if last is not None and max(found.seen) <= last <= _MAX_FRAME_NUMBER:
            found.seen.add(last)
        elif last is None or not has_logged_commits(source):
            found.verdict = "interrupted"
            found.warnings.append(
                "the file no longer says where the run ended; "
                f"if there were frames after {max(found.seen)}, they are missing"
            )
        missing = found.missing(is_numbered_from_1=header.source is None)
        with RunWriter.create(output, header, found.programs()) as writer, writer.transaction():
            results = found.copy_frames(writer)
            writer.add_losses((found.losses() | dict.fromkeys(missing, "damaged")).items())
            for event in sorted(found.events, key=lambda event: event.time):
                writer.add_event(event.kind, event.message, event.time)
            for warning in found.warnings:
                writer.add_event("warning", f"repair: {warning}")
            reason = "; ".join(filter(None, [found.reason, f"repaired from {source.name}"]))
            writer.set_verdict(found.verdict, reason)
    frames, warnings = len(found.frames), found.warnings
    return {"frames": frames, "results": results, "missing": missing, "warnings": warnings}


class _Salvage:
    """Sorts rows into their tables by the types of their values, as the schema may be gone."""

    def __init__(self, pages: Pages) -> None:
        self._pages = pages
        self.frames: dict[int, Row] = {}
        self.seen: set[int] = set()
        """The number of each frame that has left a row, whole or not."""
        self.events: set[RunEvent] = set()
        self.verdict: Verdict = "interrupted"
        self.reason = ""
        self.warnings: list[str] = []
        self._results: dict[int, Row] = {}
        self._decoded_only: dict[int, Row] = {}
        self._shapes: Counter[tuple[int, ...]] = Counter()
        self._checksums: dict[int, bytes] = {}
        self._misnumbered: dict[bytes, Row] = {}
        self._facts: dict[int, dict[str, Any]] = {}
        self._losses: dict[int, str] = {}
        self._programs: dict[int, Program] = {}
        self._header_texts: list[str] = []
        for row in pages.rows(landmarks=[zstandard.FRAME_HEADER, _HEADER_START.encode()]):
            if 0 <= row.rowid <= _MAX_FRAME_NUMBER:
                with suppress(AcqdError, TypeError, ValueError):  # the row is damaged
                    self._take(row, pages.values(row))
        self.frames |= {n: row for n, row in self._decoded_only.items() if n in self._results}
        for row in self._misnumbered.values():
            self.frames[number := max(self.seen) + 1] = row
            self.seen.add(number)
            self.warnings.append(f"two frames had the number {row.rowid}; one is now {number}")

    def header(self, like: Header | None) -> Header:
        for text in self._header_texts:
            with suppress(AcqdError, ValueError):
                return Header.parse(json.loads(text))
        shape = self._shapes.most_common(1)[0][0]
        axes = Axes(scans=shape[0], bins=shape[1] if len(shape) > 1 else None)
        if like is not None and (like.axes.scans, like.axes.bins) != (axes.scans, axes.bins):
            raise FileError(f"the frames of the --like run do not have this one's shape {shape}")
        keys = like.model_dump(exclude={"run_id", "started", "sample"}) if like else {"axes": axes}
        own = _readable_keys(self._header_texts[0] if self._header_texts else "", axes)
        lost = ", ".join(key for key in Header.model_fields if key not in own)
        remedy = "taken from the --like run" if like else "left empty; --like RUN can supply them"
        self.warnings.append(f"the header is damaged, so these are {remedy}: {lost}")
        return Header.parse(keys | own)

    def programs(self) -> list[Program]:
        steps = sorted(self._programs)
        return [self._programs[step] for step in steps] if steps == [*range(len(steps))] else []

    def losses(self) -> dict[int, str]:
        return {n: cause for n, cause in self._losses.items() if n not in self.frames}

    def missing(self, is_numbered_from_1: bool) -> list[int]:
        """A file that was made from another may have had gaps all along."""
        numbers = range(1, max(self.seen) + 1) if is_numbered_from_1 else sorted(self.seen)
        return [n for n in numbers if n not in self.frames and n not in self._losses]

    def copy_frames(self, writer: RunWriter) -> int:
        """Returns the number of results that were copied with them."""
        for number, row in sorted(self.frames.items()):
            _, start_s, duration_s, accumulations, flags, _, blob = self._pages.values(row)
            details = (number, float(start_s), float(duration_s), accumulations, Flag(flags))
            facts = self._facts.get(number, {})
            if blob is None:
                writer.add_frame(FrameEntry(*details, None, None, facts))
            else:
                writer.add_frame(
                    FrameRecord(*details, float(codec.decode(blob).sum()), blob, facts)
                )
            if number in self._results:
                _, text, blob, *ambiguities = self._pages.values(self._results[number])
                summary = ResultSummary.from_json(text, *ambiguities)
                writer.add_result(ResultRecord(number, summary, blob))
        return len(self.frames.keys() & self._results.keys())

    def _take(self, row: Row, values: list[Any]) -> None:
        number = row.rowid  # the column that holds it is stored as null
        match values:
            case [None, int() | float(), int() | float(), int(), int(), _, bytes() | None]:
                self.seen.add(number)
                self._take_frame(row, *values[1:])
            case [None, str(summary), bytes(blob), *rest] if number not in self._results:
                self.seen.add(number)
                stated, decoded = ResultSummary.from_json(summary, *rest), codec.decode(blob)
                if math.isclose(stated.total, decoded.sum(dtype=float), abs_tol=1e-6):
                    self._results[number] = row
                    self._count_shape(decoded, weight=0)
            case [None, "detector" | "internal" as clock, int() | float() as hz, bytes(levels)]:
                if len(levels) == (row.serial_types[3] - 12) // 2:
                    self._programs[number] = Program(np.frombuffer(levels, np.uint8), hz, clock)
            case [None, str(cause)] if cause in _LOSS_CAUSES:
                self._losses[number] = cause
            case [None, str(facts)] if facts.startswith("{"):
                self._facts[number] = json.loads(facts)
            case [verdict, str(reason), str(header)] if header.startswith(_HEADER_START):
                if not self._header_texts and verdict in get_args(Verdict):
                    self.verdict, self.reason = verdict, reason
                self._header_texts.append(header)
            case [str(time), str(kind), str(message)] if datetime.fromisoformat(time):
                self.events.add(RunEvent(time, kind, message))

    def _take_frame(
        self,
        row: Row,
        start_s: float,
        duration_s: float,
        accumulations: int,
        flags: int,
        total: object,
        blob: bytes | None,
    ) -> None:
        if not (abs(start_s) < 1e100 and abs(duration_s) < 1e100 and flags >= 0):
            return
        if blob is None:
            self._decoded_only[row.rowid] = row
        elif self._checksums.get(row.rowid) != (checksum := blob[-4:]):
            self._count_shape(codec.decode(blob), weight=1)
            if row.rowid in self.frames:
                self._misnumbered[checksum] = row
            else:
                self.frames[row.rowid], self._checksums[row.rowid] = row, checksum

    def _count_shape(self, intensities: Intensities, weight: int) -> None:
        """A result's shape counts only where there is no raw frame."""
        self._shapes[intensities.shape] += weight


def _readable_keys(text: str, axes: Axes) -> dict[str, Any]:
    """The keys of a header's JSON that come before its damage."""
    end = min((text.index(char) for char in "\0\ufffd" if char in text), default=len(text))
    try:
        *whole, _ = pydantic_core.from_json(text[:end], allow_partial=True).items()
        Header.parse({"axes": axes} | dict(whole))
    except ValueError:
        return {}
    return dict(whole)


def _last_frame_number(path: Path) -> int | None:
    """In the file itself, without its log. None if SQLite cannot reach the end of the frames."""
    try:
        with closing(connect(path, "immutable=1")) as db:
            return db.execute("SELECT max(number) FROM frames").fetchone()[0] or 0
    except (sqlite3.Error, UnicodeError):
        return None
