"""What `info`, `demux` and `export` print for people."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from acqd.header import Axes
from acqd.printable import printable
from acqd.readings import ReadingSummary
from acqd.runs.totals import count_frames

if TYPE_CHECKING:
    from acqd.offline.campaign import Outcome
    from acqd.offline.convert import Conversion, ConversionReport
    from acqd.offline.info import FrameCause, RunInfo

_MOST_WEIGHTS = 128
_TUBE = "{length_m:g} m, {field_v_per_m:g} V/m, {pressure_torr:g} Torr {gas}, {temperature_k:g} K"


def report_fields(job: "Conversion", report: "ConversionReport") -> dict[str, Any]:
    totals = report.totals
    frames = f"{report.frames} {'decoded' if totals.frames else 'raw'} frame"
    frames += ("s, summed" if report.summed else "s") * (report.frames > 1)
    fields = {"wrote": f"{job.output} ({frames})"}
    if totals.frames:
        fields |= _decoding(totals.decoder, totals.assigned, totals.unassigned, totals.weights)
    return fields


def outcome_line(outcome: "Outcome") -> str:
    job, report = outcome.job, outcome.report
    if outcome.error is not None:
        names_it = str(job.source) in outcome.error
        return f"acqd: error: {'' if names_it else f'{job.source}: '}{outcome.error}"
    if report is None:
        return f"kept {job.output}, which is already done"
    return "; ".join(f"{name} {value}" for name, value in report_fields(job, report).items())


def info_fields(facts: "RunInfo") -> dict[str, Any]:
    verdict, method, tube = facts["verdict"], facts["method"], facts["drift_tube"]
    fields = {
        "file": facts["path"],
        "made from": facts["source"],
        "started": facts["started"][:19].replace("T", " ")
        + " UTC" * facts["started"].endswith("Z"),
        "verdict": ": ".join(filter(None, [verdict or "still being acquired", facts["reason"]])),
        "frames": "{frames} stored, {decoded} decoded, {lost} lost".format(**facts),
        "duration": f"{facts['duration_s']:.4g} s" if facts["duration_s"] else None,
        "lost": _by_cause(facts["losses"]),
        "not decoded": _by_cause(facts["failures"]),
        "flagged": "; ".join(f"{count_frames(n)}: {flag}" for flag, n in facts["flagged"].items()),
        "frame size": _size(Axes.parse(facts["axes"])),
        "method": _method(method) if method else "not named in the file",
        "raw total": None if facts["raw_total"] is None else _amount(facts["raw_total"]),
    }
    if facts["decoded"]:
        fields |= _decoding(
            facts["decoder"] or "",
            facts["assigned"] or 0,
            facts["unassigned"] or 0,
            facts["weights"],
        )
        fields["noise model"] = facts["noise_model"]
        if facts["noise_model"] == "pulse heights" and facts["ion_intensity"]:
            fields["noise model"] = f"pulse heights, about {facts['ion_intensity']:.3g} an ion"
    sample = facts["sample"]
    fields |= {"sample": sample["name"], "operator": sample["operator"], "notes": sample["notes"]}
    if tube:
        fields["drift tube"] = _TUBE.format(**tube) + " (as configured)" * bool(facts["readings"])
    if series := facts["series"]:
        fields["series"] = "{name}, run {position} of {runs}".format(**series)
    controls = (facts["config"] or {}).get("controls", {})
    for name, summary in facts["readings"].items():
        fields[f"read {printable(name)}"] = _reading(
            summary, controls.get(name, {}).get("unit", "")
        )
    for role, device in facts["devices"].items():
        parts = (device["model"], device["serial"], "(simulated)" * device["simulated"])
        fields[role] = " ".join(filter(None, parts))
    return {name: printable(value) for name, value in fields.items() if value}


def _decoding(
    decoder: str, assigned: float, unassigned: float, weights: Sequence[float] | None
) -> dict[str, str]:
    if decoder == "unknown":  # another tool's result, which does not say what it left out
        return {"decoded total": _amount(assigned)}
    fields, total = {"decoder": decoder}, assigned + unassigned
    has_shares = total > 0 and min(assigned, unassigned) > -1e-3 * total  # signed volts have none
    for name, amount in (("assigned", assigned), ("unassigned", unassigned)):
        share = f" ({amount / total:z.1%})" if has_shares else ""
        fields[name] = _amount(amount) + share.replace("%", " %")
    if weights:
        listed = " ".join(f"{weight:.2f}" for weight in weights[:_MOST_WEIGHTS])
        fields["weights"] = listed + " ..." * (len(weights) > _MOST_WEIGHTS)
    return fields


def _reading(summary: ReadingSummary, unit: str) -> str:
    if summary["mean"] is None:
        return "never read"
    parts = ["{mean:.6g} {0} ({minimum:.6g} to {maximum:.6g})".format(unit, **summary)]
    doubts = {"stale": summary["stale_frames"], "unsettled": summary["unsettled_frames"]}
    return ", ".join(parts + [f"{doubt} in {n} frames" for doubt, n in doubts.items() if n])


def _amount(amount: float) -> str:
    return f"{amount:,.0f}" if abs(amount) >= 1e3 else f"{amount:z.4g}"


def _by_cause(causes: list["FrameCause"]) -> str:
    frames: dict[str, list[int]] = {}
    for row in causes:
        frames.setdefault(row["cause"], []).append(row["frame"])
    return "; ".join(f"{count_frames(numbers)}: {cause}" for cause, numbers in frames.items())


def _size(axes: Axes) -> str:
    size = f"{axes.scans:,} {'frequencies' if axes.encoded_rows.key == 'frequency_hz' else 'scans'}"
    if axes.encoded_rows.key == "drift_ms":
        size += f" of {axes.scan_us:g} us"
    if axes.bins:
        size += f", {axes.bins:,} bins" + (f" of {axes.bin_ns:g} ns" if axes.bin_ns else "")
    return size


def _method(method: dict[str, Any]) -> str:
    settings = {key: str(value) for key, value in method.items() if value and key != "name"}
    shown = [f"{key} {text[:63]}{'...' * (len(text) > 63)}" for key, text in settings.items()]
    return ", ".join([str(method.get("name")), *shown])
