"""Frames and their decoded results, as they pass between the parts of acqd."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

if TYPE_CHECKING:  # SciPy takes as long to import as all else that `acqd list` needs
    from scipy.sparse import csr_array

Intensities: TypeAlias = "csr_array[Any, tuple[int, int]] | NDArray[Any]"
"""Sparse scans × TOF bins, or a dense one-dimensional trace. Summed over accumulations."""

MAX_SCANS = 2**24
MAX_BINS = 2**26
MAX_POINTS = 2**26
"""The most non-zero values in one frame."""


class Flag(enum.IntFlag):
    """Why a frame is suspect. The values are stored in run files."""

    NONE = 0
    OVERFLOW = 1
    """The detector dropped events or samples."""
    LOST_SYNC = 2
    """The gate and the detector were out of step for part of the frame."""
    SATURATED = 4
    """The detector clipped."""
    PARTIAL = 8
    """The frame was cut short."""

    def names(self) -> list[str]:
        return [str(flag.name).lower() for flag in self]


@dataclass(frozen=True)
class Frame:
    number: int
    """From 1, in order of acquisition. A lost frame keeps its number."""
    intensities: Intensities
    start_s: float = 0.0
    """Since the start of the run."""
    duration_s: float = 0.0
    accumulations: int = 1
    flags: Flag = Flag.NONE
    facts: Mapping[str, Any] = field(default_factory=dict)
    """Metadata as JSON values, such as the controls' readings. Run files store it."""


class Ambiguity(NamedTuple):
    """A region of a decoded frame whose ions fit the raw data as well at a mirror position."""

    first_scan: int
    last_scan: int
    first_bin: int
    last_bin: int
    """All four limits are inclusive. A trace has the single bin 0."""
    mirror_scan: int
    """The middle of the other place at which the ions could be."""


@dataclass(frozen=True)
class Result:
    """One decoded frame."""

    intensities: Intensities
    decoder: str
    unassigned: float = 0.0
    """Raw intensity that belongs to no drift time: for `poisson`, the flat background."""
    weights: tuple[float, ...] | None = None
    """The packet weights used, one for each open element; None for equal packets."""
    warnings: tuple[str, ...] = ()
    noise_model: str | None = None
    """The noise that the decoder assumed: `counts`, `pulse heights`, `gaussian` or `none`."""
    ion_intensity: float | None = None
    """Variance over mean of the raw values: 1 for a TDC, about one ion's pulse for a digitizer."""
    ambiguities: tuple[Ambiguity, ...] = ()
    saturated_bins: tuple[tuple[int, int], ...] = ()
    """Inclusive ranges of TOF bins that are undercounted because of the TDC's dead time."""
    neighbours: int = 0
    """How many frames around this one informed its decoding."""


OUT_OF_STEP = "gate and detector were out of step, so the drift times are not to be trusted"
"""The warning on the result of a frame with `Flag.LOST_SYNC`."""


_LARGE_POINTS = 2**20


class RunningSum:
    """Adds frames pairwise, so that a long sparse sum is not rewritten for every term.

    Partial sums that are large and of similar size are merged early. All of them together then
    take at most about twice the memory of the total, however many terms there are.
    """

    def __init__(self) -> None:
        self._partials: list[tuple[int, Any]] = []
        """The number of terms in each partial sum, and that sum."""

    def add(self, intensities: Intensities) -> None:
        terms, total = 1, intensities
        while self._partials:
            earlier_terms, earlier = self._partials[-1]
            if terms < earlier_terms and total.size < max(_LARGE_POINTS, earlier.size / 2):
                break
            self._partials.pop()
            terms, total = earlier_terms + terms, earlier + total
        self._partials.append((terms, total))

    def total(self) -> Intensities:
        """The sum so far. There must be at least one term."""
        newest, *earlier = (total for _, total in reversed(self._partials))
        total: Intensities = sum(earlier, newest)
        return total
