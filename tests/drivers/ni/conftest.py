import pytest

from acqd_drivers import clock_watch
from acqd_drivers.ni.adc import NiAdc, NiAdcSettings
from acqd_drivers.ni.gate import NiGate, NiGateSettings

from .boards import Pci6711, Usb6210
from .server import FakeNiServer


@pytest.fixture
def card():
    return Pci6711("Dev1")


@pytest.fixture
def digitiser(card):
    return Usb6210("Dev2", edges=card.edges)


@pytest.fixture
def server(card, digitiser):
    with FakeNiServer(card, digitiser) as server:
        yield server


@pytest.fixture
def make_gate(server):
    def make(**settings):
        return NiGate(NiGateSettings.parse({"server": server.address} | settings))

    return make


@pytest.fixture
def make_adc(server):
    def make(**settings):
        defaults = {"server": server.address, "device": "Dev2", "sample_rate_hz": 10_000}
        return NiAdc(NiAdcSettings.parse(defaults | settings))

    return make


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(clock_watch, "PATIENCE_S", 0.05)
