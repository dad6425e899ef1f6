"""Says in a few lines what many frames reported."""

import re
from collections.abc import Iterable

import numpy as np

from acqd.frame import Ambiguity, Result
from acqd.storage.acq.reader import FrameEntry
from acqd.storage.acq.records import ResultSummary


class ResultTotals:
    """Adds up the results of frames."""

    def __init__(self) -> None:
        self.frames = 0
        self.assigned = 0.0
        self.unassigned = 0.0
        self.ambiguities: dict[Ambiguity, None] = {}
        """Those of all frames, in order and without repeats."""
        self.saturated_bins: set[tuple[int, int]] = set()
        self._decoders: dict[str, None] = {}
        self._noise_models: dict[str, None] = {}
        self._ion_intensities: list[float] = []
        self._weight_sums: dict[int, tuple[int, np.ndarray]] = {}
        self._warned: dict[str, tuple[str, list[int]]] = {}

    def add(self, number: int, result: Result | ResultSummary) -> None:
        self.frames += 1
        self.assigned += (
            float(result.intensities.sum(dtype=float))
            if isinstance(result, Result)
            else result.total
        )
        self.unassigned += result.unassigned
        self._decoders[result.decoder] = None
        if result.noise_model is not None:
            self._noise_models[result.noise_model] = None
        if result.ion_intensity is not None:
            self._ion_intensities.append(result.ion_intensity)
        self.ambiguities.update(dict.fromkeys(result.ambiguities))
        self.saturated_bins.update(result.saturated_bins)
        if result.weights:
            terms, total = self._weight_sums.get(len(result.weights), (0, np.zeros(1)))
            self._weight_sums[len(result.weights)] = (terms + 1, total + result.weights)
        for warning in result.warnings:
            # Warnings that differ only in their figures are one warning.
            self._warned.setdefault(re.sub(r"[\d.,]+", "", warning), (warning, []))[1].append(
                number
            )

    @property
    def decoder(self) -> str:
        return ", ".join(self._decoders)

    @property
    def noise_model(self) -> str | None:
        return ", ".join(self._noise_models) or None

    @property
    def ion_intensity(self) -> float | None:
        """The median over the frames that have one."""
        return float(np.median(self._ion_intensities)) if self._ion_intensities else None

    @property
    def weights(self) -> tuple[float, ...] | None:
        """The mean of the frames' packet weights, if they have any and share a sequence."""
        if len(self._weight_sums) != 1:
            return None
        ((terms, total),) = self._weight_sums.values()
        return tuple((total / terms).tolist())

    @property
    def warnings(self) -> list[str]:
        return [
            f"{count_frames(numbers)}: {first}" if self.frames > 1 else first
            for first, numbers in self._warned.values()
        ]


def flagged_frames(entries: Iterable[FrameEntry]) -> dict[str, list[int]]:
    flagged: dict[str, list[int]] = {}
    for entry in entries:
        for name in entry.flags.names():
            flagged.setdefault(name, []).append(entry.number)
    return flagged


def flag_warnings(entries: Iterable[FrameEntry]) -> list[str]:
    flagged = flagged_frames(entries)
    return [f"{count_frames(numbers)} flagged as {name}" for name, numbers in flagged.items()]


def left_out_warnings(reasons: dict[int, str]) -> list[str]:
    return [
        f"left out {count_frames([n for n in reasons if reasons[n] == reason])}: {reason}"
        for reason in dict.fromkeys(reasons.values())
    ]


def count_frames(numbers: list[int]) -> str:
    """For a message: "frame 3", or "12 frames (3, 4, 9, 10, 11, ...)"."""
    if len(numbers) == 1:
        return f"frame {numbers[0]}"
    listed = ", ".join(map(str, numbers[:5])) + (", ..." if len(numbers) > 5 else "")
    return f"{len(numbers)} frames ({listed})"
