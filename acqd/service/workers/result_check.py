"""Checks a worker's result against its raw frame, before the result is stored."""

import numpy as np

from acqd.errors import InputError
from acqd.header import Axes
from acqd.methods import Method
from acqd.storage.acq.records import ResultRecord

_TOLERANCE = 1e-4
"""Relative to the sum of absolute values. Decoders work in float32, which rounds at 6e-8."""


def check_result(record: ResultRecord, raw_total: float, method: Method, axes: Axes) -> None:
    """Raises `AcqdError` if the result cannot be the decoding of that frame."""
    intensities, summary = record.unpack().intensities, record.summary
    scans = method.decoded_scans(axes) or intensities.shape[0]
    if intensities.shape != (shape := (scans, axes.bins) if axes.bins else (scans,)):
        raise InputError(f"its shape is {intensities.shape}, not {shape}")

    values = intensities if isinstance(intensities, np.ndarray) else intensities.data
    lowest, highest = values.min(initial=0), values.max(initial=0)
    if not np.isfinite([lowest, highest]).all():
        raise InputError("it holds values that are not finite")
    total = float(values.sum(dtype=float))
    magnitude = float(np.abs(values).sum(dtype=float)) if lowest < 0 else total
    if abs(total - summary.total) > _TOLERANCE * magnitude:
        raise InputError(f"it adds up to {total:.7g}, but its summary says {summary.total:.7g}")

    if method.conserves_total:
        if lowest < 0 and summary.decoder == "poisson":
            raise InputError("it holds negative counts")
        accounted = total + summary.unassigned
        if abs(accounted - raw_total) > _TOLERANCE * max(magnitude, abs(raw_total)):
            raise InputError(f"it accounts for {accounted:.7g} of a raw total of {raw_total:.7g}")
