"""Text files as people save them."""

import codecs
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from acqd.errors import FileError

MAX_TEXT_BYTES = 2**26
MAX_TOML_BYTES = 2**22

# The marks of UTF-32 come first, because one of them begins with a mark of UTF-16.
_MARKED = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """With plain line ends. Text in an unknown code page is read as Windows-1252."""
    return _read(path, most_bytes)[0]


def read_toml(path: Path) -> dict[str, Any]:
    text, guessed = _read(path, MAX_TOML_BYTES)
    try:
        # Text copied from a web page has no-break spaces, which TOML does not take for spaces.
        tables = tomllib.loads(text.replace("\u00a0", " "))
    except (ValueError, RecursionError) as error:
        hint = _toml_hint(text, str(error), guessed)
        raise FileError(f"{path} is not valid TOML: {error}{hint}") from None
    # A wrong guess does no harm in a comment, but a sample's name would be stored garbled.
    if guessed and not json.dumps(tables, ensure_ascii=False, default=str).isascii():
        raise FileError(
            f"{path} is saved in a Windows code page, so the accented or non-Latin letters in its "
            "values are ambiguous; save it with the encoding UTF-8"
        )
    return tables


def _toml_hint(text: str, error: str, guessed: bool) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text
    causes = {
        "[\u201c\u201d\u201e\u2018\u2019]": "TOML takes straight quotes, not curly ones",
        "```": "remove the lines of ```",
        r"=\s*-?\d+,\d": "write decimals with a point, not a comma",
    }
    if guessed:
        causes[r"[^\0-\x7f]"] = "it is saved in a Windows code page; save it as UTF-8"
    causes[r'"[^"]*\\'] = "put text with a backslash in single quotes"
    return next((f"; {hint}" for sign, hint in causes.items() if re.search(sign, line)), "")


def _read(path: Path, most_bytes: int) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess."""
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > most_bytes:
        raise FileError(f"{path} is too large: the limit is {most_bytes // 2**20} MiB")
    encoding, guessed = _encoding(data), False
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise FileError(f"{path} is not text, or is damaged {encoding.upper()}") from None
        text, guessed = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"), True
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        hint = "; save the workbook as CSV" if data.startswith((b"PK", b"\xd0\xcf")) else ""
        raise FileError(f"{path} is not a text file{hint}")
    return text.replace("\r\n", "\n").replace("\r", "\n"), guessed


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKED:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each ASCII character.
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"
