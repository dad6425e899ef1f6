"""The entry points: check a frame, choose a decoder, and account for every count."""

import warnings
from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from acqd.decoding import dense, diagnosis
from acqd.decoding.arrays import as_intensities, as_rows, check_scans, stored_values
from acqd.decoding.encoding import Encoding, Measuring
from acqd.decoding.sequences import parse_sequence
from acqd.errors import InputError, suggest
from acqd.frame import Intensities, Result

DecoderName: TypeAlias = Literal["inverse", "validated", "poisson"]

_TOO_WEAK = "too few strong, unclipped ions to estimate packet weights; equal ones were used"


class MisfitWarning(UserWarning):
    """The sequence does not explain the data."""


def demultiplex(
    frame: Any,
    sequence: str | ArrayLike,
    decoder: DecoderName | None = None,
    *,
    weights: ArrayLike | None = None,
) -> Any:
    """Decode a trace or a scans × bins array, NumPy or `scipy.sparse`, into one of the same kind.

    The result is total ions, as float64. The frame is not changed.

    Args:
        frame: One period. The scans must be a whole multiple of the sequence's elements.
        sequence: `"maximal-7"`, `"legendre-127"`, or a string or array of 0 and 1.
        decoder: `"inverse"`, `"validated"` or `"poisson"`. If left out, `poisson`, or `inverse`
            for a frame with negative values.
        weights: The size of each packet, in the order of the 1s, `"equal"`, or `"auto"` to measure
            them. If left out, `poisson` measures them, and the others take them as equal.

    Raises `InputError` for input that cannot be decoded. `poisson` issues a `MisfitWarning` if the
    sequence does not fit the data. `decode` also returns the weights, warnings and what was left.
    """
    result = decode(frame, sequence, decoder, weights=weights)
    for warning in result.warnings:
        if result.decoder == "poisson" and warning.startswith(diagnosis.MISFIT):
            warnings.warn(warning, MisfitWarning, stacklevel=2)
    kind: Any = type(frame)
    return kind(result.intensities) if sparse.issparse(frame) else result.intensities


def decode(
    frame: Any,
    sequence: str | ArrayLike,
    decoder: DecoderName | None = None,
    *,
    weights: ArrayLike | None = None,
    clip_level: float | None = None,
    neighbours: Any = None,
) -> Result:
    """As `demultiplex`, but returns a `Result`. Any sparse frame comes back as a csr array.

    `clip_level` is the value at which the detector clips. If left out, it is sought in the data.
    `neighbours` is the raw sum of nearby frames, without this one. It tells `poisson` where ions
    are, so that weak ones are kept. The result still holds only this frame's counts.
    """
    bits, raw = parse_sequence(sequence), as_intensities(frame)
    check_scans(raw.shape, len(bits))
    values = stored_values(raw)
    smallest, largest = float(values.min(initial=0)), float(values.max(initial=0))
    named = weights if isinstance(weights, str) else None
    decoder = _choose(decoder, smallest < 0, named == "auto")
    is_given = weights is not None and named not in ("auto", "equal")
    encoding = (
        Encoding.weighted(bits, weights) if weights is not None and is_given else Encoding(bits)
    )
    measuring: Measuring = "on request" if named == "auto" else "no"
    if weights is None and decoder == "poisson":
        measuring = "by default"
    clip_level = clip_level or diagnosis.find_clip_level(values, largest, int(bits.sum()))

    if isinstance(raw, np.ndarray) and decoder == "inverse" and measuring == "no":
        segments = dense.strongest_segments(raw, len(bits), diagnosis.SEGMENTS, smallest < 0)
        notes = diagnosis.misfit_warnings(segments, encoding, smallest < 0)
        result = Result(dense.invert(raw, encoding), decoder, 0.0, encoding.weights, notes)
    else:
        others = _as_neighbours(neighbours, raw) if decoder == "poisson" else None
        result = _decode_sparse(as_rows(raw), decoder, encoding, measuring, clip_level, others)
        if isinstance(raw, np.ndarray):
            table = sparse.csr_array(result.intensities).toarray()
            result = replace(result, intensities=table.reshape(raw.shape))

    notes = result.warnings + diagnosis.clipping_warnings(
        values, max(largest, -smallest), clip_level
    )
    if named == "auto" and result.weights is None and result.noise_model != "none":
        notes += (_TOO_WEAK,)
    total = float(values.sum(dtype=np.float64))
    left = 0.0 if decoder == "inverse" else total - float(stored_values(result.intensities).sum())
    return replace(
        result,
        unassigned=left if abs(left) > 1e-9 * abs(total) else 0.0,
        warnings=notes,
        noise_model="gaussian" if smallest < 0 else result.noise_model,
    )


def compile_kernels() -> None:
    """Compile the default decoder, or load it from the cache, so that no frame has to wait."""
    decode(sparse.csr_array([[2, 0], [1, 0], [0, 1]]), "110")


def _choose(decoder: DecoderName | None, is_signed: bool, is_auto: bool) -> DecoderName:
    names = get_args(DecoderName)
    if decoder is not None and decoder not in names:
        raise InputError(f"unknown decoder '{decoder}'; {suggest(str(decoder), names)}")
    if is_signed and (decoder == "poisson" or is_auto):
        needs = "poisson needs" if decoder == "poisson" else "automatic weights need"
        remedy = "use inverse" if decoder == "poisson" else "give the weights, or leave them out"
        raise InputError(f"{needs} counts, but the frame has negative values; {remedy}")
    return decoder or ("inverse" if is_signed else "poisson")


def _as_neighbours(neighbours: Any, raw: Intensities) -> Any:
    if neighbours is None:
        return None
    others = as_intensities(neighbours)
    if others.shape != raw.shape:
        raise InputError(f"the neighbours' shape is {others.shape}, and the frame's {raw.shape}")
    return as_rows(others) if stored_values(others).min(initial=0) >= 0 else None


def _decode_sparse(
    raw: Any,
    decoder: DecoderName,
    encoding: Encoding,
    measuring: Measuring,
    clip_level: float | None,
    neighbours: Any,
) -> Result:
    # These import numba, which a dense linear inverse can do without.
    from acqd.decoding import linear, samples
    from acqd.decoding.columns import sort_by_bin
    from acqd.decoding.poisson.frames import decode_frame
    from acqd.decoding.survey import Survey

    columns = sort_by_bin(raw, len(encoding.bits), None if decoder == "poisson" else np.float64)
    strips = samples.strongest_strips(columns, diagnosis.SEGMENTS, bins=1)
    segments = samples.strongest_segments(strips, diagnosis.SEGMENTS, each=4).values
    # Before any weights are measured, since they could hide a wrong sequence.
    misfits = diagnosis.misfit_warnings(segments, encoding, bool(raw.data.min(initial=0) < 0))
    if decoder == "poisson":
        result = decode_frame(raw, columns, encoding, measuring, clip_level, neighbours)
        return replace(result, warnings=misfits)
    if measuring != "no":
        survey = Survey(columns, encoding, clip_level)
        survey.measure_weights(trusts_one_ion=True)
        encoding = survey.encoding
    decoded = (linear.invert if decoder == "inverse" else linear.validate)(columns, encoding)
    return Result(decoded, decoder, 0.0, encoding.weights, misfits)
