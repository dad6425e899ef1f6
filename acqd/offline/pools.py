"""Where a campaign's jobs run: in processes on this computer, or on a Dask cluster."""

import _thread
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing.connection import Connection, wait
from typing import Any

from acqd.errors import InputError, MissingExtraError

_CLEAN_UP_S = 2.0
_CONNECT_S = 10.0


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)  # a batch system may grant only some
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def exit_on_sigterm() -> None:
    """Unwind as for Ctrl-C, so that no draft is left behind."""
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))


@contextmanager
def local_pool(processes: int) -> Iterator[Executor]:
    """Its processes drop their work and end when this one leaves the block or dies."""
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = _Pool(processes, context, _follow_parent, (lifeline,))
    with lifeline, held:
        try:
            yield pool
        except BaseException:
            held.close()
            raise
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def dask_pool(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise MissingExtraError("--scheduler", "dask") from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        yield client.get_executor(pure=False)


class _Pool(ProcessPoolExecutor):
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(_call_or_exit, fn, *args, **kwargs)


def _call_or_exit(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    try:
        return function(*args, **kwargs)
    except SystemExit:
        os._exit(1)  # the pool would catch it, and start the next job


def _follow_parent(lifeline: "Connection[None, None]") -> None:
    def watch() -> None:
        wait([lifeline])
        _thread.interrupt_main(signal.SIGTERM)
        time.sleep(_CLEAN_UP_S)  # for a process that is idle, or deep in a kernel
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C too, and decides
    exit_on_sigterm()
    threading.Thread(target=watch, daemon=True).start()
