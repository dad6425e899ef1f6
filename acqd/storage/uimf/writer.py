"""Writes UIMF with both generations of tables: PNNL reads one, and ProteoWizard the other."""

import json
import math
import sqlite3
from collections.abc import Iterable
from contextlib import closing
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from acqd.decoding import parse_sequence, round_counts
from acqd.errors import InputError
from acqd.header import Axes, Header
from acqd.readings import measured_tube
from acqd.storage.acq.records import ResultSummary
from acqd.storage.recording import OutputFrame, RunMetadata
from acqd.storage.uimf import schema
from acqd.storage.uimf.frame_setup import PNNL_SEQUENCES, FrameSetup, first_scan
from acqd.storage.uimf.parameters import DATE_FORMAT, Values
from acqd.storage.uimf.tables import copy_other_tables

_LARGEST_COUNT = 2**31 - 1
_STANDARD_TORR = 4.0
_UNUSED = {"TEXT": "", "BLOB": b""}


def write_uimf(path: Path, metadata: RunMetadata, items: Iterable[OutputFrame]) -> list[str]:
    header = metadata.header
    if header.axes.bins is None or header.axes.rows.key == "frequency_hz":
        raise InputError(
            "UIMF holds drift scans of TOF bins, and this recording has none; write .csv or .acq"
        )
    numbers: list[int] = []
    most_scans, negative, warnings = 0, 0.0, []
    with closing(sqlite3.connect(path)) as db:
        # The file is temporary until it is whole, so it needs no journal.
        db.executescript(f"PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; {schema.TABLES}")
        for item in items:
            numbers.append(item.entry.number)
            intensities = csr_array(item.intensities)
            negative -= float(intensities.data[intensities.data < 0].sum())
            most_scans = max(most_scans, intensities.shape[0])
            _add_frame(db, len(numbers), header, item)
        _add_globals(db, _global_values(header, len(numbers), most_scans))
        # The parameters are in their own tables, from which they are read back.
        stored = metadata.model_dump_json(exclude={"header": {"uimf_parameters"}})
        db.execute("INSERT INTO Acqd_Run VALUES (?)", (stored,))
        if metadata.source is not None and metadata.source.suffix.lower() == ".uimf":
            warnings += copy_other_tables(metadata.source, db, numbers)
        db.commit()
    if negative >= 0.5:
        warnings.append(f"UIMF holds no negative values: writing 0 adds {negative:,.0f} counts")
    return warnings


def _add_frame(db: sqlite3.Connection, number: int, header: Header, item: OutputFrame) -> None:
    from acqd.storage.uimf.blobs import encode_scans

    entry, result = item.entry, item.result
    if item.intensities.max() >= _LARGEST_COUNT:
        raise InputError(f"frame {entry.number} has values above {_LARGEST_COUNT}, UIMF's limit")
    counts = csr_array(round_counts(item.intensities))
    counts.sum_duplicates()
    setup = FrameSetup.of(header, entry.number)
    rows = np.flatnonzero(np.diff(counts.indptr))
    scans = (rows + first_scan(setup.axes)).tolist()
    db.executemany(
        f"INSERT INTO Frame_Scans VALUES ({number}, ?, ?, ?, ?, ?, ?)",
        zip(scans, *_scan_figures(counts, rows, setup.axes), encode_scans(counts), strict=True),
    )

    values = _frame_values(header, item) | {"Scans": _declared_scans(setup, item, rows)}
    values |= {"ScanNumFirst": min(scans, default=0), "ScanNumLast": max(scans, default=0)}
    known = [parameter for parameter in schema.FRAME_PARAMETERS if parameter.name in values]
    db.executemany(
        "INSERT OR IGNORE INTO Frame_Param_Keys VALUES (?, ?, ?, '')",
        [(p.id, p.name, f"System.{p.type}") for p in known],
    )
    db.executemany(
        "INSERT INTO Frame_Params VALUES (?, ?, ?)",
        [(number, p.id, str(values[p.name])) for p in known],
    )
    legacy = {p.column: values[p.name] for p in known}
    _insert_legacy(db, "Frame_Parameters", legacy | {"FrameNum": number})

    summary = None
    if result is not None:
        rounded = {"total": float(counts.sum())}
        summary = ResultSummary.of(result).model_copy(update=rounded).model_dump_json()
    facts = json.dumps(dict(entry.facts)) if entry.facts else None
    own = (number, entry.number, entry.start_s, int(entry.flags), summary, facts)
    db.execute("INSERT INTO Acqd_Frames VALUES (?, ?, ?, ?, ?, ?)", own)


def _declared_scans(setup: FrameSetup, item: OutputFrame, rows: Any) -> int:
    """PNNL's reader takes scans beyond this number for empty, so it covers all that are held."""
    if setup.sequence_name and item.result is None:
        return setup.period_scans  # which is needed to decode the frame
    return max(min(setup.period_scans, item.intensities.shape[0]), int(rows.max(initial=0)) + 1)


def _scan_figures(counts: Any, rows: Any, axes: Axes) -> list[list[Any]]:
    """NonZeroCount, BPI, BPI_MZ and TIC of each of `rows`."""
    starts, ends = counts.indptr[rows], counts.indptr[rows + 1]
    apexes = [
        start + counts.data[start:end].argmax() for start, end in zip(starts, ends, strict=True)
    ]
    calibrated = axes.bin_ns and axes.mz_slope_per_us
    apex_mz = axes.mz(counts.indices[apexes]) if calibrated else np.zeros(len(rows))
    figures = (ends - starts, counts.data[apexes], apex_mz, counts.sum(axis=1)[rows])
    return [figure.tolist() for figure in figures]


def _frame_values(header: Header, item: OutputFrame) -> Values:
    entry, axes = item.entry, header.axes
    tube = measured_tube(header.drift_tube, [entry.facts])
    values: Values = {
        "StartTime": entry.start_s / 60,
        "DurationSeconds": entry.duration_s,
        "Accumulations": entry.accumulations,
        "FrameType": 1,
        "CalibrationDone": 1 if axes.mz_slope_per_us else -1,
        "AverageTOFLength": (axes.scan_us or 0.0) * 1e3,
        "CalibrationSlope": axes.mz_slope_per_us or 0.0,
        "CalibrationIntercept": axes.mz_intercept_us,
    }
    if source := header.uimf_parameters.get(entry.number):
        values |= source
    else:
        values |= _sequence_values(header)
        if tube is not None:
            values["PressureFront"] = tube.pressure_torr
            # PNNL's reader takes this one for the frame's pressure P, and ProteoWizard then
            # multiplies drift times by 4 Torr / P. So it is written only where that is harmless.
            if math.isclose(tube.pressure_torr, _STANDARD_TORR, rel_tol=1e-4):
                values["PressureBack"] = tube.pressure_torr
            values["DriftTubeTemperature"] = round(tube.temperature_k - 273.15, 6)
    return values | {"Decoded": int(item.result is not None)}


def _sequence_values(header: Header) -> Values:
    """PNNL's tools pick a sequence by its name, so only their own may be named as theirs."""
    if not header.method or "sequence" not in header.method:
        return {"MultiplexingEncodingSequence": "continuous"}
    bits = "".join(map(str, parse_sequence(header.method["sequence"])))
    order = next((order for order, known in PNNL_SEQUENCES.items() if known == bits), 0)
    name = f"{order}bit" if order else f"acqd_{len(bits)}_elements"
    name += f"_{header.axes.scans // len(bits)}OS"
    return {"MultiplexingEncodingSequence": name, "MPBitOrder": order}


def _global_values(header: Header, frames: int, most_scans: int) -> Values:
    detector, tube = header.devices.get("detector"), header.drift_tube
    values: Values = {
        "InstrumentName": detector.model if detector else "",
        "TimeOffset": 0,
        "BinWidth": header.axes.bin_ns or 0.0,
        "Bins": header.axes.bins,
        "DatasetType": "HMS",
        "PrescanTOFPulses": most_scans,
        "PrescanAccumulations": (header.method or {}).get("accumulations", 1),
        "InstrumentClass": 0,
    }
    if tube is not None:
        values |= {"DriftTubeLength": tube.length_m * 100, "DriftGas": tube.gas}
    written = {
        "DateStarted": header.started.strftime(DATE_FORMAT),
        "NumFrames": frames,
        "TOFCorrectionTime": 0.0,  # it is in each frame's intercept
        "TOFIntensityType": "ADC",  # the name for int32 values, whatever the detector
    }
    return values | header.uimf_parameters.get(0, {}) | written


def _add_globals(db: sqlite3.Connection, values: Values) -> None:
    known = [parameter for parameter in schema.GLOBAL_PARAMETERS if parameter.name in values]
    db.executemany(
        "INSERT INTO Global_Params VALUES (?, ?, ?, ?, '')",
        [(p.id, p.name, str(values[p.name]), f"System.{p.type}") for p in known],
    )
    _insert_legacy(db, "Global_Parameters", {p.column: values[p.name] for p in known})
    db.execute(
        "INSERT INTO Version_Info (File_Version, Calling_Assembly_Name, Calling_Assembly_Version) "
        "VALUES ('3.8', 'acqd', ?)",
        (version("acqd"),),
    )
    db.execute(
        "INSERT INTO Software_Info (Name, Software_Type, Note, Version, ExeDate) "
        "VALUES ('acqd', 'Conversion', '', ?, '??')",
        (version("acqd"),),
    )


def _insert_legacy(db: sqlite3.Connection, table: str, values: dict[str | None, Any]) -> None:
    """Readers fail on NULL, so every other column is filled with nothing of its type."""
    given = {column.lower(): value for column, value in values.items() if column}
    columns = db.execute(f"SELECT lower(name), type FROM pragma_table_info('{table}')").fetchall()
    row = [given.get(name, _UNUSED.get(kind, 0)) for name, kind in columns]
    db.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)
