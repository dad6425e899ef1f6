"""The three Faraday-plate modes on the simulated bench."""

import pytest

from acqd.acquisition.instrument import acquire
from acqd.config import load_config
from acqd.errors import AcqdError
from acqd_sim.papers import chen
from acqd_sim.papers.measurement import in_process


def test_white_noise_gains_follow_theory():
    gains = chen.white_noise_gains(in_process, frames=2)
    assert gains["first row"] == pytest.approx(8.0, rel=0.05)
    assert gains["sylvester"] == pytest.approx(6.8, rel=0.08)
    assert gains["hadamard"] == pytest.approx(8.0, rel=0.08)


def test_only_the_cold_start_is_distorted():
    cold, primed, sylvester = map(chen.distortion, chen.noiseless_starts(in_process).values())
    assert cold > 0.1
    assert max(primed, sylvester) < 0.001


def test_multiplexing_raises_snr_and_spares_the_slow_ion():
    modes = {
        name: chen.summarise(in_process(config, 1, *settings))
        for name, (config, *settings) in chen.MODES.items()
    }
    averaging, cold = modes["Averaging"], modes["Hadamard, cold, baseline fit"]
    assert averaging.snr < cold.snr < min(modes["Sylvester"].snr, modes["Hadamard, primed"].snr)
    # The gate destroys the last 0.5 mm of each packet: 54 and 71 µs of the 175.
    assert averaging.product_over_reactant == pytest.approx((175 - 71) / (175 - 54), abs=0.03)
    assert modes["Sylvester"].product_over_reactant > 0.95


@pytest.mark.parametrize(
    ("config", "setting", "advice"),
    [
        (chen.AVERAGING, "method.open_us=170", "the nearest that works is 175"),
        (chen.AVERAGING, "gate.max_tick_hz=20000", "the nearest that works is 20000 Hz"),
        (chen.SYLVESTER, "gate.max_ticks=65536", "90525 ticks; the gate plays 2 to 65536"),
    ],
)
def test_what_cannot_be_played_is_refused(config, setting, advice):
    with pytest.raises(AcqdError, match=advice):
        acquire(load_config(config, [setting]), 1)
