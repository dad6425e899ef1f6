"""The daemon's three sockets, and who may reach them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import structlog
import zmq
import zmq.asyncio
from zmq.auth.asyncio import AsyncioAuthenticator

from acqd.acquisition.locks import claim
from acqd.errors import FileError, InputError
from acqd.protocol import jobs
from acqd.protocol.endpoints import public_key, require_local, secret_key, tcp_host
from acqd.service.options import ServiceOptions

MAX_CONTROL_BYTES = 2**23
"""ZeroMQ cuts off a peer that sends a larger part, before it is read into memory."""

_DOMAIN = "acqd"

log = structlog.get_logger()


@dataclass(frozen=True)
class Sockets:
    control: zmq.asyncio.Socket | None
    events: zmq.Socket[bytes] | None
    workers: zmq.asyncio.Socket
    endpoints: dict[str, str]


class _AllowList:
    """Read again for each connection, so that a key can be added or revoked without a restart."""

    def __init__(self, own_key: bytes, allowed: tuple[Path, ...]) -> None:
        self._own_key, self._allowed = own_key, allowed
        if not self._keys():
            raise InputError("--key needs --allow: clients' public keys, or a folder of them")

    def callback(self, domain: str, key: bytes) -> bool:
        try:
            is_allowed = key == self._own_key or key in self._keys()
        except FileError as error:
            log.error("cannot read the allowed keys", cause=str(error))
            return False
        if not is_allowed:
            log.warning("refused a client", key=key.decode())
        return is_allowed

    def _keys(self) -> set[bytes]:
        files = [f for p in self._allowed for f in (p.glob("*.key") if p.is_dir() else [p])]
        return {public_key(file) for file in files}


@contextmanager
def open_sockets(options: ServiceOptions) -> Iterator[Sockets]:
    """Bind them all, or none. Call it inside the event loop."""
    wanted = _endpoints(options)
    if options.key is None:
        if options.allow:
            raise InputError("--allow needs --key, the daemon's own secret key")
        for endpoint in wanted.values():
            require_local(endpoint, "--key and --allow")
    with ExitStack() as stack:
        context = zmq.asyncio.Context()
        stack.callback(context.destroy, linger=0)
        common: dict[str, Any] = {"linger": 0, "maxmsgsize": MAX_CONTROL_BYTES}
        # With a domain, ZeroMQ refuses its old protocols, which a web page's POST could imitate.
        common["zap_domain"] = _DOMAIN.encode()
        if options.key is not None:
            public, secret = secret_key(options.key)
            authenticator = AsyncioAuthenticator(context)
            authenticator.configure_curve_callback(_DOMAIN, _AllowList(public, options.allow))
            authenticator.start()
            stack.callback(authenticator.stop)
            common |= {"curve_server": True, "curve_publickey": public, "curve_secretkey": secret}
        bound: dict[str, Any] = {}
        for role, endpoint in wanted.items():
            kind, socket_class, own = _ROLES[role]
            socket: Any = context.socket(kind, socket_class=socket_class)
            bound[role] = socket
            for name, value in (common | own).items():
                setattr(socket, name, value)
            _bind(socket, endpoint, stack)
        endpoints = {role: socket.last_endpoint.decode() for role, socket in bound.items()}
        yield Sockets(bound.get("control"), bound.get("events"), bound["workers"], endpoints)


_ROLES: dict[str, tuple[int, Any, dict[str, int]]] = {
    "control": (zmq.ROUTER, zmq.asyncio.Socket, {"rcvhwm": 8}),
    "events": (zmq.PUB, zmq.Socket, {"sndhwm": 100, "maxmsgsize": 1024}),
    # Heartbeats cut off a frozen or unplugged worker, and sending to it then fails.
    "workers": (
        zmq.ROUTER,
        zmq.asyncio.Socket,
        {
            "router_mandatory": True,
            "heartbeat_ivl": 1000,
            "heartbeat_timeout": 5000,
            "maxmsgsize": jobs.MAX_MESSAGE_BYTES,
            "rcvhwm": 16,
        },
    ),
}


def _endpoints(options: ServiceOptions) -> dict[str, str]:
    if options.control is None:
        return {"workers": "tcp://127.0.0.1:*"}
    host = tcp_host(options.control)
    given = {"events": options.events, "workers": options.worker_endpoint}
    return {"control": options.control} | {
        role: endpoint or (f"tcp://{host}:*" if host else f"{options.control}.{role}")
        for role, endpoint in given.items()
    }


def _bind(socket: zmq.Socket[Any], endpoint: str, stack: ExitStack) -> None:
    taken = InputError(f"{endpoint} is in use: is another daemon running there?")
    host = tcp_host(endpoint)
    if host is None and not endpoint.startswith("ipc://@"):
        # ZeroMQ would quietly take an IPC path away from the daemon that has it.
        path = Path(endpoint.removeprefix("ipc://")).absolute()
        if not path.parent.is_dir() or (path.exists() and not path.is_socket()):
            raise InputError(f"cannot listen on {endpoint}: it must be a free name in a folder")
        stack.enter_context(claim(Path(f"{path}.lock"), taken))
        stack.callback(path.unlink, missing_ok=True)
        endpoint = f"ipc://{path}"
    socket.ipv6 = (host or "").startswith("[")
    try:
        socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
    except zmq.ZMQError as error:
        if error.errno == zmq.EADDRINUSE:
            raise taken from None
        raise InputError(f"cannot listen on {endpoint}: {error}") from None
