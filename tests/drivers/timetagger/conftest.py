import importlib.util
import sys
from types import SimpleNamespace

import pytest

from acqd_drivers.timetagger import TimeTaggerTdc

from .fake import INPUTS, SHADOW, FakeTagger


@pytest.fixture(scope="session")
def library():
    spec = importlib.util.spec_from_file_location("TimeTagger", SHADOW / "Swabian/TimeTagger.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def tagger(library, monkeypatch):
    """Attached for this process, and for those that it starts."""
    with FakeTagger() as tagger:
        monkeypatch.setitem(sys.modules, "Swabian", SimpleNamespace(TimeTagger=library))
        monkeypatch.setenv("PYTHONPATH", str(SHADOW))
        monkeypatch.setenv("FAKE_TIME_TAGGERS", str(tagger.port))
        yield tagger


@pytest.fixture
def make_tdc(tagger):
    def make(**settings):
        defaults = {"period_us": 100, "bin_ns": 1.6} | INPUTS
        return TimeTaggerTdc(TimeTaggerTdc.settings_model.parse(defaults | settings))

    return make
