"""How fast the decoders are, beside the NumPy product that a user would write. One thread each."""

import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable
from functools import partial
from os import cpu_count, environ
from typing import Any

import numpy as np
from scipy.linalg import circulant
from threadpoolctl import threadpool_limits

import acqd
from acqd.decoding import compile_kernels, invert_sylvester, parse_sequence, sylvester_matrix
from acqd_sim.measurements import UIMF_SEQUENCE
from benchmarks.frames import BINS, SEQUENCE, digest_frame, peptide_frame, real_frame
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
    frames = {
        "`sim-digest`": (digest_frame(255_000), SEQUENCE),
        "`sim-digest` at 10⁷ events/s": (digest_frame(1_270_000), SEQUENCE),
        "200 peptides, 10⁶ ions": (peptide_frame(200, 1e6), SEQUENCE),
        "2,000 peptides, 10⁶ ions": (peptide_frame(2000, 1e6), SEQUENCE),
        "2,000 peptides, 10⁷ ions": (peptide_frame(2000, 1e7), SEQUENCE),
    }
    if (real := real_frame()) is not None:
        frames["Real UIMF frame"] = real, UIMF_SEQUENCE
    rows = []
    for name, (frame, sequence) in frames.items():
        decode = partial(acqd.demultiplex, frame, sequence)
        numpy, poisson = median_ms(baseline(frame, sequence), decode, turns=3)
        times = [f"{ms:.0f} ms" for ms in (numpy, poisson)]
        rows.append([name, f"{frame.nnz:,}", *times, f"{numpy / poisson:.1f}×"])
    print_table(["Frame", "Points", "NumPy", "`poisson`", "Speed-up"], rows)


def scaling() -> None:
    frames = {
        "200 peptides, 10⁶ ions": peptide_frame(200, 1e6),
        "Ten times the bins": peptide_frame(200, 1e6, 10 * BINS),
        "Ten times the ions, peptides and bins": peptide_frame(2000, 1e7, 10 * BINS),
        "Ten times the ions and peptides, which overlap": peptide_frame(2000, 1e7),
    }
    works = [partial(acqd.demultiplex, frame, SEQUENCE) for frame in frames.values()]
    rows = [
        [name, f"{frame.nnz:,}", f"{ms:.0f} ms", f"{1e6 * ms / frame.nnz:.0f} ns", f"{mb:.0f} MB"]
        for (name, frame), ms, mb in zip(
            frames.items(), median_ms(*works, turns=3), map(peak_mb, works), strict=True
        )
    ]
    print_table(["`poisson`", "Points", "Time", "Per point", "Peak memory"], rows)
    seconds = []
    for threads in ("1", str(cpu_count())):
        environ["NUMBA_NUM_THREADS"] = threads
        seconds.append(min(timeit.repeat(works[-1], number=1, repeat=3)))
    environ["NUMBA_NUM_THREADS"] = "1"
    print(f"On {threads} cores, the last is {seconds[0] / seconds[1]:.1f} times as fast.\n")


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
    environ["NUMBA_NUM_THREADS"] = "1"
    with threadpool_limits(1):
        against_numpy()
        scaling()
        dense_transforms()
    first_use()


if __name__ == "__main__":
    main()
