"""Holds the fake to the real package, which is only read here: nothing in it is called."""

import inspect
import json
import os
import subprocess
import sys
from importlib.metadata import PackageNotFoundError, version

import pytest

from .fake import SHADOW


def describe():
    """Each public name of the package with its parameters, or its value."""
    import inspect

    from Swabian import TimeTagger

    def shape(member):
        if not inspect.isfunction(member):
            return "attribute"
        parameters = inspect.signature(member).parameters.values()
        return [str(each.replace(annotation=each.empty)) for each in parameters]

    names = {f"TagType.{kind.name}": kind.value for kind in TimeTagger.TagType}
    for name, member in inspect.getmembers(TimeTagger, inspect.isfunction):
        if member.__module__ == TimeTagger.__name__ and not name.startswith("_"):
            names[name] = shape(member)
    for kind in ("TimeTagger", "TimeTagStream", "TimeTagStreamBuffer"):
        for name, member in inspect.getmembers(getattr(TimeTagger, kind)):
            if name == "__init__" or not name.startswith("_"):
                names[f"{kind}.{name}"] = shape(member)
    return names


def described(**environment):
    script = f"{inspect.getsource(describe)}\nimport json; print(json.dumps(describe()))"
    command, env = [sys.executable, "-c", script], os.environ | environment
    return json.loads(subprocess.run(command, env=env, capture_output=True, check=True).stdout)


def test_the_fake_has_the_real_signatures(tmp_path):
    try:
        version("swabian-timetagger")
    except PackageNotFoundError:
        pytest.skip("swabian-timetagger is not installed")
    # In a new home, the library's usage statistics are off.
    real, fake = described(HOME=str(tmp_path)), described(PYTHONPATH=str(SHADOW))
    assert "TimeTagStream.getData" in fake
    assert len(real) > len(fake)
    assert fake == {name: real.get(name) for name in fake}
