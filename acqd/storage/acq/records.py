"""Frames and results with their intensities encoded: rows of a run file, and wire messages."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Self

from pydantic import Field, field_validator
from pydantic_core import from_json, to_json

from acqd.frame import Ambiguity, Flag, Frame, Intensities, Result
from acqd.settings import Settings
from acqd.storage.acq import codec


@dataclass(frozen=True)
class FrameRecord:
    number: int
    start_s: float
    duration_s: float
    accumulations: int
    flags: Flag
    total: float
    blob: bytes
    facts: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def pack(cls, frame: Frame) -> "FrameRecord":
        return cls(
            frame.number,
            frame.start_s,
            frame.duration_s,
            frame.accumulations,
            frame.flags,
            float(frame.intensities.sum()),
            codec.encode(frame.intensities),
            frame.facts,
        )

    def unpack(self) -> Frame:
        timing = (self.start_s, self.duration_s, self.accumulations)
        return Frame(self.number, codec.decode(self.blob), *timing, self.flags, self.facts)


@lru_cache(1)
def _first_equal(weights: tuple[float, ...] | None) -> tuple[float, ...] | None:
    return weights


class ResultSummary(Settings):
    """A `Result` with a total in place of its intensities. The other fields match by name."""

    decoder: str = Field(max_length=100)
    """The name of the decoder."""
    total: float
    """The sum of the decoded frame."""
    unassigned: float
    """Raw intensity that belongs to no drift time."""
    weights: tuple[float, ...] | None = None
    """The packet weights used. Null for equal packets."""
    warnings: tuple[str, ...] = ()
    """What the decoder found doubtful."""
    noise_model: str | None = Field(None, max_length=100)
    """The noise that the decoder assumed: `counts`, `pulse heights`, `gaussian` or `none`."""
    ion_intensity: float | None = None
    """Variance over mean of the raw values: 1 for a TDC, about one ion's pulse for a digitizer."""
    ambiguities: tuple[Ambiguity, ...] = ()
    """Regions that fit as well elsewhere, each `[first_scan, last_scan, first_bin, last_bin,
    mirror_scan]`."""
    saturated_bins: tuple[tuple[int, int], ...] = ()
    """TOF bins whose ions are too few because of dead time, each range `[first, last]`."""
    neighbours: int = 0
    """How many frames around this one informed its decoding. Live results have 0."""

    @field_validator("weights")
    @classmethod
    def _share_weights(cls, weights: tuple[float, ...] | None) -> tuple[float, ...] | None:
        return _first_equal(weights)  # they are most of a summary, and a run's are often alike

    @classmethod
    def of(cls, result: Result) -> Self:
        fields = {name: getattr(result, name) for name in cls.model_fields if name != "total"}
        return cls(total=float(result.intensities.sum(dtype=float)), **fields)

    @classmethod
    def from_json(cls, text: str, ambiguities: str | None = None) -> Self:
        """Keys that a later release has added are ignored."""
        stored, known = dict(from_json(text)), cls.model_fields
        if ambiguities is not None:
            stored["ambiguities"] = from_json(ambiguities)
        return cls.parse({name: value for name, value in stored.items() if name in known})

    def stored(self) -> tuple[str, str | None]:
        """For `from_json`. The ambiguities are apart, because a crowded frame has hundreds."""
        ambiguities = to_json(self.ambiguities).decode() if self.ambiguities else None
        return self.model_dump_json(exclude={"ambiguities"}), ambiguities

    def with_intensities(self, intensities: Intensities) -> Result:
        return Result(intensities, **{name: value for name, value in self if name != "total"})


@dataclass(frozen=True)
class ResultRecord:
    number: int
    summary: ResultSummary
    blob: bytes

    @classmethod
    def pack(cls, number: int, result: Result) -> "ResultRecord":
        return cls(number, ResultSummary.of(result), codec.encode(result.intensities))

    def unpack(self) -> Result:
        return self.summary.with_intensities(codec.decode(self.blob))
