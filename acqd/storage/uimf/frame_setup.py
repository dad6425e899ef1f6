"""How one frame was measured. The frames of a UIMF file may differ in this; a run's do not."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import PureWindowsPath
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from acqd.frame import Intensities
from acqd.header import Axes, Header
from acqd.methods import table_for

PNNL_SEQUENCES = {3: "1011100", 4: "100110101111000", 5: "1001011001111100011011101010000"}
"""A UIMF file names its sequence and does not hold it. These are the ones that PNNL's tools use."""

SCANS_HELD = "ScansHeld"
"""acqd's own frame parameter, for a frame that holds more scans than it declares."""

_KINDS = {1: "MS1", 2: "MS2", 3: "calibration", 4: "prescan"}
_USED = (
    *("MultiplexingEncodingSequence", "FrameType", "Decoded", "Scans", SCANS_HELD),
    *("AverageTOFLength", "CalibrationSlope", "CalibrationIntercept"),
)
_PERIOD_TOLERANCE = 1e-3
"""Software measures the scan period for each frame. This much is well within a peak's width."""
_CALIBRATION_TOLERANCE = 1e-3
"""Of the flight time. Recalibrating each frame moves it far less, and retuning far more."""


@dataclass(frozen=True)
class FrameSetup:
    axes: Axes
    period_scans: int
    """The scans that the frame declares, over which a sequence plays once. `axes` may have more."""
    kind: str = "MS1"
    sequence_name: str = ""
    """Empty where the frame names none."""

    @classmethod
    def of(cls, header: Header, number: int) -> "FrameSetup":
        values = header.uimf_parameters.get(number)
        return cls.typical(header) if values is None else cls.from_parameters(header.axes, values)

    @classmethod
    def typical(cls, header: Header) -> "FrameSetup":
        """That of the frame which the header's method and axes describe."""
        every = (cls.of(header, number) for number in header.uimf_parameters if number)
        return next((s for s in every if s.is_sample), cls(header.axes, header.axes.scans))

    @classmethod
    def from_parameters(cls, shared: Axes, values: dict[str, Any]) -> "FrameSetup":
        return _setup(shared, tuple((name, values[name]) for name in _USED if name in values))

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
        scans = max(self.period_scans // len(self.sequence), 1)
        return table_for({"sequence": self.sequence, "scans_per_element": scans})

    def difference(self, other: "FrameSetup") -> str | None:
        """What keeps two frames from being added, if anything does."""
        mine, theirs = self.axes, other.axes
        if mine.scans != theirs.scans:
            return "number of scans"
        if (self.sequence or self.sequence_name) != (other.sequence or other.sequence_name):
            return "sequence"
        tolerance = max(_PERIOD_TOLERANCE, 0.5 / mine.scans)
        if not math.isclose(mine.scan_us or 0, theirs.scan_us or 0, rel_tol=tolerance):
            return "scan period"
        if self._largest_shift(other) > max(0.5, _CALIBRATION_TOLERANCE * (mine.bins or 0)):
            return "m/z calibration"
        return None

    def aligned(self, intensities: Intensities, source: "FrameSetup") -> Intensities:
        """A frame of `source`, with each count moved to our bin of the nearest m/z."""
        if isinstance(intensities, np.ndarray) or self._largest_shift(source) < 0.5:
            return intensities
        bins = np.rint(self._own_bins(intensities.indices, source))
        bins = bins.clip(0, intensities.shape[1] - 1).astype(intensities.indices.dtype)
        moved = csr_array(
            (intensities.data, bins, intensities.indptr), intensities.shape, copy=True
        )
        moved.sum_duplicates()
        return moved

    def _largest_shift(self, other: "FrameSetup") -> float:
        """In bins, between two m/z calibrations."""
        mine, theirs = self.axes, other.axes
        if not (mine.mz_slope_per_us and theirs.mz_slope_per_us and mine.bin_ns):
            return 0.0 if mine.mz_slope_per_us == theirs.mz_slope_per_us else math.inf
        ends = np.array([0, mine.bins or 0])
        return float(np.abs(self._own_bins(ends, other) - ends).max())

    def _own_bins(self, bins: Any, source: "FrameSetup") -> Any:
        mine, theirs = self.axes, source.axes
        bin_us = (mine.bin_ns or 1) / 1e3
        stretch = (theirs.mz_slope_per_us or 1) / (mine.mz_slope_per_us or 1)
        return (stretch * (bins * bin_us - theirs.mz_intercept_us) + mine.mz_intercept_us) / bin_us


def first_scan(axes: Axes) -> int:
    """The ScanNum of row 0. Where that is 1, drift times begin one scan before the row."""
    return int(axes.drift_zero_us == -(axes.scan_us or math.nan))


def never_multiplexed(header: Header) -> bool:
    """Whether a recording came from a UIMF file that says so, by naming no sequence."""
    is_uimf = bool(header.uimf_parameters)
    return is_uimf and header.method is None and not FrameSetup.typical(header).sequence_name


def positive(value: float) -> float | None:
    """UIMF writes 0 for a value that is not known."""
    return value if value > 0 else None


@lru_cache(maxsize=2**14)
def _setup(shared: Axes, parameters: tuple[tuple[str, Any], ...]) -> FrameSetup:
    """Cached, because a long run asks for the same one many times for every frame."""
    values = dict(parameters)
    name = PureWindowsPath(str(values.get("MultiplexingEncodingSequence", ""))).name
    name = "" if "continuous" in name.lower() else name
    kind = _KINDS.get(values.get("FrameType", 1), "unknown")
    scans = values.get(SCANS_HELD, values.get("Scans", shared.scans))
    if kind in ("MS1", "MS2") and (not name or values.get("Decoded") == 1):
        scans = max(scans, shared.scans)  # padded with empty scans, so that frames add up
    axes: dict[str, Any] = {
        "scans": scans,
        "scan_us": positive(values.get("AverageTOFLength", 0) / 1e3),
        "mz_slope_per_us": positive(values.get("CalibrationSlope", 0)),
        "mz_intercept_us": values.get("CalibrationIntercept", 0),
    }
    if first_scan(shared):
        axes["drift_zero_us"] = -(axes["scan_us"] or 0.0)
    return FrameSetup(Axes.parse({**dict(shared), **axes}), values.get("Scans", scans), kind, name)
