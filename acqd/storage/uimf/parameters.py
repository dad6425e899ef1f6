"""Reads either generation of parameter tables into one form, by name and in sound units."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from statistics import fmean
from typing import Any, TypeAlias

from acqd.storage.uimf import schema
from acqd.storage.uimf.database import Database
from acqd.storage.uimf.schema import Parameter

Values: TypeAlias = dict[str, Any]

DATE_FORMAT = "%Y-%m-%d %I:%M:%S %p"
LARGEST = 1e39
"""Above any single-precision number, and far from overflowing in a calibration."""
_TICKS_PER_MINUTE = 6e8


def read_globals(db: Database, tables: set[str]) -> Values:
    known = (*schema.GLOBAL_PARAMETERS, schema.ONE_BASED)
    found = {}
    if "global_params" in tables:
        found = _modern(db.scan("Global_Params", "0, ParamID, ParamValue"), known)
    if not found and "global_parameters" in tables:
        found = _legacy(db, "Global_Parameters", "0", known)
    values = found.get(0, {})
    if values.get("InstrumentClass", 0) != 0:
        raise ValueError("its bins are in ppm of m/z, and acqd reads only time-of-flight bins")
    if values.get("Bins", 0) < 1:
        raise ValueError("it does not say how many bins a scan has")
    return values


def read_frames(
    db: Database, tables: set[str], correction_ns: float, where: str = "1"
) -> dict[int, Values]:
    """By FrameNum, in order. The file's time correction is folded into each intercept."""
    known = (*schema.FRAME_PARAMETERS, schema.PRESSURE_UNITS)
    frames = {}
    if "frame_params" in tables:
        frames = _modern(db.scan("Frame_Params", "FrameNum, ParamID, ParamValue", where), known)
    if not frames and "frame_parameters" in tables:
        frames = _legacy(db, "Frame_Parameters", "FrameNum", known, where)
        _guess_pressure_unit(list(frames.values()))
    frames = dict(sorted(frames.items()))
    ticks = [start for values in frames.values() if (start := values.get("StartTime", 0)) > 1e17]
    for values in frames.values():
        values.setdefault("Scans", 0)
        if values.get("StartTime", 0) > 1e17:
            values["StartTime"] = (values["StartTime"] - ticks[0]) / _TICKS_PER_MINUTE
        if values.pop(schema.PRESSURE_UNITS.name, "").lower() in ("1", "1.0", "millitorr"):
            _to_torr(values, schema.PRESSURES)
        values["CalibrationIntercept"] = values.get("CalibrationIntercept", 0) + correction_ns / 1e3
        values["FrameType"] = values.get("FrameType") or 1  # 0 is the old code for MS1
        values["Accumulations"] = max(values.get("Accumulations", 1), 1)
        values["DurationSeconds"] = _duration_s(values)
    return frames


def parse_date(text: str) -> datetime | None:
    for layout in (DATE_FORMAT, "%m/%d/%Y %I:%M:%S %p", "%m/%d/%Y %H:%M:%S"):
        with suppress(ValueError):
            return datetime.strptime(text, layout)
    with suppress(ValueError, OverflowError):
        if float(text) > 1e16:
            return datetime(1601, 1, 1) + timedelta(minutes=float(text) / _TICKS_PER_MINUTE)
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    return None


def _modern(rows: Iterable[Any], known: Sequence[Parameter]) -> dict[int, Values]:
    by_id = {parameter.id: parameter for parameter in known}
    found: dict[int, Values] = {}
    for _, number, id, stored in rows:
        if id in by_id:
            _keep(found.setdefault(int(number), {}), by_id[id], stored)
    return found


def _legacy(
    db: Database, table: str, key: str, known: Sequence[Parameter], where: str = "1"
) -> dict[int, Values]:
    by_column = {parameter.column.lower(): parameter for parameter in known if parameter.column}
    # Old files name the high-pressure funnel IFT.
    columns = [by_column.get(name.lower().replace("ift", "hpf")) for name in db.columns(table)]
    found: dict[int, Values] = {}
    for _, number, *row in db.scan(table, f"{key}, *", where):
        values = found[int(number)] = {}
        for parameter, stored in zip(columns, row, strict=True):
            if parameter:
                _keep(values, parameter, stored)
    return found


def _keep(values: Values, parameter: Parameter, stored: object) -> None:
    """Empty values, which stand for NaN, are left out."""
    text = "" if stored is None else str(stored).strip()
    if parameter.type == "String":
        values[parameter.name] = text[:1000]
    elif text:
        try:
            number = float(text.replace(",", "."))  # as written on a PC with decimal commas
        except ValueError:
            raise ValueError(f"{parameter.name} is {text!r:.40}, which is not a number") from None
        is_whole = parameter.type == "Int32"
        if abs(number) < (2**31 if is_whole else LARGEST):
            values[parameter.name] = round(number) if is_whole else number
        elif is_whole or math.isfinite(number):
            raise ValueError(f"{parameter.name} is {text:.40}, which is out of range")


def _guess_pressure_unit(frames: list[Values]) -> None:
    """Legacy files name no unit. As in PNNL's reader, a funnel above 100 is in millitorr."""
    for name in schema.FUNNEL_PRESSURES:
        readings = [values[name] for values in frames if values.get(name, 0) > 0]
        if readings and fmean(readings) > 100:
            for values in frames:
                _to_torr(values, schema.FUNNEL_PRESSURES)
            return


def _to_torr(values: Values, names: Sequence[str]) -> None:
    values.update({name: values[name] / 1e3 for name in names if name in values})


def _duration_s(values: Values) -> float:
    """Some files hold milliseconds: hundreds of times what the frame's scans can have taken."""
    duration = float(values.get("DurationSeconds", 0))
    scans_s = values["Scans"] * values["Accumulations"] * values.get("AverageTOFLength", 0) / 1e9
    return duration / 1e3 if 0 < 500 * scans_s < duration else duration
