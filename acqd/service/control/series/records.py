"""A series in the queue, and the file in which the queue survives a restart."""

import json
import random
import secrets
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

from pydantic import BaseModel, Field, TypeAdapter, ValidationError, model_validator

from acqd.errors import FileError
from acqd.header import SeriesPlace
from acqd.protocol.plans import SeriesPlan
from acqd.protocol.records import SeriesStatus
from acqd.storage.disk import rename_durably

QUEUE_FILE = "queue.json"


class Series(BaseModel):
    id: str = Field(default_factory=lambda: uuid4().hex)
    plan: SeriesPlan
    seed: int | None
    order: list[int]
    """Indices of the plan's runs."""
    config: dict[str, Any]
    """The daemon's config when the series was queued."""
    setpoints: dict[str, float]
    """The setpoints at that time, for the controls that the series does not vary."""
    done: int = Field(0, ge=0)
    frames_lost: int = 0

    @classmethod
    def of(cls, plan: SeriesPlan, config: dict[str, Any], setpoints: dict[str, float]) -> Self:
        order, seed = list(range(plan.runs)), None
        if plan.shuffle:
            seed = secrets.randbelow(2**32) if plan.seed is None else plan.seed
            random.Random(seed).shuffle(order)
        return cls(plan=plan, seed=seed, order=order, config=config, setpoints=setpoints)

    @property
    def left(self) -> int:
        return len(self.order) - self.done

    def next_place(self) -> SeriesPlace:
        return SeriesPlace(
            id=self.id,
            name=self.plan.name,
            position=self.done + 1,
            runs=len(self.order),
            seed=self.seed,
            values=self.plan.values(self.order[self.done]),
        )

    def status(self) -> SeriesStatus:
        return {
            "id": self.id,
            "name": self.plan.name,
            "runs": len(self.order),
            "done": self.done,
            "seed": self.seed,
            "frames_lost": self.frames_lost,
        }

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if sorted(self.order) != list(range(self.plan.runs)) or self.left < 0:
            raise ValueError("the order does not match the plan")
        return self


def serialize(queue: list[Series]) -> str | None:
    """JSON, or None if empty. Unset plan keys are omitted, so defaults override no sample."""
    plans = [series.plan.model_dump(mode="json", exclude_unset=True) for series in queue]
    entries = [s.model_dump(mode="json") | {"plan": p} for s, p in zip(queue, plans, strict=True)]
    return json.dumps(entries) if entries else None


def save_queue(path: Path, text: str | None) -> None:
    try:
        if text is None:
            path.unlink(missing_ok=True)
        else:
            (draft := path.with_name(f".{path.name}.part")).write_text(text, encoding="utf-8")
            rename_durably(draft, path)
    except OSError as error:
        raise FileError(f"cannot save the queue as {path}: {error.strerror}") from None


def load_queue(path: Path) -> list[Series]:
    """A file that cannot be understood is set aside, and then `FileError` is raised."""
    try:
        try:
            return [s for s in TypeAdapter(list[Series]).validate_json(path.read_bytes()) if s.left]
        except ValidationError:
            kept = path.replace(path.with_name(f"{path.name}.damaged"))
            raise FileError(f"the saved queue is damaged, and was moved to {kept}") from None
    except FileNotFoundError:
        return []
    except OSError as error:
        raise FileError(f"cannot read the saved queue {path}: {error.strerror}") from None
