"""`poisson` for a whole frame: takes off any offset, measures the model, and solves it."""

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array

from acqd.decoding import linear, noise, samples
from acqd.decoding.arrays import as_rows
from acqd.decoding.columns import Columns, sort_by_bin
from acqd.decoding.encoding import Encoding, Measuring
from acqd.decoding.poisson.model import FINE_SIGMA_SCANS, OWN_SHAPE_IONS, Model
from acqd.decoding.poisson.solver import solve
from acqd.decoding.segments import Doubles, invert
from acqd.decoding.survey import Survey
from acqd.frame import Result

_ROUNDING = 1e-11  # of the largest value
_SINGLE_ROUNDING = 1e-6
_FEW_ZEROS = 0.02
"""With fewer empty values than this, zero is not the data's floor but the tail of its noise."""


def decode_frame(
    raw: Any,
    columns: Columns,
    encoding: Encoding,
    measuring: Measuring,
    clip_level: float | None,
    neighbours: Any,
) -> Result:
    """`raw` and `neighbours` are csr arrays, and `columns` is `raw` sorted."""
    n, size = len(encoding.bits), raw.shape[0] * raw.shape[1]
    if not raw.nnz:
        return Result(raw.astype(np.float64), "poisson", weights=encoding.weights)
    if (exact := _noiseless(raw, columns, encoding)) is not None:
        return Result(exact, "poisson", weights=encoding.weights, noise_model="none")

    recorded, is_gaussian, added = columns.total, False, 0.0
    if raw.nnz > (1 - _FEW_ZEROS) * size and noise.has_baseline(_strongest(columns), encoding):
        # Every scan holds plenty, so neighbouring frames have nothing to add.
        values, neighbours = raw.toarray().astype(np.float64), None
        offset = values.min()
        values -= offset
        if not values.any():
            return Result(csr_array(raw.shape), "poisson", weights=encoding.weights)
        if np.count_nonzero(values) > (1 - _FEW_ZEROS) * size:
            segments = _strongest(sort_by_bin(as_rows(values), n))
            added, is_gaussian = noise.pedestal(segments, encoding)
        columns = sort_by_bin(as_rows(values + added), n)
        clip_level = clip_level and clip_level - offset + added

    pooled = columns
    if neighbours is not None and neighbours.nnz:
        pooled = sort_by_bin(as_rows(raw.astype(np.float64) + neighbours), n)
    survey = Survey(pooled, encoding, clip_level)
    if measuring != "no":
        survey.measure_weights(measuring == "on request")
    models, noise_model = survey.models(added > 0)
    model, encoding = next(iter(models.values())), survey.encoding
    decoded, ambiguities = solve(models, columns, pooled)
    if raw.shape[1] == 1 and model.peak_sigma_scans >= FINE_SIGMA_SCANS:
        decoded = _smooth_weak_scans(decoded, model)
    if added:  # the noise of the pedestal must not make a bin hold more than was recorded
        assigned = decoded.sum(axis=0)
        decoded.data *= (recorded / np.maximum(assigned, np.maximum(recorded, 1e-300)))[
            decoded.indices
        ]
    return Result(
        decoded,
        "poisson",
        weights=encoding.weights,
        noise_model="gaussian" if is_gaussian else noise_model,
        ion_intensity=None if is_gaussian else model.ion_intensity,
        ambiguities=ambiguities,
    )


def _strongest(columns: Columns) -> Doubles:
    """All the segments of the strongest few bins."""
    strips = samples.strongest_strips(columns, 8, bins=1).values
    return strips.transpose(0, 2, 1).reshape(-1, columns.elements)


def _noiseless(raw: Any, columns: Columns, encoding: Encoding) -> Any:
    """The linear inverse, if it is nowhere negative: then no other fit is as likely. Else None."""
    n, rounding = len(encoding.bits), _ROUNDING * float(raw.data.max())
    strongest = int(columns.total.argmax())
    segments = np.zeros(columns.phases * n)
    points = columns.points[columns.start[strongest] : columns.start[strongest + 1]]
    segments[points["scan"]] = points["value"]
    lowest = invert(segments.reshape(n, -1).T, encoding.shares).min()
    if lowest < -n * _SINGLE_ROUNDING * segments.max():
        return None
    if linear.has_sparse_segment(columns, int(encoding.bits.sum())):
        return None
    inverse = linear.invert(sort_by_bin(raw, n, np.float64), encoding)
    lowest = float(inverse.data.min())
    if lowest < -n * rounding:
        return None
    if inverse.nnz == raw.shape[0] * raw.shape[1] and encoding.bits.sum() > 1:
        # An offset also keeps the inverse positive. It leaves a floor, or the thin tail of noise.
        low, middle, high = np.quantile(inverse.data, (0.25, 0.5, 0.75))
        if low - lowest <= n * rounding:
            inverse.data -= lowest
            inverse.data[inverse.data <= n * rounding] = 0
        elif lowest > middle / 4 or low - lowest > 0.8 * (high - low):
            return None
    inverse.data[inverse.data < 0] = 0
    inverse.eliminate_zeros()
    return inverse


def _smooth_weak_scans(trace: Any, model: Model) -> Any:
    ions = trace.toarray()[:, 0]
    own = ions * ions / (ions + OWN_SHAPE_IONS * model.ion_intensity)
    spread = gaussian_filter1d(ions - own, model.peak_sigma_scans / FINE_SIGMA_SCANS, mode="wrap")
    return csr_array((own + spread)[:, np.newaxis])
