"""Small recordings whose truth is known."""

import numpy as np
from scipy.sparse import csr_array

from acqd.frame import Frame
from acqd.header import Axes, DriftTube, Header, Sample
from acqd.storage.acq.records import FrameRecord
from acqd.storage.acq.writer import RunWriter

BITS = "100110101111000"
SCANS, BINS = 60, 400
AXES = Axes(
    scans=SCANS, bins=BINS, scan_us=100, bin_ns=200, mz_slope_per_us=0.4, mz_intercept_us=0.1
)
TUBE = DriftTube(length_m=2.1, field_v_per_m=2000, pressure_torr=4, temperature_k=300)
SAMPLE = Sample(name="=1+1 <µ>", operator="@SUM(A1)", notes="-2\n\x1b[31m+3")


def spectrum(scale=1):
    """Total ions, scans × bins, with points in the first and the last bin."""
    ions = np.zeros((SCANS, BINS), np.int64)
    ions[20:23, 250] = 800, 1600, 800
    ions[21, 251], ions[45, 300], ions[7, 0], ions[59, BINS - 1] = 400, 2400, 80, 160
    return ions * scale


def encoded(ions, bits=BITS, weights=None):
    """What the detector sees: each packet brings its share of the ions, later by its place."""
    opened = np.flatnonzero([int(bit) for bit in bits]) * (len(ions) // len(bits))
    shares = np.ones(len(opened)) if weights is None else np.asarray(weights)
    seen = sum(np.roll(ions, at, axis=0) * share for at, share in zip(opened, shares, strict=True))
    return np.rint(seen / shares.sum()).astype(np.int64)


def header(**changes):
    method = {"name": "hadamard", "sequence": BITS, "scans_per_element": 4}
    known = {"axes": AXES, "method": method, "sample": SAMPLE, "drift_tube": TUBE}
    return Header(**known | changes)


def record(number, values=None, **details):
    values = encoded(spectrum(number)) if values is None else values
    intensities = csr_array(values) if values.ndim == 2 else values
    return FrameRecord.pack(Frame(number, intensities, number * 6.0, 0.006, **details))


def write_run(path, records=None, losses=(), **changes):
    with RunWriter.create(path, header(**changes)) as writer, writer.transaction():
        for frame in map(record, (1, 2, 3)) if records is None else records:
            writer.add_frame(frame)
        writer.add_losses(losses)
        writer.set_verdict("stopped", "by the operator")
    return path


def write_trace(path, values):
    path.write_text("".join(f"{row},{value}\n" for row, value in enumerate(values)))
    return path


def read_csv(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def names(folder):
    return sorted(path.name for path in folder.iterdir())
