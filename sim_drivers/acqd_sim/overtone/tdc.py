"""The TDC of the simulated overtone instrument."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from acqd.hal import DeviceIdentity
from acqd_sim.overtone.tube import Conformer, SegmentedTube, SegmentedTubeSettings
from acqd_sim.tof import SimTof, SimTofSettings

_MAX_SEGMENT_SPREAD = 0.1
_MAX_PATHS_PER_S = 5e7
_MAX_PATHS_IN_FLIGHT = 5e6

# Cross sections in helium, and the rate, are Lee's. The currents are plausible choices.
_UBIQUITIN = (
    Conformer(name="9+ elongated", mz=952.076, charge=9, ccs_a2=1741, ions_per_s=40e3),
    Conformer(
        name="9+ partly folded",
        mz=952.076,
        charge=9,
        ccs_a2=1508,
        ions_per_s=80e3,
        conversion_per_s=150,
    ),
    Conformer(name="11+ smaller", mz=779.154, charge=11, ccs_a2=1879.8, ions_per_s=70e3),
    Conformer(name="11+ larger", mz=779.154, charge=11, ccs_a2=1944.7, ions_per_s=40e3),
    Conformer(name="12+", mz=714.309, charge=12, ccs_a2=2003, ions_per_s=100e3),
)


class SimOvertoneTdcSettings(SimTofSettings):
    bin_ns: PositiveFloat = 0.4
    """The width of a TOF bin."""
    species: tuple[Conformer, ...] = Field(_UBIQUITIN, max_length=200)
    """The sample. By default, five conformers of ubiquitin."""
    tube: SegmentedTubeSettings = SegmentedTubeSettings()
    """The drift tube. By default, Lee's."""
    paths_per_s: float = Field(80e3, ge=1e3, le=1e7)
    """Simulated ions per species and second. More are slower, and less noisy."""

    @model_validator(mode="after")
    def _check_species(self) -> Self:
        self.check_flights(self.species)
        for ion in self.species:
            if self.tube.segment_spread(ion) > _MAX_SEGMENT_SPREAD:
                raise ValueError(
                    f"{ion.name} would diffuse more than it drifts; raise tube.field_v_per_m"
                )
        in_flight_s = sum(self.tube.drift_s(ion) + self.period_us / 1e6 for ion in self.species)
        most_per_s = min(
            _MAX_PATHS_PER_S / max(len(self.species), 1),
            _MAX_PATHS_IN_FLIGHT / max(in_flight_s, 1e-9),
        )
        if self.paths_per_s > most_per_s:
            raise ValueError(
                "paths_per_s puts more ions in the tube than the simulator can follow; "
                f"the nearest that works is {int(most_per_s)}"
            )
        return self


class SimOvertoneTdc(SimTof[SimOvertoneTdcSettings]):
    settings_model = SimOvertoneTdcSettings

    @property
    def ions(self) -> Sequence[Conformer]:
        return self.settings.species

    def tube(self, rng: np.random.Generator) -> SegmentedTube:
        settings = self.settings
        return SegmentedTube(
            settings.tube, self.ions, settings.source_scale, settings.paths_per_s, rng
        )

    def _open(self) -> DeviceIdentity:
        tube, scale = self.settings.tube, self.settings.source_scale
        truth = tuple(tube.truth(ion, scale) for ion in self.ions)
        return DeviceIdentity(model="Simulated OMS-TOF", simulated=True, known_ions=truth)
