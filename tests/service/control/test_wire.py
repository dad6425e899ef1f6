"""Whatever arrives on a socket, the daemon answers it or refuses it, and carries on."""

import json

import psutil
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from acqd.errors import InputError
from acqd.protocol import jobs
from acqd.protocol.endpoints import connect

ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=20),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=8), inner, max_size=3)
    ),
    max_leaves=6,
)
PARAMS = st.dictionaries(st.sampled_from(["name", "frames", "set", "config", "sample"]), ANY_JSON)


@pytest.fixture
def ask(daemon):
    with connect(zmq.REQ, daemon.endpoint, None, rcvtimeo=60_000) as socket:

        def ask(*parts):
            socket.send_multipart(
                [p if isinstance(p, bytes) else json.dumps(p).encode() for p in parts]
            )
            return json.loads(socket.recv() or "null")

        yield ask


def request(method, params=None, **more):
    return {"jsonrpc": "2.0", "id": 1, "method": method, "params": params or {}, **more}


@pytest.mark.parametrize(
    ("message", "code"),
    [
        (b"{", -32700),
        (b"\xff", -32700),
        (b'{"id": NaN}', -32700),
        (b"[" * 33 + b"]" * 33, -32700),
        (b"[" * 500_000, -32700),
        (b"1" * 500_000, -32700),
        (b" " * (2**20 + 1), -32600),
        ([], -32600),
        ([request("status")] * 101, -32600),
        ({"id": 1, "method": "status"}, -32600),
        (request("statsu"), -32601),
        (request("start", {"frames": 0}), -32602),
        (request("start", {"frames": True}), -32602),
        (request("start", {"frame": 1}), -32602),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_request_gets_its_json_rpc_code(ask, message, code):
    assert ask(message)["error"]["code"] == code


def test_batches_notifications_and_positional_parameters(ask):
    notification = {"jsonrpc": "2.0", "method": "status"}
    assert ask(notification) is None
    answers = ask([request("status", id="a"), notification, request("start", ["listed", 1], id=2)])
    assert [answer["id"] for answer in answers] == ["a", 2]
    assert answers[1]["result"]["run"]["frames_requested"] == 1
    assert ask(request("status"), b"more")["error"]["code"] == -32600


@settings(max_examples=300)
@given(
    st.binary(max_size=40)
    | ANY_JSON
    | st.builds(request, st.sampled_from(["start", "configure", "lease"]), PARAMS | ANY_JSON)
)
def test_no_request_breaks_the_daemon(ask, message):
    answer = ask(message)
    assert "-32603" not in json.dumps(answer)
    assert "result" in ask(request("abort"))


@settings(max_examples=150)
@given(st.data())
def test_no_value_of_any_setting_breaks_the_daemon(ask, data):
    tables = ask(request("config"))["result"]
    keys = sorted(f"{name}.{key}" for name, table in tables.items() for key in table)
    key = data.draw(st.sampled_from(keys))
    value = data.draw(st.sampled_from([0, -1, 1e-300, 1e300, 10**30, 2**31, "", [0]]) | ANY_JSON)
    answer = ask(request("configure", {"set": {key: value}}))
    assert answer.get("error", {}).get("code") != -32603, answer
    assert ask(request("configure", {"config": tables}))["result"]["state"] == "idle"


@pytest.mark.cold_start
def test_oversized_input_is_refused_under_a_memory_cap(serve):
    daemon = serve("--workers", 0)
    process = psutil.Process(daemon.process.pid)
    cap = process.memory_info().vms + 300 * 2**20
    process.rlimit(psutil.RLIMIT_AS, (cap, cap))
    with connect(zmq.REQ, daemon.endpoint, None, rcvtimeo=60_000) as socket:
        for key, value in [
            ("method.sequence", "maximal-40"),
            ("method.scans_per_element", 2**24),
            ("detector.bin_ns", 1e-9),
        ]:
            socket.send_json(request("configure", {"set": {key: value}}))
            assert socket.recv_json()["error"]["code"] == -32602
        with socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as cut_off:
            socket.send(bytes(400 * 2**20), copy=False)
            assert cut_off.poll(60_000)
    assert daemon.acquire(1)["verdict"] == "complete"


@given(
    st.lists(st.binary(max_size=30), max_size=3)
    | st.tuples(
        st.sampled_from(["ready", "job", "answer"]),
        st.dictionaries(st.sampled_from([*jobs.Answer.model_fields, "axes", "credits"]), ANY_JSON),
    ).map(lambda drawn: [json.dumps(drawn[1] | {"type": drawn[0]}).encode()])
)
def test_a_malformed_worker_message_is_refused_by_name(parts):
    with pytest.raises(InputError):
        jobs.unpack(parts)
