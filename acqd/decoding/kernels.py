"""The three decoders, one segment at a time."""

import numpy as np

from acqd.decoding.segments import Floats, Points, Segments
from acqd.jit import kernel


@kernel
def solve(segments: Segments, shares: Floats, inverse: Floats, decoder: int) -> Points:
    n = segments.elements
    scan = np.empty(len(segments.bin) * n, np.int32)
    column = np.empty(len(scan), np.int32)
    value = np.empty(len(scan))
    count = 0
    y, x = np.zeros(n), np.zeros(n)
    for s in range(len(segments.bin)):
        first, last = segments.start[s], segments.start[s + 1]
        if decoder == 2 and last - first < min(3, (n + 1) // 2):
            continue
        y[:] = 0
        x[:] = 0
        for at in range(first, last):
            y[segments.slot[at]] = segments.value[at]
            shifted = inverse[n - segments.slot[at] :]
            for j in range(n):
                x[j] += segments.value[at] * shifted[j]
        if decoder == 1:
            _validate(y, x, shares)
        elif decoder == 2:
            _fit(y, x, shares)
        for j in range(n):
            if x[j] != 0:
                scan[count] = j * segments.phases + segments.phase[s]
                column[count], value[count] = segments.bin[s], x[j]
                count += 1
    return Points(scan[:count], column[:count], value[:count])


@kernel
def _validate(y: Floats, x: Floats, shares: Floats) -> None:
    n, total = len(y), y.sum()
    keep = np.abs(np.abs(x) - total) <= 1e-9 * abs(total)
    if keep.sum() > 1:
        keep[:] = False
    elif keep.sum() == 0:
        working = y.copy()
        while True:
            best, best_score = -1, -1e-300
            for j in range(n):
                if x[j] > 0 and not keep[j]:
                    score = 0.0
                    for i in range(n):
                        score += working[i] * (shares[n - j + i] > 0)
                    if score > best_score:
                        best, best_score = j, score
            if best < 0:
                break
            keep[best] = True
            for i in range(n):
                working[i] -= y[best] * (shares[n - best + i] > 0)
    for j in range(n):
        x[j] *= keep[j]


@kernel
def _fit(y: Floats, x: Floats, shares: Floats) -> None:
    n, total = len(y), y.sum()
    ratio = np.empty(n)
    for j in range(n):
        x[j] = max(x[j], 1e-3 * total)
    for _ in range(60):
        ratio[:] = 1e-300
        for j in range(n):
            if x[j] > 0:
                for i in range(n):
                    ratio[i] += x[j] * shares[n - j + i]
        for i in range(n):
            ratio[i] = y[i] / ratio[i]
        for j in range(n):
            if x[j] > 0:
                gain = 0.0
                for i in range(n):
                    gain += ratio[i] * shares[n - j + i]
                x[j] = x[j] * gain if x[j] * gain > 5e-4 * total else 0.0
