"""A recording in any format, for notebooks and for the commands that read one."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from acqd.errors import InputError
from acqd.frame import Flag, Frame, Intensities, Result, RunningSum
from acqd.header import Axes, Header, Verdict
from acqd.methods import Method, parse_method
from acqd.storage.formats import open_recording
from acqd.storage.recording import Recording
from acqd.storage.runfile import FrameEntry
from acqd.storage.uimf.conditions import Conditions

__all__ = ["Run", "open_run"]

NOT_DECODED = "none"
"""The decoder's name in the result of a frame that is passed on as it was recorded."""


def open_run(path: str | os.PathLike[str], *, sequence: Any = None, weights: Any = None) -> "Run":
    """Open an `.acq` (also while it is acquired), UIMF or CSV file.

    `sequence` and `weights` are as for `demultiplex`, and replace those that the file names.
    """
    return Run(open_recording(Path(path)), {"sequence": sequence, "weights": weights})


class Run:
    def __init__(self, recording: Recording, decoding: Mapping[str, Any] = {}) -> None:
        """`decoding` holds keys of the method to replace. None leaves a key as it is."""
        self.recording = recording
        self._decoding = {
            key: value.tolist() if isinstance(value, np.ndarray) else value
            for key, value in decoding.items()
            if value is not None
        }
        if not isinstance(bits := self._decoding.get("sequence", ""), str):
            self._decoding["sequence"] = "".join(f"{bit:g}" for bit in bits)
        self._known: dict[int, FrameEntry] = {}
        self._settled = False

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
        return Conditions.of(self.header, number).axes

    def raw(self, number: int) -> Frame:
        return self.recording.frame(number)

    def decoded(self, number: int) -> Result:
        """The stored result or, where there is none to use, the raw frame decoded now."""
        entry = self._known.get(number)
        if entry is None or entry.result is None:
            entry = self._entry(number)
        if entry.result is not None and not (self._decoding and entry.total is not None):
            return self.recording.result(number)
        return self.decode(self.raw(number))

    def decode(self, frame: Frame) -> Result:
        """Decode one of this run's raw frames."""
        return self._decode(frame.intensities, frame.number, 1, None)

    def method(self, number: int, decoder: str | None = None) -> Method | None:
        """What decodes a frame. None if it is not multiplexed, or the file does not say how."""
        conditions = Conditions.of(self.header, number)
        table = dict(self.header.method or {})
        if not conditions.is_sample:
            return None
        if conditions.sequence_name != Conditions.typical(self.header).sequence_name:
            table = (
                {"name": "hadamard", "sequence": conditions.sequence} if conditions.sequence else {}
            )
        changes = self._decoding | ({"decoder": decoder} if decoder else {})
        if not table and "sequence" not in changes:
            return None
        if changes.get("sequence", table.get("sequence")) != table.get("sequence"):
            table.pop("weights", None)  # they belong to the other sequence's packets
        return parse_method({"name": "hadamard"} | table | changes)

    def left_out(self) -> dict[int, str]:
        """The frames that sums leave out unless they are asked for, each with the reason."""
        entries = self.entries
        kinds = {n: Conditions.of(self.header, n).kind for n in entries}
        reasons = {n: f"{kind} frame" for n, kind in kinds.items() if kind != "MS1"}
        if len(reasons) == len(kinds):
            reasons = {}
        return reasons | {n: "lost sync" for n, e in entries.items() if Flag.LOST_SYNC in e.flags}

    def raw_sum(self, frames: Iterable[int] | None = None) -> Intensities:
        """The sum of raw frames: those given, or all but `left_out()`."""
        total = RunningSum()
        for number in self._summable(frames)[0]:
            total.add(self.raw(number).intensities)
        return total.total()

    def result(self, decoder: str | None = None, frames: Iterable[int] | None = None) -> Result:
        """The decoded sum of the raw frames, or the sum of decoded ones where there are no raw."""
        numbers, warnings = self._summable(frames)
        if all(self._known[number].total is not None for number in numbers):
            result = self._decode(self.raw_sum(numbers), numbers[0], len(numbers), decoder)
        elif decoder or self._decoding:
            raise InputError(f"{self.path} is already demultiplexed, and holds no raw frames")
        else:
            result = self._sum_of_decoded(numbers)
        return replace(result, warnings=(*warnings, *result.warnings))

    def trace(
        self, mz: float | None = None, width: float = 0.5, of: "Intensities | None" = None
    ) -> NDArray[Any]:
        """Intensity by scan within `mz` ± `width` / 2, or at any m/z, of `result()` or of `of`."""
        intensities = self.result().intensities if of is None else of
        if mz is not None:
            near = np.abs(self.axes.mz(np.arange(self.axes.bins or 0)) - mz) <= width / 2
            if not near.any():
                raise InputError(f"no bin lies within {width / 2:g} of m/z {mz:g}")
            intensities = intensities[:, np.flatnonzero(near)]
        return np.asarray(intensities if intensities.ndim == 1 else intensities.sum(axis=1))

    def _entry(self, number: int) -> FrameEntry:
        if entry := self.entries.get(number):
            return entry
        raise InputError(f"{self.path} holds no frame {number}")

    def _summable(self, frames: Iterable[int] | None) -> tuple[list[int], list[str]]:
        """The frames to add up, and what to say about them."""
        entries = self.entries
        left_out = self.left_out() if frames is None else {}
        numbers = [n for n in (entries if frames is None else frames) if n not in left_out]
        warnings = [
            f"left out {count_frames([n for n in left_out if left_out[n] == reason])}: {reason}"
            for reason in dict.fromkeys(left_out.values())
        ]
        if not numbers:
            raise InputError("; ".join([f"{self.path} holds no frames to add up", *warnings]))
        first = Conditions.of(self.header, numbers[0])
        for number in numbers:
            if number not in entries:
                raise InputError(f"{self.path} holds no frame {number}")
            if difference := first.difference(Conditions.of(self.header, number)):
                raise InputError(
                    f"{self.path}: frames {numbers[0]} and {number} differ in {difference}, "
                    "so they cannot be added; choose frames that are alike"
                )
        for flag in Flag:
            if flagged := [n for n in numbers if flag in entries[n].flags]:
                warnings.append(f"includes {count_frames(flagged)} flagged {flag.names()[0]}")
        return numbers, warnings

    def _decode(self, raw: Intensities, number: int, terms: int, decoder: str | None) -> Result:
        method, axes = self.method(number, decoder), self.frame_axes(number)
        if method is None:
            return Result(raw, NOT_DECODED, warnings=("not decoded: no sequence is known",))
        if axes.clip_level is not None:
            axes = axes.model_copy(update={"clip_level": axes.clip_level * terms})
        return method.decode(raw, axes)

    def _sum_of_decoded(self, numbers: list[int]) -> Result:
        total, unassigned, warnings = RunningSum(), 0.0, dict[str, None]()
        for number in numbers:
            result = self.decoded(number)
            total.add(result.intensities)
            unassigned += result.unassigned
            warnings = warnings or dict.fromkeys(result.warnings)
        weights = result.weights if len(numbers) == 1 else None
        return Result(total.total(), result.decoder, unassigned, weights, tuple(warnings))


def count_frames(numbers: list[int]) -> str:
    """For a message: "frame 3", or "12 frames (3, 4, 9, 10, 11, ...)"."""
    if len(numbers) == 1:
        return f"frame {numbers[0]}"
    listed = ", ".join(map(str, numbers[:5])) + (", ..." if len(numbers) > 5 else "")
    return f"{len(numbers)} frames ({listed})"
