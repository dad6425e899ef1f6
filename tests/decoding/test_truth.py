"""The default decoder on the samples that labs bring. It is never told the packets' sizes."""

import numpy as np
import pytest
from scipy.sparse import csr_array, hstack

from acqd import demultiplex
from acqd.decoding import decode, parse_sequence
from acqd_sim.scenes import ISOTOPE_BINS, MEAN_PULSE, Scene, area, ghost, weak_features

from .reference import POSTER, encode

INSTRUMENTS = {"15": (POSTER, 24), "127": ("maximal-7", 10), "legendre": ("legendre-127", 10)}


def make(sequence, phases, seed=0, **options):
    return Scene(parse_sequence(sequence), phases, np.random.default_rng(seed), **options)


@pytest.fixture(params=INSTRUMENTS.values(), ids=INSTRUMENTS)
def scene(request):
    sequence, phases = request.param
    return make(sequence, phases, short_fill=1.0 if "legendre" in sequence else 0.75)


def box(frame, scan, column, scans=4, bins=5):
    return area(frame[:, round(column) - bins : round(column) + bins + 1].sum(axis=1), scan, scans)


def test_a_broad_protein_keeps_its_area_and_its_width(scene):
    scan, sigma = 0.4 * scene.scans, 0.03 * scene.scans
    raw, _ = scene.record(300, scene.peak(4000, scan, 150, sigma, 25))
    trace = demultiplex(raw, scene.bits).sum(axis=1)
    assert area(trace, scan, 3 * sigma) > 0.93 * raw.sum()
    assert area(trace, scan, sigma) / raw.sum() == pytest.approx(0.68, abs=0.12)


def test_chemical_noise_is_kept_and_is_no_rougher_than_counting_makes_it(scene):
    scan, sigma = 0.35 * scene.scans, 0.03 * scene.scans
    raw, true = scene.record(1000, scene.band(80, scan, sigma, 1000), digitizer=True)
    result = decode(raw, scene.bits)
    assert area(result.intensities.sum(axis=1), scan, 3 * sigma) > 0.92 * raw.sum()
    assert result.noise_model == "pulse heights"
    assert result.ion_intensity == pytest.approx(1.5 * MEAN_PULSE, rel=0.5)
    assert result.intensities.nnz < 2.5 * raw.nnz

    def roughness(frame):
        top = frame[round(scan) - 3 : round(scan) + 4].sum(axis=0).reshape(-1, 10).sum(axis=1)
        return top.std() / top.mean()

    assert roughness(result.intensities) < 1.2 * roughness(true)


def test_weak_peptides_on_chemical_noise_keep_their_isotope_ratios(scene):
    scan, starts = 0.3 * scene.scans, 250 * np.arange(50) + 20
    peptides = [scene.peptide(250, scan, start) for start in starts]
    raw, true = scene.record(12_500, *peptides, scene.band(10, 1.15 * scan, 0.07 * scan, 12_500))
    found, real = (
        np.array([sum(box(f, scan, b + i * ISOTOPE_BINS / 2) for b in starts) for i in range(3)])
        for f in (demultiplex(raw, scene.bits).tocsc(), true.tocsc())
    )
    assert found.sum() == pytest.approx(real.sum(), rel=0.08)
    assert found[2] / found[0] == pytest.approx(real[2] / real[0], rel=0.15)


def test_isomers_of_5_per_cent_keep_their_places(scene):
    scan, gaps = 0.3 * scene.scans, np.arange(10, 70, 3)
    pairs = [(1e5, scan, 40 * i + 20) for i in range(2 * len(gaps))]
    pairs += [(5e3, scan + gap, 40 * i + 20) for i, gap in enumerate(gaps)]
    raw, _ = scene.record(1600, *(scene.peak(*p) for p in pairs), scene.strays(1000, 1600))
    result = decode(raw, scene.bits)
    areas = [box(result.intensities, scan + gap, 40 * i + 20) for i, gap in enumerate(gaps)]
    assert np.mean(np.abs(np.array(areas) / 5e3 - 1) > 0.2) <= 0.1
    assert result.weights == pytest.approx(scene.weights, abs=0.02)
    assert (result.noise_model, result.ion_intensity) == ("counts", 1)


def test_weak_features_of_a_crowded_digest_survive():
    scene = make(POSTER, 24)
    noise = [scene.band(1.5, scan, 10, 12_000) for scan in (125, 160)]
    raw, true = scene.record(12_000, scene.digest(400, 1e5, 0, 12_000), *noise, digitizer=True)
    lost, false = weak_features(demultiplex(raw, scene.bits), true, MEAN_PULSE)
    assert lost < 0.05
    assert false < 0.01


def test_empty_margins_units_and_threads_change_nothing(scene, monkeypatch):
    raw, _ = scene.record(6000, scene.digest(60, 2e5, 0, 6000), scene.strays(6e4, 6000))
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    decoded = demultiplex(raw, scene.bits)
    margin = csr_array((scene.scans, 777), dtype=raw.dtype)
    padded = demultiplex(hstack([margin, raw, margin], "csr"), scene.bits)
    assert abs(padded[:, 777:-777] - decoded).sum() == 0
    assert abs(demultiplex(raw * 3e-7, scene.bits) / 3e-7 - decoded).sum() < 0.02 * raw.sum()
    cropped = demultiplex(raw[:, 1301:4700], scene.bits)
    assert abs(cropped.sum(axis=1) - decoded[:, 1301:4700].sum(axis=1)).sum() < 0.03 * raw.sum()
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    assert abs(demultiplex(raw, scene.bits) - decoded).sum() == 0


@pytest.mark.parametrize("noise", ["gaussian", "counts"])
def test_a_constant_offset_changes_nothing_but_the_unassigned(noise):
    scene, rng = make("maximal-8", 1, short_fill=1.0), np.random.default_rng(1)
    peaks = [(3e4, 60), (1500, 100), (700, 150)] if noise == "gaussian" else [(3e4, 60), (1e4, 100)]
    ions = scene.record(1, *(scene.peak(*p, 0, 1.1, 0) for p in peaks))[1].sum(axis=1)
    signal = encode(ions, scene.bits)
    trace = np.rint(signal + rng.normal(20, 2, 255)) if noise == "gaussian" else rng.poisson(signal)
    result, raised = decode(trace, scene.bits), decode(trace + 1000, scene.bits)
    change = np.abs(raised.intensities - result.intensities).sum() / ions.sum()
    assert change < (1e-6 if noise == "gaussian" else 0.04)
    assert raised.unassigned == pytest.approx(result.unassigned + 255_000, rel=0.01)
    for amount, scan in peaks:
        assert area(result.intensities, scan, 3) == pytest.approx(amount, rel=0.2)
    assert noise == "counts" or result.noise_model == "gaussian"


@pytest.mark.parametrize("sequence", ["maximal-7", "legendre-131", "maximal-9"])
@pytest.mark.parametrize("spread", [0, 0.1])
def test_unequal_packets_leave_no_ghosts_with_one_scan_to_an_element(sequence, spread):
    scene = make(sequence, 1, short_fill=0.7)
    weights = scene.weights * scene.rng.normal(1, spread, len(scene.weights))
    ions = scene.record(1, scene.peak(1e6, 50, 0, 1.5, 0))[1].sum(axis=1)
    raw = scene.rng.poisson(encode(ions, scene.bits, weights))
    decoded = demultiplex(raw, scene.bits)
    assert ghost(demultiplex(raw, scene.bits, "inverse"), 8) > 0.03
    assert ghost(decoded, 8) < 0.01
    assert area(decoded, 50, 8) == pytest.approx(1e6, rel=0.06 if spread else 0.03)


def test_packets_that_vary_with_mz_leave_isomers_in_place():
    parts, fills = [], np.linspace(1, 0.35, 6)
    for seed, fill in enumerate(fills):
        scene = make(POSTER, 24, seed, short_fill=fill)
        ions = [scene.peak(2e4, 120, column) for column in range(100, 2000, 200)]
        parts.append(scene.record(2048, *ions, scene.peak(3000, 120 + 48, 100))[0])
    decoded = demultiplex(hstack(parts, "csr"), POSTER).tocsc()
    for first in 2048 * np.arange(len(fills)):
        assert box(decoded, 168, first + 100) == pytest.approx(3000, rel=0.2)


def test_an_ion_beside_a_clipped_one_keeps_its_area():
    scene = make("legendre-31", 8, short_fill=1.0)
    raw, _ = scene.record(40, scene.peak(4e5, 60, 20), scene.peak(2e4, 100, 20))
    clipped = raw.copy()
    clipped.data = np.minimum(raw.data, 700)
    assert clipped.sum() < 0.75 * raw.sum()
    result = decode(clipped, scene.bits, clip_level=700)
    assert box(result.intensities, 100, 20) == pytest.approx(2e4, rel=0.05)
    assert result.intensities.sum() == pytest.approx(clipped.sum(), rel=1e-3)
    assert result.unassigned >= 0


@pytest.mark.parametrize(("ions", "is_doubtful"), [(150, True), (2e4, False)])
def test_a_place_that_the_data_cannot_tell_from_its_mirror_is_reported(ions, is_doubtful):
    scene = make("maximal-7", 10, short_fill=1.0)
    raw, _ = scene.record(40, scene.peak(2e5, 300, 20), scene.peak(ions, 420, 20))
    result = decode(raw, scene.bits)
    marks = [a for a in result.ambiguities if a.first_scan <= 420 <= a.last_scan]
    assert bool(marks) == is_doubtful
    places = {420, *(mark.mirror_scan for mark in marks)}
    assert sum(box(result.intensities, p, 20) for p in places) == pytest.approx(
        ions, rel=0.1, abs=60
    )


def test_neighbours_keep_a_weak_ion_and_add_none_of_their_counts():
    scene, amounts = make("maximal-7", 10), [6, 12, 0, 12, 6, 12, 12, 6, 12]
    frames = [
        scene.record(
            2000, *(scene.peak(n, 400, b) for b in range(50, 2000, 100)), scene.strays(1500, 2000)
        )[0]
        for n in amounts
    ]
    for index in (0, 1, 2):
        raw, others = frames[index], sum(frames[:index] + frames[index + 1 :])
        result = decode(raw, scene.bits, neighbours=others)
        found = sum(box(result.intensities, 400, b) for b in range(50, 2000, 100))
        assert found == pytest.approx(20 * amounts[index], abs=45)
        assert (result.intensities.sum(axis=0) <= raw.sum(axis=0) + 1e-9).all()
