"""What a frame says about itself before it is decoded: its packets, noise and peak width."""

import numpy as np

from acqd.decoding import noise, samples
from acqd.decoding.columns import Columns, occupied_bins
from acqd.decoding.encoding import Encoding
from acqd.decoding.packets import measure_trend, measure_weights
from acqd.decoding.poisson.model import (
    LEAST_PACKET_ERROR,
    UNKNOWN_PACKET_ERROR,
    WINDOW_BINS,
    Model,
    make_model,
)

_STRIPS = 40
_SEGMENTS = 80
_WIDTH_STRIPS = 9
_POOLS = ((64, False), (1024, True))
"""Bins, and whether phases are summed too, when single peaks are too weak to show the packets."""
_PRECISE_WEIGHTS = 0.02
_USABLE_WEIGHTS = 0.06
"""With a larger standard error, weights are little better than equal ones, which are 15 % off."""
_UNCLIPPED = 2 / 3
"""A sum of accumulations is flattened well below its ceiling, since each of them clips alone."""
_TREND_WIDTHS = 48
"""Weights are smoothed along the spectrum by a Gaussian of this fraction of the sampled range."""


class Survey:
    def __init__(self, columns: Columns, encoding: Encoding, clip_level: float | None) -> None:
        self._columns, self._clip_level = columns, clip_level or np.inf
        self._first_bin = occupied_bins(columns)[0]
        self._ceiling = _UNCLIPPED * self._clip_level
        self._strips = self._strongest(_STRIPS, samples.STRIP_BINS)
        # If everything is clipped, as a single trace can be, that is all there is to go by.
        if not len(self._strips.values):
            self._ceiling = np.inf
            self._strips = self._strongest(_STRIPS, samples.STRIP_BINS)
        self._segments = samples.strongest_segments(self._strips, _SEGMENTS)
        self.encoding = encoding
        """Of the whole frame."""
        self._zones = {self._first_bin: encoding}
        self._shares = encoding.shares

    def measure_weights(self, trusts_one_ion: bool) -> None:
        """Leaves the weights equal if the frame is too thin to tell."""
        if not len(self._segments.values):
            return
        equal = self.encoding
        measured, error = measure_weights(self._segments.values, equal, trusts_one_ion)
        is_precise = error <= _PRECISE_WEIGHTS
        for bins, sums_phases in _POOLS:
            if error > _PRECISE_WEIGHTS:
                values, first_bins = self._strongest(_STRIPS // 4, bins)
                strips = samples.Sample(
                    values.sum(2, keepdims=True) if sums_phases else values, first_bins
                )
                segments = samples.strongest_segments(strips, _SEGMENTS)
                pooled, pooled_error = measure_weights(segments.values, equal, trusts_one_ion)
                if pooled_error < error:
                    measured, error, self._segments = pooled, pooled_error, segments
        if error < _USABLE_WEIGHTS:
            self.encoding, self._shares = measured, measured.shares
            self._zones = {self._first_bin: measured}
        if is_precise:
            self._measure_trend()

    def models(self, has_pedestal: bool) -> tuple[dict[int, Model], str]:
        """The model from each of some bins on, and the name of the noise."""
        strips, opens = samples.scattered_strips(self._columns), int(self.encoding.bits.sum())
        intensity = None if has_pedestal else noise.of_lone_values(strips.values, opens)
        is_from_inverse = intensity is None
        if intensity is None:
            strips = samples.scattered_strips(self._columns, bins=1)
            segments = samples.strongest_segments(strips, _SEGMENTS, _SEGMENTS)
            intensity = noise.of_inverse(segments.values, self.encoding)
        one_count = noise.one_count(strips.values, intensity)
        intensity, phases = one_count or intensity, self._columns.phases
        error = self._packet_error(intensity)
        if is_from_inverse and self._columns.start[self._first_bin + 1] == len(
            self._columns.points
        ):
            error = error or LEAST_PACKET_ERROR / 4  # a trace's noise already includes its packets'
        else:
            error = max(error or UNKNOWN_PACKET_ERROR, LEAST_PACKET_ERROR)
        sigma = noise.peak_sigma_scans(self._strips.values[:_WIDTH_STRIPS], self.encoding)
        return {
            first_bin: make_model(encoding, phases, intensity, error, sigma, self._clip_level)
            for first_bin, encoding in self._zones.items()
        }, "counts" if one_count else "pulse heights"

    def _strongest(self, count: int, bins: int) -> samples.Sample:
        return samples.strongest_strips(self._columns, count, bins, self._ceiling, WINDOW_BINS[0])

    def _measure_trend(self) -> None:
        """A zone is a widest window that gave a segment, and half the way to the next such."""
        places = (self._segments.first_bins - self._first_bin) / WINDOW_BINS[0]
        windows, zone = np.unique(places.astype(np.int64), return_inverse=True)
        if len(windows) < 2:
            return
        width = max(np.ptp(places) / _TREND_WIDTHS, 0.7)
        nearness = np.exp(-0.5 * ((windows[:, np.newaxis] + 0.5 - places) / width) ** 2)
        encodings = measure_trend(self._segments.values, zone, nearness, self.encoding)
        starts = self._first_bin + WINDOW_BINS[0] * np.append(
            0, (windows[:-1] + windows[1:]) // 2 + 1
        )
        self._shares = np.array([encoding.shares for encoding in encodings])[zone]
        self._zones = {
            int(start): encoding
            for start, encoding, last in zip(starts, encodings, [None, *encodings], strict=False)
            if encoding is not last
        }

    def _packet_error(self, ion_intensity: float) -> float | None:
        error = noise.packet_error(self._segments.values, self._shares, ion_intensity)
        if error is None or error > UNKNOWN_PACKET_ERROR:
            # Summed bins may hold so many species that they look like noise.
            single = samples.strongest_segments(self._strongest(_STRIPS, 1), _SEGMENTS).values
            error = noise.packet_error(single, self.encoding.shares, ion_intensity) or error
        return error
