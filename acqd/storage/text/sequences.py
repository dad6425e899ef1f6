"""Reads gate sequences and packet weights from text files."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acqd.errors import FileError, InputError
from acqd.storage.columns import choose_signal, is_axis
from acqd.storage.text.encoding import read_text
from acqd.storage.text.numbers import is_missing, plain_width
from acqd.storage.text.table import parse_table

MAX_SEQUENCE_BYTES = 2**23

_NUMERIC = re.compile(r"(?!\d+([-./])\d+\1\d+$)[-+.,;|\"\d\seE]+")
"""A line of numbers, which a date is not."""


def read_numbers(path: Path) -> NDArray[np.float64]:
    """One row or column of numbers, in the order of the column that numbers them, if one does."""
    try:
        table = parse_table(read_text(path, MAX_SEQUENCE_BYTES))
        if len(table.lines) == 1:  # each number has a heading of its own
            return np.concatenate([column.values for column in table.columns])
        chosen, first = choose_signal(table.columns, None)[0], table.columns[0]
        if first is chosen or not is_axis(first.values):
            return chosen.values
        order = np.argsort(first.values, kind="stable")
        if (steps := np.diff(first.values[order])).max() > 1.75 * steps.mean():
            raise InputError(f"line {table.lines[order[steps.argmax() + 1]]}: rows are missing")
        return chosen.values[order]
    except InputError as error:
        raise FileError(f"{path}: {error}".replace(" with --column", "")) from None


def read_sequence(path: Path) -> str:
    """The bits in a file: strung together, or as one row or column."""
    text = plain_width(read_text(path, MAX_SEQUENCE_BYTES))
    lines = [line.strip(" \t\"',;[]") for line in text.split("\n")]
    if lost := next(filter(is_missing, re.split("[\n\t,;]", "\n".join(lines))), None):
        raise FileError(f"{path}: a sequence holds only 0 and 1, but this one has {lost}")
    lines = [line for line in lines if line and not line.startswith("#")]
    if len(lines) == 1:  # a list, perhaps with its name in front
        lines = [re.sub(r"^\D*[:=]|[\s,;\"'\[]", "", lines[0])]
    numeric = [n for n, line in enumerate(lines) if _NUMERIC.fullmatch(line)]
    body = "".join(lines[numeric[0] : numeric[-1] + 1]) if numeric else ""
    # Read as a number, a string of bits would lose its leading zeros.
    if re.fullmatch(r"[01\s]+", body):
        return re.sub(r"\s", "", body)
    values = read_numbers(path)
    if len(stray := values[~np.isin(values, (0, 1))]):
        raise FileError(f"{path}: a sequence holds only 0 and 1, but this one has {stray[0]:g}")
    return "".join("01"[int(value)] for value in values)
