"""Writes the drift or mass spectrum of a recording as a CSV file of two columns."""

from pathlib import Path

import numpy as np

from acqd.errors import FileError
from acqd.runs import Run
from acqd.runs.spectra import Window, drift_spectrum, mass_spectrum
from acqd.storage.atomic import atomic_output
from acqd.storage.formats import check_output
from acqd.storage.profile import with_zeros_beside


def write_spectrum(
    run: Run,
    path: Path,
    *,
    of_masses: bool,
    frames: list[int] | None = None,
    drift_ms: Window = None,
    mz: Window = None,
    force: bool = False,
) -> tuple[str, ...]:
    """The decoded sum of `frames`, within the windows. Returns the warnings of its decoding."""
    if path.suffix.lower() != ".csv":
        raise FileError(f"{path}: a spectrum's name must end in .csv")
    check_output(path, run.path, force)
    axes, result = run.frame_axes(run.summable(frames)[0][0]), run.result(None, frames)
    spectrum = mass_spectrum if of_masses else drift_spectrum
    coordinate, values = spectrum(result.intensities, axes, drift_ms, mz)
    rows = np.arange(len(values))
    if of_masses:  # long runs of zeros are left out, to keep the file small
        held = np.union1d(np.flatnonzero(values), rows[[0, -1]])
        rows, values = with_zeros_beside(held, values[held], len(values))
    heading = f"{coordinate.name},intensity"
    with atomic_output(path, force) as temporary:
        table = np.column_stack([coordinate.values[rows], values])
        np.savetxt(temporary, table, "%.12g", ",", header=heading, comments="")
    return result.warnings
