"""Frames and results with their intensities encoded: rows of a run file, and wire messages."""

from dataclasses import dataclass

from pydantic import Field

from acqd.frame import Flag, Frame, Result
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
        )

    def unpack(self) -> Frame:
        intensities = codec.decode(self.blob)
        return Frame(
            self.number, intensities, self.start_s, self.duration_s, self.accumulations, self.flags
        )


class ResultSummary(Settings):
    """All of a `Result` but its intensities."""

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


@dataclass(frozen=True)
class ResultRecord:
    number: int
    summary: ResultSummary
    blob: bytes

    @classmethod
    def pack(cls, number: int, result: Result) -> "ResultRecord":
        summary = ResultSummary(
            decoder=result.decoder,
            total=float(result.intensities.sum(dtype=float)),
            unassigned=result.unassigned,
            weights=result.weights,
            warnings=result.warnings,
        )
        return cls(number, summary, codec.encode(result.intensities))

    def unpack(self) -> Result:
        summary, intensities = self.summary, codec.decode(self.blob)
        return Result(
            intensities, summary.decoder, summary.unassigned, summary.weights, summary.warnings
        )
