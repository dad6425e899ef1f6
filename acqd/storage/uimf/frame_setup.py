"""How one frame was measured. The frames of a UIMF file need not be alike; those of a run are."""

import math
import re
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import Any

from acqd.header import Axes, Header

PNNL_SEQUENCES = {3: "1011100", 4: "100110101111000", 5: "1001011001111100011011101010000"}
"""A UIMF file names its sequence and does not hold it. These are the ones that PNNL's tools use."""

_KINDS = {1: "MS1", 2: "MS2", 3: "calibration", 4: "prescan"}


@dataclass(frozen=True)
class FrameSetup:
    axes: Axes
    kind: str = "MS1"
    sequence_name: str = ""
    """Empty where the frame names none."""

    @classmethod
    def of(cls, header: Header, number: int) -> "FrameSetup":
        values = header.uimf_parameters.get(number)
        return cls(header.axes) if values is None else cls.from_parameters(header.axes, values)

    @classmethod
    def typical(cls, header: Header) -> "FrameSetup":
        """Those of the frame that the header's method and axes describe."""
        every = (cls.of(header, number) for number in header.uimf_parameters if number)
        return next((found for found in every if found.is_sample), cls(header.axes))

    @classmethod
    def from_parameters(cls, shared: Axes, values: dict[str, Any]) -> "FrameSetup":
        axes: dict[str, Any] = {
            "scans": values.get("Scans"),
            "scan_us": positive(values.get("AverageTOFLength", 0) / 1e3),
            "mz_slope_per_us": positive(values.get("CalibrationSlope", 0)),
            "mz_intercept_us": values.get("CalibrationIntercept", 0),
        }
        if cls(shared).first_scan:
            axes["drift_zero_us"] = -(axes["scan_us"] or 0.0)
        name = PureWindowsPath(values.get("MultiplexingEncodingSequence", "")).name
        return cls(
            Axes.parse({**dict(shared), **axes}),
            _KINDS.get(values.get("FrameType", 1), "unknown"),
            "" if "continuous" in name.lower() else name,
        )

    @property
    def first_scan(self) -> int:
        """The ScanNum of row 0. Where that is 1, drift times begin one scan before the row."""
        return int(self.axes.drift_zero_us == -(self.axes.scan_us or math.nan))

    @property
    def is_sample(self) -> bool:
        """False for the frames that an instrument records for its own use."""
        return self.kind in ("MS1", "MS2")

    @property
    def sequence(self) -> str | None:
        """The bits, if the name is one of PNNL's."""
        match = re.search(r"(?<!\d)([345])bit", self.sequence_name.lower())
        return PNNL_SEQUENCES[int(match[1])] if match else None

    @property
    def method(self) -> dict[str, Any] | None:
        """The table that decodes the frame, if its sequence is known."""
        if self.sequence is None:
            return None
        scans = max(self.axes.scans // len(self.sequence), 1)
        return {"name": "hadamard", "sequence": self.sequence, "scans_per_element": scans}

    def difference(self, other: "FrameSetup") -> str | None:
        """What keeps two frames from being added. Axes may differ by half a scan or bin."""
        mine, theirs = self.axes, other.axes
        if mine.scans != theirs.scans:
            return "number of scans"
        if (self.sequence or self.sequence_name) != (other.sequence or other.sequence_name):
            return "sequence"
        if abs((mine.scan_us or 0) - (theirs.scan_us or 0)) * mine.scans > (mine.scan_us or 0) / 2:
            return "scan period"
        bin_us, slope = (mine.bin_ns or 0) / 1e3, mine.mz_slope_per_us or 0
        for flight_us in (0, (mine.bins or 0) * bin_us):
            if abs(_root_mz(mine, flight_us) - _root_mz(theirs, flight_us)) > slope * bin_us / 2:
                return "m/z calibration"
        return None


def positive(value: float) -> float | None:
    """UIMF writes 0 for a value that is not known."""
    return value if value > 0 else None


def _root_mz(axes: Axes, flight_us: float) -> float:
    return (axes.mz_slope_per_us or 0) * (flight_us - axes.mz_intercept_us)
