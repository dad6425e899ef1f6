import shutil
import socket
import stat
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
import zmq

from acqd.client import Client, NoAnswerError, RefusedError
from acqd.errors import InputError
from acqd.protocol.endpoints import ClientKeys, connect, make_keys, public_key, require_local
from acqd.service.options import ServiceOptions
from acqd.service.sockets import open_sockets
from tests.daemons import patched, running, wait_for


@pytest.mark.parametrize(
    "host", ["0.0.0.0", "*", "[::]", "eth0", "192.0.2.1", "127.0.0.1.example", "localhost.example"]
)
def test_only_loopback_is_local(host):
    with pytest.raises(InputError, match="needs CURVE"):
        require_local(f"tcp://{host}:5730", "keys")


@pytest.mark.parametrize("role", ["control", "events", "worker_endpoint"])
def test_no_socket_opens_to_the_network_without_keys(role):
    options = ServiceOptions(**{"control": "tcp://127.0.0.1:*", role: "tcp://0.0.0.0:*"})
    with pytest.raises(InputError, match="needs CURVE"), open_sockets(options):
        pass


def test_keygen_keeps_the_secret_private_and_never_replaces_a_key(acqd_cli, tmp_path):
    acqd_cli("keygen", "lab", cwd=tmp_path)
    assert (tmp_path / "lab.key_secret").stat().st_mode & 0o777 == 0o600
    assert "secret-key" not in (tmp_path / "lab.key").read_text()
    assert "never replaced" in acqd_cli("keygen", "lab", cwd=tmp_path, fails=True).stderr


def test_curve_lets_only_listed_keys_reach_any_socket(serve, tmp_path):
    (daemon_key, daemon_secret), (friend_key, friend), (stranger_key, stranger) = (
        make_keys(tmp_path / name) for name in ("daemon", "friend", "stranger")
    )
    (allowed := tmp_path / "allowed").mkdir()
    shutil.copy(friend_key, allowed)
    with socket.create_server(("127.0.0.1", 0)) as finder:  # ZeroMQ's would outlive its close
        endpoint = f"tcp://127.0.0.1:{finder.getsockname()[1]}"
    options = ("--key", daemon_secret, "--allow", allowed)
    daemon = serve(*options, endpoint=endpoint, keys={"key": friend, "daemon_key": daemon_key})
    endpoints = daemon.client.status()["endpoints"]

    outsiders = []
    for keys in (None, ClientKeys(stranger, daemon_key)):
        outsiders.append(connect(zmq.SUB, endpoints["events"], keys, subscribe=b""))
        outsiders.append(connect(zmq.DEALER, endpoints["workers"], keys))
        outsiders[-1].send_json({"type": "ready", "name": "outsider", "credits": 9})
        client = Client(endpoint, 0.3, **(vars(keys) if keys else {}))
        with client, pytest.raises(NoAnswerError):
            client.start()
    wait_for(lambda: daemon.log_path.read_text().count("refused a client") >= 3)

    command = ("worker", "--control", endpoint, "--key", friend, "--daemon-key", daemon_key)
    with daemon.client.subscribe() as events, running(*command, stderr=subprocess.DEVNULL):
        daemon.until(lambda status: status["workers"] == 2)
        assert daemon.acquire(3)["frames_decoded"] == 3
        assert events.receive(60)
    assert "outsider" not in daemon.log_path.read_text()
    for outsider in outsiders:
        with outsider:
            assert not outsider.poll(0)

    shutil.copy(stranger_key, allowed)  # with no restart
    with Client(endpoint, 60, key=stranger, daemon_key=daemon_key) as client:
        assert client.status()["state"] == "idle"


@pytest.fixture
def keyed(serve, tmp_path):
    """A daemon that allows its own client and Ada, the folder of keys, and Ada's keys."""
    (daemon_key, daemon_secret), (own_key, own), (ada_key, ada) = (
        make_keys(tmp_path / name) for name in ("daemon", "own", "ada")
    )
    (allowed := tmp_path / "allowed").mkdir()
    for key in (own_key, ada_key):
        shutil.copy(key, allowed)
    options = ("--key", daemon_secret, "--allow", allowed, "--workers", 0)
    options += ("--events", "tcp://127.0.0.1:*")
    daemon = serve(*options, keys={"key": own, "daemon_key": daemon_key})
    return daemon, allowed, ClientKeys(ada, daemon_key)


def test_stray_files_among_the_keys_lock_nobody_out(keyed):
    daemon, allowed, ada = keyed
    (allowed / "._ada.key").write_bytes(b"\0\5\26\7\0\2\0\0Mac OS X\xff")
    (allowed / "empty.key").touch()
    (allowed / "short.key").write_text('curve\n    public-key = "abc"\n')
    (allowed / "folder.key").mkdir()
    (allowed / "dangling.key").symlink_to("nowhere")
    with Client(daemon.endpoint, 60, **vars(ada)) as client:
        assert client.abort()["state"] == "idle"
    wait_for(lambda: "empty.key is not a key" in daemon.log_path.read_text())
    daemon.kill()
    daemon.launch()


def test_a_client_made_before_its_key_was_allowed_is_answered_at_once(keyed, tmp_path):
    daemon, allowed, ada = keyed
    (allowed / "ada.key").unlink()
    with Client(daemon.endpoint, 20, **vars(ada)) as client:
        # A later connection's refusal shows that the daemon has dealt with any of the client's.
        stranger_key, stranger = make_keys(tmp_path / "stranger")
        with connect(zmq.REQ, daemon.endpoint, ClientKeys(stranger, ada.daemon_key)):
            refused = public_key(stranger_key).decode()
            wait_for(lambda: any(line.get("key") == refused for line in daemon.log()))
        shutil.copy(tmp_path / "ada.key", allowed)
        assert client.status()["state"] == "idle"


def test_a_revoked_key_loses_the_connections_that_it_has(keyed):
    daemon, allowed, ada = keyed
    with (
        Client(daemon.endpoint, 60, **vars(ada)) as client,
        client.subscribe(["frame"]) as revoked,
        daemon.client.subscribe(["frame"]) as kept,
        connect(zmq.DEALER, client.status()["endpoints"]["workers"], ada) as worker,
    ):
        worker.send_json({"type": "ready", "name": "ada", "credits": 1})
        daemon.until(lambda status: status["workers"] == 1)
        client.start()
        assert revoked.receive(60)
        (allowed / "ada.key").unlink()
        with pytest.raises(RefusedError, match="revoked"):
            client.abort()
        daemon.until(lambda status: status["workers"] == 0)
        wait_for(lambda: "refused a client" in daemon.log_path.read_text())  # as it reconnects
        cut_off = daemon.client.status()["run"]["frames_stored"]
        while kept.receive(60).data["number"] < cut_off + 3:
            pass
        while event := revoked.receive(0):
            assert event.data["number"] <= cut_off


@pytest.mark.parametrize(("umask", "mode"), [(0o027, 0o770), (0o077, 0o700)])
def test_the_group_may_connect_to_ipc_sockets_unless_the_umask_hides_them(serve, umask, mode):
    daemon = serve("--workers", 0, command=patched(f"import os; os.umask({umask})"))
    for endpoint in daemon.client.status()["endpoints"].values():
        assert stat.S_IMODE(Path(endpoint.removeprefix("ipc://")).stat().st_mode) == mode


def test_a_socket_that_is_readable_in_vain_ends_nothing(serve):
    most_reads_fail = """
import itertools, zmq.asyncio
receive, calls = zmq.asyncio.Socket.recv_multipart, itertools.count()
async def unreliable(socket, **options):
    if next(calls) % 3 < 2:
        raise zmq.Again
    return await receive(socket, **options)
zmq.asyncio.Socket.recv_multipart = unreliable
"""
    assert serve(command=patched(most_reads_fail)).acquire(3)["frames_decoded"] == 3


def test_a_peer_without_the_handshake_is_cut_off(serve):
    """ZeroMQ's first protocol has none, so the body of a browser's POST could pass for it."""
    daemon = serve("--workers", 0)
    request = b'{"jsonrpc": "2.0", "id": 1, "method": "start"}'
    with socket.socket(socket.AF_UNIX) as peer:
        peer.settimeout(60)
        peer.connect(daemon.endpoint.removeprefix("ipc://"))
        peer.sendall(b"\x02\x00x" + bytes([len(request) + 1, 0]) + request)
        with suppress(ConnectionResetError):
            while reply := peer.recv(4096):
                assert b"jsonrpc" not in reply
    assert daemon.client.status()["run"] is None
