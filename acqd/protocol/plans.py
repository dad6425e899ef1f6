"""The plan of a series of runs."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from acqd.header import Sample
from acqd.protocol.run_names import RunName
from acqd.settings import Settings

MAX_RUNS = 10_000

Number = Annotated[float, Field(strict=True)]
"""A strict float: text and booleans are refused."""


class SeriesPlan(Settings):
    name: RunName
    """The files are `NAME-001.acq` and so on, numbered after any that exist."""
    frames: int | None = Field(None, ge=1, strict=True)
    """Frames in each run. Give this or `duration_s`."""
    duration_s: Number | None = Field(None, gt=0)
    """The length of each run."""
    replicates: int = Field(1, ge=1, strict=True)
    """Runs of each combination of values."""
    shuffle: bool = False
    """Randomise the order, so that a slow drift is not mistaken for an effect."""
    seed: int | None = Field(None, ge=0, lt=2**53, strict=True)
    """The shuffle's seed, stored in each file. Default: random."""
    external_start: bool = False
    """Each run waits for the gate's start input."""
    sample: Sample = Sample()
    """Overrides keys of `[sample]`."""
    vary: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default_factory=dict)
    """A list of values for each control or dotted config key. Several give every combination."""
    after: dict[str, Number] = Field(default_factory=dict)
    """Values to set controls to after the last run."""

    @property
    def combinations(self) -> int:
        return math.prod(len(values) for values in self.vary.values())

    @property
    def runs(self) -> int:
        return self.combinations * self.replicates

    def values(self, run: int) -> dict[str, Any]:
        """The values of this run, unshuffled. Replicates vary fastest, then the last key."""
        chosen, rest = {}, run // self.replicates
        for key, values in reversed(self.vary.items()):
            rest, index = divmod(rest, len(values))
            chosen[key] = values[index]
        return dict(reversed(chosen.items()))

    @field_validator("vary", mode="before")
    @classmethod
    def _join_keys(cls, vary: Any) -> Any:
        return dict(_dotted(vary)) if isinstance(vary, Mapping) else vary

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if (self.frames is None) == (self.duration_s is None):
            raise ValueError("give either frames or duration_s")
        if self.runs > MAX_RUNS:
            count = f"{self.runs:,}" if self.runs < 10**18 else "too many"
            raise ValueError(f"it makes {count} runs; the limit is {MAX_RUNS:,}")
        for field in self.sample.model_fields_set:
            if f"sample.{field}" in self.vary:
                raise ValueError(f"sample.{field} is both given and varied")
        return self


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads an unquoted `a.b = ...` as nested tables."""
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
