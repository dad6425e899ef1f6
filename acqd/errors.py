"""Errors that a user can act on. Their text is the whole message: no traceback is shown."""

import difflib
from collections.abc import Iterable


class AcqdError(Exception):
    """Base of every error that acqd raises on purpose."""


class InputError(AcqdError, ValueError):
    """A setting, sequence or array cannot be used as given."""


class FileError(AcqdError):
    """A file is missing, damaged, of the wrong kind or cannot be written."""


class MissingExtraError(AcqdError):
    """A feature needs an optional dependency."""

    def __init__(self, feature: str, extra: str) -> None:
        super().__init__(feature, extra)

    def __str__(self) -> str:
        feature, extra = self.args
        return f"{feature} needs the '{extra}' extra: pip install '.[{extra}]' in acqd's source"


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or all of them."""
    choices = sorted(known)
    if nearest := difflib.get_close_matches(word[:100], choices, n=1):
        return f"did you mean '{nearest[0]}'?"
    return f"choose from {', '.join(choices)}"
