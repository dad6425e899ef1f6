"""The daemon's three sockets, and who may reach them."""

import asyncio
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zmq
import zmq.asyncio
from zmq.auth.asyncio import AsyncioAuthenticator

from acqd.acquisition.locks import claim
from acqd.errors import InputError
from acqd.protocol import jobs
from acqd.protocol.endpoints import require_local, secret_key, tcp_host
from acqd.service.access import AllowList
from acqd.service.options import ServiceOptions

MAX_CONTROL_BYTES = 2**23
"""ZeroMQ cuts off a peer that sends a larger part, before it is read into memory."""

_DOMAIN = "acqd"
_KEY_CHECK_S = 0.5
_REBIND_S = 0.02


@dataclass(frozen=True)
class Sockets:
    control: zmq.asyncio.Socket | None
    events: zmq.Socket[bytes] | None
    workers: zmq.asyncio.Socket
    endpoints: dict[str, str]
    allow_list: AllowList | None

    async def receive(self, socket: zmq.asyncio.Socket) -> tuple[list[bytes], bytes | None]:
        """The parts of the next message, and its sender's key if keys are in use."""
        while True:
            try:
                parts = await socket.recv_multipart(copy=False)
            except zmq.Again:  # the socket was readable, but then the peer went away
                await asyncio.sleep(0)
                continue
            key = str(parts[-1].get("User-Id")).encode() if self.allow_list else None
            return [part.bytes for part in parts], key

    def allows(self, key: bytes | None) -> bool:
        """ZeroMQ checks a key only when it connects, and it may have been revoked since."""
        return self.allow_list is None or (key is not None and self.allow_list.allows(key))

    async def drop_revoked_subscribers(self) -> None:
        """A PUB socket cannot drop one peer, so it drops all. The allowed ones reconnect."""
        while self.allow_list is not None and self.events is not None:
            await asyncio.sleep(_KEY_CHECK_S)
            if self.allow_list.take_revocations():
                self.events.unbind(endpoint := self.endpoints["events"])
                while True:
                    await asyncio.sleep(_REBIND_S)  # the port is freed on ZeroMQ's own thread
                    with suppress(zmq.ZMQError):
                        _listen(self.events, endpoint)
                        break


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
        allow_list = None
        if options.key is not None:
            public, secret = secret_key(options.key)
            allow_list = AllowList(public, options.allow)
            authenticator = AsyncioAuthenticator(context)
            authenticator.configure_curve_callback(_DOMAIN, allow_list)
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
        yield Sockets(
            bound.get("control"), bound.get("events"), bound["workers"], endpoints, allow_list
        )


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
        _listen(socket, endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
    except zmq.ZMQError as error:
        if error.errno == zmq.EADDRINUSE:
            raise taken from None
        raise InputError(f"cannot listen on {endpoint}: {error}") from None


def _listen(socket: zmq.Socket[Any], endpoint: str) -> None:
    socket.bind(endpoint)
    if endpoint.startswith("ipc:///"):
        # Connecting needs write permission, which the usual umasks withhold from the group.
        path = Path(endpoint.removeprefix("ipc://"))
        if (mode := path.stat().st_mode) & stat.S_IRGRP:
            path.chmod(mode | stat.S_IWGRP)
