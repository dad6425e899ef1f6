"""The arrays that the kernels work in. Each thread has its own."""

from typing import NamedTuple

import numpy as np

from acqd.decoding.poisson.model import MAX_COMPONENTS, VECTOR, WINDOW_BINS, Model
from acqd.jit import Doubles, Integers, Records, Singles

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
        ("slope", "f8"),  # of the log-likelihood, with respect to a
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
    """g, from a component's first scan."""
    patterns: Singles
    """E, by scan."""


class Window(NamedTuple):
    """The pooled counts of one window, and the fit at the scans that hold any."""

    counts: Singles
    """y, by scan."""
    filled: Integers
    """The scans that hold counts."""
    design: Singles
    """E of each component at those scans."""
    vectors: Singles
    """Work space at those scans."""
    hessian: Doubles


class Residual(NamedTuple):
    """By scan. Each is twice as long as a frame, so that a shifted slice need not wrap round."""

    expected: Singles
    variance: Singles
    gradient: Singles
    """Of the log-likelihood, with respect to the ions at each drift time."""
    vectors: Singles


# Rows of `Residual.vectors`. The first three repeat one value for each phase.
MEAN, NOISE, INFORMATION, SCRATCH, SPARE, BEST = range(6)


class Positions(NamedTuple):
    """The map of the narrowest window, by phase: where a segment's ions may come from."""

    listed: Integers
    position: Integers
    ions: Doubles
    vectors: Doubles
    """Work space by position."""
    slots: Singles
    """Work space by slot."""
    priors: Doubles
    """For each phase: the map's sum, and what it weighs in ions."""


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
    progress: Progress


def allocate(model: Model) -> Work:
    """Most of this memory is never touched, and so never takes up any."""
    n, phases = model.elements, model.phases
    padded, rows = -(-n * phases // VECTOR) * VECTOR, 1 + LEVELS * MAX_COMPONENTS

    def singles(*shape: int) -> Singles:
        return np.zeros(shape, np.float32)

    shapes = Shapes(np.empty((rows, padded), np.float32), np.empty((rows, padded), np.float32))
    shapes.patterns[0] = (np.arange(padded) < n * phases) / (n * phases)
    return Work(
        np.zeros((LEVELS, MAX_COMPONENTS), COMPONENT),
        shapes,
        Window(
            singles(padded),
            np.zeros(padded + 1, np.int64),
            singles(MAX_COMPONENTS, padded),
            singles(5, padded),
            np.zeros((MAX_COMPONENTS + 1, MAX_COMPONENTS)),
        ),
        Residual(singles(padded), singles(padded), singles(2 * padded), singles(6, 3 * padded)),
        Positions(
            np.zeros(phases + 1, np.int64),
            np.zeros((phases + 1, n), np.int64),
            np.zeros((phases + 1, n)),
            np.zeros((4, n * phases)),
            singles(2, -(-n // VECTOR) * VECTOR),
            np.zeros((phases + 1, 2)),
        ),
        Progress(*np.zeros((3, LEVELS), np.int64)),
    )
