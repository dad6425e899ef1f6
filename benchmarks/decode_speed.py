"""How fast the decoders are, beside the NumPy product that a user would write. One thread each."""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from os import environ
from typing import Any

import numpy as np
from scipy.linalg import circulant
from threadpoolctl import threadpool_limits

import acqd
from acqd.decoding import compile_kernels, invert_sylvester, parse_sequence, sylvester_matrix
from benchmarks import decode_data as real
from benchmarks.frames import BINS, SEQUENCE, crowded_frame
from benchmarks.report import print_table

Work = Callable[[], object]


def median_ms(*works: Work, turns: int = 9) -> list[float]:
    """They take turns, so that a change in the machine's load meets them all."""
    times = np.zeros((turns + 1, len(works)))
    for turn, column in np.ndindex(times.shape):
        began = time.thread_time()
        works[column]()
        times[turn, column] = time.thread_time() - began
    return list(1e3 * np.median(times[1:], axis=0))


def peak_mb(work: Work) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def baseline(frame: Any, sequence: str) -> Work:
    bits = parse_sequence(sequence)
    matrix = np.linalg.inv(circulant(bits / bits.sum())).astype(np.float32)
    segments = frame.astype(np.float32).toarray().reshape(len(bits), -1)
    return partial(np.matmul, matrix, segments, out=np.empty_like(segments))


def against_numpy() -> None:
    frames = {"1,270 × 62,500, a million ions": (crowded_frame(10**6), SEQUENCE)}
    if data := real.folder():
        frames["Real UIMF frame"] = real.uimf_frame(data), real.UIMF_SEQUENCE
    else:
        print(real.ABSENT, end="\n\n")
    rows = []
    for name, (frame, sequence) in frames.items():
        decode = partial(acqd.demultiplex, frame, sequence)
        numpy, poisson = median_ms(baseline(frame, sequence), partial(decode, "poisson"))
        others = median_ms(partial(decode, "validated"), partial(decode, "inverse"), turns=3)
        times = [f"{ms:.1f} ms" for ms in (numpy, poisson, *others)]
        rows.append([name, f"{frame.nnz:,}", *times[:2], f"{numpy / poisson:.1f}×", *times[2:]])
    headings = ["Frame", "Points", "NumPy", "`poisson`", "Speed-up", "`validated`", "`inverse`"]
    print_table(headings, rows)


def scaling() -> None:
    frames = {
        "A million ions": crowded_frame(10**6),
        "Ten times the bins": crowded_frame(10**6, bins=10 * BINS),
        "Ten times the ions, species and bins": crowded_frame(10**7, 0, 2000, 10 * BINS),
        "Ten times the ions and species, which overlap": crowded_frame(10**7, species=2000),
        "A tenth of the ions and species": crowded_frame(10**5, species=20),
        "One frame at 10⁷ events/s": crowded_frame(1_270_000),
    }
    works = [partial(acqd.demultiplex, frame, SEQUENCE, "poisson") for frame in frames.values()]
    rows = [
        [name, f"{frame.nnz:,}", f"{ms:.1f} ms", f"{1e6 * ms / frame.nnz:.0f} ns", f"{mb:.1f} MB"]
        for (name, frame), ms, mb in zip(
            frames.items(), median_ms(*works, turns=5), map(peak_mb, works), strict=True
        )
    ]
    print_table(["`poisson`", "Points", "Time", "Per point", "Peak memory"], rows)


def dense_transforms() -> None:
    rng = np.random.default_rng(0)
    trace, record = rng.normal(size=8191), rng.normal(size=(1023, 1123))
    # Only the size of these matrices matters to the time.
    hadamard = circulant(parse_sequence("maximal-13").astype(np.float64))
    sylvester = sylvester_matrix(1023).astype(np.float64)
    cases = {
        "Hadamard, 8,191 elements": (
            partial(acqd.demultiplex, trace, "maximal-13"),
            hadamard,
            trace,
        ),
        "Sylvester, 1,023 × 1,123": (partial(invert_sylvester, record), sylvester, record),
    }
    rows = []
    for name, (work, matrix, values) in cases.items():
        fast, product = median_ms(work, partial(np.matmul, matrix, values), turns=5)
        sizes = f"{peak_mb(work):.1f} MB", f"{values.nbytes / 1e6:.2f} MB"
        rows.append([name, f"{fast:.1f} ms", f"{product:.1f} ms", *sizes])
    print_table(["`inverse`, dense", "acqd", "Matrix product", "Peak memory", "Input"], rows)


def first_use() -> None:
    script = "from acqd.decoding import compile_kernels; compile_kernels()"
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", script], env=environ | {"NUMBA_CACHE_DIR": cache}, check=True
            )
            seconds.append(f"{time.perf_counter() - began:.1f} s")
    print_table(["Import and compile, the first time", "From the cache"], [seconds])


def main() -> None:
    compile_kernels()
    with threadpool_limits(1):
        against_numpy()
        scaling()
        dense_transforms()
    first_use()


if __name__ == "__main__":
    main()
