"""Reads and writes UIMF as other tools do, with imagecodecs' LZF and none of acqd's code."""

import sqlite3
from contextlib import closing

import imagecodecs
import numpy as np

# By name in the legacy tables: the ID in the modern ones, and a value.
GLOBALS = {
    "DateStarted": (2, "12/12/2011 10:50:22 PM"),
    "TimeOffset": (4, 0),
    "BinWidth": (5, 200.0),
    "Bins": (6, 400),
    "TOFCorrectionTime": (7, 0.0),
    "TOFIntensityType": (8, "ADC"),
}
FRAME = {
    "StartTime": (1, 0.0),
    "Duration": (2, 0.006),
    "Accumulations": (3, 1),
    "FrameType": (4, 1),
    "Decoded": (5, 0),
    "Scans": (7, 60),
    "IMFProfile": (8, r"C:\5bit tests\4Bit_4OS.txt"),
    "AverageTOFLength": (11, 1e5),
    "CalibrationSlope": (12, 0.4),
    "CalibrationIntercept": (13, 0.1),
    "RearIonFunnelPressure": (44, 0.0),
}


def pack(values, kind="<i4"):
    data = np.asarray(values, kind).tobytes()
    return bytes(imagecodecs.lzf_encode(data, out=2 * len(data) + 64))


def unpack(blob):
    return np.frombuffer(imagecodecs.lzf_decode(blob, out=2**22), "<i4").tolist()


def with_skips(row):
    values, at = [], 0
    for place in np.flatnonzero(row):
        values += [at - place] * int(place > at) + [row[place]]
        at = place + 1
    return values


def scans_of(frame, first=0, kind="<i4"):
    """Rows for `write`: ScanNum, BPI, TIC and the blob."""
    return [
        (scan, float(row.max()), float(row.sum()), pack(with_skips(row), kind))
        for scan, row in enumerate(frame, first)
        if row.any()
    ]


def write(path, frames, tables="legacy", sql="", **global_values):
    """`frames` are pairs of rows of scans and changes to `FRAME`."""
    shared = {name: value for name, (_, value) in GLOBALS.items()} | global_values
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA synchronous = OFF")
        db.execute("CREATE TABLE Frame_Scans (FrameNum, ScanNum, BPI, TIC, Intensities)")
        if tables != "modern":
            db.execute(f"CREATE TABLE Global_Parameters ({','.join(GLOBALS)})")
            db.execute(f"CREATE TABLE Frame_Parameters (FrameNum, {','.join(FRAME).upper()})")
            _insert(db, "Global_Parameters", [list(shared.values())])
        if tables != "legacy":
            db.execute("CREATE TABLE Global_Params (ParamID, ParamValue TEXT)")
            db.execute("CREATE TABLE Frame_Params (FrameNum, ParamID, ParamValue TEXT)")
            _insert(db, "Global_Params", [(GLOBALS[k][0], v) for k, v in shared.items()])
        for number, (scans, changes) in enumerate(frames, 1):
            own = {name: value for name, (_, value) in FRAME.items()} | changes
            _insert(db, "Frame_Scans", [(number, *scan) for scan in scans])
            if tables != "modern":
                _insert(db, "Frame_Parameters", [(number, *own.values())])
            if tables != "legacy":
                _insert(db, "Frame_Params", [(number, FRAME[k][0], v) for k, v in own.items()])
        db.commit()
        db.executescript(sql)
    return path


def query(path, sql, *values):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(sql, values).fetchall()


def points(path, number=1):
    """Each ScanNum, bin and intensity of a frame."""
    sql = "SELECT ScanNum, Intensities FROM Frame_Scans WHERE FrameNum = ? ORDER BY ScanNum"
    for scan, blob in query(path, sql, number):
        at = 0
        for value in unpack(blob):
            if value >= 0:
                yield scan, at, value
            at += max(-value, 1)


def dense(path, number=1, shape=(60, 400)):
    frame = np.zeros(shape, np.int64)
    for scan, place, value in points(path, number):
        frame[scan, place] = value
    return frame


def _insert(db, table, rows):
    for row in rows:
        db.execute(f"INSERT INTO {table} VALUES ({','.join('?' * len(row))})", row)
