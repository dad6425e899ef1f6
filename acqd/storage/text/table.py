"""Finds the numbers in delimited text, whatever its separator, decimal mark and titles."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acqd.errors import InputError

MAX_CELLS = 2**22
MAX_LINE = 2**21

_HEAD_LINES = 1000
_LARGEST = 1e30
_GROUPING = " '\u00a0\u202f\u2019"
_NUMBER = re.compile(
    rf"[-+\u2212]?(?:(?:\d{{1,3}}(?:[.,{_GROUPING}]\d{{3}}){{1,9}}|\d{{1,400}})(?:[.,]\d{{0,400}})?"
    r"|[.,]\d{1,400})(?:[eE][-+\u2212]?\d{1,4})?|[-+]?(?i:nan|inf)",
    re.ASCII,
)
_ONE_GROUP = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
"""Either a decimal or a number of thousands."""
_MISSING = re.compile(r"#N/A|#[A-Z/0]{3,}[!?]|(?i:n/?a|nan|inf|infinity|null|none)|\?")
"""What spreadsheets and scripts write in place of a value."""
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]{3,}[!?])|%|//)")
"""A spreadsheet's #N/A is a damaged value, not a comment."""
_WHOLE_AND_FRACTION = re.compile(r"([-+\u2212]?\d{1,400})(?:,(\d{1,400}(?:[eE][-+]?\d+)?))?")
_ONE_COLUMN = "\x1f"
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}


@dataclass(frozen=True)
class Column:
    name: str
    """Empty where the file has no header."""
    values: NDArray[np.float64]


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    """Those that hold numbers."""
    lines: list[int]
    """Where each row stands in the file."""
    rest: str | None
    """The cell that follows the numbers of the first row, if one does."""


class _Line(NamedTuple):
    number: int
    text: str
    is_comment: bool


def parse_table(text: str) -> Table:
    """Raises `InputError`, naming the line, for anything that could be read in two ways."""
    spaced = text.count(" ") - text.count("  ") * 2  # padding is not counted
    if max(spaced, *map(text.count, ",;\t|")) + text.count("\n") > MAX_CELLS:
        raise InputError(f"it is too large: the limit is {MAX_CELLS} cells")
    texts = plain_width(text).rstrip("\n").split("\n")
    if max(map(len, texts)) > MAX_LINE:
        raise InputError(f"a line is too long: the limit is {MAX_LINE} characters")
    if len(texts) > _HEAD_LINES:
        with suppress(ValueError):  # it is not plain, so each line is looked at
            return _parse_plain(texts)
    return _parse_lines(texts)[0]


def _parse_plain(texts: list[str]) -> Table:
    """NumPy reads a long file many times faster, where it agrees with us on how that begins."""
    head, separator = _parse_lines(texts[:_HEAD_LINES])
    first, known = head.lines[0], np.column_stack([column.values for column in head.columns])
    delimiter = None if separator == " " else separator
    rows = np.loadtxt(texts[first - 1 :], delimiter=delimiter, comments=None, ndmin=2)
    lines = list(range(first, len(texts) + 1))
    usable = len(rows) == len(lines) and (np.abs(rows) < _LARGEST).all()
    if not (usable and np.array_equal(rows[: len(known)], known)):
        raise ValueError
    columns = [Column(c.name, values) for c, values in zip(head.columns, rows.T, strict=True)]
    return Table(columns, lines, head.rest)


def _parse_lines(texts: list[str]) -> tuple[Table, str]:
    """With the separator that was found."""
    lines = [
        _Line(number, line, _COMMENT.match(line) is not None)
        for number, line in enumerate(texts, 1)
        if line.strip(" \t,;|\"'\u00a0")
    ]
    separator = _separator(lines)
    header, cells, numbers, rest = _split(lines, separator)
    mark = _decimal_mark(cells)
    columns = [
        Column(name, _convert(column, numbers, mark, separator))
        for name, column in zip(header, cells, strict=True)
    ]
    return Table(columns, numbers, rest), separator


def plain_width(text: str) -> str:
    """With ASCII for the full-width characters that East Asian keyboards type."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_axis(values: NDArray[np.float64]) -> bool:
    """Whether a column could count or time the rows: it runs one way, or has even steps."""
    steps, sorted_steps = np.diff(values), np.diff(np.sort(values))
    one_way = (steps >= 0).all() or (steps <= 0).all()
    return bool(one_way or 0 < sorted_steps.max() < 1.1 * sorted_steps.min())


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return [line]
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells if cell or separator != " "]


def _separator(lines: list[_Line]) -> str:
    data = [line.text for line in lines if not line.is_comment]
    sample = [line[:2000] for line in data[:: len(data) // 999 + 1] if re.search(r"\d", line)]
    for separator in ";\t|":
        if sum(separator in line.strip() for line in sample) > len(sample) / 2:
            return separator

    def share_of_numbers(separator: str) -> float:
        cells = [cell for line in sample for cell in _cells(line, separator) if cell]
        return sum(map(_is_number, cells)) / max(len(cells), 1)

    spaced = sum(len(_cells(line, " ")) > 1 for line in sample) > len(sample) / 2
    if spaced and share_of_numbers(" ") >= share_of_numbers(","):
        return " "
    return _ONE_COLUMN if _commas_are_in_numbers(lines) else ","


def _commas_are_in_numbers(lines: list[_Line]) -> bool:
    """`12,5` is two columns, or one with a decimal comma."""
    wholes, fractions, first = [], [], None
    for place, line in enumerate(lines):
        text = line.text.strip()
        if match := _WHOLE_AND_FRACTION.fullmatch(text):
            first = place if first is None else first
            wholes.append(float(match[1].replace("\u2212", "-")))
            fractions.append(match[2])
        elif "," in text and all(map(_is_number, _cells(text, ","))):
            return False
    paired = [whole for whole, fraction in zip(wholes, fractions, strict=True) if fraction]
    if first is None or not paired:
        return False
    above = _cells(lines[first - 1].text, ",") if first else []
    # A title may have a comma too, but a header stands right above rows that all have one.
    if len(above) == 2 and lines[first - 1].number + 1 == lines[first].number and all(fractions):
        return False
    if len(set(paired)) == len(paired) > len(wholes) / 2 and is_axis(np.array(paired)):
        return False
    widths = {len(fraction or "") for fraction in fractions}
    if 0 in widths or len(widths) == 1 or any(re.match(r"0\d|\d+[eE]", f) for f in fractions):
        return True
    if above and all(fraction == "0" or fraction[-1] != "0" for fraction in fractions):
        return True
    raise InputError(
        f"line {lines[first].number}: {lines[first].text!r:.40} is ambiguous: two columns whose "
        "first does not count the rows, or one with a decimal comma; use decimal points, "
        "or add a header that names both columns"
    )


def _split(
    lines: list[_Line], separator: str
) -> tuple[list[str], list[list[str]], list[int], str | None]:
    """The names and cells of the columns that hold numbers, `Table.lines` and `Table.rest`."""
    data = [line for line in lines if not line.is_comment]
    layouts = Counter(places for _, _, places in _rows(data[:: len(data) // 999 + 1], separator))
    del layouts[()]
    if not layouts:
        raise InputError("it holds no rows of numbers")
    layout = max(layouts, key=lambda places: (layouts[places], len(places)))
    columns: list[list[str]] = [[] for _ in layout]
    numbers: list[int] = []
    titles: list[list[str]] = []
    above = footer = rest = None
    for line, cells, places in _rows(lines, separator):
        if places == layout and not line.is_comment:
            if footer:
                raise _bad_row(footer, len(layout))
            if (len(numbers) + 1) * len(layout) > MAX_CELLS:
                raise InputError(f"it is too large: the limit is {MAX_CELLS} cells")
            if not numbers:
                # No row can come before number 0, so there even pandas' ",0" is a header.
                counts_from_0 = len(layout) > 1 and cells[layout[0]] == "0"
                if above and not counts_from_0 and _is_damaged(titles[-1], layout):
                    raise _bad_row(above, len(layout))
                rest = next(iter(cells[layout[-1] + 1 :]), None)
            numbers.append(line.number)
            for column, place in zip(columns, layout, strict=True):
                column.append(cells[place])
        elif not numbers:
            titles, above = [*titles[-1:], cells], None if line.is_comment else line
        elif layout[0] in places or any(map(is_missing, cells[: layout[0] + 1])):
            raise _bad_row(line, len(layout))
        elif not line.is_comment:
            footer = footer or line
    return _names(titles, layout), columns, numbers, rest


def _is_damaged(cells: list[str], layout: tuple[int, ...]) -> bool:
    """Whether the line above the numbers is a row that has lost a value, and not a title."""
    return len(cells) > layout[-1] and all(
        not cells[place] or _is_number(cells[place]) or is_missing(cells[place]) for place in layout
    )


def _rows(
    lines: Iterable[_Line], separator: str
) -> Iterator[tuple[_Line, list[str], tuple[int, ...]]]:
    """Each line with its cells, and the places of those that are numbers."""
    for line in lines:
        if line.is_comment:
            yield line, _cells(line.text.lstrip("#%/ "), separator), ()
        else:
            cells = _cells(line.text, separator)
            yield line, cells, tuple([n for n, cell in enumerate(cells) if _NUMBER.fullmatch(cell)])


def _names(titles: list[list[str]], layout: tuple[int, ...]) -> list[str]:
    """From the last title, if it has a cell for each column. A row of units joins the one above."""
    if not titles or len(titles[-1]) <= layout[-1]:
        return [""] * len(layout)
    rows = [cells for cells in titles if len(cells) == len(titles[-1]) > 1] or titles[-1:]
    if not all(re.fullmatch(r"[(\[].*[)\]]|.{0,2}", cell) for cell in rows[-1][:1]):
        rows = rows[-1:]
    return [" ".join(cells[place] for cells in rows).strip() for place in layout]


def _bad_row(line: _Line, columns: int) -> InputError:
    return InputError(
        f"line {line.number}: {line.text!r:.60} does not fit the other rows, "
        f"which hold {columns} number{'s' * (columns > 1)} each"
    )


def _decimal_mark(columns: list[list[str]]) -> str | None:
    """The mark that some cell shows to be decimal. None if each could group thousands."""
    for cell in (cell for column in columns for cell in column if "." in cell or "," in cell):
        marks = re.findall("[.,]", cell)
        if len(marks) > 1 and len(set(marks)) == 1:
            return "." if marks[0] == "," else ","
        if marks and not _ONE_GROUP.fullmatch(cell):
            return str(marks[-1])
    return None


def _convert(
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
    if len(unusable := np.flatnonzero(~(np.abs(values) < _LARGEST))):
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


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None
