"""The isotope patterns that an organic ion of a given mass can have."""

import math
from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from scipy import special

from acqd.analysis.baseline import Trace

ISOTOPE_STEP_DA = 1.003
DA_PER_HEAVY_ATOM = 1800.0
"""A peptide of this mass holds one heavy isotope on average."""
HALOGEN_DEFECT_DA = 0.009
"""Heavy chlorine and bromine fall this far short of two steps."""
HEAVIEST_HALOGENATED_DA = 1500.0

_CARBON_FACTORS = (0.35, 0.5, 0.7, 0.85, 1.0, 1.2, 1.45, 1.8)
"""Heavy isotopes for the mass, relative to a peptide: from fluorocarbons to aromatics."""
_CHLORINE, _BROMINE = Polynomial([0.7576, 0, 0.2424]), Polynomial([0.5069, 0, 0.4931])
_HALOGENS = [
    (_CHLORINE**chlorines * _BROMINE**bromines).coef
    for chlorines, bromines in product(range(7), range(5))
    if 0 < chlorines + bromines <= 6 and chlorines * bromines <= 2
]
_MASS_STEPS = 6
"""Patterns are computed for this many masses in each factor of e."""


def steps_either_side(mass_da: float) -> int:
    """How far the patterns reach from their middle."""
    return len(isotope_patterns(mass_da, halogens=False)[0][0]) // 2


def isotope_patterns(mass_da: float, halogens: bool) -> tuple[Trace, NDArray[np.bool_]]:
    """One pattern a row, and which of them have halogens.

    Each is scaled to 1 at its middle, where one of its tallest lines lies.
    """
    return _patterns(round(_MASS_STEPS * math.log(mass_da)), halogens)


@cache
def _patterns(mass_step: int, halogens: bool) -> tuple[Trace, NDArray[np.bool_]]:
    heavy_atoms = math.exp(mass_step / _MASS_STEPS) / DA_PER_HEAVY_ATOM
    reach = math.ceil(10 + 4 * math.sqrt(heavy_atoms))
    counts = np.arange(math.ceil(2 * heavy_atoms) + 2 * reach)
    means = heavy_atoms * np.array(_CARBON_FACTORS)[:, None]
    carbon = np.exp(counts * np.log(means) - means - special.gammaln(counts + 1))
    patterns = [*carbon]
    if halogens:
        patterns += [np.convolve(*pair)[: len(counts)] for pair in product(carbon[::2], _HALOGENS)]
    table = np.array(patterns)
    kind, line = np.nonzero(table >= 0.6 * table.max(axis=1, keepdims=True))
    padded = np.pad(table, ((0, 0), (reach, reach)))
    centred = padded[kind[:, None], line[:, None] + np.arange(2 * reach + 1)]
    return centred / table[kind, line][:, None], kind >= len(carbon)
