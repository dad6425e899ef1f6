"""Conventional ion mobility: one packet in the tube at a time."""

from typing import Literal

import numpy as np
from pydantic import PositiveFloat

from acqd.frame import Intensities, Result
from acqd.hal import DetectorSpec, Program
from acqd.header import Axes, DriftTube
from acqd.methods._gating import Count, late_ion_warnings, opening_ticks, repeated, require_length
from acqd.methods.base import Method, Plan, whole_ticks


class Averaging(Method):
    """Opens the gate once a period, and sums the periods."""

    name: Literal["averaging"] = "averaging"
    period_ms: PositiveFloat = 100.0
    """The time between gate openings. It must outlast the slowest ion."""
    open_us: PositiveFloat | None = None
    """How long the gate opens. One detector tick if left out."""
    accumulations: Count = 1
    """Periods summed into one frame."""

    def plan(self, detector: DetectorSpec, tube: DriftTube | None) -> Plan:
        ticks = whole_ticks("period_ms", self.period_ms, detector.tick_us / 1e3)
        require_length("period_ms and the detector's clock", ticks)
        open_ticks = opening_ticks(self.open_us or detector.tick_us, ticks - 1, detector)
        program = Program.gating(np.arange(ticks) < open_ticks, 1e6 / detector.tick_us)
        return Plan(
            # Priming gives an ion trap the same fill before the first packet as before the rest.
            (repeated(program, self.accumulations, priming_periods=1),),
            open_ticks * detector.tick_us,
            late_ion_warnings(tube, self.period_ms, "period", "raise method.period_ms"),
        )

    def decode(self, raw: Intensities, axes: Axes) -> Result:
        return Result(raw, "none")

    def decoded_scans(self, axes: Axes) -> int:
        return axes.scans

    @property
    def conserves_total(self) -> bool:
        return True
