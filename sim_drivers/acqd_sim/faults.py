"""Named faults. Each strikes at its bench time, in every run."""

from typing import Literal

from pydantic import Field

from acqd.settings import Settings

FOREVER_S = 1e6
_BRIEF_S = 0.01

_ClockFault = Literal[
    "triggers-stop", "missed-pulse", "doubled-pulse", "skipped-extraction", "clock-drift", "hang"
]


class Fault(Settings):
    name: str
    at_s: float = Field(0.0, ge=0, le=FOREVER_S)
    """When it strikes, in simulated time."""
    for_s: float | None = Field(None, gt=0, le=FOREVER_S)
    """How long it lasts. Default: 10 ms for `overflow`, otherwise days."""

    @property
    def lasts_s(self) -> float:
        return self.for_s or (_BRIEF_S if self.name == "overflow" else FOREVER_S)


class GateFault(Fault):
    name: Literal["unplug", "underflow", "hang"]
    """What goes wrong."""


class DetectorFault(Fault):
    ppm: float = Field(50.0, ge=-1e5, le=1e5)
    """For `clock-drift`: how much longer the gate's ticks are than the detector's."""


class TdcFault(DetectorFault):
    name: Literal[_ClockFault, "overflow"]
    """What goes wrong."""


class AdcFault(DetectorFault):
    name: Literal[_ClockFault, "overrun"]
    """What goes wrong."""
