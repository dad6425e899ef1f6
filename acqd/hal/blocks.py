"""Blocks of detector data. Each holds whole ticks, and follows the last without a gap."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from acqd.frame import Flag, Intensities


@dataclass(frozen=True, eq=False)
class TdcBlock:
    """Ion arrivals. A tick is one TOF scan: an extraction pulse and what follows it."""

    times_ns: NDArray[np.int64]
    """When each scan's extraction pulse came, on the TDC's clock."""
    markers: NDArray[np.bool_]
    """For each scan, whether the gate's period marker rose in it."""
    offsets: NDArray[np.int64]
    """Scan i holds `bins[offsets[i]:offsets[i + 1]]`."""
    bins: NDArray[np.int32]
    """The TOF bin of each ion, ascending within a scan and below `DetectorSpec.bins`."""
    flags: Flag = Flag.NONE

    @classmethod
    def empty(cls) -> Self:
        no_times, no_markers = np.empty(0, np.int64), np.empty(0, np.bool_)
        return cls(no_times, no_markers, np.zeros(1, np.int64), np.empty(0, np.int32))

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        ions_per_scan = np.concatenate([[0], *(np.diff(block.offsets) for block in blocks)])
        return cls(
            np.concatenate([block.times_ns for block in blocks]),
            np.concatenate([block.markers for block in blocks]),
            np.cumsum(ions_per_scan),
            np.concatenate([block.bins for block in blocks]),
            Flag(int(np.bitwise_or.reduce([block.flags for block in blocks]))),
        )

    def __len__(self) -> int:
        return len(self.markers)

    def cut(self, start: int, stop: int) -> Self:
        offsets = self.offsets[start : stop + 1]
        return type(self)(
            self.times_ns[start:stop],
            self.markers[start:stop],
            offsets - offsets[0],
            self.bins[offsets[0] : offsets[-1]],
            self.flags,
        )

    def fold(self, rows: int, bins: int | None) -> Intensities:
        """Add scan i to row i mod `rows`."""
        assert bins is not None
        values = self._values()
        if len(self) <= rows:
            offsets = np.pad(self.offsets, (0, rows - len(self)), mode="edge").astype(np.int32)
            counts = csr_array((values, self.bins.copy(), offsets), shape=(rows, bins))
        else:
            row = np.repeat(np.arange(len(self), dtype=np.int32) % rows, np.diff(self.offsets))
            counts = csr_array((values, (row, self.bins)), shape=(rows, bins))
        counts.sum_duplicates()
        return counts

    def _values(self) -> NDArray[np.int64]:
        return np.ones(len(self.bins), np.int64)


@dataclass(frozen=True, eq=False)
class DigitizerBlock(TdcBlock):
    """TOF scans of pulse heights. `bins` lists each sample that passed the threshold, once."""

    heights: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32), kw_only=True)
    """For each entry of `bins`, the digitizer's codes above its baseline: 1 to `full_scale`."""

    def __post_init__(self) -> None:
        if len(self.heights) != len(self.bins):
            raise ValueError(f"{len(self.bins)} bins need as many heights, not {len(self.heights)}")

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        heights = np.concatenate([block.heights for block in blocks])
        return cls(**vars(TdcBlock.join(blocks)), heights=heights)

    def cut(self, start: int, stop: int) -> Self:
        scans = TdcBlock(self.times_ns, self.markers, self.offsets, self.bins, self.flags)
        first, last = self.offsets[start : stop + 1][[0, -1]]
        return type(self)(**vars(scans.cut(start, stop)), heights=self.heights[first:last])

    def _values(self) -> NDArray[np.int64]:
        return self.heights.astype(np.int64)


@dataclass(frozen=True, eq=False)
class AdcBlock:
    """Voltages. A tick is one sample."""

    volts: NDArray[np.float64]
    markers: NDArray[np.bool_]
    """For each sample, whether its clock edge raised the gate's period marker."""
    flags: Flag = Flag.NONE

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty(0), np.empty(0, np.bool_))

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        return cls(
            np.concatenate([block.volts for block in blocks]),
            np.concatenate([block.markers for block in blocks]),
            Flag(int(np.bitwise_or.reduce([block.flags for block in blocks]))),
        )

    def __len__(self) -> int:
        return len(self.markers)

    def cut(self, start: int, stop: int) -> Self:
        return type(self)(self.volts[start:stop], self.markers[start:stop], self.flags)

    def fold(self, rows: int, bins: int | None) -> Intensities:
        """Add sample i to row i mod `rows`."""
        return np.bincount(np.arange(len(self)) % rows, self.volts, minlength=rows)


Block: TypeAlias = TdcBlock | DigitizerBlock | AdcBlock
