"""Finds the numbers in delimited text, whatever its separator, decimal mark and titles."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from acqd.errors import InputError
from acqd.storage import headings
from acqd.storage.columns import Column, is_axis
from acqd.storage.text.numbers import (
    LARGEST,
    NUMBER,
    decimal_mark,
    is_number,
    is_value,
    plain_width,
    to_values,
)
from acqd.storage.text.settings import find_sampling
from acqd.storage.traces import Table

MAX_CELLS = 2**22
MAX_LINE = 2**21

_HEAD_LINES = 1000
_FEWEST_ACROSS = 16
_MOST_SETTINGS = 200
"""Rows of them, and cells in a row."""
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]{3,}[!?]|#{3,}\s*$)|%|//)")
"""A spreadsheet's #N/A is a damaged value, not a comment."""
_WHOLE_AND_FRACTION = re.compile(r"([-+\u2212]?\d{1,400})(?:,(\d{1,400}(?:[eE][-+]?\d+)?))?")
_DRESSED = re.compile(r"\([\d.,]{1,30}\)|[\d.,]{1,30}-|-?[\d.,]{1,30} ?[mu\u00b5\u03bcnp]?[sVA]")
_ONE_COLUMN = "\x1f"


class _Line(NamedTuple):
    number: int
    text: str
    is_comment: bool


class _Row(NamedTuple):
    line: _Line
    cells: list[str]
    places: tuple[int, ...]
    """Of the cells that are numbers."""


@dataclass
class _Parts:
    """The lines of a file, sorted into data and the text around them."""

    cells: list[list[str]]
    """The data, by column."""
    numbers: list[int] = field(default_factory=list)
    """The line of each row of data."""
    labels: list[str] = field(default_factory=list)
    """The text that begins each row of data, if any does."""
    rest: str = ""
    """The cell after the numbers of the first row."""
    titles: list[_Row] = field(default_factory=list)
    """The two lines just above the data."""
    settings: list[list[str]] = field(default_factory=list)
    footers: list[_Line] = field(default_factory=list)


def parse_table(text: str, separator: str | None = None, mark: str | None = None) -> Table:
    """The columns that hold numbers. The separator and decimal mark are found if not given.

    Raises `InputError`, naming the line, for anything that could be read in two ways.
    """
    spaced = text.count(" ") - text.count("  ") * 2  # padding is not counted
    if max(spaced, *map(text.count, ",;\t|")) + text.count("\n") > MAX_CELLS:
        raise InputError(f"it is too large: the limit is {MAX_CELLS} cells")
    texts = plain_width(text).rstrip("\n").split("\n")
    if max(map(len, texts)) > MAX_LINE:
        raise InputError(f"a line is too long: the limit is {MAX_LINE} characters")
    if len(texts) > _HEAD_LINES:
        with suppress(ValueError):  # it is not plain, so each line is looked at
            return _parse_plain(texts, separator, mark)
    return _parse_lines(texts, separator, mark)[0]


def _parse_plain(texts: list[str], separator: str | None, mark: str | None) -> Table:
    """NumPy reads a long file many times faster. It must agree with us on the first lines."""
    head, separator = _parse_lines(texts[:_HEAD_LINES], separator, mark)
    if len(set(head.lines)) < 2:
        raise ValueError
    first, known = head.lines[0], np.column_stack([column.values for column in head.columns])
    delimiter = None if separator == " " else separator
    body = [text.removesuffix(separator) for text in texts[first - 1 :]]
    rows = np.loadtxt(body, delimiter=delimiter, comments=None, ndmin=2)
    lines = range(first, len(texts) + 1)
    usable = len(rows) == len(lines) and (np.abs(rows) < LARGEST).all()
    if not (usable and np.array_equal(rows[: len(known)], known)):
        raise ValueError
    columns = [replace(c, values=values) for c, values in zip(head.columns, rows.T, strict=True)]
    return replace(head, columns=columns, lines=lines)


def _parse_lines(texts: list[str], separator: str | None, mark: str | None) -> tuple[Table, str]:
    """With the separator that was used."""
    lines = [
        _Line(number, line, _COMMENT.match(line) is not None)
        for number, line in enumerate(texts, 1)
        if line.strip(" \t,;|\"'\u00a0")
    ]
    separator = separator or _separator(lines)
    layout = _layout(lines, separator)
    parts = _sort_lines(lines, separator, layout)
    mark, numbers = mark or decimal_mark(parts.cells), parts.numbers
    sampling, notes = (
        find_sampling(parts.settings),
        _notes(parts.titles, numbers, parts.footers, layout),
    )
    is_one_row = len(numbers) == 1 and not any(_names(parts.titles, layout, separator)[1:])
    if is_one_row or len(layout) >= max(_FEWEST_ACROSS, 4 * len(numbers)):
        # The trace runs across the page, as in the spreadsheet files that LabVIEW writes.
        rows = zip(numbers, parts.labels, zip(*parts.cells, strict=True), strict=True)
        columns = [
            Column(place, label, to_values([*row], [number] * len(layout), mark, separator))
            for place, (number, label, row) in enumerate(rows, 1)
        ]
        return Table(columns, numbers[:1] * len(layout), sampling, notes), separator
    names = _names(parts.titles, layout, separator)
    columns = [
        Column(place + 1, name, to_values(cells, numbers, mark, separator))
        for place, name, cells in zip(layout, names, parts.cells, strict=True)
    ]
    if parts.rest and len(layout) == 1 and (np.diff(columns[0].values) > 0).all():
        raise InputError(
            f"line {numbers[0]}: it holds no signal: {parts.rest!r:.40} is not a number"
        )
    return Table(columns, numbers, sampling, notes), separator


def _sort_lines(lines: list[_Line], separator: str, layout: tuple[int, ...]) -> _Parts:
    parts = _Parts([[] for _ in layout])
    for row in _rows(lines, separator):
        if _fits(row, layout):
            if parts.footers:
                raise _bad_row(parts.footers[0], len(layout))
            if (len(parts.numbers) + 1) * len(layout) > MAX_CELLS:
                raise InputError(f"it is too large: the limit is {MAX_CELLS} cells")
            if not parts.numbers:
                _check_first(row, parts.titles, layout)
                parts.rest = "".join(row.cells[layout[-1] + 1 :][:1])
            if layout[0] > 1 and len(parts.settings) < _MOST_SETTINGS:
                parts.settings.append(row.cells[: min(layout[0], _MOST_SETTINGS)])
            parts.numbers.append(row.line.number)
            parts.labels.append(row.cells[0][:200] if layout[0] else "")
            for column, place in zip(parts.cells, layout, strict=True):
                column.append(row.cells[place])
        elif not parts.numbers:
            parts.titles = [*parts.titles[-1:], row]
            if len(parts.settings) < _MOST_SETTINGS:
                whole = [row.line.text.lstrip("#%/ ")] if separator == " " else row.cells
                parts.settings.append([cell[:100] for cell in whole[:_MOST_SETTINGS]])
        elif not row.line.is_comment:
            if _is_damaged(row, layout):
                raise _bad_row(row.line, len(layout))
            parts.footers.append(row.line)
    return parts


def _notes(
    titles: list[_Row], numbers: list[int], footers: list[_Line], layout: tuple[int, ...]
) -> list[str]:
    """About the lines that were passed over, and could have been meant as rows."""
    notes = [f"ignored the text from line {f.number} on: {f.text!r:.40}" for f in footers[:1]]
    for title in titles[-1:]:
        if any(not title.cells[place].isdigit() for place in set(title.places) & set(layout)):
            notes.append(f"took line {title.line.number} for a heading: {title.line.text!r:.40}")
    if len(layout) == 1 and len(gaps := np.flatnonzero(np.diff(numbers, 2) > 0)):
        notes.append(f"line {numbers[gaps[0] + 1] + 1} holds no number, and is not counted")
    return notes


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
        return sum(map(is_number, cells)) / max(len(cells), 1)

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
        elif "," in text and all(map(is_number, _cells(text, ","))):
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


def _layout(lines: list[_Line], separator: str) -> tuple[int, ...]:
    """The places of the numbers in most rows."""
    data = [line for line in lines if not line.is_comment]
    sample = list(_rows(data[:: len(data) // 999 + 1], separator))
    _refuse_dressed_numbers(sample)
    layouts = Counter(row.places for row in sample)
    del layouts[()]
    if not layouts:
        raise InputError("it holds no rows of numbers")
    return max(layouts, key=lambda places: (layouts[places], len(places)))


def _refuse_dressed_numbers(rows: list[_Row]) -> None:
    """A column of numbers that a spreadsheet has formatted would otherwise pass for text."""
    found: dict[int, list[_Row]] = {}
    for row in rows:
        for place, cell in enumerate(row.cells[:_MOST_SETTINGS]):
            if _DRESSED.fullmatch(cell):
                found.setdefault(place, []).append(row)
    for place, (first, *others) in found.items():
        if len(others) > len(rows) / 4:
            raise InputError(
                f"line {first.line.number}: {first.cells[place]!r} is not a plain number; "
                "put units in the heading, and a minus sign in front"
            )


def _rows(lines: Iterable[_Line], separator: str) -> Iterator[_Row]:
    for line in lines:
        if line.is_comment:
            yield _Row(line, _cells(line.text.lstrip("#%/ "), separator), ())
        else:
            cells = _cells(line.text, separator)
            yield _Row(line, cells, tuple([n for n, c in enumerate(cells) if NUMBER.fullmatch(c)]))


def _fits(row: _Row, layout: tuple[int, ...]) -> bool:
    """Whether it is a row of data. A labelled setting may stand beside it, as Tektronix has it."""
    if row.places == layout:
        return True
    data, numbers = set(layout), set(row.places)
    return data < numbers and all(
        place > 0 and place - 1 not in numbers and row.cells[place - 1] for place in numbers - data
    )


def _check_first(first: _Row, titles: list[_Row], layout: tuple[int, ...]) -> None:
    """Refuses a damaged row above the first whole one, which would pass for a heading."""
    above = titles[-1] if titles and not titles[-1].line.is_comment else None
    if above is not None:
        is_from_pandas = len(layout) > 1 and above.cells[0] == "" and first.cells[0] == "0"
        is_a_count = len(layout) > 1 and re.fullmatch(r" *[1-9]\d+ *", above.line.text)
        if _is_damaged(above, layout) and not (is_from_pandas or is_a_count):
            raise _bad_row(above.line, len(layout))


def _is_damaged(row: _Row, layout: tuple[int, ...]) -> bool:
    """Whether a row that does not fit was meant as data, and not as a heading or a footer."""
    cells = [row.cells[place] for place in layout if place < len(row.cells)]
    if not cells:
        return False
    if len(row.cells) > 2 * len(layout) and len(row.places) < len(row.cells) / 2 and not layout[0]:
        return False  # a sentence that starts with a number
    if is_value(cells[0]):
        return True
    # A label beside numbers is a setting or a total, but a label holds no number of its own.
    is_label = cells[0] and not re.search(r"(?<!\w)\d", cells[0])
    return not is_label and len(cells) > 1 and all(map(is_number, cells[1:]))


def _names(titles: list[_Row], layout: tuple[int, ...], separator: str) -> list[str]:
    """From the last title, if it has a cell for each column. A row of units joins the one above."""
    rows = [
        _spaced_headings(title, len(layout)) if separator == " " else title.cells
        for title in titles
    ]
    if not rows or len(rows[-1]) <= layout[-1]:
        return [""] * len(layout)
    unit = rows[-1][layout[0]]
    is_units = re.fullmatch(r"[(\[].*[)\]]|.{0,2}|Sequence", unit) or (
        " " not in headings.words(unit) and headings.time_unit_us(unit)
    )
    is_heading = len(rows[0]) > max(layout[-1], 1) and not any(
        is_number(cell) and len(cell) > 1 for cell in rows[0]
    )
    rows = rows if is_units and is_heading else rows[-1:]
    return [" ".join(cells[place] for cells in rows).strip()[:200] for place in layout]


def _spaced_headings(title: _Row, columns: int) -> list[str]:
    """Headings may hold spaces too, as in `Drift time (ms)  Signal`."""
    text = title.line.text.lstrip("#%/ ").strip()
    for pattern in (r"\s{2,}", r"\s+(?![(\[])", r"(?<=[)\]])\s+"):
        if len(cells := re.split(pattern, text)) == columns:
            return [cell.strip('"') for cell in cells]
    return title.cells if len(title.cells) == columns else []


def _bad_row(line: _Line, columns: int) -> InputError:
    return InputError(
        f"line {line.number}: {line.text!r:.60} does not fit the other rows, "
        f"which hold {columns} number{'s' * (columns > 1)} each"
    )
