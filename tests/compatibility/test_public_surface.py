"""Everything that a release offered is still there.

`surface-VERSION.json` lists a release's commands, config keys, protocol and Python names. The lists
never change: a new release adds its own.
"""

import inspect
import json
import typing
from importlib import import_module
from pathlib import Path

import pytest
import typer.main
from pydantic import BaseModel

from acqd.cli import app
from acqd.config import Config, bundled_configs, load_config
from acqd.hal.registry import load_driver
from acqd.methods import known_methods
from acqd.service.options import Limits
from tests.daemons import serving

RELEASES = sorted(Path(__file__).parent.glob("surface-*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def command_words(command):
    """Its arguments in order, then each spelling of each option."""
    arguments = [f"<{p.name}>" for p in command.params if p.param_type_name == "argument"]
    options = [p for p in command.params if p.param_type_name == "option"]
    return arguments + [word for p in options for word in (*p.opts, *p.secondary_opts)]


def config_keys(annotation, prefix=""):
    """The dotted keys of a settings model, with `key=choice` for each value of an enumeration."""
    if typing.get_origin(annotation) is typing.Literal:
        return [f"{prefix[:-1]}={choice}" for choice in typing.get_args(annotation)]
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        return [
            key
            for name, field in annotation.model_fields.items()
            for key in (prefix + name, *config_keys(field.annotation, f"{prefix}{name}."))
        ]
    return [key for inner in typing.get_args(annotation) for key in config_keys(inner, prefix)]


def config_table(name):
    kind, _, which = name.partition(" ")
    if kind == "driver":
        return load_driver(which).settings_model
    if kind == "method":
        return known_methods()[which]
    return Limits if kind == "service" else typing.get_type_hints(Config)[kind]


def wire_keys(folder):
    """The keys of each RPC method's parameters, of the status and of each event, from a run."""
    with serving(folder, "sim-faraday-hadamard") as daemon:
        client, keys = daemon.client, {}
        for method in client.call("rpc.discover")["methods"]:
            keys[f"rpc {method['name']}"] = [param["name"] for param in method["params"]]
        with client.subscribe(["state", "frame", "result", "preview"]) as events:
            client.lease("pin", 60)
            client.start()
            while sum(name.startswith("event") for name in keys) < 4:
                if (event := events.receive(60)).topic == "frame":
                    client.stop()
                keys[f"event {event.topic}"] = list(event.data)
        status = client.wait()
        keys |= {f"status.{key}": list(status[key]) for key in ("run", "lease", "endpoints")}
        keys |= {"status": list(status), "status.timing": list(status["timing"])}
        keys["status.timing.store"] = list(status["timing"]["store"])
        return keys | {"header": list(client.call("header"))}


def resolve(dotted):
    module, _, attributes = dotted.partition(":")
    found = import_module(module)
    for attribute in attributes.split("."):
        found = getattr(found, attribute)
    return found


def test_commands_and_options(released):
    root = typer.main.get_command(app)
    for name, words in released["commands"].items():
        now = command_words(root.commands[name] if name else root)
        assert {word for word in words.split() if word.startswith("-")} <= set(now), name
        assert words.count("<") <= " ".join(now).count("<"), f"{name} lost an argument"


def test_config_keys(released):
    for table, keys in released["config"].items():
        assert set(keys.split()) <= set(config_keys(config_table(table))), table
    for name in released["bundled configs"]:
        assert load_config(str(bundled_configs()[name])).method


def test_rpc_methods_status_and_events(released, tmp_path):
    now = wire_keys(tmp_path)
    for name, keys in released["wire"].items():
        assert set(keys.split()) <= set(now[name]), name
        if name.startswith("rpc"):  # JSON-RPC also takes parameters by position
            assert now[name][: len(keys.split())] == keys.split(), name


def test_python_names_and_their_members(released):
    for dotted, members in released["names"].items():
        found = resolve(dotted)
        fields = getattr(found, "model_fields", None) or getattr(found, "__dataclass_fields__", ())
        for member in members.split():
            assert member in fields or hasattr(found, member), f"{dotted}.{member}"
    for module, names in released["__all__"].items():
        assert set(names.split()) <= set(import_module(module).__all__), module


def test_python_calls_bind_as_before(released):
    """`name=` is an optional parameter, and those after `*` are given by keyword."""
    for dotted, parameters in released["calls"].items():
        signature = inspect.signature(resolve(dotted))
        by_position, _, by_keyword = (part.split() for part in parameters.partition("*"))
        names = [name.rstrip("=") for name in by_position]
        assert list(signature.parameters)[: len(names)] == names, dotted
        signature.bind(*names, **{name.rstrip("="): None for name in by_keyword})
        signature.bind(**{name: None for name in by_position + by_keyword if name[-1] != "="})
