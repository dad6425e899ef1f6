"""The state of a daemon or a run, in words."""

from dataclasses import dataclass, field

from acqd.header import Header
from acqd.protocol.records import RunStatus, Status

_LONG_FRAME_S = 2.0
_NOTABLE_DELAY_S = 2.0


@dataclass
class Report:
    state: str
    reason: str = ""
    done: float | None = None
    """The share of the work that is done, where its end is known."""
    facts: dict[str, str] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def header_facts(header: Header) -> dict[str, str]:
    tube, sample = header.drift_tube, header.sample
    gas = f"{tube.gas}, {tube.pressure_torr:.4g} Torr, {tube.temperature_k:.4g} K" if tube else ""
    return {
        "Sample": sample.name,
        "Ions": "negative" if sample.polarity == "negative" else "",
        "Operator": sample.operator,
        "Notes": sample.notes,
        "Gas": gas,
        "Field": f"{tube.field_v_per_m:,.0f} V/m" if tube else "",
    }


def daemon_report(status: Status) -> Report:
    report = Report(status["state"], warnings=list(status["warnings"]))
    if status["state"] == "fault":
        report.errors.append(status["reason"])
    else:
        report.reason = status["reason"]
    if tune := status["tune"]:
        report.facts = {"Acquired": f"{tune['frames_acquired']:,}, none kept"}
        report.warnings += tune["warnings"]
    elif run := status["run"]:
        _add_run(report, run, status)
    frame_s, lease = status["frame_s"], status["lease"]
    report.facts |= {
        "Method": status["method"] + (f", {frame_s:.3g} s a frame" if frame_s else ""),
        "Workers": str(status["workers"]),
        "Leased to": lease["owner"] if lease else "",
    }
    for name, control in status["controls"].items():
        if control["problem"]:
            messages = report.errors if control["state"] == "failed" else report.warnings
            messages.append(f"{name}: {control['problem']}")
    if not status["workers"]:
        report.warnings.append("no worker is connected, so no frame is decoded or shown")
    return report


def _add_run(report: Report, run: RunStatus, status: Status) -> None:
    wanted, wanted_s, frame_s = (
        run["frames_requested"],
        run["duration_requested_s"],
        status["frame_s"],
    )
    report.done = _share_done(run, status)
    report.facts = {
        "Run": run["name"],
        "Verdict": run["verdict"] or "",
        "Duration": f"{wanted_s:g} s" if wanted_s else "",
        "Acquired": f"{run['frames_acquired']:,}" + (f" of {wanted:,}" if wanted else ""),
        "Stored": f"{run['frames_stored']:,}",
        "Decoded": f"{run['frames_decoded']:,}",
        "Lost": f"{run['frames_lost']:,}",
        "Flagged": f"{run['frames_flagged']:,}",
    }
    report.errors += [f"{n:,} frames lost: {cause}" for cause, n in run["losses"].items()]
    if run["frames_failed"]:
        report.errors.append(f"{run['frames_failed']:,} frames could not be decoded")
    report.warnings += run["warnings"]
    if status["workers"] and frame_s and (run["backlog"] - 1) * frame_s > _NOTABLE_DELAY_S:
        report.warnings.append(f"decoding is {run['backlog']:,} frames behind, and so is this page")


def _share_done(run: RunStatus, status: Status) -> float | None:
    """Of the run or, if that has no end and its frames are long, of the frame in progress."""
    frames, frame_s = run["frames_acquired"], status["frame_s"]
    of_frame: float | None = None
    if status["state"] == "running" and frame_s and frame_s >= _LONG_FRAME_S:
        of_frame = min(max((status["acquired_s"] or 0.0) / frame_s - frames, 0.0), 1.0)
    if run["frames_requested"] is not None:
        return (frames + (of_frame or 0.0)) / run["frames_requested"]
    if run["duration_requested_s"] is not None and frame_s:
        return min((frames + (of_frame or 0.0)) * frame_s / run["duration_requested_s"], 1.0)
    return of_frame
