"""The simulated Faraday-plate instrument, as the fake USB-6210's signal."""

import numpy as np

from acqd_sim.adc import SimAdc, SimAdcSettings


def faraday_plate(**settings):
    """A `plate` for `Usb6210`, and the ions that are truly in it. Takes `sim-adc`'s settings."""
    with SimAdc(SimAdcSettings.parse({"range_v": 20} | settings)) as simulated:
        signal = simulated.signal(np.random.default_rng(simulated.settings.seed))
        return (lambda lines: signal.respond(lines).volts), simulated.identity.known_ions
