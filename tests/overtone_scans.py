"""Short simulated scans, acquired with the daemon's own arming and folding."""

from acqd.acquisition.instrument import acquire
from acqd.config import Config, find_config
from acqd.storage.text import read_toml

STABLE = {"name": "stable", "mz": 952.076, "charge": 9, "ccs_a2": 1508, "ions_per_s": 60e3}
# By hand: K = 0.090225 m²/Vs in 2.95 Torr of helium at 300 K, times 900 V/m, over 5.84 cm.
FUNDAMENTAL_HZ = 1390.45


def around(overtones, low_hz=FUNDAMENTAL_HZ, high_hz=FUNDAMENTAL_HZ, step_hz=60):
    return [
        {"start_hz": m * low_hz - 290, "stop_hz": m * high_hz + 290, "step_hz": step_hz}
        for m in overtones
    ]


def configure(overrides):
    tables = read_toml(find_config("sim-overtone"))
    return Config.parse(tables, {"detector.paced": False} | overrides)


def scan(species, ranges, overrides=()):
    """The intensities and the header of one frame."""
    config = configure({"detector.species": species, "method.ranges": ranges} | dict(overrides))
    header, [frame] = acquire(config, 1)
    assert not frame.flags
    return frame.intensities, header
