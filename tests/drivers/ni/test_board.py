import nidaqmx
import pytest

from acqd.acquisition.checks import check
from acqd.acquisition.instrument import Instrument, acquire
from acqd.analysis.peaks import find_peaks
from acqd.config import Config, find_config
from acqd.hal import DisconnectedError
from acqd.storage.text import read_toml
from acqd_drivers.ni import board
from acqd_drivers.ni.adc import NiAdc
from acqd_drivers.ni.gate import NiGate, NiGateSettings

from .bench import faraday_plate
from .boards import Pci6711
from .server import FakeNiServer
from .test_gate import ALWAYS_OPEN, FOUR_PHASES, play


@pytest.fixture
def local_boards(server, monkeypatch):
    """The server's boards, where `nidaqmx` would look for this computer's own."""
    with board._connect(server.address) as channel:
        interpreter = nidaqmx.utils._select_interpreter(nidaqmx.GrpcSessionOptions(channel, ""))
        monkeypatch.setattr(nidaqmx.utils, "_select_interpreter", lambda *_: interpreter)
        yield


def test_each_driver_discovers_the_boards_that_it_could_open(local_boards):
    found = [[(one.model, one.serial) for one in driver.discover()] for driver in (NiGate, NiAdc)]
    assert found == [[("NI PCI-6711 (Dev1)", "10A6711")], [("NI USB-6210 (Dev2)", "10A6210")]]


def test_a_local_board_plays_and_its_name_may_have_any_case(local_boards, card):
    with NiGate(NiGateSettings(device="dev1")) as gate:
        assert gate.resource == NiGate(NiGateSettings(device="DEV1")).resource
        play(gate)
        assert card.edges(8).tolist() == [*ALWAYS_OPEN.levels, 3]
    assert not card.volts.any()


def test_a_server_that_has_gone_is_named():
    with FakeNiServer(Pci6711()) as server:
        gate = NiGate(NiGateSettings(server=server.address))
    with pytest.raises(DisconnectedError, match=f"{server.address} is out of reach"):
        gate.open()


@pytest.mark.parametrize("marker_channel", [1, None])
def test_the_two_boards_measure_the_true_drift_times(server, digitiser, marker_channel):
    digitiser.plate, truth = faraday_plate(sample_rate_hz=40e3, depletion_mm=0)
    digitiser.speed = 5
    adc = {"device": "Dev2", "sample_rate_hz": 40e3, "marker_channel": marker_channel}
    tables = {
        "gate": {"driver": "ni-gate", "server": server.address},
        "detector": {"driver": "ni-adc", "server": server.address} | adc,
        "method": {"name": "averaging", "period_ms": 25.5, "open_us": 175, "accumulations": 20},
    }
    header, (frame,) = acquire(Config.parse(tables), 1)
    assert not frame.flags
    drifts_ms = [peak.drift_ms for peak in find_peaks(frame.intensities, header.axes)]
    # The amplifier's 8 kHz pole delays a peak by 20 µs. A sample is 25 µs.
    assert drifts_ms == pytest.approx([ion.drift_ms + 0.02 for ion in truth], abs=0.012)


def test_the_card_takes_an_overtone_scan_and_its_real_frequencies_are_recorded(server):
    tables = read_toml(find_config("sim-overtone"))
    tables["gate"] = {"driver": "ni-gate", "server": server.address, "outputs": FOUR_PHASES}
    tables["method"] = {"name": "overtone", "frequencies_hz": [24_280, 55_000]}
    with Instrument(Config.parse(tables)) as instrument:
        assert instrument.header().axes.frequency_hz == (20e6 / 824, 20e6 / 364)


@pytest.mark.parametrize(
    ("change", "subject", "verdict", "detail"),
    [
        ({}, "marker", "ok", "every 255 ticks"),
        ({"marker_channel": None}, "marker", "warning", "spare input"),
        ({"clock_terminal": "PFI5"}, "clock", "problem", "no clock edge"),
    ],
)
def test_check_follows_the_cables_between_the_boards(server, change, subject, verdict, detail):
    adc = {"device": "Dev2", "sample_rate_hz": 10e3, "marker_channel": 1} | change
    tables = {
        "gate": {"driver": "ni-gate", "server": server.address},
        "detector": {"driver": "ni-adc", "server": server.address} | adc,
        "method": {"name": "averaging", "period_ms": 25.5, "open_us": 200},
    }
    found = []
    check(Config.parse(tables), found.append, listen_s=1, driver_timeout_s=60)
    (finding,) = [each for each in found if each.subject == subject]
    assert finding.verdict == verdict
    assert detail in finding.detail
