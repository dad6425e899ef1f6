import sys

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter

from acqd import AcqdError, open_run

SIGNAL = np.random.default_rng(0).normal(0, 0.2, 40)
WAVEFORM = {"wf_increment": 5e-5, "wf_start_offset": -1e-3, "unit_string": "Volts"}


@pytest.fixture
def written(tmp_path):
    def write(**channels):
        with TdmsWriter(tmp_path / "in.tdms") as writer:
            writer.write_segment([ChannelObject("IMS", name, *c) for name, c in channels.items()])
        return tmp_path / "in.tdms"

    return write


@pytest.mark.parametrize(
    "channels",
    [
        {"Faraday": (SIGNAL, WAVEFORM), "Pressure": (np.array([760.0]),)},
        {"Faraday": (SIGNAL, {"wf_increment": 1.0}), "Time (ms)": (np.arange(40) * 0.05 - 1,)},
    ],
)
def test_times_come_from_the_waveform_or_from_a_channel(written, channels):
    with open_run(written(**channels)) as run:
        assert run.raw(1).intensities.tolist() == SIGNAL.tolist()
        assert run.drift_ms == pytest.approx(np.arange(40) * 0.05 - 1)


def test_two_channels_need_a_choice(written):
    path = written(ai0=(SIGNAL, WAVEFORM), ai1=(SIGNAL[::-1].copy(), WAVEFORM))
    with pytest.raises(AcqdError, match=r"ai0.*ai1.*--column"):
        open_run(path)
    assert open_run(path, column="ai1").raw(1).intensities[0] == SIGNAL[-1]


@pytest.mark.parametrize("kept", [3, 40, -8])
def test_a_file_that_was_cut_short_is_refused(written, kept):
    path = written(Faraday=(SIGNAL, WAVEFORM))
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(AcqdError, match=r"in\.tdms: it"):
        open_run(path)


def test_it_names_its_extra(written, monkeypatch):
    path = written(Faraday=(SIGNAL,))
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(AcqdError, match="'tdms' extra"):
        open_run(path)
