"""Lists the run files in a folder. The time for each does not grow with its number of frames."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, TypedDict

from acqd.errors import FileError
from acqd.header import Verdict
from acqd.printable import printable
from acqd.readings import measured_tube, summarize_readings
from acqd.storage.acq.reader import RunFile

_SAMPLED_FRAMES = 9
"""Readings are averaged over at most this many frames, spread evenly through the run."""
_LARGE_HEADER_BYTES = 2**16
_END_OF_ACQUIRED = b',"source":null,"uimf_parameters":{}}'


class RunEntry(TypedDict):
    """One entry of `acqd list --json`. `docs/view.md` explains the keys."""

    name: str
    path: str
    time: str
    sample: str
    operator: str
    notes: str
    method: str | None
    conditions: dict[str, float | str]
    frames: int | None
    lost: int | None
    duration_s: float | None
    verdict: Verdict | Literal["running", "damaged"]
    reason: str


HEADINGS = ("Run", "Time", "Sample", "Method", "Conditions", "Frames", "Verdict")


def list_runs(folder: Path) -> list[RunEntry]:
    """Oldest first. A file that cannot be read is an entry with the verdict `damaged`."""
    if not folder.is_dir():
        raise FileError(f"{folder} is not a folder")
    paths = [path for path in folder.iterdir() if path.suffix.lower() == ".acq"]
    entries = [_entry(path) for path in paths if not path.is_dir()]
    return sorted(entries, key=lambda entry: (entry["time"], entry["name"]))


def entry_cells(entry: RunEntry) -> list[str]:
    """The entry as text, one cell for each of `HEADINGS`."""
    verdict, frames = entry["verdict"], entry["frames"]
    implied = ("length_m", "gas", "field_v_per_m" if "drift_v" in entry["conditions"] else "")
    conditions = [
        f"{name}={value if isinstance(value, str) else format(value, '.5g')}"
        for name, value in entry["conditions"].items()
        if name not in implied
    ]
    cells = [
        entry["name"],
        f"{datetime.fromisoformat(entry['time']).astimezone():%Y-%m-%d %H:%M}",
        entry["sample"],
        entry["method"] or "",
        " ".join(conditions),
        "" if frames is None else f"{frames:,}",
        f"{verdict}: {entry['reason']}" if verdict in ("damaged", "fault") else verdict,
    ]
    if entry["lost"]:
        cells[-1] += f", {entry['lost']:,} lost"
    return [printable(cell) for cell in cells]


def _entry(path: Path) -> RunEntry:
    try:
        with _ListedFile(path) as file:
            return file.entry()
    except (FileError, OSError, OverflowError) as error:
        return {
            "name": path.stem,
            "path": str(path),
            "time": _modified(path).isoformat(timespec="microseconds"),
            "sample": "",
            "operator": "",
            "notes": "",
            "method": None,
            "conditions": {},
            "frames": None,
            "lost": None,
            "duration_s": None,
            "verdict": "damaged",
            "reason": str(error).replace(f"{path}: ", "").replace(str(path), "it"),
        }


def _modified(path: Path) -> datetime:
    try:
        return datetime.fromtimestamp(path.lstat().st_mtime, UTC)
    except OSError:  # it was deleted just now
        return datetime.now(UTC)


class _ListedFile(RunFile):
    def entry(self) -> RunEntry:
        header = self.header
        verdict, reason = self.verdict()
        ends = self._typed(
            "SELECT number, start_s + duration_s FROM frames ORDER BY number DESC LIMIT 1",
            *(int, float),
        )
        last, duration_s = ends[0] if ends else (0, 0.0)
        losses = self.losses()
        if header.source is None:  # acquired, so numbered from 1; counting would read every row
            frames = last - sum(number < last for number in losses)
        else:
            ((frames,),) = self._rows("SELECT count(*) FROM frames")
        return {
            "name": self.path.stem,
            "path": str(self.path),
            "time": header.started.astimezone(UTC).isoformat(timespec="microseconds"),
            "sample": header.sample.name,
            "operator": header.sample.operator,
            "notes": header.sample.notes,
            "method": None if header.method is None else str(header.method.get("name")),
            "conditions": self._conditions(last),
            "frames": frames,
            "lost": len(losses),
            "duration_s": duration_s,
            "verdict": verdict or "running",
            "reason": reason,
        }

    def _header_keys(self, header: bytes) -> Any:
        """Without a simulator's ions or UIMF's parameters, which can be 100 times the rest."""
        if len(header) > _LARGE_HEADER_BYTES and header.endswith(_END_OF_ACQUIRED):
            header = header[: header.index(b',"devices":{')] + b"}"  # even skipping them is slow
        query = "SELECT json_remove(CAST(? AS TEXT), '$.config', '$.devices', '$.uimf_parameters')"
        return json.loads(self._db.execute(query, [header]).fetchone()[0])

    def _conditions(self, last: int) -> dict[str, Any]:
        """The drift tube as it was measured, and the mean reading of each control."""
        sampled = {1 + (last - 1) * n // (_SAMPLED_FRAMES - 1) for n in range(_SAMPLED_FRAMES)}
        facts = list(self._facts(f"WHERE number IN ({', '.join(map(str, sampled))})").values())
        with self._errors():  # facts can be any JSON
            summaries = summarize_readings(facts).items()
            means = {name: read["mean"] for name, read in summaries if read["mean"] is not None}
            tube = measured_tube(self.header.drift_tube, [{"readings": means}])
        of_tube = tube.model_dump(exclude={"lowest_k0_cm2_per_vs"}) if tube else {}
        return means | of_tube
