"""Prints a run's counts and shows its progress."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from acqd.cli.console import progress_bars, warn
from acqd.errors import AcqdError


def run_fields(run: Mapping[str, Any]) -> dict[str, Any]:
    counts = [f"{run[f'frames_{stage}']} {stage}" for stage in ("acquired", "stored", "decoded")]
    counts.append(f"{run['frames_lost']} lost")
    counts += [f"{n} {stage}" for stage in ("flagged", "failed") if (n := run[f"frames_{stage}"])]
    return {
        "run": run["path"],
        "frames": ", ".join(counts),
        "losses": ", ".join(f"{frames} {cause}" for cause, frames in run["losses"].items()),
        "verdict": ": ".join(filter(None, [run["verdict"], run["reason"]])),
    }


def require_no_losses(run: Mapping[str, Any]) -> None:
    if run["frames_lost"]:
        raise AcqdError(f"{run['frames_lost']} frames were lost: {', '.join(run['losses'])}")


@contextmanager
def run_bars() -> Iterator[Callable[[Mapping[str, Any]], None]]:
    """Yields a function that shows a run's progress and each of its warnings, once."""
    warned: set[str] = set()
    with progress_bars() as bars:
        waiting = bars.add_task(
            "starting (the first time, compiling takes half a minute)", total=None
        )
        stages = {stage: bars.add_task(stage, visible=False) for stage in ("stored", "decoded")}

        def show(run: Mapping[str, Any]) -> None:
            for warning in run["warnings"]:
                if warning not in warned:
                    warned.add(warning)
                    warn(warning)
            bars.update(waiting, visible=False)
            total = run["frames_requested"] or run["frames_acquired"] + 1
            for stage, task in stages.items():
                bars.update(task, visible=True, total=total, completed=run[f"frames_{stage}"])

        yield show
