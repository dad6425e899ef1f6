"""The ways of gating and decoding.

Each of acqd's own is one module here. Others come through the `acqd.methods` entry-point group.
"""

import pkgutil
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any

from acqd.errors import InputError, suggest
from acqd.methods.base import Method, Plan, Step, whole_ticks

__all__ = [
    "Method",
    "Plan",
    "Step",
    "known_methods",
    "method_class",
    "parse_method",
    "table_for",
    "whole_ticks",
]

GROUP = "acqd.methods"


@cache
def known_methods() -> dict[str, type[Method]]:
    """acqd's own methods, by name."""
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    methods: list[type[Method]] = Method.__subclasses__()
    return {_name_of(m): m for m in methods if m.__module__.startswith(f"{__name__}.")}


@cache
def method_class(name: str) -> type[Method]:
    """An installed method is imported only when it is named, so a broken one harms no other."""
    if name in known_methods():
        return known_methods()[name]
    installed = entry_points(group=GROUP)
    if name not in installed.names:
        names = [*known_methods(), *installed.names]
        raise InputError(f"method.name: there is no method '{name}'; {suggest(name, names)}")
    try:
        method = installed[name].load()
    except Exception as error:
        raise InputError(f"method.name: '{name}' cannot be imported: {error!r}") from error
    if not (isinstance(method, type) and issubclass(method, Method) and _name_of(method) == name):
        raise InputError(
            f"method.name: the entry point '{name}' must be a subclass of acqd.methods.Method "
            f"whose name is '{name}', and {installed[name].value} is not"
        )
    return method


def parse_method(table: Mapping[str, Any]) -> Method:
    return method_class(str(table.get("name", ""))).parse(table, "method")


def table_for(keys: Mapping[str, Any]) -> dict[str, Any] | None:
    """The `[method]` table for a recording that names none, if one of `keys` implies a method."""
    implied = {name: m.chosen_by for name, m in known_methods().items() if m.chosen_by in keys}
    if len(implied) > 1:
        raise InputError(f"give either {' or '.join(map(str, implied.values()))}, not both")
    for name, key in implied.items():
        return method_class(name).revised({"name": name, str(key): keys[str(key)]}, keys)
    return None


def _name_of(method: type[Method]) -> str:
    return str(method.model_fields["name"].default)
