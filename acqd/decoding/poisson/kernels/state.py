"""The arrays that the kernels work in. Each thread has its own."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acqd.decoding.poisson.model import MAX_COMPONENTS, WINDOW_BINS, Model
from acqd.jit import Integers, Records, Singles
from acqd.simd import LANES, WIDE, aligned, padded

LEVELS = len(WINDOW_BINS) + 1
"""The last level fits a frame's own counts, when the map was made with its neighbours'."""

COMPONENT = np.dtype(
    [
        ("ions", "f8"),  # a
        ("prior_ions", "f8"),  # α
        ("prior_rate", "f8"),  # α / ā
        ("centre", "f8"),
        ("sigma", "f8"),  # infinite for a flat background
        ("row", "i8"),  # of `Shapes`
        ("first", "i8"),  # the scan at which its profile starts
        ("length", "i8"),
        ("source", "i8"),  # its place in the wider window, or -1
        ("last_bin", "i8"),  # where it last stood out
        ("rho", "f8"),
        ("peak", "f8"),  # about the largest value of E
        ("turn", "i8"),  # of its window's fit, in which it first took part
        ("is_new", "?"),
        ("is_gathered", "?"),  # into `Window.gathered`
        ("curvature", "f8"),
        ("mirror_shift", "i8"),  # in scans
        ("mirror_probability", "f8"),
        ("mirror_share", "f8"),  # of its ions, that the map puts at the mirror
        ("mirror_information", "f8"),  # of the window that judged the mirror
    ],
    align=True,
)
AMBIGUITY = np.dtype(
    [(name, "i8") for name in ("first_bin", "end_bin", "centre", "reach", "mirror_shift")]
)


class Shapes(NamedTuple):
    """Row 0 is the flat background. Each level has `MAX_COMPONENTS` rows for what it adds."""

    profiles: Singles
    """g, from a component's first scan. Zeros fill up its last vector."""
    patterns: Singles
    """E, by scan."""
    unwrapped: Singles
    """Work space of two periods."""


class Window(NamedTuple):
    """The pooled counts of one window, and the fit at the scans that it visits."""

    counts: Singles
    """y, by scan."""
    filled: NDArray[np.uint32]
    """The scans that hold counts. If they are few, only those are visited."""
    gathered: Singles
    """Each row of `Shapes.patterns`, at those scans."""
    visited: Singles
    """Values at the visited scans."""
    rows: Integers
    """Of each component."""
    by_component: Singles
    hessian: Singles
    covariance: Singles


# Rows of `Window.visited`.
OBSERVED, RECIPROCAL, RATIO, WEIGHT, EXCESS = range(5)
# Rows of `Window.by_component`.
AMPLITUDE, SLOPE, CURVATURE, STEP = range(4)


class Residual(NamedTuple):
    by_scan: Singles
    """Each row is long enough for three periods, so that a shifted stretch need not wrap round."""
    by_phase: Singles
    """Each row repeats, so that a vector can start at any phase."""
    phase_of: NDArray[np.uint32]
    """Of the scans of two periods."""


# Rows of `Residual.by_scan`. The gradient is that of the log-likelihood, with respect to the ions
# at each drift time.
EXPECTED, VARIANCE, GRADIENT, BEST, BEST_SIGMA, SCRATCH, SPARE, THIRD = range(8)
# Rows of `Residual.by_phase`.
MEAN, NOISE, INFORMATION, SMOOTH_NOISE, SPARE_NOISE, LIMIT = range(6)


class Positions(NamedTuple):
    """The map of the narrowest window: where a segment's ions may come from. It has a row for each
    phase, and a last one for a segment that needs a map of its own."""

    phases: Records
    position: Singles
    ions: Singles
    """At those positions. Zeros fill up the last vector."""
    blocks: Integers
    """The first positions of the vectors of `by_position` that hold any."""
    by_position: Singles
    expected: Singles
    """μ, by slot."""
    slot_of: NDArray[np.uint32]
    """Of each scan."""


PHASE = np.dtype(
    [
        ("listed", "i8"),  # in `Positions.position`
        ("blocks", "i8"),
        ("flat", "f8"),  # ions of the background
        ("whole", "f8"),  # all ions
        ("weight", "f8"),  # in ions, against a segment's own counts
    ]
)


class Segment(NamedTuple):
    """Work space for sharing."""

    vectors: Singles
    """By slot or position."""
    slots: Integers
    """Of its points."""
    queue: Singles
    """The shares of a bin's segments, and their scans."""


class Progress(NamedTuple):
    """Of the present window of each level."""

    counts: Integers
    """Of its components."""
    widths: Integers
    """In bins, with its margins."""
    ends: Integers
    """The bin after the last that it decides."""


class Work(NamedTuple):
    components: Records
    """Levels × `MAX_COMPONENTS`."""
    shapes: Shapes
    window: Window
    residual: Residual
    positions: Positions
    segment: Segment
    progress: Progress


def allocate(model: Model) -> Work:
    """Most of this memory is never touched, and so never takes up any."""
    n, phases, scans = model.elements, model.phases, model.elements * model.phases
    length, slots, rows = padded(scans), padded(n) + WIDE, 1 + LEVELS * MAX_COMPONENTS
    # The extra vector keeps rows from competing for the same sets of the cache.
    stride, places = length + LANES, np.arange(2 * length + LANES, dtype=np.uint32)
    shapes = Shapes(aligned(rows, stride), aligned(rows, stride), aligned(2 * length + WIDE))
    shapes.patterns[0, :scans] = 1 / scans
    return Work(
        np.zeros((LEVELS, MAX_COMPONENTS), COMPONENT),
        shapes,
        Window(
            aligned(length),
            np.zeros(length, np.uint32),
            aligned(rows, padded(length // 2) + LANES),
            aligned(5, stride + WIDE),
            np.zeros(MAX_COMPONENTS, np.int64),
            aligned(4, MAX_COMPONENTS),
            aligned(MAX_COMPONENTS, MAX_COMPONENTS),
            aligned(MAX_COMPONENTS, MAX_COMPONENTS),
        ),
        Residual(
            aligned(8, 3 * length + 3 * WIDE + LANES),
            aligned(6, padded(3 * phases) + WIDE),
            places % np.uint32(phases),
        ),
        Positions(
            np.zeros(phases + 1, PHASE),
            aligned(phases + 1, slots),
            aligned(phases + 1, slots),
            np.zeros((phases + 1, slots // LANES), np.int64),
            aligned(phases + 1, slots),
            aligned(phases + 1, slots),
            places[:scans] // np.uint32(phases),
        ),
        Segment(aligned(4, slots), np.zeros(n, np.int64), aligned(2, (phases + 1) * slots)),
        Progress(*np.zeros((3, LEVELS), np.int64)),
    )
