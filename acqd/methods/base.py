"""A method yields gate programs, says how ticks fold into a frame, and decodes that frame."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.sparse import csr_array

from acqd.decoding import dead_time
from acqd.errors import InputError
from acqd.frame import Intensities, Result
from acqd.hal import DetectorSpec, Program
from acqd.header import Axes, DriftTube
from acqd.settings import Settings

SATURATED = (
    "the detector is saturated: the strongest ions come faster than its dead time lets it count, "
    "so their areas are too low; turn the source down"
)


@dataclass(frozen=True)
class Step:
    """One program, and the rows of the frame that it fills. Ticks are the detector's.

    Recorded tick t is added to row t mod `rows`. On the detector's clock, `rows` is the
    program's length, and both tick counts are whole periods.
    """

    program: Program
    rows: int
    record_ticks: int
    discard_ticks: int
    """Ticks left out after the gate is armed, while the tube fills or settles."""


@dataclass(frozen=True)
class Plan:
    """A frame is the rows of its steps, in order. A single step plays on from frame to frame."""

    steps: tuple[Step, ...]
    open_us: float = 0.0
    """The length of one gate opening. Drift times count from its middle."""
    warnings: tuple[str, ...] = ()


class Method(Settings):
    """A config's `[method]` table. A subclass gives `name` a default, by which it is found."""

    chosen_by: ClassVar[str | None] = None
    """The option, such as `sequence`, that selects this method for a file that names none."""

    name: str

    @abstractmethod
    def plan(self, detector: DetectorSpec, tube: DriftTube | None) -> Plan:
        """Raises `InputError` if the method does not fit the detector."""

    @abstractmethod
    def decode(self, raw: Intensities, axes: Axes) -> Result:
        """Decode one raw frame, or a sum of them."""

    def packets(self, axes: Axes) -> int:
        """How many packets of ions one accumulation adds to a decoded frame."""
        return 1

    def decode_among(
        self, raw: Intensities, axes: Axes, neighbours: "Intensities | None"
    ) -> Result:
        """Like `decode`, with the raw sum of nearby frames as a prior. By default it is ignored."""
        return self.decode(raw, axes)

    def decode_frame(
        self, raw: Intensities, axes: Axes, neighbours: "Intensities | None" = None
    ) -> Result:
        """Decode one frame without dead-time correction, and mark the saturated bins."""
        return self._marked(self.decode_among(raw, axes, neighbours), raw, axes, is_corrected=False)

    def decode_sum(self, raw: Intensities, axes: Axes) -> Result:
        """As `decode_frame`, but corrected for dead time. `axes` are those of the whole sum."""
        if not (axes.dead_time_ns and axes.bin_ns and isinstance(raw, csr_array)):
            return self.decode(raw, axes)
        chances, dead_bins = axes.anodes * axes.extractions, axes.dead_time_ns / axes.bin_ns
        ions = dead_time.corrected(raw, chances, dead_bins)
        result = self.decode(ions, axes)
        result = replace(result, unassigned=result.unassigned - float(ions.sum() - raw.sum()))
        return self._marked(result, raw, axes, is_corrected=True)

    def _marked(self, result: Result, raw: Intensities, axes: Axes, is_corrected: bool) -> Result:
        decoded, dead_ns, bin_ns = result.intensities, axes.dead_time_ns, axes.bin_ns
        if not (dead_ns and bin_ns and isinstance(raw, csr_array)):
            return result
        chances = axes.anodes * axes.extractions
        bins = np.union1d(
            dead_time.blind_bins(raw, chances, dead_ns / bin_ns),
            dead_time.saturated_bins(
                csr_array(decoded), chances, self.packets(axes), dead_ns, bin_ns, is_corrected
            ),
        )
        if not len(bins):
            return result
        runs = np.split(bins, np.flatnonzero(np.diff(bins) > 1) + 1)
        ranges = tuple((int(run[0]), int(run[-1])) for run in runs)
        return replace(result, saturated_bins=ranges, warnings=(*result.warnings, SATURATED))

    @classmethod
    def revised(cls, table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
        """A recording's `[method]` table with the user's overrides. Refuses unsupported ones."""
        has_choices = table.get(cls.chosen_by or "") is not None
        allowed = {k: v for k, v in changes.items() if has_choices and k in cls.model_fields}
        # Methods with no choice of decoder are all linear, so asking for `inverse` is harmless.
        refused = [k for k, v in changes.items() if k not in allowed and v != "inverse"]
        if refused:
            raise InputError(
                f"the method '{table['name']}' has no choice of {' or '.join(refused)}"
            )
        return {**table, **allowed}

    def recording_axes(self, axes: Axes) -> Axes:
        """Adjust the axes of a file that named no method, once the user has chosen this one."""
        return axes

    def decoded_scans(self, axes: Axes) -> int | None:
        """The rows of a decoded frame, if known. The daemon checks each result against it."""
        return None

    @property
    def conserves_total(self) -> bool:
        """Whether a result plus its `unassigned` equals the raw total. The daemon checks that."""
        return False


def whole_ticks(key: str, value: float, tick: float) -> int:
    """`value` / `tick`, which must be within 0.01 of a whole number. `key` names the setting."""
    ticks = max(1, round(min(value / tick, 2.0**62)))
    if abs(value / tick - ticks) > 0.01:
        raise InputError(
            f"method.{key}: {value:g} is not a whole number of the detector's ticks of {tick:g}; "
            f"the nearest that works is {ticks * tick:.9g}"
        )
    return ticks
