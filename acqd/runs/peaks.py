"""The peak list of a recording: its frames summed, decoded and searched."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.sparse import csr_array

from acqd.analysis.calibration import Calibrants, Calibration, LineFit, calibrated_peaks
from acqd.analysis.listing import list_peaks
from acqd.analysis.peaks import PeakList
from acqd.errors import FileError, InputError
from acqd.frame import Flag, Intensities, Result
from acqd.header import Header
from acqd.storage.atomic import atomic_output
from acqd.storage.text.encoding import read_toml

if TYPE_CHECKING:
    from acqd.runs import Run


@dataclass(frozen=True)
class SummedSpectrum:
    """All that a peak list needs of some of a run's frames."""

    header: Header
    result: Result
    clipped: "Intensities | None"

    @classmethod
    def read(cls, run: "Run", frames: Iterable[int] | None = None) -> Self:
        chosen = None if frames is None else list(frames)
        numbers, _ = run.summable(chosen)
        result = run.result(frames=chosen)
        header = run.header.model_copy(
            update={"axes": run.frame_axes(numbers[0]), "drift_tube": run.conditions(numbers)}
        )
        return cls(header, result, _clipped(run, numbers, result))

    def peaks(
        self, saved: Calibration, known: Calibrants, **options: Any
    ) -> tuple[PeakList, Calibration, list[LineFit]]:
        """As `calibrated_peaks`. `options` are those of `find_peaks`."""
        options.setdefault("clipped", self.clipped)
        search = partial(list_peaks, self.result, **options)
        return calibrated_peaks(search, self.header, saved, known)


def run_peaks(
    run: "Run",
    frames: Iterable[int] | None = None,
    *,
    calibration: str | os.PathLike[str] | None = None,
    **options: Any,
) -> PeakList:
    """The peaks in the decoded sum of `frames`. `options` are those of `find_peaks`.

    `calibration` is a file that `acqd peaks --save-calibration` wrote.
    """
    saved = load_calibration(Path(calibration)) if calibration else Calibration()
    spectrum = SummedSpectrum.read(run, frames)
    peaks = spectrum.peaks(saved, Calibrants(), **options)[0]
    peaks.warnings[:0] = spectrum.result.warnings
    return peaks


def load_calibration(path: Path) -> Calibration:
    try:
        calibration = Calibration.parse(read_toml(path))
    except InputError as error:
        raise FileError(f"{path} is not a calibration: {error}") from None
    if calibration == Calibration():
        raise FileError(f"{path} is not a calibration: it has no mz or ccs table")
    return calibration


def save_calibration(calibration: Calibration, path: Path, force: bool) -> None:
    with atomic_output(path, force) as temporary:
        temporary.write_text(calibration.to_toml(), encoding="utf-8")


def _clipped(run: "Run", numbers: list[int], result: Result) -> "Intensities | None":
    """Where the raw frames reached the detector's limit."""
    clipped: Intensities | None = None
    entries, first = run.entries, run.setup(numbers[0])
    for number in numbers:
        if Flag.SATURATED in entries[number].flags and entries[number].total is not None:
            size: Any = abs(first.aligned(run.raw(number).intensities, run.setup(number)))
            # A detector that names no limit has reached it at its highest values.
            level = run.frame_axes(number).clip_level or 0.98 * size.max() or math.inf
            clipped = size >= level if clipped is None else clipped + (size >= level)
    if clipped is None or result.decoder == "none":
        return clipped
    # Decoding spreads a clipped value over all drift times.
    anywhere = np.asarray(clipped.sum(axis=0))[np.newaxis]
    return anywhere if anywhere.ndim == 1 else csr_array(anywhere)
