"""Numbers as people write them: with either decimal mark, and perhaps thousands separators."""

import re

import numpy as np
from numpy.typing import NDArray

from acqd.errors import InputError

LARGEST = 1e30

_GROUPING = " '\u00a0\u202f\u2019"
NUMBER = re.compile(
    rf"[-+\u2212]?(?:(?:\d{{1,3}}(?:[.,{_GROUPING}]\d{{3}}){{1,9}}|\d{{1,400}})(?:[.,]\d{{0,400}})?"
    r"|[.,]\d{1,400})(?:[eE][-+\u2212]?\d{1,4})?|[-+]?(?i:nan|inf)",
    re.ASCII,
)
_ONE_GROUP = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
"""Either a decimal or a number of thousands."""
_MISSING = re.compile(
    r"#N/A|#[A-Z/0]{3,}[!?]|#{4,}|\?+|[-+]?\u221e"
    r"|(?i:n/?a|nan|[-+]?inf(?:inity)?|null|none|err|ovf|ovld|overflow|overload)"
)
"""What spreadsheets, scripts and instruments write in place of a value."""
_DATE_OR_TIME = re.compile(r"\d{1,4}([-./])\d{1,2}\1\d{2,4}\b|\d{1,2}:\d\d")
_LOOKALIKES = str.maketrans("OolI", "0011")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}


def plain_width(text: str) -> str:
    """With ASCII for the full-width characters that East Asian keyboards type."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Whether a cell is a number, or was meant as one: `0.0O12` and `#N/A`, but not `CH1`."""
    if is_number(cell) or is_missing(cell):
        return True
    if not re.search(r"\d", cell) or _DATE_OR_TIME.match(cell):
        return False
    if len(cell) > 2 and is_number(cell.translate(_LOOKALIKES)):
        return True
    foreign = len(re.sub(r"[-+\u2212\d.,eE ]", "", cell))
    is_numeric = re.match(r"[-+\u2212.,\d]|.{0,3}[.,]\d", cell) is not None
    return is_numeric and foreign <= min(2, len(cell) // 2)


def decimal_mark(columns: list[list[str]]) -> str | None:
    """The mark that some cell shows to be decimal. None if each could group thousands."""
    for cell in (cell for column in columns for cell in column if "." in cell or "," in cell):
        marks = re.findall("[.,]", cell)
        if len(marks) > 1 and len(set(marks)) == 1:
            return "." if marks[0] == "," else ","
        if marks and not _ONE_GROUP.fullmatch(cell):
            return str(marks[-1])
    return None


def to_values(
    cells: list[str], lines: list[int], mark: str | None, separator: str
) -> NDArray[np.float64]:
    mark = mark or _assumed_mark(cells, lines, separator)
    other = "," if mark == "." else "."
    grouped = re.compile(rf"[-+\u2212]?[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+(?:[{mark}]\d*)?")
    plain = str.maketrans({mark: ".", "\u2212": "-"} | dict.fromkeys(other + _GROUPING))
    for row, cell in enumerate(cells):
        if cell.count(mark) > 1 or (other in cell and not grouped.fullmatch(cell)):
            raise InputError(
                f"line {lines[row]}: {cell!r:.40} does not use the decimal mark '{mark}' "
                "of the other numbers"
            )
    values = np.array("\n".join(cells).translate(plain).split("\n"), float)
    if len(unusable := np.flatnonzero(~(np.abs(values) < LARGEST))):
        row = int(unusable[0])
        raise InputError(f"line {lines[row]}: {cells[row]!r:.40} is not a usable number")
    return values


def _assumed_mark(cells: list[str], lines: list[int], separator: str) -> str:
    """For a file whose only marks are as in 1,234 or 1.234."""
    marked = [row for row, cell in enumerate(cells) if cell[-4:-3] in (".", ",")]
    if not marked:
        return "."
    cell = cells[marked[0]]
    has_small_whole = any(re.fullmatch(r"-?[1-9]\d{0,2}", cell) for cell in cells)
    if any(re.fullmatch(r"-?\d{4,}", cell) for cell in cells):  # so thousands are not grouped
        return cell[-4]
    if cell[-4] == "." and (separator == "," or not has_small_whole):
        return "."
    raise InputError(
        f"line {lines[marked[0]]}: {cell!r} is ambiguous: '{cell[-4]}' may be a decimal mark or "
        "a thousands separator; save the file with decimal points and no thousands separators"
    )
