"""What a recording holds and how its run went, without reading any frame."""

from typing import Any, TypedDict, cast

from acqd.header import Verdict
from acqd.readings import ReadingSummary, reading_warnings, summarize_readings
from acqd.runs import Run
from acqd.runs.totals import ResultTotals, flagged_frames


class FrameCause(TypedDict):
    frame: int
    cause: str


class _HeaderInfo(TypedDict):
    run_id: str
    started: str
    axes: dict[str, Any]
    method: dict[str, Any] | None
    sample: dict[str, Any]
    drift_tube: dict[str, Any] | None
    config: dict[str, Any] | None
    devices: dict[str, dict[str, Any]]
    series: dict[str, Any] | None
    source: str | None


class RunInfo(_HeaderInfo):
    """What `acqd info --json` prints. `docs/files.md` explains the keys."""

    path: str
    verdict: Verdict | None
    reason: str
    frames: int
    raw: int
    decoded: int
    lost: int
    losses: list[FrameCause]
    failures: list[FrameCause]
    flagged: dict[str, list[int]]
    duration_s: float
    raw_total: float | None
    decoder: str | None
    noise_model: str | None
    ion_intensity: float | None
    assigned: float | None
    unassigned: float | None
    weights: tuple[float, ...] | None
    readings: dict[str, ReadingSummary]
    warnings: list[str]
    simulated: bool
    events: list[dict[str, str]]


def describe(run: Run) -> RunInfo:
    recording, totals = run.recording, ResultTotals()
    verdict, reason = recording.verdict()  # first: if there is one, the counts below are final
    entries, losses = list(run.entries.values()), recording.losses()
    for entry in entries:
        if entry.result is not None:
            totals.add(entry.number, entry.result)
    raw_totals = [entry.total for entry in entries if entry.total is not None]
    events = recording.events()
    header = cast(_HeaderInfo, run.header.model_dump(mode="json", exclude={"uimf_parameters"}))
    return {
        "path": str(run.path),
        "verdict": verdict,
        "reason": reason,
        "frames": len(entries),
        "raw": len(raw_totals),
        "decoded": totals.frames,
        "lost": len(losses),
        "losses": _causes(losses),
        "failures": _causes(recording.failures()),
        "flagged": flagged_frames(entries),
        "duration_s": max((entry.start_s + entry.duration_s for entry in entries), default=0.0),
        "raw_total": sum(raw_totals) if raw_totals else None,
        "decoder": totals.decoder or None,
        "noise_model": totals.noise_model,
        "ion_intensity": totals.ion_intensity,
        "assigned": totals.assigned if totals.frames else None,
        "unassigned": totals.unassigned if totals.frames else None,
        "weights": totals.weights,
        "readings": summarize_readings(entry.facts for entry in entries),
        "warnings": recording.notes()
        + [event.message for event in events if event.kind == "warning"]
        + reading_warnings(entry.facts for entry in entries)
        + totals.warnings,
        "simulated": any(device.simulated for device in run.header.devices.values()),
        **header,
        "events": [vars(event) for event in events],
    }


def _causes(by_frame: dict[int, str]) -> list[FrameCause]:
    return [{"frame": number, "cause": cause} for number, cause in by_frame.items()]
