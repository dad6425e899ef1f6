"""Hadamard multiplexing: many packets in the tube at once, gated by a cyclic sequence."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat, field_validator

from acqd.analysis.baseline import polynomial_baseline
from acqd.analysis.mobility import peak_width_ms
from acqd.decoding import DecoderName, decode, parse_sequence
from acqd.decoding.depletion import cyclic_ghost, edge_ghost, is_localised
from acqd.errors import InputError
from acqd.frame import Intensities, Result
from acqd.hal import DetectorSpec, Line, Program
from acqd.header import Axes, DriftTube
from acqd.methods._gating import (
    Count,
    late_ion_warnings,
    opening_ticks,
    openings,
    repeated,
    require_length,
    slowest_drift_ms,
    stays_open,
)
from acqd.methods.base import Method, Plan, whole_ticks

_NOTABLE_GHOST = 0.01
"""A depletion ghost in the kept rows gives a warning above this fraction of the tallest one."""


class Hadamard(Method):
    """Opens the gate at each 1 of a sequence, and solves for the spectrum of one packet."""

    chosen_by = "sequence"

    name: Literal["hadamard"] = "hadamard"
    sequence: str = "maximal-7"
    """`maximal-BITS`, `legendre-PRIME`, or a string of 0 and 1."""
    scans_per_element: Count = 1
    """Detector ticks that each element of the sequence lasts."""
    open_us: PositiveFloat | None = None
    """How long the gate opens at each 1. Default: the whole element."""
    accumulations: Count = 1
    """Periods summed into one frame."""
    priming_periods: Annotated[int, Field(ge=0, le=1000)] = 1
    """Periods played and discarded at the start of a run, to fill the tube."""
    cold_start_ms: Annotated[float, Field(ge=0)] = 0.0
    """Closes the gate this long after every period. Ions that arrive meanwhile are unassigned."""
    decoder: DecoderName | None = None
    """`poisson` (default for counts), `inverse` (default for signed signals) or `validated`."""
    weights: Literal["equal", "auto"] | tuple[float, ...] | None = None
    """Packet sizes: `equal`, `auto` to fit them to counted data, or one number for each 1."""
    trap_saturation_ms: PositiveFloat | None = None
    """The time that the ion trap takes to fill. A packet's weight is its fill time, up to this."""
    trap_fill_us: PositiveFloat | None = None
    """For equal packets: PHASE_A opens the trap's entrance this long before each opening."""
    spectrum_ms: PositiveFloat | None = None
    """Keeps only this much of the decoded period. The rest is unassigned."""
    baseline_order: Annotated[int, Field(ge=0, le=10)] | None = None
    """Subtracts a baseline polynomial of this order from a decoded trace."""
    correct_depletion: bool = True
    """Remove the ghost of gate depletion from an analog trace."""

    @field_validator("sequence")
    @classmethod
    def _check_sequence(cls, sequence: str) -> str:
        parse_sequence(sequence)
        return sequence

    @field_validator("weights", mode="before")
    @classmethod
    def _check_weights(cls, weights: object) -> object:
        if isinstance(weights, list | tuple):
            if all(isinstance(weight, int | float) and 0 < weight < np.inf for weight in weights):
                return weights
        elif weights in (None, "equal", "auto"):
            return weights
        raise ValueError("must be 'equal', 'auto' or a list of positive numbers")

    @classmethod
    def revised(cls, table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
        if {"sequence"} <= table.keys() & changes.keys() and not np.array_equal(
            parse_sequence(changes["sequence"]), parse_sequence(table["sequence"])
        ):
            table = {**table, "weights": None}  # they belong to the other sequence's packets
        return super().revised(table, changes)

    def plan(self, detector: DetectorSpec, tube: DriftTube | None) -> Plan:
        elements, tick_us = parse_sequence(self.sequence), detector.tick_us
        cycle_ticks, rest_ticks = len(elements) * self.scans_per_element, 0
        if self.cold_start_ms:
            rest_ticks = whole_ticks("cold_start_ms", self.cold_start_ms, tick_us / 1e3)
        require_length("sequence, scans_per_element and cold_start_ms", cycle_ticks + rest_ticks)
        open_ticks = opening_ticks(self.open_us, self.scans_per_element, detector)
        self._check_decodable(elements, open_ticks, detector)

        is_open = openings(elements, self.scans_per_element, open_ticks, rest_ticks)
        program = Program.gating(is_open, 1e6 / tick_us)
        if self.trap_fill_us is not None:
            program.levels[self._filling(is_open, open_ticks, tick_us)] |= np.uint8(Line.PHASE_A)
        return Plan(
            (repeated(program, self.accumulations, self.priming_periods),),
            open_ticks * tick_us,
            self._warnings(tube, cycle_ticks, open_ticks, tick_us / 1e3),
        )

    def decode(self, raw: Intensities, axes: Axes) -> Result:
        return self.decode_among(raw, axes, None)

    def decode_among(
        self, raw: Intensities, axes: Axes, neighbours: "Intensities | None"
    ) -> Result:
        elements = parse_sequence(self.sequence)
        cycle, late = raw, 0.0
        if self.cold_start_ms:
            cycle, late = _cut(raw, len(elements) * self.scans_per_element)
        result = decode(
            cycle,
            elements,
            self.decoder or ("inverse" if axes.unit == "volts" else None),
            weights=self._packet_weights(elements, axes),
            clip_level=axes.clip_level,
            neighbours=None if neighbours is None else neighbours[: cycle.shape[0]],
        )
        rows = cycle.shape[0]
        if self.spectrum_ms is not None and axes.scan_us is not None:
            rows = max(1, round(min(self.spectrum_ms * 1e3 / axes.scan_us, rows)))
        # A trace in volts, or one that `inverse` was chosen for because it goes negative.
        is_analog = axes.unit == "volts" or self.decoder is None
        if self.correct_depletion and is_analog and result.decoder == "inverse" and raw.ndim == 1:
            result = self._without_depletion(result, elements, rows, axes)
        spectrum, beyond = result.intensities, 0.0
        if rows < cycle.shape[0]:
            spectrum, beyond = _cut(spectrum, rows)
        if self.baseline_order is not None and isinstance(spectrum, np.ndarray):
            spectrum = spectrum - polynomial_baseline(spectrum, self.baseline_order)
        return replace(result, intensities=spectrum, unassigned=result.unassigned + late + beyond)

    def _without_depletion(
        self, result: Result, elements: NDArray[np.uint8], kept_rows: int, axes: Axes
    ) -> Result:
        decoded = np.asarray(result.intensities)
        element_scans = len(decoded) // len(elements)
        if not stays_open(self.open_us, element_scans, axes):
            return result  # every pulse loses the same, which leaves no ghost
        kernel = edge_ghost(elements, result.weights, element_scans)
        ghost, warnings = cyclic_ghost(decoded, kernel, element_scans), result.warnings
        sizes = np.abs(ghost)
        if is_localised(kernel) and sizes[:kept_rows].max() > _NOTABLE_GHOST * sizes.max():
            lag = int(np.abs(kernel).argmax())
            delay = f"{lag * axes.scan_us / 1e3:.4g} ms" if axes.scan_us else f"{lag} scans"
            warnings += (
                f"gate depletion left a ghost {delay} after each peak, wrapping round the period. "
                "It was removed, but an ion at that place may be too small or missing; "
                "a Legendre sequence has no such place",
            )
        unassigned = result.unassigned + float(ghost.sum())
        return replace(
            result, intensities=decoded - ghost, unassigned=unassigned, warnings=warnings
        )

    def packets(self, axes: Axes) -> int:
        return int(parse_sequence(self.sequence).sum())

    def decoded_scans(self, axes: Axes) -> int:
        scans = axes.scans
        if self.cold_start_ms:
            scans = len(parse_sequence(self.sequence)) * self.scans_per_element
        if self.spectrum_ms is None or axes.scan_us is None:
            return scans
        return max(1, round(min(self.spectrum_ms * 1e3 / axes.scan_us, scans)))

    @property
    def conserves_total(self) -> bool:
        return self.baseline_order is None

    def _check_decodable(
        self, elements: NDArray[np.uint8], open_ticks: int, detector: DetectorSpec
    ) -> None:
        if isinstance(self.weights, tuple) and len(self.weights) != elements.sum():
            raise InputError(
                f"method.weights: the sequence has {elements.sum()} packets, "
                f"but {len(self.weights)} weights are given"
            )
        if detector.kind == "adc" and self.decoder == "poisson":
            raise InputError(
                "method.decoder: 'poisson' needs counted ions, and this detector gives volts; "
                "the nearest that works is 'inverse'"
            )
        if detector.kind == "adc" and self.weights == "auto":
            raise InputError(
                "method.weights: 'auto' needs counted ions, and this detector gives volts; "
                "the nearest that works is 'equal'"
            )
        if detector.has_tof and self.baseline_order is not None:
            raise InputError("method.baseline_order: a TOF frame has no baseline; leave it out")
        if (self.trap_saturation_ms or self.trap_fill_us) and open_ticks == self.scans_per_element:
            raise InputError(
                "method.open_us: a trap fills only while the gate is closed, "
                "so the opening must be shorter than an element (scans_per_element ticks)"
            )

    def _filling(
        self, is_open: NDArray[np.bool_], open_ticks: int, tick_us: float
    ) -> NDArray[np.int64]:
        """The ticks in which the trap's entrance admits ions."""
        assert self.trap_fill_us is not None
        starts = np.flatnonzero(is_open)[::open_ticks]
        shortest_gap = np.diff(starts, append=starts[0] + len(is_open)).min() - open_ticks
        if self.trap_fill_us / tick_us > shortest_gap + 0.01:
            raise InputError(
                f"method.trap_fill_us: {self.trap_fill_us:g} does not fit between two packets; "
                f"the nearest that works is {shortest_gap * tick_us:.9g}"
            )
        fill_ticks = whole_ticks("trap_fill_us", self.trap_fill_us, tick_us)
        return np.asarray((starts[:, np.newaxis] - np.arange(1, fill_ticks + 1)) % len(is_open))

    def _packet_weights(
        self, elements: NDArray[np.uint8], axes: Axes
    ) -> Literal["auto", "equal"] | tuple[float, ...] | None:
        if self.weights is not None:
            return self.weights
        if self.trap_fill_us is not None:
            return "equal"
        if self.trap_saturation_ms is None:
            return None
        if axes.scan_us is None or self.open_us is None:
            raise InputError("trap weights need method.open_us and a recording with a time axis")
        element_ms = self.scans_per_element * axes.scan_us / 1e3
        starts_ms = np.flatnonzero(elements) * element_ms
        previous_ms = starts_ms[-1] - len(elements) * element_ms - self.cold_start_ms
        fills_ms = np.diff(starts_ms, prepend=previous_ms) - self.open_us / 1e3
        return tuple(np.minimum(fills_ms, self.trap_saturation_ms).tolist())

    def _warnings(
        self, tube: DriftTube | None, cycle_ticks: int, open_ticks: int, tick_ms: float
    ) -> tuple[str, ...]:
        remedy = "use a longer sequence or more scans_per_element"
        warnings = late_ion_warnings(tube, cycle_ticks * tick_ms, "period", remedy)
        drift_ms, spacing_ms = slowest_drift_ms(tube), self.scans_per_element * tick_ms
        if tube is None or drift_ms is None:
            return warnings
        if self.spectrum_ms is not None and drift_ms > self.spectrum_ms:
            warnings += (
                f"the slowest ion drifts for {drift_ms:.3g} ms, and will be cut off by "
                f"method.spectrum_ms = {self.spectrum_ms:g}",
            )
        width_ms = peak_width_ms(drift_ms, open_ticks * tick_ms, 1, tube)
        # A gate held open through runs of 1 has no gap between packets to begin with.
        if open_ticks < self.scans_per_element and width_ms > spacing_ms:
            warnings += (
                f"the slowest ion's peak, if singly charged, is {width_ms:.3g} ms wide, more than "
                f"the {spacing_ms:.3g} ms between packets, which will overlap; "
                "raise method.scans_per_element",
            )
        return warnings


def _cut(intensities: Intensities, rows: int) -> tuple[Intensities, float]:
    """The first rows, and the sum of the rest."""
    return intensities[:rows], float(intensities[rows:].sum())
