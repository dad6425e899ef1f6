import tracemalloc

import numpy as np
import pytest
from scipy.sparse import csr_array

from acqd.frame import RunningSum


@pytest.mark.parametrize("terms", [1, 2, 7, 255])
def test_a_running_sum_is_exact_and_holds_about_one_copy(monkeypatch, terms):
    monkeypatch.setattr("acqd.frame._LARGE_POINTS", 1000)
    frames = np.random.default_rng(0).poisson(0.5, (terms, 100, 200))
    total = RunningSum()
    tracemalloc.start()
    try:
        for frame in frames:
            total.add(csr_array(frame))
        held_bytes = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert np.array_equal(total.total().toarray(), frames.sum(axis=0))
    assert held_bytes < 3 * 12 * frames[0].size  # a point takes 12 bytes; 255 terms have 8 partials
