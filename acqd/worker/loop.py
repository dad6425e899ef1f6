"""A worker asks the daemon for raw frames, and sends back their decoded results."""

import os
import sys
import time
from collections.abc import Callable
from typing import NoReturn

import psutil
import structlog
import zmq

from acqd.client import NoAnswerError
from acqd.decoding import compile_kernels
from acqd.errors import AcqdError, InputError
from acqd.methods import known_methods, parse_method
from acqd.protocol import jobs
from acqd.protocol.endpoints import ClientKeys, connect
from acqd.storage.acq import codec
from acqd.storage.acq.records import ResultRecord

_CREDITS = 2  # one frame to decode, and the next already here
_HELLO_MS = 1000
_SILENCE_S = 5.0

log = structlog.get_logger()


def work(name: str, find_daemon: Callable[[], str], keys: ClientKeys | None) -> NoReturn:
    """Decode until the process is ended. A daemon that falls silent is looked for again."""
    compile_kernels()
    known_methods()  # importing them takes a second, which the first frame must not wait for
    _lower_priority()
    while True:
        try:
            endpoint = find_daemon()
        except NoAnswerError as error:
            log.warning("waiting for the daemon", cause=str(error))
            continue
        limits = {"sndtimeo": _HELLO_MS, "maxmsgsize": jobs.MAX_MESSAGE_BYTES}
        with connect(zmq.DEALER, endpoint, keys, immediate=True, **limits) as socket:
            log.info("worker ready", endpoint=endpoint)
            _serve(socket, jobs.Ready(name=name, credits=_CREDITS))
        log.warning("the daemon fell silent", endpoint=endpoint)


def _lower_priority() -> None:
    """A late result loses nothing, but a detector that is read late overflows."""
    if sys.platform == "win32":
        psutil.Process().nice(psutil.BELOW_NORMAL_PRIORITY_CLASS)
    else:
        os.nice(5)


def _serve(socket: zmq.Socket[bytes], ready: jobs.Ready) -> None:
    heard_at = time.monotonic()
    try:
        socket.send_multipart(jobs.pack(ready))
        while time.monotonic() - heard_at < _SILENCE_S:
            if not socket.poll(_HELLO_MS):
                socket.send_multipart(jobs.pack(ready))
                continue
            message, blob = jobs.unpack(socket.recv_multipart())
            if isinstance(message, jobs.Job):
                socket.send_multipart(_answer(message, blob))
            heard_at = time.monotonic()
    except zmq.Again:
        return  # nobody is listening; the daemon gives unanswered frames out again
    except InputError as error:
        raise InputError(f"the daemon sent what this worker cannot read ({error})") from error


def _answer(job: jobs.Job, raw: bytes) -> list[bytes]:
    began, summary, error, blobs = time.perf_counter(), None, "", []
    try:
        result = parse_method(job.method).decode_frame(codec.decode(raw), job.axes)
        record = ResultRecord.pack(job.number, result)
        summary, blobs = record.summary, [record.blob]
    except Exception as failure:  # one bad frame must not take the worker down
        expected = isinstance(failure, AcqdError)
        error = (str(failure) if expected else repr(failure))[:2000]
        log.error("cannot decode", frame=job.number, cause=error, exc_info=not expected)
    decode_s = time.perf_counter() - began
    answer = jobs.Answer(
        run_id=job.run_id, number=job.number, decode_s=decode_s, summary=summary, error=error
    )
    return jobs.pack(answer, *blobs)
