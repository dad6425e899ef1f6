"""Reads a recording's frames, sums them and decodes them."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from acqd.decoding import parse_sequence
from acqd.errors import InputError
from acqd.frame import OUT_OF_STEP, Flag, Frame, Intensities, Result, RunningSum
from acqd.header import Axes, Header, Verdict
from acqd.methods import parse_method
from acqd.runs.totals import ResultTotals, flag_warnings, left_out_warnings
from acqd.storage.acq.reader import FrameEntry
from acqd.storage.formats import open_recording
from acqd.storage.uimf.frame_setup import FrameSetup

Track: TypeAlias = Callable[[list[int]], Iterable[int]]


def open_run(
    path: str | os.PathLike[str],
    *,
    sequence: Any = None,
    weights: Any = None,
    column: str | int | None = None,
) -> "Run":
    """Open an `.acq` (also while it is acquired), UIMF or CSV file.

    `sequence` and `weights` are as for `demultiplex`, and replace those that the file names.
    `column` is the heading, or the number from 1, of the signal in a file that has several.
    """
    return Run(Path(path), {"sequence": sequence, "weights": weights}, column)


class Run:
    """Frames are read when they are asked for. `docs/python.md` has examples."""

    def __init__(
        self, path: Path, decoding: Mapping[str, Any] = {}, column: str | int | None = None
    ) -> None:
        """`decoding` holds keys of the method to replace. None leaves a key as it is."""
        self._decoding = {
            key: value.tolist() if isinstance(value, np.ndarray) else value
            for key, value in decoding.items()
            if value is not None
        }
        if "sequence" in self._decoding:
            bits = parse_sequence(self._decoding["sequence"])
            if not isinstance(self._decoding["sequence"], str):
                self._decoding["sequence"] = "".join(map(str, bits))
        self.track: Track = iter
        """Wraps the frame numbers of a long loop. Replace it to show progress."""
        self._known: dict[int, FrameEntry] = {}
        self._settled = False
        self.recording = open_recording(path, column)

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
        return self.recording.header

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
            self._settled = ended
        return self._known

    @property
    def frame_numbers(self) -> list[int]:
        return list(self.entries)

    def frame_axes(self, number: int) -> Axes:
        """As `axes`, except that each frame from a UIMF file has a calibration of its own."""
        return FrameSetup.of(self.header, number).axes

    def raw(self, number: int) -> Frame:
        return self.recording.frame(number)

    def decoded(self, number: int) -> Result:
        """The stored result or, where there is none to use, the raw frame decoded now."""
        entry = self._known.get(number)
        if entry is None or entry.result is None:  # a live run may have gained it since
            entry = self._entry(number)
        return self._decoded(entry)

    def _decoded(self, entry: FrameEntry) -> Result:
        number = entry.number
        if entry.result is not None and not (self._decoding and entry.total is not None):
            return self.recording.result(number)
        return self.decode(self.raw(number))

    def decode(self, frame: Frame) -> Result:
        """Decode one of this run's raw frames."""
        result = self._decode(frame.intensities, frame.number, 1, None)
        if Flag.LOST_SYNC in frame.flags:
            return replace(result, warnings=(OUT_OF_STEP, *result.warnings))
        return result

    def method(self, number: int, decoder: str | None = None) -> dict[str, Any] | None:
        """The `[method]` table that decodes a frame, if it was encoded and one is known."""
        conditions, table = FrameSetup.of(self.header, number), self.header.method
        if not conditions.is_sample:
            return None
        if conditions.sequence_name != FrameSetup.typical(self.header).sequence_name:
            table = conditions.method
        changes = self._decoding | ({"decoder": decoder} if decoder else {})
        if table is None:
            return {"name": "hadamard"} | changes if "sequence" in changes else None
        if "sequence" not in table:
            # Such a method is linear, if it encodes anything, and has nothing to choose.
            if changes and changes != {"decoder": "inverse"}:
                raise InputError(
                    f"{self.path} was acquired by the method '{table.get('name')}', "
                    f"which has no choice of {' or '.join(changes)}"
                )
            return table
        if "sequence" in changes and not np.array_equal(
            parse_sequence(changes["sequence"]), parse_sequence(table["sequence"])
        ):
            table = table | {"weights": None}  # they belong to the other sequence's packets
        return table | changes

    def left_out(self) -> dict[int, str]:
        """The frames that sums leave out unless they are asked for, each with the reason."""
        entries = self.entries
        kinds = {n: FrameSetup.of(self.header, n).kind for n in entries}
        reasons = {n: f"{kind} frame" for n, kind in kinds.items() if kind != "MS1"}
        if len(reasons) == len(kinds):
            reasons = {}
        return reasons | {n: "lost sync" for n, e in entries.items() if Flag.LOST_SYNC in e.flags}

    def raw_sum(self, frames: Iterable[int] | None = None) -> Intensities:
        """The sum of raw frames: those given, or all but `left_out()`."""
        total = RunningSum()
        for number in self.track(self.summable(frames)[0]):
            total.add(self.raw(number).intensities)
        return total.total()

    def decoded_sum(self, frames: Iterable[int] | None = None) -> Result:
        """The sum of frames that were each decoded alone. `result()` finds weaker ions."""
        numbers, warnings = self.summable(frames)
        total, totals = RunningSum(), ResultTotals()
        for number in self.track(numbers):
            result = self._decoded(self._known[number])  # as listed just now, not once a frame
            total.add(result.intensities)
            totals.add(number, result)
        warnings += totals.warnings
        return Result(
            total.total(),
            totals.decoder,
            totals.unassigned,
            totals.weights,
            tuple(warnings),
            totals.noise_model,
            totals.ion_intensity,
            tuple(totals.ambiguities),
        )

    def result(self, decoder: str | None = None, frames: Iterable[int] | None = None) -> Result:
        """The decoded sum of the raw frames, or `decoded_sum()` where there are no raw ones."""
        chosen = None if frames is None else list(frames)
        numbers, warnings = self.summable(chosen)
        if all(self._known[number].total is not None for number in numbers):
            result = self._decode(self.raw_sum(numbers), numbers[0], len(numbers), decoder)
            return replace(result, warnings=(*warnings, *result.warnings))
        if decoder or self._decoding:
            raise InputError(f"{self.path} is already demultiplexed, and holds no raw frames")
        return self.decoded_sum(chosen)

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

    def _entry(self, number: int) -> FrameEntry:
        if entry := self.entries.get(number):
            return entry
        raise InputError(f"{self.path} holds no frame {number}")

    def summable(self, frames: Iterable[int] | None = None) -> tuple[list[int], list[str]]:
        """The frames that a sum takes, and warnings about them. Unlike frames are refused."""
        entries = self.entries
        left_out = self.left_out() if frames is None else {}
        numbers = [n for n in (entries if frames is None else frames) if n not in left_out]
        warnings = left_out_warnings(left_out)
        if not numbers:
            raise InputError("; ".join([f"{self.path} holds no frames to add up", *warnings]))
        first = FrameSetup.of(self.header, numbers[0])
        for number in numbers:
            if number not in entries:
                raise InputError(f"{self.path} holds no frame {number}")
            if difference := first.difference(FrameSetup.of(self.header, number)):
                raise InputError(
                    f"{self.path}: frames {numbers[0]} and {number} differ in {difference}, "
                    "so they cannot be added; choose frames that are alike"
                )
        return numbers, warnings + flag_warnings(entries[number] for number in numbers)

    def _decode(self, raw: Intensities, number: int, terms: int, decoder: str | None) -> Result:
        table, axes = self.method(number, decoder), self.frame_axes(number)
        if table is None:
            return Result(raw, "none", warnings=("not decoded: no sequence is known",))
        if axes.clip_level is not None:
            axes = axes.model_copy(update={"clip_level": axes.clip_level * terms})
        return parse_method(table).decode(raw, axes)
