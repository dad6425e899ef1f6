"""Writes the manual's reference tables from the models: `python -m tests.docs.reference`."""

import inspect
import json
import re
import typing

from pydantic import TypeAdapter
from pydantic_core import to_jsonable_python

from acqd.config import MassCalibration
from acqd.hal import AdcSettings, ControlSettings, TdcSettings
from acqd.hal.registry import driver_names, load_driver
from acqd.header import DriftTube, Sample
from acqd.methods import known_methods
from acqd.protocol.plans import SeriesPlan
from acqd.protocol.records import (
    ControlStatus,
    FrameEvent,
    QueueStatus,
    ResultEvent,
    RunStatus,
    Status,
    TuneStatus,
)
from acqd.protocol.requests import REQUESTS
from acqd.service.options import Limits
from acqd.settings import Settings
from tests.manual import ROOT

_GENERATED = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def _one_line(text):
    return " ".join((text or "").split()).replace("|", "\\|")


def _nested(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, Settings):
        return annotation
    return next(filter(None, map(_nested, typing.get_args(annotation))), None)


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return [f"`{choice}`" for choice in typing.get_args(annotation) if choice != ""]
    return [choice for inner in typing.get_args(annotation) for choice in _choices(inner)]


def _rows(model, defaults=None, prefix="", seen=None):
    for key, field in model.model_fields.items():
        if not prefix and key in ("driver", "name") and model is not Sample:
            continue
        if model in ControlSettings.__subclasses__() and key in ControlSettings.model_fields:
            continue  # they are listed once, for all controls
        default = getattr(defaults, key, field.get_default(call_default_factory=True))
        meaning, inner = _one_line(field.description), _nested(field.annotation)
        assert meaning, f"{model.__name__}.{key} has no docstring"
        choices = _choices(field.annotation)
        if any(choice not in meaning for choice in choices):
            meaning += f" Takes {', '.join(choices)}."
        if key in model.local_only:
            meaning += " Local only."
        shown = "required" if field.is_required() and defaults is None else ""
        if not shown and not inner and default is not None:
            shown = f"`{json.dumps(to_jsonable_python(default))}`"
            shown = shown if len(shown) < 40 else "a long list"
        table = default if isinstance(default, Settings) else None
        if inner in seen:
            meaning, inner = f"{meaning} Keys as above.", None
            if table and (differences := table.model_dump(exclude_defaults=True)):
                shown = f"`{json.dumps(differences)}`"
        yield f"| `{prefix}{key}` | {shown} | {meaning} |"
        if inner:
            seen.add(inner)
            yield from _rows(inner, table, f"{prefix}{key}{'' if table else '[]'}.", seen)


def _markdown(rows):
    return "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows, ""])


def _table(model, described=()):
    return _markdown(_rows(model, seen=set(described)))


def _sections(models):
    return "\n".join(f"### {title}\n\n{_table(model)}" for title, model in models.items())


def _drivers(simulated):
    names = [name for name in driver_names() if name.startswith("sim-") == simulated]
    return {f"`{name}`": load_driver(name).settings_model for name in names}


def _simulator():
    """`sim-tdc` in full. The other detectors only name the keys that they share with it."""
    models = _drivers(simulated=True)
    shared = list(_rows(models.pop("`sim-tdc`"), seen=set()))
    sections = [f"### `sim-tdc`\n\n{_markdown(shared)}"]
    for title, model in models.items():
        rows, note = list(_rows(model, seen=set())), ""
        if issubclass(model, TdcSettings | AdcSettings):
            keys = dict.fromkeys(re.search(r"\w+", row)[0] for row in rows if row in shared)
            note = f"As for `sim-tdc`, unless listed below: `{'`, `'.join(keys)}`.\n\n"
            rows = [row for row in rows if row not in shared]
        sections.append(f"### {title}\n\n{note}{_markdown(rows)}")
    return "\n".join(sections)


def _commands():
    lines = ["| Method | Effect and parameters |", "|---|---|"]
    for name, model in REQUESTS.items():
        fields = dict(model.model_fields)
        mark = " †" if fields.pop("lease", None) else ""
        assert all(field.description for field in fields.values()), f"{name} lacks a docstring"
        notes = [f"`{key}`: {field.description}" for key, field in fields.items()]
        lines.append(f"| `{name}`{mark} | {_one_line('<br>'.join([model.__doc__, *notes]))} |")
    return "\n".join([*lines, ""])


def _record(record, without=()):
    keys = TypeAdapter(record).json_schema()["properties"]
    rows = [f"| `{k}` | {_one_line(keys[k]['description'])} |" for k in keys if k not in without]
    return "\n".join(["| Key | Holds |", "|---|---|", *rows, ""])


_TABLES = {
    "status": lambda: _record(Status),
    "run": lambda: _record(RunStatus),
    "tune": lambda: _record(TuneStatus),
    "queue": lambda: _record(QueueStatus),
    "plan": lambda: _table(SeriesPlan, [Sample]).replace(" Keys as above.", ""),
    "control": lambda: _record(ControlStatus),
    "controls": lambda: _table(ControlSettings),
    "frame": lambda: _record(FrameEvent),
    "result": lambda: _record(ResultEvent, without=FrameEvent.model_fields),
    "commands": _commands,
    "methods": lambda: _sections({f"`{n}`": m for n, m in sorted(known_methods().items())}),
    "drivers": lambda: _sections(_drivers(simulated=False)),
    "simulator": _simulator,
    "conditions": lambda: _sections(
        {"`[sample]`": Sample, "`[drift_tube]`": DriftTube, "`[mass_calibration]`": MassCalibration}
    ),
    "limits": lambda: _table(Limits),
}


def up_to_date(text):
    return _GENERATED.sub(lambda found: found[1] + _TABLES[found[2]]() + found[3], text)


if __name__ == "__main__":
    for page in (ROOT / "docs").glob("*.md"):
        if (text := page.read_text(encoding="utf-8")) != (new := up_to_date(text)):
            page.write_text(new, encoding="utf-8")
