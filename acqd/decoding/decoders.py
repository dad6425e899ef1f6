"""The entry points: check a frame, choose a decoder, and account for every count."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from acqd.decoding.arrays import as_intensities, check_scans, stored_values
from acqd.decoding.encoding import Encoding, shifts
from acqd.decoding.sequences import parse_sequence
from acqd.errors import InputError, suggest
from acqd.frame import Result

DecoderName: TypeAlias = Literal["inverse", "validated", "poisson"]


class MisfitWarning(UserWarning):
    """The sequence does not explain the data."""


def decode(
    frame: Any,
    sequence: str | ArrayLike,
    decoder: DecoderName | None = None,
    *,
    weights: ArrayLike | None = None,
    clip_level: float | None = None,
) -> Result:
    from acqd.decoding import kernels, segments

    names = get_args(DecoderName)
    if decoder is not None and decoder not in names:
        raise InputError(f"unknown decoder '{decoder}'; {suggest(str(decoder), names)}")
    bits = parse_sequence(sequence)
    raw = as_intensities(frame)
    check_scans(raw.shape, len(bits))
    values = stored_values(raw)
    signed = values.min(initial=0) < 0
    decoder = decoder or ("inverse" if signed else "poisson")
    if signed and decoder == "poisson":
        raise InputError("poisson needs counts, but the frame has negative values; use inverse")
    equal = weights is None or (isinstance(weights, str) and weights == "auto")
    encoding = Encoding(bits) if equal else Encoding.weighted(bits, weights)
    dense = isinstance(raw, np.ndarray)
    if dense and decoder == "inverse":
        spectrum = np.fft.rfft(raw.reshape(len(bits), -1).astype(float), axis=0)
        spectrum *= np.fft.rfft(encoding.inverse)[:, None]
        decoded = np.fft.irfft(spectrum, len(bits), axis=0).reshape(raw.shape)
        return Result(decoded, decoder, 0.0, encoding.weights)
    rows = sparse.csr_array(raw.reshape(len(raw), -1)) if dense else raw
    points = kernels.solve(
        segments.split(rows, len(bits)),
        shifts(encoding.shares),
        shifts(encoding.inverse),
        names.index(decoder),
    )
    decoded = segments.assemble(points, rows.shape)
    unassigned = float(values.sum(dtype=float) - points.value.sum())
    if dense:
        decoded = decoded.toarray().reshape(raw.shape)
    return Result(decoded, decoder, unassigned, encoding.weights)


def demultiplex(
    frame: Any,
    sequence: str | ArrayLike,
    decoder: DecoderName | None = None,
    *,
    weights: ArrayLike | None = None,
) -> Any:
    decoded = decode(frame, sequence, decoder, weights=weights).intensities
    return type(frame)(decoded) if sparse.issparse(frame) else decoded


def compile_kernels() -> None:
    """Compile every kernel, or load it from the cache, so that no later call has to wait."""
    decode([1, 1, 0], "110")
