"""Messages between the daemon and its workers: one JSON part, then at most one blob."""

import json
from typing import Any, Literal, TypeAlias

from pydantic import Field

from acqd.errors import InputError
from acqd.header import Axes
from acqd.settings import Settings
from acqd.storage.acq.records import ResultSummary

MAX_MESSAGE_BYTES = 2**29
_MAX_JSON_BYTES = 2**23


class Ready(Settings):
    """From a worker that has compiled its kernels. It repeats this until the daemon responds."""

    type: Literal["ready"] = "ready"
    protocol: Literal[1] = 1
    name: str = Field(max_length=200)
    credits: int = Field(ge=1, le=16)
    """How many frames may be sent to it before it has answered."""


class Ping(Settings):
    """From the daemon. Sending it fails once the worker is gone."""

    type: Literal["ping"] = "ping"


class Job(Settings):
    """From the daemon, followed by a raw frame."""

    type: Literal["job"] = "job"
    run_id: str
    number: int
    method: dict[str, Any]
    axes: Axes


class Answer(Settings):
    """From a worker: a summary followed by the decoded frame, or an error alone."""

    type: Literal["answer"] = "answer"
    run_id: str
    number: int
    decode_s: float = Field(ge=0)
    summary: ResultSummary | None = None
    error: str = Field("", max_length=2000)


Message: TypeAlias = Ready | Ping | Job | Answer
_TYPES: dict[str, type[Message]] = {"ready": Ready, "ping": Ping, "job": Job, "answer": Answer}


def pack(message: Message, *blobs: bytes) -> list[bytes]:
    return [message.model_dump_json().encode(), *blobs]


def unpack(parts: list[bytes]) -> tuple[Message, bytes]:
    """The message and its blob, which is empty if it has none. Raises `InputError`."""
    if not 1 <= len(parts) <= 2 or len(parts[0]) > _MAX_JSON_BYTES:
        raise InputError("a message is one JSON part of at most 8 MiB, and at most one blob")
    try:
        fields = json.loads(parts[0])
        model = _TYPES[fields["type"]]
    except (KeyError, RecursionError, TypeError, ValueError):
        raise InputError(f"a message is a JSON object of type {', '.join(_TYPES)}") from None
    message, blob = model.parse(fields), b"".join(parts[1:])
    if bool(blob) != (isinstance(message, Job) or bool(getattr(message, "summary", None))):
        raise InputError("a blob goes with a job or with an answer's summary, and nothing else")
    return message, blob
