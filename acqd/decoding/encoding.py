"""The circulant that a sequence and its packet weights apply to every segment."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from acqd.decoding.sequences import Bits, is_singular
from acqd.errors import InputError

Measuring: TypeAlias = Literal["no", "by default", "on request"]
"""Whether packet weights are measured from the frame, and why."""


@dataclass(frozen=True)
class Encoding:
    bits: Bits
    weights: tuple[float, ...] | None = None
    """One for each open element, with mean 1; None for equal packets."""

    @classmethod
    def weighted(cls, bits: Bits, weights: ArrayLike) -> Self:
        """Check the weights, and scale them to mean 1."""
        opened = int(bits.sum())
        wanted = f"weights must be 'auto' or {opened} positive numbers, one for each open element"
        try:
            given = np.asarray(weights, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{wanted}, not {weights!r:.60}") from None
        if given.shape != (opened,):
            raise InputError(f"{wanted}; {given.size} were given")
        if not (usable := np.isfinite(given) & (given > 0)).all():
            raise InputError(f"{wanted}; one is {given[~usable][0]:g}")
        given = given / given.max()
        encoding = cls(bits, tuple((given / given.mean()).tolist()))
        if is_singular(encoding.shares):
            raise InputError("these weights make the sequence singular, so it cannot be decoded")
        return encoding

    @cached_property
    def shares(self) -> NDArray[np.float64]:
        """The fraction of an ion's total that each element lets in."""
        packets = self.bits.astype(np.float64)
        if self.weights is not None:
            packets[self.bits == 1] = self.weights
        return np.asarray(packets / packets.sum())

    @cached_property
    def inverse(self) -> NDArray[np.float64]:
        """The first column of the circulant that turns a segment into total ions."""
        column = np.fft.irfft(1 / np.fft.rfft(self.shares), len(self.bits))
        # For maximal and Legendre sequences it is ±1, which keeps whole counts exact.
        whole = np.rint(column)
        return whole if np.abs(column - whole).max() < 1e-9 else column


def shifts(column: NDArray[np.float64]) -> NDArray[np.float64]:
    """A circulant in 2N values: its column j is `shifts[N - j : 2 * N - j]`."""
    return np.concatenate((column, column))
