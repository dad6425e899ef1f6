"""Tells systemd that the daemon is ready and alive. Does nothing outside systemd."""

import asyncio
import os
import socket
from collections.abc import Callable

import structlog

log = structlog.get_logger()


def notify(message: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        try:
            channel.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)
        except OSError as error:
            log.warning("cannot notify systemd", cause=str(error))


async def feed_watchdog(is_healthy: Callable[[], bool]) -> None:
    timeout_us = os.environ.get("WATCHDOG_USEC")
    if timeout_us is None or os.environ.get("WATCHDOG_PID", str(os.getpid())) != str(os.getpid()):
        return
    while True:
        if is_healthy():
            notify("WATCHDOG=1")
        await asyncio.sleep(int(timeout_us) / 1e6 / 4)
