"""The ways of gating and decoding. Each is one module here."""

import pkgutil
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from typing import Any

from acqd.errors import InputError, suggest
from acqd.methods.base import Method, Plan, Step

__all__ = ["Method", "Plan", "Step", "known_methods", "parse_method"]


@cache
def known_methods() -> dict[str, type[Method]]:
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    methods: list[type[Method]] = Method.__subclasses__()
    return {method.model_fields["name"].default: method for method in methods}


def parse_method(table: Mapping[str, Any]) -> Method:
    name, known = str(table.get("name", "")), known_methods()
    if name not in known:
        raise InputError(f"method.name: there is no method '{name}'; {suggest(name, known)}")
    return known[name].parse(table, "method")
