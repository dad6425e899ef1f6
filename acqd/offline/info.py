"""What a recording holds and how its run went, without reading any frame."""

from typing import Any

from acqd.runs import Run
from acqd.runs.tally import Tally, flagged_frames


def describe(run: Run) -> dict[str, Any]:
    """As JSON values. `docs/files.md` lists the keys."""
    recording, tally = run.recording, Tally()
    verdict, reason = recording.verdict()  # first: if there is one, the counts below are final
    entries, losses = list(run.entries.values()), recording.losses()
    for entry in entries:
        if entry.result is not None:
            tally.add(entry.number, entry.result)
    raw_totals = [entry.total for entry in entries if entry.total is not None]
    events = recording.events()
    header = run.header.model_dump(mode="json", exclude={"uimf_parameters"})
    return {
        "path": str(run.path),
        "verdict": verdict,
        "reason": reason,
        "frames": len(entries),
        "raw": len(raw_totals),
        "decoded": tally.frames,
        "lost": len(losses),
        "losses": _causes(losses),
        "failures": _causes(recording.failures()),
        "flagged": flagged_frames(entries),
        "duration_s": max((entry.start_s + entry.duration_s for entry in entries), default=0.0),
        "raw_total": sum(raw_totals) if raw_totals else None,
        "decoder": tally.decoder or None,
        "assigned": tally.assigned if tally.frames else None,
        "unassigned": tally.unassigned if tally.frames else None,
        "weights": tally.weights,
        "warnings": [event.message for event in events if event.kind == "warning"] + tally.warnings,
        "simulated": any(device.simulated for device in run.header.devices.values()),
        **header,
        "events": [vars(event) for event in events],
    }


def _causes(by_frame: dict[int, str]) -> list[dict[str, Any]]:
    return [{"frame": number, "cause": cause} for number, cause in by_frame.items()]
