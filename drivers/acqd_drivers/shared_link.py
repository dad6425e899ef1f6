"""One connection for all the controls on an instrument, which each have a thread of their own."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Generic, Protocol, TypeVar

from acqd.hal import DeviceError


class Connection(Protocol):
    def close(self) -> None: ...


C = TypeVar("C", bound=Connection)


class CommandRefusedError(DeviceError):
    """The instrument rejected a command. The connection is still usable."""


class SharedLink(Generic[C]):
    """It connects on first use, and closes when its last user leaves."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._connection: C | None = None
        self._users: set[object] = set()

    @contextmanager
    def use(self, user: object, connect: Callable[[], C]) -> Iterator[C]:
        """The connection, for one exchange.

        After an error it is made anew, so that a late reply is never taken for the next one.
        """
        with self._lock:
            if self._connection is None:
                self._connection = connect()
            self._users.add(user)
            try:
                yield self._connection
            except CommandRefusedError:
                raise
            except BaseException:
                self._users.discard(user)
                self._disconnect()
                raise

    def leave(self, user: object) -> None:
        with self._lock:
            self._users.discard(user)
            if not self._users:
                self._disconnect()

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            with suppress(Exception):  # it may be closed because it is already broken
                connection.close()
