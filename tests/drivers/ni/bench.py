"""What the fake boards are wired to."""

import numpy as np

from acqd_sim.adc import SimAdc, SimAdcSettings


def faraday_plate(**settings):
    """A `plate` for `Usb6210`, and the ions that are truly in it. Takes `sim-adc`'s settings."""
    with SimAdc(SimAdcSettings.parse({"range_v": 20} | settings)) as simulated:
        signal = simulated.signal(np.random.default_rng(simulated.settings.seed))
        return (lambda lines: signal.respond(lines).volts), simulated.identity.known_ions


class Repeating:
    """The `edges` of a perfect gate that repeats these levels."""

    def __init__(self, levels):
        self._levels, self._played = levels, 0

    def __call__(self, edges):
        self._played += edges
        return self._levels[np.arange(self._played - edges, self._played) % len(self._levels)]


def clock_cable(server, card):
    """The `edges` of a card, for a clock that runs outside the server's own threads."""

    def edges(count):
        with server.lock:
            return card.edges(count)

    return edges
