"""Each vector operation, compiled, against its own NumPy definition."""

import numba
import numpy as np
import pytest

from acqd import simd
from acqd.simd import LANES, WIDE, load, store


def operations(rows, out):
    a, b = load(rows, 1, 3), load(rows[0], 5)
    results = (
        a + b * 2 - 1 / (a * a + 1),
        simd.where((a > b) & (b >= 0.25) & (a < 0.9), a, 7),
        simd.maximum(a, b) + simd.maximum(a, 0.5),
        simd.floor(10 * a - 5),
        simd.running_total(a),
        simd.previous(a, b),
        simd.last(a),
        simd.count_from(-2) * simd.full(3),
    )
    for i, result in enumerate(results):
        store(out, i, 1, result)
    wide = simd.load_wide(rows, 0, 1)
    wide -= simd.full_wide(0.5)
    store(out[len(results)], 0, wide)
    lanes = simd.bits(a > b)
    return simd.total(wide), simd.largest(b), lanes, simd.lowest_bit(simd.bits(wide > 0.4))


def test_compiled_operations_do_what_their_numpy_says():
    compiled = numba.njit(operations)
    for seed in range(20):
        rows = np.random.default_rng(seed).random((2, WIDE + LANES), np.float32)
        rows[0, WIDE] = 1
        expected, found = np.zeros((2, 9, WIDE), np.float32)
        assert compiled(rows, found) == pytest.approx(operations(rows, expected), abs=1e-5)
        assert found == pytest.approx(expected, abs=1e-5)


def test_aligned_arrays_start_on_a_cache_line():
    assert {simd.aligned(n, 3).ctypes.data % 64 for n in range(1, 40)} == {0}
