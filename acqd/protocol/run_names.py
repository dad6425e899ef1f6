"""The names that a client may give to run files."""

import unicodedata
from typing import Annotated

from pydantic import AfterValidator

from acqd.storage.disk import is_reserved_on_windows

_NAME_PUNCTUATION = " ._+-,=()\u200c\u200d"  # the last two join letters in Persian and Hindi
_MAX_NAME_BYTES = 200


def _is_plain_file_name(name: str) -> bool:
    # Unicode's letters, numbers and marks. A mark is an accent, or a vowel of Hindi or Thai.
    is_plain = all(unicodedata.category(c)[0] in "LNM" or c in _NAME_PUNCTUATION for c in name)
    return (
        is_plain
        and (name[:1].isalnum() or name.startswith("_"))
        and len(name.encode()) <= _MAX_NAME_BYTES
        and not is_reserved_on_windows(name)
    )


def _checked(name: str) -> str:
    if not _is_plain_file_name(name):
        raise ValueError(
            f"must be a plain file name of at most {_MAX_NAME_BYTES} bytes: a letter or digit, "
            "then letters, digits, spaces or . _ + - , = ( ), and no device name such as NUL"
        )
    return name


RunName = Annotated[str, AfterValidator(_checked)]
