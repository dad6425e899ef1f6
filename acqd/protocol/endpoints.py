"""ZeroMQ endpoints and keys. Local endpoints may be unencrypted, and all others need CURVE."""

import ipaddress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zmq
from zmq.utils import z85

from acqd.errors import FileError, InputError


@dataclass(frozen=True)
class ClientKeys:
    key: Path
    """The client's own secret certificate."""
    daemon_key: Path
    """The daemon's public certificate."""

    @classmethod
    def given(cls, key: Path | str | None, daemon_key: Path | str | None) -> "ClientKeys | None":
        if key is None and daemon_key is None:
            return None
        if key is None or daemon_key is None:
            raise InputError("CURVE needs both your secret key and the daemon's public key")
        return cls(Path(key), Path(daemon_key))


def tcp_host(endpoint: str) -> str | None:
    """The host of a TCP endpoint, or None for an IPC one."""
    transport, _, address = endpoint.partition("://")
    host, _, port = address.rpartition(":")
    if not endpoint.isprintable():
        raise InputError(f"{endpoint!r} is not an endpoint: it is not plain text")
    if transport == "ipc" and address:
        return None
    is_port = port == "*" or (port.isdecimal() and int(port) < 2**16)
    if transport == "tcp" and host and is_port and ";" not in host:
        return host
    raise InputError(f"'{endpoint}' is not an endpoint: write tcp://127.0.0.1:5730 or ipc://PATH")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def require_local(endpoint: str, needed: str) -> None:
    if (host := tcp_host(endpoint)) is not None and not is_loopback(host):
        raise InputError(f"{endpoint} is not local, so it needs CURVE: give {needed} (acqd keygen)")


def reachable(announced: str, control: str) -> str:
    """The endpoint to connect to: a wildcard host in `announced` becomes that of `control`."""
    if tcp_host(announced) not in ("0.0.0.0", "[::]"):
        return announced
    return f"tcp://{tcp_host(control) or '127.0.0.1'}:{announced.rpartition(':')[2]}"


def connect(kind: int, endpoint: str, keys: ClientKeys | None, **options: Any) -> zmq.Socket[bytes]:
    """A connected socket with no linger, so that it never delays the process's exit."""
    if keys is None:
        require_local(endpoint, "--key and --daemon-key")
    else:
        options["curve_publickey"], options["curve_secretkey"] = secret_key(keys.key)
        options["curve_serverkey"] = public_key(keys.daemon_key)
    options |= {"linger": 0, "ipv6": (tcp_host(endpoint) or "").startswith("[")}
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
    try:
        for name, value in options.items():
            setattr(socket, name, value)
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        socket.close()
        raise InputError(
            f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}"
        ) from None
    return socket


def make_keys(stem: Path) -> tuple[Path, Path]:
    """Write a public and a secret certificate. It never replaces one."""
    from zmq.auth.certs import create_certificates

    public, secret = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    for path in (public, secret):
        if path.exists():
            raise FileError(f"{path} already exists, and a key is never replaced")
    secret.touch(mode=0o600, exist_ok=False)  # private from its first byte
    create_certificates(stem.parent, stem.name)
    return public, secret


def public_key(path: Path) -> bytes:
    return _certificate(path)[0]


def secret_key(path: Path) -> tuple[bytes, bytes]:
    """The public and the secret key of a secret certificate."""
    public, secret = _certificate(path)
    if secret is None:
        raise FileError(f"{path} holds no secret key: give the file that ends in .key_secret")
    return public, secret


def _certificate(path: Path) -> tuple[bytes, bytes | None]:
    from zmq.auth.certs import load_certificate  # its package imports asyncio

    try:
        public, secret = load_certificate(path)
        if any(len(z85.decode(key)) != 32 for key in (public, secret or public)):
            raise ValueError("a key has the wrong length")
    except (OSError, IndexError, KeyError, ValueError) as error:
        raise FileError(f"{path} is not a key from `acqd keygen`: {error}") from None
    return public, secret
