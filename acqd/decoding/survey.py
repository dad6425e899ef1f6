"""What a frame says about itself before it is decoded: its packets, noise and peak width."""

import numpy as np

from acqd.decoding import noise, samples
from acqd.decoding.columns import Columns, occupied_bins
from acqd.decoding.encoding import Encoding
from acqd.decoding.packets import measure_weights
from acqd.decoding.poisson.model import UNKNOWN_PACKET_ERROR, Model, make_model
from acqd.jit import Doubles

_STRIPS = 48
_SEGMENTS = 96
_WIDTH_STRIPS = 12
_POOLS = ((64, False), (1024, True))
"""Bins, and whether phases are summed too, when single peaks are too weak to show the packets."""
_PRECISE_WEIGHTS = 0.02
_USABLE_WEIGHTS = 0.07
"""With a larger standard error, weights are little better than equal ones, which are 15 % off."""
_UNCLIPPED = 2 / 3
"""A sum of accumulations is flattened well below its ceiling, since each of them clips alone."""


class Survey:
    def __init__(self, columns: Columns, clip_level: float | None) -> None:
        self._columns, self._clip_level = columns, clip_level or np.inf
        self._ceiling = _UNCLIPPED * self._clip_level
        self._strips = samples.strongest_strips(columns, _STRIPS, self._ceiling)
        if not len(self._strips):  # everything is clipped, as a single trace can be
            self._strips = samples.strongest_strips(columns, _STRIPS)
            self._ceiling = np.inf
        self.segments = self._segments(self._strips)
        """The strongest that are not clipped, as segments × slots."""
        self._pooled = self.segments

    def measure_weights(self, equal: Encoding) -> Encoding:
        """`equal` itself if the frame is too thin to tell."""
        first, end = occupied_bins(self._columns)
        if end <= first:
            return equal
        measured, error = measure_weights(self.segments, equal)
        for bins, sums_phases in _POOLS:
            if error > _PRECISE_WEIGHTS:
                strips = samples.strongest_strips(self._columns, _STRIPS // 4, self._ceiling, bins)
                segments = self._segments(strips.sum(2, keepdims=True) if sums_phases else strips)
                pooled, pooled_error = measure_weights(segments, equal)
                if pooled_error < error:
                    measured, error, self._pooled = pooled, pooled_error, segments
        return measured if error < _USABLE_WEIGHTS else equal

    def model(self, encoding: Encoding, has_pedestal: bool) -> tuple[Model, str]:
        """The model for `poisson`, and the name of its noise."""
        strips, opens = samples.scattered_strips(self._columns), int(encoding.bits.sum())
        ion_intensity = None if has_pedestal else noise.of_lone_values(strips, opens)
        if ion_intensity is None:
            strips = samples.scattered_strips(self._columns, bins=1)
            ion_intensity = noise.of_inverse(
                samples.strongest_segments(strips, _SEGMENTS, _SEGMENTS), encoding
            )
        one_count = noise.one_count(strips, ion_intensity)
        ion_intensity, name = one_count or ion_intensity, "counts" if one_count else "pulse heights"
        model = make_model(
            encoding,
            self._columns.phases,
            ion_intensity,
            self._packet_error(encoding, ion_intensity),
            noise.peak_sigma_scans(self._strips[:_WIDTH_STRIPS], encoding),
            self._clip_level,
        )
        return model, name

    def _packet_error(self, encoding: Encoding, ion_intensity: float) -> float:
        """From single bins if they are strong enough, since they hold the fewest species."""
        single = self._segments(samples.strongest_strips(self._columns, _STRIPS, self._ceiling, 1))
        errors = (noise.packet_error(s, encoding, ion_intensity) for s in (single, self._pooled))
        return next(filter(None, errors), UNKNOWN_PACKET_ERROR)

    def _segments(self, strips: Doubles) -> Doubles:
        each = max(2, _SEGMENTS // max(len(strips), 1))
        return samples.strongest_segments(strips, _SEGMENTS, each)
