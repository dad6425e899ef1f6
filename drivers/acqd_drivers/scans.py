"""Cuts a free-running stream of time tags into TOF scans."""

import numpy as np
from numpy.typing import NDArray

from acqd.hal import Flag, TdcBlock, TdcSettings

Times = NDArray[np.int64]
"""Picoseconds, ascending."""


class ScanCutter:
    """A scan is finished by the next extraction pulse, so the last one waits for the next call."""

    def __init__(self, settings: TdcSettings) -> None:
        self.ions_outside = 0
        """Ions that came before the first extraction pulse, or after the last bin of a scan."""
        self._bins = settings.bins
        self._bin_ps = round(settings.bin_ns * 1e3, 6)
        self._period_ps = round(settings.period_us * 1e6)
        # A marker follows its extraction pulse, but a shorter cable can bring it in just ahead.
        self._marker_lead_ps = min(1_000_000, self._period_ps // 10)
        self._pulses_ps = self._ions_ps = self._markers_ps = np.empty(0, np.int64)
        self._flags = Flag.NONE
        self._last_loss_ps = 0

    def note_loss(self, flags: Flag, until_ps: int) -> None:
        """Flag the blocks from the next one up to that which holds the time `until_ps`."""
        self._flags |= flags
        self._last_loss_ps = max(self._last_loss_ps, until_ps)

    def cut(self, pulses_ps: Times, ions_ps: Times, markers_ps: Times) -> TdcBlock:
        pulses_ps = np.concatenate([self._pulses_ps, pulses_ps])
        ions_ps = np.concatenate([self._ions_ps, ions_ps])
        markers_ps = np.concatenate([self._markers_ps, markers_ps + self._marker_lead_ps])
        if not len(pulses_ps):
            self.ions_outside += len(ions_ps)
            self._markers_ps = markers_ps[-1:]
            return TdcBlock.empty()

        ion_edges = np.searchsorted(ions_ps, pulses_ps)
        marker_edges = np.searchsorted(markers_ps, pulses_ps)
        offsets, bins = self._bin(pulses_ps, ions_ps, ion_edges)

        # Keep only tags that can belong to the last scan, so memory is bounded if the pulses stop.
        end = np.searchsorted(ions_ps, pulses_ps[-1] + int(self._bins * self._bin_ps) + 1)
        self._pulses_ps = pulses_ps[-1:]
        self._ions_ps = ions_ps[ion_edges[-1] : end].copy()
        waiting_ps = markers_ps[marker_edges[-1] :]
        self._markers_ps = waiting_ps[[0, -1]] if len(waiting_ps) > 2 else waiting_ps
        self.ions_outside += len(ions_ps) - len(bins) - len(self._ions_ps)

        if len(pulses_ps) == 1:
            return TdcBlock.empty()
        markers = np.diff(marker_edges) > 0
        return TdcBlock(pulses_ps[:-1] // 1000, markers, offsets, bins, self._take_flags(pulses_ps))

    def _bin(
        self, pulses_ps: Times, ions_ps: Times, edges: NDArray[np.intp]
    ) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
        flights_ps = ions_ps[edges[0] : edges[-1]] - np.repeat(pulses_ps[:-1], np.diff(edges))
        positions = flights_ps / self._bin_ps
        offsets = (edges - edges[0]).astype(np.int64)
        late = np.flatnonzero(positions >= self._bins)
        if len(late):
            positions = np.delete(positions, late)
            offsets -= np.searchsorted(late, offsets)
        return offsets, positions.astype(np.int32)

    def _take_flags(self, pulses_ps: Times) -> Flag:
        flags = self._flags
        if self._last_loss_ps < pulses_ps[-1]:
            self._flags = Flag.NONE
        if np.diff(pulses_ps).max() > 1.5 * self._period_ps:
            flags |= Flag.LOST_SYNC
        return flags
