import numpy as np
import pytest

from acqd_sim.adc import SimAdc, SimAdcSettings
from acqd_sim.bench import Clocked, bench
from acqd_sim.digitizer import SimDigitizer, SimDigitizerSettings
from acqd_sim.gate import SimGate, SimGateSettings
from acqd_sim.tdc import SimTdc, SimTdcSettings

from ..contract.adc import AdcContract
from ..contract.digitizer import DigitizerContract
from ..contract.gate import TICK_HZ, GateContract
from ..contract.tdc import TdcContract


class GateRig:
    def __init__(self):
        self.gate = SimGate(SimGateSettings(bench="contract", max_ticks=1000))
        self.ticks = 0

    def _play(self, edges):
        times_s = (self.ticks + np.arange(edges + 1)) / TICK_HZ
        self.ticks += edges
        bench("contract").clock = self
        return bench("contract").play(self, times_s[:-1], times_s[0], times_s[-1]), times_s[:-1]

    def clock(self, edges):
        played, edges_s = self._play(edges)
        return played.levels[np.searchsorted(played.times_s, edges_s, "right") - 1]

    def level(self):
        return self._play(0)[0].levels[-1]


class DetectorRig:
    def __init__(self, detector):
        self.detector = detector

    def play(self, levels):
        ticks = 0

        def step(edges):
            nonlocal ticks
            ticks += edges
            return levels[np.arange(ticks - edges, ticks) % len(levels)]

        bench("contract").gate = Clocked(step)

    def _change(self, **changes):
        settings = self.detector.settings
        self.detector.settings = settings.parse(settings.model_dump() | changes)

    def silence(self):
        self._change(faults=[{"name": "triggers-stop"}])

    def overdrive(self):
        self._change(source_scale=100)


class TestGate(GateContract):
    @pytest.fixture
    def rig(self):
        return GateRig()


class TestTdc(TdcContract):
    @pytest.fixture(params=[False, True], ids=["unpaced", "paced"])
    def rig(self, request):
        return DetectorRig(SimTdc(SimTdcSettings(bench="contract", paced=request.param)))


class TestDigitizer(DigitizerContract):
    @pytest.fixture
    def rig(self):
        settings = SimDigitizerSettings(bench="contract", paced=False, source_scale=0.01)
        return DetectorRig(SimDigitizer(settings))


class TestAdc(AdcContract):
    @pytest.fixture(params=[False, True], ids=["unpaced", "paced"])
    def rig(self, request):
        return DetectorRig(SimAdc(SimAdcSettings(bench="contract", paced=request.param)))
