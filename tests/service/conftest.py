from contextlib import ExitStack

import pytest

from tests.daemons import SMALL_TOF, serving


def _watched(folder, config, settings, *options, **more):
    state_file = folder / "gate"
    return serving(folder, config, [f"gate.state_file={state_file}", *settings], *options, **more)


@pytest.fixture
def serve(tmp_path):
    """Starts a daemon of the test's own, whose gate can be watched."""
    with ExitStack() as stack:
        yield lambda *options, settings=(), **more: stack.enter_context(
            _watched(tmp_path, "sim-tof", [*SMALL_TOF, *settings], *options, **more)
        )


@pytest.fixture(scope="module")
def _shared(tmp_path_factory):
    limits = ["service.clock_timeout_s=1", "service.driver_timeout_s=2"]
    folder = tmp_path_factory.mktemp("daemon")
    with _watched(folder, "sim-tof", [*SMALL_TOF, *limits], "--metrics-port", 0) as daemon:
        yield daemon, daemon.client.call("config")


@pytest.fixture
def daemon(_shared):
    """One daemon for the module. Each test finds it idle, with its first config."""
    daemon, config = _shared
    yield daemon
    daemon.client.abort()
    daemon.client.wait(60)
    daemon.client.configure(config)
