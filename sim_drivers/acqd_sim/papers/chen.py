"""Chen, Li and Li, Sensors 2023: averaging, Hadamard and Sylvester on a Faraday plate."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acqd.analysis.peaks import find_peaks
from acqd.decoding import invert_sylvester
from acqd_sim.papers.measurement import Measure, Measurement

AVERAGING, HADAMARD = "sim-faraday-averaging", "sim-faraday-hadamard"
SYLVESTER = "sim-faraday-sylvester"
LINEAR = ("detector.depletion_mm=0", "detector.amplifier.drift_v=0")
LIKE_AN_ELEMENT = ("detector.sample_rate_hz=10000", "method.open_us=100")
SHORT_SEQUENCE = ("method.sequence=maximal-8", "method.accumulations=1")
COLD = "method.cold_start_ms=10"
STARTS = {
    "Hadamard, cold": (HADAMARD, *SHORT_SEQUENCE, COLD),
    "Hadamard, primed": (HADAMARD, *SHORT_SEQUENCE),
    "Sylvester": (SYLVESTER,),
}
MODES = {
    "Averaging": (AVERAGING,),
    "Hadamard, cold": (HADAMARD, COLD),
    "Hadamard, cold, baseline fit": (HADAMARD, COLD, "method.baseline_order=4"),
    "Hadamard, primed": (HADAMARD,),
    "Sylvester": (SYLVESTER,),
}


@dataclass(frozen=True)
class Mode:
    """Of the product ion, averaged over frames."""

    snr: float
    resolving_power: float
    product_over_reactant: float


def quiet_rows(run: Measurement, rows: int) -> NDArray[np.bool_]:
    drift_ms = run.header.axes.drift_ms(np.arange(rows))
    ions = run.header.devices["detector"].known_ions
    return np.all([np.abs(drift_ms - ion.drift_ms) > 0.6 for ion in ions], axis=0)


def single_snr(run: Measurement, spectra: list[NDArray[np.float64]]) -> float:
    """The SNR of one spectrum, with its height and noise estimated from all of them."""
    stack = np.array(spectra)
    return float(stack.mean(axis=0).max() / stack[:, quiet_rows(run, stack.shape[1])].std())


def white_noise_gains(measure: Measure, frames: int) -> dict[str, float]:
    pulses = measure(AVERAGING, 400, *LINEAR, *LIKE_AN_ELEMENT, "method.accumulations=1")
    averaged = measure(AVERAGING, frames, *LINEAR, *LIKE_AN_ELEMENT)
    sylvester, hadamard = measure(SYLVESTER, frames, *LINEAR), measure(HADAMARD, frames, *LINEAR)
    first_rows = [invert_sylvester(raw.reshape(255, -1))[0] for raw in sylvester.raw]
    averaged_snr = single_snr(averaged, averaged.decoded)
    return {
        "first row": single_snr(sylvester, first_rows) / single_snr(pulses, pulses.decoded),
        "sylvester": single_snr(sylvester, sylvester.decoded) / averaged_snr,
        "hadamard": single_snr(hadamard, hadamard.decoded) / averaged_snr,
    }


def noiseless_starts(measure: Measure) -> dict[str, Measurement]:
    return {
        name: measure(config, 1, *settings, *LINEAR, "detector.amplifier.noise_v=0")
        for name, (config, *settings) in STARTS.items()
    }


def distortion(run: Measurement) -> float:
    """The largest excursion of the baseline, over the tallest peak."""
    spectrum = run.decoded[0]
    return float(np.abs(spectrum[quiet_rows(run, len(spectrum))]).max() / spectrum.max())


def summarise(run: Measurement) -> Mode:
    figures = []
    for spectrum in run.decoded:
        # A cold start's distortion can pass for a weak peak later on.
        reactant, product, *_ = find_peaks(spectrum, run.header.axes, noise_window_ms=(20, 25))
        figures.append((product.snr, product.resolving_power, product.area / reactant.area))
    return Mode(*np.mean(figures, axis=0))
