"""Belov's instrument (Anal. Chem. 2007): an ion trap, a drift tube, a TOF and a TDC."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from acqd.hal import DeviceIdentity
from acqd_sim.bench import bench
from acqd_sim.inlet import Beam, Inlet, Trap, TrapSettings
from acqd_sim.ions import Species, TubeSettings
from acqd_sim.mixture import (
    ChemicalNoiseSettings,
    DigestSettings,
    Mixture,
    MixturePeaks,
    on_trend_line,
)
from acqd_sim.tof import SimTof, SimTofSettings
from acqd_sim.tube import DriftTube, check_drift

# The paper gives m/z and charge. The cross sections in N2 and the currents are plausible choices.
_PEPTIDES = (
    Species(name="angiotensin I", mz=432.89, charge=3, ccs_a2=474, ions_per_s=280e3),
    Species(name="angiotensin III", mz=459.25, charge=2, ccs_a2=300, ions_per_s=180e3),
    Species(name="bradykinin", mz=530.78, charge=2, ccs_a2=343, ions_per_s=240e3),
    Species(name="neurotensin", mz=558.314, charge=3, ccs_a2=530, ions_per_s=160e3),
    Species(name="melittin", mz=570.15, charge=5, ccs_a2=815, ions_per_s=140e3),
    Species(name="N-acetylrenin", mz=600.994, charge=3, ccs_a2=560, ions_per_s=100e3),
)


class SimTdcSettings(SimTofSettings):
    species: tuple[Species, ...] = Field(_PEPTIDES, max_length=200)
    """The sample. By default, six peptides."""
    digest: DigestSettings = DigestSettings()
    """Random peptides, added to `species`. By default, none."""
    chemical_noise: ChemicalNoiseSettings = ChemicalNoiseSettings()
    """Unresolved ions at every nominal mass. By default, none."""
    trap: TrapSettings = TrapSettings()
    """The ion trap, whose exit is the gate."""
    tube: TubeSettings = TubeSettings()
    """The drift tube."""
    transfer_ms: float = Field(0.0, ge=0, le=100)
    """The time from the tube's end to the TOF."""

    @model_validator(mode="after")
    def _check_species(self) -> Self:
        self.check_flights(self.species)
        check_drift(self.tube, self.species, self.period_us / 1e6)
        for name, present, highest_mz in (
            ("digest", self.digest.peptides, self.digest.highest_mz),
            ("chemical_noise", self.chemical_noise.ions_per_s, self.chemical_noise.highest_mz),
        ):
            if present:
                slowest = on_trend_line(f"{name}.highest_mz", highest_mz, charge=1, ions_per_s=0)
                self.check_flights([slowest])
                check_drift(self.tube, [slowest], self.period_us / 1e6)
        return self


class SimTdc(SimTof[SimTdcSettings]):
    settings_model = SimTdcSettings

    def __init__(self, settings: SimTdcSettings) -> None:
        super().__init__(settings)
        self._peptides, noise = settings.digest.species(), settings.chemical_noise.species()
        self._mixture_peaks = MixturePeaks.of(self._peptides, noise, settings.tube)
        self._conditions, self._transfer_s = (
            bench(settings.bench).conditions,
            settings.transfer_ms / 1e3,
        )

    @property
    def ions(self) -> Sequence[Species]:
        return self.settings.species

    def tube(self, rng: np.random.Generator) -> DriftTube:
        settings, inlet = self.settings, self._inlet(len(self.ions))
        scan_s = settings.true_period_s
        return DriftTube(
            settings.tube,
            self.ions,
            settings.source_scale,
            inlet,
            scan_s,
            scan_s / 2,
            self._conditions,
            self._transfer_s,
        )

    def mixture(self, rng: np.random.Generator) -> Mixture | None:
        peaks = self._mixture_peaks
        if not len(peaks.mz):
            return None
        settings = self.settings
        return Mixture(
            peaks,
            settings.source_scale,
            self._inlet(1),
            rng,
            settings.tube,
            self._conditions,
            self._transfer_s,
        )

    def _inlet(self, species: int) -> Inlet:
        trap = self.settings.trap
        return Trap(trap, species) if trap.enabled else Beam(np.zeros(species))

    def _open(self) -> DeviceIdentity:
        tube, scale = self.settings.tube, self.settings.source_scale
        ions = (*self.ions, *self._peptides)
        truth = tuple(tube.truth(ion, scale, self.settings.transfer_ms) for ion in ions)
        return DeviceIdentity(model="Simulated IMS-TOF", simulated=True, known_ions=truth)
