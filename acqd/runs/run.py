"""Reads a recording's frames, sums them and decodes them."""

import io
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from acqd.errors import FileError, InputError
from acqd.frame import OUT_OF_STEP, Flag, Frame, Intensities, Result, RunningSum
from acqd.header import Axes, DriftTube, Header, Verdict
from acqd.readings import ReadingSummary, measured_tube, reading_warnings, summarize_readings
from acqd.runs import spectra
from acqd.runs.decoding import FrameDecoder, parse_overrides
from acqd.runs.neighbours import DEFAULT_NEIGHBOURS, Neighbours, with_neighbours
from acqd.runs.spectra import Window
from acqd.runs.totals import ResultTotals, flag_warnings, left_out_warnings
from acqd.storage.acq.reader import FrameEntry
from acqd.storage.formats import open_recording
from acqd.storage.recording import Follow, NotStartedError
from acqd.storage.uimf.frame_setup import FrameSetup

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from acqd.analysis.peaks import Peak

Track: TypeAlias = Callable[[list[int]], Iterable[int]]


def open_run(
    path: str | os.PathLike[str],
    *,
    sequence: Any = None,
    weights: Any = None,
    sweep_hz: tuple[float, float] | None = None,
    column: str | int | None = None,
) -> "Run":
    """Open an `.acq` (also while it is acquired), UIMF, CSV, LabVIEW or TDMS file.

    `sequence` and `weights` are as for `demultiplex`, and replace those that the file names.
    `sweep_hz` decodes a two-gate Fourier trace: the frequencies of its first and last rows.
    `column` is the heading, or the number from 1, of the signal in a file that has several.
    """
    decoding = {"sequence": sequence, "weights": weights, "sweep_hz": sweep_hz}
    return Run(Path(path), decoding, column)


def open_when_started(open_file: Callable[[], "Run"], timeout_s: float) -> "Run":
    """Waits for a file that is to be followed to appear, and to get its first scans."""
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            return open_file()
        except NotStartedError as error:
            if time.monotonic() > deadline:
                raise FileError(f"{error}, after {timeout_s:g} s") from error
        time.sleep(0.05)


class Run:
    """Frames are read when they are asked for. `docs/python.md` has examples."""

    def __init__(
        self,
        path: Path,
        decoding: Mapping[str, Any] = {},
        column: str | int | None = None,
        follow: Follow | None = None,
    ) -> None:
        """`decoding` holds keys of the method to replace. None leaves a key as it is."""
        overrides = parse_overrides(decoding)
        self.track: Track = iter
        """Wraps the frame numbers of a long loop. Replace it to show progress."""
        self._known: dict[int, FrameEntry] = {}
        self._settled = False
        self._last_sum: tuple[list[tuple[int, float | None]], Intensities] | None = None
        self.recording = open_recording(path, column, follow)
        try:
            self._decoder = FrameDecoder(self.recording, overrides)
        except InputError:
            self.recording.close()
            raise

    def close(self) -> None:
        self.recording.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Run {self.path.name}: {len(self.frame_numbers)} frames>"

    @property
    def path(self) -> Path:
        return self.recording.path

    @property
    def header(self) -> Header:
        return self._decoder.header

    @property
    def axes(self) -> Axes:
        return self.header.axes

    @property
    def drift_ms(self) -> NDArray[np.float64]:
        """Of each scan of a raw frame. A decoded frame has the first so many."""
        return self.axes.drift_ms(np.arange(self.axes.scans))

    @property
    def mz(self) -> NDArray[np.float64]:
        """Of each bin."""
        return self.axes.mz(np.arange(self.axes.bins or 0))

    @property
    def verdict(self) -> Verdict | None:
        """How the run ended; None while it is being acquired."""
        return self.recording.verdict()[0]

    @property
    def entries(self) -> dict[int, FrameEntry]:
        """The time, flags and totals of each frame stored so far, by number."""
        if not self._settled:
            ended = self.verdict is not None
            self._known = {entry.number: entry for entry in self.recording.entries()}
            self._settled = ended and not self.recording.may_resume
        return self._known

    @property
    def frame_numbers(self) -> list[int]:
        return list(self.entries)

    def frame_axes(self, number: int) -> Axes:
        """As `axes`, except that each frame from a UIMF file has a calibration of its own."""
        return self.setup(number).axes

    def setup(self, number: int) -> FrameSetup:
        return FrameSetup.of(self.header, number)

    def raw(self, number: int) -> Frame:
        return self.recording.frame(number)

    def decoded(self, number: int) -> Result:
        """The stored result or, where there is none to use, the raw frame decoded now, alone."""
        entry = self._known.get(number)
        if entry is None or entry.result is None:  # a live run may have gained it since
            entry = self._entry(number)
        return self._decoded(entry)

    def _decoded(self, entry: FrameEntry) -> Result:
        number = entry.number
        if entry.result is not None and not (self._decoder.overrides and entry.total is not None):
            return self.recording.result(number)
        return self.decode(self.raw(number))

    def decode(self, frame: Frame, neighbours: Neighbours | None = None) -> Result:
        """Decode one of this run's raw frames."""
        result = self._decoder.decode(
            frame.intensities, self.setup(frame.number), neighbours=neighbours
        )
        if Flag.LOST_SYNC in frame.flags:
            return replace(result, warnings=(OUT_OF_STEP, *result.warnings))
        return result

    def decode_frames(
        self, frames: Iterable[int] | None = None, neighbours: int = DEFAULT_NEIGHBOURS
    ) -> Iterator[tuple[int, Result]]:
        """Each frame's number and result, decoded with so many `neighbours` on each side."""
        numbers = self.frame_numbers if frames is None else list(frames)
        for frame, around in with_neighbours(self, numbers, neighbours):
            yield frame.number, self.decode(frame, around)

    def method(self, number: int, decoder: str | None = None) -> dict[str, Any] | None:
        """The `[method]` table that decodes a frame, if it was encoded and one is known."""
        return self._decoder.method_table(self.setup(number), decoder)

    def left_out(self) -> dict[int, str]:
        """The frames that sums leave out unless they are asked for, each with the reason."""
        entries = self.entries
        kinds = {n: self.setup(n).kind for n in entries}
        reasons = {n: f"{kind} frame" for n, kind in kinds.items() if kind != "MS1"}
        if len(reasons) == len(kinds):
            reasons = {}
        return reasons | {n: "lost sync" for n, e in entries.items() if Flag.LOST_SYNC in e.flags}

    def raw_sum(self, frames: Iterable[int] | None = None) -> Intensities:
        """The sum of raw frames: those given, or all but `left_out()`."""
        numbers = self.summable(frames)[0]
        first, total, done = self.setup(numbers[0]), RunningSum(), 0
        terms = [(number, self._known[number].total) for number in numbers]
        # The last sum is kept, so that the sum of a growing run reads only its new frames.
        if self._last_sum and self._last_sum[0] == terms[: len(self._last_sum[0])]:
            done = len(self._last_sum[0])
            total.add(self._last_sum[1])
        for number in self.track(numbers[done:]):
            total.add(first.aligned(self.raw(number).intensities, self.setup(number)))
        self._last_sum = terms, total.total()
        return self._last_sum[1].copy()

    def result(self, decoder: str | None = None, frames: Iterable[int] | None = None) -> Result:
        """The decoded sum. Raw frames are added first, so that weak ions add up and stand out."""
        numbers, warnings = self.summable(frames)
        if all(self._known[number].total is not None for number in numbers):
            result = self._decoder.decode(
                self.raw_sum(numbers),
                self._common_setup(numbers),
                summed=[self._known[number].accumulations for number in numbers],
                decoder=decoder,
            )
        elif decoder or self._decoder.overrides:
            raise InputError(f"{self.path} is already demultiplexed, and holds no raw frames")
        else:
            result = self._sum_of_results(numbers)
        return replace(result, warnings=(*warnings, *result.warnings))

    def decoded_sum(self, frames: Iterable[int] | None = None) -> Result:
        """The same as `result(frames=frames)`."""
        return self.result(None, frames)

    def readings(self, frames: Iterable[int] | None = None) -> dict[str, ReadingSummary]:
        """Each control's mean and range over the frames of a sum. `entries` has each frame's."""
        return summarize_readings(self._known[n].facts for n in self.summable(frames)[0])

    def conditions(
        self, frames: Iterable[int] | None = None, tube: DriftTube | None = None
    ) -> DriftTube | None:
        """The header's drift tube, or `tube`, with these frames' readings where there are any."""
        facts = (self._known[number].facts for number in self.summable(frames)[0])
        return measured_tube(tube or self.header.drift_tube, facts)

    def peaks(self, frames: Iterable[int] | None = None, **options: Any) -> "list[Peak]":
        """The peak list of `result()`, as `acqd peaks` gives it."""
        from acqd.runs.peaks import run_peaks

        return run_peaks(self, frames, **options)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        frames: Iterable[int] | None = None,
        whole: bool = False,
    ) -> "Figure":
        """The picture that `acqd plot` draws, which a notebook shows. With `path`, also saved."""
        from acqd.view.picture import draw_run

        figure, _ = draw_run(self, frames, whole)
        if path is not None:
            figure.savefig(path)
        figure._repr_png_ = partial(_as_png, figure)  # type: ignore[attr-defined]
        return figure

    def to_xarray(
        self, frames: Iterable[int] | None = None, *, drift_ms: Window = None, mz: Window = None
    ) -> "xarray.DataArray":
        """`result()` as a dense array with labelled axes, whole or within (low, high) windows."""
        chosen = None if frames is None else list(frames)
        axes = self.frame_axes(self.summable(chosen)[0][0])
        header = self.header.model_copy(update={"axes": axes})
        return spectra.to_xarray(self.result(None, chosen), header, drift_ms, mz)

    def trace(
        self, mz: float | None = None, width: float = 0.5, of: "Intensities | None" = None
    ) -> NDArray[Any]:
        """Intensity by scan within `mz` ± `width` / 2, or at any m/z, of `result()` or of `of`."""
        intensities = self.result().intensities if of is None else of
        if mz is not None:
            near = np.abs(self.mz - mz) <= width / 2
            if not near.any():
                raise InputError(f"no bin lies within {width / 2:g} of m/z {mz:g}")
            intensities = intensities[:, np.flatnonzero(near)]
        return np.asarray(intensities if intensities.ndim == 1 else intensities.sum(axis=1))

    def summable(self, frames: Iterable[int] | None = None) -> tuple[list[int], list[str]]:
        """The frames that a sum takes, and warnings about them. Unlike frames are refused."""
        entries = self.entries
        left_out = self.left_out() if frames is None else {}
        numbers = [n for n in (entries if frames is None else frames) if n not in left_out]
        warnings = left_out_warnings(left_out)
        if not numbers:
            raise InputError("; ".join([f"{self.path} holds no frames to add up", *warnings]))
        first = self.setup(numbers[0])
        for number in numbers:
            if number not in entries:
                raise InputError(f"{self.path} holds no frame {number}")
            if difference := first.difference(self.setup(number)):
                raise InputError(
                    f"{self.path}: frames {numbers[0]} and {number} differ in {difference}, "
                    "so they cannot be added; choose frames that are alike"
                )
        summed = [entries[number] for number in numbers]
        warnings += flag_warnings(summed) + reading_warnings(entry.facts for entry in summed)
        return numbers, self.recording.notes() + warnings

    def _entry(self, number: int) -> FrameEntry:
        if entry := self.entries.get(number):
            return entry
        raise InputError(f"{self.path} holds no frame {number}")

    def _common_setup(self, numbers: list[int]) -> FrameSetup:
        """Frames of unequal length add up as they are, but cannot be decoded together."""
        first = self.setup(numbers[0])
        for number in numbers if self.method(numbers[0]) else []:
            if self.setup(number).period_scans != first.period_scans:
                raise InputError(
                    f"{self.path}: frames {numbers[0]} and {number} differ in number of scans, "
                    "so their sum cannot be decoded; choose frames that are alike"
                )
        return first

    def _sum_of_results(self, numbers: list[int]) -> Result:
        first, total, totals = self.setup(numbers[0]), RunningSum(), ResultTotals()
        for number in self.track(numbers):
            result = self._decoded(self._known[number])  # as listed just now, not once a frame
            total.add(first.aligned(result.intensities, self.setup(number)))
            totals.add(number, result)
        return Result(
            total.total(),
            totals.decoder,
            totals.unassigned,
            totals.weights,
            tuple(totals.warnings),
            totals.noise_model,
            totals.ion_intensity,
            tuple(totals.ambiguities),
            tuple(sorted(totals.saturated_bins)),
        )


def _as_png(figure: "Figure") -> bytes:
    """Jupyter asks for this. Without it, a figure shows only once pyplot has been used."""
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()
