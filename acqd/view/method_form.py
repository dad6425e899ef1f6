"""A method's settings as the fields of a form, made from its JSON schema."""

import json
from dataclasses import dataclass
from typing import Any

from acqd.config import parse_assignments
from acqd.methods import known_methods
from acqd.view.feed import Form


@dataclass(frozen=True)
class Field:
    name: str
    text: str
    """The value, as `--set` would take it."""
    description: str = ""
    default: str = ""
    choices: tuple[str, ...] = ()
    """Empty where any text may be typed."""


def method_fields(name: str, in_force: dict[str, Any]) -> list[Field]:
    """Those of method `name`. It has the values in force if it is that method, or else defaults."""
    values = in_force if in_force["name"] == name else {}
    return [
        Field(
            key,
            _as_text(values.get(key, schema.get("default"))),
            " ".join(schema.get("description", "").replace("`", "").split()),
            _as_text(schema.get("default")),
            tuple(map(_as_text, _choices(schema))),
        )
        for key, schema in _schemas(name, values).items()
    ]


def method_table(form: Form) -> dict[str, Any]:
    """The `[method]` table that a filled form stands for. An empty field takes its default."""
    table = parse_assignments(f"{key}={text}" for key, text in form.items() if text.strip())
    for key, schema in _schemas(form["name"], {}).items():
        choices = {_as_text(choice): choice for choice in _choices(schema)}
        if key in table and form[key] in choices:
            table[key] = choices[form[key]]
    return table


def _schemas(name: str, values: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """By key. A method that is installed only where the daemon runs gets plain fields."""
    method = known_methods().get(name)
    schemas = method.model_json_schema()["properties"] if method else {key: {} for key in values}
    return {key: schema for key, schema in schemas.items() if key != "name"}


def _choices(schema: dict[str, Any]) -> list[Any]:
    """All values that the schema allows, or none if they cannot be listed."""
    listed: dict[str, list[Any]] = {"null": [None], "boolean": [True, False]}
    options = [
        option.get("enum") or listed.get(option.get("type", ""), [])
        for option in schema.get("anyOf", [schema])
    ]
    return [choice for option in options for choice in option] if all(options) else []


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else _as_toml(value)


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{key} = {_as_toml(item)}" for key, item in value.items() if item is not None)
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_toml, value))}]"
    return json.dumps(value).removesuffix(".0")
