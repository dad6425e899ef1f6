"""What a recording holds and how its run went, without reading any frame."""

from typing import Any

from acqd.runs import Run
from acqd.runs.totals import ResultTotals, flagged_frames


def describe(run: Run) -> dict[str, Any]:
    """As JSON values. `docs/files.md` lists the keys."""
    recording, totals = run.recording, ResultTotals()
    verdict, reason = recording.verdict()  # first: if there is one, the counts below are final
    entries, losses = list(run.entries.values()), recording.losses()
    for entry in entries:
        if entry.result is not None:
            totals.add(entry.number, entry.result)
    raw_totals = [entry.total for entry in entries if entry.total is not None]
    events = recording.events()
    header = run.header.model_dump(mode="json", exclude={"uimf_parameters"})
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
        "assigned": totals.assigned if totals.frames else None,
        "unassigned": totals.unassigned if totals.frames else None,
        "weights": totals.weights,
        "warnings": [event.message for event in events if event.kind == "warning"]
        + totals.warnings,
        "simulated": any(device.simulated for device in run.header.devices.values()),
        **header,
        "events": [vars(event) for event in events],
    }


def _causes(by_frame: dict[int, str]) -> list[dict[str, Any]]:
    return [{"frame": number, "cause": cause} for number, cause in by_frame.items()]
