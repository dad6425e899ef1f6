"""The base of every table in a config, and the wording of its errors."""

import re
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails

from acqd.errors import InputError, suggest

_SURROGATE = re.compile("[\ud800-\udfff]")  # what Python makes of bytes that it cannot decode


class Settings(BaseModel):
    """Immutable, validated values. A field's docstring is its description in the manual."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    local_only: ClassVar[frozenset[str]] = frozenset()
    """Fields that name a path or a port. `configure` over a socket may not change them."""

    @model_validator(mode="before")
    @classmethod
    def _check_keys_and_text(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            known = cls.model_fields  # a property, and a slow one
            for key, value in values.items():
                if key not in known:
                    raise ValueError(f"unknown key '{key}'; {suggest(str(key), known)}")
                if isinstance(value, str) and _SURROGATE.search(value):
                    raise ValueError(f"{key} is not UTF-8 text")
        return values

    @classmethod
    def parse(cls, values: Any, where: str = "") -> Self:
        """Validate `values`, or raise an `InputError` that names each bad field under `where`."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problems = [_describe(problem, where) for problem in error.errors()[:5]]
            raise InputError("; ".join(problems)) from None


def _describe(problem: ErrorDetails, where: str) -> str:
    field = ".".join(str(part) for part in (where, *problem["loc"]) if part != "")
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "missing":
        message = "is missing"
    elif problem["type"] != "value_error":
        message = f"{message[0].lower()}{message[1:]}, not {problem['input']!r:.60}"
    return f"{field}: {message}" if field else message
