"""JSON-RPC 2.0 on a ROUTER socket. Every message gets a reply, or a REQ peer would block."""

import asyncio
import json
import math
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import structlog

from acqd.errors import AcqdError, InputError, suggest
from acqd.service.sockets import Sockets
from acqd.settings import Settings

MAX_REQUEST_BYTES = 2**20
MAX_DEPTH = 32
MAX_BATCH = 100

PARSE_ERROR = -32700
INVALID_REQUEST = -32600
METHOD_NOT_FOUND = -32601
INVALID_PARAMS = -32602
INTERNAL_ERROR = -32603
REFUSED = -32000

log = structlog.get_logger()


@dataclass(frozen=True)
class Command:
    params: type[Settings]
    """Its docstring describes the command."""
    handle: Callable[[Any], Awaitable[Any]]


async def serve(sockets: Sockets, commands: Mapping[str, Command]) -> None:
    socket = sockets.control
    assert socket is not None

    async def reply(parts: list[bytes], key: bytes | None) -> None:
        # A REQ peer puts an empty part before its message, and a DEALER may not.
        body = parts.index(b"", 0, -1) + 1 if b"" in parts[:-1] else 1
        if not sockets.allows(key):
            response = _encode(_error(None, REFUSED, "this key has been revoked"))
        elif len(parts) == body + 1:
            response = await answer(parts[body], commands)
        else:
            response = _encode(_error(None, INVALID_REQUEST, "a request is a single message part"))
        await socket.send_multipart([*parts[:body], response])

    # Each request is a task, so that `status` and `abort` never wait behind a slow command.
    async with asyncio.TaskGroup() as replies:
        while True:
            replies.create_task(reply(*await sockets.receive(socket)))
            await asyncio.sleep(0)


async def answer(message: bytes, commands: Mapping[str, Command]) -> bytes:
    """The response to a request or a batch. Empty for a notification."""
    if len(message) > MAX_REQUEST_BYTES:
        limit = f"a request may have {MAX_REQUEST_BYTES} bytes, and this has {len(message)}"
        return _encode(_error(None, INVALID_REQUEST, limit))
    try:
        request = json.loads(message.decode(), parse_constant=_refuse, parse_float=_finite)
        _check_depth(request)
    except RecursionError:
        return _encode(_error(None, PARSE_ERROR, f"JSON may nest {MAX_DEPTH} deep"))
    except ValueError as error:
        return _encode(_error(None, PARSE_ERROR, f"not JSON: {error}"))
    if not isinstance(request, list):
        return _encode(await _call(request, commands))
    if not 1 <= len(request) <= MAX_BATCH:
        return _encode(_error(None, INVALID_REQUEST, f"a batch holds 1 to {MAX_BATCH} requests"))
    return _encode([response for one in request if (response := await _call(one, commands))])


async def _call(request: Any, commands: Mapping[str, Command]) -> dict[str, Any] | None:
    if not isinstance(request, dict) or isinstance(request.get("id"), bool | dict | list):
        return _error(None, INVALID_REQUEST, "a request is an object, its id a string or a number")
    request_id, method, params = request.get("id"), request.get("method"), request.get("params")
    if request.get("jsonrpc") != "2.0" or not isinstance(method, str):
        return _error(
            request_id, INVALID_REQUEST, 'a request needs "jsonrpc": "2.0" and a "method"'
        )
    if method in commands:
        response = await _execute(request_id, commands[method], params)
    else:
        unknown = f"there is no method {method[:100]!r}; {suggest(method, commands)}"
        response = _error(request_id, METHOD_NOT_FOUND, unknown)
    return response if "id" in request else None


async def _execute(request_id: Any, command: Command, params: Any) -> dict[str, Any]:
    names = command.params.model_fields
    if isinstance(params, list) and len(params) <= len(names):
        params = dict(zip(names, params, strict=False))
    try:
        result = await command.handle(command.params.parse({} if params is None else params))
    except InputError as error:
        return _error(request_id, INVALID_PARAMS, str(error))
    except (AcqdError, OSError) as error:
        return _error(request_id, REFUSED, str(error))
    except Exception as error:  # a bug in one command must not end the daemon
        log.exception("unexpected error in a command")
        return _error(request_id, INTERNAL_ERROR, f"unexpected error: {error!r}")
    return {"jsonrpc": "2.0", "id": request_id, "result": result}


def _error(request_id: Any, code: int, message: str) -> dict[str, Any]:
    return {"jsonrpc": "2.0", "id": request_id, "error": {"code": code, "message": message[:2000]}}


def _encode(response: Any) -> bytes:
    return json.dumps(response).encode() if response else b""


def _check_depth(value: Any) -> None:
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        containers = [item for item in level if isinstance(item, dict | list)]
        if not containers:
            return
        level = [x for c in containers for x in (c.values() if isinstance(c, dict) else c)]
    raise RecursionError


def _finite(text: str) -> float:
    return number if math.isfinite(number := float(text)) else _refuse(text)


def _refuse(text: str) -> NoReturn:
    raise ValueError(f"{text[:30]} is not a finite number")
