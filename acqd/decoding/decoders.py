"""The entry points: check a frame, choose a decoder, and account for every count."""

import warnings
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from acqd.decoding import dense, diagnosis
from acqd.decoding.arrays import as_intensities, as_rows, check_scans, stored_values
from acqd.decoding.encoding import Encoding
from acqd.decoding.sequences import parse_sequence
from acqd.errors import InputError, suggest
from acqd.frame import Intensities, Result

DecoderName: TypeAlias = Literal["inverse", "validated", "poisson"]

_TOO_WEAK = "too few strong, unclipped ions to estimate packet weights; equal ones were used"


class MisfitWarning(UserWarning):
    """The sequence does not explain the data."""


class _Job(NamedTuple):
    raw: Intensities
    decoder: DecoderName
    encoding: Encoding
    fits_weights: bool
    smallest: float
    largest: float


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
        weights: The size of each packet, in the order of the 1s, or `"auto"` to estimate them.

    Raises `InputError` for input that cannot be decoded. `poisson` issues a `MisfitWarning` if the
    sequence does not fit the data. `decode` also returns the weights, warnings and what was left.
    """
    job = _prepare(frame, sequence, decoder, weights)
    decoded, _, misfits = _run(job, None, checks_fit=job.decoder == "poisson")
    for misfit in misfits:
        warnings.warn(misfit, MisfitWarning, stacklevel=2)
    kind = type(frame)
    return kind(decoded) if sparse.issparse(frame) else decoded


def decode(
    frame: Any,
    sequence: str | ArrayLike,
    decoder: DecoderName | None = None,
    *,
    weights: ArrayLike | None = None,
    clip_level: float | None = None,
) -> Result:
    """As `demultiplex`, with an account of the frame. Any sparse frame comes back as a csr array.

    `clip_level` is the value at which the detector clips. If left out, it is sought in the data.
    """
    job = _prepare(frame, sequence, decoder, weights)
    values, level = stored_values(job.raw), clip_level or _clip_level(job)
    decoded, encoding, notes = _run(job, level, checks_fit=True)
    notes += diagnosis.clipping_warnings(values, max(job.largest, -job.smallest), level)
    if job.fits_weights and encoding.weights is None:
        notes += (_TOO_WEAK,)
    total = float(values.sum(dtype=np.float64))
    left = 0.0 if job.decoder == "inverse" else total - float(stored_values(decoded).sum())
    unassigned = left if abs(left) > 1e-9 * abs(total) else 0.0
    return Result(decoded, job.decoder, unassigned, encoding.weights, notes)


def compile_kernels() -> None:
    """Compile every kernel, or load it from the cache, so that no later call has to wait."""
    for decoder in get_args(DecoderName):
        decode(sparse.csr_array([[1], [1], [0]]), "110", decoder)


def _prepare(
    frame: Any, sequence: str | ArrayLike, decoder: DecoderName | None, weights: ArrayLike | None
) -> _Job:
    names = get_args(DecoderName)
    if decoder is not None and decoder not in names:
        raise InputError(f"unknown decoder '{decoder}'; {suggest(str(decoder), names)}")
    bits = parse_sequence(sequence)
    raw = as_intensities(frame)
    check_scans(raw.shape, len(bits))
    values = stored_values(raw)
    smallest, largest = float(values.min(initial=0)), float(values.max(initial=0))
    named = weights if isinstance(weights, str) else None
    if smallest < 0 and (decoder == "poisson" or named == "auto"):
        needs = "poisson needs" if decoder == "poisson" else "automatic weights need"
        remedy = "use inverse" if decoder == "poisson" else "give the weights, or leave them out"
        raise InputError(f"{needs} counts, but the frame has negative values; {remedy}")
    if weights is None or named in ("auto", "equal"):
        encoding = Encoding(bits)
    else:
        encoding = Encoding.weighted(bits, weights)
    chosen = decoder or ("inverse" if smallest < 0 else "poisson")
    return _Job(raw, chosen, encoding, named == "auto", smallest, largest)


def _clip_level(job: _Job) -> float | None:
    opens = int(job.encoding.bits.sum())
    return diagnosis.find_clip_level(stored_values(job.raw), job.largest, opens)


def _run(
    job: _Job, clip_level: float | None, checks_fit: bool
) -> tuple[Intensities, Encoding, tuple[str, ...]]:
    raw, encoding, bits, is_signed = job.raw, job.encoding, job.encoding.bits, job.smallest < 0
    sample: NDArray[np.float64] = np.empty((0, len(bits)))
    decoded: Intensities
    if isinstance(raw, np.ndarray) and job.decoder == "inverse" and not job.fits_weights:
        decoded = dense.invert(raw, encoding)
        if checks_fit:
            sample = dense.strongest_segments(raw, len(bits), diagnosis.SEGMENTS, is_signed)
        return decoded, encoding, diagnosis.misfit_warnings(sample, encoding, is_signed)

    from acqd.decoding import calibration, linear, poisson, strips, survey

    grouped = strips.split(as_rows(raw), len(bits))
    strays = survey.Strays()
    if job.largest and (job.decoder == "poisson" or job.fits_weights):
        strays = survey.measure_strays(grouped, int(bits.sum()), job.largest)
    if checks_fit:
        sample = survey.strongest_segments(grouped, diagnosis.SEGMENTS)
    # Before any weights are fitted, since they could hide a wrong sequence.
    misfits = diagnosis.misfit_warnings(sample, encoding, is_signed)
    if job.fits_weights:
        level = clip_level or _clip_level(job)
        encoding = calibration.calibrate(grouped, bits, strays.ion, level) or encoding
    if job.decoder == "poisson":
        decoded = poisson.solve(grouped, encoding, strays)
    else:
        decoded = (linear.invert if job.decoder == "inverse" else linear.validate)(
            grouped, encoding
        )
    if isinstance(raw, np.ndarray):
        decoded = sparse.csr_array(decoded).toarray().reshape(raw.shape)
    return decoded, encoding, misfits
