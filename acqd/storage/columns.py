"""Picks the signal among a file's columns of numbers."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from acqd.errors import InputError
from acqd.storage import headings

_MOST_LISTED = 12


@dataclass(frozen=True, eq=False)
class Column:
    number: int
    """Its place in the file, from 1."""
    name: str
    """Empty where the file has no headings."""
    values: NDArray[np.float64]

    def __str__(self) -> str:
        return f"{self.number} {self.name[:40]!r}" if self.name else str(self.number)


def is_axis(values: NDArray[np.float64]) -> bool:
    """Whether a column could count or time the rows: it runs one way, or has even steps."""
    steps, sorted_steps = np.diff(values), np.diff(np.sort(values))
    one_way = (steps >= 0).all() or (steps <= 0).all()
    return bool(one_way or 0 < sorted_steps.max() < 1.1 * sorted_steps.min())


def choose_signal(columns: list[Column], wanted: str | int | None) -> tuple[Column, str | None]:
    """The signal and, if there was a choice, a note that says what was chosen."""
    if wanted is not None:
        return find_column(columns, wanted), None
    possible = [column for column in columns if not _is_time(column)]
    if not possible:
        raise InputError(f"it holds no signal: column {columns[-1]} times the rows")
    varying = [column for column in possible if not is_axis(column.values)]
    if len(varying) == 1 and not headings.names_auxiliary(varying[0].name):
        return varying[0], None
    if len(varying) <= 1:  # a signal can run one way too, or be flat
        return (_best_named(possible) or varying or possible)[-1], None
    if signal := _average(varying):
        return signal, f"took column {signal}, the average; --column picks another"
    if len(named := _best_named(varying)) == 1:
        return named[0], f"took column {named[0]} as the signal; --column picks another"
    stems = {headings.words(column.name) for column in varying}
    if len(stems) == 1 and headings.names_repeat(varying[0].name):
        mean = np.mean([column.values for column in varying], axis=0)
        note = f"averaged the repeats in columns {_listed(varying)}; --column picks one"
        return replace(varying[0], values=mean), note
    raise InputError(
        f"it is ambiguous: columns {_listed(varying)} could each be the signal; "
        "choose one with --column, by its number or heading"
    )


def _is_time(column: Column) -> bool:
    """Damaged or repeated times are still times, so it is enough that most steps are forward."""
    forward = np.diff(column.values) >= 0
    return headings.names_time(column.name) and 4 * forward.sum() >= 3 * len(forward)


def find_column(columns: list[Column], wanted: str | int) -> Column:
    """By its heading, its number, or a part of its heading that no other has."""
    name = str(wanted).strip().casefold()
    for found in (
        [column for column in columns if column.name.casefold() == name],
        [column for column in columns if str(column.number) == name],
        [column for column in columns if f" {name} " in f" {column.name.casefold()} "],
        [column for column in columns if name in column.name.casefold()],
    ):
        if len(found) == 1:
            return found[0]
    raise InputError(
        f"--column {wanted!s:.40} does not name one of its columns: {_listed(columns)}"
    )


def _best_named(columns: list[Column]) -> list[Column]:
    """Those whose headings name a signal most clearly."""
    main = [column for column in columns if not headings.names_auxiliary(column.name)]
    ranks = {column: headings.signal_rank(column.name) for column in main}
    best = min((rank for rank in ranks.values() if rank is not None), default=None)
    if best is None:
        return main if len(main) == 1 and not is_axis(main[0].values) else []
    return [column for column in main if ranks[column] == best]


def _average(columns: list[Column]) -> Column | None:
    """The column whose values are the mean of the others, or else the one that is headed so."""
    repeats = [column for column in columns if not headings.names_auxiliary(column.name)]
    if len(repeats) > 2:
        # If one column is the mean of the rest, it is also the mean of them all.
        mean = np.mean([column.values for column in repeats], axis=0)
        errors = np.array([np.abs(column.values - mean).mean() for column in repeats])
        best, second = map(int, np.argsort(errors)[:2])
        if errors[best] < 0.1 * errors[second]:
            return repeats[best]
    named = [column for column in repeats if headings.names_average(column.name)]
    return named[0] if len(named) == 1 else None


def _listed(columns: list[Column]) -> str:
    return ", ".join(map(str, columns[:_MOST_LISTED])) + ", ..." * (len(columns) > _MOST_LISTED)
