"""Settles which method decodes each frame of a recording, and applies it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from acqd.decoding import parse_sequence
from acqd.errors import InputError
from acqd.frame import Intensities, Result
from acqd.header import Axes, Header
from acqd.methods import method_class, parse_method, table_for
from acqd.runs.neighbours import Neighbours
from acqd.storage.recording import Recording
from acqd.storage.uimf.frame_setup import FrameSetup, never_multiplexed

USES_NEIGHBOURS = "poisson"
"""The one decoder whose result depends on the frames around."""
NOT_DECODED = "not decoded: no sequence is known"


class FrameDecoder:
    """`overrides` holds the keys of the recording's method that the user replaces."""

    def __init__(self, recording: Recording, overrides: dict[str, Any]) -> None:
        self._recording, self.overrides = recording, overrides
        self._header: Header | None = None
        header = recording.header
        if header.method is None and (table := table_for(overrides)):
            axes = parse_method(table).recording_axes(header.axes)
            if axes != header.axes:
                self._header = header.model_copy(update={"axes": axes})

    @property
    def header(self) -> Header:
        """The recording's, with the axes that follow from a method that the user chose."""
        return self._header or self._recording.header

    def method_table(self, setup: FrameSetup, decoder: str | None = None) -> dict[str, Any] | None:
        """The `[method]` table that decodes a frame, if it was encoded and one is known."""
        header = self._recording.header
        if not setup.is_sample:
            return None
        is_typical = setup.sequence_name == FrameSetup.typical(header).sequence_name
        table = header.method if is_typical else setup.method
        changes = self.overrides | ({"decoder": decoder} if decoder else {})
        try:
            if table is None:
                return table_for(changes)
            return method_class(table["name"]).revised(table, changes) if changes else table
        except InputError as error:
            raise InputError(f"{self._recording.path}: {error}") from None

    def decode(
        self,
        raw: Intensities,
        setup: FrameSetup,
        *,
        summed: Sequence[int] = (),
        decoder: str | None = None,
        neighbours: Neighbours | None = None,
    ) -> Result:
        """`raw` is one frame, or the sum of frames whose accumulations `summed` lists."""
        table, period = self.method_table(setup, decoder), setup.period_scans
        if table is None:
            is_plain = never_multiplexed(self._recording.header)
            return Result(raw, "none", warnings=() if is_plain else (NOT_DECODED,))
        axes, method = setup.axes.model_copy(update={"scans": period}), parse_method(table)
        cycle = _first_scans(raw, period)
        if summed:
            result = method.decode_sum(cycle, _of_sum(axes, summed))
        elif neighbours is None:
            result = method.decode_frame(cycle, axes)
        else:
            result = method.decode_frame(cycle, axes, _first_scans(neighbours.total, period))
            if result.decoder == USES_NEIGHBOURS:
                result = replace(result, neighbours=neighbours.frames)
        if cycle is raw or not (beyond := float(raw[period:].sum())):
            return result
        warning = f"{beyond:,.0f} counts lie beyond the {period} scans of a period: unassigned"
        return replace(
            result, unassigned=result.unassigned + beyond, warnings=(*result.warnings, warning)
        )


def _first_scans(raw: Intensities, scans: int) -> Intensities:
    return raw if raw.shape[0] <= scans else raw[:scans]


def _of_sum(axes: Axes, accumulations: Sequence[int]) -> Axes:
    frames = len(accumulations)
    # A frame that was cut short has fewer periods or, if its rows are stepped, fewer rows.
    extractions = axes.extractions * frames if axes.rows.is_stepped else sum(accumulations)
    clip_level = axes.clip_level and axes.clip_level * frames
    return axes.model_copy(update={"extractions": max(extractions, 1), "clip_level": clip_level})


def parse_overrides(given: Mapping[str, Any]) -> dict[str, Any]:
    """Keys of a method as a config would hold them. None leaves a key as it is."""
    overrides = {
        key: value.tolist() if isinstance(value, np.ndarray) else value
        for key, value in given.items()
        if value is not None
    }
    if "sequence" in overrides:
        bits = parse_sequence(overrides["sequence"])
        if not isinstance(overrides["sequence"], str):
            overrides["sequence"] = "".join(map(str, bits))
    return overrides
