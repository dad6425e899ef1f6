from types import SimpleNamespace

import numpy as np
import pytest

from acqd.hal import Line
from tests.contract.adc import AdcContract
from tests.contract.gate import GateContract

from .bench import Repeating, faraday_plate
from .boards import as_lines


class TestGate(GateContract):
    @pytest.fixture
    def rig(self, make_gate, card):
        lines = (Line.GATE, Line.MARKER, Line.PHASE_A)
        outputs = {line.name.lower(): {"channel": number} for number, line in enumerate(lines)}
        return SimpleNamespace(
            gate=make_gate(outputs=outputs),
            clock=lambda edges: card.edges(edges, lines),
            level=lambda: as_lines(card.volts, lines),
        )


class AdcRig:
    def __init__(self, detector, digitiser):
        self.detector, self._digitiser = detector, digitiser
        digitiser.plate, _ = faraday_plate()
        digitiser.speed = 5

    def play(self, levels):
        self._digitiser.edges = Repeating(levels)

    def silence(self):
        self._digitiser.speed = 0

    def overdrive(self):
        self._digitiser.plate = lambda lines: np.full(len(lines), 11.0)


class TestAdc(AdcContract):
    @pytest.fixture(params=[1, None], ids=["marker", "no marker"])
    def rig(self, request, make_adc, digitiser):
        return AdcRig(make_adc(marker_channel=request.param), digitiser)
