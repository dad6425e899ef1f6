"""Reads the runs of a stepped-field series."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from acqd.analysis.stepped_field import FieldStep
from acqd.errors import InputError
from acqd.readings import changed_conditions
from acqd.runs import Run
from acqd.runs.peaks import run_peaks


def read_field_steps(paths: Iterable[Path], **options: Any) -> tuple[list[FieldStep], list[str]]:
    """Each run's peaks and conditions, and warnings. `options` are those of `Run.peaks`."""
    steps, warnings, names_by_id, polarities = [], [], dict[str, str](), set()
    for path in paths:
        with Run(path) as run:
            if run.header.drift_tube is None or run.axes.rows.key != "drift_ms":
                raise InputError(
                    f"{path} needs drift times and a [drift_tube] table, and lacks one"
                )
            if problem := _why_unusable(run, names_by_id):
                warnings.append(f"{path.name} is left out: {problem}")
                continue
            tube = run.conditions()
            assert tube is not None
            names_by_id[run.header.run_id] = path.name
            polarities.add(run.header.sample.polarity)
            peaks = run_peaks(run, **options)
            warnings += [f"{path.name}: {warning}" for warning in peaks.warnings]
            steps.append(FieldStep(path.name, tube, peaks))
    if len(polarities) > 1:
        raise InputError("some of these runs are of positive ions, and some of negative")
    return steps, warnings


def _why_unusable(run: Run, names_by_id: dict[str, str]) -> str | None:
    if same := names_by_id.get(run.header.run_id):
        return f"it is the same run as {same}"
    if run.entries.keys() <= run.left_out().keys():
        return "it holds no usable frame"
    if changed := changed_conditions(entry.facts for entry in run.entries.values()):
        return f"{' and '.join(changed)} changed during it"
    return None if run.conditions() else "it had no drift field"
