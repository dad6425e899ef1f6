"""The Sylvester gate matrix of Chen, Li and Li (Sensors 2023), and its exact fast inverse."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from acqd.errors import InputError

MAX_ORDER = 4095


def sylvester_matrix(order: int) -> NDArray[np.uint8]:
    """The Sylvester-Hadamard matrix without its first row and column, and with 0 for −1."""
    _check_order(order)
    index = np.arange(1, order + 1, dtype=np.uint16)
    return np.asarray(1 - np.bitwise_count(index[:, None] & index) % 2, np.uint8)


def invert_sylvester(rows: ArrayLike) -> NDArray[np.float64]:
    """Solve `sylvester_matrix(len(rows)) @ x = rows` for x, without building the matrix."""
    recorded = np.atleast_1d(np.asarray(rows, np.float64))
    order = len(recorded)
    _check_order(order)
    # With H the full Hadamard matrix, H @ [0, x] = [Σx, 2·rows − Σx], and H is its own inverse.
    signed = np.empty((order + 1, *recorded.shape[1:]))
    signed[0] = recorded.sum(axis=0) / (order // 2)
    np.multiply(recorded, 2, out=signed[1:])
    signed[1:] -= signed[0]
    _walsh_hadamard(signed)
    return signed[1:] / (order + 1)


def _walsh_hadamard(values: NDArray[np.float64]) -> None:
    """In place, along the first axis."""
    for level in range(len(values).bit_length() - 1):
        pairs = values.reshape(2**level, 2, values.size >> (level + 1))
        difference = pairs[:, 0] - pairs[:, 1]
        pairs[:, 0] += pairs[:, 1]
        pairs[:, 1] = difference


def _check_order(order: int) -> None:
    if not 3 <= order <= MAX_ORDER or order & (order + 1):
        orders = [2**bits - 1 for bits in range(2, MAX_ORDER.bit_length() + 1)]
        nearest = min(orders, key=lambda valid: abs(valid - order))
        raise InputError(
            f"a Sylvester order is one less than a power of two, from 3 to {MAX_ORDER}, "
            f"not {order}; the nearest is {nearest}"
        )
