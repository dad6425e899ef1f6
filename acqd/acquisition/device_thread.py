"""Runs a source on its own thread, and abandons that thread when a driver call hangs."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

from acqd.acquisition.source import Source
from acqd.clock import awake_s
from acqd.hal import DeviceError
from acqd.threads import CallThread, in_thread

T = TypeVar("T")

_CHECK_S = 0.1
_SLOW_CALL_FACTOR = 20
_ABANDON_S = 1.0


class DriverHungError(DeviceError):
    """A driver call did not return. Its thread is left behind, and `reset` starts a new one."""


class DeviceThread:
    def __init__(self, source: Source, timeout_s: float) -> None:
        self.source = source
        self.hung: str | None = None
        self._timeouts_s = {False: timeout_s, True: timeout_s * _SLOW_CALL_FACTOR}
        self._thread = CallThread("devices")

    async def call(self, function: Callable[[], T]) -> T:
        if self.hung:
            raise DriverHungError(self.hung)
        outcome = self._thread.call(function)
        while not (await asyncio.wait([outcome], timeout=_CHECK_S))[0]:
            call = self.source.call
            if call and awake_s() - call.since > self._timeouts_s[call.is_slow]:
                outcome.cancel()
                self.hung = f"{call.name} did not return in {self._timeouts_s[call.is_slow]:g} s"
                raise DriverHungError(f"{self.hung}{await self._abandon()}")
        return outcome.result()

    def limit_calls(self, timeout_s: float) -> None:
        """From now on, give no call longer than this."""
        self._timeouts_s = dict.fromkeys(self._timeouts_s, timeout_s)

    async def close(self) -> None:
        try:
            if not self.hung:
                await self.call(self.source.close)
        finally:
            self._thread.close()

    async def _abandon(self) -> str:
        try:
            await asyncio.wait_for(in_thread(self.source.abandon), _ABANDON_S)
        except Exception as error:  # noqa: BLE001 - becomes part of the fault's reason
            cause = str(error) or "no answer"
            return f"; closing the devices failed too ({cause}), so check that the gate is closed"
        return ""
