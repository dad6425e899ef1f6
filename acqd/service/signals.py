"""Turns Ctrl-C, SIGTERM and a closed terminal into an orderly shutdown."""

import asyncio
import signal
import sys
import time
from collections.abc import Callable

_CONSOLE_CLOSED = 2  # CTRL_CLOSE_EVENT
_CONSOLE_GRACE_S = 5.0
_console_handlers: list[object] = []  # ctypes would free a callback that nothing refers to


def set_on_signals(exiting: asyncio.Event) -> None:
    """Call it inside the event loop."""
    loop = asyncio.get_running_loop()

    def on_signal(*_: object) -> None:
        if not loop.is_closed():
            loop.call_soon_threadsafe(exiting.set)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, on_signal)
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, on_signal)
        _on_console_closed(on_signal)
    elif signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, on_signal)


def _on_console_closed(on_signal: Callable[[], None]) -> None:
    """Windows ends the process as soon as its handler returns, which Python's does at once."""

    def handle(event: int) -> bool:
        if event == _CONSOLE_CLOSED:
            on_signal()
            time.sleep(_CONSOLE_GRACE_S)  # meanwhile the main thread closes the gate, and exits
        return event == _CONSOLE_CLOSED

    if sys.platform == "win32":
        import ctypes

        _console_handlers.append(ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(handle))
        ctypes.windll.kernel32.SetConsoleCtrlHandler(_console_handlers[-1], True)
