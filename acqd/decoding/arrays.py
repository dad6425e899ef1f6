"""Checks on the arrays that callers hand in."""

from typing import Any

import numpy as np
from scipy import sparse

from acqd.errors import InputError
from acqd.frame import MAX_BINS, MAX_SCANS, Intensities


def as_intensities(frame: Any) -> Intensities:
    """A NumPy array, or a csr array without duplicates. It may share memory with `frame`."""
    try:
        checked: Any = frame if sparse.issparse(frame) else np.asarray(frame)
    except ValueError:
        raise InputError("the rows of the frame differ in length") from None
    if checked.dtype.kind not in "biuf":
        raise InputError(f"the frame must hold real numbers, not {checked.dtype}")
    if checked.ndim not in (1, 2):
        raise InputError(
            f"the frame must be a trace or scans × bins; it has {checked.ndim} dimensions"
        )
    if any(size > most for size, most in zip(checked.shape, (MAX_SCANS, MAX_BINS), strict=False)):
        raise InputError(
            f"the frame's shape is {checked.shape}; the limit is {MAX_SCANS} × {MAX_BINS}"
        )
    if not isinstance(checked, np.ndarray):
        checked = _canonical(checked) if checked.ndim == 2 else checked.toarray()
    values = stored_values(checked)
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError("the frame holds NaN or infinite values")
    intensities: Intensities = checked
    return intensities


def stored_values(intensities: Intensities) -> Any:
    return intensities if isinstance(intensities, np.ndarray) else intensities.data


def as_rows(intensities: Intensities) -> Any:
    """A csr array that stores no zeros. A trace becomes one bin."""
    if isinstance(intensities, np.ndarray):
        table = intensities.reshape(len(intensities), intensities.size // len(intensities))
        places = np.flatnonzero(table != 0)
        scans, bins = np.divmod(places, max(table.shape[1], 1))
        offsets = np.searchsorted(scans, np.arange(len(table) + 1))
        return sparse.csr_array((table[scans, bins].astype(np.float64), bins, offsets), table.shape)
    if np.count_nonzero(intensities.data) < len(intensities.data):
        intensities = intensities.copy()
        intensities.eliminate_zeros()
    return intensities


def _canonical(frame: Any) -> Any:
    if frame.format == "csr":
        # scipy does not check this, and the kernels would write outside their arrays.
        if frame.nnz and not 0 <= frame.indices.min() <= frame.indices.max() < frame.shape[1]:
            raise InputError(f"the frame has points outside its {frame.shape[1]} bins")
        if frame.has_canonical_format and len(frame.data) == frame.nnz:
            return frame if isinstance(frame, sparse.csr_array) else sparse.csr_array(frame)
    # Widened first, because duplicates could overflow a small integer type.
    rows = sparse.csr_array(frame.astype(np.float64, copy=True))
    rows.sum_duplicates()
    return rows


def check_scans(shape: tuple[int, ...], elements: int) -> None:
    scans = shape[0]
    if scans and scans % elements == 0:
        return
    below = scans - scans % elements
    nearest = f"lengths are {below} and" if below else "length is"
    turned = len(shape) == 2 and shape[1] and shape[1] % elements == 0
    raise InputError(
        f"{scans} scans do not fit a sequence of {elements} elements: each element must last a "
        f"whole number of scans, so the nearest {nearest} {below + elements}"
        + ("; if the array is bins × scans, transpose it" if turned else "")
    )
