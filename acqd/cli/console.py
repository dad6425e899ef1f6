"""Terminal output that commands share. Names and notes from users are never read as markup."""

import json
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # rich is imported late, because `acqd status` seldom needs it
    from rich.console import Console
    from rich.progress import Progress


@cache
def terminal(stderr: bool = False) -> "Console":
    from rich.console import Console

    console = Console(markup=False, highlight=False, emoji=False, stderr=stderr)
    if not console.is_terminal:
        console.width = 240  # a pipe has no width, and a figure is never cut short to fit one
    return console


def progress_bars() -> "Progress":
    """Bars on standard error, shown only on a terminal."""
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    console = terminal(stderr=True)
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


def warn(message: str) -> None:
    terminal(stderr=True).print(f"acqd: warning: {message}", style="yellow", soft_wrap=True)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def print_fields(fields: Mapping[str, Any]) -> None:
    """One line for each field that has a value."""
    width = max(map(len, fields))
    for name, value in fields.items():
        if value not in (None, ""):
            print(f"{name:<{width}}  {value}")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich import box
    from rich.table import Table

    table = Table(*headings, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        table.add_row(*row)
    terminal().print(table)
