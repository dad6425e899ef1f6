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


def limit_decoder_threads(threads: int) -> None:
    """Left alone, the decoder spreads a large frame over all cores."""
    if threads < usable_cores():
        os.environ["NUMBA_NUM_THREADS"] = str(threads)


def exit_on_sigterm() -> None:
    """Unwind as for Ctrl-C, so that no temporary file is left behind."""
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))


@contextmanager
def local_pool(processes: int, threads: int) -> Iterator[Executor]:
    """A process pool with `threads` each. It ends when the block exits or this process dies."""
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = _Pool(processes, context, _start_process, (lifeline, threads))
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


def _start_process(lifeline: "Connection[None, None]", threads: int) -> None:
    def follow_parent() -> None:
        wait([lifeline])
        _thread.interrupt_main(signal.SIGTERM)
        time.sleep(_CLEAN_UP_S)  # for a process that is idle, or deep in a kernel
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C too, and decides
    exit_on_sigterm()
    limit_decoder_threads(threads)
    threading.Thread(target=follow_parent, daemon=True).start()
