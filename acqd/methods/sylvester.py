"""Sylvester multiplexing (Chen, Li and Li, Sensors 2023). The tube empties between patterns."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import PositiveFloat, field_validator

from acqd.decoding import invert_sylvester, sylvester_matrix
from acqd.decoding.depletion import matrix_ghost
from acqd.errors import InputError
from acqd.frame import Intensities, Result
from acqd.hal import DetectorSpec, Program
from acqd.header import Axes, DriftTube
from acqd.methods._gating import (
    Count,
    late_ion_warnings,
    opening_ticks,
    openings,
    repeated,
    require_length,
    stays_open,
)
from acqd.methods.base import Method, Plan, whole_ticks

_ORDERS = tuple(2**bits - 1 for bits in range(3, 11))


class Sylvester(Method):
    """Plays each row of a Sylvester matrix once, and records it until the tube is empty."""

    name: Literal["sylvester"] = "sylvester"
    order: int = 255
    """Rows of the matrix, and elements in a row: 7, 15, 31, … 1023."""
    scans_per_element: Count = 1
    """Detector ticks that each element lasts."""
    open_us: PositiveFloat | None = None
    """How long the gate opens at each 1. Default: the whole element."""
    tail_ms: PositiveFloat = 10.0
    """Recorded after each row, with the gate closed. It must outlast the slowest ion."""
    accumulations: Count = 1
    """Passes through the whole matrix that are summed into one frame."""
    correct_depletion: bool = True
    """Remove the ghost of gate depletion."""

    @field_validator("order")
    @classmethod
    def _check_order(cls, order: int) -> int:
        if order not in _ORDERS:
            nearest = min(_ORDERS, key=lambda known: abs(known - order))
            raise ValueError(
                f"must be one less than a power of two, from 7 to 1023; "
                f"the nearest that works is {nearest}"
            )
        return order

    def packets(self, axes: Axes) -> int:
        return self.order * (self.order // 2)

    def decoded_scans(self, axes: Axes) -> int:
        return axes.scans // self.order

    def plan(self, detector: DetectorSpec, tube: DriftTube | None) -> Plan:
        if detector.kind != "adc":
            raise InputError(
                "method.name: 'sylvester' needs an ADC, and this detector is behind a TOF; "
                "the nearest that works is 'hadamard'"
            )
        tail_ticks = whole_ticks("tail_ms", self.tail_ms, detector.tick_us / 1e3)
        row_ticks = self.order * self.scans_per_element + tail_ticks
        require_length("order, scans_per_element and tail_ms", self.order * row_ticks)
        open_ticks = opening_ticks(self.open_us, self.scans_per_element, detector)
        matrix = sylvester_matrix(self.order)
        is_open = openings(matrix, self.scans_per_element, open_ticks, tail_ticks)
        program = Program.gating(is_open, 1e6 / detector.tick_us)
        return Plan(
            (repeated(program, self.accumulations, priming_periods=0),),
            open_ticks * detector.tick_us,
            late_ion_warnings(tube, self.tail_ms, "tail", "raise method.tail_ms"),
        )

    def decode(self, raw: Intensities, axes: Axes) -> Result:
        row_ticks, spare = divmod(raw.shape[0], self.order)
        if raw.ndim != 1 or spare or row_ticks < self.order * self.scans_per_element:
            raise InputError(
                f"a Sylvester frame of order {self.order} is a trace of {self.order} equal rows, "
                f"each at least {self.order * self.scans_per_element} samples long; "
                f"this one has shape {raw.shape}"
            )
        rows = np.asarray(raw, dtype=float).reshape(self.order, row_ticks)
        spectrum, ghost = self._invert(rows), np.zeros(row_ticks)
        if self.correct_depletion and stays_open(self.open_us, self.scans_per_element, axes):
            starts, step = np.zeros(rows.shape), self.scans_per_element
            starts[:, : self.order * step : step] = sylvester_matrix(self.order)
            ghost = matrix_ghost(rows, starts, step, self._invert)
        return Result(spectrum - ghost, "inverse", float(ghost.sum()))

    def _invert(self, rows: NDArray[np.float64]) -> NDArray[np.float64]:
        spectrum = np.zeros(rows.shape[1])
        for element, row in enumerate(invert_sylvester(rows)):
            spectrum += np.roll(row, -element * self.scans_per_element)
        # Each element is open in this many rows, so the result is total ions, as in every method.
        return spectrum * (self.order // 2)
