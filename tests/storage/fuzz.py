"""Coverage-guided fuzzing of the readers that acqd implements itself. It needs atheris.

    python -m tests.storage.fuzz text|lzf|blobs [CORPUS_FOLDER] [-max_total_time=60]

Each target must return or raise its own error, within the limits below. Put whatever breaks one
into `test_malformed.py`.
"""

import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import atheris
import numpy as np

os.environ["NUMBA_DISABLE_JIT"] = "1"  # as plain Python, a step outside a buffer raises

with atheris.instrument_imports(include=["acqd.storage"]):
    from acqd.errors import FileError
    from acqd.storage.text.reader import read_text_trace
    from acqd.storage.text.sequences import read_sequence
    from acqd.storage.uimf import blobs, lzf

LIMITS = ["-max_total_time=60", "-timeout=5", "-rss_limit_mb=1024", "-max_len=1500"]


def text(data):
    (path := Path(folder.name, "in.csv")).write_bytes(data)
    with suppress(FileError):
        trace = read_text_trace(path)
        values = trace.result(1) if trace.entries()[0].result else trace.frame(1)
        assert values.intensities.shape == (trace.header.axes.scans,)
        assert np.isfinite(values.intensities).all()
    with suppress(FileError):
        assert set(read_sequence(path)) <= set("01")


def lzf_streams(data):
    packed, offsets = np.frombuffer(data, np.uint8), np.array([0, len(data) // 2, len(data)])
    with suppress(ValueError):
        lzf.decompress(packed, offsets, 2**14)
    assert lzf.decompress(*lzf.compress(packed, offsets), len(data))[0].tobytes() == data


def scan_blobs(data):
    """The bytes are the values of two scans, so that the fuzzer need not find valid LZF."""
    offsets = np.array([0, len(data) // 8 * 4, len(data)])
    packed, ends = lzf.compress(np.frombuffer(data, np.uint8), offsets)
    scans = [packed[: ends[1]].tobytes(), packed[ends[1] :].tobytes()]
    for value_type in ("<i4", "<i2", "<f4"):
        try:
            frame = blobs.decode_scans([0, 2], scans, (3, 70_000), value_type)
        except ValueError:
            continue
        frame.check_format()
        values = np.frombuffer(data, value_type).astype(float)
        assert np.isclose(frame.sum(), values[values > 0].sum())
        assert frame.has_canonical_format


if __name__ == "__main__":
    warnings.simplefilter("error")
    folder = TemporaryDirectory()
    target = {"text": text, "lzf": lzf_streams, "blobs": scan_blobs}[sys.argv[1]]
    atheris.Setup([sys.argv[0], *LIMITS, *sys.argv[2:]], target)
    atheris.Fuzz()
