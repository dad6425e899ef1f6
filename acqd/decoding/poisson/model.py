"""The model behind the `poisson` decoder, and every threshold that it uses.

**The measurement.** A sequence of N elements, each P scans long, gives frames of S = N·P scans.
Element m lets in the share k[m] of the ions. With x[s] ions of drift time s in a TOF bin, and a
flat background of f ions, the expected raw value is

    μ[s] = Σ_m k[m] · x[s − m·P] + f / S                                                    (1)

Raw values y are in units of one ion's intensity, so they are Poisson counts. Packets are never
quite the size that k says, so every test of significance allows for a variance of

    v[s] = μ[s] + Σ_c ρ_c · (a_c · E_c[s])²,  ρ_c = packet error² × scans that share it     (2)

**The map.** In a window of neighbouring bins, x is a sum of components, x = Σ_c a_c · g_c. Each has
a_c ions and a drift profile g_c, which (1) turns into the raw pattern E_c. A profile is a Gaussian
of any width, and follows the counts wherever they are high enough to show another shape. The
amplitudes maximise the likelihood times a gamma prior with shape α_c and mode ā_c:

    Σ_s E_c[s] · (y[s] − μ[s]) / μ[s] + α_c / a_c − α_c / ā_c = 0                           (3)

Windows are fitted from wide to narrow. Each inherits the components of the wider window around it,
with their amplitudes there as ā. An inherited component is never tested, so a weak isotope or a
flank shares the profile of its whole ion, and chemical noise keeps the shape that a thousand bins
show. Isotopes follow each other, so a species is also handed on to the next windows of higher m/z.
A window adds a component where the residual, decoded and smoothed, stands out from its noise.

**Sharing.** Decoding never changes a bin's total. Each raw value is shared among the drift times
that it can have come from, and the background, in proportion to the map:

    n[s] = x[s] · Σ_m k[m] · y[s + m·P] / μ[s + m·P]                                        (4)

Where a segment (one bin, one phase s mod P) has enough ions to disagree with the map, x is replaced
by n plus a few ions in the map's proportions, and (4) is repeated. The result is n.

**Mirrors.** In a maximal sequence, any two shifts XOR to a third. Beside a strong ion, a weak one
and its mirror at that third shift fill the same empty slots. The weak ion is divided between the
two places by their probabilities, and the region is reported if either could be right.

`reference.py` is this model in plain NumPy, and `kernels/` is the same, compiled.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acqd.decoding.encoding import Encoding, shifts
from acqd.decoding.sequences import mirror_offsets
from acqd.simd import LANES, WIDE

WINDOW_BINS = (1024, 256, 64, 12)
"""The most bins that a window decides, at each level. The last holds a TOF peak, and the one before
it an ion's isotopes."""
MARGIN_BINS = (512, 64, 20, 1)
"""A window also sees this many bins on either side."""
CUT_BINS = 8
"""A window ends at the lowest point of the mass spectrum among its last so many bins."""
ISOTOPE_LEVEL, PEAK_LEVEL = 2, 3
"""The levels before these look only for broad features, with strong bins weighted down."""
NARROW_FRAME_BINS = 128
"""A frame that spans no more, such as a trace, has no use for those first levels."""
MEMORY_BINS = 64
"""A species is handed on until it has not stood out for this long: 1 m/z, with 1 ns bins."""
EXCESS_SIGMAS = 1.2
"""A window is searched only if its ions exceed its flat background by this much. A peak that can be
placed exceeds it by 2.5 or more."""
BROAD_WIDTHS = 3.0
"""A component is broad if it is this many times as wide as the frame's sharp peaks."""

LEAST_PACKET_ERROR = 0.02
"""The least that is assumed. In a real frame, the packets of strong ions differ by 8 %."""
UNKNOWN_PACKET_ERROR = 0.15
"""Assumed where no ion is strong enough to show it: the spread of real packets about equal ones."""

PROPOSAL_Z2 = 11.0
"""A component is tried where the smoothed residual reaches this squared z-score (z = 3.3)."""
POSITION_Z2 = 10.0
"""It stays if its amplitude reaches this squared z-score. A lone ion's z² is its number of counts,
and ten counts fit a wrong position by chance once in 2¹⁰ tries."""
LOG_LIKELIHOOD_GAIN = 14.0
"""It must also gain this much. A window has about a thousand places and widths for a peak (e⁷), so
noise adds one to about one window in a thousand (e⁻⁷)."""
LEAST_BACKGROUND_SHARE = 0.05
"""The gain is worked out for at least this much background, so that a count adds at most 2.2."""
CROWDED_GAIN = 8.5
"""Enough in a crowd of species, where most windows hold a new one. Noise then adds one to about a
window in a hundred."""
CROWD_COMPONENTS = 3
"""A crowd is so many sharp components in the window of an ion's isotopes."""
RIVAL_Z2_SHARE = 1 / 6
"""In one round, proposals this much weaker than the best wait, since they may be its ghosts."""
RESHAPE_CHI2 = 8.0
"""A profile changes if the counts differ from it by this χ²: 2 % by chance, for two parameters."""
RESHAPE_SHARE = 0.02
"""It also has to change by this much of itself, which is less than packets can be trusted."""
RESHAPE_IONS = 300.0
"""With fewer ions than this, and than expected, an inherited profile is left as it is."""
LARGE_RESHAPE = 4.0
"""After a change of this many times the least, the residual is examined again."""
PROPOSAL_INTERVAL = 3
"""While profiles still change that much, their misfit would look like new components. So those are
sought only in every third round."""
SAME_WIDTH = 1.6
"""Widths are tried in steps of two. One within this factor of the frame's own is taken as that."""
OWN_SHAPE_IONS = 20.0
"""A scan with this many ions trusts its own count (to 22 %) as much as the Gaussian."""
FINE_SIGMA_SCANS = 4.0
"""In a trace whose peaks have this σ or more, weak scans are averaged over σ / 4. That widens a
peak by at most 3 %, and keeps the shot noise of its tail from looking like a row of peaks."""

SHARP_PRIOR_IONS = 0.25
"""α of a sharp component: weak, since its ions may all lie in one of four narrower windows."""
SHARP_SHARE = 0.5
"""ā of a sharp component, over its ions in the wider or the last window."""
BROAD_PRIOR_IONS = 2.0
"""α of a broad one, which changes less from window to window."""
FLAT_PRIOR_IONS = 16.0
"""α of the flat background, which changes least, and which a narrow window can hardly measure."""
FLAT_SIGMAS = 3.3
"""Under a broad feature, a flat background within this many standard deviations of zero is mostly
that feature's noise. The widest window hands down only a fifth of it."""
NEW_PRIOR_IONS = 0.01
"""α of a new component, which only keeps its amplitude above zero."""
SEGMENT_PRIOR_IONS = 8.0
"""What the map weighs against a segment's own counts, for each position that the map fills."""

FADED_IONS = 0.2
"""A component with fewer ions than this is not handed down to narrower windows."""
LEAST_IONS = 0.02
LEAST_SHARE = 0.01
"""A position with fewer ions than the first, and less than this share of the largest in its phase,
is left out of the map."""
LUMP_IONS = 0.5
"""Smaller shares are gathered into lumps of up to this size, at positions drawn evenly from among
them. Else a count of chemical noise would become fifty points. The variance that this adds is less
than half that of counting."""
MISFIT_SIGMAS = 10.0
"""A segment whose χ² against the map is this far out starts from its own linear inverse."""
MISFIT_PACKET_SIGMAS = 3.0
MISFIT_FLAT_SHARE = 0.05
"""In that χ², packets may be off by so many times their error, as long as the background takes less
than this share of the segment."""
SETTLED_CHI2 = 2.0
"""Sharing stops after a step this small, which is within the noise of its counts."""
INVERSE_SIGMAS = 4.0
"""A value of the linear inverse is taken for an ion at this many times its noise."""
AMBIGUOUS_PROBABILITY = 0.01
"""A region is reported if its ions are at least this likely to belong at their mirror."""

GAUSSIAN_SCANS = 2 * math.sqrt(math.pi)
"""A Gaussian has the same 1 / Σg² as a box of this many scans for each σ."""
MAX_COMPONENTS = 48
MAX_ROUNDS = 16
MAX_NEWTON_STEPS = 12
MAX_SHARING_STEPS = 100


class Model(NamedTuple):
    """What is known about a frame before its map is fitted."""

    elements: int
    phases: int
    delays: NDArray[np.int64]
    """Of each packet, in scans. Neighbours are kept apart, since overlapping writes are slow."""
    packets: NDArray[np.float32]
    """k of each packet."""
    shares: NDArray[np.float32]
    """k of each element, twice over: position j gives `shares[N - j + i]` to slot i."""
    shares_by_position: NDArray[np.float32]
    """The same, reversed: slot i gets `shares_by_position[N - i + j]` from position j."""
    inverse: NDArray[np.float32]
    """The first column of the inverse of k's circulant, likewise."""
    mirror: NDArray[np.int64]
    """For an ion d elements after another, the offset of its mirror. -1 if it has none."""
    ion_intensity: float
    packet_error: float
    """The relative standard deviation of a packet's size about k."""
    peak_sigma_scans: float
    """The width of the frame's sharp peaks."""
    clip_level: float


def make_model(
    encoding: Encoding,
    phases: int,
    ion_intensity: float,
    packet_error: float,
    peak_sigma_scans: float,
    clip_level: float = np.inf,
) -> Model:
    opened = np.flatnonzero(encoding.bits)
    opened = opened[np.argsort(opened * phases % LANES, kind="stable")]
    return Model(
        len(encoding.bits),
        phases,
        opened.astype(np.int64) * phases,
        encoding.shares[opened].astype(np.float32),
        _as_table(encoding.shares),
        _as_table(np.roll(encoding.shares[::-1], 1)),
        _as_table(encoding.inverse),
        mirror_offsets(encoding.bits),
        float(ion_intensity),
        float(packet_error),
        float(peak_sigma_scans),
        float(clip_level),
    )


def _as_table(column: NDArray[np.float64]) -> NDArray[np.float32]:
    return np.concatenate((shifts(column), np.zeros(WIDE)), dtype=np.float32)
