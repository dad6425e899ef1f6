"""Runs blocking calls on threads, so that they do not hold up the event loop."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

from acqd.clock import awake_s

T = TypeVar("T")


class CallThread:
    """One thread that makes calls in order.

    Unlike an executor's thread, it cannot keep the process alive when a call never returns.
    """

    def __init__(self, name: str) -> None:
        self._calls: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._busy_since: float | None = None
        threading.Thread(target=self._work, name=name, daemon=True).start()

    @property
    def busy_s(self) -> float:
        """How long the present call has taken so far."""
        since = self._busy_since
        return 0.0 if since is None else awake_s() - since

    def call(self, function: Callable[[], T]) -> asyncio.Future[T]:
        return asyncio.wrap_future(self.submit(function))

    def submit(self, function: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        self._calls.put((future, function))
        return future

    def close(self) -> None:
        """End the thread once the calls already given have returned."""
        self._calls.put(None)

    def _work(self) -> None:
        while call := self._calls.get():
            future, function = call
            if future.set_running_or_notify_cancel():
                self._busy_since = awake_s()
                try:
                    future.set_result(function())
                except Exception as error:  # noqa: BLE001 - raised again in the caller
                    future.set_exception(error)
                self._busy_since = None


def in_thread(function: Callable[[], T]) -> asyncio.Future[T]:
    thread = CallThread("helper")
    future = thread.call(function)
    thread.close()
    return future
